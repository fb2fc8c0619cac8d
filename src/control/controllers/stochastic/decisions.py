"""Turn a choice of the dynamic program, or a plan in which every node is dispatched freely, into a decision."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from control.controllers.limits import keep_within_limits
from control.cost_to_go.backward import GENERATORS_HIGH, STORAGE_IDLE
from control.cost_to_go.choices import Choices
from control.microgrid.grid import Microgrid
from control.microgrid.priority import constant_setpoints
from control.microgrid.roles import lead_stores
from control.plant.arrays import decision_of, orders_of, plant_arrays, status_of
from control.signals import Decision, State

if TYPE_CHECKING:
    from control.model.plan import Plan


def by_droop(grid: Microgrid, choices: Choices) -> Decision:
    """The best choice, for a plant whose units saturating droop can put in order."""
    chosen, mode = choices.best
    on = dict(zip(grid.generators, choices.values.commitments[chosen].tolist(), strict=True))
    setpoints, held = constant_setpoints(grid, generators_first=mode == GENERATORS_HIGH), frozenset[str]()
    if mode == STORAGE_IDLE:
        running = [unit for name, unit in grid.generators.items() if on[name]]
        lowest, highest = sum(unit.min_power for unit in running), sum(unit.max_power for unit in running)
        net_load = choices.chances @ choices.scenarios @ grid.net_load_signs
        loading = (net_load - lowest) / max(highest - lowest, 1e-300)
        if 0 < loading < 1:
            # Storage that took its share of the swings would only lose energy.
            held = frozenset([*grid.storage, *grid.renewables])
            setpoints |= {name: unit.max_power for name, unit in grid.renewables.items()}
            for name, unit in grid.generators.items():
                setpoints[name] = float(unit.min_power + loading * (unit.max_power - unit.min_power))
        elif loading >= 1:
            setpoints = constant_setpoints(grid, generators_first=True)
    return Decision(on, setpoints | {name: 0.0 for name, runs in on.items() if not runs}, saturating=True, held=held)


def sparing_storage(grid: Microgrid, planned: Decision, choices: Choices) -> Decision:
    """Under the model's droop, storage takes a share of every swing. Hold it instead where it is best left idle."""
    idle = by_droop(grid, choices)
    if planned.fallback or not idle.held or idle.on != planned.on:
        return planned
    return replace(planned, setpoints=idle.setpoints, held=idle.held)


def by_price(grid: Microgrid, state: State, choices: Choices) -> Decision:
    """The best choice, for any plant: every unit is held at its least power, so the plant raises the cheapest first."""
    chosen, mode = choices.best
    on = dict(zip(grid.generators, choices.values.commitments[chosen].tolist(), strict=True))
    setpoints = {name: unit.traits.rating if unit.traits.is_capped else -1e12 for name, unit in grid.units.items()}
    power, leads = float(choices.power[choices.central, chosen, mode]), choices.values.source.leads
    usable = sum(grid.storage[name].usable_energy for name in leads)
    setpoints |= {name: power * grid.storage[name].usable_energy / usable for name in leads}
    worth = _energy_values(state, choices, chosen, float(choices.energy[choices.central, chosen, mode]))
    return Decision(on, setpoints, True, held=frozenset(grid.units), energy_values=worth, relieves_lines=True)


def from_free_plan(grid: Microgrid, state: State, plan: Plan, choices: Choices, keeps_caps: bool) -> Decision:
    """Hold every unit at its power in the central scenario. The plant meets the rest by the values of energy."""
    nodes, leads = plan.tree.children[0], lead_stores(grid)
    central = nodes[choices.central]
    on = {name: bool(values[central]) for name, values in plan.on.items()}
    setpoints = {name: float(values[central]) if on.get(name, True) else 0.0 for name, values in plan.power.items()}
    for column, (name, unit) in enumerate(grid.renewables.items(), len(grid.loads)):
        is_cut = setpoints[name] < min(plan.tree.values[central, column], unit.max_power) - 1e-6 * unit.max_power
        setpoints[name] = float(plan.power[name][nodes].max()) if is_cut and keeps_caps else unit.max_power

    chosen = int((choices.values.commitments != list(on.values())).sum(axis=1).argmin())
    worth = _energy_values(state, choices, chosen, sum(float(plan.energy[name][central]) for name in leads))
    return Decision(on, setpoints, True, held=frozenset(grid.units), energy_values=worth, relieves_lines=True)


def within_limits(grid: Microgrid, state: State, decision: Decision, cases: np.ndarray) -> Decision:
    """For units that must not be driven into their limits. `cases` is the expected, the hard and the easy series."""
    orders, offers = orders_of(grid, decision), grid.conditions(cases, state.time, grid.dispatch_hours).offers()
    keep_within_limits(plant_arrays(grid), status_of(grid, state), orders, *offers, grid.dispatch_hours)
    return decision_of(grid, orders)


def _energy_values(state: State, choices: Choices, chosen: int, energy: float) -> dict[str, float]:
    source, central = choices.values.source, choices.central
    worth = dict.fromkeys(source.leads, float(choices.program.worth(choices.after[central, chosen], energy)))
    for name, value in choices.others.items():
        worth[name] = float(source.others[name].program.worth(value[central], state.energy[name]))
    return worth
