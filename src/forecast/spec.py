"""What a series measures, and how its values become power."""

from datetime import date
from typing import Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from forecast.curves import SolarCurve, WindCurve

_OTHER_QUANTITIES = {"load": ("flow", "price"), "wind": ("speed",), "solar": ("irradiance",)}
_CURVE_TYPES: dict[str, type[WindCurve | SolarCurve]] = {"wind": WindCurve, "solar": SolarCurve}
_USUAL_CURVES = {kind: curve() for kind, curve in _CURVE_TYPES.items()}


def check_holidays(region: str) -> str:
    """Return a code such as "NO" or "US-AK" if the package `holidays` knows it."""
    from holidays import country_holidays

    country, _, part = region.partition("-")
    try:
        if not (country.isalpha() and country.isupper() and len(country) in (2, 3)):
            raise NotImplementedError
        parts = country_holidays(country).subdivisions
    except NotImplementedError:
        raise ValueError(
            f'there is no calendar of holidays for {region!r}. Give a country\'s ISO code, such as "NO", or with a '
            'region, "US-AK"'
        ) from None
    if part and part not in parts:
        raise ValueError(f"{country} has no region {part!r}. Its regions are: {', '.join(parts) or 'none'}")
    return region


class SeriesSpec(BaseModel):
    """What one series measures, and how its values become power.

    Parameters
    ----------
    name
        The series' name in fans and messages.
    kind
        "load", "wind" or "solar".
    quantity
        "power", in any unit; for wind, "speed" in m/s; for solar, "irradiance" in W/m2. Those two are forecast as
        such and then pass through `curve`. A "flow", such as a river's, and a "price" have the kind "load", but
        none of their readings is taken for a fault. A price may be negative.
    max_power
        The unit's rating, in the unit of power. Speed and irradiance need it.
    curve
        The power curve. By default it is `WindCurve()` or `SolarCurve()`.
    timezone
        The clock that a load's daily and weekly patterns follow, such as "Atlantic/Canary".
    latitude, longitude
        In degrees north and east. They tell a solar unit's night from a dark day.
    holidays
        For a load, a calendar of public holidays, such as "NO" or "US-AK".
    special_days
        For a load, unusual dates of your own, past and to come.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: str
    kind: Literal["load", "wind", "solar"]
    quantity: Literal["power", "speed", "irradiance", "flow", "price"] = "power"
    max_power: float | None = Field(default=None, ge=0)
    curve: WindCurve | SolarCurve | None = None
    timezone: str = "UTC"
    latitude: float | None = Field(default=None, ge=-90, le=90)
    longitude: float | None = Field(default=None, ge=-180, le=180)
    holidays: str | None = None
    special_days: tuple[date, ...] = ()

    @field_validator("holidays")
    @classmethod
    def _check_holidays(cls, region: str | None) -> str | None:
        return None if region is None else check_holidays(region)

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, timezone: str) -> str:
        try:
            ZoneInfo(timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{timezone!r} is not a time zone: give a name such as 'Atlantic/Canary'") from None
        return timezone

    @model_validator(mode="after")
    def _check_conversion(self) -> Self:
        if self.quantity not in ("power", *_OTHER_QUANTITIES[self.kind]):
            raise ValueError(f"{self.name} is a {self.kind} series and cannot be measured as {self.quantity}")
        if self.needs_curve and self.max_power is None:
            raise ValueError(f"{self.name} needs max_power to turn {self.quantity} into power")
        if self.curve is not None and type(self.curve) is not _CURVE_TYPES.get(self.kind):
            raise ValueError(f"{self.name} is a {self.kind} series and cannot have a {type(self.curve).__name__}")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError(f"{self.name} needs both latitude and longitude, or neither")
        return self

    @property
    def needs_curve(self) -> bool:
        """Whether values become power only through the unit's curve."""
        return self.quantity in ("speed", "irradiance")

    @property
    def can_be_faulty(self) -> bool:
        """Whether zeros, long constant stretches and sudden peaks may be faults, rather than the series' nature."""
        return self.quantity not in ("flow", "price")

    @property
    def min_value(self) -> float:
        """The least value that the measured quantity can take."""
        return -np.inf if self.quantity == "price" else 0.0

    @property
    def max_value(self) -> float | None:
        """The largest value that the measured quantity can take, if it has one."""
        return None if self.needs_curve else self.max_power

    def to_power(self, values: ArrayLike) -> np.ndarray:
        """Turn values of the measured quantity into power, held between zero and the rating. NaN stays NaN."""
        if not self.needs_curve:
            return np.clip(np.asarray(values, dtype=float), self.min_value, self.max_power)
        assert self.max_power is not None
        curve = self.curve or _USUAL_CURVES[self.kind]
        return self.max_power * curve(values)
