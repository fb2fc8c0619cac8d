"""Keys whose value may change over time: by a table by time of day, as a series, or by events."""

import math
import re
from collections.abc import Mapping
from enum import Enum
from typing import Annotated, Literal, NamedTuple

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


def daily_mean(table: Mapping[str, float]) -> float:
    """The mean of a table by time of day. Each entry lasts until the next, the last one past midnight."""
    starts = [_hour_of(time) for time in table]
    return round(float(np.diff([*starts, starts[0] + 24]) @ list(table.values())) / 24, 12)


def known_values(profile: Profile) -> list[float]:
    """Those that it takes over a day; none for a series."""
    return [] if isinstance(profile, str) else list(profile.values()) if isinstance(profile, dict) else [profile]


class Blend(Enum):
    """Which value counts in a step during which a key changes."""

    LEAST = "least"
    MOST = "most"
    MEAN = "mean"


class EventKey(NamedTuple):
    """How events may set a key. Each kind of unit lists its own in `event_keys`."""

    blend: Blend
    type: type = float
    least: float = 0.0
    only_narrows: bool = False
    """The unit's own value is the widest. Models and grids of stored energy are sized by it."""
    usual: float = 0.0
    """The value at other times, if the unit has none of its own."""


UPPER_LIMIT = EventKey(Blend.LEAST, only_narrows=True, usual=math.inf)
LOWER_LIMIT = EventKey(Blend.MOST, only_narrows=True)
REQUIREMENT = EventKey(Blend.MOST)
FLAG = EventKey(Blend.MOST, bool)
AMOUNT = EventKey(Blend.MEAN)
PRICE = EventKey(Blend.MEAN, least=-math.inf)
