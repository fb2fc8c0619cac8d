"""The orders that stand, what became of the last ones, and whether they may be written to the plant."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

import xarray as xr

from pipelines.service.following import switched_by_levels, was_followed
from pipelines.service.readings import DAY, MINUTE, SECOND, dispatch_millis, millis
from pipelines.service.records import Advice, Mode

if TYPE_CHECKING:
    from pipelines.service.station import Station


class StandingOrders:
    """The loop gives them, and the outlets read them. Its methods may be called from any thread.

    Attributes
    ----------
    advice
        The last orders, which may have expired.
    schedule
        What the last plan expects of the coming day, once that is worked out.
    followed
        For the last day's orders of which it is known: their start, and whether the plant followed them.
    chosen_mode, declined_until
        What an operator has last switched to, and the end of the orders that one has last withheld.
    """

    def __init__(self, station: Station) -> None:
        self._station, journal = station, station.journal
        self.advice = journal.last_advice()
        self.schedule: xr.Dataset | None = None
        self.followed = deque(journal.followed(station.now() - DAY))
        self.chosen_mode: Mode | None = journal.setting("mode")
        self.declined_until: int = journal.setting("declined_until") or 0

    @property
    def mode(self) -> Mode:
        """It is "control" only if the site file allows that, and no operator has switched to advice."""
        return "control" if self._station.site.service.mode == "control" and self.chosen_mode != "advise" else "advise"

    def situation(self) -> dict[str, Any]:
        """What orders must be made anew for as soon as it changes: the units' limits, and the entered events."""
        station = self._station
        with station.changed:
            return {"limits": station.supervisor.limits(), "events": sorted(station.calendar.entries)}

    def is_outdated(self, advice: Advice) -> bool:
        return any(advice.basis.get(key, type(value)()) != value for key, value in self.situation().items())

    def give(self, advice: Advice) -> None:
        """Let these orders stand, and note what became of the last ones."""
        station = self._station
        with station.changed:
            last, now = self.advice, station.now()
            if last and last.until <= advice.start:
                self._close(last, now)
            while self.followed and self.followed[0][0] <= advice.start - DAY:
                self.followed.popleft()
            station.supervisor.fleet.note_orders(advice.orders.on, now)
            station.journal.add_advice(advice)
            station.journal.put_setting("supervisor", station.supervisor.memory())
        station.journal.flush()
        self.advice = advice

    def millis_left(self) -> int:
        """For how long the orders still hold."""
        station = self._station
        advice, now = self.advice, station.now()
        return advice.until - now if advice and advice.start <= now else 0

    def fresh_schedule(self) -> xr.Dataset | None:
        """The schedule, unless it is three steps old."""
        station = self._station
        if (schedule := self.schedule) is None:
            return None
        return schedule if station.now() - millis(schedule.indexes["time"][0]) < 3 * millis(station.site.step) else None

    def are_declined(self) -> bool:
        """Whether an operator withholds them from the plant's controller."""
        return self._station.now() < self.declined_until

    def to_write(self) -> Advice | None:
        """The orders, if they may go to the plant's controller at this moment."""
        station = self._station
        with station.changed:
            return None if self.why_not_writing() else self.advice

    def why_not_writing(self) -> str | None:
        """In words, why no orders may go to the plant's controller. None if they may."""
        station = self._station
        with station.changed:
            advice = self.advice
            checks = (
                (self.mode != "control", "Skerry only advises"),
                (not station.loop_is_alive(), "the service's loop has stopped"),
                (self.millis_left() <= 0, "there are no valid orders"),
                (self.are_declined(), "the orders were declined"),
                (not station.inbox.allows_control(), "the readings are old"),
                (advice and not advice.may_be_written, "the orders are not audited ones from fresh readings"),
                (advice and self.is_outdated(advice), "the plant has changed since the orders were given"),
            )
        return next((words for fails, words in checks if fails), None)

    def are_renewing(self) -> bool:
        """Whether the orders have only just expired or been overtaken, and the next are being worked out."""
        station = self._station
        if (advice := self.advice) is None or "no_orders" in station.alarms:
            return False
        if self.millis_left() > 0 or station.by_readings:
            return station.handled < station.received and (self.millis_left() <= 0 or self.is_outdated(advice))
        settings = station.site.service
        longest = millis(settings.wait_for_readings + settings.wait_for_solver) + SECOND
        return 0 <= station.now() - advice.until < longest

    def _close(self, last: Advice, now: int) -> None:
        station = self._station
        supervisor, meters, site = station.supervisor, station.supervisor.meters, station.site
        statuses = supervisor.statuses(now)
        latest = last.until + dispatch_millis(site) // 2
        on = {name: status.on for name, status in statuses.items() if last.start + MINUTE / 2 < status.heard <= latest}
        energy, power = meters.energy(now), dict(meters.flows.metered) if meters.flows else {}
        excused = switched_by_levels(last, energy, site)
        excused |= {*supervisor.fleet.failures(), *(name for name, limit in supervisor.limits().items() if not limit)}
        followed, is_known = was_followed(last, on, excused), last.start < (station.recent.time or 0) <= latest
        station.journal.add_outcome(followed, {"on": on} | ({"energy": energy, "power": power} if is_known else {}))
        if followed is not None:
            self.followed.append((last.start, followed))
