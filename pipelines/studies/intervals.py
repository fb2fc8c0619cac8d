"""Intervals for differences in cost between replays of the same days, by resampling blocks of days.

Each day has its own weather and its own random draws, so the spread over days covers both. Days are resampled in
blocks, because weather and stored energy carry over. The interval is Student's, with the standard error of the
circular block bootstrap (Politis and Romano 1992), which has a closed form and so needs no random numbers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

CONFIDENCE = 0.95
# Fewer days may all have had the same weather, however well they agree.
DAYS_TO_TELL = 7
# A shorter period lacks a whole season.
MOST_OF_A_YEAR = 274
MAX_DAYS_NEEDED = 3650
_ROUNDING = 1e-9


class Difference(NamedTuple):
    """A difference in the period's total. `over` is "days", or None if there are too few for an interval."""

    mean: float
    low: float | None = None
    high: float | None = None
    over: str | None = None


def block_days(days: int) -> int:
    """The length of a block: the cube root of the period's, but leaving at least three blocks."""
    return max(1, min(round(days ** (1 / 3)), days // 3))


def standard_errors(daily: np.ndarray) -> np.ndarray:
    """Of the sum along the last axis, which has two or more days."""
    days = daily.shape[-1]
    length = block_days(days)
    centred = daily - daily.mean(axis=-1, keepdims=True)
    blocks = sum(np.roll(centred, shift, axis=-1) for shift in range(length))
    # The last factor makes up for the mean's being estimated, as n / (n - 1) does for single days.
    return np.sqrt(np.square(blocks).sum(axis=-1) / length * days / (days - length))


def critical_value(days: int, comparisons: int = 1) -> float:
    """The standard errors to either side within which so many differences all lie, with `CONFIDENCE`."""
    from scipy.special import stdtrit

    return float(stdtrit(days / block_days(days) - 1, 1 - (1 - CONFIDENCE) / (2 * max(comparisons, 1))))


def block_interval(daily_differences: ArrayLike, comparisons: int = 1) -> Difference:
    """The total of the daily differences, with its 95 % interval.

    Parameters
    ----------
    daily_differences
        One for each day, in order, in any unit.
    comparisons
        How many such intervals are to hold together.
    """
    daily = np.asarray(daily_differences, dtype=float)
    total = float(daily.sum())
    if len(daily) < 2:
        return Difference(total)
    margin = critical_value(len(daily), comparisons) * float(standard_errors(daily))
    return Difference(total, total - margin, total + margin, "days")


def against_the_best(daily_costs: np.ndarray) -> tuple[list[Difference], np.ndarray]:
    """Each setting's cost above the best, and whether it may be the best itself, from costs (setting, day).

    The setting that came out cheapest need not be the best. So an interval spans those against every setting that may
    be, and all hold together (multiple comparisons with the best: Edwards and Hsu 1983).
    """
    count, days = daily_costs.shape
    totals = daily_costs.sum(axis=1)
    if days < 2:
        return [Difference(float(total - totals.min())) for total in totals], np.ones(count, dtype=bool)
    critical, rounding = critical_value(days, count - 1), _ROUNDING * np.abs(totals).max()

    def bounds(setting: int) -> tuple[np.ndarray, np.ndarray]:
        margins = critical * standard_errors(daily_costs[setting] - daily_costs)
        return totals[setting] - totals - margins, totals[setting] - totals + margins

    may_be_best = np.array([bounds(setting)[0].max() <= rounding for setting in range(count)])
    differences = [
        Difference(float(total - totals.min()), float(low[may_be_best].min()), float(high[may_be_best].max()), "days")
        for total, (low, high) in zip(totals, map(bounds, range(count)), strict=True)
    ]
    return differences, may_be_best


def days_to_tell(daily_costs: np.ndarray, daily_margin: float) -> int | None:
    """About how many days would show some setting to be within a margin of the best, if they were like these.

    `daily_costs` is (setting, seed, day), with NaN for a run that failed. One day shows only the spread of the draws,
    so its answer is a lower limit. None means more than ten years.
    """
    count, _, days = daily_costs.shape
    by_day = np.nanmean(daily_costs, axis=1)
    best = int(by_day.sum(axis=1).argmin())
    if days > 1:
        spread = standard_errors(by_day - by_day[best]) / np.sqrt(days)
    else:
        by_seed = np.ma.masked_invalid(daily_costs[:, :, 0] - daily_costs[best, :, 0])
        spread = (by_seed.std(axis=1) / np.sqrt(np.maximum(by_seed.count(axis=1) - 1, 1))).filled(0.0)
    # The cheapest was partly lucky, so its lead counts only beyond one standard error.
    room = daily_margin + np.maximum((by_day - by_day[best]).mean(axis=1) - spread / np.sqrt(days), 0)
    for needed in range(max(days + 1, DAYS_TO_TELL), MAX_DAYS_NEEDED + 1):
        if (critical_value(needed, count - 1) * spread / np.sqrt(needed) <= room).all():
            return needed
    return None
