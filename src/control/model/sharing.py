"""Power sharing by droop: how a decision's setpoints and a node's load and weather fix the units' powers.

With rho[n] the fall in frequency at a node n under the decision d,

    linear droop:        power[n] = setpoint[d] + droop * rho[n]
    saturating droop:    power[n] = min(max(setpoint[d] + droop * rho[n], lowest), highest)

and the power balance fixes rho[n]. A decision with a single node needs none of this: its setpoints are that node's
powers.
"""

from collections.abc import Sequence
from functools import cached_property

import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.microgrid.roles import constant_setpoints
from control.model.formulation import Formulation
from control.model.layout import TreeLayout
from control.model.risk import Expression
from control.model.unit import LOWER, UPPER, UnitModel


def shared_decisions(layout: TreeLayout, form: Formulation) -> list[int]:
    """The decisions whose nodes share setpoints."""
    if form.droop in ("constant", "free"):
        return layout.decisions if form.droop == "constant" else []
    branching = [decision for decision in layout.decisions if len(layout.members[decision]) > 1]
    if not form.droop_at_root_only:
        return branching
    # Even for a certain step, since saturating setpoints leave the caps open for a gust.
    return [0] if 0 in branching or form.droop == "saturating" else []


class Sharing:
    """What the units' droop has in common. `rho` is the fall in frequency at each node that shares a decision."""

    def __init__(
        self, model: pyo.Block, units: Sequence[UnitModel], grid: Microgrid, layout: TreeLayout, form: Formulation
    ) -> None:
        self.model, self.units, self.grid, self.layout, self.form = model, units, grid, layout, form
        self.decisions = shared_decisions(layout, form)
        self.nodes = layout.nodes_under(self.decisions)
        self.with_droop = [unit for unit in units if unit.unit.droop_gain]
        self._widths = [(u.power_range[1] - u.power_range[0]) / u.unit.droop_gain for u in self.with_droop]
        # Laid side by side, the ranges in which the units move span this much of rho, so no more is ever needed.
        self.reach = 1.01 * sum(self._widths) / (2 if form.droop == "saturating" else 1)
        self.rho = model.rho = pyo.Var(self.nodes, bounds=(-self.reach, self.reach), doc="The fall in frequency")
        if form.droop == "linear":
            self._add_linear_droop()
        else:
            self._add_saturating_droop()

    @cached_property
    def largest_rho(self) -> float:
        """Under linear droop, no unit that is always connected may be taken through more than its range."""
        pairs = zip(self.with_droop, self._widths, strict=True)
        always = (width for unit, width in pairs if unit.stores_energy and not self.grid.varies(unit.name, "available"))
        return min(always, default=self.reach)

    @cached_property
    def constant(self) -> dict[str, float]:
        return dict.fromkeys(self.grid.units, 0.0) | constant_setpoints(self.grid)

    @cached_property
    def caps_can_help(self) -> bool:
        """Under saturating droop, curtailing before all else is full pays only in some plants."""
        spares_line = any(line.max_power for line in self.grid.lines.values())
        return spares_line or bool(self.form.extensions) or any(unit.may_favour_curtailment for unit in self.units)

    def _add_linear_droop(self) -> None:
        """Running generators and storage share deviations in proportion (Gholami and Pisano 2022, eqs. 5 to 9)."""
        for unit in self.units:
            unit.follow_linear_droop(self)
        may_saturate = any(hasattr(unit.block, "at_limit") for unit in self.units)

        @self.model.Constraint([] if may_saturate else self.decisions, doc="The frequency is nominal on average")
        def centred(m: pyo.Block, decision: int) -> Expression:
            """Moving all setpoints along their droop lines changes no power, so keep the frequency near nominal."""
            return sum(m.rho[node] for node in self.layout.members[decision]) == 0

    def _add_saturating_droop(self) -> None:
        """Units follow their droop lines and hold at their limits (Pratap et al. 2026, eqs. 3 to 5).

        What they cannot balance falls on the other units in the plant's order. When all units with droop are at a
        limit (`exhausted`), those without droop move, or load is shed. When those are at their lowest too (`spent`),
        renewables are cut below their caps, and the rest is a surplus.
        """
        model, by_name = self.model, {unit.name: unit for unit in self.units}
        self.exhausted = model.exhausted = pyo.Var(
            self.nodes, (UPPER, LOWER), domain=pyo.Binary, doc="1 if all units with droop are at a limit on this side"
        )
        held = [unit.name for unit in self.units if not unit.unit.droop_gain and not unit.unit.traits.is_capped]
        model.spent = pyo.Var(self.nodes if held else [], domain=pyo.Binary, doc="1 if no unit can take more power")
        self.spent = model.spent if held else {node: model.exhausted[node, LOWER] for node in self.nodes}
        for unit in self.units:
            unit.follow_saturating_droop(self)

        @model.Constraint(
            self.nodes, (UPPER, LOWER), [unit.name for unit in self.with_droop], doc="Defines `exhausted`"
        )
        def all_saturated(m: pyo.Block, node: int, side: int, name: str) -> Expression:
            return m.exhausted[node, side] - by_name[name].block.saturated[node, side] <= 0

        @model.Constraint(self.nodes, held, (0, 1), doc="`spent` needs all these units at their least")
        def all_spent(m: pyo.Block, node: int, name: str, is_for_droop: int) -> Expression:
            done = m.exhausted[node, LOWER] if is_for_droop else by_name[name].block.saturated[node, LOWER]
            return m.spent[node] - done <= 0

        @model.Constraint(self.nodes, doc="Load is shed only when the units with droop can give no more")
        def shed_last(m: pyo.Block, node: int) -> Expression:
            return m.unserved[node] <= m.sheddable[node] * m.exhausted[node, UPPER]

        @model.Constraint(self.nodes, doc="There is a surplus only when no unit can take more")
        def dump_last(m: pyo.Block, node: int) -> Expression:
            largest = sum(unit.least_forced for unit in self.units) + m.fed_by_loads[node]
            return m.surplus[node] <= largest * self.spent[node]


def add_limit_indicators(unit: UnitModel, nodes: list[int]) -> None:
    """`saturated[node, side]` can be positive only where the unit is at a limit on that side."""
    block, limits = unit.block, {node: unit.limits(node) for node in nodes}
    indices = [(node, index) for node in nodes for index in range(len(limits[node]))]
    block.at_limit = pyo.Var(indices, domain=pyo.Binary, doc="1 only if the unit is at this limit")
    block.saturated = {
        (node, side): sum(block.at_limit[node, index] for index, limit in enumerate(limits[node]) if limit.side == side)
        for node in nodes
        for side in (UPPER, LOWER)
    }

    @block.Constraint(
        [(node, index, k) for node, index in indices for k in range(len(limits[node][index].margins))],
        doc="At a limit, no margin to it is left",
    )
    def holds_limit(b: pyo.Block, node: int, index: int, k: int) -> Expression:
        margin, largest = limits[node][index].margins[k]
        return margin - largest * (1 - b.at_limit[node, index]) <= 0


def add_saturating_setpoint(unit: UnitModel, sharing: Sharing) -> None:
    """A setpoint that may lie beyond the unit's limits, and the power that follows from it."""
    (lowest, highest), swing = unit.power_range, unit.unit.droop_gain * sharing.reach
    is_constant = unit.form.droop == "constant"
    bounds = (sharing.constant[unit.name],) * 2 if is_constant else (highest - swing, lowest + swing)
    unit.block.setpoint = pyo.Var(
        sharing.decisions, bounds=(min(bounds), max(bounds)), doc="Its power at nominal frequency, if it had no limits"
    )
    add_saturation(unit, sharing)


def add_saturation(unit: UnitModel, sharing: Sharing) -> None:
    """side * (setpoint[d] + droop * rho[n] - power[n]) <= M * saturated[n, side], for each side, 1 and -1.

    So a unit falls short of its droop line only at a limit. A generator that is off is at both.
    """
    (lowest, highest), gain = unit.power_range, unit.unit.droop_gain
    add_limit_indicators(unit, sharing.nodes)

    @unit.block.Constraint(sharing.nodes, (UPPER, LOWER), doc="The power is on its droop line, or at a limit")
    def follows_droop(b: pyo.Block, node: int, side: int) -> Expression:
        setpoint = b.setpoint[unit.layout.decision[node]]
        furthest = gain * sharing.reach + (setpoint.ub - lowest if side == UPPER else highest - setpoint.lb)
        return side * (setpoint + gain * sharing.rho[node] - b.power[node]) <= furthest * b.saturated[node, side]
