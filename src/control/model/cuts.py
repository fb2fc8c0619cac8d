"""Inequalities that every solution keeps anyway. They tighten the relaxation."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from control.model.formulation import Formulation
from control.model.layout import TreeLayout
from control.model.parameters import Parameters
from control.model.risk import Expression
from control.model.unit import UnitModel

LONGEST_RUN = 4
LONGEST_COVER = 32


def add_stock_cuts(
    block: pyo.Block, model: pyo.Block, units: Sequence[UnitModel], layout: TreeLayout, form: Formulation
) -> None:
    """Until a generator runs, stored energy must cover the net load: the (l, S) inequalities of lot sizing.

    Take a run of consecutive nodes, and let running[n] be the generators that are on at its first node plus the starts
    from there up to n. With the best discharge efficiency and the best round trip of any store,

        efficiency * usable energy before the run
            >= sum of hours * (deficit[n] * (1 - running[n]) - round trip * excess[n] - unserved[n])
    """
    stores = [unit.block for unit in units if unit.stores_energy]
    switched = [unit.block for unit in units if unit.is_switched]
    applies = stores and switched and layout.horizon > 1 and all(unit.tolerates_stock_cuts for unit in units)
    nodes = [node for node in layout.nodes if applies and not form.is_relaxed(layout.stage[node] - 1)]
    described = [unit.unit for unit in units if unit.stores_energy]
    block.efficiency = max((store.discharge_efficiency for store in described), default=1.0)
    block.round_trip = block.efficiency * max((store.charge_efficiency for store in described), default=1.0)

    def newly_running(node: int, is_first: bool) -> Expression:
        return sum((unit.on if is_first else unit.start)[layout.decision[node]] for unit in switched)

    block.real_starts = pyo.ConstraintList(doc="A generator that starts is on, so that no start counts for nothing")
    for decision in sorted({layout.decision[node] for node in nodes}):
        for unit in switched:
            block.real_starts.add(unit.start[decision] <= unit.on[decision])
    block.deficit = pyo.Param(nodes, mutable=True, initialize=0, doc="The net load, where it is positive")
    block.excess = pyo.Param(nodes, mutable=True, initialize=0, doc="Minus the net load, where that is positive")
    block.covered = pyo.ConstraintList(doc="Stored energy covers the net load until a generator runs")
    for last in nodes:
        run = [last]
        while run[0] and len(run) <= LONGEST_RUN:
            running, needed = 0, 0
            for node in run:
                running = running + newly_running(node, node == run[0])
                drawn = (
                    block.deficit[node] * (1 - running) - block.round_trip * block.excess[node] - model.unserved[node]
                )
                needed = needed + layout.hours[node] * drawn
            stock = sum(store.energy_before[run[0]] - store.floor[layout.stage[last]] for store in stores)
            block.covered.add(block.efficiency * stock >= needed)
            run.insert(0, layout.parent[run[0]])

    # The energy at the root is known, and so are the nodes that it cannot last until. Those need a generator before.
    block.early = [node for node in nodes if layout.stage[node] <= LONGEST_COVER]
    block.lacking = pyo.Param(block.early, mutable=True, initialize=0, doc="The energy lacking without generators")

    @block.Constraint(block.early, doc="A generator runs before the measured energy is used up")
    def started_in_time(b: pyo.Block, last: int) -> Expression:
        way = layout.way_to(last)
        running = sum(newly_running(node, node == way[-1]) for node in way)
        return b.lacking[last] * (1 - running) <= sum(layout.hours[node] * model.unserved[node] for node in way)


def add_priority_cuts(block: pyo.Block, units: Sequence[UnitModel], layout: TreeLayout, form: Formulation) -> None:
    """power[n] <= max(min_power, net load[n]) * on[d], since under constant setpoints a generator charges nothing."""
    applies = form.droop == "constant" and all(unit.tolerates_priority_cuts for unit in units)
    switched = {unit.name: unit for unit in units if unit.is_switched and applies}
    block.minima = [unit.least_forced for unit in switched.values()]
    block.most = pyo.Param(list(switched), layout.nodes, mutable=True, initialize=0, doc="The net load, or `min_power`")

    @block.Constraint(list(switched), layout.nodes, doc="A generator gives at most the net load, or its minimum")
    def below_net_load(b: pyo.Block, name: str, node: int) -> Expression:
        unit = switched[name].block
        return unit.power[node] <= b.most[name, node] * unit.on[layout.decision[node]]


def set_net_load(
    parameters: Parameters, block: pyo.Block, layout: TreeLayout, net_load: np.ndarray, stock: float
) -> None:
    """By node: what is left for stores and generators once all else gives its most.

    `stock` is the stores' usable energy.
    """
    if block.minima:
        parameters[block.most] = np.maximum.outer(block.minima, net_load)
    if count := len(block.deficit):
        parameters[block.deficit] = np.maximum(net_load[:count], 0)
        parameters[block.excess] = np.maximum(-net_load[:count], 0)
        lacking = [-block.efficiency * stock]
        for node, net in zip(block.early, net_load.tolist(), strict=False):
            lacking.append(lacking[layout.parent[node]] + layout.hours[node] * max(net, block.round_trip * net))
        parameters[block.lacking] = np.maximum(lacking[1:], 0)
