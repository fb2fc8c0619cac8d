"""A store's block of the model: its energy, losses, flows, limits and cost."""

from functools import partial
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from control.microgrid.storage import Storage
from control.microgrid.unit import Quadratic, Values
from control.model.chords import add_chords, breakpoints
from control.model.risk import Expression
from control.model.saturation import add_saturating_setpoint
from control.model.sharing import Sharing
from control.model.unit import LOWER, UPPER, Inputs, Limit, UnitModel


def drain(unit: Storage, power: float) -> float:
    """The rate at which a power empties the unit (Gholami and Pisano 2022, eq. 12, with efficiencies)."""
    converted = max(power / unit.discharge_efficiency, power * unit.charge_efficiency)
    return converted + Quadratic(unit.loss.constant, unit.loss.linear, unit.loss.quadratic).at(power)


def drain_points(unit: Storage, segments: int) -> list[float]:
    """The powers between which the model takes the drain to be straight. Zero is one, so idling is exact."""
    if unit.loss.quadratic > 0:
        charging = np.linspace(-unit.max_charge, 0, segments // 2 + 1)
        return sorted({*charging.tolist(), *np.linspace(0, unit.max_discharge, (segments + 1) // 2 + 1).tolist()})
    has_kink = unit.charge_efficiency * unit.discharge_efficiency < 1
    return sorted({-unit.max_charge, unit.max_discharge} | ({0.0} if has_kink else set()))


class StorageModel(UnitModel[Storage]):
    stores_energy = True

    def build(self) -> None:
        block, unit, layout = self.block, self.unit, self.layout
        self.may_favour_curtailment = bool(unit.band_cost or unit.quadratic_cost)
        self.tolerates_stock_cuts = not (unit.loss.linear or unit.inflow)
        loses_at_rest = unit.self_discharge or unit.loss.constant or unit.outflow
        self.tolerates_priority_cuts = not (loses_at_rest or unit.power_limits.signed)
        self._kept = (1 - unit.self_discharge) ** self.grid.hours

        stages = range(1, layout.horizon + 1)
        block.measured = pyo.Param(mutable=True, initialize=0)
        block.floor = pyo.Param(stages, mutable=True, initialize=unit.min_energy)
        block.ceiling = pyo.Param(stages, mutable=True, initialize=unit.max_energy)
        block.in_service = pyo.Param(layout.nodes, mutable=bool(unit.outages), initialize=1)
        block.power = pyo.Var(layout.nodes, bounds=lambda _, node: self._converter_range(node))
        block.energy = pyo.Var(layout.nodes, bounds=lambda _, node: self._energy_range(node))
        block.energy_before = {
            node: block.energy[layout.parent[node]] if layout.parent[node] else block.measured for node in layout.nodes
        }
        self._add_losses()
        self._add_balance()
        self._add_power_limits()
        self._add_cost()
        block.could_give = pyo.VarList()
        block.could_give_limits = pyo.ConstraintList()

    def _converter_range(self, node: int) -> tuple[Expression, Expression]:
        return -self.unit.max_charge * self.block.in_service[node], self.unit.max_discharge * self.block.in_service[
            node
        ]

    def _energy_range(self, node: int) -> tuple[Expression, Expression]:
        return self.block.floor[self.layout.stage[node]], self.block.ceiling[self.layout.stage[node]]

    def _add_losses(self) -> None:
        """The drain is piecewise affine in the power (Gholami and Pisano 2022, eqs. 14 to 24).

        Segments fill in order. Otherwise the optimiser could charge and discharge at once, and so burn energy.
        """
        block, nodes = self.block, self.layout.nodes
        self._points = drain_points(self.unit, self.form.loss_segments)
        widths, joints = np.diff(self._points).tolist(), range(len(self._points) - 2)
        block.loss = pyo.Block()
        block.drain = add_chords(block.loss, block.power, partial(drain, self.unit), self._points)
        block.segment_full = pyo.Var(nodes, joints, domain=pyo.Binary)
        self.seldom_needed.append(block.segment_full)

        @block.Constraint(nodes, joints)
        def full_segment(b: pyo.Block, node: int, joint: int) -> Expression:
            return b.loss.fill[node, joint] >= widths[joint] * b.segment_full[node, joint]

        @block.Constraint(nodes, joints)
        def next_segment(b: pyo.Block, node: int, joint: int) -> Expression:
            return b.loss.fill[node, joint + 1] <= widths[joint + 1] * b.segment_full[node, joint]

    def _add_balance(self) -> None:
        """Carry stored energy from each node to its children (Gholami and Pisano 2022, eq. 10)."""
        block, hours = self.block, self.grid.hours
        block.spill, block.unmet = pyo.Block(), pyo.Block()
        self._spilled = self._add_flow(block.spill, LOWER) if self.unit.inflow else {}
        self._unmet = self._add_flow(block.unmet, UPPER) if self.unit.outflow else {}
        # What the store would hold after the step if its converter drained nothing, and nothing were spilled.
        self._undrained = {node: self._kept * block.energy_before[node] for node in self.layout.nodes}
        for node in self._spilled:
            self._undrained[node] += hours * block.spill.most[node]
        for node, unmet in self._unmet.items():
            self._undrained[node] -= hours * (block.unmet.most[node] - unmet)

        @block.Constraint(self.layout.nodes)
        def balance(b: pyo.Block, node: int) -> Expression:
            return b.energy[node] == self._undrained[node] - hours * (b.drain[node] + self._spilled.get(node, 0))

    def _add_flow(self, block: pyo.Block, side: int) -> dict[int, Expression]:
        """The part of a net inflow or outflow, `most`, that is lost. That happens only at the limit of energy."""
        nodes = self.layout.nodes
        block.most = pyo.Param(nodes, mutable=True, initialize=0)
        block.lost = pyo.Var(nodes, bounds=lambda b, node: (0, b.most[node]))
        block.happens = pyo.Var(nodes, domain=pyo.Binary)
        block.rows = pyo.ConstraintList()
        for node in nodes:
            block.rows.add(block.lost[node] <= block.most[node] * block.happens[node])
            for margin, largest in self._energy_limit(node, side, side).margins:
                block.rows.add(margin <= largest * (1 - block.happens[node]))
        self.seldom_needed.append(block.happens)
        return dict(block.lost.items())

    def _energy_limit(self, node: int, side: int, sign: int) -> Limit:
        """Empty, so that it can give no more, or full. With flows, `sign * power` must not be positive either.

        A store that spills does not charge. One that is full while it discharges could stop, so it is not at its limit.
        """
        (floor, ceiling), energy = self._energy_range(node), self.block.energy[node]
        margins = [(energy - floor if side == UPPER else ceiling - energy, ceiling - floor)]
        if self.unit.has_flows:
            margins.append((sign * self.block.power[node], self.unit.rating))
        return Limit(side, margins)

    def _polytope_margins(self, node: int, power: Expression) -> list[tuple[int, Expression]]:
        """For each line of the polytope, at both ends of the step: its side, and how far the power is inside it."""
        return [
            (side, side * (slope * energy + intercept - power) + self.block.allowance[line])
            for line, (side, slope, intercept) in enumerate(self.unit.power_limits.signed)
            for energy in (self.block.energy_before[node], self.block.energy[node])
        ]

    def _add_power_limits(self) -> None:
        """Power stays inside the polytope at both ends of each step (Gomez Anccas et al. 2025, eqs. 6a and 6b)."""
        block = self.block
        block.allowance = pyo.Param(range(len(self.unit.power_limits.signed)), mutable=True, initialize=0)
        block.polytope = pyo.ConstraintList()
        for node in self.layout.nodes:
            for _, margin in self._polytope_margins(node, block.power[node]):
                block.polytope.add(margin >= 0)

    def _add_cost(self) -> None:
        """Wear, and the costs of power and of leaving the preferred band (Gholami and Pisano 2022, eq. 36)."""
        block, unit, nodes = self.block, self.unit, self.layout.nodes
        square = Quadratic(0, 0, 0 if self.form.exact_costs else unit.quadratic_cost)
        points = list(self.power_range)
        if square.quadratic or unit.wear_cost:
            halves, tolerance = [(points[0], 0.0), (0.0, points[1])], self.form.cost_tolerance
            points = [point for low, high in halves for point in breakpoints(square, low, high, tolerance)]

        def power_cost(power: float) -> float:
            return unit.wear_cost * max(power, 0) + unit.energy_cost * power + square.at(power)

        block.chords = pyo.Block()
        self._rate = add_chords(block.chords, block.power, power_cost, points)
        if self.form.exact_costs and unit.quadratic_cost:
            self._rate = {node: self._rate[node] + unit.quadratic_cost * block.power[node] ** 2 for node in nodes}
        if unit.band_cost:
            low, high = unit.preferred_band
            block.outside_band = pyo.Var(nodes, bounds=(0, None))
            block.below_band = pyo.Constraint(nodes, rule=lambda b, n: b.outside_band[n] >= low - b.energy[n])
            block.above_band = pyo.Constraint(nodes, rule=lambda b, n: b.outside_band[n] >= b.energy[n] - high)
            self._rate = {node: self._rate[node] + unit.band_cost * block.outside_band[node] for node in nodes}

    def fill(self, inputs: Inputs) -> Values:
        """Start from the measured energy, and widen each limit just enough for the unit to stand idle.

        So there is always a solution, and it never goes further beyond a limit than the plant would.
        """
        block, unit, parameters = self.block, self.unit, inputs.parameters
        idle = [inputs.state.energy[self.name]]
        for _ in range(self.layout.horizon):
            idle.append(idle[-1] * self._kept - self.grid.hours * unit.loss.constant)
        self.stock = idle[0] - min(unit.min_energy, *idle)
        parameters[block.measured] = idle[0]
        parameters[block.floor] = np.minimum(unit.min_energy, idle[1:])
        parameters[block.ceiling] = np.maximum(unit.max_energy, idle[1:])
        parameters[block.allowance] = [
            max(0, *(-side * (slope * level + intercept) for level in idle))
            for side, slope, intercept in unit.power_limits.signed
        ]
        if unit.outages:
            parameters[block.in_service] = inputs.conditions.in_service(self.name)
        if unit.has_flows:
            net = inputs.conditions.value(self.name, "inflow") - inputs.conditions.value(self.name, "outflow")
            for flow, sign, is_there in ((block.spill, 1, unit.inflow), (block.unmet, -1, unit.outflow)):
                if is_there:
                    parameters[flow.most] = np.maximum(sign * net, 0)
        return 0.0

    def cost(self, node: int) -> Expression:
        return self.grid.hours * self._rate[node]

    def unserved(self, node: int) -> Expression:
        return self._unmet.get(node, 0)

    def preference(self, node: int) -> Expression:
        """Store spare power early rather than curtail it, and convert and spill no more than is needed."""
        wasted = self.block.drain[node] - self.block.power[node] + self._spilled.get(node, 0)
        return 0.1 * self.grid.hours * wasted - self.block.energy[node]

    def headroom(self, node: int) -> Expression:
        return self._could_give(node, 1.0) - self.block.power[node]

    def most_at_first(self, node: int, share: float) -> Expression:
        return self._could_give(node, share)

    def _could_give(self, node: int, share: float) -> Expression:
        """A power that it could hold for a share of the step. The drain is the largest of its chords' lines."""
        block, rows, power = self.block, self.block.could_give_limits, self.block.could_give.add()
        power.bounds = self._converter_range(node)
        before = block.energy_before[node]
        for left, right in pairwise(self._points):
            rise = (drain(self.unit, right) - drain(self.unit, left)) / (right - left)
            at_end = self._undrained[node] - self.grid.hours * (drain(self.unit, left) + rise * (power - left))
            after = share * at_end + (1 - share) * before
            rows.add(after >= self._energy_range(node)[0])
            for line, (slope, intercept) in enumerate(self.unit.power_limits.upper):
                for energy in (before, after if slope > 0 else block.energy[node]):
                    rows.add(power <= slope * energy + intercept + block.allowance[line])
        return power

    @property
    def power_range(self) -> tuple[float, float]:
        return -self.unit.max_charge, self.unit.max_discharge

    def holds_frequency(self, decision: int) -> Expression:
        return self.block.in_service[self.layout.members[decision][0]]

    def limits(self, node: int) -> list[Limit]:
        unit, power, (lowest, highest) = self.unit, self.block.power[node], self._converter_range(node)
        width = unit.max_charge + unit.max_discharge
        widest = max((abs(a) * 2 * unit.max_energy + abs(b) for _, a, b in unit.power_limits.signed), default=0)
        return [
            Limit(UPPER, [(highest - power, width)]),
            Limit(LOWER, [(power - lowest, width)]),
            self._energy_limit(node, UPPER, -1),
            self._energy_limit(node, LOWER, 1),
            *(Limit(side, [(margin, widest + width)]) for side, margin in self._polytope_margins(node, power)),
        ]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        block = self.block
        block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range)
        block.droop = pyo.ConstraintList()
        for node in sharing.nodes:
            setpoint, gain = block.setpoint[self.layout.decision[node]], self.unit.droop_gain * block.in_service[node]
            block.droop.add(block.power[node] == setpoint + gain * sharing.rho[node])
            # Gomez Anccas et al. 2025, eqs. 6c and 6d.
            for _, margin in self._polytope_margins(node, setpoint):
                block.droop.add(margin >= 0)

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        add_saturating_setpoint(self, sharing)
