"""What happened in a replay, as an operator's logbook would have it: starts, stops, shed load and curtailment.

A reason tells the state of the plant at that moment, as the results show it. So it can be given for any controller, and
for a plant's own log.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.formats import listed, percent, rounded
from pipelines.site import Site

NEARLY_EMPTY, NEARLY_FULL = 0.15, 0.98
"""Of the usable energy."""
NOTABLE_CURTAILMENT = 0.02
"""Of the mean load."""
SAME_SPELL = pd.Timedelta("1h")
"""Curtailment that resumes within this time is listed once."""


class LogEntry(NamedTuple):
    time: pd.Timestamp
    """On the site's clock."""
    when: str
    what: str
    why: str
    is_shed: bool = False


def logbook(site: Site, results: xr.Dataset) -> dict[date, list[LogEntry]]:
    """The entries of each day, in order."""
    plant, by_day = _ReplayedPlant(site, results), dict[date, list[LogEntry]]()
    for entry in sorted([*plant.switches(), *plant.shedding(), *plant.curtailment()], key=lambda entry: entry.time):
        by_day.setdefault(entry.time.date(), []).append(entry)
    return by_day


class _ReplayedPlant:
    """The results as arrays with a row for each dispatch step."""

    def __init__(self, site: Site, results: xr.Dataset) -> None:
        self._site, self._grid, self._results = site, site.grid, results
        grid, stores = self._grid, site.storage.values()
        self._step = pd.Timedelta(site.dispatch_step or site.step)
        self._times = results.indexes["time"].tz_localize("UTC").tz_convert(site.timezone)
        self._names, self._on = np.array(list(grid.generators), dtype=str), results["on"].values.astype(bool)
        self._started = results["starts"].values > 0
        self._automatic = results["auto_starts"].values > 0
        follows_on = np.append(False, np.diff(results["time"].values) <= self._step.to_numpy())
        self._stopped = np.roll(self._on, 1, axis=0) & ~self._on & follows_on[:, None]
        self._net_load = results["demand"].values.sum(axis=1) - results["available"].values.sum(axis=1)
        self._stored = results["energy"].values.sum(axis=1)
        self._stored_before = np.where(follows_on, np.roll(self._stored, 1), self._stored)
        self._lowest, self._highest, self._capacity = (
            sum(getattr(store, key) for store in stores) for key in ("min_energy", "max_energy", "full_energy")
        )
        conditions = grid.conditions(
            np.zeros((len(self._on), len(grid.series))), results["time"].values, grid.dispatch_hours
        )
        self._in_service, self._must_run, self._quiet = (np.zeros(self._on.shape, bool) for _ in range(3))
        for column, name in enumerate(grid.generators):
            self._in_service[:, column] = conditions.in_service(name)
            self._must_run[:, column] = conditions.must_run(name)
            self._quiet[:, column] = conditions.emergency_cost(name)

    def switches(self) -> Iterator[LogEntry]:
        for switched, verb, reason in (
            (self._stopped, "stops", self._why_stop),
            (self._started, "starts", self._why_start),
        ):
            for row, column in np.argwhere(switched).tolist():
                time = self._times[row]
                yield LogEntry(time, f"{time:%H:%M}", f"{self._names[column]} {verb}", reason(row, column))

    def shedding(self) -> Iterator[LogEntry]:
        unserved = self._results["unserved"].values
        for rows in self._spells(unserved > 1e-9, self._step):
            why = self._why_shed(int(rows[unserved[rows].argmax()]))
            yield self._spell(rows, unserved, "of load not served", why)._replace(is_shed=True)

    def curtailment(self) -> Iterator[LogEntry]:
        results = self._results
        given = results["power"].sel(unit=list(self._grid.renewables)).values.sum(axis=1)
        unused = (results["available"].values.sum(axis=1) - given).clip(0) + results["surplus"].values
        for rows in self._spells(
            unused > NOTABLE_CURTAILMENT * results["demand"].values.sum(axis=1).mean(), SAME_SPELL
        ):
            yield self._spell(rows, unused, "curtailed or dumped", self._why_curtail(int(rows[unused[rows].argmax()])))

    def _spells(self, happens: np.ndarray, apart: pd.Timedelta) -> list[np.ndarray]:
        """The rows in which it happens, in groups that lie within a day and have no longer pause."""
        rows = np.flatnonzero(happens)
        times = self._times[rows]
        is_new = (times[1:] - times[:-1] > max(apart, self._step)) | (times.day[1:] != times.day[:-1])
        return np.split(rows, np.flatnonzero(is_new) + 1) if rows.size else []

    def _spell(self, rows: np.ndarray, power: np.ndarray, what: str, why: str) -> LogEntry:
        start, end = self._times[rows[0]], self._times[rows[-1]] + self._step
        energy = self._grid.dispatch_hours * float(power[rows].sum())
        amount = rounded(energy, 2) if energy >= 0.01 else "Under 0.01"
        return LogEntry(start, f"{start:%H:%M} to {end:%H:%M}", f"{amount} {self._site.energy_unit} {what}", why)

    def _why_start(self, row: int, column: int) -> str:
        others = self._on[row] & (np.arange(len(self._names)) != column)
        if self._automatic[row]:
            return "The plant started it by itself, as power was about to lack."
        if self._must_run[row, column]:
            return "It must run."
        if self._stopped[row].any():
            return f"It takes over from {listed(self._names[self._stopped[row]])}. {self._balance(row)}"
        if others.sum() < self._grid.min_generators_on and not any(s.grid_forming for s in self._grid.storage.values()):
            return "A generator must hold the voltage and frequency."
        if self._capacity and self._fullness(self._stored_before[row]) < NEARLY_EMPTY:
            return f"Storage is down to {self._charge(row)}. {self._balance(row)}"
        ratings = np.array([unit.max_power for unit in self._grid.generators.values()])
        if self._net_load[row] > ratings[others].sum() + sum(s.max_discharge for s in self._grid.storage.values()):
            return f"{self._balance(row)} The other units cannot give that."
        storage = f", with storage at {self._charge(row)}" if self._capacity else ""
        return f"It starts ahead of need{storage}. {self._balance(row)}"

    def _why_stop(self, row: int, column: int) -> str:
        if not self._in_service[row, column]:
            return "It goes out of service."
        if self._quiet[row, column]:
            return "It is kept for emergencies now."
        if self._started[row].any():
            return f"{listed(self._names[self._started[row]])} takes over."
        if self._net_load[row] <= 0:
            return "Wind and sun cover the load."
        carriers = [*self._names[self._on[row]], *([f"storage, at {self._charge(row)}"] if self._capacity else [])]
        return f"The load is left to {listed(carriers) or 'the other units'}. {self._balance(row)}"

    def _why_shed(self, row: int) -> str:
        if self._started[row].any():
            generators = f"{listed(self._names[self._started[row]])} started too late."
        elif (standing := self._in_service[row] & ~self._on[row]).any():
            generators = f"{listed(self._names[standing])} had not been started."
        else:
            generators = "Every generator in service ran." if self._on[row].any() else "No generator was in service."
        storage = f" Storage was at {percent(self._stored[row] / self._capacity, 0)}." if self._capacity else ""
        return f"{generators} {self._balance(row)}{storage}"

    def _why_curtail(self, row: int) -> str:
        running = f" {listed(self._names[self._on[row]])} ran meanwhile." if self._on[row].any() else ""
        if not self._capacity:
            return f"There is more power than load, and no storage.{running}"
        if self._fullness(self._stored[row]) > NEARLY_FULL:
            return f"Storage is full.{running}"
        taken = -float(self._results["power"][row].sel(unit=list(self._grid.storage)).sum())
        power = f"{rounded(max(taken, 0))} {self._site.power_unit}"
        return f"Storage, at {self._charge(row)}, takes {power} and no more.{running}"

    def _balance(self, row: int) -> str:
        amount = f"{rounded(abs(float(self._net_load[row])))} {self._site.power_unit}"
        if not self._grid.renewables:
            return f"The load is {amount}."
        return f"The load is {amount} {'above' if self._net_load[row] > 0 else 'below'} wind and sun."

    def _fullness(self, stored: float) -> float:
        return (stored - self._lowest) / (self._highest - self._lowest)

    def _charge(self, row: int) -> str:
        return percent(self._stored_before[row] / self._capacity, 0)
