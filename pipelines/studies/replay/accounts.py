"""A replay's totals by day and by generator. The results may hold several stretches, each with its own start."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from control import Microgrid, State
from pipelines.stages.period import Period


class Accounts(NamedTuple):
    """Money, fuel and generator energy in `days` allow for the change in stored energy, so they can be compared."""

    days: pd.DataFrame
    """By date: `money`, `fuel`, `generator_energy`, `running_hours`, `starts`, `unserved_energy`, and
    `stored_energy_used`, which is the fall in what storage can deliver."""
    generators: pd.DataFrame
    """By name: `running_hours`, `starts`, `energy`, `fuel`, and the costs `no_load`, `output` and `switching`."""


def day_numbers(period: Period, results: xr.Dataset) -> np.ndarray:
    """The day of the period in which each row lies, from 0."""
    starts = pd.DatetimeIndex([day.start for day in period.each_day()])
    return starts.searchsorted(results.indexes["time"], side="right") - 1


def first_rows(grid: Microgrid, results: xr.Dataset) -> np.ndarray:
    """Whether each row begins a stretch."""
    return np.append(True, np.diff(results["time"].values) > np.timedelta64(grid.dispatch_step or grid.step))


def litres_per_energy(grid: Microgrid) -> float:
    """What the cheapest generator burns at full load."""
    usable = [unit for unit in grid.generators.values() if unit.available]
    cheapest = min(usable, key=lambda unit: unit.full_load_cost, default=None)
    return cheapest.fuel_rate.at(cheapest.max_power) / cheapest.max_power if cheapest else 0.0


def keep_accounts(
    grid: Microgrid, period: Period, results: xr.Dataset, initial_energy: np.ndarray | None = None
) -> Accounts:
    """`initial_energy` is (stretch, store), if the stretches do not all begin at the microgrid's initial energy."""
    hours, units = grid.dispatch_hours, list(grid.generators.values())
    is_first = first_rows(grid, results)

    def rise(variable: str, initial: ArrayLike) -> np.ndarray:
        values = results[variable].values.astype(float)
        before = np.roll(values, 1, axis=0)
        before[is_first] = initial
        return values - before

    running = rise("running_hours", [unit.running_hours for unit in units])
    deliverable = np.array([unit.power_per_energy for unit in grid.storage.values()])
    initial = list(State.initial(grid).energy.values()) if initial_energy is None else initial_energy
    used = -rise("energy", initial) @ deliverable
    power, starts = results["power"].values[:, : len(units)], results["starts"].values
    unserved = hours * results["unserved"].values
    priced = grid.lost_load_price * unserved + grid.limit_price * hours * results["reserve_shortfall"].values
    priced = priced + results["event_penalty"].values
    rows = {
        "money": results["operating_cost"].values + priced + grid.energy_price * used,
        "fuel": results["fuel"].values + litres_per_energy(grid) * used,
        "generator_energy": hours * power.sum(axis=1) + used,
        "running_hours": running.sum(axis=1),
        "starts": starts.sum(axis=1),
        "unserved_energy": unserved,
        "stored_energy_used": used,
    }
    numbers, day_of_row = np.unique(day_numbers(period, results), return_inverse=True)
    dates = [period.first_day + pd.Timedelta(days=number) for number in numbers.tolist()]
    days = pd.DataFrame({name: np.bincount(day_of_row, values) for name, values in rows.items()}, dates)

    ran, started = running.sum(axis=0), starts.sum(axis=0)
    stopped = started - rise("on", [0.0] * len(units)).sum(axis=0)
    energy, squares = hours * power.sum(axis=0), hours * np.square(power).sum(axis=0)
    cost, fuel = (np.reshape([getattr(unit, rate) for unit in units], (-1, 3)).T for rate in ("cost_rate", "fuel_rate"))
    by_generator = {
        "running_hours": ran,
        "starts": started,
        "energy": energy,
        "fuel": (fuel * [ran, energy, squares]).sum(axis=0),
        "no_load": cost[0] * ran,
        "output": cost[1] * energy + cost[2] * squares,
        "switching": started * [unit.start_cost for unit in units] + stopped * [unit.stop_cost for unit in units],
    }
    return Accounts(days, pd.DataFrame(by_generator, list(grid.generators)))
