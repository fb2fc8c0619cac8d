"""Sample the cost-to-go where the leaves of a tree can end up."""

import numpy as np

from control.dynamic.chain import totals
from control.dynamic.cost_to_go import Values, feasible_now
from control.dynamic.lumped import level_at
from control.model.terminal import TerminalCost
from control.signals import State
from scenarios import ScenarioTree

POINTS = 5
SHORTLIST = 3


def terminal_cost(values: Values, state: State, tree: ScenarioTree, margin: float) -> TerminalCost:
    """The cost-to-go is not convex in energy. Its hull over each leaf's own narrow range stays close to it."""
    grid, plant, levels = values.program.grid, values.program.plant, values.program.levels
    load, available = totals(grid, tree.values)
    net_load = load - available
    kept = _shortlist(values, state, tree, load, available, margin)

    now = level_at(grid, dict(state.energy))
    ends = np.full((2, len(tree.leaves), len(kept)), now.energy[0])
    for lead, nodes in enumerate(tree.scenarios.T):
        if lead == tree.horizon - 1:
            generated = np.stack([values.sets.lowest[kept], values.sets.highest[kept]])[:, None]
        else:
            generated = np.array([values.sets.lowest.min(), values.sets.highest.max()])[:, None, None]
        power = np.clip(net_load[nodes, None] - generated, levels.lowest.min(), levels.highest.max())
        drain = np.maximum(power / plant.discharge_efficiency, power * plant.charge_efficiency)
        drain += (plant.loss_quadratic * power + plant.loss_linear) * power + plant.loss_constant
        ends = np.clip(plant.kept * ends - plant.hours * drain, plant.min_energy, plant.max_energy)
    energy = np.linspace(ends[0], ends[1], POINTS if tree.horizon == 1 else 2 * POINTS - 1, axis=-1)

    value = values.after(min(tree.horizon, len(values.value)) - 1, net_load[tree.leaves])[:, kept]
    position = np.interp(energy, levels.energy, np.arange(len(levels.energy)))
    below = np.minimum(position.astype(int), len(levels.energy) - 2)
    low, high = np.take_along_axis(value, below, axis=2), np.take_along_axis(value, below + 1, axis=2)
    cost = low + (position - below) * (high - low)
    steepest = np.abs(np.diff(value)).max() / max(levels.energy[1] - levels.energy[0], 1e-300)
    return TerminalCost(values.commitments[kept], energy, cost - cost.min(), 1.01 * steepest)


def _shortlist(
    values: Values, state: State, tree: ScenarioTree, load: np.ndarray, available: np.ndarray, margin: float
) -> np.ndarray:
    """The commitments that the model chooses among: in a tree of one stage, those within `margin` of the best."""
    grid = values.program.grid
    allowed, _ = feasible_now(grid, state, values.commitments, tree.horizon - 1)
    sees_all = len(grid.storage) <= 1 and not any(line.max_power for line in grid.lines.values())
    if tree.horizon > 1 or not sees_all:
        return np.flatnonzero(allowed)
    leaves = tree.leaves
    peak_costs = (tree.probability[leaves] + tree.guard[leaves]) * grid.hours * grid.lost_load_price
    load, available = load[leaves], available[leaves]
    costs = values.choices(state, 0, load, available, tree.probability[leaves], load - available, peak_costs).min(
        axis=0
    )
    best = np.argsort(costs, kind="stable")[:SHORTLIST]
    return best[allowed[best] & (costs[best] <= costs.min() + margin)]
