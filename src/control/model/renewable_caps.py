"""A cap that several nodes share, in the model."""

import numpy as np
import pyomo.environ as pyo

from control.model.layout import Layout
from control.model.parameters import Parameters
from control.model.risk import Expression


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

    return {node: up_to(layout.decision[node], block.usable_thickness, node) for node in layout.nodes_under(decisions)}


def set_layers(
    parameters: Parameters, block: pyo.Block, layout: Layout, decisions: list[int], available: np.ndarray
) -> None:
    """`available` is by node, without the root."""
    thickness, usable = [], []
    for decision in decisions:
        by_member = available[np.subtract(layout.members[decision], 1)]
        tops = np.sort(by_member)
        thickness.append(np.diff(tops, prepend=0))
        usable.append((thickness[-1][:, None] * (by_member >= tops[:, None])).ravel())
    parameters[block.thickness] = np.concatenate(thickness)
    parameters[block.usable_thickness] = np.concatenate(usable)
