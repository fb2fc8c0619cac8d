"""Backward recursion over a scenario tree, closed by the cost-to-go.

Each leaf takes its V from the look-ahead, interpolated between the classes at its net load. `bellman` carries that back
to the first stage. The root's commitment u and strategy s are chosen before any node is seen, from the measured state:

    cost(u, s) = switching(running, u) + sum over the first nodes n of P(n) * Q[n](u, measured energy, s)
                 + lost load price * hours * (power lacking at the guards)

Minimum times that are running, and those that the root's choice begins, hold throughout. Since they can only add to a
cost, choices are taken in the order of their cost without them, until one is cheapest with them. V takes later switches
to be free, but the policy that is read off the tree keeps every minimum time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control.cost_to_go.bellman import Locks, Stages, run_backwards
from control.cost_to_go.followed_stores import sample
from control.cost_to_go.lookahead import CostToGo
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
from control.signals import State

WORTH_WIDTH = 1 / 160
"""The slope of V is taken over this share of a store's range to either side."""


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
        (chosen, strategy), (running, since) = self.best, _generator_state(self.recursion, self.state)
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
    source, chain = cost_to_go.source, cost_to_go.chain
    recursion, leads = source.recursion, np.minimum(tree.lead, len(chain.values) - 1)
    rises = chain.between_classes(chain.rises, leads, tree.step_net_load)
    rises[0] = 0.0 if root_rises is None else root_rises
    stages = tree_stages(recursion, state, tree, rises, cost_to_go.stages.has_reserve)
    priced = {
        name: chain.between_classes(value, leads, tree.step_net_load) for name, value in cost_to_go.priced.items()
    }
    for name, value in priced.items():
        for stage in range(1, len(tree.hours)):
            nodes, hours = slice(*tree.first_node[stage : stage + 2]), tree.starts[stage] + tree.hours[stage]
            source.price_store(name, stages.offers[nodes], value[nodes], state.energy[name], hours)
    if cost_to_go.line_margin is not None:
        means = np.add.reduceat(tree.probability[:, None] * tree.values, tree.first_node[:-1])
        times = tree.times(recursion.grid, state)
        raised = recursion.offers(means + cost_to_go.line_margin, times, tree.hours, state.time)
        stages = stages._replace(margin_offers=raised)
    leaves = slice(tree.first_node[-2], None)

    def at_leaves(locks: Locks) -> np.ndarray:
        after = cost_to_go.after(int(leads[-1]), locks, tree.starts[-1] + tree.hours[-1])
        one_lead = replace(chain, net_load=chain.net_load[leads[-1]][None])
        return one_lead.between_classes(after[None], leads[leaves] * 0, tree.step_net_load[leaves])

    solution = solve_stages(recursion, state, tree, stages, cost_to_go.commitments, at_leaves, ranks_all)
    return replace(solution, priced=priced) if priced else solution


def tree_stages(recursion: Recursion, state: State, tree: StagedTree, rises: np.ndarray, has_reserve: bool) -> Stages:
    """A tree's nodes with their offers. Energy is tabulated over the stores' whole range."""
    times = tree.times(recursion.grid, state)
    offers = recursion.offers(
        tree.values, None if times is None else times[tree.stage], tree.hours[tree.stage], state.time
    )
    return Stages(
        tree.first_node,
        tree.starts,
        tree.hours,
        recursion.full_span[None].repeat(len(tree.hours), axis=0),
        offers,
        tree.values @ recursion.signs,
        tree.chances,
        rises,
        margin_offers=offers[:0],
        shortfall_price=recursion.setup.economics.lost_load_price,
        has_reserve=has_reserve,
    )


def solve_stages(
    recursion: Recursion,
    state: State,
    tree: StagedTree,
    stages: Stages,
    commitments: np.ndarray,
    at_leaves: Callable[[Locks], np.ndarray | float],
    ranks_all: bool = False,
) -> TreeSolution:
    """Solve a tree, given V (leaf, commitment, level) as a function of the locks that hold from now on."""
    grid, setup, (running, since) = recursion.grid, recursion.setup, _generator_state(recursion, state)
    energy = np.array([state.energy[name] for name in grid.storage], dtype=float)
    set_reachable_spans(setup, stages, energy)

    def solved(locks: Locks) -> TreeSolution:
        value = np.empty((len(tree.parent), len(commitments), recursion.levels))
        value[tree.first_node[-2] :] = at_leaves(locks)
        run_backwards(setup, stages, commitments, locks, value, 1, len(tree.hours) - 1)
        measured = running, energy, tree.guard, grid.auto_start
        cost, outcomes, on = first_stage_costs(setup, stages, commitments, locks, value, *measured)
        return TreeSolution(recursion, state, tree, stages, commitments, value, cost, outcomes, on, priced={})

    if not recursion.has_minimum_times:
        return solved(recursion.no_locks)
    staying = solved(Locks(locks_of(setup.economics, running, since, running), running))
    cost, first_values, values = staying.cost.copy(), staying.value[tree.first_stage].copy(), {}
    for chosen in np.argsort(cost.min(axis=1), kind="stable").tolist():
        if np.isinf(cost[chosen, 0]) or (not ranks_all and cost.argmin() // cost.shape[1] in values):
            break
        on, own = staying.on[chosen], staying
        locks = Locks(locks_of(setup.economics, running, since, on), on)
        if (locks.hours[on != running] > tree.hours[1]).any():
            own = solved(locks)
            cost[chosen], first_values[:, chosen] = own.cost[chosen], own.value[tree.first_stage, chosen]
        values[chosen] = own.value
    value = values.get(int(cost.argmin()) // cost.shape[1], staying.value)
    value[tree.first_stage] = first_values
    return replace(staying, cost=cost, value=value)


def _generator_state(recursion: Recursion, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Which generators run, and the hours since each one switched."""
    names = recursion.grid.generators
    since = [state.hours_since_switch.get(name, np.inf) for name in names]
    return np.array([state.on[name] for name in names], dtype=bool), np.array(since, dtype=float)
