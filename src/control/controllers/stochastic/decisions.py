"""Turn the first stage of a solved tree into commitment and setpoints."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from control.compiled import compiled
from control.controllers.limits import keep_within_limits
from control.cost_to_go.bellman import Stages
from control.cost_to_go.lookahead import Lookahead
from control.cost_to_go.strategies import GENERATORS_HIGH, STORAGE_IDLE
from control.cost_to_go.tree import TreeSolution
from control.memo import once_for_each
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.grid import Microgrid
from control.microgrid.roles import constant_setpoints
from control.plant.arrays import PlantArrays, blank_commands, commands_of, decision_of, plant_arrays, status_of
from control.signals import Decision, State

if TYPE_CHECKING:
    from control.plan import Plan


def by_droop(solution: TreeSolution) -> Decision:
    """The recursion's best choice, for a plant whose units saturating droop can put in order of cost."""
    grid, (chosen, strategy) = solution.recursion.grid, solution.best
    plant, commands = plant_arrays(grid), blank_commands(grid)
    set_droop_commands(plant, droop_setpoints(grid), solution.stages, solution.on[chosen], strategy, commands)
    held = frozenset(compress(grid.units, commands["held"].tolist()))
    setpoints = dict(zip(grid.units, commands["setpoint"].tolist(), strict=False))
    return Decision(solution.commitment, setpoints, saturating=True, held=held)


@once_for_each
def droop_setpoints(grid: Microgrid) -> np.ndarray:
    """The `constant_setpoints` by unit: a row with storage before the generators, and one with them first."""
    return np.array([list(constant_setpoints(grid, first).values()) for first in (False, True)])


@compiled
def set_droop_commands(
    plant: PlantArrays, setpoints: np.ndarray, stages: Stages, on: np.ndarray, strategy: int, commands: np.ndarray
) -> None:
    """Write into `commands` the setpoints, from `droop_setpoints`, under which droop carries out a strategy.

    For idle storage, the generators share the expected net load. Storage is then held, since a share of the swings
    would only lose energy.
    """
    offers, loading = stages.offers[1], 1.0 if strategy == GENERATORS_HIGH else 0.0
    if strategy == STORAGE_IDLE:
        net_load = lowest = highest = 0.0
        for node in range(1, stages.first_node[2]):
            net_load += stages.chances[0, node - 1] * stages.net_load[node]
        for row in range(plant.generators):
            lowest, highest = lowest + on[row] * offers[row, LOWEST], highest + on[row] * offers[row, HIGHEST]
        loading = (net_load - lowest) / max(highest - lowest, 1e-300)
    is_idle = 0 < loading < 1
    for row, setpoint in enumerate(setpoints[int(loading >= 1)]):
        command = commands[row]
        command.setpoint, command.held = setpoint, is_idle and row >= plant.generators
        if row < plant.generators:
            shared = offers[row, LOWEST] + loading * (offers[row, HIGHEST] - offers[row, LOWEST])
            command.on, command.setpoint = on[row], (shared if is_idle else setpoint) if on[row] else 0.0
        elif is_idle and not plant.units[row].is_firm:
            command.setpoint = plant.units[row].rating


def sparing_storage(planned: Decision, solution: TreeSolution) -> Decision:
    """Under the model's droop, storage takes a share of every swing. Hold it instead where it is best left idle."""
    if solution.best[1] != STORAGE_IDLE or not (idle := by_droop(solution)).held or idle.on != planned.on:
        return planned
    return replace(planned, setpoints=idle.setpoints, held=idle.held)


def by_held_units(
    source: Lookahead, solution: TreeSolution, plan: Plan | None = None, keeps_caps: bool = False
) -> Decision:
    """Hold every unit at its power in the central node. The plant meets the rest by the values of stored energy.

    The powers are the model's if there is a `plan`, and else the recursion's. Renewables are left uncapped, unless
    the plan curtails them and `keeps_caps` says that it may have a reason which the plant does not know.
    """
    grid, tree, central = source.grid, solution.tree, solution.central
    caps = {name: unit.max_power for name, unit in grid.renewables.items()}
    if plan is None:
        on, powers, chosen = solution.commitment, solution.central_powers(), solution.best[0]
    else:
        on = {name: bool(values[central]) for name, values in plan.on.items()}
        powers = {name: float(values[central]) if on.get(name, True) else 0.0 for name, values in plan.power.items()}
        chosen = int((solution.on != list(on.values())).sum(axis=1).argmin())
        for column, (name, rating) in enumerate(caps.items() if keeps_caps else (), len(grid.loads)):
            if powers[name] < min(tree.values[central, column], rating) - 1e-6 * rating:
                caps[name] = float(plan.power[name][tree.first_stage].max())
    worth = solution.worth(chosen)
    for name, value in solution.priced.items():
        worth[name] = float(source.priced[name].worth(value[central], solution.state.energy[name]))
    return Decision(on, powers | caps, True, held=frozenset(grid.units), energy_values=worth, relieves_lines=True)


def within_limits(grid: Microgrid, state: State, decision: Decision, cases: np.ndarray) -> Decision:
    """For units that must not be driven into their limits. `cases` is the expected, the hard and the easy series."""
    offers = grid.conditions(cases, state.time, grid.dispatch_hours, state.time).offers()
    commands = commands_of(grid, decision)
    keep_within_limits(plant_arrays(grid), status_of(grid, state), commands, *offers, grid.dispatch_hours)
    return decision_of(grid, commands)
