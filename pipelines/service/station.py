"""What the parts of the service share: the readings that came in, what is believed, and the orders that stand."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import xarray as xr

from pipelines.errors import PipelineError
from pipelines.operation.reasons import hours
from pipelines.reports.operator.words import FOR_THE_ENGINEER
from pipelines.service import troubles
from pipelines.service.alarms import Alarms, Trouble
from pipelines.service.calendar import Calendar
from pipelines.service.following import switched_by_levels, was_followed
from pipelines.service.journal import Journal, JournalError
from pipelines.service.metrics import Metrics
from pipelines.service.readings import (
    DAY,
    MINUTE,
    SECOND,
    Channel,
    Reading,
    clock_text,
    dispatch_millis,
    label,
    local_text,
    millis,
    needed_channels,
)
from pipelines.service.recent import Recent
from pipelines.service.records import Advice, Alarm, Mode
from pipelines.service.signals.signals import PlantSignals
from pipelines.service.signals.silences import HTTP
from pipelines.service.signals.sums import RawValue
from pipelines.service.supervisor import Supervisor
from pipelines.site import Site

CLOCK_TOLERANCE = MINUTE
LONGEST_LEAP = 31 * DAY
LONGEST_WAIT_SECONDS = 900
LOOP_SLACK_SECONDS = 5
"""The loop comes round each second, unless it is waiting for the solver."""
CLEARED_AHEAD = 10 * MINUTE


class Station:
    """Its methods may be called from any thread. Times are milliseconds since 1970, UTC.

    Parameters
    ----------
    by_readings
        Whether the time is that of the latest reading, rather than the computer's.

    Attributes
    ----------
    changed
        Guards `recent`, `supervisor`, `calendar` and `advice`, and wakes the loop.
    advice
        The last orders, which may have expired.
    schedule
        What the last plan expects of the coming day, once that is worked out.
    received, handled
        How many batches of readings and actions have come, and how many of them the loop has dealt with.
    loop_seen
        When the loop last came round, by `time.monotonic`. None until it starts.
    viewed, looking_ahead
        Whether somebody waits for a schedule, and whether one is being worked out.
    demo_running
        None beside a real plant. In a demo it is set, unless a visitor has paused the simulated plant.
    """

    def __init__(self, site: Site, journal: Journal, by_readings: bool) -> None:
        journal.require_unit(site.power_unit)
        if journal.setting("power_unit") is None:
            journal.put_setting("power_unit", site.power_unit)
        self.journal, self.by_readings = journal, by_readings
        self.changed = threading.Condition()
        self.calendar, self.recent = Calendar(journal, site), Recent(journal)
        self.signals = PlantSignals(site)
        self.supervisor = Supervisor(self.site, self.recent, journal.setting("supervisor"), by_readings=by_readings)
        self.alarms, self.metrics = Alarms(journal, self.now), Metrics()
        self.advice = journal.last_advice()
        self.schedule: xr.Dataset | None = None
        self.followed = deque(journal.followed(self.now() - DAY))
        self.chosen_mode: Mode | None = journal.setting("mode")
        self.declined_until: int = journal.setting("declined_until") or 0
        self.received = self.handled = 0
        self.loop_seen: float | None = None
        self.viewed = self.looking_ahead = False
        self.demo_running: threading.Event | None = None
        self._may_wait, self._misdated_until = True, 0
        self._arrived: dict[Channel, int] = {}
        """When each channel last came to this process. `recent` also holds what the journal had at the start."""
        self.heed_clock()
        journal.flush()

    @property
    def site(self) -> Site:
        """The site file's site, with the events that were entered."""
        return self.calendar.site

    @property
    def mode(self) -> Mode:
        """It is "control" only if the site file allows that, and no operator has switched to advice."""
        return "control" if self.site.service.mode == "control" and self.chosen_mode != "advise" else "advise"

    def take_up(self, site: Site) -> None:
        """Go on with a changed site file."""
        with self.changed:
            self.signals.take_up(site)
            self.calendar.take_up(site)
            self.supervisor.take_up(self.site)

    # The clock

    def now(self) -> int:
        return (self.recent.time or 0) if self.by_readings else round(time.time() * SECOND)

    def heed_clock(self) -> None:
        """After the clock is set back, readings from its future must hide no true ones.

        They are set aside only as the clock nears them. So a computer that starts in 1970 loses nothing.
        """
        now = self.now()
        with self.changed:
            if (newest := self.recent.time or 0) > now + CLOCK_TOLERANCE:
                limits, self._misdated_until = self.recent.limits(), newest
                self.journal.set_aside(now + 1, now + CLEARED_AHEAD)
                self._recall(now)
                self._store([Reading("max_power", name, now, limit) for name, limit in limits.items()])
                gap = hours(timedelta(milliseconds=newest - now))
                message = f"This computer's clock has gone back by {gap}, so readings from before that are misdated."
                self.alarms.set("clock", f"{message} They are not used. Check that the clock is right.", minutes=60)
            elif self._misdated_until > now:
                self.journal.set_aside(now + CLOCK_TOLERANCE + 1, now + CLEARED_AHEAD)
            elif self._misdated_until:
                self._misdated_until = 0
                self._recall(now + CLOCK_TOLERANCE)

    def _recall(self, until: int) -> None:
        self.recent = Recent(self.journal, until + 1)
        self.recent.backfilled = True
        self.supervisor.start_afresh(self.recent)

    # For sources

    def readings_in(self, heard: Sequence[RawValue]) -> list[Reading]:
        """What the raw values of topics or registers amount to. Those that make no sense are refused."""
        readings, refused = self.signals.sums.readings(heard)
        for term, cause in refused:
            self.refuse(term.name, cause)
        return readings

    def receive(self, readings: Sequence[Reading], source: str = HTTP, *, is_retained: bool = False) -> int:
        """Store the readings, with those that follow from the source's being heard, and return how many were new.

        On the readings' clock, it returns only when any order that they make due has been given, so that a sender
        cannot run ahead of the service. Readings that a broker has retained are used, but do not show that their sender
        lives, so control does not begin on them.

        Raises
        ------
        PipelineError
            If a time cannot be right. Nothing was changed.
        JournalError
            If the disk refused. The readings are used all the same.
        """
        for stamp in {reading.time for reading in readings}:
            self.check_time(stamp)
        given = [reading for reading in readings if not math.isnan(reading.value)]
        completed = self.signals.completed(readings, source, self.now(), self.recent.latest)
        stored, failure = self._store(completed)
        if not is_retained:
            with self.changed:
                self._arrived |= dict.fromkeys((reading.channel for reading in completed), self.now())
        repeated = len(given) - len(set(given)) + len((set(completed) - set(stored)) & set(given))
        new = len(given) - repeated
        self.count("unstored" if failure else "stored", new)
        self.count("repeated", repeated)
        self.count("missing", len(readings) - len(given))
        self.announce(LONGEST_WAIT_SECONDS if self.by_readings else 0)
        if failure:
            raise failure
        return new

    def refuse(self, source: str, cause: str) -> None:
        """Count what a source, such as a topic or "HTTP", could not make a reading of, and show it to the operator."""
        self.count("refused")
        message = f"A reading from {source} was refused. Have the logger mended.{FOR_THE_ENGINEER}{cause[:500]}"
        self.alarms.set("bad_message", message, minutes=10, subject=source)

    def count(self, outcome: str, values: int = 1) -> None:
        self.metrics.readings.labels(outcome).inc(values)

    def check_time(self, stamp: int) -> None:
        """A reading from the future would hide all true ones until its time."""
        if self.by_readings and self.recent.time is None:
            return
        now, site = self.now(), self.site
        ahead = LONGEST_LEAP if self.by_readings else CLOCK_TOLERANCE
        if not now - millis(site.service.keep) < stamp <= now + ahead:
            side = "after" if stamp > now else "before"
            raise PipelineError(
                f"time is {local_text(stamp, site)}, {hours(timedelta(milliseconds=abs(stamp - now)))} {side} the "
                f"service's time, {local_text(now, site)}. Check the clocks and the offset."
            )

    def _store(self, readings: Sequence[Reading]) -> tuple[list[Reading], JournalError | None]:
        new, failure = list(readings), None
        try:
            new = self.journal.add(readings)
        except JournalError as error:
            failure = error
        with self.changed:
            self.recent.add(new)
        return new, failure

    # Between the loop and the other threads

    def wake(self) -> None:
        with self.changed:
            self.changed.notify_all()

    def announce(self, seconds: float) -> None:
        """Tell the loop of readings or an action, and wait so long for it to deal with them."""
        with self.changed:
            self.received = number = self.received + 1
            self.changed.notify_all()
            if self.loop_seen is not None:
                self.changed.wait_for(lambda: self.handled >= number or not self._may_wait, seconds)

    @contextmanager
    def nobody_waiting(self) -> Iterator[None]:
        """Meanwhile `announce` returns at once."""
        self._may_wait = False
        self.wake()
        try:
            yield
        finally:
            self._may_wait = True

    def loop_is_alive(self, slack: float = LOOP_SLACK_SECONDS) -> bool:
        patience = self.site.service.wait_for_solver.total_seconds() + slack
        limit = LONGEST_WAIT_SECONDS if self.by_readings else patience
        return self.loop_seen is not None and time.monotonic() - self.loop_seen < limit

    def situation(self) -> dict[str, Any]:
        """What orders must be made anew for as soon as it changes: the units' limits, and the entered events."""
        with self.changed:
            return {"limits": self.supervisor.limits(), "events": sorted(self.calendar.entries)}

    def is_outdated(self, advice: Advice) -> bool:
        return any(advice.basis.get(key, type(value)()) != value for key, value in self.situation().items())

    def give(self, advice: Advice) -> None:
        """Let these orders stand, and note what became of the last ones."""
        with self.changed:
            last, now = self.advice, self.now()
            if last and last.until <= advice.start:
                self._close(last, now)
            while self.followed and self.followed[0][0] <= advice.start - DAY:
                self.followed.popleft()
            self.supervisor.note_orders(advice, now)
            self.journal.add_advice(advice)
            self.journal.put_setting("supervisor", self.supervisor.memory())
        self.journal.flush()
        self.advice = advice

    def _close(self, last: Advice, now: int) -> None:
        supervisor, site = self.supervisor, self.site
        statuses = {name: status for name in site.generator if (status := supervisor.status(name, now))}
        latest = last.until + dispatch_millis(site) // 2
        on = {name: status.on for name, status in statuses.items() if last.start + MINUTE / 2 < status.heard <= latest}
        energy, power = supervisor.energy(now), dict(supervisor.flows.metered) if supervisor.flows else {}
        excused = switched_by_levels(last, energy, {name: store.full_energy for name, store in site.storage.items()})
        excused |= {*supervisor.failures(), *(name for name, limit in supervisor.limits().items() if not limit)}
        followed, is_known = was_followed(last, on, excused), last.start < (self.recent.time or 0) <= latest
        self.journal.add_outcome(followed, {"on": on} | ({"energy": energy, "power": power} if is_known else {}))
        if followed is not None:
            self.followed.append((last.start, followed))

    # For outlets

    def millis_left(self) -> int:
        """For how long the orders still hold."""
        advice, now = self.advice, self.now()
        return advice.until - now if advice and advice.start <= now else 0

    def plan(self) -> dict[str, Any] | None:
        """The content of `plan.json` for the last orders, with what has happened to them since they were given."""
        with self.changed:
            advice, conditions = self.advice, list(self._conditions())
        if advice is None:
            return None
        codes = {each.code for each in conditions}
        reasons = [{"code": each.code, "message": each.message} for each in conditions]
        reasons += [reason for reason in advice.plan["reasons"] if reason["code"] not in codes]
        return advice.plan | {"expired": "expired" in codes, "degraded": bool(reasons), "reasons": reasons}

    def fresh_schedule(self) -> xr.Dataset | None:
        """The schedule, unless it is three steps old."""
        if (schedule := self.schedule) is None:
            return None
        return schedule if self.now() - millis(schedule.indexes["time"][0]) < 3 * millis(self.site.step) else None

    def orders_to_write(self) -> Advice | None:
        """The orders, if they may go to the plant's controller at this moment."""
        with self.changed:
            return None if self.why_not_writing() else self.advice

    def why_not_writing(self) -> str | None:
        """In words, why no orders may go to the plant's controller. None if they may."""
        with self.changed:
            advice, now = self.advice, self.now()
            checks = (
                (self.mode != "control", "Skerry only advises"),
                (not self.loop_is_alive(), "the service's loop has stopped"),
                (self.millis_left() <= 0, "there are no valid orders"),
                (now < self.declined_until, "the orders were declined"),
                (not self.readings_allow_control(), "the readings are old"),
                (advice and not advice.may_be_written, "the orders are not audited ones from fresh readings"),
                (advice and self.is_outdated(advice), "the plant has changed since the orders were given"),
            )
        return next((words for fails, words in checks if fails), None)

    def readings_are_fresh(self) -> bool:
        with self.changed:
            return not any(troubles.of_readings(self.site, self.recent, self.now()))

    def readings_allow_control(self) -> bool:
        """Stricter than fresh: each needed value has come since the start, and none that is polled has stopped.

        Solar series need only be fresh, since inverters sleep. A store that has tripped need not give its charge.
        """
        with self.changed:
            now, excused = self.now(), {("reading", name) for name in self.site.solar}
            excused |= {("energy", name) for name, limit in self.recent.limits().items() if limit == 0}
            return self.readings_are_fresh() and all(
                channel in self._arrived and now - self._arrived[channel] <= self.signals.longest_silence(channel)
                for channel in needed_channels(self.site)
                if channel not in excused
            )

    def is_renewing(self) -> bool:
        """Whether the orders have only just expired or been overtaken, and the next are being worked out."""
        if (advice := self.advice) is None or "no_orders" in self.alarms:
            return False
        if self.millis_left() > 0 or self.by_readings:
            return self.handled < self.received and (self.millis_left() <= 0 or self.is_outdated(advice))
        settings = self.site.service
        return 0 <= self.now() - advice.until < millis(settings.wait_for_readings + settings.wait_for_solver) + SECOND

    # What is wrong

    def standing_alarms(self) -> list[Alarm]:
        """Bring the alarms up to date with the time, the orders and the supervisor, and return those that stand."""
        with self.changed:
            is_renewing, found = self.is_renewing(), [*self.calendar.troubles(), *self.signals.troubles()]
            found += [each for each in self._conditions() if not (each.code == "expired" and is_renewing)]
            if self.advice and (self.millis_left() > 0 or is_renewing):
                found += troubles.of_advice(self.advice, self.site)
                stands = "blackout_ahead" in self.alarms
                found += troubles.of_schedule(self.fresh_schedule(), self.site, self.now(), found, stands=stands)
            self.alarms.update("station", [*found, *self.supervisor.troubles(self.now())])
            while self.journal.mishaps:
                self.alarms.set("journal_replaced", self.journal.mishaps.popleft(), minutes=24 * 60)
        return self.alarms.standing()

    def health(self) -> dict[str, Any]:
        with self.changed:
            plan, alarms, now, latest = self.plan(), self.standing_alarms(), self.now(), self.recent.latest
            ages = {
                label(channel): max(0, now - latest[channel].time) / SECOND if channel in latest else None
                for channel in needed_channels(self.site)
            }
            return {
                "status": "degraded" if alarms else "ok",
                "time": local_text(now, self.site) if now else None,
                "clock": "readings" if self.by_readings else "wall",
                "mode": self.mode,
                "readings_age_seconds": max((age for age in ages.values() if age is not None), default=None),
                "plan_age_seconds": self.advice and (now - self.advice.start) / SECOND,
                "plan": plan and {key: plan[key] for key in ("time", "until", "expired", "degraded")},
                "readings": ages,
                "alarms": [alarm.to_dict(self.site) for alarm in alarms],
            }

    def _conditions(self) -> Iterator[Trouble]:
        """What follows from the time and the disk, and so needs nobody to raise it."""
        now = self.now()
        yield from troubles.of_readings(self.site, self.recent, now)
        if self.advice is None:
            yield Trouble("no_plan", f"There are no orders yet. {troubles.OWN_RULE}", severity="info")
        elif self.millis_left() <= 0:
            until = clock_text(self.advice.until, self.site, now)
            yield Trouble("expired", f"The orders held until {until}. Do not follow them. {troubles.OWN_RULE}")
        if cause := self.journal.trouble:
            message = f"The journal cannot be written ({cause}). Readings are used, but not kept. Check the disk."
            yield Trouble("journal", message)
