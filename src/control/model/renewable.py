"""A renewable unit's block of the model.

0 <= power[n] <= available[n],    and without droop    power[n] = min(setpoint[d], available[n])
cost[n] = hours * (shortfall_cost * (max_power - power[n])² + setpoint_cost * setpoint[d])
"""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.renewable import Renewable
from control.microgrid.unit import Quadratic, Values
from control.model.chords import add_chord_limits, add_quadratic_cost, limit_chords
from control.model.layout import TreeLayout
from control.model.parameters import Parameters
from control.model.risk import Expression
from control.model.sharing import Sharing, add_saturating_setpoint, add_saturation
from control.model.unit import LOWER, UPPER, SaturationLimit, SolveInputs, UnitModel


def shortfall_rate(unit: Renewable) -> Quadratic:
    """The cost of using less than the rating (Gholami and Pisano 2022, eq. 35)."""
    weight = unit.shortfall_cost
    return Quadratic(weight * unit.max_power**2, -2 * weight * unit.max_power, weight)


class RenewableModel(UnitModel[Renewable]):
    def build(self) -> None:
        block, nodes = self.block, self.layout.nodes
        block.available = pyo.Param(nodes, mutable=True, initialize=0, doc="The power that it could give")
        block.power = pyo.Var(nodes, bounds=lambda b, node: (0, b.available[node]), doc="The power that it gives")
        block.chords = pyo.Block()
        self._rate = add_quadratic_cost(
            block.chords, block.power, shortfall_rate(self.unit), self.power_range, self.form
        )
        add_chord_limits(block.chords)
        self._layered: list[int] = []
        self.may_favour_curtailment = self.grid.key_range(self.name, "reserve_share")[1] > 1
        self._reserve_share = self.key("reserve_share")

    def fill(self, inputs: SolveInputs) -> Values:
        available = np.clip(
            inputs.conditions.value(self.name, "power"), 0, inputs.conditions.value(self.name, "max_power")
        )
        available = available * inputs.conditions.in_service(self.name)
        inputs.parameters[self.block.available] = available
        limit_chords(inputs.parameters, self.block.chords, available)
        if self._layered:
            set_layers(inputs.parameters, self.block, self.layout, self._layered, available)
        return available

    def cost(self, node: int) -> Expression:
        block, decision, rate = self.block, self.layout.decision[node], self._rate[node]
        if self.unit.setpoint_cost:
            is_cap = decision in block.setpoint and (not self.unit.droop or self.form.droop == "linear")
            rate = rate + self.unit.setpoint_cost * (block.setpoint[decision] if is_cap else block.power[node])
        return self.layout.hours[node] * rate

    def reserve_needed(self, node: int) -> Expression:
        return self._reserve_share[node] * self.block.power[node]

    def most_at_first(self, node: int, share: float) -> Expression:
        return self.block.available[node]

    @property
    def power_range(self) -> tuple[float, float]:
        return 0.0, self.unit.max_power

    def limits(self, node: int) -> list[SaturationLimit]:
        power, available = self.block.power[node], self.block.available[node]
        return [SaturationLimit(UPPER, [(available - power, available)]), SaturationLimit(LOWER, [(power, available)])]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        self.block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range, doc="Its cap, unless it has droop")
        if self.unit.droop:
            add_saturation(self, sharing)
        else:
            capped = self._add_cap(sharing)
            self.block.capped = pyo.Constraint(
                sharing.nodes, rule=lambda b, node: b.power[node] == capped[node], doc="It gives what its cap allows"
            )

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        """Without droop it gives what its cap allows, and less only when nothing else can take the power."""
        block = self.block
        if self.unit.droop:
            add_saturating_setpoint(self, sharing)
            return
        if self.form.droop == "saturating" and sharing.caps_can_help:
            block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range, doc="Its cap")
            offered = self._add_cap(sharing)
            block.capped = pyo.Constraint(
                sharing.nodes,
                rule=lambda b, node: b.power[node] <= offered[node],
                doc="It gives no more than its cap allows",
            )
        else:
            block.setpoint = pyo.Var(sharing.decisions, bounds=(sharing.constant[self.name],) * 2, doc="An open cap")
            offered = block.available

        @block.Constraint(sharing.nodes, doc="It is cut below its cap only when no unit can take more")
        def cut_last(b: pyo.Block, node: int) -> Expression:
            return offered[node] - b.power[node] <= b.available[node] * sharing.spent[node]

    def _add_cap(self, sharing: Sharing) -> dict[int, Expression]:
        self._layered = sharing.decisions
        return add_cap(self.block, self.layout, sharing.decisions)


def add_cap(block: pyo.Block, layout: TreeLayout, decisions: list[int]) -> dict[int, Expression]:
    """By node, the lesser of the setpoint and the available power (Hans et al. 2015, eq. 2a).

    The available powers of a decision's nodes cut the cap's range into layers, which fill from the bottom. A node
    gets the layers up to its own available power. That needs no big-M, and one binary less than there are nodes.
    """
    layers = [(decision, layer) for decision in decisions for layer in range(len(layout.members[decision]))]
    joints = [(decision, layer) for decision, layer in layers if layer > 0]
    usable = [(node, layer) for decision, layer in layers for node in layout.members[decision]]
    block.thickness = pyo.Param(layers, mutable=True, initialize=0, doc="The power in a layer of the cap")
    block.usable_thickness = pyo.Param(usable, mutable=True, initialize=0, doc="The same, if a node has it available")
    block.filled = pyo.Var(layers, bounds=(0, 1), doc="The share of a layer that lies below the cap")
    block.reached = pyo.Var(joints, domain=pyo.Binary, doc="1 if the cap reaches a layer")

    @block.Constraint(joints, doc="A layer is reached only if the one below it is full")
    def layer_below_is_full(b: pyo.Block, decision: int, layer: int) -> Expression:
        return b.reached[decision, layer] <= b.filled[decision, layer - 1]

    @block.Constraint(joints, doc="A layer fills only if it is reached")
    def layer_is_reached(b: pyo.Block, decision: int, layer: int) -> Expression:
        return b.filled[decision, layer] <= b.reached[decision, layer]

    def up_to(decision: int, thickness: pyo.Param, row: int) -> Expression:
        return sum(
            thickness[row, layer] * block.filled[decision, layer] for layer in range(len(layout.members[decision]))
        )

    @block.Constraint(decisions, doc="The cap is the sum of its layers")
    def cap(b: pyo.Block, decision: int) -> Expression:
        return b.setpoint[decision] == up_to(decision, b.thickness, decision)

    return {node: up_to(layout.decision[node], block.usable_thickness, node) for node in layout.nodes_under(decisions)}


def set_layers(
    parameters: Parameters, block: pyo.Block, layout: TreeLayout, decisions: list[int], available: np.ndarray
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
