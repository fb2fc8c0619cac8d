"""A step as dynamic programming sees it: one table of power against cost for all but the lead stores, and those stores.

The table merges what the members offer, cheapest first. Its power is their sum, loads included, so the stores give
its opposite. Behind a line that bounds a zone, power beyond the limit carries the price of an overload.
"""

from typing import Any, NamedTuple

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, NET_INFLOW, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.grid import Microgrid
from control.microgrid.storage_physics import STORE, band_rate, drain, kept_share, power_range
from control.plant.arrays import PlantArrays, plant_arrays
from control.plant.fleet import least_running

Record = Any

PIECE = np.dtype([("power", float), ("rate", float), ("price", float), ("width", float), ("zone", int)])
"""A straight piece of the table: the power and the cost per hour at which it begins, its slope and its length."""

LEVEL = np.dtype([("energy", float), ("lowest", float), ("highest", float)])
"""A total stored energy of the lead stores, and their range of power there."""


class Terms(NamedTuple):
    """What is the same for every table of a dynamic program."""

    hours: float
    lost_load_price: float
    unmet_price: float
    """Of outflow that a store cannot give."""
    limit_price: float
    surplus_price: float
    chords: int
    """The pieces into which a curved cost is cut."""


class Sums(NamedTuple):
    """What goes with a table."""

    pieces: int
    top_price: float
    """Of the dearest power that breaks no limit."""
    generator_price: float
    firm_low: float
    firm_high: float
    load: float
    available: float
    reserve: float
    """The part that does not grow with the renewable power used."""
    renewable_reserve_share: float
    largest: float


def empty_table(plant: PlantArrays, chords: int) -> np.ndarray:
    return np.zeros(len(plant.units) * (chords + 1) + 2 * len(plant.zones) + 1, PIECE)


def lump_lead_stores(grid: Microgrid) -> np.ndarray:
    """One record, in an array, for the lead stores, which share power in proportion to their usable energy."""
    plant, lumped = plant_arrays(grid), np.zeros(1, STORE)
    stores = plant.stores[plant.units["is_lead"][plant.stores["unit"]]]
    if not len(stores):
        lumped["charge_efficiency"], lumped["discharge_efficiency"], lumped["unit"] = 1, 1, -1
        return lumped
    usable = stores["max_energy"] - stores["min_energy"]
    shares = usable / usable.sum()
    for field in ("min_energy", "max_energy", "band_low", "band_high", "loss_constant"):
        lumped[field] = stores[field].sum()
    for field in ("charge_efficiency", "discharge_efficiency", "self_discharge", "loss_linear", "band_cost"):
        lumped[field] = shares @ stores[field]
    lumped["loss_quadratic"], lumped["unit"] = shares**2 @ stores["loss_quadratic"], stores["unit"][0]
    return lumped


@compiled
def _add_store(
    plant: PlantArrays, store: Record, energy: float, offers: np.ndarray, hours: float, level: Record
) -> None:
    if plant.units[store.unit].is_lead:
        lowest, highest = power_range(store, plant.power_limits, energy, offers[store.unit], hours)
        level.energy += energy
        level.lowest += lowest
        level.highest += highest


@compiled
def set_levels(plant: PlantArrays, offers: np.ndarray, hours: float, levels: np.ndarray) -> None:
    """Fill `levels` evenly from empty to full, with all lead stores equally full."""
    for index, level in enumerate(levels):
        level.energy = level.lowest = level.highest = 0.0
        for store in plant.stores:
            energy = store.min_energy + index / (len(levels) - 1) * (store.max_energy - store.min_energy)
            _add_store(plant, store, energy, offers, hours, level)


@compiled
def set_measured_level(plant: PlantArrays, now: np.ndarray, offers: np.ndarray, hours: float, level: Record) -> None:
    level.energy = level.lowest = level.highest = 0.0
    for store in plant.stores:
        _add_store(plant, store, now[store.unit].energy, offers, hours, level)


@compiled
def _insert(table: np.ndarray, count: int, price: float, width: float, zone: int) -> int:
    """Add a piece, keeping the order of price."""
    place = count
    while place and table[place - 1].price > price:
        moved = table[place - 1]
        table[place].price, table[place].width, table[place].zone = moved.price, moved.width, moved.zone
        place -= 1
    table[place].price, table[place].width, table[place].zone = price, width, zone
    return count + 1


@compiled
def _pass_through_lines(plant: PlantArrays, table: np.ndarray, count: int, limit_price: float) -> tuple[int, float]:
    """Move each zone's pieces to its parent. Returns their new count, and the cost of the overloads at least power."""
    rate = 0.0
    for index, zone in enumerate(plant.zones[:-1]):
        power, end = zone.supply, count
        rate += limit_price * max(abs(power) - zone.limit, 0.0)
        plant.zones[zone.parent].supply += power
        for piece in table[:end]:
            if piece.zone == index:
                relieving = min(max(-zone.limit - power, 0.0), piece.width)
                overloading = min(max(power + piece.width - zone.limit, 0.0), piece.width)
                power += piece.width
                piece.zone, piece.width = zone.parent, piece.width - relieving - overloading
                for width, extra in ((relieving, -limit_price), (overloading, limit_price)):
                    if width > 0 and piece.width <= 0:
                        piece.width, piece.price = width, piece.price + extra
                    elif width > 0:
                        table[count].price, table[count].width, table[count].zone = (
                            piece.price + extra,
                            width,
                            zone.parent,
                        )
                        count += 1
        for place in range(1, count):
            _insert(table, place, table[place].price, table[place].width, table[place].zone)
    return count, rate


@compiled
def build_table(plant: PlantArrays, offers: np.ndarray, on: np.ndarray, terms: Terms, table: np.ndarray) -> Sums:
    """Fill `table` for one step's offers and one commitment."""
    for zone in plant.zones:
        zone.supply = 0.0
    count, running, rate, top_price, generator_price = 0, 0, 0.0, 0.0, 0.0
    firm_low = firm_high = load = available = largest = for_load = for_renewables = 0.0
    for row, unit in enumerate(plant.units):
        if unit.is_lead or (row < plant.generators and not on[row]):
            continue
        low, high, above = offers[row, LOWEST], offers[row, HIGHEST], offers[row, PRICE_ABOVE] + unit.setpoint_cost
        # Selling above the price of buying would not be convex.
        below = min(offers[row, PRICE_BELOW], above) if high > 0 else offers[row, PRICE_BELOW]
        plant.zones[unit.zone].supply += low
        rate += unit.constant + ((above if low > 0 else below) + unit.curvature * low) * low
        if low < min(high, 0.0):
            price = below + unit.curvature * (low + min(high, 0.0))
            count, top_price = _insert(table, count, price, min(high, 0.0) - low, unit.zone), max(top_price, price)
        start = max(low, 0.0)
        if high > start:
            chords = terms.chords if unit.curvature else 1
            width = (high - start) / chords
            for chord in range(chords):
                price = above + unit.curvature * (2 * start + (2 * chord + 1) * width)
                count, top_price = _insert(table, count, price, width, unit.zone), max(top_price, price)
                generator_price = max(generator_price, price) if row < plant.generators else generator_price
        running += row < plant.generators and high > 0
        if unit.is_firm:
            firm_low, firm_high = firm_low + low, firm_high + high
            largest = max(largest, high) if unit.may_trip and plant.reserve_largest_unit else largest
        elif unit.is_load:
            load, for_load = load - high, for_load + unit.reserve_share * abs(high)
        else:
            available, for_renewables = available + high, for_renewables + unit.reserve_share * high
    if len(plant.zones) > 1:
        count, overload = _pass_through_lines(plant, table, count, terms.limit_price)
        rate += overload
    if running < plant.min_generators_on:
        rate += terms.limit_price * plant.units[0].rating * max(least_running(plant, offers) - running, 0)
    power = plant.zones[-1].supply
    for piece in table[:count]:
        piece.power, piece.rate = power, rate
        power, rate = power + piece.width, rate + piece.price * piece.width
    table[count].power, table[count].rate, table[count].price = power, rate, terms.lost_load_price
    share = for_renewables / available if for_renewables else 0.0
    return Sums(
        count,
        top_price,
        generator_price,
        firm_low,
        firm_high,
        load,
        available,
        plant.reserve + for_load,
        share,
        largest,
    )


@compiled
def power_at_price(table: np.ndarray, sums: Sums, price: float) -> float:
    """The table's power if all that costs no more than the price is used."""
    place = 0
    while place < sums.pieces and table[place].price <= price:
        place += 1
    return table[place].power


@compiled
def _rate_at(table: np.ndarray, sums: Sums, terms: Terms, power: float) -> float:
    if power < table[0].power:
        return table[0].rate + terms.surplus_price * (table[0].power - power)
    place = 0
    while place < sums.pieces and table[place + 1].power <= power:
        place += 1
    return table[place].rate + table[place].price * (power - table[place].power)


@compiled
def value_at(value: np.ndarray, position: float, price_below: float) -> float:
    """Interpolate between levels. Below the first, each level's worth of energy costs `price_below` more."""
    if position <= 0:
        return value[0] - position * price_below
    below = min(int(position), len(value) - 2)
    return value[below] + min(position - below, 1.0) * (value[below + 1] - value[below])


@compiled
def outcomes(
    plant: PlantArrays,
    offers: np.ndarray,
    terms: Terms,
    table: np.ndarray,
    sums: Sums,
    store: Record,
    levels: np.ndarray,
    wish: float,
    value: np.ndarray,
    price_below: float,
    total: np.ndarray,
) -> float:
    """Write into `total`, for each level, the step's cost plus the `value` of the energy that it leaves.

    The lumped `store` gives the power `wish` as far as it can. `value` spans its range evenly, and energy below that
    range costs `price_below`. Returns the energy that the last level ends at.
    """
    inflow = below = above = curvature = 0.0
    if store.unit >= 0:
        offer, curvature = offers[store.unit], plant.units[store.unit].curvature
        inflow, below, above = offer[NET_INFLOW], offer[PRICE_BELOW], offer[PRICE_ABOVE]
    hours, kept, floor = terms.hours, kept_share(store, terms.hours), store.min_energy
    per_energy = (len(value) - 1) / max(store.max_energy - floor, 1e-300)
    price_below /= per_energy
    keeps_reserve = sums.reserve + sums.renewable_reserve_share + sums.largest > 0
    is_plain = not (keeps_reserve or store.band_cost or inflow < 0)
    last_power, cost, change, missing, energy = np.inf, 0.0, 0.0, 0.0, 0.0
    for index in range(len(levels)):
        level = levels[index]
        power = min(max(wish, level.lowest), level.highest)
        if power != last_power:
            last_power, change = power, hours * (inflow - drain(store, power))
            cost = _rate_at(table, sums, terms, -power) + ((above if power > 0 else below) + curvature * power) * power
            cost *= hours
            if keeps_reserve:
                used = min(max(sums.load - sums.firm_low - power, 0.0), sums.available)
                required = max(sums.reserve + sums.renewable_reserve_share * used, sums.largest)
                missing = required - (sums.firm_high + used - sums.load)
        energy, extra = kept * level.energy + change, 0.0
        if not is_plain:
            unmet = min(floor, kept * level.energy - hours * store.loss_constant) - energy
            if inflow < 0 and unmet > 0:
                extra, energy = unmet * terms.unmet_price, energy + unmet
            extra += hours * band_rate(store, min(energy, store.max_energy))
            extra += hours * terms.limit_price * max(missing - level.highest, 0.0) if keeps_reserve else 0.0
        total[index] = cost + extra + value_at(value, (energy - floor) * per_energy, price_below)
    return energy
