"""A renewable unit's block of the model: its power, cap and cost."""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.renewable import Renewable
from control.microgrid.unit import Quadratic, Values
from control.model.chords import add_chord_limits, add_quadratic_cost, limit_chords
from control.model.renewable_caps import add_cap, set_layers
from control.model.risk import Expression
from control.model.saturation import add_saturating_setpoint, add_saturation
from control.model.sharing import Sharing
from control.model.unit import LOWER, UPPER, Inputs, Limit, UnitModel


def shortfall_rate(unit: Renewable) -> Quadratic:
    """The cost of using less than the rating (Gholami and Pisano 2022, eq. 35)."""
    weight = unit.shortfall_cost
    return Quadratic(weight * unit.max_power**2, -2 * weight * unit.max_power, weight)


class RenewableModel(UnitModel[Renewable]):
    def build(self) -> None:
        block, nodes = self.block, self.layout.nodes
        block.available = pyo.Param(nodes, mutable=True, initialize=0)
        block.power = pyo.Var(nodes, bounds=lambda b, node: (0, b.available[node]))
        block.chords = pyo.Block()
        self._rate = add_quadratic_cost(
            block.chords, block.power, shortfall_rate(self.unit), self.power_range, self.form
        )
        add_chord_limits(block.chords)
        self._layered: list[int] = []
        self.may_favour_curtailment = self.grid.key_range(self.name, "reserve_share")[1] > 1
        self._reserve_share = self.key("reserve_share")

    def fill(self, inputs: Inputs) -> Values:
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

    def limits(self, node: int) -> list[Limit]:
        power, available = self.block.power[node], self.block.available[node]
        return [Limit(UPPER, [(available - power, available)]), Limit(LOWER, [(power, available)])]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        self.block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range)
        if self.unit.droop:
            add_saturation(self, sharing)
        else:
            capped = self._add_cap(sharing)
            self.block.capped = pyo.Constraint(sharing.nodes, rule=lambda b, node: b.power[node] == capped[node])

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        """Without droop it gives what its cap allows, and less only when nothing else can take the power."""
        block = self.block
        if self.unit.droop:
            add_saturating_setpoint(self, sharing)
            return
        if self.form.droop == "saturating" and sharing.caps_can_help:
            block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range)
            offered = self._add_cap(sharing)
            block.capped = pyo.Constraint(sharing.nodes, rule=lambda b, node: b.power[node] <= offered[node])
        else:
            block.setpoint = pyo.Var(sharing.decisions, bounds=(sharing.constant[self.name],) * 2)
            offered = block.available

        @block.Constraint(sharing.nodes)
        def cut_last(b: pyo.Block, node: int) -> Expression:
            return offered[node] - b.power[node] <= b.available[node] * sharing.spent[node]

    def _add_cap(self, sharing: Sharing) -> dict[int, Expression]:
        self._layered = sharing.decisions
        return add_cap(self.block, self.layout, sharing.decisions)
