"""The cost-to-go at the leaves, by interpolation between its points (energy, value) for each commitment c.

sum over c of chosen[c] = 1,    on = sum over c of runs[c] * chosen[c],    sum over k of weight[c, k] = chosen[c]
sum of weight * energy <= stored energy + below,    terminal cost = sum of weight * value + price_below * below
"""

import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.model.layout import TreeLayout
from control.model.parameters import Parameters
from control.model.risk import Expression
from control.model.terminal import TerminalCost


def add_terminal_cost(
    block: pyo.Block, model: pyo.Block, grid: Microgrid, layout: TreeLayout, terminal: TerminalCost
) -> dict[int, Expression]:
    _, commitments, points = (range(size) for size in terminal.cost.shape)
    stores = grid.storage if terminal.stores is None else terminal.stores
    last = sorted({layout.decision[leaf] for leaf in layout.leaves})
    block.runs = pyo.Param(commitments, list(grid.generators), mutable=True, initialize=0, doc="1 if it is on")
    block.energy = pyo.Param(layout.leaves, commitments, points, mutable=True, initialize=0, doc="A point's energy")
    block.value = pyo.Param(layout.leaves, commitments, points, mutable=True, initialize=0, doc="A point's cost")
    block.price_below = pyo.Param(mutable=True, initialize=0, doc="Per unit of energy below the first point")
    # Not binary: a mixture of different commitments cannot give a binary `on`.
    block.chosen = pyo.Var(last, commitments, bounds=(0, 1), doc="1 for the commitment of the last decision")
    block.weight = pyo.Var(layout.leaves, commitments, points, bounds=(0, 1), doc="A point's weight")
    block.below = pyo.Var(layout.leaves, bounds=(0, None), doc="The energy below the first point")

    def mixture(leaf: int, values: pyo.Param) -> Expression:
        return sum(values[leaf, c, k] * block.weight[leaf, c, k] for c in commitments for k in points)

    @block.Constraint(last, doc="One commitment is chosen")
    def one_commitment(b: pyo.Block, decision: int) -> Expression:
        return sum(b.chosen[decision, c] for c in commitments) == 1

    @block.Constraint(last, list(grid.generators), doc="It is that of the last decision")
    def same_commitment(b: pyo.Block, decision: int, name: str) -> Expression:
        return model.unit[name].on[decision] == sum(b.runs[c, name] * b.chosen[decision, c] for c in commitments)

    @block.Constraint(layout.leaves, commitments, doc="Only its points have weight")
    def weights(b: pyo.Block, leaf: int, c: int) -> Expression:
        return sum(b.weight[leaf, c, k] for k in points) == b.chosen[layout.decision[leaf], c]

    @block.Constraint(layout.leaves, doc="The points' mean energy is stored")
    def stored(b: pyo.Block, leaf: int) -> Expression:
        return mixture(leaf, b.energy) <= sum(model.unit[name].energy[leaf] for name in stores) + b.below[leaf]

    to_go = {leaf: mixture(leaf, block.value) + block.price_below * block.below[leaf] for leaf in layout.leaves}
    block.other = pyo.Block(list(terminal.others))
    for name, (_, cost) in terminal.others.items():
        own = _add_own_cost(block.other[name], model.unit[name].energy, layout.leaves, range(cost.shape[1]))
        to_go = {leaf: to_go[leaf] + own[leaf] for leaf in layout.leaves}
    return to_go


def _add_own_cost(block: pyo.Block, energy: pyo.Var, leaves: list[int], points: range) -> dict[int, Expression]:
    block.energy = pyo.Param(leaves, points, mutable=True, initialize=0, doc="A point's energy")
    block.value = pyo.Param(leaves, points, mutable=True, initialize=0, doc="A point's cost")
    block.weight = pyo.Var(leaves, points, bounds=(0, 1), doc="A point's weight")

    def mixture(leaf: int, values: pyo.Param) -> Expression:
        return sum(values[leaf, k] * block.weight[leaf, k] for k in points)

    block.weights = pyo.Constraint(
        leaves, rule=lambda b, leaf: sum(b.weight[leaf, k] for k in points) == 1, doc="The weights sum to 1"
    )
    block.stored = pyo.Constraint(
        leaves, rule=lambda b, leaf: mixture(leaf, b.energy) <= energy[leaf], doc="The points' mean energy is stored"
    )
    return {leaf: mixture(leaf, block.value) for leaf in leaves}


def set_terminal_cost(parameters: Parameters, block: pyo.Block, terminal: TerminalCost) -> None:
    parameters[block.price_below] = terminal.price_below
    parameters[block.runs] = terminal.commitments
    parameters[block.energy] = terminal.energy
    parameters[block.value] = terminal.cost
    for name, (energy, cost) in terminal.others.items():
        parameters[block.other[name].energy], parameters[block.other[name].value] = energy, cost
