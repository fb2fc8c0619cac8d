"""The steps of a series on the site's wall clock and calendar, which loads follow."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecast.series import DAY, Series

ORDINARY, PUBLIC, SPECIAL = 0, 1, 2
_SUNDAY = 6


def clock_offsets(times: pd.DatetimeIndex, timezone: str) -> np.ndarray:
    """Seconds that the wall clock is ahead of UTC at each of `times`."""
    if timezone == "UTC":
        return np.zeros(len(times))
    wall = times.tz_localize("UTC").tz_convert(timezone).tz_localize(None)
    return (wall.values - times.values) / np.timedelta64(1, "s")


def steps_of_day(series: Series, length: int) -> np.ndarray:
    """The place in the day of each of the first `length` steps. Wind and sun ignore changes of clock, and keep UTC."""
    times = series.times(length)
    offsets = clock_offsets(times, series.spec.timezone if series.spec.kind == "load" else "UTC").astype(np.int64)
    return (times.values.view(np.int64) + offsets * 10**9) // series.step_nanoseconds % series.steps(DAY)


def days_from_rest(series: Series, length: int, day_begins: timedelta) -> np.ndarray:
    """For each step, the days since the weekly day of rest, from 0 to 6. A holiday or a special day counts as 0."""
    days = Days.of(replace(series, start=series.start - day_begins), length)
    return np.where(days.sort == ORDINARY, (days.weekday - days.rest_day) % 7, 0)[days.day]


@dataclass(frozen=True, eq=False)
class Days:
    """For each step, its `day`, counted from the first, and its `hour`. For each day, its `weekday` and its `sort`."""

    day: np.ndarray
    hour: np.ndarray
    weekday: np.ndarray
    sort: np.ndarray
    rest_day: int

    @classmethod
    def of(cls, series: Series, length: int) -> "Days":
        spec = series.spec
        wall = series.times(length).tz_localize("UTC").tz_convert(spec.timezone).tz_localize(None)
        midnights = wall.values.astype("M8[D]")
        days = np.arange(midnights.min(), midnights.max() + 1)
        dates, special = days.tolist(), set(spec.special_days)
        public, rest_day = _public_holidays(spec.holidays, range(dates[0].year, dates[-1].year + 1))
        sort = [SPECIAL if day in special else PUBLIC if day in public else ORDINARY for day in dates]
        day, hour = (midnights - days[0]).astype(int), (wall.values - midnights) // np.timedelta64(1, "h")
        return cls(day, hour, np.array([each.weekday() for each in dates]), np.array(sort), rest_day)


def _public_holidays(region: str | None, years: range) -> tuple[set[date], int]:
    """The dates, and the weekly day of rest."""
    if region is None:
        return set(), _SUNDAY
    from holidays import country_holidays

    country, _, part = region.partition("-")
    calendar = country_holidays(country, subdiv=part or None, years=years)
    return set(calendar), _SUNDAY if _SUNDAY in calendar.weekend else min(calendar.weekend, default=_SUNDAY)
