"""What the optimiser minimises."""

from collections.abc import Mapping

import pyomo.environ as pyo

from control.microgrid.grid import LOST_LOAD_FACTOR, Microgrid
from control.model.formulation import Formulation
from control.model.layout import Layout
from control.model.risk import Expectation, Expression

# Weight, against the price of energy, of preferences that only decide between plans of equal cost.
TIE_BREAK = 1e-4


def tie_break_price(grid: Microgrid) -> float:
    return TIE_BREAK * (grid.energy_price or grid.lost_load_price / LOST_LOAD_FACTOR)


def add_objective(
    model: pyo.Block,
    grid: Microgrid,
    layout: Layout,
    form: Formulation,
    limits_missed: Mapping[int, Expression],
    terminal: Mapping[int, Expression],
) -> None:
    """The nested risk of the discounted costs (Hans et al. 2015, eq. 7), and the guards' penalties in full."""
    model.chance = pyo.Param(layout.nodes, mutable=True, initialize=1)  # given the parent
    model.is_guard = pyo.Param(layout.children[0], mutable=True, initialize=0)
    model.offset = pyo.Param(layout.leaves, mutable=True, initialize=0)
    model.cost = pyo.Var(layout.nodes)

    penalty = {
        node: grid.hours * grid.lost_load_price * model.unserved[node]
        + grid.hours * (grid.surplus_price * model.surplus[node] + grid.limit_price * limits_missed[node])
        for node in layout.nodes
    }

    def preference(node: int) -> Expression:
        """Store spare power early rather than curtail it, convert no more than is needed, and burn fuel late."""
        if not form.break_ties:
            return 0
        stores = [model.unit[name] for name in grid.storage]
        converted = sum(0.1 * grid.hours * (block.drain[node] - block.power[node]) for block in stores)
        tie_break = converted - sum(block.energy[node] for block in stores)
        if steps_left := layout.horizon - layout.stage[node]:
            tie_break += sum(2 * steps_left * grid.hours * model.unit[name].power[node] for name in grid.generators)
        return tie_break_price(grid) * tie_break / layout.horizon

    @model.Constraint(layout.nodes)
    def node_cost(m: pyo.Block, node: int) -> Expression:
        return m.cost[node] == sum(m.unit[name].cost[node] for name in grid.units) + penalty[node] + preference(node)

    model.risk = pyo.Block([node for node, children in enumerate(layout.children) if len(children) > 1])
    total = {}
    for measure in dict.fromkeys([form.risk, Expectation()]):
        to_go = {
            leaf: form.discount**layout.horizon * terminal.get(leaf, 0) + model.offset[leaf] for leaf in layout.leaves
        }
        for node in reversed(range(layout.leaves[0])):
            children = layout.children[node]
            costs = [form.discount ** layout.stage[child] * model.cost[child] + to_go[child] for child in children]
            chances = [model.chance[child] for child in children]
            to_go[node] = measure.add(model.risk[node], costs, chances) if len(children) > 1 else costs[0]
        total[measure] = to_go[0]

    # A measure that ignores some scenarios would leave their plans to chance, so the mean keeps a small weight.
    risk = (1 - TIE_BREAK) * total[form.risk] + TIE_BREAK * total[Expectation()]
    model.objective = pyo.Objective(
        expr=risk + sum(model.is_guard[node] * penalty[node] for node in layout.children[0])
    )
