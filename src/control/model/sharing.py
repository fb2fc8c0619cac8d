"""How a decision's setpoints and a node's disturbance fix the units' powers.

A decision with a single node needs none of this: its setpoints are that node's powers.
"""

import pyomo.environ as pyo

from control.microgrid.grid import Microgrid
from control.microgrid.priority import constant_setpoints
from control.model.formulation import Formulation
from control.model.layout import Layout
from control.model.renewables import add_cap
from control.model.risk import Expression
from control.model.saturation import add_imbalance_at_saturation, add_saturation, droop_widths
from control.model.storage import polytope_margins


def shared_decisions(layout: Layout, form: Formulation) -> list[int]:
    if form.droop == "constant":
        return layout.decisions
    branching = [decision for decision in layout.decisions if len(layout.members[decision]) > 1]
    if not form.droop_at_root_only:
        return branching
    # Even for a certain step, since saturating setpoints leave the caps open for a gust.
    return [0] if 0 in branching or form.droop == "saturating" else []


def caps_can_help(grid: Microgrid) -> bool:
    """Under saturating droop, curtailing before the storage is full pays only to spare a line or the storage."""
    return any(line.max_power for line in grid.lines.values()) or any(
        unit.band_cost or unit.quadratic_cost for unit in grid.storage.values()
    )


def add_sharing(model: pyo.Block, grid: Microgrid, layout: Layout, form: Formulation) -> None:
    decisions = shared_decisions(layout, form)
    # Laid side by side, the ranges in which the units move span this much of rho, so no more is ever needed.
    span = 1.01 * sum(droop_widths(grid).values())
    reach = span / 2 if form.droop == "saturating" else span
    model.rho = pyo.Var(layout.nodes_under(decisions), bounds=(-reach, reach))
    if form.droop == "linear":
        add_linear_droop(model, grid, layout, decisions, reach)
    else:
        add_saturating_droop(model, grid, layout, form, decisions, reach)

    for name, unit in grid.renewables.items():
        block = model.unit[name]
        for node, decision in layout.decision.items() if unit.setpoint_cost else ():
            is_cap = decision in block.setpoint and (unit.droop == 0 or form.droop == "linear")
            setpoint = block.setpoint[decision] if is_cap else block.power[node]
            block.cost[node] += grid.hours * unit.setpoint_cost * setpoint


def add_linear_droop(model: pyo.Block, grid: Microgrid, layout: Layout, decisions: list[int], reach: float) -> None:
    """Running generators and storage share deviations in proportion (Gholami and Pisano 2022, eqs. 5 to 9)."""
    model.sharing = rows = pyo.ConstraintList()
    nodes = layout.nodes_under(decisions)
    widths = droop_widths(grid)
    largest_rho = min((widths[name] for name in grid.storage), default=reach)

    for name, generator in grid.generators.items():
        block = model.unit[name]
        block.setpoint = pyo.Var(decisions, bounds=(0, generator.max_power))
        for decision in decisions:
            on, setpoint = block.on[decision], block.setpoint[decision]
            rows.add(setpoint >= block.lowest[decision])
            rows.add(setpoint <= generator.max_power * on)
            for node in layout.members[decision]:
                departure = (block.power[node] - setpoint) / generator.droop_gain - model.rho[node]
                rows.add(departure <= largest_rho * (1 - on))
                rows.add(departure >= -largest_rho * (1 - on))

    for name, store in grid.storage.items():
        block = model.unit[name]
        block.setpoint = pyo.Var(decisions, bounds=(-store.max_charge, store.max_discharge))
        for node in nodes:
            setpoint = block.setpoint[layout.decision[node]]
            rows.add(block.power[node] == setpoint + store.droop_gain * model.rho[node])
            # Gomez Anccas et al. 2025, eqs. 6c and 6d.
            for _, margin in polytope_margins(block, store, node, setpoint):
                rows.add(margin >= 0)

    for name, unit in grid.renewables.items():
        block = model.unit[name]
        block.setpoint = pyo.Var(decisions, bounds=(0, unit.max_power))
        if unit.droop:
            add_saturation(block, unit, grid, layout, model.rho, reach)
        else:
            for node, capped in add_cap(block, layout, decisions).items():
                rows.add(block.power[node] == capped)

    if not any(unit.droop for unit in grid.renewables.values()):
        # Moving all setpoints along their droop lines changes no power, so centre them: frequency stays near nominal.
        for decision in decisions:
            rows.add(sum(model.rho[node] for node in layout.members[decision]) == 0)


def add_saturating_droop(
    model: pyo.Block, grid: Microgrid, layout: Layout, form: Formulation, decisions: list[int], reach: float
) -> None:
    """Units follow their droop lines and hold at their limits (Pratap et al. 2026, eqs. 3 to 5)."""
    constant = constant_setpoints(grid)
    offered: dict[str, dict[int, Expression]] = {}
    for name, unit in grid.units.items():
        block = model.unit[name]
        block.setpoint = pyo.Var(decisions, bounds=(constant[name],) * 2 if form.droop == "constant" else None)
        if name not in grid.renewables or unit.droop:
            add_saturation(block, unit, grid, layout, model.rho, reach)
        elif form.droop == "saturating" and caps_can_help(grid):
            offered[name] = add_cap(block, layout, decisions)
        else:
            for decision in decisions:
                block.setpoint[decision].bounds = (constant[name],) * 2
            offered[name] = {node: block.available[node] for node in model.rho}
    add_imbalance_at_saturation(model, grid, offered)
