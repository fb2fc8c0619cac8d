"""Power balance, line limits and the reserve. Each may be missed at a price."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from control.microgrid.calendar import PLANT
from control.microgrid.grid import Microgrid
from control.model.layout import TreeLayout
from control.model.risk import Expression
from control.model.unit import SolveInputs, UnitModel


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


def add_power_balance(model: pyo.Block, members: Sequence[UnitModel], layout: TreeLayout) -> None:
    """sum of power[n] over units and loads + unserved[n] - surplus[n] = 0 (Hans et al. 2015, eq. 5c)."""
    model.sheddable = pyo.Param(layout.nodes, mutable=True, initialize=0, doc="The total load, where it is positive")
    model.fed_by_loads = pyo.Param(layout.nodes, mutable=True, initialize=0, doc="What loads feed in, on balance")
    model.unserved = pyo.Var(layout.nodes, bounds=lambda m, node: (0, m.sheddable[node]), doc="The load that is shed")
    model.surplus = pyo.Var(layout.nodes, bounds=(0, None), doc="The power that no unit can take")

    @model.Constraint(layout.nodes, doc="Supply equals demand")
    def power_balance(m: pyo.Block, node: int) -> Expression:
        return sum(unit.block.power[node] for unit in members) + m.unserved[node] - m.surplus[node] == 0


def add_wait_for_starts(model: pyo.Block, members: Sequence[UnitModel], layout: TreeLayout) -> dict[int, Expression]:
    """The balance holds for a step's mean. Until a start takes effect, the other units must carry the load alone.

    For each share s of a step that a start takes,

        s * sum of what the members can give during s + lost_waiting[n] + unserved[n] >= 0

    Returns the load that each node loses meanwhile, as a mean over the step.
    """
    shares = {node: sorted({share for unit in members for share in unit.waits(node)}) for node in layout.nodes}
    if not any(shares.values()):
        return dict.fromkeys(layout.nodes, 0)
    model.lost_waiting = pyo.Var(layout.nodes, bounds=(0, None), doc="Load that is lost until a start takes effect")
    waits = [(node, index) for node in layout.nodes for index in range(len(shares[node]))]

    @model.Constraint(waits, doc="Until a start takes effect, the other units carry the load")
    def carried_meanwhile(m: pyo.Block, node: int, index: int) -> Expression:
        share = shares[node][index]
        spare = sum(unit.most_at_first(node, share) for unit in members)
        return share * spare + m.lost_waiting[node] + m.unserved[node] >= 0

    return dict(model.lost_waiting.items())


def add_line_limits(model: pyo.Block, grid: Microgrid, layout: TreeLayout) -> dict[int, Expression]:
    """|F power[n]| <= max_power + overload[n] for each line (Hans et al. 2015, eq. 5). Returns the overloads."""
    limited = [name for name, line in grid.lines.items() if line.max_power is not None]
    matrix = flow_matrix(grid) if limited else {}
    model.overload = pyo.Var(layout.nodes, limited, bounds=(0, None), doc="The flow beyond a line's limit")

    @model.Constraint(layout.nodes, limited, (1, -1), doc="The DC flow keeps within the line's limit")
    def line_limit(m: pyo.Block, node: int, line: str, direction: int) -> Expression:
        flow = sum(share * m.unit[name].power[node] for name, share in matrix[line].items() if share)
        return direction * flow <= grid.lines[line].max_power + m.overload[node, line]

    return {node: sum(model.overload[node, line] for line in limited) for node in layout.nodes}


def add_reserve(
    model: pyo.Block, members: Sequence[UnitModel], grid: Microgrid, layout: TreeLayout
) -> dict[int, Expression]:
    """With headroom[n] the power that the units could add and hold for a whole step,

        headroom[n] + missing_reserve[n] >= spinning_reserve + sum of reserve_share * |power[n]|

    Under `reserve_largest_unit`, the same sum is also at least the capacity of each running generator and link.
    Returns what each node lacks.
    """
    has_shares = any(grid.key_range(name, "reserve_share")[1] for name in (*grid.loads, *grid.renewables))
    covers_trips = grid.key_range(PLANT, "reserve_largest_unit")[1]
    if not (grid.key_range(PLANT, "spinning_reserve")[1] or covers_trips or has_shares):
        return dict.fromkeys(layout.nodes, 0)
    model.spinning_reserve = pyo.Param(layout.nodes, mutable=True, initialize=0, doc="The plant's key")
    model.covers_trip = pyo.Param(layout.nodes, mutable=True, initialize=0, doc="1 under `reserve_largest_unit`")
    model.missing_reserve = pyo.Var(layout.nodes, bounds=(0, None), doc="The reserve that is lacking, a power")
    model.reserve = pyo.ConstraintList(doc="The headroom covers the reserve, and the trip of any one unit")
    for node in layout.nodes:
        headroom = sum(unit.headroom(node) for unit in members) + model.missing_reserve[node]
        model.reserve.add(headroom >= model.spinning_reserve[node] + sum(unit.reserve_needed(node) for unit in members))
        for unit in members if covers_trips else ():
            if (capacity := unit.capacity_at_risk(node)) is not None:
                model.reserve.add(headroom >= model.covers_trip[node] * capacity)
    return dict(model.missing_reserve.items())


def set_reserve(model: pyo.Block, inputs: SolveInputs) -> None:
    if hasattr(model, "reserve"):
        inputs.parameters[model.spinning_reserve] = inputs.conditions.value(PLANT, "spinning_reserve")
        inputs.parameters[model.covers_trip] = inputs.conditions.value(PLANT, "reserve_largest_unit")
