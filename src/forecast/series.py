"""A measured series on a regular grid, in the plain form that forecasters work on."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from forecast.errors import ForecastError
from forecast.spec import SeriesSpec

DAY = timedelta(days=1)
WEEK = timedelta(days=7)


@dataclass(frozen=True, eq=False)
class Series:
    """A measured series on a regular grid, as a forecaster is given it.

    Attributes
    ----------
    spec
        What it measures.
    start
        The start of the first step, in UTC.
    step
        The length of a step, which divides a day.
    values
        The mean over each step, in the measured quantity, or NaN if it is missing.
    weather
        Its table of weather forecasts, if it has one.
    outcomes
        Where `values` hold estimates, as for curtailed steps: the same series with one draw of what may have
        happened.
    """

    spec: SeriesSpec
    start: pd.Timestamp
    step: timedelta
    values: np.ndarray
    weather: xr.Dataset | None = None
    outcomes: np.ndarray | None = None

    @classmethod
    def from_measured(cls, measured: xr.DataArray, spec: SeriesSpec, weather: xr.Dataset | None = None) -> Self:
        """Check that `measured` lies on a regular grid and has readings."""
        times, values = unpack(measured, spec.name)
        known = np.count_nonzero(~np.isnan(values))
        # A new turbine or array can be forecast from the weather, given the steps on which it would have readings.
        if len(values) < 2 or (known < 2 and (weather is None or spec.kind == "load")):
            raise ForecastError(
                f"The history of {spec.name} is too short: it has {known} readings to learn from. "
                "Give about two weeks or more."
            )
        step = (times[1] - times[0]).to_pytimedelta()
        if step <= timedelta(0) or DAY % step or (np.diff(times) != np.timedelta64(step)).any():
            raise ForecastError(
                f"The times of {spec.name} must rise by one fixed step that divides a day. "
                "Resample the series, and mark gaps with NaN."
            )
        return cls(spec, times[0], step, values, weather)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def known(self) -> int:
        """The number of readings."""
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def end(self) -> pd.Timestamp:
        """The end of the last step."""
        return self.start + len(self) * self.step

    @property
    def step_nanoseconds(self) -> int:
        """The length of a step, in nanoseconds."""
        return self.step // timedelta(microseconds=1) * 1000

    def steps(self, duration: timedelta) -> int:
        """The number of steps in `duration`, at least one."""
        return max(1, round(duration / self.step))

    def times(self, length: int) -> pd.DatetimeIndex:
        """The starts of the first `length` steps, which may reach beyond the values."""
        return pd.date_range(self.start, periods=length, freq=self.step, unit="ns")

    def positions(self, times: pd.DatetimeIndex, what: str) -> np.ndarray:
        """The number of steps from the start to each time. `what` names the times in the error for one off the grid."""
        positions, remainder = np.divmod((times - self.start).to_numpy(), np.timedelta64(self.step))
        if remainder.any():
            raise ForecastError(
                f"The {what} {times[np.flatnonzero(remainder)[0]]} lies between the steps of the model of "
                f"{self.spec.name}, which come every {self.step} from {self.start} UTC. Use times on that grid."
            )
        return positions

    def last(self, duration: timedelta) -> Self:
        """The last `duration` of the series, from its first reading to its last, if it has any."""
        known = np.flatnonzero(~np.isnan(self.values))
        known = known if len(known) else np.arange(len(self))
        stop = int(known[-1]) + 1
        first = int(known[known >= stop - self.steps(duration)][0])
        return replace(self, start=self.start + first * self.step, values=self.values[first:stop])

    def continued(self, measured: xr.DataArray, length: int, weather: xr.Dataset | None) -> Self:
        """This series followed by the later part of `measured`, cut or padded with NaN to `length` steps."""
        times, later = unpack(measured, self.spec.name)
        positions = self.positions(times, "measurement at")
        if len(positions) > 2 and np.diff(np.sort(positions)).min() != 1:
            raise ForecastError(
                f"The measurements of {self.spec.name} do not come once every {self.step}, the step of its model. "
                "Resample them, or fit a model at their step."
            )
        wanted = (positions >= len(self)) & (positions < length)
        values = np.full(length, np.nan)
        values[: len(self)] = self.values
        values[positions[wanted]] = later[wanted]
        return replace(self, values=values, weather=weather)

    def require(self, readings: int, purpose: str) -> None:
        """Refuse a series with fewer than `readings` known values."""
        if (known := self.known) < readings:
            raise ForecastError(
                f"The history of {self.spec.name} is too short for {purpose}: it has {known} usable readings "
                f"({known * self.step / DAY:.1f} days) up to {self.end:%Y-%m-%d %H:%M} UTC, and {readings} "
                f"({readings * self.step / DAY:.1f} days) are needed. Give a longer history, start later, "
                "or choose another forecaster."
            )


def as_utc(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Zone-naive UTC times in nanoseconds. Times without a zone are taken to be UTC."""
    times = pd.DatetimeIndex(times)
    return (times if times.tz is None else times.tz_convert(None)).as_unit("ns")


def unpack(measured: xr.DataArray, name: str) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The times and a copy of the values of a measured series, with infinities counted as missing."""
    times = measured.indexes.get("time") if isinstance(measured, xr.DataArray) and measured.ndim == 1 else None
    if not isinstance(times, pd.DatetimeIndex):
        raise ForecastError(f"The measurements of {name} must be a DataArray with one dimension, `time`, of dates.")
    values = np.asarray(measured.values, dtype=float)
    return as_utc(times), np.where(np.isfinite(values), values, np.nan)


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
