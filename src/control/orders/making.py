"""From a controller's decision to orders.

A decision's setpoints are the intercepts of droop lines, and lean on the simulated plant to move further units when
those lines end. Orders must say all that outright. So the decision is tried on the plant in the likely and the extreme
cases. A unit that keeps one power throughout is ordered to hold it, and every unit that moves is ordered to follow.

Followers share each swing. A generator that does so leaves its best power whenever the wind rises, where the decision
would have charged the battery. So only the units that the decision moves first share, and the others are backups.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from control.microgrid.conditions import HIGHEST
from control.microgrid.grid import Microgrid
from control.orders.audit import as_decision, audit, audit_setpoints
from control.orders.causes import causes_of, next_switch
from control.orders.orders import TABLES, Level, Mode, Orders, UnitOrder, switched
from control.orders.situation import TOLERANCE, Situation
from control.signals import Decision, Outlook, State, Trigger

LEVEL_GAP, UNDOING_GAP = 0.002, 0.02
"""The least distance of a level from the present charge, as a share of the usable energy. The second is for a level
that would undo a switch in the same orders. It would make every other switch late."""
NUDGES = np.geomspace(1e-3, 1, 7)
"""The shares by which the load is raised and lowered, to find the units that move first."""


def orders_for(grid: Microgrid, state: State, outlook: Outlook, decision: Decision) -> dict[str, Any]:
    """A decision as plain values by kind and unit, with every power within its unit's limits.

    The decision is audited, but kept whatever is found. `issue_orders` replaces one that fails, and returns `Orders`.

    Parameters
    ----------
    grid
        The plant, with its trips and deratings (`Microgrid.impaired`).
    state, outlook
        What the controller decided from.
    decision
        What it decided.

    Returns
    -------
    `Orders.to_dict()`, whose keys the manual's page on planning gives.
    """
    situation = Situation(grid, state, outlook)
    return explained(situation, decision, audited_orders(situation, decision)).to_dict()


def audited_orders(situation: Situation, decision: Decision) -> Orders:
    """The units' orders and the audit's findings, without levels and causes."""
    grid, was_on = situation.grid, situation.state.on
    units = unit_orders(situation, decision)
    start, stop = switched(was_on, decision.on)
    findings = {found.code: found for found in (*audit_setpoints(situation, decision), *audit(situation, units))}
    return Orders(
        units,
        start,
        stop,
        stop_waits=any(map(situation.in_service, stop)) and any(grid.generators[name].start_time for name in start),
        watch_lines=tuple(name for name, line in grid.lines.items() if line.max_power),
        findings=tuple(findings.values()),
    )


def explained(situation: Situation, decision: Decision, orders: Orders) -> Orders:
    """The orders with their levels, their causes and the next start or stop."""
    orders = replace(orders, levels=tuple(levels_of(situation, decision, orders)))
    return replace(orders, causes=causes_of(situation, orders), next_switch=next_switch(situation, decision, orders))


def unit_orders(situation: Situation, decision: Decision) -> dict[str, UnitOrder]:
    """An order for every unit, under which the plant does what it would under the decision."""
    grid, count = situation.grid, len(situation.grid.units)
    changes = np.concatenate([[0], NUDGES, -NUDGES])[:, None] * (grid.net_load_signs > 0)
    power = situation.run(decision, situation.expected * (1 + changes), settled=True).units["power"][:, 0, :count]
    settled = power[0]
    following = _followers(situation, decision, settled)
    backups = _backups(situation, np.abs(power[1:] - settled).reshape(2, -1, count).max(axis=0), following)
    orders: dict[str, UnitOrder] = {}
    for kind, table in TABLES.items():
        for name, unit in getattr(grid, kind).items():
            (low, high), runs = situation.limits[name], decision.on.get(name)
            cap = high if unit.droop_gain and name not in decision.held else decision.setpoints[name]
            orders[name] = UnitOrder(
                table,
                "follow" if name in following else "power",
                0.0 if runs is False else _clipped(settled[len(orders)], low, high),
                run=None if runs is None else bool(runs),
                cap=_clipped(cap, 0.0, high) if situation.traits[name].is_capped else None,
                in_service=situation.in_service(name),
                backup=name in backups,
            )
    return _with_curtailment(situation, orders)


def _clipped(power: float, low: float, high: float) -> float:
    return float(min(max(power, low), high)) + 0.0  # The sum turns -0.0 into 0.0.


def _followers(situation: Situation, decision: Decision, settled: np.ndarray) -> set[str]:
    """The units that leave their `settled` power before the next plan, in some case. Renewables are all among them."""
    grid, cases = situation.grid, np.vstack([situation.likely, situation.extreme])
    power = situation.run(decision, cases, situation.steps_left).units["power"][..., : len(settled)]
    moves = dict(zip(grid.units, np.abs(power - settled).max(axis=(0, 1)), strict=True))
    ready = {name: own for name, own in situation.traits.items() if situation.in_service(name)}
    ready = {name: traits for name, traits in ready.items() if decision.on.get(name, True)}
    following = {name for name, traits in ready.items() if traits.is_capped or moves[name] > TOLERANCE * traits.rating}
    # Something that can hold the frequency must follow, even where no case moves it.
    sources = [name for name in ready if name in situation.frequency_holders]
    forming = [name for name in sources if name in grid.generators or name in grid.grid_formers]
    if not following.intersection(forming if grid.min_generators_on else sources):
        following.update(forming or sources)
    return following


def _backups(situation: Situation, moves: np.ndarray, following: set[str]) -> set[str]:
    """The firm followers that stand still at the least nudge that moves one of them. `moves` is (nudge, unit)."""
    firm = {name: traits.rating for name, traits in situation.traits.items() if traits.is_firm and name in following}
    for row in moves.tolist():
        moved = dict(zip(situation.traits, row, strict=True))
        still = {name for name, rating in firm.items() if moved[name] <= TOLERANCE * rating}
        if len(still) < len(firm):
            return still
    return set()


def _with_curtailment(situation: Situation, orders: dict[str, UnitOrder]) -> dict[str, UnitOrder]:
    """Let renewables follow only if their caps alone could cause a surplus, and give followers their expected power."""
    grid = situation.grid
    gale = np.where(grid.net_load_signs > 0, situation.extreme[1], situation.gale)
    cases = np.vstack([situation.likely, situation.extreme, gale])
    decision = as_decision(orders)
    expected = situation.run(decision, cases[:1], settled=True).units["power"][0, 0]
    power = situation.run(decision, cases, situation.steps_left).units["power"]
    available = situation.offers(cases)[:, None, :, HIGHEST]
    is_curtailed = any(
        (power[..., row] < np.minimum(available[..., row], order.cap) - TOLERANCE * order.cap).any()
        for row, order in enumerate(orders.values())
        if order.cap
    )
    is_alone = not any(order.follows and order.cap is None for order in orders.values())
    for row, (name, order) in enumerate(orders.items()):
        if order.follows:
            mode: Mode = "follow" if order.cap is None or is_curtailed or is_alone else "power"
            orders[name] = replace(order, mode=mode, power=_clipped(expected[row], *situation.limits[name]))
    return orders


def levels_of(situation: Situation, decision: Decision, orders: Orders) -> Iterator[Level]:
    """The decision's triggers, each with the orders that hold from its level on."""
    grid, state = situation.grid, situation.state
    for trigger in decision.triggers() if decision.triggers else ():
        start, stop = switched(orders.on, trigger.then.on)
        gap = UNDOING_GAP if {*start, *stop} & {*orders.start, *orders.stop} else LEVEL_GAP
        if not all(map(situation.in_service, trigger.storage)) or (energy := _level(situation, trigger, gap)) is None:
            continue
        usable = {name: grid.storage[name].usable_energy for name in trigger.storage}
        change = (energy - sum(state.energy[name] for name in usable)) / sum(usable.values())
        there = replace(
            state,
            energy={**state.energy, **{name: state.energy[name] + change * usable[name] for name in usable}},
            on=orders.on,
            hours_since_switch={},
        )
        later = situation.with_state(there)
        then = unit_orders(later, trigger.then)
        # A start is never withheld. A stop is, if the orders after it would fail the audit.
        if start if trigger.falling else stop and not any(found.fails for found in audit(later, then)):
            yield Level(trigger.storage, "below" if trigger.falling else "above", energy, start, stop, then)


def _level(situation: Situation, trigger: Trigger, least_share: float) -> float | None:
    """A trigger's energy, at least a share of the usable energy away from the present charge. None if it cannot be.

    A level for a start moves at most half-way to the floor, to leave time for the start.
    """
    stores = [situation.grid.storage[name] for name in trigger.storage]
    present = sum(situation.state.energy[name] for name in trigger.storage)
    floor, ceiling = sum(store.min_energy for store in stores), sum(store.max_energy for store in stores)
    gap = least_share * (ceiling - floor)
    if trigger.falling:
        return min(trigger.energy, present - min(gap, (present - floor) / 2)) if present - floor > gap / 2 else None
    return max(trigger.energy, min(present + gap, ceiling)) if ceiling - present > gap / 4 else None
