"""How a load departs from its usual week on public holidays and on the user's own dates."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecast.series import DAY, Series
from forecast.wall_clock import ORDINARY, PUBLIC, SPECIAL, Days

_WEEKS_AROUND = 3
# The first guess counts as this many days that were seen.
_GUESS_DAYS = 2.0
_SMOOTHING_HOURS = 1.0


@dataclass(frozen=True, eq=False)
class Holidays:
    """`effects` (sort of day, weekday, hour) are added to the load that an ordinary day would have."""

    effects: np.ndarray

    @classmethod
    def learn(cls, series: Series, notes: list[str]) -> "Holidays | None":
        """The first guess is that such a day is like the weekly day of rest. The days that were seen correct it."""
        if series.spec.kind != "load" or not (series.spec.holidays or series.spec.special_days):
            return None
        days = Days.of(series, len(series))
        by_hour = pd.Series(series.values).groupby([days.day, days.hour]).mean().unstack()
        loads = by_hour.reindex(index=range(len(days.sort)), columns=range(24)).ffill(axis=1, limit=_held(series))
        departure, to_rest = _departures(loads.to_numpy(), days)
        effects = np.zeros((3, 7, 24))
        for sort in (PUBLIC, SPECIAL):
            seen = np.flatnonzero((days.sort == sort) & (np.isnan(departure).mean(axis=1) < 0.5))
            guess = to_rest if sort == PUBLIC else effects[PUBLIC]
            effects[sort] = _corrected(guess, days.weekday[seen], departure[seen])
            if not len(seen) and (series.spec.holidays if sort == PUBLIC else series.spec.special_days):
                which, like = (
                    ("public holiday", "a weekly day of rest") if sort == PUBLIC else ("special day", "a holiday")
                )
                notes.append(f"The history has no {which} to learn from, so one is forecast like {like}.")
        return cls(effects)

    def effect(self, series: Series, length: int) -> np.ndarray:
        days = Days.of(series, length)
        return self.effects[days.sort[days.day], days.weekday[days.day], days.hour]


def _held(series: Series) -> int:
    """Steps longer than an hour stand for the hours that they span."""
    return max(1, int(np.ceil(24 * series.step / DAY)) - 1)


def _departures(loads: np.ndarray, days: Days) -> tuple[np.ndarray, np.ndarray]:
    """Each day's load (day, hour) less that of like weekdays around it; the day of rest's less each weekday's."""
    ordinary = np.where(days.sort[:, None] == ORDINARY, loads, np.nan)
    margin = 7 * _WEEKS_AROUND
    padded = np.pad(ordinary, ((margin, margin), (0, 0)), constant_values=np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # hours without any reading become NaN, as they should
        usual = np.nanmedian([padded[shift : shift + len(loads)] for shift in range(0, 2 * margin + 1, 7)], axis=0)
        week = np.array([np.nanmean(ordinary[days.weekday == weekday], axis=0) for weekday in range(7)])
    return loads - usual, np.nan_to_num(week[days.rest_day] - week)


def _corrected(guess: np.ndarray, weekdays: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Scale the guess (weekday, hour) to the departures that were `seen` (day, hour), and add what is left."""
    known = ~np.isnan(seen)
    expected, seen = guess[weekdays] * known, np.nan_to_num(seen)
    prior = _GUESS_DAYS * np.square(guess).sum(axis=1).mean() + 1e-12
    factor = np.clip((np.sum(expected * seen) + prior) / (np.sum(expected**2) + prior), 0.0, 1.5)
    left = (seen - factor * expected).sum(axis=0) / (known.sum(axis=0) + _GUESS_DAYS)
    nearness = np.exp(-0.5 * (np.subtract.outer(np.arange(24), np.arange(24)) / _SMOOTHING_HOURS) ** 2)
    return factor * guess + nearness @ left / nearness.sum(axis=1)
