"""Run the model under a rule through the days of a log, and set its generators beside the logged ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from control.calibration.balance import drive, find_unexplained, modelled_charge
from control.calibration.log import PlantLog
from control.controllers.registry import make_controller
from control.controllers.rules import Rule
from control.loop.measurements import Measurements
from control.loop.rule_replay import cases_of, run_rule
from control.loop.start import starting_state
from control.microgrid.station import StationUse
from control.settings import ControlSettings
from control.signals import State

TOTALS = ("generator_energy", "running_hours", "starts", "fuel")


@dataclass(frozen=True, eq=False)
class LoggedStretch:
    """A run of whole days of a log, ready to be replayed from the state in which the log begins.

    `logged` has a row for each dispatch step: the `TOTALS`, the generators' `power`, and each store's `STORE.charge`
    at the step's start. That is its gauge's if it has one, and otherwise the model's when driven with the log.
    """

    log: PlantLog
    logged: pd.DataFrame
    measurements: Measurements
    state: State
    capacity: Mapping[str, float]

    @classmethod
    def of(cls, log: PlantLog, station: StationUse, capacity: Mapping[str, float]) -> "LoggedStretch":
        grid, state = log.grid, State.initial(log.grid)
        rows = (grid.dispatch_step or grid.step) // log.step
        gauges = {name: log.charge(name)[::rows] for name in grid.storage if f"{name}.charge" in log}
        has_all = gauges.keys() == grid.storage.keys()
        driven = drive(log, station, None if has_all else find_unexplained(log, station, capacity).power)
        energy = dict(state.energy)
        for name, charge in gauges.items():
            if np.isfinite(charge[0]):
                store = grid.storage[name]
                energy[name] = float(np.clip(capacity[name] * charge[0], store.min_energy, store.max_energy))
        on = {name: name in log and bool(log.running(name)[0]) for name in grid.generators}
        actual = log.actual(station, available=True)
        state = starting_state(grid, actual, replace(state, energy=energy, on=on))
        logged = _by_dispatch(log, driven, State.initial(grid), capacity)
        logged.loc[logged.index[0], "starts"] = 0  # What runs when the log begins was not started then.
        logged = logged.assign(**{f"{name}.charge": charge for name, charge in gauges.items()})
        return cls(
            log, logged.assign(fuel=_metered_fuel(log, rows)), Measurements(grid, actual, state), state, capacity
        )

    def replay(self, rule: str, settings: ControlSettings) -> pd.DataFrame:
        """A table like `logged`. The microgrid must be one whose rules can react."""
        grid, period = self.log.grid, self.measurements
        controller = make_controller(rule, grid, settings)
        assert isinstance(controller, Rule)
        assert period.readings is not None
        cases = cases_of(controller, period, iter([period.readings.values[:1]]))
        record = run_rule(controller, period, cases, self.state)
        return _by_dispatch(self.log, record.to_dataset(period), self.state, self.capacity)

    def driven_charge(self, station: StationUse) -> pd.DataFrame:
        """Each gauged store's `STORE.charge` when the model gets the log's own powers, starting each day afresh."""
        rows = len(self.log) // len(self.logged)
        modelled = modelled_charge(self.log, station, self.capacity)
        return pd.DataFrame({f"{name}.charge": each[::rows] for name, each in modelled.items()}, self.logged.index)


def _by_dispatch(log: PlantLog, results: xr.Dataset, state: State, capacity: Mapping[str, float]) -> pd.DataFrame:
    grid = log.grid
    power = results["power"].values[:, : len(grid.generators)].sum(axis=1)
    meters = results["running_hours"].values.sum(axis=1)
    columns = {
        "power": power,
        "generator_energy": grid.dispatch_hours * power,
        "running_hours": np.diff(meters, prepend=sum(unit.running_hours for unit in grid.generators.values())),
        "starts": results["starts"].values.sum(axis=1),
        "fuel": results["fuel"].values,
    }
    for name, energy in zip(grid.storage, results["energy"].values.T, strict=True):
        columns[f"{name}.charge"] = np.append(state.energy[name], energy[:-1]) / capacity[name]
    return pd.DataFrame(columns, results.indexes["time"])


def _metered_fuel(log: PlantLog, rows: int) -> np.ndarray:
    """Litres in each dispatch step; NaN unless every generator that ran has a meter."""
    meters = log.fuel_meters()
    metered = {name for names in meters.values() for name in names}
    if not meters or any(log.running(name).any() for name in log.logged_generators if name not in metered):
        return np.full(len(log) // rows, np.nan)
    return log.hours * np.sum([log[meter] for meter in meters], axis=0).reshape(-1, rows).sum(axis=1)
