"""Bellman's recursion over commitment and stored energy, backwards through stages of nodes.

A *node* is one outcome of a stage: a class of the Markov chain, or a node of the scenario tree. V[n](u, e) is the
expected cost of all that follows node n, if it ends under the commitment u with the stored energy e. With m for the
nodes of the next stage, and s for the dispatch strategies:

    Q[m](u', e, s) = cost[m](u', e, s) + V[m](u', energy after m)

    V[n](u, e) = risk[n](u, e) + sum over m of P(m | n) * min over u', s of (switching(u, u') + Q[m](u', e, s))

That holds for a plant that can react within a step, which chooses once it sees m. Any other plant chooses before:

    V[n](u, e) = risk[n](u, e) + min over u', s of (switching(u, u') + peaks[n](u', e)
                                                    + sum over m of P(m | n) * Q[m](u', e, s))

A node is a mean over many paths and over its stage, so it hides the extremes. Two terms put their expected cost back.
`peaks` is the load that would be shed if the next stage's net load came out in its upper tail. `risk` is what a sudden
rise costs until a further generator takes load, in shed load and in missed reserve, plus the price of any line that
could not carry its loads with their margin.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled, copy_into
from control.cost_to_go.chain import PEAK_CHANCES
from control.cost_to_go.followed_stores import LEVEL, FollowedStores, axes_of, have_same_limits, set_levels
from control.cost_to_go.strategies import SPLITS, add_reserve_costs, supply_of, tabulate
from control.economics.adequacy import reserve_terms, spare_power, spare_reserve
from control.economics.commitment import FREE, ON, forced_by_offer, switching_cost
from control.economics.merit_order import SEGMENT, Economics

# Sudden rises of net load within a dispatch step: each is a multiple of one of the rises from step to step.
JUMP_RISES = np.array([0, 1, 2, 3, 3])
JUMP_SCALES = np.array([0.6, 0.6, 0.7, 0.8, 1.5])
JUMP_CHANCES = np.array([*PEAK_CHANCES, 0.005])


class Setup(NamedTuple):
    """What is the same in every recursion for one microgrid."""

    economics: Economics
    stores: FollowedStores
    sizes: np.ndarray
    """Levels of energy, by group of stores."""
    targets: int
    strategies: int
    most_segments: int
    reacts: bool
    auto_start: bool
    dispatch_hours: float
    start_hours: float
    """Of the slowest generator."""
    exposure_hours: float
    """From a sudden rise until a further generator takes load."""


class Stages(NamedTuple):
    """Nodes in order of stage, and how likely each is after those of the stage before."""

    first_node: np.ndarray
    """By stage, and one more entry for the end."""
    starts: np.ndarray
    """By stage, in hours from now."""
    hours: np.ndarray
    spans: np.ndarray
    """(stage, group, low and high): the range of stored energy that values are tabulated over, at the stage's end."""
    offers: np.ndarray
    """(node, member, field)."""
    net_load: np.ndarray
    chances: np.ndarray
    """(node, node of the next stage). The last that can follow a node is its hardest."""
    rises: np.ndarray
    """(node, peak): how far the next step's net load may lie above what is expected, with the `PEAK_CHANCES`.
    Without any peaks, the nodes are taken to hide nothing."""
    margin_offers: np.ndarray
    """(stage, member, field), with each load raised by its margin. Empty where lines keep no margin."""
    shortfall_price: float
    """Of the power that a node lacks."""
    has_reserve: bool
    is_oversized: np.ndarray
    """By commitment, from `find_oversized`; or empty. Where no minimum time binds, V leaves these untried.
    The root of a tree tries them all."""


class Locks(NamedTuple):
    """By generator: for how many hours from now a minimum time holds it, and whether on or off."""

    hours: np.ndarray
    on: np.ndarray


class WorkArrays(NamedTuple):
    segments: np.ndarray
    targets: np.ndarray
    levels: np.ndarray
    """(group, level)."""
    on: np.ndarray
    """(commitment, generator): the commitments as they apply in the stage in hand."""
    on_before: np.ndarray
    allowed: np.ndarray
    switching: np.ndarray
    """(commitment before, commitment). Infinite where the second is not allowed."""
    costs: np.ndarray
    """Q: (strategy, commitment, level)."""
    by_node: np.ndarray
    """What each node of the stage passes back, as a flat row."""


@compiled(allocates=True)
def work_arrays(setup: Setup, stages: Stages, commitments: np.ndarray) -> WorkArrays:
    count, levels = len(commitments), setup.sizes[0] * setup.sizes[1]
    return WorkArrays(
        np.empty(setup.most_segments, SEGMENT),
        np.empty(setup.targets),
        np.empty((2, max(setup.sizes[0], setup.sizes[1])), LEVEL),
        np.empty(commitments.shape, np.bool_),
        np.empty(commitments.shape, np.bool_),
        np.empty(count, np.bool_),
        np.empty((count, count)),
        np.zeros((setup.strategies, count, levels)),
        np.empty((stages.chances.shape[1], (1 if setup.reacts else setup.strategies) * count * levels)),
    )


@compiled(allocates=True)
def run_backwards(
    setup: Setup, stages: Stages, commitments: np.ndarray, locks: Locks, value: np.ndarray, first: int, last: int
) -> None:
    """Fill V, as `value` (node, commitment, level), for the stages from `last - 1` back to `first`."""
    _run_backwards(setup, stages, commitments, locks, value, first, last, work_arrays(setup, stages, commitments))


@compiled
def _run_backwards(
    setup: Setup,
    stages: Stages,
    commitments: np.ndarray,
    locks: Locks,
    value: np.ndarray,
    first: int,
    last: int,
    work: WorkArrays,
) -> None:
    """It makes no arrays, and so counts no references."""
    by_strategy, flat_value = work.costs.reshape(len(work.costs), -1), value.reshape(len(value), -1)
    chosen_by_node = work.by_node.reshape(len(work.by_node), -1, value.shape[2])
    for stage in range(last, first, -1):
        parents, begin, end = stages.first_node[stage - 1], stages.first_node[stage], stages.first_node[stage + 1]
        apply_offers(commitments, stages.offers[begin], work.on)
        apply_offers(commitments, stages.offers[parents], work.on_before)
        mark_allowed(work.on, stages.offers[begin], locks, stages.starts[stage], work.allowed)
        if work.allowed.all():  # No minimum time binds.
            for chosen, is_oversized in enumerate(stages.is_oversized):
                work.allowed[chosen] = not is_oversized
        for before in range(len(commitments)):
            for chosen in range(len(commitments)):
                cost = switching_cost(setup.economics, stages.offers[begin], work.on_before[before], work.on[chosen])
                work.switching[before, chosen] = cost if work.allowed[chosen] else np.inf

        for node in range(begin, end):
            _tabulate_node(setup, stages, stage, node, value[node], work)
            if setup.reacts:
                _keep_best_strategy(by_strategy)
                _choose_commitment(work.costs[0], work.switching, chosen_by_node[node - begin])
            else:
                copy_into(by_strategy.reshape(-1), work.by_node[node - begin])
        for parent in range(parents, begin):
            if setup.reacts:
                _expect(stages.chances[parent], work.by_node, flat_value[parent])
                continue
            _expect(stages.chances[parent], work.by_node, by_strategy.reshape(-1))
            _keep_best_strategy(by_strategy)
            for chosen, on in enumerate(work.on):
                if work.allowed[chosen]:
                    add_peak_costs(setup, stages, stage, parent, on, work.levels, setup.sizes[0], work.costs[0, chosen])
            _choose_commitment(work.costs[0], work.switching, value[parent])
        for parent in range(parents, begin):
            add_risks(setup, stages, stage - 1, parent, work.on_before, work.levels, value[parent])


@compiled
def apply_offers(commitments: np.ndarray, offers: np.ndarray, on: np.ndarray) -> None:
    """Write into `on` each commitment as it applies in a stage: without outages, and with all that must run."""
    for row in range(commitments.shape[1]):
        must = forced_by_offer(offers[row])
        for index in range(len(commitments)):
            on[index, row] = commitments[index, row] if must == FREE else must == ON


@compiled
def mark_allowed(on: np.ndarray, offers: np.ndarray, locks: Locks, start: float, allowed: np.ndarray) -> None:
    """Allow the commitments that break the fewest locks, which is most often none, in a stage that starts then."""
    fewest = on.shape[1]
    for _ in range(2):  # The first round finds the fewest.
        for index in range(len(on)):
            broken = 0
            for row in range(on.shape[1]):
                is_held = locks.hours[row] > start and forced_by_offer(offers[row]) == FREE
                broken += is_held and on[index, row] != locks.on[row]
            fewest = min(fewest, broken)
            allowed[index] = broken == fewest


@compiled(forceinline=True)
def _tabulate_node(setup: Setup, stages: Stages, stage: int, node: int, after: np.ndarray, work: WorkArrays) -> None:
    """Set `work.costs` to the node's Q, for the allowed commitments."""
    economics, stores, offers, hours = setup.economics, setup.stores, stages.offers[node], stages.hours[stage]
    if node == stages.first_node[stage] or not have_same_limits(stores, offers, stages.offers[node - 1]):
        set_levels(stores, offers, hours, stages.spans[stage - 1], setup.sizes, work.levels)
    axes, targets = axes_of(stages.spans[stage], setup.sizes, stores.price_below), work.targets
    for chosen, on in enumerate(work.on):
        if not work.allowed[chosen]:
            continue
        supply = supply_of(economics, offers, on, hours, stages.shortfall_price, work.segments, targets)
        strategy = 0
        for split in range(SPLITS if axes[1].size > 1 else 1):
            for target in range(len(targets)):
                total, same = work.costs[strategy, chosen], 0
                while targets[same] != targets[target]:
                    same += 1
                if same < target:  # An earlier strategy has the same target.
                    copy_into(work.costs[strategy - target + same, chosen], total)
                else:
                    tabulate(
                        stores.lumped, offers, supply, targets, target, split, work.levels, after[chosen], axes, total
                    )
                    if stages.has_reserve:
                        add_reserve_costs(economics, offers, on, hours, work.levels, setup.sizes[0], total)
                strategy += 1


@compiled
def _keep_best_strategy(costs: np.ndarray) -> None:
    """Leave the least over all strategies, which are the rows, in the first one's place."""
    best = costs[0]
    for other in costs[1:]:
        for place in range(len(best)):
            best[place] = min(best[place], other[place])


@compiled
def _choose_commitment(costs: np.ndarray, switching: np.ndarray, best: np.ndarray) -> None:
    """Write into `best` (commitment before, level) the least cost of switching to a commitment and going on.

    Four commitments are weighed in one pass, since a pass over so few levels takes little longer than its start.
    """
    last = len(best) - 1
    for before, row in enumerate(best):
        for a in range(0, len(best), 4):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            to_a, to_b, to_c, to_d = (
                switching[before, a],
                switching[before, b],
                switching[before, c],
                switching[before, d],
            )
            of_a, of_b, of_c, of_d = costs[a], costs[b], costs[c], costs[d]
            for level in range(len(row)):
                least = min(min(of_a[level] + to_a, of_b[level] + to_b), min(of_c[level] + to_c, of_d[level] + to_d))
                row[level] = min(row[level], least) if a else least


@compiled
def _expect(chances: np.ndarray, by_node: np.ndarray, expected: np.ndarray) -> None:
    expected.fill(0.0)
    for node, chance in enumerate(chances):
        costs = by_node[node]
        for place in range(len(expected) if chance else 0):
            expected[place] += chance * costs[place]


@compiled(forceinline=True)
def add_peak_costs(
    setup: Setup,
    stages: Stages,
    stage: int,
    parent: int,
    on: np.ndarray,
    levels: np.ndarray,
    lead_levels: int,
    total: np.ndarray,
) -> None:
    """Add `peaks` to each level, for a commitment in the stage after the parent."""
    expected, hardest = 0.0, 0
    for place, chance in enumerate(stages.chances[parent]):
        if chance:
            hardest = stages.first_node[stage] + place
            expected += chance * stages.net_load[hardest]
    spare = spare_power(setup.economics, stages.offers[hardest], on)[0] + stages.net_load[hardest] - expected
    for peak, rise in enumerate(stages.rises[parent]):
        price = PEAK_CHANCES[peak] * stages.hours[stage] * setup.economics.lost_load_price
        _charge_shortfall(rise - spare, price, levels, lead_levels, total)


@compiled
def _charge_shortfall(needed: float, price: float, levels: np.ndarray, lead_levels: int, total: np.ndarray) -> None:
    """Charge each level for the power that the stores cannot give of what is needed."""
    for row in range(len(total) // lead_levels):
        left = needed - levels[1, row].highest
        for index in range(lead_levels if left > levels[0, 0].highest else 0):
            total[row * lead_levels + index] += price * max(left - levels[0, index].highest, 0.0)


@compiled(forceinline=True)
def add_risks(
    setup: Setup, stages: Stages, stage: int, node: int, on: np.ndarray, levels: np.ndarray, total: np.ndarray
) -> None:
    """Add one node's `risk` to `total` (commitment, level). A stage's nodes must be taken in order."""
    economics, offers, hours, size = setup.economics, stages.offers[node], stages.hours[stage], setup.sizes[0]
    for chosen in range(len(on) if len(stages.margin_offers) else 0):
        overload = spare_power(economics, stages.margin_offers[stage], on[chosen])[1]
        for level in range(total.shape[1] if overload else 0):
            total[chosen, level] += hours * economics.limit_price * overload
    if not (stages.rises.shape[1] and (setup.exposure_hours or stages.has_reserve)):
        return
    if node == stages.first_node[stage] or not have_same_limits(setup.stores, offers, stages.offers[node - 1]):
        bridged = setup.exposure_hours or setup.dispatch_hours
        set_levels(setup.stores, offers, bridged, stages.spans[stage], setup.sizes, levels)
    dispatches = hours / setup.dispatch_hours
    for chosen in range(len(on)):
        if setup.exposure_hours:
            spare, price = spare_power(economics, offers, on[chosen])[0], economics.lost_load_price
            # Even without a rise, what is lacking goes unserved while a generator starts.
            _charge_shortfall(-spare, price * setup.start_hours, levels, size, total[chosen])
            for jump, chance in enumerate(JUMP_CHANCES):
                rise = JUMP_SCALES[jump] * stages.rises[node, JUMP_RISES[jump]]
                exposed = chance * dispatches * setup.exposure_hours
                _charge_shortfall(rise - spare, price * exposed, levels, size, total[chosen])
        if stages.has_reserve:
            # No plant starts a generator by itself for the reserve, so it stays missed until the next dispatch.
            price = economics.limit_price * dispatches * (setup.dispatch_hours + setup.start_hours)
            _add_reserve_risk(economics, offers, on[chosen], stages.rises[node], price, levels, size, total[chosen])


@compiled(forceinline=True)
def _add_reserve_risk(
    economics: Economics,
    offers: np.ndarray,
    on: np.ndarray,
    rises: np.ndarray,
    price: float,
    levels: np.ndarray,
    lead_levels: int,
    total: np.ndarray,
) -> None:
    terms, largest = reserve_terms(economics, offers, on), JUMP_SCALES[-1] * rises[-1]
    for row in range(len(total) // lead_levels):
        for index in range(lead_levels):
            first, second = levels[0, index], levels[1, row]
            spare = max(spare_reserve(terms, first.lowest + second.lowest, first.highest + second.highest, False), 0.0)
            for jump in range(len(JUMP_CHANCES) if largest > spare else 0):
                missed = max(JUMP_SCALES[jump] * rises[JUMP_RISES[jump]] - spare, 0.0)
                total[row * lead_levels + index] += price * JUMP_CHANCES[jump] * missed
