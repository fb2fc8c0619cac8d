"""Power balance, line limits and the spinning reserve. Each may be missed at a price."""

import numpy as np
import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.model.layout import Layout
from control.model.risk import Expression
from control.model.storage import drain, polytope_margins


def flow_matrix(grid: Microgrid) -> dict[str, dict[str, float]]:
    """By line, the flow for each unit of power that a unit or load feeds in and the first load's bus takes out.

    This is the matrix F of Gholami and Pisano 2022, eq. 28a.
    """
    lines = grid.lines.values()
    reference = next(iter(grid.loads.values())).bus
    buses = sorted({bus for line in lines for bus in (line.from_bus, line.to_bus)} - {reference})
    incidence = np.array([[(line.from_bus == bus) - (line.to_bus == bus) for bus in buses] for line in lines])
    weighted = np.array([[line.susceptance] for line in lines]) * incidence
    by_bus = (weighted @ np.linalg.inv(incidence.T @ weighted)).round(12).tolist()
    return {
        line: {name: row[buses.index(bus)] if bus in buses else 0.0 for name, bus in grid.bus_of.items()}
        for line, row in zip(grid.lines, by_bus, strict=True)
    }


def add_power_balance(model: pyo.Block, grid: Microgrid, layout: Layout) -> None:
    """The units cover the load (Hans et al. 2015, eq. 5c)."""
    model.demand = pyo.Param(layout.nodes, list(grid.loads), mutable=True, initialize=0)
    model.sheddable = pyo.Param(layout.nodes, mutable=True, initialize=0)
    model.unserved = pyo.Var(layout.nodes, bounds=lambda m, node: (0, m.sheddable[node]))
    model.surplus = pyo.Var(layout.nodes, bounds=(0, None))

    @model.Constraint(layout.nodes)
    def power_balance(m: pyo.Block, node: int) -> Expression:
        supply = sum(m.unit[name].power[node] for name in grid.units)
        return supply + m.unserved[node] - m.surplus[node] == sum(m.demand[node, name] for name in grid.loads)


def add_line_limits(model: pyo.Block, grid: Microgrid, layout: Layout) -> dict[int, Expression]:
    """Limit the DC flows (Hans et al. 2015, eqs. 5a and 5b). Returns each node's overload."""
    limited = [name for name, line in grid.lines.items() if line.max_power is not None]
    matrix = flow_matrix(grid) if limited else {}
    model.overload = pyo.Var(layout.nodes, limited, bounds=(0, None))

    @model.Constraint(layout.nodes, limited, (1, -1))
    def line_limit(m: pyo.Block, node: int, line: str, direction: int) -> Expression:
        flow = sum(matrix[line][name] * m.unit[name].power[node] for name in grid.units)
        flow -= sum(matrix[line][name] * m.demand[node, name] for name in grid.loads)
        return direction * flow <= grid.lines[line].max_power + m.overload[node, line]

    return {node: sum(model.overload[node, line] for line in limited) for node in layout.nodes}


def add_spinning_reserve(model: pyo.Block, grid: Microgrid, layout: Layout) -> dict[int, Expression]:
    """Running generators and storage could give more for a whole step. Returns what each node lacks."""
    if not grid.spinning_reserve:
        return dict.fromkeys(layout.nodes, 0)
    model.missing_reserve = pyo.Var(layout.nodes, bounds=(0, None))
    model.spare = pyo.Var(layout.nodes, list(grid.storage), bounds=(0, None))
    model.spare_limits = pyo.ConstraintList()
    for name, unit in grid.storage.items():
        block = model.unit[name]
        # The steepest slope of the drain, so that the spare power is never overstated.
        energy_per_power = grid.hours * (
            (drain(unit, unit.max_discharge) - drain(unit, 0)) / unit.max_discharge
            + unit.loss.quadratic * unit.max_discharge
        )
        for node in layout.nodes:
            spare, raised = model.spare[node, name], block.power[node] + model.spare[node, name]
            model.spare_limits.add(raised <= unit.max_discharge)
            model.spare_limits.add(energy_per_power * spare <= block.energy[node] - block.floor[layout.stage[node]])
            slopes = [slope for _, slope, _ in unit.power_limits.signed for _ in range(2)]
            for index, (side, margin) in enumerate(polytope_margins(block, unit, node, raised)):
                if side > 0:
                    lower_end = max(slopes[index], 0) * energy_per_power * spare if index % 2 else 0
                    model.spare_limits.add(margin >= lower_end)

    @model.Constraint(layout.nodes)
    def reserve(m: pyo.Block, node: int) -> Expression:
        headroom = sum(
            unit.max_power * m.unit[name].on[layout.decision[node]] - m.unit[name].power[node]
            for name, unit in grid.generators.items()
        )
        headroom += sum(m.spare[node, name] for name in grid.storage)
        return headroom + m.missing_reserve[node] >= grid.spinning_reserve

    return dict(model.missing_reserve.items())
