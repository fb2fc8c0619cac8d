"""The figures by which replays are compared."""

from typing import Any

import numpy as np
import xarray as xr

from control.microgrid.grid import Microgrid
from control.signals import State


def summarise(grid: Microgrid, results: xr.Dataset, state: State | None = None) -> dict[str, Any]:
    """The totals of a replay.

        cost          = operating cost + price of lost load * unserved energy + penalties for missed events
        adjusted_cost = cost + price of missed reserve * its energy + value of the stored energy that was drawn down

    Parameters
    ----------
    grid
        The plant that was replayed.
    results
        What `replay` or `solve_hindsight` returned.
    state
        The state at the start.

    Returns
    -------
    By name: costs in the site's currency, energies in its power unit times hours, fuel in litres, and counts.
    """

    def energy(power: xr.DataArray) -> float:
        return grid.dispatch_hours * float(power.values.sum())

    def added(variable: str) -> xr.DataArray:
        """Results of format 1 may lack it."""
        return results[variable] if variable in results else xr.DataArray(0)

    def count(variable: str) -> int:
        return int(added(variable).values.sum())

    operating_cost, unserved = float(results["operating_cost"].values.sum()), energy(results["unserved"])
    missed = {
        name: float(added(name).values.sum()) for name in ("emergency_hours", "target_shortfall", "event_penalty")
    }
    cost = operating_cost + grid.lost_load_price * unserved + missed["event_penalty"]
    reserve_cost = grid.limit_price * energy(results["reserve_shortfall"])
    final_energy = float(results["energy"].isel(time=-1).values.sum())
    initial = (state or State.initial(grid)).energy
    drawn_down = np.array([initial[name] for name in grid.storage]) - results["energy"].isel(time=-1).values
    renewable = energy(results["power"].sel(unit=list(grid.renewables)))
    usable = [unit for unit in grid.generators.values() if unit.available]
    exchanged, seconds = results["power"].sel(unit=list(grid.links)), results["seconds"].values
    figures = {
        "cost": cost,
        "adjusted_cost": cost + reserve_cost + float(grid.stored_energy_prices @ drawn_down),
        "operating_cost": operating_cost,
        "fuel": float(results["fuel"].values.sum()) if usable and all(unit.fuel_curve for unit in usable) else None,
        "load_energy": energy(results["demand"]) - energy(added("net_inflow").clip(max=0)),
        "generator_energy": energy(results["power"].sel(unit=list(grid.generators))),
        "renewable_energy": renewable,
        "curtailed_energy": max(energy(results["available"]) - renewable, 0.0),
        "unserved_energy": unserved,
        "surplus_energy": energy(results["surplus"]),
        "reserve_shortfall": energy(results["reserve_shortfall"]),
        "reserve_cost": reserve_cost,
        "switches": count("switches"),
        "violations": count("violation"),
        "fallbacks": count("fallback"),
        "time_outs": count("timed_out"),
        "decisions": count("decided"),
        "unproven_steps": int(np.count_nonzero(added("unproven_gap").values)),
        "largest_unproven_gap": float(added("unproven_gap").values.max()),
        "final_energy": final_energy,
        "median_step_seconds": float(np.median(np.add.reduceat(seconds, range(0, len(seconds), grid.dispatches)))),
        "starts": count("starts"),
        "auto_starts": count("auto_starts"),
        "spilled_energy": energy(added("spill")),
        "sink_energy": 0.0 - energy(results["power"].sel(unit=list(grid.sinks))),
        "imported_energy": energy(exchanged.clip(min=0)),
        "exported_energy": 0.0 - energy(exchanged.clip(max=0)),
        "missed_targets": count("missed_targets"),
        **missed,
    }
    if np.isfinite(regret := results["regret"].values).any():
        figures["max_regret"] = float(np.nanmax(regret))
    return figures | {name: float(results[name]) for name in ("bound", "adjusted_bound") if name in results}
