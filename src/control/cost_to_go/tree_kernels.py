"""The compiled loops that go forward through a tree, from the measured state. `tree` has the equations."""

import numpy as np

from control.compiled import compiled
from control.cost_to_go.bellman import (
    Locks,
    Setup,
    Stages,
    WorkArrays,
    add_peak_costs,
    add_risks,
    apply_offers,
    mark_allowed,
    work_arrays,
)
from control.cost_to_go.followed_stores import LEVEL, axes_of, set_level, set_levels, value_at
from control.cost_to_go.strategies import GENERATORS_LOW, add_reserve_costs, outcome, split_power, supply_of
from control.economics.adequacy import shortfall
from control.economics.commitment import FREE, ON, forced, hours_bound, switching_cost
from control.economics.merit_order import SEGMENT, Economics, build_merit_order, share_out
from control.fields import MOMENT
from control.microgrid.conditions import EMERGENCY_COST, NET_INFLOW
from control.microgrid.storage_physics import drain, power_range

COST, LEAD_POWER, SECOND_POWER, LEAD_ENERGY, SECOND_ENERGY = range(5)
"""The fields of an outcome. The cost is Q, so it includes all that follows."""


@compiled(allocates=True)
def locks_of(economics: Economics, was_on: np.ndarray, since: np.ndarray, on: np.ndarray) -> np.ndarray:
    """For how many hours each generator is held as it is, if this commitment is ordered now."""
    hours = np.empty(len(on))
    for row in range(len(on)):
        hours[row] = hours_bound(economics.units[row], on[row], since[row] if on[row] == was_on[row] else 0.0)
    return hours


@compiled(allocates=True)
def set_reachable_spans(setup: Setup, stages: Stages, energy: np.ndarray) -> None:
    """Narrow the span of each stage but the last to what the stores can reach from their `energy`, by store.

    The same number of levels then lie much closer in the first stages, where the decision is made. A span of more than
    half the range is left whole, since stages with the same levels are tabulated much faster.
    """
    stores, level = setup.stores, np.empty(1, LEVEL)[0]
    for group, store in enumerate(stores.lumped):
        low = 0.0
        for index in range(len(energy)):
            low += energy[index] if stores.group[index] == group else 0.0
        high = low
        for stage in range(len(stages.hours) - 1):
            span, is_wide = stages.spans[stage, group], 2 * (high - low) > store.max_energy - store.min_energy
            span[0], span[1] = (min(low, store.min_energy), max(high, store.max_energy)) if is_wide else (low, high)
            hours, before = stages.hours[stage + 1], (low, high)
            for node in range(stages.first_node[stage + 1], stages.first_node[stage + 2]):
                set_level(stores, group, stages.offers[node], hours, before[0], level)
                floor = level.idle - hours * (stages.offers[node, store.unit, NET_INFLOW] + store.loss_constant)
                low = min(low, max(level.idle - hours * drain(store, level.highest), min(store.min_energy, floor)))
                set_level(stores, group, stages.offers[node], hours, before[1], level)
                high = max(high, min(level.idle - hours * drain(store, level.lowest), store.max_energy))


@compiled
def _try_strategies(
    setup: Setup,
    stages: Stages,
    stage: int,
    node: int,
    on: np.ndarray,
    after: np.ndarray,
    work: WorkArrays,
    found: np.ndarray,
) -> None:
    """Write the outcome of each strategy, from the first of `work.levels`, into `found` (strategy, field)."""
    economics, offers, hours = setup.economics, stages.offers[node], stages.hours[stage]
    first, second, targets = work.levels[0, 0], work.levels[1, 0], work.targets
    supply = supply_of(economics, offers, on, hours, stages.shortfall_price, work.segments, targets)
    axes = axes_of(stages.spans[stage], setup.sizes, setup.stores.price_below)
    for strategy, entry in enumerate(found):
        lead, other = split_power(supply, targets, strategy % len(targets), strategy // len(targets), first, second)
        cost, lead_end, other_end = outcome(setup.stores.lumped, offers, supply, first, second, lead, other)
        entry[COST] = cost + value_at(after, axes, lead_end, other_end)
        entry[LEAD_POWER], entry[SECOND_POWER] = lead, other
        entry[LEAD_ENERGY] = min(lead_end, max(setup.stores.lumped[0].max_energy, first.energy))
        entry[SECOND_ENERGY] = min(other_end, max(setup.stores.lumped[1].max_energy, second.energy))
        if stages.has_reserve:
            add_reserve_costs(economics, offers, on, hours, work.levels, 1, entry[COST : COST + 1])


@compiled
def _set_measured_levels(setup: Setup, stages: Stages, node: int, energy: np.ndarray, levels: np.ndarray) -> None:
    """Now, the stores of a group need not be equally full."""
    stores, offers, hours = setup.stores, stages.offers[node], stages.hours[1]
    for group in range(2):
        level = levels[group, 0]
        set_level(stores, group, offers, hours, stages.spans[0, group, 0], level)
        level.lowest = level.highest = 0.0
        for index, store in enumerate(stores.records):
            if stores.group[index] == group:
                lowest, highest = power_range(store, stores.power_limits, energy[index], offers[store.unit], hours)
                level.lowest, level.highest = level.lowest + lowest, level.highest + highest


@compiled(allocates=True)
def first_stage_costs(
    setup: Setup,
    stages: Stages,
    commitments: np.ndarray,
    locks: Locks,
    value: np.ndarray,
    running: np.ndarray,
    energy: np.ndarray,
    guard: np.ndarray,
) -> tuple:
    """The root's cost (commitment, strategy), the outcomes (node, commitment, strategy, field), and the commitments.

    Nodes are those of the first stage, and the commitments are as they apply in it.
    """
    economics, work, nodes = setup.economics, work_arrays(setup, stages, commitments), stages.first_node[2] - 1
    on, allowed, count = work.on, work.allowed, len(commitments)
    apply_offers(commitments, stages.offers[1], on)
    mark_allowed(on, stages.offers[1], locks, 0.0, allowed)
    cost, found = np.zeros((count, setup.strategies)), np.zeros((nodes, count, setup.strategies, 5))
    lacking, hours = np.empty(count), stages.hours[1]
    for place in range(nodes):
        node, offers = place + 1, stages.offers[place + 1]
        _set_measured_levels(setup, stages, node, energy, work.levels)
        first, second = work.levels[0, 0], work.levels[1, 0]
        low, high = first.lowest + second.lowest, first.highest + second.highest
        for chosen in range(count):
            _try_strategies(setup, stages, 1, node, on[chosen], value[node, chosen], work, found[place, chosen])
            lacking[chosen] = shortfall(economics, offers, on[chosen], low, high, False)
        for chosen in range(count):
            rescued, penalty = np.inf, 0.0
            if setup.auto_start and lacking[chosen]:
                rescued = _with_automatic_start(setup, offers, hours, work, chosen, lacking, found[place])
            if guard[node]:
                short = shortfall(economics, offers, on[chosen], low, high, stages.has_reserve)
                penalty = hours * economics.lost_load_price * short
            if lacking[chosen] and not setup.auto_start:
                # However little load would be shed, that counts for more than breaking quiet hours.
                for row in range(economics.generators):
                    penalty += 2 * (stages.chances[0, place] + guard[node]) * hours * offers[row, EMERGENCY_COST]
            for strategy in range(setup.strategies):
                total = min(found[place, chosen, strategy, COST], rescued)
                cost[chosen, strategy] += stages.chances[0, place] * total + penalty
    extra = np.empty(1)
    for chosen in range(count):
        extra[0] = switching_cost(economics, stages.offers[1], running, on[chosen]) if allowed[chosen] else np.inf
        if not setup.reacts:
            add_peak_costs(setup, stages, 1, 0, on[chosen], work.levels, 1, extra)
        # Of equal choices, the one with the fewest switches wins.
        for row in range(len(running)):
            extra[0] += 1e-9 * abs(cost[chosen, 0]) * (on[chosen, row] != running[row])
        for strategy in range(setup.strategies):
            cost[chosen, strategy] += extra[0]
    return cost, found, on


@compiled
def _with_automatic_start(
    setup: Setup,
    offers: np.ndarray,
    hours: float,
    work: WorkArrays,
    chosen: int,
    lacking: np.ndarray,
    found: np.ndarray,
) -> float:
    """A node's cost if the plant adds the least capacity that covers its shortfall; infinite if none does."""
    economics, added, least = setup.economics, -1, np.inf
    for other, on in enumerate(work.on):
        capacity = 0.0 if work.allowed[other] and not lacking[other] else np.inf
        for row in range(len(on)):
            capacity += economics.units[row].rating if on[row] else np.inf if work.on[chosen, row] else 0.0
        if capacity < least:
            added, least = other, capacity
    if added < 0:
        return np.inf
    lost = lacking[chosen] * min(setup.start_hours, hours) * economics.lost_load_price
    cost = found[added, GENERATORS_LOW, COST] + switching_cost(economics, offers, work.on[chosen], work.on[added])
    return cost + lost + 1e-6 * abs(cost)  # At equal cost, a start is ordered and not left to the plant.


@compiled
def follow_tree(
    setup: Setup,
    stages: Stages,
    commitments: np.ndarray,
    value: np.ndarray,
    running: np.ndarray,
    since: np.ndarray,
    first_choice: int,
    first_outcomes: np.ndarray,
) -> tuple:
    """The best policy after the root's choice, by node: its commitment's number, what runs, and each group's energy.

    Each branch keeps its own clocks, so what runs heeds every minimum time, even where V did not.
    """
    work, nodes, generators = work_arrays(setup, stages, commitments), len(value), len(running)
    choice, on, energy = np.zeros(nodes, np.int64), np.empty((nodes, generators), np.bool_), np.zeros((nodes, 2))
    clocks = np.empty((nodes, generators))
    for row in range(generators):
        on[0, row], clocks[0, row] = running[row], since[row]
    found = np.zeros((stages.chances.shape[1], len(commitments), setup.strategies, 5))
    for stage in range(1, len(stages.hours)):
        begin, end = stages.first_node[stage], stages.first_node[stage + 1]
        offers, hours = stages.offers[begin], stages.hours[stage]
        apply_offers(commitments, offers, work.on)
        for parent in range(stages.first_node[stage - 1], begin):
            chances, before = stages.chances[parent], on[parent]
            mark_allowed(
                work.on,
                offers,
                Locks(locks_of(setup.economics, before, clocks[parent], before), before),
                0.0,
                work.allowed,
            )
            for place in range(end - begin if stage > 1 else 0):
                if chances[place]:
                    _try_node(setup, stages, stage, begin + place, energy[parent], value, work, found[place])
            for place in range(end - begin):
                if not chances[place]:
                    continue
                node = begin + place
                if stage == 1:
                    choice[node], entry = first_choice, first_outcomes[place]
                else:
                    choice[node], strategy = _best(setup, stages, stage, parent, place, before, work, found)
                    entry = found[place, choice[node], strategy]
                energy[node, 0], energy[node, 1] = entry[LEAD_ENERGY], entry[SECOND_ENERGY]
                _switch(
                    setup,
                    offers,
                    stages.starts[stage],
                    hours,
                    before,
                    clocks[parent],
                    work.on[choice[node]],
                    on[node],
                    clocks[node],
                )
    return choice, on, energy


@compiled
def _try_node(
    setup: Setup,
    stages: Stages,
    stage: int,
    node: int,
    energy: np.ndarray,
    value: np.ndarray,
    work: WorkArrays,
    found: np.ndarray,
) -> None:
    for group in range(2):
        set_level(setup.stores, group, stages.offers[node], stages.hours[stage], energy[group], work.levels[group, 0])
    for chosen, on in enumerate(work.on):
        if work.allowed[chosen]:
            _try_strategies(setup, stages, stage, node, on, value[node, chosen], work, found[chosen])


@compiled
def _best(
    setup: Setup,
    stages: Stages,
    stage: int,
    parent: int,
    place: int,
    before: np.ndarray,
    work: WorkArrays,
    found: np.ndarray,
) -> tuple[int, int]:
    """The commitment and strategy for one child. Unless the plant can react, all its siblings get the same."""
    least, best, extra = np.inf, (0, 0), work.by_node[0, :1]
    for chosen, on in enumerate(work.on):
        if not work.allowed[chosen]:
            continue
        extra[0] = switching_cost(setup.economics, stages.offers[stages.first_node[stage]], before, on)
        if not setup.reacts:
            add_peak_costs(setup, stages, stage, parent, on, work.levels, 1, extra)
        for strategy in range(setup.strategies):
            cost = extra[0]
            for sibling, chance in enumerate(stages.chances[parent]):
                weight = 1.0 * (sibling == place) if setup.reacts else chance
                cost += weight * found[sibling, chosen, strategy, COST] if weight else 0.0
            if cost < least:
                least, best = cost, (chosen, strategy)
    return best


@compiled
def _switch(
    setup: Setup,
    offers: np.ndarray,
    start: float,
    hours: float,
    before: np.ndarray,
    since: np.ndarray,
    wanted: np.ndarray,
    on: np.ndarray,
    clocks: np.ndarray,
) -> None:
    """Set what runs in a stage and the clocks at its end. No generator stops while another is still starting."""
    units, is_starting = setup.economics.units, False
    for row in range(len(on)):
        must = forced(units[row], offers[row], before[row], since[row])
        on[row] = wanted[row] if must == FREE else must == ON
        # The model lets no start that lies within the tree be called off before the generator can give its all.
        is_new = before[row] and since[row] < min(
            units[row].start_hours + units[row].warm_up_hours - MOMENT, start + MOMENT
        )
        on[row] |= must == FREE and is_new and start > 0
        clocks[row] = hours + (since[row] if on[row] == before[row] else 0.0)
        is_starting |= on[row] and clocks[row] < units[row].start_hours + MOMENT
    for row in range(len(on) if is_starting else 0):
        if before[row] and not on[row] and forced(units[row], offers[row], True, since[row]) == FREE:
            on[row], clocks[row] = True, since[row] + hours


@compiled
def risk_tables(setup: Setup, stages: Stages, on: np.ndarray, is_fixed: bool) -> np.ndarray:
    """`risk` (node, commitment, level) for the commitments `on` (node, commitment, generator), but for the last stage.

    If each node has one fixed commitment, the `peaks` under that of its children are added.
    """
    tables = np.zeros((len(on), on.shape[1], setup.sizes[0] * setup.sizes[1]))
    levels = np.empty((2, max(setup.sizes[0], setup.sizes[1])), LEVEL)
    for stage in range(1, len(stages.hours) - 1):
        begin, end = stages.first_node[stage], stages.first_node[stage + 1]
        for node in range(begin, min(end, len(on))):
            add_risks(setup, stages, stage, node, on[node], levels, tables[node])
        if is_fixed and not setup.reacts:
            set_levels(
                setup.stores, stages.offers[end], stages.hours[stage + 1], stages.spans[stage], setup.sizes, levels
            )
            for node in range(begin, end):
                child = end + stages.chances[node].argmax()
                add_peak_costs(setup, stages, stage + 1, node, on[child, 0], levels, setup.sizes[0], tables[node, 0])
    return tables


@compiled
def member_powers(setup: Setup, offers: np.ndarray, on: np.ndarray, storage_power: float) -> np.ndarray:
    """The cheapest powers that balance the followed stores, which themselves get zero."""
    segments, powers = np.empty(setup.most_segments, SEGMENT), np.empty(len(offers))
    size = build_merit_order(setup.economics, offers, on, segments)
    share_out(setup.economics, offers, on, segments, size, -storage_power, powers)
    return powers
