"""What sinks and links share: they have no droop, so the plant holds them at their setpoints while it can.

lowest[n] <= power[n] <= highest[n],    power[n] = setpoint[d] while the units with droop can balance the rest
"""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.unit import Values
from control.model.risk import Expression
from control.model.sharing import Sharing, add_limit_indicators
from control.model.unit import LOWER, UPPER, Kind, SaturationLimit, SolveInputs, UnitModel


class HeldModel(UnitModel[Kind]):
    """A subclass gives `range_now` and `cost`. Zero lies within the range."""

    tolerates_priority_cuts = False

    def range_now(self, inputs: SolveInputs) -> tuple[Values, Values]:
        """The least and most power by node, outages aside."""
        raise NotImplementedError

    def build(self) -> None:
        block, nodes = self.block, self.layout.nodes
        block.lowest = pyo.Param(nodes, mutable=True, initialize=0, doc="Its least power")
        block.highest = pyo.Param(nodes, mutable=True, initialize=0, doc="Its most power")
        block.widest = pyo.Param((UPPER, LOWER), mutable=True, initialize=0, doc="Their extremes in the tree")
        block.power = pyo.Var(nodes, bounds=lambda b, node: (b.lowest[node], b.highest[node]), doc="Its power")

    def fill(self, inputs: SolveInputs) -> Values:
        lowest, highest = (end * inputs.conditions.in_service(self.name) for end in self.range_now(inputs))
        inputs.parameters[self.block.lowest], inputs.parameters[self.block.highest] = lowest, highest
        inputs.parameters[self.block.widest] = np.max(highest), np.min(lowest)
        return highest

    def headroom(self, node: int) -> Expression:
        return self.block.highest[node] - self.block.power[node] if self.unit.traits.is_firm else 0

    def most_at_first(self, node: int, share: float) -> Expression:
        return self.block.highest[node]

    def limits(self, node: int) -> list[SaturationLimit]:
        power, lowest, highest = self.block.power[node], self.block.lowest[node], self.block.highest[node]
        return [
            SaturationLimit(UPPER, [(highest - power, highest - lowest)]),
            SaturationLimit(LOWER, [(power - lowest, highest - lowest)]),
        ]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        """It keeps its setpoint, unless no unit with droop is there to take a deviation."""
        block = self.block
        block.setpoint = pyo.Var(
            sharing.decisions, bounds=(block.widest[LOWER], block.widest[UPPER]), doc="The power to hold"
        )

        @block.Constraint(sharing.nodes, (UPPER, LOWER), range(len(sharing.with_droop)), doc="It holds its setpoint")
        def holds_setpoint(b: pyo.Block, node: int, side: int, other: int) -> Expression:
            decision = self.layout.decision[node]
            is_alone = 1 - sharing.with_droop[other].holds_frequency(decision)
            return side * (b.setpoint[decision] - b.power[node]) <= (b.widest[UPPER] - b.widest[LOWER]) * is_alone

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        """It leaves its setpoint only for a limit that comes first, or once the units with droop can do no more."""
        block, constant = self.block, sharing.constant[self.name]
        bounds = (constant,) * 2 if self.form.droop == "constant" else (block.widest[LOWER], block.widest[UPPER])
        block.setpoint = pyo.Var(sharing.decisions, bounds=bounds, doc="The power to hold")
        add_limit_indicators(self, sharing.nodes)

        @block.Constraint(sharing.nodes, (UPPER, LOWER), doc="It holds its setpoint for as long as it can")
        def holds_setpoint(b: pyo.Block, node: int, side: int) -> Expression:
            furthest = b.widest[UPPER] - b.widest[LOWER] + abs(constant)
            may_leave = b.saturated[node, side] + sharing.exhausted[node, -side]
            return side * (b.setpoint[self.layout.decision[node]] - b.power[node]) <= furthest * may_leave
