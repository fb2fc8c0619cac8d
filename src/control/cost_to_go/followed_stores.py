"""The stores whose energy is part of the recursion's state, and the grid of levels on which it is tabulated.

There are at most two *groups* of them: the lead stores, and the fittest of the others. The stores of a group are so
alike that they are lumped into one. A table over both groups is flat, with the lead stores' level varying fastest.

    energy after = kept share * energy + hours * (net inflow - drain(power))

Between levels, values are interpolated linearly in each group's energy.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.economics.commitment import Record
from control.economics.merit_order import running_rate
from control.microgrid.conditions import (
    HIGHEST,
    LOWEST,
    MAX_ENERGY,
    MIN_ENERGY,
    NET_INFLOW,
    TARGET_ENERGY,
    TARGET_PRICE,
)
from control.microgrid.grid import Microgrid
from control.microgrid.roles import SEASONAL_HOURS, lead_stores
from control.microgrid.storage_physics import STORE, band_rate, drain, kept_share, power_range
from control.plant.arrays import plant_arrays

BELOW_FLOOR_FACTOR = 2.0
"""Energy that is missing below the floor costs so many times the price of energy, so that it is put back."""

LEVEL = np.dtype([("energy", float), ("idle", float), ("lowest", float), ("highest", float)])
"""A group's energy, what it would be after a stage without any drain, and its range of power in that stage."""


class FollowedStores(NamedTuple):
    """The groups, as compiled code takes them."""

    records: np.ndarray
    """Of every store of the plant."""
    power_limits: np.ndarray
    group: np.ndarray
    """By store: 0, 1, or -1 if it is not followed."""
    lumped: np.ndarray
    """A record for each group. An empty group has the `unit` -1."""
    price_below: float
    """Of energy that is missing below the lowest level."""


class Axis(NamedTuple):
    """Evenly spaced levels of one group's energy."""

    low: float
    per_energy: float
    """Levels for each unit of energy."""
    size: int
    price_below: float


def followed_groups(grid: Microgrid) -> list[list[str]]:
    """The names in each group. A store that lasts for days, or lies behind a limited line, is not followed."""
    leads, zones = lead_stores(grid), dict(zip(grid.members, plant_arrays(grid).units["zone"], strict=True))
    others = {
        name: unit
        for name, unit in grid.storage.items()
        if name not in leads and zones[name] == zones[leads[0]] and unit.usable_energy <= SEASONAL_HOURS * unit.rating
    }
    return [leads, lead_stores(grid.model_copy(update={"storage": others})) if others else []]


def followed_stores(grid: Microgrid, groups: list[list[str]]) -> FollowedStores:
    """Lump each group. Its stores share power in proportion to their usable energy."""
    plant, lumped = plant_arrays(grid), np.zeros(2, STORE)
    group = np.array([0 if name in groups[0] else 1 if name in groups[1] else -1 for name in grid.storage], dtype=int)
    lumped["charge_efficiency"], lumped["discharge_efficiency"], lumped["unit"] = 1, 1, -1
    for index, record in enumerate(lumped):
        if not len(stores := plant.stores[group == index]):
            continue
        usable = stores["max_energy"] - stores["min_energy"]
        shares = usable / usable.sum()
        for field in ("min_energy", "max_energy", "band_low", "band_high", "loss_constant"):
            record[field] = stores[field].sum()
        for field in ("charge_efficiency", "discharge_efficiency", "self_discharge", "loss_linear", "band_cost"):
            record[field] = shares @ stores[field]
        record["loss_quadratic"], record["unit"] = shares**2 @ stores["loss_quadratic"], stores["unit"][0]
    return FollowedStores(plant.stores, plant.power_limits, group, lumped, BELOW_FLOOR_FACTOR * grid.energy_price)


@compiled
def set_level(
    stores: FollowedStores, group: int, offers: np.ndarray, hours: float, energy: float, level: Record
) -> None:
    """Describe a group that holds so much energy, with all its stores equally full."""
    lumped = stores.lumped[group]
    fill = (energy - lumped.min_energy) / max(lumped.max_energy - lumped.min_energy, 1e-300)
    level.energy, level.lowest, level.highest = energy, 0.0, 0.0
    level.idle = kept_share(lumped, hours) * energy + hours * offers[lumped.unit, NET_INFLOW]
    for index, store in enumerate(stores.records):
        if stores.group[index] == group:
            own = store.min_energy + fill * (store.max_energy - store.min_energy)
            lowest, highest = power_range(store, stores.power_limits, own, offers[store.unit], hours)
            level.lowest, level.highest = level.lowest + lowest, level.highest + highest


@compiled
def set_levels(
    stores: FollowedStores, offers: np.ndarray, hours: float, span: np.ndarray, sizes: np.ndarray, levels: np.ndarray
) -> None:
    """Fill `levels` (group, level) evenly over each group's `span` of energy (group, low and high)."""
    for group in range(2):
        spacing = (span[group, 1] - span[group, 0]) / max(sizes[group] - 1, 1)
        for index in range(sizes[group]):
            set_level(stores, group, offers, hours, span[group, 0] + index * spacing, levels[group, index])


@compiled
def have_same_limits(stores: FollowedStores, offers: np.ndarray, others: np.ndarray) -> bool:
    """Whether levels that were set for the one offers also hold for the others."""
    same = True
    for store in stores.records:
        for field in (LOWEST, HIGHEST, NET_INFLOW, MIN_ENERGY, MAX_ENERGY):
            same &= offers[store.unit, field] == others[store.unit, field]
    return same


@compiled(forceinline=True)
def has_energy_costs(store: Record, offer: np.ndarray) -> bool:
    """Whether `energy_costs` can be anything but zero."""
    return store.band_cost > 0 or offer[NET_INFLOW] < 0 or offer[TARGET_PRICE] > 0


@compiled
def energy_costs(
    store: Record, offer: np.ndarray, hours: float, lost_load_price: float, level: Record, end: float
) -> tuple[float, float]:
    """The cost of outflow that is not met, of leaving the preferred band and of missing a target; and the true end."""
    cost = 0.0
    if offer[NET_INFLOW] < 0:
        without_flows = level.idle - hours * (offer[NET_INFLOW] + store.loss_constant)
        unmet = max(min(store.min_energy, without_flows) - end, 0.0)
        cost, end = unmet * lost_load_price, end + unmet
    held = min(end, store.max_energy)
    return cost + hours * band_rate(store, held) + offer[TARGET_PRICE] * max(offer[TARGET_ENERGY] - held, 0.0), end


@compiled(forceinline=True)
def store_outcome(
    store: Record, offer: np.ndarray, hours: float, lost_load_price: float, level: Record, power: float
) -> tuple[float, float]:
    """What a group costs if it holds a power through a stage, and its energy then. Inflow may take that beyond full."""
    cost, end = hours * running_rate(offer, power), level.idle - hours * drain(store, power)
    if has_energy_costs(store, offer):
        extra, end = energy_costs(store, offer, hours, lost_load_price, level, end)
        cost += extra
    return cost, end


@compiled
def axes_of(span: np.ndarray, sizes: np.ndarray, price_below: float) -> tuple[Axis, Axis]:
    return (
        Axis(span[0, 0], (sizes[0] - 1) / max(span[0, 1] - span[0, 0], 1e-9), sizes[0], price_below),
        Axis(span[1, 0], (sizes[1] - 1) / max(span[1, 1] - span[1, 0], 1e-9), sizes[1], price_below),
    )


@compiled(forceinline=True)
def locate(axis: Axis, energy: float) -> tuple[int, float, float]:
    """The level below an energy, how far that lies towards the next, and what is due for lying below all levels."""
    position = min(max((energy - axis.low) * axis.per_energy, 0.0), axis.size - 1.0)
    index = min(int(position), axis.size - 2)
    return index, position - index, axis.price_below * max(axis.low - energy, 0.0)


@compiled
def value_at(table: np.ndarray, axes: tuple[Axis, Axis], first: float, second: float) -> float:
    """Interpolate a flat table at the two groups' energies."""
    if axes[1].size == 1:
        return linear(table, axes[0], first)
    place, along, extra = locate(axes[0], first)
    row, across, more = locate(axes[1], second)
    return extra + more + bilinear(table, place + row * axes[0].size, axes[0].size, along, across)


@compiled(forceinline=True)
def linear(table: np.ndarray, axis: Axis, energy: float) -> float:
    """Interpolate a table over one group's levels."""
    place, along, extra = locate(axis, energy)
    # Unsigned places need no check for counting from the end.
    here, right = np.uint64(place), np.uint64(place + 1)
    return extra + table[here] + along * (table[right] - table[here])


@compiled(forceinline=True)
def bilinear(table: np.ndarray, place: int, row_length: int, along: float, across: float) -> float:
    """From a place of a flat table, so far towards the next place and so far towards the next row."""
    here, right = np.uint64(place), np.uint64(place + 1)
    above, above_right = np.uint64(place + row_length), np.uint64(place + row_length + 1)
    lower = table[here] + along * (table[right] - table[here])
    return lower + across * (table[above] + along * (table[above_right] - table[above]) - lower)


@compiled
def sample(
    tables: np.ndarray, spans: np.ndarray, sizes: np.ndarray, price_below: float, energies: np.ndarray
) -> np.ndarray:
    """`tables` (node, row, level) over `spans` (node, group, 2), at `energies` (node, row, point, group)."""
    nodes, rows, points, _ = energies.shape
    found = np.empty((nodes, rows, points))
    for node in range(nodes):
        axes = axes_of(spans[node], sizes, price_below)
        for row in range(rows):
            for point in range(points):
                first, second = energies[node, row, point, 0], energies[node, row, point, 1]
                found[node, row, point] = value_at(tables[node, row], axes, first, second)
    return found
