"""Periods in which a unit is out of service."""

from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Self

import numpy as np
import pandas as pd
from pydantic import ValidationInfo, field_validator, model_validator

from control.fields import Description


class Outage(Description):
    """Times are on the microgrid's clock unless they have an offset. A date as `end` includes that day."""

    start: datetime | None = None
    """Without it, the outage has always been."""
    end: datetime | None = None
    """Without it, the outage lasts."""

    @field_validator("start", "end", mode="before")
    @classmethod
    def _read(cls, given: object, info: ValidationInfo) -> object:
        if isinstance(given, str):
            with suppress(ValueError):
                given = (date if len(given.strip()) <= 10 else datetime).fromisoformat(given.strip())
        if isinstance(given, datetime) or given is None:
            return given
        if isinstance(given, date):
            return datetime.combine(given + timedelta(days=info.field_name == "end"), time())
        raise ValueError(f'{given!r} is not a date or a time; write it like "2025-05-01" or "2025-05-01 08:00"')

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is None and self.end is None:
            raise ValueError("an outage needs a start, an end or both")
        if self.start and self.end and self.end.replace(tzinfo=None) <= self.start.replace(tzinfo=None):
            raise ValueError(f"its end ({self.end}) is not after its start ({self.start})")
        return self

    def span(self, timezone: str) -> tuple[np.datetime64, np.datetime64]:
        """Its start and end in UTC."""
        return _utc(self.start, timezone, "1900-01-01"), _utc(self.end, timezone, "2200-01-01")


def _utc(moment: datetime | None, timezone: str, otherwise: str) -> np.datetime64:
    if moment is None:
        return np.datetime64(otherwise, "s")
    stamp = pd.Timestamp(moment)
    if stamp.tzinfo is None:
        stamp = stamp.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
    return stamp.tz_convert(None).to_datetime64().astype("M8[s]")
