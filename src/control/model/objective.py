"""What the optimiser minimises: to_go[root], plus the penalties of the guards.

    total[n] = cost[n] + penalty[n] + the charges of events + a tiny weight on preferences that break ties
    to_go[n] = risk over the children m of (discount^stage(m) * total[m] + to_go[m])
    to_go[leaf] = discount^horizon * terminal cost

A guard is a child of the root with no probability, at which a shortage is charged as if it were certain.
"""

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo

from control.microgrid.grid import LOST_LOAD_FACTOR, Microgrid
from control.model.formulation import TIE_BREAK, Formulation
from control.model.layout import TreeLayout
from control.model.risk import Expectation, Expression
from control.model.unit import UnitModel

SHEDDING_WEIGHT = 1000
"""In quiet hours, shedding a thousandth of a generator's rating costs as much as running it."""


def tie_break_price(grid: Microgrid) -> float:
    return TIE_BREAK * (grid.energy_price or grid.lost_load_price / LOST_LOAD_FACTOR)


def add_node_costs(
    model: pyo.Block,
    members: Sequence[UnitModel],
    grid: Microgrid,
    layout: TreeLayout,
    unserved: Mapping[int, Expression],
    limits_missed: Mapping[int, Expression],
) -> None:
    """`cost[node]` is what the step to a node costs, and `penalty[node]` what is charged for things that fail in it."""
    model.cost = pyo.Expression(
        layout.nodes,
        rule=lambda _, node: sum(unit.cost(node) for unit in members),
        doc="What the step to the node costs",
    )

    @model.Expression(layout.nodes, doc="What is charged for lost load, a surplus and limits that are missed")
    def penalty(m: pyo.Block, node: int) -> Expression:
        rate = grid.lost_load_price * unserved[node] + grid.surplus_price * m.surplus[node]
        return layout.hours[node] * (rate + grid.limit_price * limits_missed[node])


def add_objective(
    model: pyo.Block,
    members: Sequence[UnitModel],
    grid: Microgrid,
    layout: TreeLayout,
    form: Formulation,
    terminal: Mapping[int, Expression],
) -> None:
    """The nested risk of the discounted costs (Hans et al. 2015, eq. 7), and the guards' penalties in full."""
    model.is_guard = pyo.Param(layout.children[0], mutable=True, initialize=0, doc="1 for a guard")
    model.offset = pyo.Param(layout.leaves, mutable=True, initialize=0, doc="Added to a scenario's cost, for regret")
    model.total = pyo.Var(layout.nodes, doc="The cost and the penalties of the step to the node")
    tie_price = tie_break_price(grid) / layout.horizon

    @model.Constraint(layout.nodes, doc="Defines `total`")
    def node_total(m: pyo.Block, node: int) -> Expression:
        total = m.cost[node] + m.penalty[node] + sum(unit.event_penalty(node) for unit in members)
        if form.break_ties and layout.stage[node] == 1:
            # However little load would be shed in the step that is decided, quiet hours give way first.
            total += (
                SHEDDING_WEIGHT
                * sum(unit.quiet_price(node) for unit in members)
                * layout.hours[node]
                * m.unserved[node]
            )
        if form.break_ties:
            total += tie_price * sum(unit.preference(node) for unit in members)
        # With quadratic costs, an equation would not be convex.
        return m.total[node] >= total if form.exact_costs else m.total[node] == total

    model.risk = pyo.Block([node for node, children in enumerate(layout.children) if len(children) > 1])
    total = {}
    for measure in dict.fromkeys([form.risk, Expectation()]):
        to_go = {leaf: model.offset[leaf] for leaf in layout.leaves}
        for node in reversed(range(layout.leaves[0])):
            children = layout.children[node]
            costs = [
                form.discount ** layout.stage[n] * (model.total[n] + terminal.get(n, 0)) + to_go[n] for n in children
            ]
            chances = [model.chance[child] for child in children]
            to_go[node] = measure.add(model.risk[node], costs, chances) if len(children) > 1 else costs[0]
        total[measure] = to_go[0]

    # A measure that ignores some scenarios would leave their plans to chance, so the mean keeps a small weight.
    risk = (1 - TIE_BREAK) * total[form.risk] + TIE_BREAK * total[Expectation()]
    model.objective = pyo.Objective(
        expr=risk + sum(model.is_guard[node] * model.penalty[node] for node in layout.children[0]),
        doc="The nested risk of the discounted costs, and the guards' penalties",
    )
