"""Which generators the plant may switch, and which it starts by itself when power is short."""

import numpy as np

from control.compiled import compiled
from control.fields import MOMENT
from control.microgrid.conditions import (
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LEAST_GENERATORS,
    LOWEST,
    PRICE_ABOVE,
)
from control.plant.arrays import PlantArrays
from control.plant.balance import ROUNDING

# With more generators free to switch, sets are improved one swap at a time instead of all being tried.
MOST_ENUMERATED = 8


@compiled
def note_locks(plant: PlantArrays, status: np.ndarray) -> None:
    """Set which generators are `free` to switch, and as `chosen` what they do if left alone."""
    for row in range(plant.generators):
        unit, traits = status[row], plant.units[row]
        minimum = traits.min_up_hours if unit.on else traits.min_down_hours
        unit.free = not (unit.out or unit.must_run or unit.since < minimum - MOMENT)
        unit.chosen = not unit.out and (unit.on or unit.must_run)


@compiled
def most_power(plant: PlantArrays, status: np.ndarray, offers: np.ndarray, row: int) -> float:
    """What a generator can give once it takes load: less until it has warmed up."""
    traits, unit = plant.units[row], status[row]
    if traits.warm_up_hours and (not unit.on or unit.since < traits.start_hours + traits.warm_up_hours - MOMENT):
        return min(offers[row, HIGHEST], max(traits.warm_up_power, offers[row, LOWEST]))
    return offers[row, HIGHEST]


@compiled
def lacking(plant: PlantArrays, status: np.ndarray, offers: np.ndarray) -> float:
    """The power that is short if the `chosen` generators run, and every other member gives its `high`."""
    zones, scale = plant.zones, 0.0
    for zone in zones:
        zone.supply = 0.0
    for row, unit in enumerate(status):
        high = unit.high if row >= plant.generators else unit.chosen * most_power(plant, status, offers, row)
        zones[plant.units[row].zone].supply += high
        scale += abs(high)
    short = 0.0
    for zone in zones:
        if zone.parent < 0:
            short += max(-zone.supply, 0.0)
        else:
            short += max(-zone.limit - zone.supply, 0.0)
            zones[zone.parent].supply += min(max(zone.supply, -zone.limit), zone.limit)
    return short if short > ROUNDING * scale else 0.0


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
            rate += offers[row, FIXED_COST] + (offers[row, PRICE_ABOVE] + offers[row, CURVATURE] * own) * own
            rate += offers[row, EMERGENCY_COST]
    return rate


@compiled
def _judge(
    plant: PlantArrays, status: np.ndarray, offers: np.ndarray, power: float, hours: float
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
    too_few = max(int(offers[0, LEAST_GENERATORS]) - running, 0)
    return too_few, float(np.float32(lacking(plant, status, offers))), cost


@compiled
def choose_cheapest(plant: PlantArrays, status: np.ndarray, offers: np.ndarray, power: float, hours: float) -> None:
    """Switch `free` generators, so that `chosen` is the set that suffices at the least cost, or that lacks least.

    Its cost an hour is that of giving `power`, with starts spread over `hours`.
    """
    count, free = plant.generators, 0
    for row in range(count):
        free += status[row].free
        status[row].best = status[row].chosen
    least, improved = _judge(plant, status, offers, power, hours), True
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
            found = _judge(plant, status, offers, power, hours)
            if found < least:
                least, improved = found, free > MOST_ENUMERATED
                for row in range(count):
                    status[row].best = status[row].chosen
    for row in range(count):
        status[row].chosen = status[row].best
