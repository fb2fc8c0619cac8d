"""The mixed-integer form of `power = sat(lowest, setpoint + droop * rho, highest)`."""

from collections.abc import Mapping

import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.microgrid.storage import Storage
from control.microgrid.units import Generator, Renewable
from control.model.layout import Layout
from control.model.risk import Expression
from control.model.storage import polytope_margins

SIDES = (1, -1)
"""The upper and the lower limit."""


def _range_and_gain(unit: Generator | Storage | Renewable) -> tuple[float, float, float]:
    if isinstance(unit, Storage):
        return -unit.max_charge, unit.max_discharge, unit.droop_gain
    return 0, unit.max_power, unit.droop_gain


def droop_widths(grid: Microgrid) -> dict[str, float]:
    """For each unit that has droop, the change in rho that takes it through its whole range."""
    ranges = {name: _range_and_gain(unit) for name, unit in grid.units.items()}
    return {name: (highest - lowest) / gain for name, (lowest, highest, gain) in ranges.items() if gain}


def _margins(
    block: pyo.Block, unit: Generator | Storage | Renewable, layout: Layout, node: int
) -> list[tuple[int, Expression, Expression]]:
    """Each limit of a unit: its side, the distance from it, and the most that this distance can be."""
    power, decision = block.power[node], layout.decision[node]
    if isinstance(unit, Generator):
        upper, lower = unit.max_power * block.on[decision] - power, power - block.lowest[decision]
        return [(1, upper, unit.max_power), (-1, lower, unit.max_power)]
    if isinstance(unit, Renewable):
        return [(1, block.available[node] - power, block.available[node]), (-1, power, block.available[node])]
    floor, ceiling = block.floor[layout.stage[node]], block.ceiling[layout.stage[node]]
    power_range = unit.max_charge + unit.max_discharge
    widest_line = max((abs(a) * 2 * unit.max_energy + abs(b) for _, a, b in unit.power_limits.signed), default=0)
    return [
        (1, unit.max_discharge - power, power_range),
        (-1, power + unit.max_charge, power_range),
        (1, block.energy[node] - floor, ceiling - floor),
        (-1, ceiling - block.energy[node], ceiling - floor),
        *((side, margin, widest_line + power_range) for side, margin in polytope_margins(block, unit, node, power)),
    ]


def add_saturation(
    block: pyo.Block, unit: Generator | Storage | Renewable, grid: Microgrid, layout: Layout, rho: pyo.Var, reach: float
) -> None:
    """A unit leaves its droop line only towards a limit at which it is. A generator that is off is at both."""
    lowest, highest, gain = _range_and_gain(unit)
    for setpoint in block.setpoint.values():
        if setpoint.lb is None:
            setpoint.bounds = (highest - gain * reach, lowest + gain * reach)
    margins = {node: _margins(block, unit, layout, node) for node in rho}
    limits = [(node, limit) for node in rho for limit in range(len(margins[node]))]
    block.at_limit = pyo.Var(limits, domain=pyo.Binary)
    block.saturated = {
        (node, side): sum(block.at_limit[node, limit] for limit, (s, _, _) in enumerate(margins[node]) if s == side)
        for node in rho
        for side in SIDES
    }

    @block.Constraint(limits)
    def holds_limit(b: pyo.Block, node: int, limit: int) -> Expression:
        _, margin, largest = margins[node][limit]
        return margin - largest * (1 - b.at_limit[node, limit]) <= 0

    @block.Constraint(list(rho), SIDES)
    def follows_droop(b: pyo.Block, node: int, side: int) -> Expression:
        setpoint = b.setpoint[layout.decision[node]]
        furthest = gain * reach + (setpoint.ub - lowest if side > 0 else highest - setpoint.lb)
        return side * (setpoint + gain * rho[node] - b.power[node]) <= furthest * b.saturated[node, side]


def add_imbalance_at_saturation(
    model: pyo.Block, grid: Microgrid, offered: Mapping[str, Mapping[int, Expression]]
) -> None:
    """Load is shed, or capped renewables are cut further, only once every unit with droop is at its limit."""
    nodes = list(model.rho)
    model.exhausted = pyo.Var(nodes, SIDES, domain=pyo.Binary)
    model.imbalance = rows = pyo.ConstraintList()
    largest_surplus = sum(unit.min_power for unit in grid.generators.values())

    @model.Constraint(nodes, SIDES, list(droop_widths(grid)))
    def all_saturated(m: pyo.Block, node: int, side: int, name: str) -> Expression:
        return m.exhausted[node, side] - m.unit[name].saturated[node, side] <= 0

    for node in nodes:
        rows.add(model.unserved[node] <= model.sheddable[node] * model.exhausted[node, 1])
        fed_by_loads = model.sheddable[node] - sum(model.demand[node, name] for name in grid.loads)
        rows.add(model.surplus[node] <= (largest_surplus + fed_by_loads) * model.exhausted[node, -1])
        for name, by_node in offered.items():
            block = model.unit[name]
            rows.add(block.power[node] <= by_node[node])
            rows.add(by_node[node] - block.power[node] <= block.available[node] * model.exhausted[node, -1])
