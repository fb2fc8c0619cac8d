"""Take readings in: check their times, store them, and say whether they are fresh enough to act on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from pipelines.errors import PipelineError
from pipelines.operation.reasons import hours
from pipelines.service import troubles
from pipelines.service.journal.journal import JournalError
from pipelines.service.readings import DAY, MINUTE, Channel, Reading, local_text, millis, needed_channels
from pipelines.service.recent import Recent
from pipelines.service.signals.silences import HTTP
from pipelines.service.signals.sums import RawValue

if TYPE_CHECKING:
    from pipelines.service.station import Station

CLOCK_TOLERANCE = MINUTE
LONGEST_LEAP = 31 * DAY
CLEARED_AHEAD = 10 * MINUTE


class Inbox:
    """Where every source hands in its readings. Its methods may be called from any thread."""

    def __init__(self, station: Station) -> None:
        self._station, self._misdated_until = station, 0
        self._arrived: dict[Channel, int] = {}
        """When each channel last came to this process. `Recent` also holds what the journal had at the start."""

    def readings_in(self, heard: Sequence[RawValue]) -> list[Reading]:
        """What the raw values of topics or registers amount to. Those that make no sense are refused."""
        station = self._station
        readings, refused = station.signals.sums.readings(heard)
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
        station = self._station
        for stamp in {reading.time for reading in readings}:
            self.check_time(stamp)
        given = [reading for reading in readings if not math.isnan(reading.value)]
        completed = station.signals.silences.completed(readings, source, station.now(), station.recent.latest)
        stored, failure = self._store(completed)
        if not is_retained:
            with station.changed:
                self._arrived |= dict.fromkeys((reading.channel for reading in completed), station.now())
        repeated = len(given) - len(set(given)) + len((set(completed) - set(stored)) & set(given))
        new = len(given) - repeated
        self.count("unstored" if failure else "stored", new)
        self.count("repeated", repeated)
        self.count("missing", len(readings) - len(given))
        station.announce(0)
        if failure:
            raise failure
        return new

    def refuse(self, source: str, cause: str) -> None:
        """Count what a source, such as a topic or "HTTP", could not make a reading of, and show it to the operator."""
        self.count("refused")
        message = f"A reading from {source} was refused. Have the logger mended."
        self._station.alarms.set("bad_message", message, minutes=10, subject=source, detail=cause[:500])

    def count(self, outcome: str, values: int = 1) -> None:
        self._station.metrics.readings.labels(outcome).inc(values)

    def check_time(self, stamp: int) -> None:
        """A reading from the future would hide all true ones until its time."""
        station = self._station
        if station.by_readings and station.recent.time is None:
            return
        now, site = station.now(), station.site
        ahead = LONGEST_LEAP if station.by_readings else CLOCK_TOLERANCE
        if not now - millis(site.service.keep) < stamp <= now + ahead:
            side = "after" if stamp > now else "before"
            raise PipelineError(
                f"time is {local_text(stamp, site)}, {hours(timedelta(milliseconds=abs(stamp - now)))} {side} the "
                f"service's time, {local_text(now, site)}. Check the clocks and the offset."
            )

    def heed_clock(self) -> None:
        """After the clock is set back, readings from its future must hide no true ones.

        They are set aside only as the clock nears them. So a computer that starts in 1970 loses nothing.
        """
        station = self._station
        now = station.now()
        with station.changed:
            if (newest := station.recent.time or 0) > now + CLOCK_TOLERANCE:
                limits, self._misdated_until = station.recent.limits(), newest
                station.journal.set_aside(now + 1, now + CLEARED_AHEAD)
                self._recall(now)
                self._store([Reading("max_power", name, now, limit) for name, limit in limits.items()])
                gap = hours(timedelta(milliseconds=newest - now))
                message = f"This computer's clock has gone back by {gap}, so readings from before that are misdated."
                station.alarms.set("clock", f"{message} They are not used. Check that the clock is right.", minutes=60)
            elif self._misdated_until > now:
                station.journal.set_aside(now + CLOCK_TOLERANCE + 1, now + CLEARED_AHEAD)
            elif self._misdated_until:
                self._misdated_until = 0
                self._recall(now + CLOCK_TOLERANCE)

    def is_fresh(self) -> bool:
        """Whether every needed value has come within the last two dispatch steps."""
        station = self._station
        with station.changed:
            return not any(troubles.of_readings(station.site, station.recent, station.now()))

    def allows_control(self) -> bool:
        """Stricter than fresh: each needed value has come since the start, and none that is polled has stopped.

        Solar series need only be fresh, since inverters sleep.
        """
        station = self._station
        with station.changed:
            now, solar = station.now(), {("reading", name) for name in station.site.solar}
            return self.is_fresh() and all(
                channel in self._arrived and now - self._arrived[channel] <= station.signals.longest_silence(channel)
                for channel in needed_channels(station.site)
                if channel not in solar and not station.recent.is_excused(channel)
            )

    def _recall(self, until: int) -> None:
        station = self._station
        station.recent = Recent(station.journal, until + 1)
        station.recent.backfilled = True
        station.supervisor.start_afresh(station.recent)

    def _store(self, readings: Sequence[Reading]) -> tuple[list[Reading], JournalError | None]:
        station = self._station
        new, failure = list(readings), None
        try:
            new = station.journal.add(readings)
        except JournalError as error:
            failure = error
        with station.changed:
            station.recent.add(new)
        return new, failure
