"""A load's block of the model."""

import pyomo.environ as pyo

from control.microgrid.load import Load
from control.microgrid.unit import Values
from control.model.risk import Expression
from control.model.unit import SolveInputs, UnitModel


class LoadModel(UnitModel[Load]):
    """Its `power` is a parameter, and negative while it draws."""

    def build(self) -> None:
        self.block.power = pyo.Param(self.layout.nodes, mutable=True, initialize=0, doc="Minus what it draws")
        self.block.reserve = pyo.Param(self.layout.nodes, mutable=True, initialize=0, doc="The reserve to keep for it")

    def fill(self, inputs: SolveInputs) -> Values:
        drawn = self.by_node(inputs.conditions.value(self.name, "power"))
        inputs.parameters[self.block.power] = -drawn
        inputs.parameters[self.block.reserve] = inputs.conditions.value(self.name, "reserve_share") * abs(drawn)
        return -drawn

    def reserve_needed(self, node: int) -> Expression:
        return self.block.reserve[node]

    def most_at_first(self, node: int, share: float) -> Expression:
        return self.block.power[node]
