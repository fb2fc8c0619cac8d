"""The signals in memory: the last value of each channel, the series by the minute, and each generator's switches."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipelines.service.journal.journal import Journal
from pipelines.service.journal.reader import LATEST
from pipelines.service.readings import DAY, MINUTE, NO_LIMIT, SECOND, Channel, Kind, Reading

SPAN = 3 * DAY
GLITCH = 10 * SECOND
"""No engine starts and stops again within this time, so a status that lasts less was false."""
_SWITCHES_HELD = 20
_BY_MINUTE = ("reading", "curtailed", "corrected")


class ReportedSwitch(NamedTuple):
    """The first reading of a generator's status."""

    on: bool
    time: int | None
    """None for the first status that was ever heard, which may have begun long before."""
    is_watched: bool = False
    """Whether the status comes so often that a glitch would soon be taken back."""


class Recent:
    """What was received lately. It does not matter in what order readings are added.

    Attributes
    ----------
    latest
        The newest reading of each channel.
    time
        Of the newest reading of all.
    glitches
        How many false switches have been taken back.
    backfilled
        Whether a reading came that is too old to be held here.
    """

    def __init__(self, journal: Journal, until: int = LATEST) -> None:
        self._journal = journal
        self.latest: dict[Channel, Reading] = {reading.channel: reading for reading in journal.latest(until)}
        self.time: int | None = max((reading.time for reading in self.latest.values()), default=None)
        self.glitches, self.backfilled = 0, False
        self.switches: dict[str, list[ReportedSwitch]] = defaultdict(list)
        self._minutes: dict[Channel, dict[int, tuple[float, int]]] = defaultdict(dict)
        for kind, name in journal.channels():
            if kind in _BY_MINUTE:
                rows = journal.minutes((kind, name), (self.time or 0) - SPAN, until)
                self._minutes[kind, name] = {end: (total, count) for end, total, count in rows}
            elif kind == "on":
                for change in journal.changes((kind, name), _SWITCHES_HELD, until):
                    self._note_status(change, None)

    def add(self, readings: Sequence[Reading]) -> None:
        for reading in readings:
            self.time = reading.time if self.time is None else max(self.time, reading.time)
            last = self.latest.get(reading.channel)
            if last is None or reading.time > last.time:
                self.latest[reading.channel] = reading
                if reading.kind == "on":
                    self._note_status(reading, last)
            if reading.kind in _BY_MINUTE:
                minutes, end = self._minutes[reading.channel], _minute_end(reading.time)
                total, count = minutes.get(end, (0.0, 0))
                minutes[end] = total + reading.value, count + 1
                self.backfilled |= reading.time < self.time - SPAN + DAY

    def minutes(self, name: str, after: int, kind: Kind = "reading") -> np.ndarray:
        """To plan from: rows of a minute's end, the sum of its readings and their number, with any corrections."""
        minutes = self._minutes[kind, name] | (self._minutes["corrected", name] if kind == "reading" else {})
        rows = sorted((end, *sums) for end, sums in minutes.items() if end > after)
        return np.array(rows, dtype=float).reshape(-1, 3)

    def mean(self, name: str, after: int, until: int) -> float | None:
        """Of a series or a unit's power, over the minutes of a period that have readings. None if none has."""
        minutes = self._minutes["reading", name]
        means = [minutes[end][0] / minutes[end][1] for end in _minute_ends(after, until) if end in minutes]
        return sum(means) / len(means) if means else None

    def correct(self, name: str, after: int, until: int, value: float) -> None:
        """Have `minutes` give this value for a series' readings in a period. `mean` keeps to those that were sent."""
        ends = [end for end in _minute_ends(after, until) if end in self._minutes["reading", name]]
        self._minutes["corrected", name] |= dict.fromkeys(ends, (value, 1))
        self._journal.put_corrections(name, ends, value)

    def forget_before(self, time: int) -> None:
        for channel, minutes in self._minutes.items():
            self._minutes[channel] = {end: sums for end, sums in minutes.items() if end > time}

    def limits(self) -> dict[str, float]:
        """A unit is derated, or has tripped, until a whole state no longer says so."""
        whole = self.latest.get(("state", ""))
        return {
            name: limit.value
            for (kind, name), limit in self.latest.items()
            if kind == "max_power" and limit.value != NO_LIMIT and (whole is None or limit.time >= whole.time)
        }

    def is_excused(self, channel: Channel) -> bool:
        """A store that has tripped need not give its charge."""
        return channel[0] == "energy" and self.limits().get(channel[1]) == 0

    def _note_status(self, reading: Reading, last: Reading | None) -> None:
        switches, on = self.switches[reading.name], bool(reading.value)
        if not switches:
            switches.append(ReportedSwitch(on, None))
        elif switches[-1].on == on:
            return
        elif len(switches) > 1 and reading.time - (switches[-1].time or 0) < GLITCH:
            switches.pop()
            self.glitches += 1
        else:
            switches.append(ReportedSwitch(on, reading.time, last is not None and reading.time - last.time < GLITCH))
            del switches[:-_SWITCHES_HELD]


def _minute_end(time: int) -> int:
    return time + -time % MINUTE


def _minute_ends(after: int, until: int) -> range:
    return range(_minute_end(max(after, until - SPAN)) + MINUTE, _minute_end(until) + 1, MINUTE)
