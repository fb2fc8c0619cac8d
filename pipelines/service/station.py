"""What the loop, HTTP and MQTT share: the readings that came in, the orders that stand, and what is wrong."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from pipelines.errors import PipelineError
from pipelines.operation.reasons import Reason, hours
from pipelines.service.alarms import Alarms, log
from pipelines.service.journal import Journal, JournalError
from pipelines.service.metrics import Metrics
from pipelines.service.readings import DAY, MINUTE, SECOND, Reading, label, local_text, millis, needed_channels
from pipelines.service.recent import Recent
from pipelines.site import Site

CLOCK_TOLERANCE = MINUTE
LONGEST_LEAP = 31 * DAY
LONGEST_WAIT_SECONDS = 900
CONDITIONS = ("no_plan", "expired", "old_readings", "journal")


class Advice(NamedTuple):
    """The content of `plan.json`, and the time for which it holds."""

    plan: dict[str, Any]
    start: int
    until: int

    @classmethod
    def of(cls, plan: dict[str, Any]) -> "Advice":
        return cls(plan, *(millis(pd.Timestamp(plan[key])) for key in ("time", "until")))


class Station:
    """Its methods may be called from any thread. `changed` guards `recent`, and wakes the loop."""

    def __init__(self, site: Site, journal: Journal, by_readings: bool) -> None:
        self.site, self.journal, self.by_readings = site, journal, by_readings
        self.changed = threading.Condition()
        self.recent = Recent(journal)
        self.alarms, self.metrics = Alarms(self.now), Metrics()
        self.advice = Advice.of(plan) if (plan := journal.last_advice()) else None
        self.schedule: xr.Dataset | None = None
        self.followed = deque(journal.followed(self.now() - DAY))
        self.received = self.handled = 0
        """How many batches of readings have come, and how many of them the loop has dealt with."""
        self.looking_ahead = False
        self.viewed = False
        """Whether the page was asked for since its schedule was last worked out."""

    def now(self) -> int:
        return (self.recent.time or 0) if self.by_readings else round(time.time() * SECOND)

    def wake(self) -> None:
        with self.changed:
            self.changed.notify_all()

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

    def receive(self, readings: Sequence[Reading]) -> int:
        """Store the readings, and return how many were new. If the disk refuses, they are used and the error raised.

        On the readings' clock, it returns only when any order that they make due has been given, so that a sender
        cannot run ahead of the service.
        """
        new, failure = list(readings), None
        try:
            new = self.journal.add(readings)
        except JournalError as error:
            failure = error
        self.count("unstored" if failure else "stored", len(new))
        self.count("repeated", len(readings) - len(new))
        with self.changed:
            self.recent.add(new)
            self.received = number = self.received + 1
            self.changed.notify_all()
            if self.by_readings:
                self.changed.wait_for(lambda: self.handled >= number, LONGEST_WAIT_SECONDS)
        if failure:
            raise failure
        return len(new)

    def give(self, plan: dict[str, Any], on: dict[str, bool]) -> None:
        """Let these orders stand. `on` is what runs at present, which shows whether the last ones were followed."""
        advice, last = Advice.of(plan), self.advice
        followed = last.plan["on"] == on if last and last.until == advice.start and on else None
        self.journal.add_advice(advice.start, {key: plan[key] for key in plan if key != "provenance"}, followed)
        known = {reason["code"] for reason in last.plan["reasons"]} if last else set()
        for reason in plan["reasons"]:
            if reason["code"] not in known:
                log.warning("Alarm %s: %s", reason["code"], reason["message"])
        with self.changed:
            self.advice = advice
            if last and followed is not None:
                self.followed.append((last.start, followed))
            while self.followed and self.followed[0][0] <= advice.start - DAY:
                self.followed.popleft()

    def millis_left(self) -> int:
        """For how long the orders still hold."""
        advice, now = self.advice, self.now()
        return advice.until - now if advice and advice.start <= now else 0

    def plan(self) -> dict[str, Any] | None:
        """The last orders, with what has happened to them since they were given."""
        with self.changed:
            advice, conditions = self.advice, list(self.conditions())
        if advice is None:
            return None
        reasons = [*advice.plan["reasons"], *(reason._asdict() for reason in conditions)]
        expired = any(reason.code == "expired" for reason in conditions)
        return advice.plan | {"expired": expired, "degraded": bool(reasons), "reasons": reasons}

    def ages(self) -> dict[str, float | None]:
        """In seconds, of the last reading of all that is needed; None where there never was one."""
        now, latest = self.now(), self.recent.latest
        return {
            label(channel): max(0, now - latest[channel].time) / SECOND if channel in latest else None
            for channel in needed_channels(self.site)
        }

    def overdue_seconds(self) -> float:
        """The age at which a reading counts as old."""
        return 2 * (self.site.dispatch_step or self.site.step).total_seconds()

    def conditions(self) -> Iterator[Reason]:
        """The alarms that follow from the time and the disk, and so need nobody to raise them."""
        if self.advice is None:
            yield Reason("no_plan", "There are no orders yet.")
        elif self.millis_left() <= 0:
            yield Reason("expired", f"The orders held until {self.advice.plan['until']}. Do not follow them.")
        late = {name: age for name, age in self.ages().items() if age is None or age > self.overdue_seconds()}
        if late:
            ages = {
                name: "never" if age is None else f"{hours(timedelta(seconds=age))} ago" for name, age in late.items()
            }
            yield Reason(
                "old_readings",
                f"Readings are overdue. Last heard: {', '.join(f'{name} {age}' for name, age in ages.items())}.",
            )
        if trouble := self.journal.trouble:
            yield Reason("journal", f"The journal cannot be written ({trouble}). Readings are used, but not kept.")

    def is_renewing(self) -> bool:
        """Whether the orders have only just expired, and the next are being worked out."""
        if self.advice is None or "no_orders" in self.alarms:
            return False
        if self.by_readings:
            return self.handled < self.received and self.millis_left() <= 0
        settings = self.site.service
        return (
            0 <= self.now() - self.advice.until < millis(settings.wait_for_readings + settings.wait_for_solver) + SECOND
        )

    def standing_alarms(self) -> list[Reason]:
        """Of the moment, of the orders, and of the service."""
        with self.changed:
            found = [each for each in self.conditions() if not (each.code == "expired" and self.is_renewing())]
            if self.advice and self.millis_left() > 0:
                found += [Reason(**reason) for reason in self.advice.plan["reasons"]]
        return list(dict.fromkeys([*found, *(each for each in self.alarms.reasons() if each.code not in CONDITIONS)]))

    def health(self) -> dict[str, Any]:
        plan, ages, alarms, now = self.plan(), self.ages(), self.standing_alarms(), self.now()
        known = [age for age in ages.values() if age is not None]
        return {
            "status": "degraded" if alarms else "ok",
            "time": local_text(now, self.site) if now else None,
            "clock": "readings" if self.by_readings else "wall",
            "readings_age_seconds": max(known, default=None),
            "plan_age_seconds": plan and (now - Advice.of(plan).start) / SECOND,
            "plan": plan and {key: plan[key] for key in ("time", "until", "expired", "degraded")},
            "readings": ages,
            "alarms": [alarm._asdict() for alarm in alarms],
        }
