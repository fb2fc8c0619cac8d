"""One dispatch step of the plant.

1. Generators start and stop as commanded, as far as outages, minimum times and the least number allow.
2. In each plant step, of h hours, the units share the load (`balance.py`). If power is short and the plant has an
   automatic start, it starts further generators and shares the load again.
3. The accounts are kept. With p a unit's power and p_max its upper limit in this step:

       cost    += h * sum over running units of (fixed cost + price * p + curvature * p²)
       energy  += h * (net inflow - drain(p))                                     for each store
       headroom = sum over firm units of (p_max - p)
       required = max(spinning reserve + sum of reserve_share * |p|, the largest unit that may trip)

   The reserve is missed by max(required - headroom, 0). Running in quiet hours and missed targets are counted.

`arrays.py` explains the arguments that these functions share.
"""

from typing import Any

import numpy as np

from control.compiled import compiled
from control.fields import MOMENT
from control.microgrid.conditions import (
    COVER_LARGEST_UNIT,
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LEAST_GENERATORS,
    LOWEST,
    MUST_RUN,
    NET_INFLOW,
    PRICE_ABOVE,
    PRICE_BELOW,
    RESERVE_SHARE,
    SPINNING_RESERVE,
    TARGET_ENERGY,
    TARGET_PRICE,
)
from control.microgrid.storage_physics import band_rate, energy_after, power_range
from control.plant.arrays import PlantArrays
from control.plant.balance import ROUNDING, TOLERANCE, load_lines, note_passed_limits, settle, share_by_droop
from control.plant.fleet import choose_cheapest, most_power, note_locks

Totals = Any
"""A record of `TOTALS`."""

AUTO_START_HOURS = 1.0
"""The time over which the plant spreads the cost of a start, when it picks the cheapest generator."""
TARGET_TOLERANCE = 0.01
"""A target counts as missed if more than this share of the store's usable energy is lacking."""


@compiled
def _switch(plant: PlantArrays, status: np.ndarray, row: int, results: np.ndarray, totals: Totals) -> None:
    """Start a generator that is off, or stop one that is on, and book the cost. A cool-down is booked with its stop."""
    unit = status[row]
    unit.on, unit.since, unit.stopping = not unit.on, 0.0, False
    totals.operating_cost += plant.units[row].start_cost if unit.on else plant.units[row].stop_cost
    if not unit.on:
        totals.fuel += plant.units[row].cool_down_hours * plant.units[row].fuel_constant
        unit.meter += plant.units[row].cool_down_hours
    totals.switches += 1
    results[row].starts += unit.on


@compiled
def _hours_to_next_ready(plant: PlantArrays, status: np.ndarray) -> float:
    """The time until the first of the starting generators takes load or is warm; infinite if none is starting."""
    hours = np.inf
    for row in range(plant.generators):
        left = plant.units[row].start_hours - status[row].since
        left += plant.units[row].warm_up_hours if left <= MOMENT else 0.0
        if status[row].on and left > MOMENT:
            hours = min(hours, left)
    return hours


@compiled
def _commit(
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    offers: np.ndarray,
    results: np.ndarray,
    totals: Totals,
) -> None:
    """Follow the commands as far as outages, minimum times and `min_generators_on` allow."""
    for row in range(plant.generators):
        status[row].out = status[row].must_run = status[row].automatic = False
        for step in range(len(offers)):
            status[row].out |= offers[step, row, HIGHEST] <= 0
            status[row].must_run |= offers[step, row, MUST_RUN] > 0
    note_locks(plant, status)
    running = 0
    for row in range(plant.generators):
        status[row].chosen = commands[row].on if status[row].free else status[row].chosen
        running += status[row].chosen
    for _ in range(int(offers[0, 0, LEAST_GENERATORS]) - running):
        # Too few would run. Add one that is running already if there is one, and else the cheapest to keep idling.
        added, least = -1, (True, np.inf)
        for row in range(plant.generators):
            rate = offers[0, row, FIXED_COST] + offers[0, row, PRICE_ABOVE] * offers[0, row, LOWEST]
            rate += offers[0, row, EMERGENCY_COST]
            if status[row].free and not status[row].chosen and (not status[row].on, rate) < least:
                added, least = row, (not status[row].on, rate)
        if added >= 0:
            status[added].chosen = True
    for row in range(plant.generators):
        unit = status[row]
        results[row].overridden = unit.chosen != commands[row].on
        unit.stopping = unit.on and not unit.chosen
        if (unit.chosen and not unit.on) or (unit.stopping and (unit.out or unit.since < plant.units[row].start_hours)):
            _switch(plant, status, row, results, totals)


@compiled
def _set_ranges(
    plant: PlantArrays, status: np.ndarray, commands: np.ndarray, offers: np.ndarray, hours: float
) -> float:
    """Set each member's limits, setpoint and droop. Returns the plant's size, as a scale for rounding."""
    scale = 0.0
    for row, unit in enumerate(status):
        traits = plant.units[row]
        unit.low, unit.high, unit.setpoint = offers[row, LOWEST], offers[row, HIGHEST], commands[row].setpoint
        unit.gain = 0.0 if commands[row].held else traits.gain
        unit.fixed = commands[row].fixed
        scale += abs(unit.low) + abs(unit.high)
        if row < plant.generators:
            unit.high = most_power(plant, status, offers, row)
            if not unit.on or unit.since < traits.start_hours - MOMENT:
                unit.low = unit.high = unit.setpoint = unit.gain = 0.0
            elif unit.automatic or unit.stopping:
                unit.setpoint, unit.gain, unit.fixed = unit.low, 0.0, False
        elif traits.store >= 0:
            store = plant.stores[traits.store]
            unit.low, unit.high = power_range(store, plant.power_limits, unit.energy, offers[row], hours)
    return scale


@compiled
def _start_more(
    plant: PlantArrays, status: np.ndarray, offers: np.ndarray, results: np.ndarray, totals: Totals
) -> bool:
    """Start the cheapest further generators that cover what is short, counting those that are already starting."""
    note_locks(plant, status)
    needed, started = 0.0, False
    for row, unit in enumerate(status):
        if row < plant.generators:
            unit.free &= not unit.on
            continue
        if plant.units[row].is_capped and not unit.gain:  # What lies above a cap is not there to be used.
            unit.high = min(unit.high, max(unit.setpoint, 0.0))
        needed -= unit.high
    choose_cheapest(plant, status, offers, needed, AUTO_START_HOURS)
    for row in range(plant.generators):
        if status[row].chosen and not status[row].on:
            _switch(plant, status, row, results, totals)
            status[row].automatic = started = True
            totals.auto_starts += 1
    return started


@compiled
def _account(
    plant: PlantArrays,
    status: np.ndarray,
    offers: np.ndarray,
    hours: float,
    share: float,
    results: np.ndarray,
    lines: np.ndarray,
    totals: Totals,
) -> None:
    """Book the true costs (Gholami and Pisano 2022, eqs. 33, 35 and 36; Pratap et al. 2026, eq. 7), and move on."""
    rate = headroom = largest = 0.0
    required, violated = offers[0, SPINNING_RESERVE], False
    for row, unit in enumerate(status):
        traits, result, power = plant.units[row], results[row], unit.power
        result.power += share * power
        required += offers[row, RESERVE_SHARE] * abs(power)
        if traits.is_firm:
            headroom += max(unit.high - power, 0.0)
            largest = max(largest, unit.high) if traits.may_trip and offers[0, COVER_LARGEST_UNIT] else largest
        if unit.on:
            price = offers[row, PRICE_ABOVE if power > 0 else PRICE_BELOW]
            rate += offers[row, FIXED_COST] + (price + offers[row, CURVATURE] * power) * power
            rate += traits.setpoint_cost * min(max(unit.setpoint, 0.0), traits.rating)
            totals.fuel += hours * (traits.fuel_constant + (traits.fuel_linear + traits.fuel_quadratic * power) * power)
            unit.meter += hours
            if offers[row, EMERGENCY_COST]:
                totals.emergency_hours += hours
                totals.event_penalty += hours * offers[row, EMERGENCY_COST]
        unit.since += hours
        if traits.store >= 0:
            store = plant.stores[traits.store]
            unit.energy, lost = energy_after(store, unit.energy, power, offers[row, NET_INFLOW], hours)
            if abs(lost) > ROUNDING * store.max_energy:
                result.spill += share * max(lost, 0.0) / hours
                totals.unserved += share * max(-lost, 0.0) / hours
            rate += band_rate(store, unit.energy)
        if unit.beyond:
            result.excess, result.excess_hours = max(result.excess, unit.beyond), result.excess_hours + hours
            violated = True
    for row, line in enumerate(lines):
        line.flow += share * line.now
        if abs(line.now) > plant.line_limits[row] * (1 + TOLERANCE):
            line.excess = max(line.excess, abs(line.now) - plant.line_limits[row])
            line.excess_hours += hours
            violated = True
    totals.operating_cost += hours * rate
    totals.violation_hours += hours * violated
    missed = max(required, largest) - headroom
    if missed > ROUNDING * headroom:
        totals.reserve_shortfall += share * missed


@compiled
def _check_targets(plant: PlantArrays, status: np.ndarray, offers: np.ndarray, totals: Totals) -> None:
    """At the end of a plant step, book what is lacking of the targets that are due."""
    for store in plant.stores:
        offer, usable = offers[store.unit], store.max_energy - store.min_energy
        short = offer[TARGET_ENERGY] - status[store.unit].energy
        if offer[TARGET_PRICE] and short > ROUNDING * usable:
            totals.target_shortfall += short
            totals.event_penalty += offer[TARGET_PRICE] * short
            totals.missed_targets += short > TARGET_TOLERANCE * usable


@compiled
def follow_commands(
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    saturating: bool,
    relieves_lines: bool,
    offers: np.ndarray,
    hours: float,
    results: np.ndarray,
    lines: np.ndarray,
    totals: Totals,
) -> None:
    """Run the plant for one dispatch step, and move `status` on to its end.

    A plant step is cut where a starting generator takes load, and where it is warm. Until then, no running
    generator is stopped.

    Parameters
    ----------
    saturating, relieves_lines
        As in `Decision`.
    offers
        (plant step, member, field).
    hours
        The length of the dispatch step.
    results, lines, totals
        Records of `UNIT_RESULT`, `LINE_RESULT` and `TOTALS`, to which this step is added.
    """
    _commit(plant, status, commands, offers, results, totals)
    for step in range(len(offers)):
        offered, left = offers[step], hours / len(offers)
        while left > MOMENT:
            waiting = _hours_to_next_ready(plant, status)
            if waiting == np.inf:
                for row in range(plant.generators):
                    if status[row].stopping:
                        _switch(plant, status, row, results, totals)
            span = min(left, waiting)
            scale = _set_ranges(plant, status, commands, offered, span)
            if not saturating:
                note_passed_limits(plant.units, status, scale)
                _set_ranges(plant, status, commands, offered, span)
            surplus = share_by_droop(status)
            surplus = settle(plant, status, commands, offered, surplus) if abs(surplus) > ROUNDING * scale else 0.0
            surplus = surplus if abs(surplus) > ROUNDING * scale else 0.0
            is_short = surplus < 0
            if len(lines):
                is_short |= (
                    load_lines(plant, status, commands, offered, surplus, relieves_lines, lines) and relieves_lines
                )
            for store in plant.stores:
                is_short |= status[store.unit].power > status[store.unit].high + ROUNDING * scale
            if is_short and plant.auto_start and _start_more(plant, status, offered, results, totals):
                continue
            totals.unserved += span / hours * max(-surplus, 0.0)
            totals.surplus += span / hours * max(surplus, 0.0)
            _account(plant, status, offered, span, span / hours, results, lines, totals)
            left -= span
        _check_targets(plant, status, offered, totals)
    for row, unit in enumerate(status):
        result = results[row]
        result.on, result.energy, result.since, result.meter = unit.on, unit.energy, unit.since, unit.meter
        result.setpoint, result.held = commands[row].setpoint, commands[row].held
        unit.beyond = 0.0


@compiled
def run_courses(
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    saturating: bool,
    relieves_lines: bool,
    offers: np.ndarray,
    hours: float,
    results: np.ndarray,
    lines: np.ndarray,
    totals: np.ndarray,
) -> None:
    """`follow_commands` for each step of each course. `status` begins with the course, the records with both."""
    for course in range(offers.shape[0]):
        for step in range(offers.shape[1]):
            at = course, step
            follow_commands(
                plant,
                status[course],
                commands,
                saturating,
                relieves_lines,
                offers[at],
                hours,
                results[at],
                lines[at],
                totals[at],
            )
