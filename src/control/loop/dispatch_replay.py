"""The dispatch steps between two plans of the default controller, replayed in compiled code.

The tree of a dispatch step depends on the readings before it, and not on what was done. So a step's trees are all
prepared at once, and one loop solves each and lets the plant follow. It gives what `PlannedStep` would, step by step.
"""

import time

import numpy as np

from control.compiled import compiled
from control.controllers.stochastic.controller import PlannedStep
from control.controllers.stochastic.decisions import droop_setpoints, set_droop_commands
from control.cost_to_go.bellman import Setup, Stages
from control.cost_to_go.commitments import is_listed
from control.cost_to_go.lookahead import SolvedChain
from control.cost_to_go.staging import SMOOTHED_HOURS
from control.cost_to_go.tree import RootState, TreeNodes, solve_stages, tree_stages
from control.loop.measurements import Measurements
from control.loop.results import ReplayRecord
from control.memo import once_for_each
from control.microgrid.grid import Microgrid
from control.plant.arrays import PlantArrays, commands_of, plant_arrays
from control.plant.kernel import follow_commands
from control.signals import Decision


def run_dispatches(step: PlannedStep, period: Measurements, row: int, status: np.ndarray, record: ReplayRecord) -> int:
    """Replay the rest of a step from its second row on, and return the row at which the caller is to go on.

    That is earlier than the step's end if a reading is missing or calls for an oversized commitment, or if the plant
    has started generators for which the cost-to-go was not worked out. `status` is moved on.
    """
    began, first_row = time.perf_counter(), row
    grid, recursion, ahead = step.controller.grid, step.controller.lookahead.recursion, step.cost_to_go.solved
    recent = period.recent_readings(row, grid.dispatches - 1, SMOOTHED_HOURS)
    if recent is None or step.cost_to_go.underrates(recent[:, -1]):
        return row
    elapsed, commands = np.arange(1, grid.dispatches), _usual_commands(grid).copy()
    for part in (slice(-1), slice(-1, None)) if len(elapsed) > 1 else (slice(None),):
        trees = step.staging.stack(elapsed[part], recent[part], period.hours)
        rows = slice(row, row + len(trees.values))
        stages = tree_stages(recursion, ahead, trees, None if period.times is None else period.times[rows, None])
        nodes = TreeNodes(trees.guard, trees.lead, trees.step_net_load)
        plant = plant_arrays(grid), status, commands, droop_setpoints(grid), period.offers[rows]
        filled = record.units[rows], record.lines[rows], record.totals[rows]
        row += _dispatch_and_follow(recursion.setup, ahead, stages, nodes, *plant, *filled)
        if row < rows.stop:
            break
    done = record.decided[first_row:row]
    done["seconds"], done["decided"] = (time.perf_counter() - began) / max(len(done), 1), True
    return row


@once_for_each
def _usual_commands(grid: Microgrid) -> np.ndarray:
    """What `set_droop_commands` leaves as it is."""
    return commands_of(grid, Decision(dict.fromkeys(grid.generators, False), dict.fromkeys(grid.units, 0.0)))


@compiled
def _dispatch_and_follow(
    setup: Setup,
    ahead: SolvedChain,
    stack: Stages,
    nodes: TreeNodes,
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    setpoints: np.ndarray,
    offers: np.ndarray,
    units: np.ndarray,
    lines: np.ndarray,
    totals: np.ndarray,
) -> int:
    """For each tree of a stack, with the true `offers` and the records of its dispatch step. Returns the count done."""
    root = RootState(np.empty(plant.generators, np.bool_), np.empty(plant.generators), np.empty(len(plant.stores)))
    for tree in range(len(offers)):
        for row in range(plant.generators):
            root.running[row], root.since[row] = status[row].on, status[row].since
        for index, store in enumerate(plant.stores):
            root.energy[index] = status[store.unit].energy
        if not is_listed(root.running, ahead.commitments):
            return tree
        stages = Stages(
            stack.first_node,
            stack.starts[tree],
            stack.hours[tree],
            stack.spans,
            stack.offers[tree],
            stack.net_load[tree],
            stack.chances,
            stack.rises,
            stack.margin_offers,
            stack.shortfall_price,
            stack.has_reserve,
            stack.is_oversized,
        )
        its_nodes = TreeNodes(nodes.guard, nodes.lead, nodes.step_net_load[tree])
        _, cost, _, on = solve_stages(setup, ahead, stages, its_nodes, root, False)
        chosen, strategy = divmod(cost.argmin(), cost.shape[1])
        set_droop_commands(plant, setpoints, stages, on[chosen], strategy, commands)
        hours = setup.dispatch_hours
        follow_commands(
            plant, status, commands, True, False, offers[tree], hours, units[tree], lines[tree], totals[tree]
        )
    return len(offers)
