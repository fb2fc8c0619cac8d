"""The stage that boils a replay down to each day's totals, so that a study can hold hundreds of years."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from control import Microgrid
from control.microgrid.generator import Generator
from control.microgrid.unit import Quadratic
from pipelines.engine.tasks import Stage
from pipelines.stages.evaluation import joined_blocks
from pipelines.stages.period import Period
from pipelines.studies.replay.accounts import day_numbers, keep_accounts


def fuel_cost_rate(unit: Generator) -> Quadratic:
    """Money for fuel in an hour. Without a fuel curve, all that it costs to run is taken for fuel."""
    return (
        Quadratic(*((unit.fuel_price or 0.0) * part for part in unit.fuel_rate)) if unit.fuel_curve else unit.cost_rate
    )


def _daily_totals(*blocks: xr.Dataset, grid: Microgrid, period: Period) -> xr.Dataset:
    """Of the blocks of one stretch. Fuel and operating cost allow for the change in stored energy."""
    results, hours = joined_blocks(blocks), grid.dispatch_hours
    accounts = keep_accounts(grid, period, results).days
    first_rows = np.flatnonzero(np.diff(day_numbers(period, results), prepend=-1))

    def by_day(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.astype(float), first_rows, axis=0)

    def power(units: Iterable[str]) -> np.ndarray:
        return results["power"].sel(unit=list(units)).values

    generators, stores = grid.generators.values(), grid.storage.values()
    meters = np.vstack([[unit.running_hours for unit in generators], results["running_hours"].values])
    made, stored, starts = power(grid.generators), power(grid.storage), by_day(results["starts"].values)
    running = by_day(np.diff(meters, axis=0))

    def cost_at(rates: list[Quadratic]) -> np.ndarray:
        constant, linear, quadratic = np.reshape(rates, (-1, 3)).T
        return constant * running + hours * by_day(linear * made + quadratic * made**2)

    fuel_cost = cost_at([fuel_cost_rate(unit) for unit in generators])
    switching = starts * [unit.start_cost + unit.stop_cost for unit in generators]
    unserved, renewable = accounts["unserved_energy"].to_numpy(), hours * by_day(power(grid.renewables).sum(axis=1))
    drawn = results["demand"].values.sum(axis=1) - results["net_inflow"].values.clip(max=0).sum(axis=1)
    short_of_reserve = results["reserve_shortfall"].values
    of_the_plant = {
        "operating_cost": by_day(results["operating_cost"].values)
        + grid.energy_price * accounts["stored_energy_used"].to_numpy(),
        "lost_load_cost": grid.lost_load_price * unserved
        + grid.limit_price * hours * by_day(short_of_reserve)
        + by_day(results["event_penalty"].values),
        "fuel": accounts["fuel"].to_numpy(),
        "served_energy": hours * by_day(drawn) - unserved,
        "unserved_energy": unserved,
        "generator_energy": hours * by_day(made.sum(axis=1)),
        "imported_energy": hours * by_day(power(grid.links).clip(min=0).sum(axis=1)),
        "sink_energy": -hours * by_day(power(grid.sinks).sum(axis=1)),
        "renewable_energy": renewable,
        "curtailed_energy": (hours * by_day(results["available"].values.sum(axis=1)) - renewable).clip(0),
        "reserve_missed_hours": hours * by_day(short_of_reserve > 0),
        "fallbacks": by_day(results["fallback"].values | results["timed_out"].values),
    }
    by_generator = {
        "running_hours": running,
        "starts": starts,
        "fuel_cost": fuel_cost,
        "running_cost": cost_at([unit.cost_rate for unit in generators]) - fuel_cost + switching,
    }
    by_store = {
        "throughput": hours * by_day(np.abs(stored)) / 2,
        "wear_cost": hours * by_day(stored.clip(min=0)) * [unit.wear_cost for unit in stores],
    }
    variables = {name: (("day",), values) for name, values in of_the_plant.items()}
    for dimension, group in (("generator", by_generator), ("storage", by_store)):
        variables |= {name: (("day", dimension), values) for name, values in group.items()}  # type: ignore[misc]
    labels = {name: results[name].values for name in ("generator", "storage")}
    return xr.Dataset(variables, {"day": np.array(accounts.index, "M8[ns]"), **labels})


DAILY_TOTALS = Stage(
    "totals", _daily_totals, ("control", "pipelines.stages.evaluation", "pipelines.studies.replay.accounts")
)
