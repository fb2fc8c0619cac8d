"""A microgrid as dynamic programming sees it: one bus, one storage unit, one renewable unit, and generator sets.

With at most one storage unit, and at most one renewable unit that has costs, nothing but the lines is lost.
"""

from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from control.microgrid.dispatch import dispatch_cost
from control.microgrid.grid import Microgrid
from control.microgrid.units import Generator
from control.plant.battery import power_range

COST_POINTS = 33


class Lumped(NamedTuple):
    """Plain numbers, so that compiled loops can take them."""

    hours: float
    min_energy: float
    max_energy: float
    kept: float
    charge_efficiency: float
    discharge_efficiency: float
    loss_quadratic: float
    loss_linear: float
    loss_constant: float
    wear_cost: float
    storage_energy_cost: float
    storage_quadratic_cost: float
    band_low: float
    band_high: float
    band_cost: float
    renewable_rating: float
    shortfall_cost: float
    setpoint_cost: float
    reserve: float
    lost_load_price: float
    reserve_price: float
    surplus_price: float


class Levels(NamedTuple):
    """Evenly spaced stored energies, with the storage's power limits at each."""

    energy: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class Sets(NamedTuple):
    """For each commitment: its range of power, and its cost per hour at evenly spaced powers in that range."""

    lowest: np.ndarray
    highest: np.ndarray
    cost: np.ndarray


def lump(grid: Microgrid) -> Lumped:
    """Storage units count as one that they share in proportion to their usable energy."""
    stores, renewables = list(grid.storage.values()), list(grid.renewables.values())
    usable = np.array([unit.max_energy - unit.min_energy for unit in stores])
    shares = usable / usable.sum()
    ratings = np.array([unit.max_power for unit in renewables])

    def mean(values: list[float], power: int = 1, default: float = 0.0) -> float:
        return float(shares**power @ values) if stores else default

    return Lumped(
        hours=grid.hours,
        min_energy=sum((unit.min_energy for unit in stores), 0.0),
        max_energy=sum((unit.max_energy for unit in stores), 0.0),
        kept=mean([(1 - unit.self_discharge) ** grid.hours for unit in stores], default=1.0),
        charge_efficiency=mean([unit.charge_efficiency for unit in stores], default=1.0),
        discharge_efficiency=mean([unit.discharge_efficiency for unit in stores], default=1.0),
        loss_quadratic=mean([unit.loss.quadratic for unit in stores], 2),
        loss_linear=mean([unit.loss.linear for unit in stores]),
        loss_constant=mean([unit.loss.constant for unit in stores], 0),
        wear_cost=mean([unit.wear_cost for unit in stores]),
        storage_energy_cost=mean([unit.energy_cost for unit in stores]),
        storage_quadratic_cost=mean([unit.quadratic_cost for unit in stores], 2),
        band_low=mean([unit.preferred_band[0] for unit in stores], 0),
        band_high=mean([unit.preferred_band[1] for unit in stores], 0),
        band_cost=mean([unit.band_cost for unit in stores]),
        renewable_rating=float(ratings.sum()),
        shortfall_cost=float((ratings / ratings.sum()) ** 2 @ [unit.shortfall_cost for unit in renewables]),
        setpoint_cost=float((ratings / ratings.sum()) @ [unit.setpoint_cost for unit in renewables]),
        reserve=float(grid.spinning_reserve),
        lost_load_price=float(grid.lost_load_price),
        reserve_price=grid.limit_price,
        surplus_price=grid.surplus_price,
    )


def energy_levels(grid: Microgrid, count: int) -> Levels:
    """From empty to full, with all storage units equally full."""
    rows = np.zeros((count if grid.storage else 2, 3))
    for unit in grid.storage.values():
        energies = np.linspace(unit.min_energy, unit.max_energy, count).tolist()
        rows += [(energy, *power_range(unit, energy, grid.hours)) for energy in energies]
    return Levels(*rows.T.copy())


def level_at(grid: Microgrid, energy: dict[str, float]) -> Levels:
    """The one level that is measured."""
    rows = np.zeros((1, 3))
    for name, unit in grid.storage.items():
        rows += (energy[name], *power_range(unit, energy[name], grid.hours))
    return Levels(*rows.T.copy())


def generator_sets(grid: Microgrid, commitments: np.ndarray) -> Sets:
    """`commitments` is (commitment, generator)."""
    rows = np.array([_describe(tuple(compress(grid.generators.values(), on))) for on in commitments.tolist()])
    return Sets(rows[:, 0].copy(), rows[:, 1].copy(), rows[:, 2:].copy())


@lru_cache(maxsize=4096)
def _describe(running: tuple[Generator, ...]) -> np.ndarray:
    lowest, highest = sum(unit.min_power for unit in running), sum(unit.max_power for unit in running)
    return np.concatenate([[lowest, highest], dispatch_cost(running, np.linspace(lowest, highest, COST_POINTS))])


def switching_costs(grid: Microgrid, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """From each commitment of `before` to each of `after`."""
    start, stop = np.reshape([(unit.start_cost, unit.stop_cost) for unit in grid.generators.values()], (-1, 2)).T
    return (~before * start) @ after.T + (before * stop) @ ~after.T
