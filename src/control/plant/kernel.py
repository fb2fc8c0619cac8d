"""The plant under one set of orders: it switches generators, shares the load, and keeps the accounts."""

from typing import Any

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, NET_INFLOW, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.storage_physics import band_rate, energy_after, power_range
from control.plant.arrays import PlantArrays
from control.plant.balance import ROUNDING, TOLERANCE, load_lines, note_passed_limits, settle, share_by_droop
from control.plant.fleet import MOMENT, choose_cheapest, least_running, note_locks

Totals = Any
"""A record of `TOTALS`."""

AUTO_START_HOURS = 1.0
"""The time over which the plant spreads the cost of a start, when it picks the cheapest generator."""


@compiled
def _switch(plant: PlantArrays, now: np.ndarray, row: int, results: np.ndarray, totals: Totals) -> None:
    unit = now[row]
    unit.on, unit.since, unit.stopping = not unit.on, 0.0, False
    totals.operating_cost += plant.units[row].start_cost if unit.on else plant.units[row].stop_cost
    totals.switches += 1
    results[row].starts += unit.on


@compiled
def _hours_to_next_ready(plant: PlantArrays, now: np.ndarray) -> float:
    hours = np.inf
    for row in range(plant.generators):
        left = plant.units[row].start_hours - now[row].since
        if now[row].on and left > MOMENT:
            hours = min(hours, left)
    return hours


@compiled
def _commit(
    plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, results: np.ndarray, totals: Totals
) -> None:
    """Follow the orders as far as outages, minimum times and `min_generators_on` allow."""
    for row in range(plant.generators):
        now[row].out, now[row].automatic = False, False
        for step in range(len(offers)):
            now[row].out |= offers[step, row, HIGHEST] <= 0
    note_locks(plant, now)
    running = 0
    for row in range(plant.generators):
        now[row].chosen = orders[row].on if now[row].free else now[row].chosen
        running += now[row].chosen
    for _ in range(least_running(plant, offers[0]) - running):
        added, least = -1, (True, np.inf)
        for row in range(plant.generators):
            rate = plant.units[row].constant + offers[0, row, PRICE_ABOVE] * offers[0, row, LOWEST]
            if now[row].free and not now[row].chosen and (not now[row].on, rate) < least:
                added, least = row, (not now[row].on, rate)
        if added >= 0:
            now[added].chosen = True
    for row in range(plant.generators):
        unit = now[row]
        results[row].overridden = unit.chosen != orders[row].on
        unit.stopping = unit.on and not unit.chosen
        if (unit.chosen and not unit.on) or (unit.stopping and (unit.out or unit.since < plant.units[row].start_hours)):
            _switch(plant, now, row, results, totals)


@compiled
def _set_ranges(plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, hours: float) -> float:
    """Set each member's limits, setpoint and droop. Returns the plant's size, as a scale for rounding."""
    scale = 0.0
    for row, unit in enumerate(now):
        traits = plant.units[row]
        unit.low, unit.high, unit.setpoint = offers[row, LOWEST], offers[row, HIGHEST], orders[row].setpoint
        unit.gain = 0.0 if orders[row].held else traits.gain
        unit.fixed = orders[row].fixed
        scale += abs(unit.low) + abs(unit.high)
        if row < plant.generators:
            if not unit.on or unit.since < traits.start_hours - MOMENT:
                unit.low = unit.high = unit.setpoint = unit.gain = 0.0
            elif unit.automatic or unit.stopping:
                unit.setpoint, unit.gain, unit.fixed = unit.low, 0.0, False
        elif traits.store >= 0:
            store = plant.stores[traits.store]
            unit.low, unit.high = power_range(store, plant.power_limits, unit.energy, offers[row], hours)
    return scale


@compiled
def _start_more(plant: PlantArrays, now: np.ndarray, offers: np.ndarray, results: np.ndarray, totals: Totals) -> bool:
    """Start the cheapest further generators that cover what is short, counting those that are already starting."""
    note_locks(plant, now)
    needed, started = 0.0, False
    for row, unit in enumerate(now):
        if row < plant.generators:
            unit.free &= not unit.on
        else:
            needed -= unit.high
    choose_cheapest(plant, now, offers, needed, AUTO_START_HOURS, False)
    for row in range(plant.generators):
        if now[row].chosen and not now[row].on:
            _switch(plant, now, row, results, totals)
            now[row].automatic = started = True
            totals.auto_starts += 1
    return started


@compiled
def _account(
    plant: PlantArrays,
    now: np.ndarray,
    offers: np.ndarray,
    hours: float,
    share: float,
    results: np.ndarray,
    lines: np.ndarray,
    totals: Totals,
) -> None:
    """Book the true costs (Gholami and Pisano 2022, eqs. 33, 35 and 36; Pratap et al. 2026, eq. 7), and move on."""
    rate = headroom = largest = 0.0
    required, violated = plant.reserve, False
    for row, unit in enumerate(now):
        traits, result, power = plant.units[row], results[row], unit.power
        result.power += share * power
        required += traits.reserve_share * abs(power)
        if traits.is_firm:
            headroom += max(unit.high - power, 0.0)
            largest = max(largest, unit.high) if traits.may_trip and plant.reserve_largest_unit else largest
        if unit.on:
            price = offers[row, PRICE_ABOVE if power > 0 else PRICE_BELOW]
            rate += traits.constant + (price + traits.curvature * power) * power
            rate += traits.setpoint_cost * min(max(unit.setpoint, 0.0), traits.rating)
            totals.fuel += hours * (traits.fuel_constant + (traits.fuel_linear + traits.fuel_quadratic * power) * power)
            unit.meter += hours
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
def follow_orders(
    plant: PlantArrays,
    now: np.ndarray,
    orders: np.ndarray,
    saturating: bool,
    relieves_lines: bool,
    offers: np.ndarray,
    hours: float,
    results: np.ndarray,
    lines: np.ndarray,
    totals: Totals,
) -> None:
    """Run for so many hours, in one step for each row of `offers`. The results must be zero beforehand.

    A step is cut where a starting generator begins to take load. Until then, no running generator is stopped.
    """
    _commit(plant, now, orders, offers, results, totals)
    for step in range(len(offers)):
        offered, left = offers[step], hours / len(offers)
        while left > MOMENT:
            waiting = _hours_to_next_ready(plant, now)
            if waiting == np.inf:
                for row in range(plant.generators):
                    if now[row].stopping:
                        _switch(plant, now, row, results, totals)
            span = min(left, waiting)
            scale = _set_ranges(plant, now, orders, offered, span)
            if not saturating:
                note_passed_limits(plant.units, now, scale)
                _set_ranges(plant, now, orders, offered, span)
            over = share_by_droop(now)
            over = settle(plant, now, orders, offered, over) if abs(over) > ROUNDING * scale else 0.0
            over = over if abs(over) > ROUNDING * scale else 0.0
            is_short = over < 0
            if len(lines):
                is_short |= load_lines(plant, now, orders, offered, over, relieves_lines, lines) and relieves_lines
            for store in plant.stores:
                is_short |= now[store.unit].power > now[store.unit].high + ROUNDING * scale
            if is_short and plant.auto_start and _start_more(plant, now, offered, results, totals):
                continue
            totals.unserved += span / hours * max(-over, 0.0)
            totals.surplus += span / hours * max(over, 0.0)
            _account(plant, now, offered, span, span / hours, results, lines, totals)
            left -= span
    for row, unit in enumerate(now):
        result = results[row]
        result.on, result.energy, result.since, result.meter = unit.on, unit.energy, unit.since, unit.meter
        result.setpoint, result.held = orders[row].setpoint, orders[row].held
        unit.beyond = 0.0
