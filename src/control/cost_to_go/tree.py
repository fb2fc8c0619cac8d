"""Backward recursion over a scenario tree, closed by the cost-to-go.

Each leaf takes its V from the look-ahead, interpolated between the classes at its net load. `bellman` carries that back
to the first stage. The root's commitment u and strategy s are chosen before any node is seen, from the measured state:

    cost(u, s) = switching(running, u) + sum over the first nodes n of P(n) * Q[n](u, measured energy, s)
                 + lost load price * hours * (power lacking at the guards)

Minimum times that are running, and those that the root's choice begins, hold throughout. They can only add to a cost,
but for the little that an oversized commitment may save. So choices are taken in the order of their cost without them,
until one is cheapest with them. V takes later switches to be free, but the policy that is read off the tree keeps every
minimum time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control.compiled import compiled, copy_into
from control.cost_to_go.bellman import Locks, Setup, Stages, run_backwards
from control.cost_to_go.chain import interpolate_classes
from control.cost_to_go.followed_stores import sample
from control.cost_to_go.lookahead import CostToGo, SolvedChain
from control.cost_to_go.recursion import Recursion
from control.cost_to_go.staging import StagedTree
from control.cost_to_go.tree_kernels import (
    LEAD_ENERGY,
    LEAD_POWER,
    SECOND_POWER,
    first_stage_costs,
    follow_tree,
    locks_of,
    member_powers,
    set_reachable_spans,
)
from control.microgrid.grid import Times
from control.signals import State

WORTH_WIDTH = 1 / 160
"""The slope of V is taken over this share of a store's range to either side."""


class TreeNodes(NamedTuple):
    """What compiled code needs of a `StagedTree`, which explains the fields, besides its `Stages`."""

    guard: np.ndarray
    lead: np.ndarray
    step_net_load: np.ndarray


class RootState(NamedTuple):
    """A `State` as arrays: by generator, whether it runs and the hours since it switched; by store, its energy."""

    running: np.ndarray
    since: np.ndarray
    energy: np.ndarray


class TreePolicy(NamedTuple):
    """What is done at each node. Row 0 is the root's."""

    choice: np.ndarray
    """The commitment's number."""
    on: np.ndarray
    """(node, generator)."""
    energy: np.ndarray
    """(node, group of stores), at the node's end."""


@dataclass(frozen=True)
class TreeSolution:
    """A solved tree."""

    recursion: Recursion
    state: State
    tree: StagedTree
    stages: Stages
    commitments: np.ndarray
    value: np.ndarray
    """V (node, commitment, level), under the minimum times that the best choice entails."""
    cost: np.ndarray
    """Of each choice at the root: (commitment, strategy). It is infinite where forbidden."""
    outcomes: np.ndarray
    """(node of the first stage, commitment, strategy, field)."""
    on: np.ndarray
    """The commitments as they apply in the first stage."""
    priced: dict[str, np.ndarray]
    """V (node, level) of each store that is not followed."""

    @cached_property
    def best(self) -> tuple[int, int]:
        """The root's commitment and strategy."""
        return divmod(int(self.cost.argmin()), self.cost.shape[1])

    @property
    def commitment(self) -> dict[str, bool]:
        """The root's commitment, by name."""
        return dict(zip(self.recursion.grid.generators, self.on[self.best[0]].tolist(), strict=True))

    @cached_property
    def expected(self) -> np.ndarray:
        """The mean of each series in the first stage."""
        return self.tree.probability[self.tree.first_stage] @ self.tree.values[self.tree.first_stage]

    @cached_property
    def central(self) -> int:
        """The node of the first stage whose net load is nearest to the mean."""
        net_load = self.stages.net_load[self.tree.first_stage]
        return 1 + int(np.abs(net_load - self.tree.probability[self.tree.first_stage] @ net_load).argmin())

    def policy(self) -> TreePolicy:
        """The commitment and the stored energy at every node, after the best choice."""
        (chosen, strategy), (running, since, _) = self.best, _root_state(self.recursion, self.state)
        inputs = self.recursion.setup, self.stages, self.commitments, self.value, running, since
        return TreePolicy(*follow_tree(*inputs, chosen, np.ascontiguousarray(self.outcomes[:, chosen, strategy])))

    def central_powers(self) -> dict[str, float]:
        """Each unit's power at the central node, under the best choice."""
        grid, (chosen, strategy) = self.recursion.grid, self.best
        by_group = self.outcomes[self.central - 1, chosen, strategy, LEAD_POWER : SECOND_POWER + 1].tolist()
        found = member_powers(self.recursion.setup, self.stages.offers[self.central], self.on[chosen], sum(by_group))
        powers = dict(zip(grid.units, found.tolist(), strict=False))
        for group, power in zip(self.recursion.groups, by_group, strict=True):
            usable = sum(grid.storage[name].usable_energy for name in group)
            powers |= {name: power * grid.storage[name].usable_energy / usable for name in group}
        return powers

    def worth(self, chosen: int) -> dict[str, float]:
        """What a unit of each followed store's energy saves, after the central node under a commitment."""
        recursion, node, span = self.recursion, self.central, self.stages.spans[1]
        ends = self.outcomes[node - 1, chosen, self.cost[chosen].argmin(), LEAD_ENERGY:]
        width = WORTH_WIDTH * (recursion.full_span[:, 1] - recursion.full_span[:, 0])
        low, high = np.maximum(ends - width, span[:, 0]), np.minimum(ends + width, span[:, 1])
        points = np.array([[low[0], ends[1]], [high[0], ends[1]], [ends[0], low[1]], [ends[0], high[1]]])
        tables, price_below = self.value[node : node + 1, chosen : chosen + 1], recursion.setup.stores.price_below
        found = sample(np.ascontiguousarray(tables), span[None], recursion.sizes, price_below, points[None, None])[0, 0]
        slopes = np.maximum(found[::2] - found[1::2], 0) / np.maximum(high - low, 1e-9)
        return {name: slope for group, slope in zip(recursion.groups, slopes.tolist(), strict=True) for name in group}


def solve_tree(
    cost_to_go: CostToGo,
    state: State,
    tree: StagedTree,
    root_rises: np.ndarray | None = None,
    ranks_all: bool = False,
) -> TreeSolution:
    """Solve a tree whose leaves are closed by the cost-to-go.

    Parameters
    ----------
    cost_to_go
        The solved look-ahead, which begins with the tree's step or an earlier one.
    state
        What is measured at the root.
    tree
        Its leads are counted as the look-ahead's are.
    root_rises
        The peaks of the first stage's net load above its mean, for a tree without guards.
    ranks_all
        Whether every choice gets its cost under its minimum times, and not only the best.
    """
    source, chain, ahead = cost_to_go.source, cost_to_go.chain, cost_to_go.solved
    recursion = source.recursion
    stages = tree_stages(recursion, ahead, tree, state.time)
    if root_rises is not None:
        stages.rises[0] = root_rises
    priced = {}
    for name, by_class in cost_to_go.priced.items():
        value = priced[name] = chain.between_classes(
            by_class, tree.lead.clip(max=len(by_class) - 1), tree.step_net_load
        )
        for stage in range(1, len(tree.hours)):
            nodes, hours = slice(*tree.first_node[stage : stage + 2]), tree.starts[stage] + tree.hours[stage]
            source.price_store(name, stages.offers[nodes], value[nodes], state.energy[name], hours)
    if cost_to_go.line_margin is not None:
        means = np.add.reduceat(tree.probability[:, None] * tree.values, tree.first_node[:-1])
        raised = recursion.offers(means + cost_to_go.line_margin, tree.times(state.time), tree.hours, state.time)
        stages = stages._replace(margin_offers=raised)
    nodes_of_tree = TreeNodes(tree.guard, tree.lead, tree.step_net_load)
    root = _root_state(recursion, state)
    value, cost, outcomes, on = solve_stages(recursion.setup, ahead, stages, nodes_of_tree, root, ranks_all)
    return TreeSolution(recursion, state, tree, stages, ahead.commitments, value, cost, outcomes, on, priced)


def tree_stages(recursion: Recursion, ahead: SolvedChain, tree: StagedTree, now: Times | None) -> Stages:
    """A tree's nodes with their offers. `solve_stages` fills in their spans and rises.

    For a stack of trees, `now` is (tree, 1), and the stages' times, offers and net loads begin with the tree too.
    """
    times = tree.times(now)
    times, hours = None if times is None else times[..., tree.stage], tree.hours[..., tree.stage]
    offers = recursion.offers(tree.values, times, hours, now)
    return Stages(
        tree.first_node,
        tree.starts,
        tree.hours,
        recursion.full_span[None].repeat(len(tree.first_node) - 1, axis=0),
        offers,
        tree.values @ recursion.signs,
        tree.chances,
        np.zeros((len(tree.parent), ahead.stages.rises.shape[1])),
        margin_offers=ahead.stages.offers[:0],
        shortfall_price=recursion.setup.economics.lost_load_price,
        has_reserve=ahead.stages.has_reserve,
        is_oversized=ahead.stages.is_oversized,
    )


def _root_state(recursion: Recursion, state: State) -> RootState:
    generators, stores = recursion.grid.generators, recursion.grid.storage
    return RootState(
        np.array([state.on[name] for name in generators], dtype=bool),
        np.array([state.hours_since_switch.get(name, np.inf) for name in generators], dtype=float),
        np.array([state.energy[name] for name in stores], dtype=float),
    )


@compiled(allocates=True)
def solve_stages(
    setup: Setup, ahead: SolvedChain, stages: Stages, nodes: TreeNodes, root: RootState, ranks_all: bool
) -> tuple:
    """The `value`, `cost`, `outcomes` and `on` of a `TreeSolution`."""
    set_reachable_spans(setup, stages, root.energy)
    for node in range(1, len(nodes.lead)):
        _from_chain(ahead.stages, ahead.stages.rises, nodes, node, stages.rises[node])
    value, cost, outcomes, on = _solve_after(root.running, setup, ahead, stages, nodes, root)
    first_values, best_value, least = value[: stages.first_node[2]].copy(), value, np.inf
    is_settled = np.zeros(len(cost), np.bool_)
    while True:
        chosen, lowest = -1, np.inf if ranks_all else least
        for other in range(len(cost)):
            if not is_settled[other] and cost[other].min() < lowest:
                chosen, lowest = other, cost[other].min()
        if chosen < 0:
            break
        is_settled[chosen], own_value, begins_lock = True, value, False
        for row, hours in enumerate(locks_of(setup.economics, root.running, root.since, on[chosen])):
            begins_lock |= on[chosen, row] != root.running[row] and hours > stages.hours[1]
        if begins_lock:
            own_value, own_cost, _, _ = _solve_after(on[chosen], setup, ahead, stages, nodes, root)
            copy_into(own_cost[chosen], cost[chosen])
            for node in range(1, len(first_values)):
                copy_into(own_value[node, chosen], first_values[node, chosen])
        if cost[chosen].min() < least:
            best_value, least = own_value, cost[chosen].min()
    copy_into(first_values.reshape(-1), best_value[: len(first_values)].reshape(-1))
    return best_value, cost, outcomes, on


@compiled(allocates=True)
def _solve_after(
    ordered: np.ndarray, setup: Setup, ahead: SolvedChain, stages: Stages, nodes: TreeNodes, root: RootState
) -> tuple:
    """Solve the tree under the minimum times that would hold if this commitment were ordered now."""
    locks, chain = Locks(locks_of(setup.economics, root.running, root.since, ordered), ordered), ahead.stages
    # Locks that outlast the tree bind the look-ahead too, whose first leads are then solved again. It counts its hours
    # from the plan, so each lock is given as much time beyond the last lead's end as it has beyond the tree's.
    lead = last = min(nodes.lead[-1], len(chain.hours) - 1)
    later, after = Locks(locks.hours.copy(), ordered), ahead.value
    for row in range(len(ordered)):
        later.hours[row] += chain.starts[lead] + chain.hours[lead] - stages.starts[-1] - stages.hours[-1]
        while last + 1 < len(chain.hours) and chain.starts[last + 1] < later.hours[row]:
            last += 1
    if last > lead:
        after = after[: chain.first_node[last + 1]].copy()
        run_backwards(setup, chain, ahead.commitments, later, after, lead, last)

    value = np.empty((len(nodes.lead), after.shape[1], after.shape[2]))
    for leaf in range(stages.first_node[-2], len(value)):
        _from_chain(chain, after.reshape(len(after), -1), nodes, leaf, value[leaf].reshape(-1))
    run_backwards(setup, stages, ahead.commitments, locks, value, np.int64(1), len(stages.hours) - 1)
    measured = root.running, root.energy, nodes.guard
    cost, outcomes, on = first_stage_costs(setup, stages, ahead.commitments, locks, value, *measured)
    return value, cost, outcomes, on


@compiled
def _from_chain(chain: Stages, table: np.ndarray, nodes: TreeNodes, node: int, found: np.ndarray) -> None:
    """Write into `found` a table (node of the chain, column) at the lead and net load of a node of the tree."""
    lead = min(nodes.lead[node], len(chain.hours) - 1)
    begin, end = chain.first_node[lead], chain.first_node[lead + 1]
    interpolate_classes(chain.net_load[begin:end], table[begin:end], nodes.step_net_load[node], found)
