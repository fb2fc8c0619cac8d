"""The rules' logic, compiled, and a replay under it that never leaves machine code.

At each dispatch step a rule does one of three things with its set of running generators.

1. The set falls short of the *hard* case, which is the present load plus a margin. The rule changes to the cheapest
   set that suffices.
2. A cheaper set would have sufficed for the *recent* case, which is the worst of the last `stop_delay` plus a wider
   margin. The rule changes to it, unless it is cycle charging and the battery is below its charge level.
3. Otherwise the set stays.

A set's cost an hour is that of sharing the power that storage cannot give, plus its starts over `PAYBACK_HOURS`. In
quiet hours a generator costs so much more that it runs only if no other set suffices. When a store is to be charged
(`charging.py`), generators are added to the set until they can do so, and run at full power.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled, copy_into
from control.controllers.limits import keep_within_limits
from control.controllers.rules.charging import set_charging
from control.economics.adequacy import shortfall
from control.economics.commitment import FREE, ON, forced, generators_lacking
from control.economics.merit_order import Economics, running_rate
from control.fields import MOMENT
from control.microgrid.conditions import (
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LEAST_GENERATORS,
    LOWEST,
    SparseOffers,
    unpack,
)
from control.microgrid.storage_physics import power_range
from control.plant.arrays import PlantArrays
from control.plant.kernel import follow_commands

PAYBACK_HOURS = 2.0
"""A start is worth its cost if a cheaper set wins that back in this time."""
MOST_ENUMERATED = 8
"""With more generators free to switch, a set is improved one swap at a time, instead of all sets being tried."""
RATING, NET_LOAD, LOAD = range(3)
"""What sets the generators' power in cycle charging."""
EXPECTED, HARD, RECENT = range(3)
"""The cases that a rule looks at. The expected one has no margin."""


class RuleKeys(NamedTuple):
    """A rule's settings as plain numbers. Levels are shares of the usable energy."""

    runs_full: bool
    saturating: bool
    covers_net_load: bool
    start_level: float
    charge_level: float
    hours: float
    """Until the rule decides again."""
    start_hours: float
    stop_hours: float
    follows: int = RATING
    run_level: float = 1.0
    charge_power: float = 0.0


class RuleCases(NamedTuple):
    """What a rule acts on, by dispatch step."""

    offers: SparseOffers
    """Its parts are the EXPECTED, the HARD and the RECENT case."""
    renewables_suffice: np.ndarray
    """Whether they have covered the load throughout `stop_delay`."""
    goals: np.ndarray
    """(step, goal), from `charge_goals`."""


class SetSearch(NamedTuple):
    """The arrays in which a rule looks for a set of generators."""

    economics: Economics
    cases: RuleCases
    expected: np.ndarray
    """The offers (member, field) of the expected case."""
    offers: np.ndarray
    """Those of the case that a set must cover, with each store's range cut to what the rule counts on."""
    on: np.ndarray
    """By generator: the set in hand."""
    is_free: np.ndarray
    best: np.ndarray
    charging: np.ndarray
    """By member: the power with which a store is to be charged."""
    charging_setpoints: np.ndarray
    """By unit: the setpoints under which running generators charge the stores."""
    has_reserve: bool
    """Whether the plant ever asks for a reserve."""


@compiled(forceinline=True)
def _take_case(
    plant: PlantArrays, now: np.ndarray, search: SetSearch, step: int, case: int, level: float, hours: float
) -> None:
    """Count on each store for the power that it can hold for so many hours without falling below a level."""
    for store in plant.stores:  # The last case has cut these, and `unpack` writes only the entries that change.
        for field in (LOWEST, HIGHEST):
            search.offers[store.unit, field] = search.cases.offers.usual[store.unit, field]
    unpack(search.cases.offers, step, case, search.offers)
    for store in plant.stores:
        energy = now[store.unit].energy - level * (store.max_energy - store.min_energy)
        low, high = power_range(store, plant.power_limits, energy, search.offers[store.unit], hours)
        search.offers[store.unit, LOWEST], search.offers[store.unit, HIGHEST] = low, high


@compiled(forceinline=True)
def _keep_running_set(plant: PlantArrays, now: np.ndarray, search: SetSearch, offers: np.ndarray) -> None:
    """Take in hand the set that switches only what it must."""
    for row in range(plant.generators):
        must = forced(plant.units[row], offers[row], now[row].on, now[row].since)
        search.is_free[row], search.on[row] = must == FREE, now[row].on if must == FREE else must == ON


@compiled(forceinline=True)
def _shortfall(search: SetSearch, with_reserve: bool) -> float:
    return shortfall(search.economics, search.offers, search.on, 0.0, 0.0, with_reserve and search.has_reserve)


@compiled(forceinline=True)
def _hourly_cost(search: SetSearch) -> float:
    """Of the set in hand, with its generators equally loaded, as droop would have them."""
    offers, generators = search.offers, search.economics.generators
    needed = low = high = rate = 0.0
    for row in range(len(offers)):
        if row >= generators:
            needed -= offers[row, HIGHEST]
        elif search.on[row]:
            low, high = low + offers[row, LOWEST], high + offers[row, HIGHEST]
    loading = min(max((needed - low) / (high - low), 0.0), 1.0) if high > low else 0.0
    for row in range(generators):
        if search.on[row]:
            power = offers[row, LOWEST] + loading * (offers[row, HIGHEST] - offers[row, LOWEST])
            rate += offers[row, FIXED_COST] + offers[row, EMERGENCY_COST] + running_rate(offers[row], power)
    return rate


@compiled(forceinline=True)
def _cost_with_starts(now: np.ndarray, search: SetSearch) -> float:
    """Of the set in hand, an hour."""
    switches, starts, meters = 0, 0.0, 0.0
    for row, on in enumerate(search.on):
        meters += now[row].meter if on else 0.0
        if on != now[row].on:
            switches += 1
            starts += search.economics.units[row].start_cost if on else 0.0
    cost = _hourly_cost(search) + starts / PAYBACK_HOURS
    # Of equal sets, the one with the fewest switches wins, and then the one that has run least.
    return cost + (1 + cost) * (1e-5 * switches + 1e-12 * meters)


@compiled
def _take_best_set(now: np.ndarray, search: SetSearch, with_reserve: bool) -> float:
    """Switch the free generators to the best set, and return its cost an hour.

    What counts against a set is, gravest first: too few generators, too little power, and its cost.
    """
    on, best, count, free = search.on, search.best, len(search.on), 0
    for row in range(count):
        best[row], free = on[row], free + search.is_free[row]
    tries_all = free <= MOST_ENUMERATED
    least, improved = (count + 1 + int(search.offers[0, LEAST_GENERATORS]), np.inf, np.inf), True
    while improved:
        improved = False
        for trial in range(-1, 1 << free if tries_all else count * count):  # The first is the set in hand.
            bits = trial
            for row in range(count):
                if search.is_free[row] and tries_all and trial >= 0:
                    on[row], bits = bool(bits & 1), bits >> 1
                elif search.is_free[row]:
                    on[row] = best[row] != (trial >= 0 and (row == trial // count or row == trial % count))
            cost = _cost_with_starts(now, search)
            if (0, 0.0, cost) >= least:  # It would lose even if nothing were lacking.
                continue
            short = float(np.float32(_shortfall(search, with_reserve)))  # Rounding must not decide between equals.
            rank = generators_lacking(search.economics, search.offers, on), short, cost
            if rank < least:
                least, improved = rank, trial >= 0 and not tries_all
                for row in range(count):
                    best[row] = on[row]
    for row in range(count):
        on[row] = best[row]
    return least[2]


@compiled(forceinline=True)
def _is_below(plant: PlantArrays, now: np.ndarray, level: float) -> bool:
    short = 0.0
    for store in plant.stores:
        if plant.units[store.unit].is_lead:
            usable = store.max_energy - store.min_energy
            short += store.min_energy + level * usable * (1 - 1e-9) - now[store.unit].energy
    return short > 0


@compiled(forceinline=True)
def _commit(plant: PlantArrays, now: np.ndarray, rule: RuleKeys, step: int, search: SetSearch) -> None:
    """Leave the set to run in `search.on`."""
    expected, ahead = search.expected, rule.hours + rule.start_hours
    _keep_running_set(plant, now, search, expected)
    _take_case(plant, now, search, step, HARD, rule.start_level, ahead)
    if generators_lacking(search.economics, expected, search.on) or _shortfall(search, True):
        if rule.covers_net_load and _shortfall(search, False):
            # First find a set that carries the load without the lead stores. Then add to it for the reserve.
            for store in plant.stores:
                if plant.units[store.unit].is_lead:
                    search.offers[store.unit, HIGHEST] = min(search.offers[store.unit, HIGHEST], 0.0)
            _take_best_set(now, search, False)
            for row in range(plant.generators):
                search.is_free[row] &= not search.on[row]
            _take_case(plant, now, search, step, HARD, rule.start_level, ahead)
        _take_best_set(now, search, True)
        return

    runs = runs_in_quiet = False
    for row in range(plant.generators):
        runs |= search.on[row]
        if expected[row, EMERGENCY_COST]:
            runs_in_quiet |= search.on[row]
        else:
            search.is_free[row] &= not (now[row].on and now[row].since < rule.stop_hours - MOMENT)
    goes_on = rule.runs_full and not (runs_in_quiet or search.cases.renewables_suffice[step])
    if not runs or (goes_on and _is_below(plant, now, rule.charge_level)):
        return
    _take_case(plant, now, search, step, RECENT, rule.start_level, max(ahead, rule.stop_hours))
    present = _hourly_cost(search)
    is_cheaper = _take_best_set(now, search, True) < present + 1e-4 * (present == 0)
    if not is_cheaper or _shortfall(search, True):
        _keep_running_set(plant, now, search, expected)


@compiled(forceinline=True)
def _charging_loading(plant: PlantArrays, rule: RuleKeys, offers: np.ndarray, on: np.ndarray) -> float:
    """Where between their least and their most power cycle charging holds the running generators, from 0 to 1."""
    least = most = 0.0
    wanted = rule.charge_power
    for row, traits in enumerate(plant.units):
        if row < plant.generators:
            least, most = least + on[row] * offers[row, LOWEST], most + on[row] * offers[row, HIGHEST]
        elif traits.is_load or (traits.is_capped and rule.follows == NET_LOAD):
            wanted -= offers[row, HIGHEST]
    wanted = rule.run_level * most if rule.follows == RATING else wanted
    return min(max((wanted - least) / (most - least), 0.0), 1.0) if most > least else 1.0


@compiled
def _add_for_charging(plant: PlantArrays, now: np.ndarray, search: SetSearch, step: int, hours: float) -> None:
    """Stop no generator, and add the cheapest that can give `search.charging` besides the load."""
    offers = search.expected
    _take_case(plant, now, search, step, EXPECTED, 0.0, hours)
    for store in plant.stores:
        search.offers[store.unit, HIGHEST] = -search.charging[store.unit]
    for row in range(plant.generators):
        is_free = forced(plant.units[row], offers[row], now[row].on, now[row].since) == FREE
        is_free &= not offers[row, EMERGENCY_COST]
        search.on[row] |= is_free and now[row].on
        search.is_free[row] = is_free and not search.on[row]
    _take_best_set(now, search, False)


@compiled
def give_commands(
    plant: PlantArrays,
    now: np.ndarray,
    rule: RuleKeys,
    step: int,
    search: SetSearch,
    usual: np.ndarray,
    commands: np.ndarray,
) -> None:
    """Fill `commands`, given the `usual` ones for every generator running. A held store carries what is left."""
    expected, goals, left = search.expected, search.cases.goals[step], 0.0
    unpack(search.cases.offers, step, EXPECTED, expected)
    _commit(plant, now, rule, step, search)
    if len(goals) and set_charging(plant, now, goals, expected, rule.hours, rule.start_hours, search.charging):
        _add_for_charging(plant, now, search, step, rule.hours)
    charged = search.charging.sum() if len(goals) else 0.0
    loading = 1.0 if charged else _charging_loading(plant, rule, expected, search.on) if rule.runs_full else 0.0
    for row, traits in enumerate(plant.units):
        command = commands[row]
        command.on = row >= plant.generators or search.on[row]
        command.setpoint = (search.charging_setpoints[row] if charged else usual[row].setpoint) if command.on else 0.0
        command.held, command.fixed, command.energy_value = usual[row].held, usual[row].fixed, usual[row].energy_value
        if row < plant.generators and command.on:
            power = expected[row, LOWEST] + loading * (expected[row, HIGHEST] - expected[row, LOWEST])
            if rule.runs_full and loading < 1:
                command.setpoint, command.held = power, True
            left -= power
        elif not traits.is_firm:
            left -= expected[row, HIGHEST]
    for row in range(plant.generators + len(plant.stores), len(commands) if charged else 0):
        if plant.units[row].is_firm:  # A link gives what the generators leave of the charge.
            commands[row].setpoint = min(max(left + charged, 0.0), expected[row, HIGHEST])
            left -= commands[row].setpoint
    for store in plant.stores:
        command = commands[store.unit]
        if command.held and charged and search.charging[store.unit]:
            command.setpoint = -search.charging[store.unit]
        elif command.held:
            energy, offer = now[store.unit].energy, expected[store.unit]
            command.setpoint = min(max(left, 0.0), power_range(store, plant.power_limits, energy, offer, rule.hours)[1])
            left -= command.setpoint
    if not rule.saturating:
        keep_within_limits(plant, now, commands, expected, expected, expected, rule.hours)


@compiled
def replay_rule(
    plant: PlantArrays,
    now: np.ndarray,
    rule: RuleKeys,
    search: SetSearch,
    usual: np.ndarray,
    actual: SparseOffers,
    units: np.ndarray,
    lines: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Let the plant follow the rule through the `actual` offers, and fill its records."""
    commands, offers = usual.copy(), np.empty((actual.values.shape[2], *actual.usual.shape))
    for substep in range(len(offers)):
        copy_into(actual.usual.reshape(-1), offers[substep].reshape(-1))
    for step in range(len(totals)):
        give_commands(plant, now, rule, step, search, usual, commands)
        for substep in range(len(offers)):
            unpack(actual, step, substep, offers[substep])
        follow_commands(
            plant, now, commands, rule.saturating, True, offers, rule.hours, units[step], lines[step], totals[step]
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
