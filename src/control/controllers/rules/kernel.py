"""The rules' logic, compiled, and a replay under it that never leaves machine code."""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.controllers.limits import keep_within_limits
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.storage_physics import power_range
from control.plant.arrays import PlantArrays
from control.plant.fleet import choose_cheapest, lacking, least_running, note_locks, running_rate
from control.plant.kernel import follow_orders

PAYBACK_HOURS = 2.0
"""A start is worth its cost if a cheaper set wins that back in this time."""


class Levels(NamedTuple):
    """A rule's settings as plain numbers."""

    runs_full: bool
    saturating: bool
    covers_net_load: bool
    start_level: float
    charge_level: float
    hours: float
    """Until the rule decides again."""
    start_hours: float
    stop_hours: float


class Sight(NamedTuple):
    """What a rule acts on. Each begins with the dimension of the dispatch step; the first three are offers."""

    expected: np.ndarray
    hard: np.ndarray
    """What must be covered, or a generator starts."""
    recent: np.ndarray
    """What a smaller set must cover, before a generator stops."""
    renewables_suffice: np.ndarray


@compiled
def _count_on(plant: PlantArrays, now: np.ndarray, offers: np.ndarray, level: float, hours: float) -> float:
    """Set what each member can be counted on for, with stores kept above a level. Returns what is left to generate."""
    needed = 0.0
    for row in range(plant.generators, len(now)):
        unit = now[row]
        unit.low, unit.high = offers[row, LOWEST], offers[row, HIGHEST]
        index = plant.units[row].store
        if index >= 0:
            store = plant.stores[index]
            energy = unit.energy - level * (store.max_energy - store.min_energy)
            unit.low, unit.high = power_range(store, plant.power_limits, energy, offers[row], hours)
        needed -= unit.high
    return needed


@compiled
def _is_charging(plant: PlantArrays, now: np.ndarray, level: float) -> bool:
    short = 0.0
    for store in plant.stores:
        if plant.units[store.unit].is_lead:
            usable = store.max_energy - store.min_energy
            short += store.min_energy + level * usable * (1 - 1e-9) - now[store.unit].energy
    return short > 0


@compiled
def _commit(
    plant: PlantArrays, now: np.ndarray, rule: Levels, hard: np.ndarray, recent: np.ndarray, renewables_suffice: bool
) -> None:
    """Keep the running set, unless it is too small or a cheaper one has sufficed for a while."""
    running = 0
    for row in range(plant.generators):
        now[row].out = hard[row, HIGHEST] <= 0
    note_locks(plant, now)
    for row in range(plant.generators):
        running += now[row].chosen
    lead_hours = rule.hours + rule.start_hours
    needed = _count_on(plant, now, hard, rule.start_level, lead_hours)
    if running < least_running(plant, hard) or lacking(plant, now, hard, True):
        if rule.covers_net_load and lacking(plant, now, hard, False):
            for store in plant.stores:
                if plant.units[store.unit].is_lead:
                    needed += max(now[store.unit].high, 0.0)
                    now[store.unit].high = min(now[store.unit].high, 0.0)
            choose_cheapest(plant, now, hard, needed, PAYBACK_HOURS, False)
            for row in range(plant.generators):
                now[row].free &= not now[row].chosen
            needed = _count_on(plant, now, hard, rule.start_level, lead_hours)
        choose_cheapest(plant, now, hard, needed, PAYBACK_HOURS, True)
    elif running and not (rule.runs_full and not renewables_suffice and _is_charging(plant, now, rule.charge_level)):
        for row in range(plant.generators):
            now[row].free &= not (now[row].on and now[row].since < rule.stop_hours - 1e-9)
        needed = _count_on(plant, now, recent, rule.start_level, max(lead_hours, rule.stop_hours))
        present = running_rate(plant, now, recent, needed)
        cheaper = choose_cheapest(plant, now, recent, needed, PAYBACK_HOURS, True) < present + 1e-4 * (present == 0)
        if not cheaper or lacking(plant, now, recent, True):
            note_locks(plant, now)


@compiled
def give_orders(
    plant: PlantArrays, now: np.ndarray, rule: Levels, sight: Sight, step: int, usual: np.ndarray, orders: np.ndarray
) -> None:
    """`usual` holds the orders for every generator running. A held store carries what the generators leave."""
    expected = sight.expected[step]
    _commit(plant, now, rule, sight.hard[step], sight.recent[step], sight.renewables_suffice[step])
    left = 0.0
    for row, traits in enumerate(plant.units):
        order = orders[row]
        order.on = now[row].chosen or row >= plant.generators
        order.setpoint = usual[row].setpoint if order.on else 0.0
        order.held, order.energy_value = usual[row].held, usual[row].energy_value
        if row < plant.generators and order.on:
            left -= expected[row, HIGHEST if rule.runs_full else LOWEST]
        elif not traits.is_firm:
            left -= expected[row, HIGHEST]
    for store in plant.stores:
        order = orders[store.unit]
        if order.held:
            energy, offer = now[store.unit].energy, expected[store.unit]
            order.setpoint = min(max(left, 0.0), power_range(store, plant.power_limits, energy, offer, rule.hours)[1])
            left -= order.setpoint
    if not rule.saturating:
        keep_within_limits(plant, now, orders, expected, expected, expected, rule.hours)


@compiled
def replay_rule(
    plant: PlantArrays,
    now: np.ndarray,
    rule: Levels,
    sight: Sight,
    usual: np.ndarray,
    offers: np.ndarray,
    units: np.ndarray,
    lines: np.ndarray,
    totals: np.ndarray,
) -> None:
    orders = usual.copy()
    for step in range(len(offers)):
        give_orders(plant, now, rule, sight, step, usual, orders)
        follow_orders(
            plant, now, orders, rule.saturating, True, offers[step], rule.hours, units[step], lines[step], totals[step]
        )


@compiled
def worst_in_windows(net_load: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """For each end, the position of the highest net load among so many readings before it."""
    worst = ends - 1
    for index, end in enumerate(ends):
        for position in range(max(end - count, 0), end):
            if net_load[position] > net_load[worst[index]]:
                worst[index] = position
    return worst
