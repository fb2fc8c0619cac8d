"""What a store does with a given power, and which powers it can hold. The plant and dynamic programming share it."""

import math
from typing import Any

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, MAX_ENERGY, MIN_ENERGY, NET_INFLOW
from control.microgrid.storage import Storage

Store = Any
"""A record of `STORE`."""

STORE = np.dtype(
    [
        (name, float)
        for name in (
            *("min_energy", "max_energy", "charge_efficiency", "discharge_efficiency", "self_discharge"),
            *("loss_quadratic", "loss_linear", "loss_constant", "band_low", "band_high", "band_cost"),
        )
    ]
    + [("unit", int), ("first_limit", int), ("end_limit", int)]
)


def store_arrays(stores: list[Storage], first_unit: int) -> tuple[np.ndarray, np.ndarray]:
    """A record for each store, and the rows (side, slope, intercept) of all their power limits."""
    records, limits = [], []  # type: ignore[var-annotated]
    for row, unit in enumerate(stores, first_unit):
        lines = unit.power_limits.signed
        records.append(
            (
                *(unit.min_energy, unit.max_energy, unit.charge_efficiency, unit.discharge_efficiency),
                *(unit.self_discharge, unit.loss.quadratic, unit.loss.linear, unit.loss.constant),
                *(*unit.preferred_band, unit.band_cost, row, len(limits), len(limits) + len(lines)),
            )
        )
        limits += lines
    return np.array(records, STORE), np.array(limits, float).reshape(-1, 3)


@compiled
def kept_share(store: Store, hours: float) -> float:
    return (1 - store.self_discharge) ** hours if store.self_discharge else 1.0


@compiled
def drain(store: Store, power: float) -> float:
    """The rate at which a power empties the store (Gholami and Pisano 2022, eq. 12, with efficiencies)."""
    at_cells = power / store.discharge_efficiency if power > 0 else power * store.charge_efficiency
    return at_cells + (store.loss_quadratic * power + store.loss_linear) * power + store.loss_constant


@compiled
def energy_after(store: Store, energy: float, power: float, net_inflow: float, hours: float) -> tuple[float, float]:
    """Stored energy after holding a power (Gholami and Pisano 2022, eq. 10), and the energy that did not fit.

    The second is positive for spill, and negative for outflow that could not be met. An empty store loses no more.
    """
    kept = energy * kept_share(store, hours)
    after = kept + hours * (net_inflow - drain(store, power))
    lost = 0.0
    if net_inflow > 0:
        lost = max(after - max(store.max_energy, kept), 0.0)
    elif net_inflow < 0:
        lost = min(after - min(store.min_energy, kept - hours * store.loss_constant), 0.0)
    return max(after - lost, min(energy, 0.0)), lost


@compiled
def power_range(
    store: Store, limits: np.ndarray, energy: float, offer: np.ndarray, hours: float
) -> tuple[float, float]:
    """The least and most power that keep every limit from start to end (Pratap et al. 2026, eq. 4c).

    A store beyond its energy limits stops, and is not forced back. So zero is inside the range, unless the store must
    charge to meet its outflow.
    """
    lowest, highest, net_inflow = offer[LOWEST], offer[HIGHEST], offer[NET_INFLOW]
    without_flows = energy * kept_share(store, hours) - hours * store.loss_constant
    idle = without_flows + hours * net_inflow
    lowest = max(lowest, _solve(store, 0.0, hours, idle - offer[MAX_ENERGY]))
    highest = min(highest, _solve(store, 0.0, hours, idle - offer[MIN_ENERGY]))
    for line in range(store.first_limit, store.end_limit):
        slope, intercept = limits[line, 1], limits[line, 2]
        at_start, at_end = slope * energy + intercept, _solve(store, 1.0, slope * hours, slope * idle + intercept)
        if limits[line, 0] > 0:
            highest = min(highest, at_start, at_end)
        else:
            lowest = max(lowest, at_start, at_end)
    lowest, highest = min(lowest, 0.0), max(highest, 0.0)
    short = idle - min(store.min_energy, without_flows)
    if short < 0:
        highest = max(_solve(store, 0.0, hours, short), lowest)
    return lowest, highest


@compiled
def band_rate(store: Store, energy: float) -> float:
    """Money per hour for lying outside the preferred band (Gholami and Pisano 2022, eq. 36)."""
    return store.band_cost * max(store.band_low - energy, energy - store.band_high, 0.0)


@compiled
def _solve(store: Store, power_factor: float, drain_factor: float, target: float) -> float:
    """The power at which `power_factor * power + drain_factor * drain(power)`, which rises from 0, meets the target."""
    conversion = 1 / store.discharge_efficiency if target > 0 else store.charge_efficiency
    linear = power_factor + drain_factor * (conversion + store.loss_linear)
    if not store.loss_quadratic:
        return target / linear
    discriminant = linear**2 + 4 * drain_factor * store.loss_quadratic * target
    if discriminant < 0:
        return math.copysign(math.inf, target)
    return 2 * target / (linear + math.sqrt(discriminant))
