"""A plant's log, as arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from control.errors import ControlError
from control.fields import HOUR
from control.loop.logged import RUNNING_SHARE
from control.microgrid.grid import Microgrid
from control.microgrid.station import StationUse

SHARED_FUEL = "fuel"
"""The column of a fuel meter that all generators share."""
_GAUGE_LAGS = (0.0, 0.5, 1.0, -1.0)
_CLEARLY_BETTER = 0.9


@dataclass(frozen=True, eq=False)
class PlantLog:
    """A table on regular steps, with the microgrid whose units name its columns. `calibrate` lists the columns."""

    grid: Microgrid
    table: pd.DataFrame

    @classmethod
    def of(cls, grid: Microgrid, table: pd.DataFrame) -> PlantLog:
        """Check the table's times and columns."""
        times = table.index
        if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
            raise ControlError("a log needs an index of times, and two rows or more")
        times = (times if times.tz is None else times.tz_convert(None)).as_unit("ns")
        step = (times[1] - times[0]).to_pytimedelta()
        if step <= timedelta(0) or (np.diff(times.values) != np.timedelta64(step)).any():
            raise ControlError("the times of a log must rise by one fixed step; resample it, and mark gaps with NaN")
        if (grid.dispatch_step or grid.step) % step:
            raise ControlError(
                f"the log's step ({step}) must divide the microgrid's dispatch step "
                f"({grid.dispatch_step or grid.step}); resample the log, or use grid.at_step"
            )
        known = [*grid.series, *grid.units, SHARED_FUEL]
        for suffix, names in (("available", grid.renewables), ("charge", grid.storage), ("fuel", grid.generators)):
            known += [f"{name}.{suffix}" for name in names]
        if unknown := [name for name in table.columns if name not in known]:
            raise ControlError(f"the log has the column {unknown[0]!r}, which is none of {', '.join(sorted({*known}))}")
        if lacking := [name for name in grid.series if name not in table and f"{name}.available" not in table]:
            raise ControlError(f"the log lacks a column for {', '.join(lacking)}")
        for name in grid.storage:
            if f"{name}.charge" in table and table[f"{name}.charge"].median() > 1.5:
                raise ControlError(f"{name}.charge must be a share from 0 to 1; divide percentages by 100")
        return cls(grid, table.astype(float).set_axis(times))

    def __contains__(self, column: str) -> bool:
        return column in self.table

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy()

    def __len__(self) -> int:
        return len(self.table)

    @property
    def step(self) -> timedelta:
        if len(self) < 2:
            return self.grid.step
        return (self.table.index[1] - self.table.index[0]).to_pytimedelta()

    @property
    def hours(self) -> float:
        """The length of a row."""
        return self.step / HOUR

    def rows_in(self, hours: float) -> int:
        return max(round(hours / self.hours), 1)

    @cached_property
    def days(self) -> np.ndarray:
        """The date of each row, on the microgrid's clock."""
        local = self.table.index.tz_localize("UTC").tz_convert(self.grid.timezone).tz_localize(None)
        return local.to_numpy().astype("M8[D]")

    @cached_property
    def load(self) -> np.ndarray:
        return self.table[list(self.grid.loads)].to_numpy().sum(axis=1)

    def available(self, name: str) -> np.ndarray:
        """A series; for wind or sun, what was available if that is known."""
        return self[f"{name}.available" if f"{name}.available" in self else name]

    def delivered(self, name: str) -> np.ndarray:
        """What wind or sun gave. Failing that, what was available."""
        return self[name] if name in self else self.available(name)

    def running(self, name: str) -> np.ndarray:
        return self[name] > RUNNING_SHARE * self.grid.generators[name].max_power

    @property
    def logged_generators(self) -> list[str]:
        return [name for name in self.grid.generators if name in self]

    @property
    def has_every_source(self) -> bool:
        """Whether the power of each generator and link is logged, without which no balance can be drawn up."""
        usable = [name for name, unit in self.grid.generators.items() if unit.available]
        return all(name in self for name in (*usable, *self.grid.links))

    @property
    def may_hide_surplus(self) -> bool:
        """Whether power may have been curtailed or dumped without showing in the log."""
        return any(name not in self for name in (*self.grid.renewables, *self.grid.sinks))

    @cached_property
    def surplus(self) -> np.ndarray:
        """What wind, sun and the logged units gave beyond the load."""
        fed = [self.delivered(name) for name in self.grid.renewables]
        fed += [self[name] for name in self.grid.units if name in self and name not in self.grid.renewables]
        return sum(fed, -self.load)

    def fuel_meters(self) -> dict[str, list[str]]:
        """By column of fuel, the generators that it feeds. A shared meter feeds those that have none of their own."""
        meters = {f"{name}.fuel": [name] for name in self.grid.generators if f"{name}.fuel" in self}
        if SHARED_FUEL in self and SHARED_FUEL not in self.grid.members:
            usable = [name for name, unit in self.grid.generators.items() if unit.available]
            meters |= {SHARED_FUEL: rest} if (rest := [n for n in usable if f"{n}.fuel" not in self]) else {}
        return meters

    def gauge(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """When a store's charge was read, in rows from the log's start, and the shares that were read.

        Beside a mean power, a logger may write the charge at the interval's start, its mean, or that at its end. The
        readings are moved to where their changes agree best with the store's power.
        """
        if name not in self._gauges:
            self._gauges[name] = self._aligned_gauge(name)
        return self._gauges[name]

    @cached_property
    def _gauges(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _aligned_gauge(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(np.isfinite(self[f"{name}.charge"]))
        shares = self[f"{name}.charge"][rows]
        if len(rows) < 20:
            return rows.astype(float), shares
        charged = running_total(np.nan_to_num(-self[name] if name in self else self.surplus))
        interval = float(np.median(np.diff(rows)))

        def misfit(lag: float) -> float:
            taken, rise = np.diff(at_rows(charged, rows + lag * interval)), np.diff(shares)
            design = np.column_stack([taken, np.abs(taken), np.diff(rows)])
            left = float(np.abs(rise - design @ np.linalg.lstsq(design, rise)[0]).mean())
            return left if lag else _CLEARLY_BETTER * left

        moved = rows + min(_GAUGE_LAGS, key=misfit) * interval
        inside = (moved >= 0) & (moved <= len(self))
        return moved[inside], shares[inside]

    def charge(self, name: str) -> np.ndarray:
        """A store's charge at the start of each row, interpolated across up to two hours."""
        read_at, shares = self.gauge(name)
        if not len(shares):
            return np.full(len(self), np.nan)
        rows = np.arange(len(self))
        nearest = np.rint(np.interp(rows, read_at, np.arange(len(read_at)))).astype(int)
        return np.where(np.abs(read_at[nearest] - rows) <= self.rows_in(1), np.interp(rows, read_at, shares), np.nan)

    def whole_days(self) -> list[date]:
        """The days on which no power is missing."""
        known = self.table[self._power_columns].notna().all(axis=1).groupby(self.days).agg(["all", "size"])
        # The first and the last day may be cut short. A change of the clock takes an hour from another.
        least = np.where(np.isin(np.arange(len(known)), [0, len(known) - 1]), 24, 0) / self.hours - 1e-9
        return list(known.index[known["all"] & (known["size"] >= least)].date)

    def only(self, days: list[date]) -> PlantLog:
        """The log from the first of these days to the last, with gaps for the others."""
        wanted = np.isin(self.days, np.array(days, "M8[D]"))
        rows = slice(wanted.argmax(), len(wanted) - wanted[::-1].argmax())
        return replace(self, table=self.table.mul(np.where(wanted, 1.0, np.nan), axis=0).iloc[rows])

    def days_with_readings(self) -> list[date]:
        """The days on which every power is known for half of the time or more."""
        hours = self.hours * self.table[self._power_columns].notna().all(axis=1).groupby(self.days).sum()
        return list(hours.index[hours >= 12].date)

    def stretches(self, most_days: int | None = None) -> Iterator[PlantLog]:
        """Each run of whole days, cut into equal parts if it has more than so many."""
        per_step = self.grid.step // self.step
        for first, end in runs(np.isin(self.days, np.array(self.whole_days(), "M8[D]"))).tolist():
            parts = -(-round((end - first) * self.hours / 24) // most_days) if most_days else 1
            edges = first + per_step * np.linspace(0, (end - first) // per_step, parts + 1).astype(int)
            yield from (replace(self, table=self.table.iloc[since:until]) for since, until in pairwise(edges))

    def by_step(self) -> PlantLog:
        """The powers of a log without gaps, as means over the microgrid's steps."""
        rows = self.grid.step // self.step
        powers = self.table[self._power_columns]
        means = powers.to_numpy().reshape(-1, rows, powers.shape[1]).mean(axis=1)
        return PlantLog(self.grid.at_step(self.grid.step), pd.DataFrame(means, powers.index[::rows], powers.columns))

    @property
    def _power_columns(self) -> list[str]:
        names = {*self.grid.members, *self.grid.series, *(f"{name}.available" for name in self.grid.renewables)}
        return [name for name in self.table if name in names]

    def actual(self, station: StationUse, *, available: bool) -> xr.DataArray:
        """A log without gaps as the series (time, substep, series) of a replay, with the plant's own use."""
        grid = self.grid
        values = np.column_stack([(self.available if available else self.delivered)(name) for name in grid.series])
        by_step = station.added_to(values, len(grid.loads)).reshape(-1, grid.step // self.step, len(grid.series))
        coords = {"time": self.table.index[:: by_step.shape[1]].values, "series": list(grid.series)}
        return xr.DataArray(by_step, coords, ("time", "substep", "series"))

    def unit_powers(self) -> Mapping[str, np.ndarray]:
        """The power (time, substep) of each unit that has a log, as `cost_log` takes it."""
        per_step = self.grid.step // self.step
        return {name: self[name].reshape(-1, per_step) for name in self.grid.units if name in self}


def runs(mask: np.ndarray) -> np.ndarray:
    """(run, 2): the first row of each run of true values, and the row after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def running_total(values: np.ndarray) -> np.ndarray:
    """The sum of the rows before each row, and then that of all."""
    return np.append(0.0, np.cumsum(values))


def at_rows(total: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A running total at positions that may lie within a row."""
    return np.interp(rows, np.arange(len(total)), total)


def sums_between(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sum of the rows from each edge to the next. It is NaN if one of them is."""
    gaps = np.diff(at_rows(running_total(np.isnan(values)), edges)) > 0
    return np.where(gaps, np.nan, np.diff(at_rows(running_total(np.nan_to_num(values)), edges)))


def spaced(rows: np.ndarray, apart: float) -> np.ndarray:
    """The indices of some of these rising positions, each the first that lies so far after the one before."""
    chosen = [0] if len(rows) else []
    while chosen and (following := int(np.searchsorted(rows, rows[chosen[-1]] + apart))) < len(rows):
        chosen.append(following)
    return np.array(chosen, dtype=int)


def rows_of_a_reading(values: np.ndarray) -> int:
    """Over how many rows each reading was held, if its log is coarser than the table."""
    changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-9)
    return int(np.quantile(np.diff(changes), 0.1, method="lower")) if len(changes) > 1 else 1
