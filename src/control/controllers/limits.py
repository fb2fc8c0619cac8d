"""Setpoints for a plant whose units must not be driven into their limits."""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.storage_physics import power_range
from control.plant.arrays import PlantArrays


@compiled
def _set_range(plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, hours: float) -> None:
    for row, unit in enumerate(now):
        unit.low, unit.high = (offers[row, LOWEST], offers[row, HIGHEST]) if orders[row].on else (0.0, 0.0)
    for store in plant.stores:
        unit = now[store.unit]
        unit.low, unit.high = power_range(store, plant.power_limits, unit.energy, offers[store.unit], hours)


@compiled
def _net_load(plant: PlantArrays, offers: np.ndarray, with_renewables: bool) -> float:
    total = 0.0
    for row, traits in enumerate(plant.units):
        total -= offers[row, HIGHEST] if traits.is_load or (traits.is_capped and with_renewables) else 0.0
    return total


@compiled
def _shift_held(plant: PlantArrays, now: np.ndarray, orders: np.ndarray, amount: float) -> float:
    """Move held units by so much in all: generators first, and stores last. Returns how far they went."""
    left = amount
    for stores in (False, True):
        for row, unit in enumerate(now):
            if orders[row].held and plant.units[row].is_firm and (plant.units[row].store >= 0) == stores:
                moved = min(max(orders[row].setpoint + left, unit.low), unit.high) - orders[row].setpoint
                orders[row].setpoint, left = orders[row].setpoint + moved, left - moved
    return amount - left


@compiled
def keep_within_limits(
    plant: PlantArrays,
    now: np.ndarray,
    orders: np.ndarray,
    expected: np.ndarray,
    hard: np.ndarray,
    easy: np.ndarray,
    hours: float,
) -> None:
    """Let the lead stores take the swings, or the generators if there are none, and keep them inside their range.

    The held units move until the followers can carry both the `expected` and the `hard` offers. Renewables are capped
    at what the plant can take under the `easy` load.
    """
    _set_range(plant, now, orders, expected, hours)
    low = high = held = available = rating = 0.0
    for row, unit in enumerate(now):
        traits = plant.units[row]
        follows = traits.is_lead if len(plant.stores) else row < plant.generators
        orders[row].held = not (follows or traits.is_load)
        if follows:
            low, high = low + unit.low, high + unit.high
        elif traits.is_firm:
            orders[row].setpoint = min(max(orders[row].setpoint, unit.low), unit.high)
            held += orders[row].setpoint
        elif traits.is_capped:
            available, rating = available + unit.high, rating + traits.rating
    net_load, least_load = _net_load(plant, expected, True), _net_load(plant, easy, False)
    held += _shift_held(plant, now, orders, min(min(net_load, least_load) - held - low, 0.0))
    held += _shift_held(plant, now, orders, max(_net_load(plant, hard, True) - held - high, 0.0))

    cap = min(max(least_load - held - low, 0.0), rating)
    left = net_load + available - min(cap, available) - held
    loading = min(max((left - low) / (high - low), 0.0), 1.0) if high > low else 0.0
    for row, unit in enumerate(now):
        traits = plant.units[row]
        if traits.is_capped and cap < available:
            orders[row].setpoint = unit.high * cap / available
        elif traits.is_capped:
            room = (traits.rating - unit.high) / (rating - available) if rating > available else 0.0
            orders[row].setpoint = unit.high + room * (cap - available)
        elif not (orders[row].held or traits.is_load):
            orders[row].setpoint = unit.low + loading * (unit.high - unit.low)
