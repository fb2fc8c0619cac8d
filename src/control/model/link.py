"""A link's block of the model.

power[n] = imported[n] - exported[n],    -max_export <= power[n] <= max_import
cost[n] = hours * (import_price * imported[n] - export_price * exported[n])
"""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.link import Link
from control.microgrid.unit import Values
from control.model.held import HeldModel
from control.model.risk import Expression
from control.model.unit import SolveInputs


class LinkModel(HeldModel[Link]):
    def build(self) -> None:
        super().build()
        block, unit, nodes = self.block, self.unit, self.layout.nodes
        block.import_price = pyo.Param(nodes, mutable=True, initialize=0, doc="Paid per unit of energy")
        block.export_price = pyo.Param(nodes, mutable=True, initialize=0, doc="Earned per unit of energy")
        block.imported = pyo.Var(nodes, bounds=lambda b, node: (0, b.highest[node]), doc="The power bought")
        block.exported = pyo.Var(nodes, bounds=lambda b, node: (0, -b.lowest[node]), doc="The power sold")
        block.net = pyo.Constraint(
            nodes, rule=lambda b, n: b.power[n] == b.imported[n] - b.exported[n], doc="The power is import less export"
        )
        ranges = {key: self.grid.key_range(self.name, key) for key in unit.event_keys if hasattr(unit, key)}
        cheapest_import, (cheapest_export, dearest_export) = ranges["import_price"][0], ranges["export_price"]
        self.may_favour_curtailment = min(cheapest_import, cheapest_export) < 0
        if ranges["max_import"][1] and ranges["max_export"][1] and dearest_export > cheapest_import:
            self._add_direction()

    def _add_direction(self) -> None:
        """Where export pays more than import costs, the optimiser would otherwise do both at once."""
        block, nodes = self.block, self.layout.nodes
        block.importing = pyo.Var(nodes, domain=pyo.Binary, doc="1 if it imports, 0 if it exports")
        block.imports = pyo.Constraint(
            nodes, rule=lambda b, n: b.imported[n] <= b.highest[n] * b.importing[n], doc="It buys only while importing"
        )
        block.exports = pyo.Constraint(
            nodes, rule=lambda b, n: b.exported[n] <= b.lowest[n] * (b.importing[n] - 1), doc="It sells only while not"
        )
        self.seldom_needed.append(block.importing)

    def range_now(self, inputs: SolveInputs) -> tuple[Values, Values]:
        exported, imported = (inputs.conditions.value(self.name, key) for key in ("max_export", "max_import"))
        return -np.maximum(exported, 0), np.maximum(imported, 0)

    def fill(self, inputs: SolveInputs) -> Values:
        inputs.parameters[self.block.import_price] = inputs.conditions.value(self.name, "import_price")
        inputs.parameters[self.block.export_price] = inputs.conditions.value(self.name, "export_price")
        return super().fill(inputs)

    def cost(self, node: int) -> Expression:
        block = self.block
        paid = block.import_price[node] * block.imported[node] - block.export_price[node] * block.exported[node]
        return self.layout.hours[node] * paid

    def preference(self, node: int) -> Expression:
        """Trade no more than is needed, and buy late."""
        steps_left = self.layout.horizon - self.layout.stage[node]
        return self.layout.hours[node] * (
            (2 * steps_left + 1.1) * self.block.imported[node] + 0.01 * self.block.exported[node]
        )

    def capacity_at_risk(self, node: int) -> Expression:
        return self.block.highest[node]
