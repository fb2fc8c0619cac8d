"""What ties generators to each other in the model: the least number on, handovers, and the order among like ones."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise, permutations
from typing import TYPE_CHECKING

import numpy as np
import pyomo.environ as pyo

from control.fields import HOUR, MOMENT
from control.microgrid.calendar import PLANT
from control.model.risk import Expression
from control.model.unit import SolveInputs

if TYPE_CHECKING:
    from control.model.generator import GeneratorModel


def add_least_number(block: pyo.Block, units: Sequence[GeneratorModel]) -> None:
    """sum of on[d] + lacking[n] >= the least number. Each generator that is lacking is priced as missing reserve."""
    grid, layout = units[0].grid, units[0].layout
    if not (grid.key_range(PLANT, "min_generators_on")[1] or grid.fallible_frequency_holders):
        return
    block.needed = pyo.Param(layout.nodes, mutable=True, initialize=0, doc="How many generators must run")
    block.lacking = pyo.Var(layout.nodes, bounds=(0, None), doc="How many of those do not")
    block.missed = {node: sum(unit.unit.max_power for unit in units) * block.lacking[node] for node in layout.nodes}

    @block.Constraint(layout.nodes, doc="The least number of generators is on")
    def enough_on(b: pyo.Block, node: int) -> Expression:
        return sum(unit.block.on[layout.decision[node]] for unit in units) + b.lacking[node] >= b.needed[node]


def set_least_number(block: pyo.Block, units: Sequence[GeneratorModel], inputs: SolveInputs) -> None:
    layout = units[0].layout
    if hasattr(block, "needed"):
        possible = np.sum([[must is not False for must in unit.forced] for unit in units], axis=0)
        least = inputs.conditions.least_generators()
        inputs.parameters[block.needed] = np.minimum(least, possible[np.subtract(layout.stage[1:], 1)])


def add_handover(block: pyo.Block, units: Sequence[GeneratorModel]) -> None:
    """stop[old] + on[new] - connected[new] <= 1: no generator stops while another is starting, but for an outage."""
    layout, block.handover = units[0].layout, pyo.ConstraintList(doc="No generator stops while another starts")
    for new, old in permutations(units, 2):
        for decision in new.binary:
            if new.unit.start_time / HOUR < layout.stage_hours[layout.stage_of(decision)] - MOMENT:
                continue
            stops = old.block.stop[decision] * old.block.may_be_on[layout.stage_of(decision)]
            block.handover.add(stops + new.block.on[decision] - new.connected[decision] <= 1)


def add_order(block: pyo.Block, units: Sequence[GeneratorModel]) -> None:
    """on[ahead] >= on[behind] for like generators, which breaks their symmetry and so shortens the search.

    Who is ahead changes with the state, so each row's two generators are picked by parameters. With minimum times
    or a start time, a later swap may be needed, and only the first decision is ordered.
    """
    by_name = {unit.name: unit for unit in units}
    like = units[0].grid.like_generators if units else []
    block.groups = [[by_name[name] for name in names] for names in like if len(names) > 1]
    block.order = pyo.Block(range(len(block.groups)))
    for group, order in zip(block.groups, block.order.values(), strict=True):
        unit, step = group[0].unit, group[0].layout.stage_hours.min() * HOUR
        is_timed = unit.start_time or unit.warm_up_time or max(unit.min_up_time, unit.min_down_time) > step
        order.sign = pyo.Param(
            range(len(group) - 1),
            range(len(group)),
            mutable=True,
            initialize=0,
            doc="1 for the one ahead, -1 for the next",
        )
        order.kept = pyo.ConstraintList(doc="Like generators run in their order")
        for decision in [0] if is_timed else group[0].binary:
            for row in range(len(group) - 1):
                order.kept.add(sum(order.sign[row, k] * one.block.on[decision] for k, one in enumerate(group)) >= 0)


def set_order(block: pyo.Block, inputs: SolveInputs) -> None:
    """Those that run are ahead, and then those that have run least. Only units that are equally free are compared."""
    state = inputs.state
    for group, order in zip(block.groups, block.order.values(), strict=True):
        freedom = [(str(unit.forced), unit.hours_to_wait) for unit in group]
        rank = [(not state.on[u.name], state.running_hours.get(u.name, u.unit.running_hours)) for u in group]
        queue = sorted(zip(freedom, rank, range(len(group)), strict=True))
        sign = np.zeros((len(group) - 1, len(group)))
        for row, ((one, _, ahead), (other, _, behind)) in enumerate(pairwise(queue)):
            if one == other:
                sign[row, [ahead, behind]] = 1, -1
        inputs.parameters[order.sign] = sign
