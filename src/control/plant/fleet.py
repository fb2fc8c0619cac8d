"""Which generators suffice, and the cheapest set that does. The plant's automatic start and the rules both ask."""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, PRICE_ABOVE
from control.plant.arrays import PlantArrays

# With more generators free to switch, sets are improved one swap at a time instead of all being tried.
MOST_ENUMERATED = 8
MOMENT = 1e-9


@compiled
def note_locks(plant: PlantArrays, status: np.ndarray) -> None:
    """Given `out`, set which generators are `free` to switch, and as `chosen` what they do if left alone."""
    for row in range(plant.generators):
        unit, traits = status[row], plant.units[row]
        minimum = traits.min_up_hours if unit.on else traits.min_down_hours
        unit.free = not (unit.out or traits.must_run or unit.since < minimum - MOMENT)
        unit.chosen = not unit.out and (unit.on or traits.must_run)


@compiled
def least_running(plant: PlantArrays, offers: np.ndarray) -> int:
    """How many generators must run, given which units that form the grid are in service."""
    if plant.min_generators_on:
        for row in range(plant.generators, len(offers)):
            if plant.units[row].forms_grid and offers[row, LOWEST] < offers[row, HIGHEST]:
                return 0
    return plant.min_generators_on


@compiled
def lacking(plant: PlantArrays, status: np.ndarray, offers: np.ndarray, with_reserve: bool) -> float:
    """The power that is short if the `chosen` generators run, and every other member keeps from `low` to `high`."""
    zones = plant.zones
    for zone in zones:
        zone.supply = 0.0
    firm_low = firm_high = load = available = largest = for_load = for_renewables = 0.0
    for row, unit in enumerate(status):
        traits, low, high = plant.units[row], unit.low, unit.high
        if row < plant.generators:
            low, high = (offers[row, LOWEST], offers[row, HIGHEST]) if unit.chosen else (0.0, 0.0)
        zones[traits.zone].supply += high
        if traits.is_firm:
            firm_low, firm_high = firm_low + low, firm_high + high
            largest = max(largest, high) if traits.may_trip and plant.reserve_largest_unit else largest
        elif traits.is_load:
            load, for_load = load - high, for_load + traits.reserve_share * abs(high)
        else:
            available, for_renewables = available + high, for_renewables + traits.reserve_share * high
    short = 0.0
    for zone in zones:
        if zone.parent < 0:
            short += max(-zone.supply, 0.0)
        else:
            short += max(-zone.limit - zone.supply, 0.0)
            zones[zone.parent].supply += min(max(zone.supply, -zone.limit), zone.limit)
    if with_reserve:
        used = min(max(load - firm_low, 0.0), available)
        required = max(plant.reserve + for_load + (for_renewables * used / available if used else 0.0), largest)
        short = max(short, required - (firm_high + used - load))
    return short if short > MOMENT * (abs(load) + firm_high) else 0.0


@compiled
def running_rate(plant: PlantArrays, status: np.ndarray, offers: np.ndarray, power: float) -> float:
    """What the `chosen` generators cost an hour when they share a power, or the nearest that they can give."""
    low = high = rate = 0.0
    for row in range(plant.generators):
        if status[row].chosen:
            low, high = low + offers[row, LOWEST], high + offers[row, HIGHEST]
    loading = min(max((power - low) / (high - low), 0.0), 1.0) if high > low else 0.0
    for row in range(plant.generators):
        if status[row].chosen:
            own = offers[row, LOWEST] + loading * (offers[row, HIGHEST] - offers[row, LOWEST])
            rate += plant.units[row].constant + (offers[row, PRICE_ABOVE] + plant.units[row].curvature * own) * own
    return rate


@compiled
def _judge(
    plant: PlantArrays, status: np.ndarray, offers: np.ndarray, power: float, hours: float, with_reserve: bool
) -> tuple[int, float, float]:
    """The chosen set's faults, gravest first: too few generators, too little power, and its cost."""
    running, switches, switching, meters = 0, 0, 0.0, 0.0
    for row in range(plant.generators):
        unit = status[row]
        running += unit.chosen
        meters += unit.meter if unit.chosen else 0.0
        if unit.chosen != unit.on:
            switches += 1
            switching += plant.units[row].start_cost if unit.chosen else 0.0
    cost = running_rate(plant, status, offers, power) + switching / hours
    # Of equal sets, the one with the fewest switches wins, and then the one that has run least.
    cost += (1 + cost) * (1e-5 * switches + 1e-12 * meters)
    too_few = max(least_running(plant, offers) - running, 0)
    return too_few, float(np.float32(lacking(plant, status, offers, with_reserve))), cost


@compiled
def choose_cheapest(
    plant: PlantArrays, status: np.ndarray, offers: np.ndarray, power: float, hours: float, with_reserve: bool
) -> float:
    """Switch `free` generators, so that `chosen` is the set that suffices at the least cost, or that lacks least.

    Returns its cost an hour, which is that of giving `power`, with starts spread over `hours`.
    """
    count, free = plant.generators, 0
    for row in range(count):
        free += status[row].free
        status[row].best = status[row].chosen
    least, improved = _judge(plant, status, offers, power, hours, with_reserve), True
    trials = 1 << free if free <= MOST_ENUMERATED else count * count
    while improved:
        improved = False
        for trial in range(trials):
            bit = 0
            for row in range(count):
                if status[row].free:
                    if free <= MOST_ENUMERATED:
                        status[row].chosen, bit = bool(trial >> bit & 1), bit + 1
                    else:
                        status[row].chosen = status[row].best != (row == trial // count or row == trial % count)
            found = _judge(plant, status, offers, power, hours, with_reserve)
            if found < least:
                least, improved = found, free > MOST_ENUMERATED
                for row in range(count):
                    status[row].best = status[row].chosen
    for row in range(count):
        status[row].chosen = status[row].best
    return least[2]
