"""A year from some of its days.

Each month is stood for by its own logged days. One with too few is guessed, from the logged days nearest to it in the
calendar. So a log that is mostly summer does not pass for a year of summers.
"""

import calendar
from collections.abc import Sequence
from datetime import date

import numpy as np

from pipelines.formats import listed
from pipelines.studies.intervals import Difference, block_interval

DAYS_IN_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
DAYS_A_YEAR = int(DAYS_IN_MONTH.sum())
DAYS_FOR_A_MONTH = 7
DAYS_FOR_A_GUESS = 30


class SeasonalWeights:
    """`by_month[m, d]` is the number of days of month m + 1 that logged day d stands for."""

    def __init__(self, days: Sequence[date]) -> None:
        months = np.array([day.month - 1 for day in days])
        first_days = DAYS_IN_MONTH.cumsum() - DAYS_IN_MONTH
        place = first_days[months] + [day.day - 0.5 for day in days]
        self.logged_days = np.bincount(months, minlength=12)
        self.by_month = np.zeros((12, len(days)))
        for month, length in enumerate(DAYS_IN_MONTH):
            chosen = np.flatnonzero(months == month)
            if len(chosen) < DAYS_FOR_A_MONTH:
                apart = np.abs(place - first_days[month] - length / 2)
                chosen = np.argsort(np.minimum(apart, DAYS_A_YEAR - apart), kind="stable")[:DAYS_FOR_A_GUESS]
            self.by_month[month, chosen] = length / len(chosen)
        self.by_day = self.by_month.sum(axis=0)

    @property
    def guessed_months(self) -> list[str]:
        return [
            name
            for name, days in zip(calendar.month_name[1:], self.logged_days, strict=True)
            if days < DAYS_FOR_A_MONTH
        ]

    @property
    def guess_in_words(self) -> str:
        """Such as "March and April are guessed"."""
        guessed = self.guessed_months
        known = [name for name in calendar.month_name[1:] if name not in guessed]
        if len(guessed) > len(known):
            return f"All months{f' but {listed(known)}' * bool(known)} are guessed"
        return f"{listed(guessed)} {'is' if len(guessed) == 1 else 'are'} guessed"

    def yearly(self, daily: np.ndarray, comparisons: int = 1) -> Difference:
        """A year's total of a daily amount, with the interval that the weather of the logged days leaves."""
        total = float(self.by_day @ daily)
        spread = block_interval(self.by_day * (daily - total / DAYS_A_YEAR), comparisons)
        if spread.low is None or spread.high is None:
            return Difference(total)
        return Difference(total, total + spread.low, total + spread.high, spread.over)
