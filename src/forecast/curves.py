"""Power curves: from wind speed or irradiance to a share of a unit's rating."""

from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, model_validator


class WindCurve(BaseModel):
    """A turbine's power curve. By default it is cubic below rated speed (Hans et al. 2015, section II-A).

    Parameters
    ----------
    cut_in_speed
        In m/s. Below it the turbine gives nothing.
    rated_speed
        In m/s. From it on the turbine gives its rating.
    cut_out_speed
        In m/s. From it on the turbine stands still.
    points
        Pairs of a speed in m/s and a share of the rating, from a data sheet. They replace the cubic part and
        `rated_speed`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    cut_in_speed: float = Field(default=2.5, ge=0)
    rated_speed: float = 12.0
    cut_out_speed: float = 25.0
    points: tuple[tuple[float, float], ...] | None = Field(default=None, min_length=2)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if not self.cut_in_speed < self.rated_speed <= self.cut_out_speed:
            raise ValueError(
                "speeds must rise from cut_in_speed over rated_speed to cut_out_speed, "
                f"but they are {self.cut_in_speed:g}, {self.rated_speed:g} and {self.cut_out_speed:g} m/s"
            )
        if self.points and any(left[0] >= right[0] for left, right in pairwise(self.points)):
            raise ValueError("points must be [speed, share] pairs in order of rising speed")
        if self.points and not all(0 <= share <= 1 for _, share in self.points):
            raise ValueError("the shares in points must lie between 0 and 1: divide the powers by the rating")
        return self

    def __call__(self, values: ArrayLike) -> np.ndarray:
        """Return the share of the rating at each speed. NaN stays NaN."""
        speed = np.asarray(values, dtype=float)
        if not self.points:
            limits = self.cut_in_speed, self.rated_speed, self.cut_out_speed
            return _cubic(speed.ravel(), *limits).reshape(speed.shape)
        speeds, shares = np.transpose(self.points)
        share = np.interp(speed, speeds, shares, left=0.0)
        return np.where((speed < self.cut_in_speed) | (speed >= self.cut_out_speed), 0.0, share)


def _cubic(speed: np.ndarray, cut_in: float, rated: float, cut_out: float) -> np.ndarray:
    """Works in place where it can, since every value of every fan passes through it."""
    ratio = speed.clip(0.0, rated)
    ratio /= rated
    share = ratio * ratio
    share *= ratio
    share[(speed < cut_in) | (speed >= cut_out)] = 0.0
    return share


class SolarCurve(BaseModel):
    """An array's power, in proportion to irradiance (Gomez Anccas et al. 2025, eq. 20).

    Parameters
    ----------
    rated_irradiance
        In W/m2. From it on the array gives its rating.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    rated_irradiance: float = Field(default=1000.0, gt=0)

    def __call__(self, values: ArrayLike) -> np.ndarray:
        """Return the share of the rating at each irradiance. NaN stays NaN."""
        return np.clip(np.asarray(values, dtype=float) / self.rated_irradiance, 0.0, 1.0)
