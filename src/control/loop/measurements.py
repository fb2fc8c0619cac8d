"""The measurements of a period: what the plant runs under, and what a controller has seen of them."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from control.errors import ControlError
from control.fields import HOUR
from control.microgrid.conditions import Conditions, SparseOffers
from control.microgrid.grid import Microgrid
from control.settings import READINGS_SPAN
from control.signals import Readings, State


def measured_values(grid: Microgrid, actual: xr.DataArray) -> np.ndarray:
    """(time, substep, series), with the series in the microgrid's order. Each dispatch step has whole substeps."""
    values = _in_order(grid, actual)
    if (gaps := actual["time"].values[~np.isfinite(values).all(axis=(1, 2))]).size:
        raise ControlError(f"measurements are missing between {gaps[0]} and {gaps[-1]}, so that cannot be replayed")
    return values


def _in_order(grid: Microgrid, data: xr.DataArray) -> np.ndarray:
    if not {"time", "series"} <= set(data.dims) <= {"time", "substep", "series"} or not data.sizes["time"]:
        raise ControlError(
            f"measurements need the dimensions time and series, and a step; they have {dict(data.sizes)}"
        )
    values = data.variable.transpose("time", ..., "series").values.astype(float)
    if "series" in data.coords:
        given = data["series"].values.tolist()
        if lacking := set(grid.series) - set(given):
            raise ControlError(f"the measurements lack the series {', '.join(sorted(lacking))}")
        values = values[..., [given.index(name) for name in grid.series]]
    elif values.shape[-1] != len(grid.series):
        raise ControlError(f"the measurements have {values.shape[-1]} series, but need {', '.join(grid.series)}")
    values = values[:, None] if values.ndim == 2 else values
    # A reading that is coarser than a dispatch step is held.
    return values.repeat(math.lcm(values.shape[1], grid.dispatches) // values.shape[1], axis=1)


class Measurements:
    """A period's measurements by dispatch step, which is a row. `seen` is as for `replay`."""

    def __init__(self, grid: Microgrid, actual: xr.DataArray, state: State, seen: xr.DataArray | None = None) -> None:
        self.grid, self._steps, self._state = grid, actual["time"].values, state
        self._values = measured_values(grid, actual)
        steps, substeps, _ = self._values.shape
        self.rows, self._per_row = steps * grid.dispatches, substeps // grid.dispatches
        self.hours = grid.hours / substeps
        """Of one reading."""
        self._seen = self._values if seen is None else _in_order(grid, seen)
        if self._seen.shape[1] != substeps or len(self._seen) < steps:
            raise ControlError(
                f"`seen` must have the substeps of `actual`, and end with it; they have {self._seen.shape[:2]} and "
                f"{(steps, substeps)} steps and substeps"
            )

    @cached_property
    def _substep_times(self) -> np.ndarray | None:
        """(row, substep)."""
        starts = self._steps if self._steps.dtype.kind == "M" else self._state.times(self.grid, range(len(self._steps)))
        if starts is None:
            return None
        offsets = np.round(np.arange(self._values.shape[1]) * self.hours * 3600).astype("m8[s]")
        return (starts[:, None] + offsets).reshape(self.rows, -1)

    @property
    def times(self) -> np.ndarray | None:
        """The start of each row, if the time is known."""
        return None if self._substep_times is None else self._substep_times[:, 0]

    @property
    def labels(self) -> np.ndarray:
        """The time coordinate of the results."""
        if self.grid.dispatches == 1:
            return self._steps
        return self.times if self.times is not None and self._steps.dtype.kind == "M" else np.arange(self.rows)

    @cached_property
    def _conditions(self) -> Conditions:
        by_row = self._values.reshape(self.rows, self._per_row, -1)
        return self.grid.conditions(by_row, self._substep_times, self.hours)

    @cached_property
    def offers(self) -> np.ndarray:
        """(row, substep, member, field)."""
        return self._conditions.offers()

    @cached_property
    def sparse_offers(self) -> SparseOffers:
        return self._conditions.sparse_offers()

    def mean_offered(self, names: Collection[str], field: int) -> np.ndarray:
        """One field of these members' offers: (row, member)."""
        means = np.empty((self.rows, len(names)))
        for column, name in enumerate(names):
            means[:, column] = np.broadcast_to(self._conditions.offer(name)[field], (self.rows, self._per_row)).mean(1)
        return means

    @cached_property
    def readings(self) -> Readings | None:
        """All that is ever seen."""
        values = _without_gaps(self._flat)
        return Readings(values, self.hours) if len(values) else None

    @cached_property
    def known(self) -> np.ndarray:
        """For each row, how many of `readings` are over when it begins."""
        total = len(self.readings.values) if self.readings else 0
        return (total - self._per_row * np.arange(self.rows, 0, -1)).clip(0)

    def readings_before(self, row: int) -> Readings | None:
        if self.readings is None or not (known := int(self.known[row])):
            return None
        end = len(self._flat) - self._per_row * (self.rows - row)
        count = min(self.readings.count_in(READINGS_SPAN / HOUR), known)
        # A copy, so that no controller can reach later readings through the array's base.
        window = self._flat[end - count : end].copy()
        window[0] = self.readings.values[known - count]
        return latest_readings(window, self.hours, self._seen.shape[1])

    def recent_readings(self, row: int, rows: int, hours: float) -> np.ndarray | None:
        """For so many rows from this one on, the readings of the hours before: (row, reading, series).

        None if any of them is missing.
        """
        if self.readings is None:
            return None
        count = self.readings.count_in(hours)
        ends = len(self._flat) - self._per_row * (self.rows - np.arange(row, row + rows))
        if ends[0] < count or not np.isfinite(recent := self._flat[ends[:, None] - np.arange(count, 0, -1)]).all():
            return None
        return recent

    @property
    def _flat(self) -> np.ndarray:
        return self._seen.reshape(-1, self._seen.shape[-1])


def _without_gaps(values: np.ndarray) -> np.ndarray:
    """From when every series first had a reading. A missing one is the one before it."""
    if np.isfinite(values).all():
        return values
    return pd.DataFrame(np.where(np.isfinite(values), values, np.nan)).ffill().dropna().to_numpy()


def latest_readings(values: np.ndarray, hours: float, per_step: int) -> Readings | None:
    """Readings from (reading, series) with gaps, so many to a step. None until every series has had one."""
    filled = _without_gaps(values)
    if filled is values:
        return Readings(values, hours) if len(values) else None
    return Readings(filled, hours, stale=~np.isfinite(values[-per_step:]).any(axis=0)) if len(filled) else None
