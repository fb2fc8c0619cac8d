"""Bounds that hold most of a fan, and the tree that switches between two bounds."""

import numpy as np
from numpy.typing import ArrayLike

from scenarios.errors import ScenarioError, checked_fan
from scenarios.reduction import MAX_NODES
from scenarios.tree import ScenarioTree


def envelope(fan: ArrayLike, share: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds (lead, series) that hold the central `share` of the paths at each lead.

    Parameters
    ----------
    fan
        Paths (path, lead, series). The bounds are in their unit.
    share
        Of the paths, above 0 and at most 1.
    """
    if not 0 < share <= 1:
        raise ScenarioError(f"share must be above 0 and at most 1, but is {share}")
    lower, upper = np.quantile(checked_fan(fan), [(1 - share) / 2, (1 + share) / 2], axis=0)
    return lower, upper


def tree_between(first: np.ndarray, second: np.ndarray, branching_stages: int) -> ScenarioTree:
    """Every way to pick one of two paths (lead, series) in the first stages; later, a scenario keeps to its last."""
    horizon, series = first.shape
    if sum(2 ** min(lead + 1, branching_stages) for lead in range(horizon)) > MAX_NODES:
        raise ScenarioError(f"branching in {branching_stages} stages gives more than {MAX_NODES:,} nodes; use fewer")
    parent, probability, values = [-1], [1.0], [np.zeros(series)]
    frontier = [(0, 0)]
    for lead in range(horizon):
        previous, frontier = frontier, []
        for node, last in previous:
            sides = (0, 1) if lead < branching_stages else (last,)
            for side in sides:
                frontier.append((len(parent), side))
                parent.append(node)
                probability.append(probability[node] / len(sides))
                values.append((first, second)[side][lead])
    return ScenarioTree(parent, probability, values)
