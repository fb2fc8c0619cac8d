"""The cost-to-go in the model: a convex combination of its points, under the commitment that is chosen.

    on[d] = sum over the listed commitments c of chosen[d, c] * runs[d, c]
    sum over the points k of weight[n, c, k] = chosen[decision of n, c]
    sum of weight[n, c, k] * energy[n, c, k] <= stored energy at n + below[n]
    cost-to-go[n] = sum of weight[n, c, k] * value[n, c, k] + price_below * below[n]

With a single commitment for each decision, `on` is simply fixed.
"""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.model.formulation import TerminalCost
from control.model.layout import TreeLayout
from control.model.parameters import Parameters
from control.model.risk import Expression


def add_terminal_cost(
    block: pyo.Block, model: pyo.Block, grid: Microgrid, layout: TreeLayout, terminal: TerminalCost
) -> dict[int, Expression]:
    """Returns the cost-to-go of each node that has one."""
    chosen = _add_choice(block, model, list(grid.generators), layout, terminal)
    block.price_below = pyo.Param(mutable=True, initialize=0, doc="Of energy below the first point")
    block.group = pyo.Block(range(1 + len(terminal.others)))
    tables = [(terminal.stores, terminal.cost.shape, chosen)]
    tables += [(names, cost[:, None].shape, lambda node, c: 1) for names, (_, cost) in terminal.others.items()]
    to_go: dict[int, Expression] = {}
    for group, (names, shape, share) in zip(block.group.values(), tables, strict=True):
        stored = {node: sum(model.unit[name].energy[node] for name in names) for node in layout.nodes[-shape[0] :]}
        for node, value in _add_points(group, stored, range(shape[1]), range(shape[2]), share).items():
            to_go[node] = to_go.get(node, 0) + value + block.price_below * group.below[node]
    return to_go


def _add_choice(
    block: pyo.Block, model: pyo.Block, generators: list[str], layout: TreeLayout, terminal: TerminalCost
) -> Callable[[int, int], Expression]:
    """Keep each decision to the listed commitments. Returns, for a node and a commitment, whether it is chosen."""
    commitments = range(terminal.commitments.shape[1])
    block.runs = pyo.Param(
        layout.decisions, commitments, generators, mutable=True, initialize=0, doc="1 if the commitment runs it"
    )
    if terminal.is_fixed:
        for (decision, _, name), runs in block.runs.items():
            model.unit[name].on[decision].bounds = runs, runs
        return lambda node, c: 1
    # Not binary: a mixture of different commitments cannot give a binary `on`.
    block.chosen = pyo.Var(layout.decisions, commitments, bounds=(0, 1), doc="1 for the commitment that is taken")

    @block.Constraint(layout.decisions, doc="Each decision takes one of the listed commitments")
    def one_commitment(b: pyo.Block, decision: int) -> Expression:
        return sum(b.chosen[decision, c] for c in commitments) == 1

    @block.Constraint(layout.decisions, generators, doc="The generators follow that commitment")
    def same_commitment(b: pyo.Block, d: int, name: str) -> Expression:
        return model.unit[name].on[d] == sum(b.runs[d, c, name] * b.chosen[d, c] for c in commitments)

    return lambda node, c: block.chosen[layout.decision[node], c]


def _add_points(
    block: pyo.Block,
    stored: dict[int, Expression],
    commitments: range,
    points: range,
    chosen: Callable[[int, int], Expression],
) -> dict[int, Expression]:
    nodes = list(stored)
    block.energy = pyo.Param(nodes, commitments, points, mutable=True, initialize=0, doc="A point's stored energy")
    block.value = pyo.Param(nodes, commitments, points, mutable=True, initialize=0, doc="A point's cost-to-go")
    block.weight = pyo.Var(nodes, commitments, points, bounds=(0, 1), doc="A point's share in the combination")
    block.below = pyo.Var(nodes, bounds=(0, None), doc="How far the stored energy lies below the combination's")

    def mixture(node: int, values: pyo.Param) -> Expression:
        return sum(values[node, c, k] * block.weight[node, c, k] for c in commitments for k in points)

    @block.Constraint(nodes, commitments, doc="Only the points of the chosen commitment have weight")
    def weights(b: pyo.Block, node: int, c: int) -> Expression:
        return sum(b.weight[node, c, k] for k in points) == chosen(node, c)

    @block.Constraint(nodes, doc="The stores hold the energy of the combination")
    def held(b: pyo.Block, node: int) -> Expression:
        return mixture(node, b.energy) <= stored[node] + b.below[node]

    return {node: mixture(node, block.value) for node in nodes}


def set_terminal_cost(parameters: Parameters, block: pyo.Block, layout: TreeLayout, terminal: TerminalCost) -> None:
    parameters[block.price_below] = terminal.price_below
    first_members = np.array([layout.members[decision][0] for decision in layout.decisions])
    parameters[block.runs] = terminal.commitments[first_members - 1]
    tables = (terminal.energy, terminal.cost), *terminal.others.values()
    for group, (energy, cost) in zip(block.group.values(), tables, strict=True):
        parameters[group.energy], parameters[group.value] = energy, cost
