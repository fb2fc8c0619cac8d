"""A sink's block of the model: -max_power <= power[n] <= 0, and cost[n] = hours * value * power[n], a credit."""

import pyomo.environ as pyo

from control.microgrid.sink import Sink
from control.microgrid.unit import Values
from control.model.held import HeldModel
from control.model.risk import Expression
from control.model.unit import SolveInputs


class SinkModel(HeldModel[Sink]):
    def build(self) -> None:
        super().build()
        self.block.worth = pyo.Param(self.layout.nodes, mutable=True, initialize=0, doc="Its `value`")

    def range_now(self, inputs: SolveInputs) -> tuple[Values, Values]:
        return -inputs.conditions.value(self.name, "max_power"), 0.0

    def fill(self, inputs: SolveInputs) -> Values:
        inputs.parameters[self.block.worth] = inputs.conditions.value(self.name, "value")
        return super().fill(inputs)

    def cost(self, node: int) -> Expression:
        return self.layout.hours[node] * self.block.worth[node] * self.block.power[node]

    def preference(self, node: int) -> Expression:
        """Curtail rather than dump, where dumping earns nothing."""
        return -0.01 * self.layout.hours[node] * self.block.power[node]
