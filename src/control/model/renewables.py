"""A renewable unit's power, cap and cost."""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.microgrid.units import Quadratic, Renewable
from control.model.chords import add_chords, breakpoints
from control.model.formulation import Formulation
from control.model.layout import Layout
from control.model.risk import Expression


def shortfall_rate(unit: Renewable) -> Quadratic:
    """The cost of using less than the rating (Gholami and Pisano 2022, eq. 35)."""
    weight = unit.shortfall_cost
    return Quadratic(weight * unit.max_power**2, -2 * weight * unit.max_power, weight)


def add_renewable(block: pyo.Block, unit: Renewable, grid: Microgrid, layout: Layout, form: Formulation) -> None:
    block.available = pyo.Param(layout.nodes, mutable=True, initialize=0)
    block.power = pyo.Var(layout.nodes, bounds=lambda b, node: (0, b.available[node]))
    block.chords = pyo.Block()
    shortfall = shortfall_rate(unit)
    points = breakpoints(shortfall, 0, unit.max_power, form.cost_tolerance)
    rate = add_chords(block.chords, block.power, shortfall.at, points)
    block.cost = {node: grid.hours * rate[node] for node in layout.nodes}


def add_cap(block: pyo.Block, layout: Layout, decisions: list[int]) -> dict[int, Expression]:
    """By node, the lesser of the setpoint and the available power (Hans et al. 2015, eq. 2a).

    The available powers of a decision's nodes cut the cap's range into layers, which fill from the bottom. A node
    gets the layers up to its own available power. That needs no big-M, and one binary less than there are nodes.
    """
    layers = [(decision, layer) for decision in decisions for layer in range(len(layout.members[decision]))]
    joints = [(decision, layer) for decision, layer in layers if layer > 0]
    usable = [(node, layer) for decision, layer in layers for node in layout.members[decision]]
    block.thickness = pyo.Param(layers, mutable=True, initialize=0)
    block.usable_thickness = pyo.Param(usable, mutable=True, initialize=0)
    block.filled = pyo.Var(layers, bounds=(0, 1))
    block.reached = pyo.Var(joints, domain=pyo.Binary)

    @block.Constraint(joints)
    def layer_below_is_full(b: pyo.Block, decision: int, layer: int) -> Expression:
        return b.reached[decision, layer] <= b.filled[decision, layer - 1]

    @block.Constraint(joints)
    def layer_is_reached(b: pyo.Block, decision: int, layer: int) -> Expression:
        return b.filled[decision, layer] <= b.reached[decision, layer]

    def up_to(decision: int, thickness: pyo.Param, row: int) -> Expression:
        return sum(
            thickness[row, layer] * block.filled[decision, layer] for layer in range(len(layout.members[decision]))
        )

    @block.Constraint(decisions)
    def cap(b: pyo.Block, decision: int) -> Expression:
        return b.setpoint[decision] == up_to(decision, b.thickness, decision)

    block.capped_decisions = decisions
    return {node: up_to(layout.decision[node], block.usable_thickness, node) for node in layout.nodes_under(decisions)}


def set_available(block: pyo.Block, layout: Layout, available: np.ndarray) -> None:
    """Enter each node's available power, and the layers that follow from it."""
    by_node = available.tolist()
    for node in layout.nodes:
        block.available[node].value = by_node[node]
    for decision in getattr(block, "capped_decisions", ()):
        members = layout.members[decision]
        bottom = 0.0
        for layer, top in enumerate(sorted(by_node[node] for node in members)):
            block.thickness[decision, layer].value = top - bottom
            for node in members:
                block.usable_thickness[node, layer].value = top - bottom if by_node[node] >= top else 0.0
            bottom = top
