"""A store's block of the model.

Power is positive when it discharges. In the step of h hours from a node's parent to the node n,

    energy[n] = (1 - self_discharge)^h * energy[parent] + h * (inflow - outflow - spill + unmet - drain(power[n]))
    drain(p) = max(p / discharge_efficiency, p * charge_efficiency) + loss.quadratic p² + loss.linear p + loss.constant
    -max_charge <= power[n] <= max_discharge,    min_energy <= energy[n] <= max_energy
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from control.microgrid.storage import Storage
from control.microgrid.unit import Quadratic, Values
from control.model.chords import add_chords, breakpoints
from control.model.risk import Expression
from control.model.sharing import Sharing, add_saturating_setpoint
from control.model.unit import LOWER, UPPER, SaturationLimit, SolveInputs, UnitModel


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
        self._in_service, self._max_charge, self._max_discharge = map(
            self.key, ("available", "max_charge", "max_discharge")
        )

        stages = range(1, layout.horizon + 1)
        block.measured = pyo.Param(mutable=True, initialize=0, doc="Its energy at the root")
        block.floor = pyo.Param(stages, mutable=True, initialize=unit.min_energy, doc="Its least energy, by stage")
        block.ceiling = pyo.Param(stages, mutable=True, initialize=unit.max_energy, doc="Its most energy, by stage")
        block.power = pyo.Var(
            layout.nodes, bounds=lambda _, node: self._converter_range(node), doc="Its power; negative when it charges"
        )
        block.energy = pyo.Var(
            layout.nodes, bounds=lambda _, node: self._energy_range(node), doc="The stored energy after the step"
        )
        block.energy_before = {
            node: block.energy[layout.parent[node]] if layout.parent[node] else block.measured for node in layout.nodes
        }
        self._add_losses()
        self._add_balance()
        self._add_power_limits()
        self._add_narrowed_energy_limits()
        self._add_target()
        self._add_cost()
        block.could_give = pyo.VarList(doc="Powers that it could hold, for the reserve and while generators start")
        block.could_give_limits = pyo.ConstraintList(doc="Those powers keep its limits of energy and power")

    def _converter_range(self, node: int) -> tuple[Expression, Expression]:
        in_service = self._in_service[node]
        return -self._max_charge[node] * in_service, self._max_discharge[node] * in_service

    def _kept(self, node: int) -> float:
        """The share of the energy that self-discharge leaves over a node's step."""
        return (1 - self.unit.self_discharge) ** self.layout.hours[node]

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
        block.segment_full = pyo.Var(nodes, joints, domain=pyo.Binary, doc="1 if the power lies beyond a segment")
        self.seldom_needed.append(block.segment_full)

        @block.Constraint(nodes, joints, doc="A segment that counts as full is full")
        def full_segment(b: pyo.Block, node: int, joint: int) -> Expression:
            return b.loss.fill[node, joint] >= widths[joint] * b.segment_full[node, joint]

        @block.Constraint(nodes, joints, doc="A segment is used only after the one before it is full")
        def next_segment(b: pyo.Block, node: int, joint: int) -> Expression:
            return b.loss.fill[node, joint + 1] <= widths[joint + 1] * b.segment_full[node, joint]

    def _add_balance(self) -> None:
        """energy[n] = kept * energy[parent] + h * (flows - drain(power[n])) (Gholami and Pisano 2022, eq. 10)."""
        block, hours = self.block, self.layout.hours
        block.spill, block.unmet = pyo.Block(), pyo.Block()
        self._spilled = self._add_flow(block.spill, LOWER) if self.unit.inflow else {}
        self._unmet = self._add_flow(block.unmet, UPPER) if self.unit.outflow else {}
        # What the store would hold after the step if its converter drained nothing, and nothing were spilled.
        self._undrained = {node: self._kept(node) * block.energy_before[node] for node in self.layout.nodes}
        for node in self._spilled:
            self._undrained[node] += hours[node] * block.spill.most[node]
        for node, unmet in self._unmet.items():
            self._undrained[node] -= hours[node] * (block.unmet.most[node] - unmet)

        @block.Constraint(self.layout.nodes, doc="The energy follows from that before the step")
        def balance(b: pyo.Block, node: int) -> Expression:
            return b.energy[node] == self._undrained[node] - hours[node] * (b.drain[node] + self._spilled.get(node, 0))

    def _add_flow(self, block: pyo.Block, side: int) -> dict[int, Expression]:
        """0 <= lost[n] <= most[n]: a net inflow is spilled only when full, and a net outflow unmet only when empty."""
        nodes = self.layout.nodes
        block.most = pyo.Param(nodes, mutable=True, initialize=0, doc="The net inflow, or outflow")
        block.lost = pyo.Var(nodes, bounds=lambda b, node: (0, b.most[node]), doc="The part that is spilled, or unmet")
        block.happens = pyo.Var(nodes, domain=pyo.Binary, doc="1 if any is lost")
        block.rows = pyo.ConstraintList(doc="Flow is lost only at the limit of energy")
        for node in nodes:
            block.rows.add(block.lost[node] <= block.most[node] * block.happens[node])
            for margin, largest in self._energy_limit(node, side, side).margins:
                block.rows.add(margin <= largest * (1 - block.happens[node]))
        self.seldom_needed.append(block.happens)
        return dict(block.lost.items())

    def _energy_limit(self, node: int, side: int, sign: int) -> SaturationLimit:
        """Empty, so that it can give no more, or full. With flows, `sign * power` must not be positive either.

        A store that spills does not charge. One that is full while it discharges could stop, so it is not at its limit.
        """
        (floor, ceiling), energy = self._energy_range(node), self.block.energy[node]
        margins = [(energy - floor if side == UPPER else ceiling - energy, ceiling - floor)]
        if self.unit.has_flows:
            margins.append((sign * self.block.power[node], self.unit.rating))
        return SaturationLimit(side, margins)

    def _polytope_margins(self, node: int, power: Expression) -> list[tuple[int, Expression]]:
        """For each line of the polytope, at both ends of the step: its side, and how far the power is inside it."""
        return [
            (side, side * (slope * energy + intercept - power) + self.block.allowance[line])
            for line, (side, slope, intercept) in enumerate(self.unit.power_limits.signed)
            for energy in (self.block.energy_before[node], self.block.energy[node])
        ]

    def _add_power_limits(self) -> None:
        """power[n] <= slope * energy + intercept for each upper line, and >= for each lower one.

        That holds at both ends of each step (Gomez Anccas et al. 2025, eqs. 6a and 6b).
        """
        block = self.block
        block.allowance = pyo.Param(
            range(len(self.unit.power_limits.signed)),
            mutable=True,
            initialize=0,
            doc="By how much a line is widened to let it stand idle",
        )
        block.polytope = pyo.ConstraintList(doc="The power keeps within `power_limits`")
        for node in self.layout.nodes:
            for _, margin in self._polytope_margins(node, block.power[node]):
                block.polytope.add(margin >= 0)

    def _add_narrowed_energy_limits(self) -> None:
        """Where an event raises `min_energy`: power[n] <= 0 or energy[n] >= min_energy. Likewise for `max_energy`.

        A store that is beyond such a limit when it begins is not forced back, so this is a choice and not a bound.
        """
        block, nodes, unit = self.block, self.layout.nodes, self.unit
        keys = {UPPER: "min_energy", LOWER: "max_energy"}
        self._narrowed = {side: self.key(key) for side, key in keys.items() if self.grid.varies(self.name, key)}
        if not self._narrowed:
            return
        block.within = pyo.Var(
            nodes, list(self._narrowed), domain=pyo.Binary, doc="1 if within an event's energy limit"
        )
        self.seldom_needed.append(block.within)
        block.narrowed = pyo.ConstraintList(doc="It moves towards an event's energy limit only while it stays within")
        for node, side in block.within:
            block.narrowed.add(side * block.power[node] <= unit.rating * block.within[node, side])
            block.narrowed.add(self._stays_within(node, side, block.energy[node]))

    def _stays_within(self, node: int, side: int, energy: Expression) -> Expression:
        floor, ceiling = self._energy_range(node)
        return side * (self._narrowed[side][node] - energy) <= (ceiling - floor) * (1 - self.block.within[node, side])

    def _add_target(self) -> None:
        """below_target[n] >= target[n] - energy[n], which has a price in the step in which the target is due."""
        block, nodes = self.block, self.layout.nodes if self.grid.varies(self.name, "target_energy") else []
        block.target = pyo.Param(nodes, mutable=True, initialize=0, doc="Its `target_energy`")
        block.target_price = pyo.Param(nodes, mutable=True, initialize=0, doc="Per unit of energy below the target")
        block.below_target = pyo.Var(nodes, bounds=(0, None), doc="The energy by which it misses its target")

        @block.Constraint(nodes, doc="What is missed of the target is counted")
        def reaches_target(b: pyo.Block, node: int) -> Expression:
            return b.below_target[node] >= b.target[node] - b.energy[node]

    def _add_cost(self) -> None:
        """rate[n] = wear_cost * max(p, 0) + energy_cost * p + quadratic_cost * p² + band_cost * outside_band[n].

        Here p is power[n] (Gholami and Pisano 2022, eq. 36).
        """
        block, unit, nodes = self.block, self.unit, self.layout.nodes
        square = Quadratic(0, 0, 0 if self.form.exact_costs else unit.quadratic_cost)
        points, prices_vary = list(self.power_range), self.grid.varies(self.name, "wear_cost", "energy_cost")
        if square.quadratic or unit.wear_cost:
            halves, tolerance = [(points[0], 0.0), (0.0, points[1])], self.form.cost_tolerance
            points = [point for low, high in halves for point in breakpoints(square, low, high, tolerance)]

        def power_cost(power: float) -> float:
            return (0 if prices_vary else unit.wear_cost * max(power, 0) + unit.energy_cost * power) + square.at(power)

        block.chords = pyo.Block()
        self._rate = add_chords(block.chords, block.power, power_cost, points)
        if prices_vary:
            wear, price = self.key("wear_cost"), self.key("energy_cost")
            block.discharge = pyo.Var(nodes, bounds=(0, None), doc="The power while it discharges, and else zero")
            block.discharging = pyo.Constraint(
                nodes, rule=lambda b, n: b.discharge[n] >= b.power[n], doc="The discharge is at least the power"
            )
            self._rate = {n: self._rate[n] + wear[n] * block.discharge[n] + price[n] * block.power[n] for n in nodes}
        if self.form.exact_costs and unit.quadratic_cost:
            self._rate = {node: self._rate[node] + unit.quadratic_cost * block.power[node] ** 2 for node in nodes}
        if unit.band_cost:
            low, high = unit.preferred_band
            block.outside_band = pyo.Var(nodes, bounds=(0, None), doc="The energy outside the preferred band")
            block.below_band = pyo.Constraint(
                nodes, rule=lambda b, n: b.outside_band[n] >= low - b.energy[n], doc="Energy below the band counts"
            )
            block.above_band = pyo.Constraint(
                nodes, rule=lambda b, n: b.outside_band[n] >= b.energy[n] - high, doc="Energy above the band counts"
            )
            self._rate = {node: self._rate[node] + unit.band_cost * block.outside_band[node] for node in nodes}

    def fill(self, inputs: SolveInputs) -> Values:
        """Start from the measured energy, and widen each limit just enough for the unit to stand idle.

        So there is always a solution, and it never goes further beyond a limit than the plant would.
        """
        block, unit, parameters = self.block, self.unit, inputs.parameters
        idle = [inputs.state.energy[self.name]]
        for node in reversed(self.layout.way_to(self.layout.leaves[0])):
            idle.append(idle[-1] * self._kept(node) - self.layout.hours[node] * unit.loss.constant)
        self.stock = idle[0] - min(unit.min_energy, *idle)
        parameters[block.measured] = idle[0]
        parameters[block.floor] = np.minimum(unit.min_energy, idle[1:])
        parameters[block.ceiling] = np.maximum(unit.max_energy, idle[1:])
        parameters[block.allowance] = [
            max(0, *(-side * (slope * level + intercept) for level in idle))
            for side, slope, intercept in unit.power_limits.signed
        ]
        if len(block.target):
            parameters[block.target], parameters[block.target_price] = inputs.conditions.target(self.name)
        if unit.has_flows:
            net = inputs.conditions.value(self.name, "inflow") - inputs.conditions.value(self.name, "outflow")
            for flow, sign, is_there in ((block.spill, 1, unit.inflow), (block.unmet, -1, unit.outflow)):
                if is_there:
                    parameters[flow.most] = np.maximum(sign * net, 0)
        return 0.0

    def cost(self, node: int) -> Expression:
        return self.layout.hours[node] * self._rate[node]

    def event_penalty(self, node: int) -> Expression:
        return self.block.target_price[node] * self.block.below_target[node] if len(self.block.target) else 0

    def unserved(self, node: int) -> Expression:
        return self._unmet.get(node, 0)

    def preference(self, node: int) -> Expression:
        """Store spare power early rather than curtail it, and convert and spill no more than is needed."""
        wasted = self.block.drain[node] - self.block.power[node] + self._spilled.get(node, 0)
        return 0.1 * self.layout.hours[node] * wasted - self.block.energy[node]

    def headroom(self, node: int) -> Expression:
        return self._could_give(node, 1.0) - self.block.power[node]

    def most_at_first(self, node: int, share: float) -> Expression:
        return self._could_give(node, share)

    def _could_give(self, node: int, share: float) -> Expression:
        """A power that it could hold for a share of the step. The drain is the largest of its chords' lines."""
        block, rows, power = self.block, self.block.could_give_limits, self.block.could_give.add()
        power.bounds = self._converter_range(node)
        before = block.energy_before[node]
        if UPPER in self._narrowed:
            rows.add(power <= self.unit.rating * block.within[node, UPPER])
        for left, right in pairwise(self._points):
            rise = (drain(self.unit, right) - drain(self.unit, left)) / (right - left)
            at_end = self._undrained[node] - self.layout.hours[node] * (drain(self.unit, left) + rise * (power - left))
            after = share * at_end + (1 - share) * before
            rows.add(after >= self._energy_range(node)[0])
            if UPPER in self._narrowed:
                rows.add(self._stays_within(node, UPPER, after))
            for line, (slope, intercept) in enumerate(self.unit.power_limits.upper):
                for energy in (before, after if slope > 0 else block.energy[node]):
                    rows.add(power <= slope * energy + intercept + block.allowance[line])
        return power

    @property
    def power_range(self) -> tuple[float, float]:
        return -self.unit.max_charge, self.unit.max_discharge

    def holds_frequency(self, decision: int) -> Expression:
        return self._in_service[self.layout.members[decision][0]]

    def limits(self, node: int) -> list[SaturationLimit]:
        unit, power, (lowest, highest) = self.unit, self.block.power[node], self._converter_range(node)
        energy, (floor, ceiling) = self.block.energy[node], self._energy_range(node)
        width = unit.max_charge + unit.max_discharge
        widest = max((abs(a) * 2 * unit.max_energy + abs(b) for _, a, b in unit.power_limits.signed), default=0)
        return [
            SaturationLimit(UPPER, [(highest - power, width)]),
            SaturationLimit(LOWER, [(power - lowest, width)]),
            self._energy_limit(node, UPPER, -1),
            self._energy_limit(node, LOWER, 1),
            *(
                SaturationLimit(side, [(side * (energy - limit[node]), ceiling - floor), (-side * power, unit.rating)])
                for side, limit in self._narrowed.items()
            ),
            *(
                SaturationLimit(side, [(margin, widest + width)])
                for side, margin in self._polytope_margins(node, power)
            ),
        ]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        """power[n] = setpoint[d] + droop * rho[n] while it is in service (Gholami and Pisano 2022, eq. 8)."""
        block = self.block
        block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range, doc="Its power at nominal frequency")
        block.droop = pyo.ConstraintList(doc="The power is on its droop line, and the setpoint within `power_limits`")
        for node in sharing.nodes:
            setpoint, gain = block.setpoint[self.layout.decision[node]], self.unit.droop_gain * self._in_service[node]
            block.droop.add(block.power[node] == setpoint + gain * sharing.rho[node])
            # Gomez Anccas et al. 2025, eqs. 6c and 6d.
            for _, margin in self._polytope_margins(node, setpoint):
                block.droop.add(margin >= 0)

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        add_saturating_setpoint(self, sharing)
