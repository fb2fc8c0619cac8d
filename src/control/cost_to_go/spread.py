"""Give a small tree the variance of its fan.

A node is the mean of its paths, so a few nodes lie closer together than the paths do. The future then looks safer than
it is, and generators are stopped that must soon start again. So at each stage and in each series, siblings are moved
apart from their common mean by the factor k with

    k² * variance among siblings + variance among their means = the fan's variance
"""

import numpy as np

from control.compiled import compiled

WIDEST = 2.0
"""The largest k. A series that the nodes hardly tell apart would otherwise be spread in a chance direction."""


@compiled
def match_variance(
    fan: np.ndarray, parent: np.ndarray, probability: np.ndarray, first_node: np.ndarray, values: np.ndarray
) -> None:
    """Spread a tree's `values` (node, series) in place, within the range of the fan (path, lead, series).

    The first stage stays as it is, since its nodes are centred on the readings or include guards.
    """
    paths, means = len(fan), np.empty(len(parent))
    for lead in range(1, min(len(first_node) - 2, fan.shape[1])):
        begin, end = first_node[lead + 1], first_node[lead + 2]
        for column in range(fan.shape[2]):
            mean, square, low, high = 0.0, 0.0, np.inf, -np.inf
            for path in range(paths):
                value = fan[path, lead, column]
                mean, square = mean + value / paths, square + value * value / paths
                low, high = min(low, value), max(high, value)
            means.fill(0.0)
            for node in range(begin, end):
                means[parent[node]] += probability[node] / probability[parent[node]] * values[node, column]
            among_siblings, wanted = 0.0, square - mean * mean
            for node in range(begin, end):
                among_siblings += probability[node] * (values[node, column] - means[parent[node]]) ** 2
                wanted -= probability[node] * (means[parent[node]] - mean) ** 2
            factor = min(np.sqrt(max(wanted / max(among_siblings, 1e-300), 1.0)), WIDEST)
            for node in range(begin, end):
                spread = means[parent[node]] + factor * (values[node, column] - means[parent[node]])
                values[node, column] = min(max(spread, low), high)
