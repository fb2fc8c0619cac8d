"""Split the money that one way of running a plant saves on another into causes that add up to it.

A generator costs something for each hour that it runs, for each start, and for each unit of energy. Energy that the
generators did not have to make is valued at what a unit of their output cost in the reference.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from control import Microgrid
from pipelines.studies.replay.accounts import Accounts


class Run(NamedTuple):
    results: xr.Dataset
    accounts: Accounts


def causes_of_saving(grid: Microgrid, own: Run, reference: Run) -> dict[str, float]:
    """Money saved, by cause. `other` is the rest: the trade of links, and the costs of renewable units."""
    theirs, ours = reference.accounts.generators.sum(), own.accounts.generators.sum()
    rates = theirs if theirs["energy"] > 0 else ours
    per_energy = rates["output"] / rates["energy"] if rates["energy"] else grid.energy_price

    def costs(run: Run) -> dict[str, float]:
        results, days, generators = run.results, run.accounts.days.sum(), run.accounts.generators.sum()

        def energy(power: np.ndarray) -> float:
            return grid.dispatch_hours * float(power.sum())

        stores = results["power"].sel(unit=list(grid.storage)).values
        wear = sum(
            energy(unit.wear_cost * power.clip(min=0) + (unit.energy_cost + unit.quadratic_cost * power) * power)
            for unit, power in zip(grid.storage.values(), stores.T, strict=True)
        )
        renewable = energy(results["power"].sel(unit=list(grid.renewables)).values)
        dumped = -results["power"].sel(unit=list(grid.sinks)).values
        return {
            "loading": generators["no_load"] + generators["output"] - per_energy * generators["energy"],
            "curtailment": per_energy * (energy(results["surplus"].values) - renewable),
            "sinks": energy((per_energy - _values_of_sinks(grid, results)) * dumped),
            "starts": generators["switching"],
            "storage": wear + grid.energy_price * days["stored_energy_used"] - per_energy * energy(stores),
            "unserved": grid.lost_load_price * days["unserved_energy"] - per_energy * _unmet_at_the_bus(grid, results),
            "reserve": grid.limit_price * energy(results["reserve_shortfall"].values),
            "events": float(results["event_penalty"].values.sum()),
            "imbalance": -per_energy * energy(results["imbalance"].values) if "imbalance" in results else 0.0,
        }

    before, after = costs(reference), costs(own)
    saved = {cause: float(before[cause] - after[cause]) for cause in before}
    total = reference.accounts.days["money"].sum() - own.accounts.days["money"].sum()
    if saved["curtailment"] * saved["sinks"] < 0 and not any(sink.value for sink in grid.sinks.values()):
        # Wind that is turned down in place of being dumped is no gain and no loss.
        smaller, larger = sorted(("curtailment", "sinks"), key=lambda cause: abs(saved[cause]))
        saved |= {smaller: 0.0, larger: saved[smaller] + saved[larger]}
    hourly = _saved_by_hours(ours, theirs)
    other = float(total - sum(saved.values()))
    return {"running_hours": hourly, **saved, "loading": saved["loading"] - hourly, "other": other}


def _values_of_sinks(grid: Microgrid, results: xr.Dataset) -> np.ndarray:
    """(time, sink). A value that is a series is not in the results, so what it earns is left to `other`."""
    times = results["time"].values
    conditions = grid.conditions(np.zeros((len(times), len(grid.series))), times, grid.dispatch_hours)
    return np.reshape(
        [conditions.value(name, "value") + np.zeros(len(times)) for name in grid.sinks], (-1, len(times))
    ).T


def _saved_by_hours(ours: pd.Series, theirs: pd.Series) -> float:
    """The part of the saving on engines' no-load cost that comes from their hours, and not from their size.

    It lies between nothing and that whole saving. Otherwise, a small engine that runs longer in place of a large one
    would show as a great loss and a great gain.
    """
    whole = theirs["no_load"] - ours["no_load"]
    by_hours = theirs["no_load"] * (1 - ours["running_hours"] / theirs["running_hours"]) if theirs["no_load"] else whole
    return float(np.clip(by_hours, min(whole, 0), max(whole, 0)))


def _unmet_at_the_bus(grid: Microgrid, results: xr.Dataset) -> float:
    """Unserved energy, but for the outflow that an empty tank could not give."""
    short = results["demand"].values.sum(axis=1) - results["power"].values.sum(axis=1)
    return grid.dispatch_hours * float(np.minimum(short.clip(min=0), results["unserved"].values).sum())
