"""Keys whose value may be a constant, a table by time of day, or a series."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import PlainValidator

SERIES = "series"
"""The value of a key that is measured and forecast. `Microgrid.series` then has the name `UNIT.KEY`."""

Profile = float | dict[str, float] | Literal["series"]


def _hour_of(text: object) -> float:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(text))
    if match is None:
        raise ValueError(f'{text!r} is not a time of day; write it like "06:00", from "00:00" to "23:59"')
    return int(match[1]) + int(match[2]) / 60


def _number(given: object, lowest: float) -> float:
    if isinstance(given, bool) or not isinstance(given, int | float | np.number) or not math.isfinite(given):
        raise ValueError(f'{given!r} is not a number, a table such as {{ "00:00" = 0.1, "06:00" = 0.2 }}, or a history')
    if float(given) < lowest:
        raise ValueError(f"it is {given:g}, but must be at least {lowest:g}")
    return float(given)


def _profile(given: object, lowest: float) -> Profile:
    if isinstance(given, str) and given == SERIES:
        return "series"
    if not isinstance(given, Mapping) or not given:
        return _number(given, lowest)
    if len(set(map(_hour_of, given))) < len(given):
        raise ValueError("a time of day stands twice; keep one")
    return {time: _number(given[time], lowest) for time in sorted(given, key=_hour_of)}


Varying = Annotated[Profile, PlainValidator(lambda given: _profile(given, 0.0))]
VaryingPrice = Annotated[Profile, PlainValidator(lambda given: _profile(given, -math.inf))]


def mean_by_time_of_day(table: Mapping[str, float], hour: np.ndarray | float, hours: float) -> np.ndarray:
    """The mean over so many hours from a time of day. Each entry lasts until the next, the last one past midnight."""
    starts = np.array([0.0, *map(_hour_of, table), 24.0])
    values = list(table.values())
    so_far = np.append(0.0, np.cumsum(np.diff(starts) * [values[-1], *values]))

    def total(until: np.ndarray | float) -> np.ndarray:
        return until // 24 * so_far[-1] + np.interp(until % 24, starts, so_far)

    return ((total(hour + hours) - total(hour)) / hours).round(12)


def known_values(profile: Profile) -> list[float]:
    """Those that it takes over a day; none for a series."""
    return [] if isinstance(profile, str) else list(profile.values()) if isinstance(profile, dict) else [profile]
