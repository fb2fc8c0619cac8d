"""Field types shared by the descriptions and the settings."""

import re
from datetime import timedelta
from itertools import pairwise
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

HOUR = timedelta(hours=1)


class Description(BaseModel):
    """An immutable record that rejects unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _parse_duration(given: object) -> timedelta:
    if isinstance(given, timedelta):
        return given
    # pandas would read a bare number as nanoseconds.
    if (
        isinstance(given, str)
        and any(letter.isalpha() for letter in given)
        and not re.search(r"\d[ ']+\d+ *[a-z]", given)
    ):
        if re.search(r",\d{3}(?!\d)", given):
            raise ValueError(f"the comma in {given!r} may mark decimals or thousands; write a point, or leave it out")
        try:
            # pandas would drop a decimal comma, and read "1,5h" as 15 hours.
            duration = pd.Timedelta(re.sub(r"(?<=\d),(?=\d)", ".", given))
        except ValueError:
            pass
        else:
            if not pd.isna(duration):
                return duration.to_pytimedelta()
    raise ValueError(f'{given!r} is not a duration; write it with its unit, such as "30min" or "2h"')


def _check_time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {name!r} is not known; give a name such as 'Atlantic/Canary'") from None
    return name


TimeZone = Annotated[str, AfterValidator(_check_time_zone)]
Duration = Annotated[timedelta, Field(ge=timedelta(0)), BeforeValidator(_parse_duration)]
NonNegative = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


def require_order(owner: BaseModel, *names: str) -> None:
    """Raise unless the named fields, where given, do not decrease."""
    given = [(name, getattr(owner, name)) for name in names if getattr(owner, name) is not None]
    for (low_name, low), (high_name, high) in pairwise(given):
        if low > high:
            raise ValueError(f"{low_name} ({low:g}) is above {high_name} ({high:g}); it must be at most that")
