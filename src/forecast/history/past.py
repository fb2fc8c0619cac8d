"""What was usual in a series before each of its readings, and runs of readings. Nothing here looks ahead."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from forecast.history.times.steps import stretches

_DAYS = 28


@dataclass(frozen=True)
class Runs:
    """Runs among `size` readings: where each starts, and where it has ended."""

    starts: np.ndarray
    ends: np.ndarray
    size: int

    @classmethod
    def of(cls, mask: np.ndarray) -> "Runs":
        return cls(*stretches(mask), len(mask))

    def only(self, chosen: np.ndarray) -> "Runs":
        return Runs(self.starts[chosen], self.ends[chosen], self.size)

    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The readings that lie in a run, and the run of each."""
        lengths = self.ends - self.starts
        run = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(run)) + (self.ends - np.cumsum(lengths))[run], run

    def first(self, readings: int) -> np.ndarray:
        """A mask of the first so many readings of each run."""
        mask = np.zeros(self.size, dtype=bool)
        mask[Runs(self.starts, np.minimum(self.ends, self.starts + readings), self.size)._members()[0]] = True
        return mask

    def shown_after(self, needed: np.ndarray | int) -> np.ndarray:
        """For each reading, the one by which its run had the length `needed`; `size` if it never had."""
        proof = self.starts + needed - 1
        rows, run = self.only(proof < self.ends)._members()
        shown_by = np.full(self.size, self.size)
        shown_by[rows] = np.maximum(proof[proof < self.ends][run], rows)
        return shown_by

    def lengths_at_ends(self) -> np.ndarray:
        """The length of each run at the reading that ends it, and NaN at the others."""
        lengths = np.full(self.size + 1, np.nan)
        lengths[self.ends] = self.ends - self.starts
        return lengths[:-1]


@dataclass(frozen=True)
class PastReadings:
    """The readings of a series without its gaps; `steps` says where each stood."""

    values: np.ndarray
    steps: np.ndarray
    step: timedelta

    def steps_in(self, duration: timedelta) -> int:
        return max(round(duration / self.step), 1)

    def at_once(self, mask: np.ndarray) -> np.ndarray:
        return np.where(mask, np.arange(len(mask)), len(mask))

    @cached_property
    def ramps(self) -> np.ndarray:
        return np.abs(np.diff(self.values, prepend=self.values[0]))

    @cached_property
    def repeats(self) -> Runs:
        """Runs of one value. Means of a stuck reading differ in their last bits when some steps hold fewer samples."""
        starts = np.append(0, np.flatnonzero(self.ramps > 1e-9 * np.abs(self.values)))
        return Runs(starts, np.append(starts[1:], len(self.values)), len(self.values))

    @cached_property
    def _day(self) -> np.ndarray:
        return self.steps // self.steps_in(timedelta(days=1))

    def usual(self, extreme: np.ufunc, of: np.ndarray, quantile: float, days: int = 2) -> np.ndarray:
        """For each reading, a quantile of the daily extremes `of` something over the 28 days before its own.

        Zeros and days without readings do not count. It is NaN until there have been so many `days`.
        """
        counted = (self.values != 0) & ~np.isnan(of)
        day = self._day[counted]
        if not len(day):
            return np.full(len(of), np.nan)
        firsts = np.flatnonzero(np.diff(day, prepend=-1))
        daily = _rolling_quantile(extreme.reduceat(of[counted], firsts), quantile, days)
        by_day = np.append(np.nan, daily)[np.searchsorted(day[firsts], np.arange(self._day[-1] + 1))]
        return by_day[self._day]

    def at_this_time_of_day(self, days: int) -> np.ndarray:
        """For each reading, the mean at its time of day over the days before."""
        per_day = self.steps_in(timedelta(days=1))
        table = np.zeros((self._day[-1] + 1 + days, per_day))
        table.ravel()[self.steps + days * per_day] = self.values
        return np.mean([table[back : back - days] for back in range(days)], axis=0).ravel()[self.steps]


def _rolling_quantile(daily: np.ndarray, quantile: float, least: int) -> np.ndarray:
    """Of each value and the 27 before it; NaN while they are fewer than `least`.

    It equals pandas' `rolling`, which takes three times as long for the month that the service judges at each dispatch.
    """
    rows = np.arange(len(daily))
    windows = np.sort(np.append(np.full(_DAYS - 1, np.nan), daily)[rows[:, None] + np.arange(_DAYS)])  # NaN go last.
    last = np.minimum(rows, _DAYS - 1)
    below = (place := quantile * last).astype(int)
    low, high = windows[rows, below], windows[rows, np.minimum(below + 1, last)]
    return np.where(last + 1 >= least, low + (high - low) * (place - below), np.nan)
