"""What the Pyomo model needs of a solved tree: commitments, and the cost-to-go at points of stored energy.

A leaf carries its V, and an inner node its `risk` (see `bellman`). V is not convex in energy, and the model sees only
the convex hull of the points. So they are taken close to where each node is expected to end.
"""

import numpy as np

from control.cost_to_go.bellman import apply_offers
from control.cost_to_go.followed_stores import sample
from control.cost_to_go.lookahead import Lookahead
from control.cost_to_go.tree import TreeSolution
from control.cost_to_go.tree_kernels import LEAD_ENERGY, risk_tables
from control.model.formulation import TerminalCost

POINTS = 5
NEAR = 0.05
"""With fixed commitments, the points lie within this share of a store's range of the recursion's energy."""


def with_fixed_commitments(source: Lookahead, solution: TreeSolution) -> TerminalCost:
    """For the whole tree, under the commitments that the recursion has chosen."""
    recursion, tree, policy = solution.recursion, solution.tree, solution.policy()
    setup, on, first_leaf = recursion.setup, policy.on[:, None], tree.first_node[-2]
    tables = risk_tables(setup, solution.stages, on, True)
    tables[first_leaf:, 0] = solution.value[np.arange(first_leaf, len(on)), policy.choice[first_leaf:]]
    ends, spans = policy.energy[:, None], solution.stages.spans[tree.stage, None]
    width = NEAR * (recursion.full_span[:, 1] - recursion.full_span[:, 0])
    low = np.minimum(np.maximum(ends - width, spans[..., 0]), ends)
    high = np.maximum(np.minimum(ends + width, spans[..., 1]), ends)
    has_risks = recursion.has_risks or solution.stages.has_reserve
    return _sampled(source, solution, on, tables, (low, ends, high), 1 if has_risks else first_leaf, POINTS)


def with_free_commitments(source: Lookahead, solution: TreeSolution, stages: int) -> TerminalCost:
    """For the first so many stages of the tree, in which the model chooses among the listed commitments."""
    tree, (first_leaf, end) = solution.tree, solution.tree.first_node[stages : stages + 2]
    kept = np.isfinite(solution.cost[:, 0]) | (stages > 1)
    on = np.empty((end, kept.sum(), solution.on.shape[1]), dtype=bool)
    for node in range(end):
        apply_offers(solution.commitments[kept], solution.stages.offers[node], on[node])
    tables = risk_tables(solution.recursion.setup, solution.stages, on, False)
    tables[first_leaf:] = solution.value[first_leaf:end, kept]
    spans = solution.stages.spans[tree.stage[:end], None].repeat(kept.sum(), axis=1)
    low, high = spans[..., 0], spans[..., 1]
    ends = solution.outcomes[:, kept, :, LEAD_ENERGY:]
    low[tree.first_stage], high[tree.first_stage] = ends.min(axis=2), ends.max(axis=2)
    points = POINTS if stages == 1 else 2 * POINTS - 1
    return _sampled(source, solution, on, tables, (low, (low + high) / 2, high), 1, points)


def _sampled(
    source: Lookahead,
    solution: TreeSolution,
    on: np.ndarray,
    tables: np.ndarray,
    ranges: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    points: int,
) -> TerminalCost:
    """Sample `tables` (node, commitment, level) from the node `first` on.

    `ranges` are the low, middle and high energies (node, commitment, group). Each group is sampled while the other
    stays in the middle, and the model adds the two up.
    """
    recursion, tree, nodes = solution.recursion, solution.tree, slice(first, len(on))
    low, middle, high = (part[nodes, :, None] for part in ranges)
    shares, price_below = np.linspace(-1, 1, points)[:, None], recursion.setup.stores.price_below
    line = middle + np.minimum(shares, 0) * (middle - low) + np.maximum(shares, 0) * (high - middle)
    spans = solution.stages.spans[tree.stage[nodes]]

    def along(group: int) -> tuple[np.ndarray, np.ndarray]:
        energies = np.where(np.arange(2) == group, line, middle)
        return line[..., group], sample(tables[nodes], spans, recursion.sizes, price_below, energies)

    (energy, cost), others = along(0), {}
    if second := tuple(recursion.groups[1]):
        levels, values = along(1)
        others[second] = levels[:, 0], values[:, 0]
    last = tree.stage[len(on) - 1]
    for name, value in solution.priced.items():
        store, hours = recursion.grid.storage[name], tree.starts[last] + tree.hours[last]
        reach = solution.state.energy[name] + hours * store.rating * shares[:, 0] / store.discharge_efficiency
        reach = reach.clip(store.min_energy, store.max_energy)
        by_leaf = [np.interp(reach, source.priced[name].energy, row) for row in value[tree.first_node[last] : len(on)]]
        others[name,] = np.tile(reach, (len(by_leaf), 1)), np.array(by_leaf)
    steepest = max(
        (-np.diff(values) / np.maximum(np.diff(levels), 1e-9)).max()
        for levels, values in [(energy, cost), *others.values()]
    )
    # Only differences count, and small numbers are better for the solver.
    others = {names: (levels, values - values.min(axis=1, keepdims=True)) for names, (levels, values) in others.items()}
    cost -= cost.min(axis=(1, 2), keepdims=True)
    return TerminalCost(on[1:], energy, cost, 1.01 * max(steepest, price_below), tuple(recursion.groups[0]), others)
