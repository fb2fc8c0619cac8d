"""The inner loops of scenario reduction, compiled by numba. Import this module only when they are needed."""

from collections.abc import Callable

import numpy as np
from numba import njit

_TIE = 1e-10


def _compiled(function: Callable) -> Callable:
    try:
        return njit(cache=True)(function)
    except RuntimeError:  # There is no folder that numba can write its cache to.
        return njit(function)


@_compiled
def pairwise(columns: np.ndarray, table: np.ndarray) -> None:
    """Fill `table` with the Euclidean distances between the columns."""
    for point in range(columns.shape[1]):
        row = table[point]  # Mirroring one half would take longer than working out both.
        values, own = columns[0], columns[0, point]
        if len(columns) == 2:  # A load and one renewable unit are so common that they get a single pass.
            second, own_second = columns[1], columns[1, point]
            for other in range(len(row)):
                row[other] = np.sqrt((values[other] - own) ** 2 + (second[other] - own_second) ** 2)
            continue
        row[:] = 0.0
        for axis in range(len(columns)):
            values, own = columns[axis], columns[axis, point]
            for other in range(len(row)):
                row[other] += (values[other] - own) ** 2
        for other in range(len(row)):
            row[other] = np.sqrt(row[other])


@_compiled
def assign(points: np.ndarray, chosen: np.ndarray, assignment: np.ndarray, nearest: np.ndarray) -> None:
    """Give each row the position of the first nearest chosen row, and its distance. `nearest` starts infinite."""
    for point in range(len(points)):
        for position in range(len(chosen)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[point, axis] - points[chosen[position], axis]) ** 2
            if np.sqrt(square) < nearest[point]:
                assignment[point], nearest[point] = position, np.sqrt(square)


@_compiled
def forward(table: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> int:
    """Fill `chosen` by fast forward selection, and return how many were needed."""
    size = len(table)
    left_if_added, nearest = np.zeros(size), np.full(size, np.inf)
    for point in range(size):
        row, weight = table[point], weights[point]
        for other in range(size):
            left_if_added[other] += weight * row[other]
    tie = _TIE * left_if_added.max()
    for position in range(len(chosen)):
        least, best = np.inf, 0
        for point in range(size):
            if nearest[point] > 0:
                least = min(least, left_if_added[point])
        while nearest[best] == 0 or left_if_added[best] > least + tie:
            best += 1
        chosen[position] = best
        if position + 1 == len(chosen):
            break
        left = 0.0
        for point in range(size):
            before, now = nearest[point], table[best, point]
            if now < before:  # Only a point that moves to this choice changes what a further one would gain.
                nearest[point], row, weight = now, table[point], weights[point]
                for other in range(size):
                    left_if_added[other] -= weight * max(min(row[other], before) - now, 0.0)
            left += weights[point] * nearest[point]
        if left <= tie:
            return position + 1
    return len(chosen)


@_compiled
def forward_in_bundles(
    points: np.ndarray, bundle: np.ndarray, counts: np.ndarray, memory: np.ndarray, chosen: np.ndarray
) -> None:
    """Fill each row of `chosen` with up to `counts` of that bundle's points. `memory` has room for their distances."""
    members, edges = _members(bundle, len(counts))
    for number, count in enumerate(counts):
        own = members[edges[number] : edges[number + 1]]
        if count:
            table, places = memory[: len(own) ** 2].reshape(len(own), len(own)), chosen[number, : min(count, len(own))]
            pairwise(np.ascontiguousarray(points[own].T), table)
            needed = forward(table, np.ones(len(own)), places)
            for position in range(len(places)):
                places[position] = own[places[position]] if position < needed else -1


@_compiled
def _members(bundle: np.ndarray, bundles: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in order of their bundle, and where each bundle begins among them."""
    edges, members = np.zeros(bundles + 1, dtype=np.int64), np.empty_like(bundle)
    for number in bundle:
        edges[number + 1] += 1
    edges = np.cumsum(edges)
    free = edges.copy()
    for point, number in enumerate(bundle):
        members[free[number]] = point
        free[number] += 1
    return members, edges


@_compiled
def split(
    values: np.ndarray, points: np.ndarray, bundle: np.ndarray, chosen: np.ndarray, centroids: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each point to the first nearest of those `chosen` (bundle, place) in its bundle, where -1 is none.

    Those that went to one form a child. Returns each point's child, and each child's bundle and values.
    """
    child, sizes = np.zeros(len(points), dtype=np.int64), np.zeros(chosen.shape, dtype=np.int64)
    for point, number in enumerate(bundle):
        nearest = np.inf
        for place, other in enumerate(chosen[number]):
            if other < 0:
                break
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[point, axis] - points[other, axis]) ** 2
            if np.sqrt(square) < nearest:
                child[point], nearest = place, np.sqrt(square)
        sizes[number, child[point]] += 1
    sources, places = np.nonzero(sizes)
    numbers, centres = np.empty_like(sizes), np.zeros((len(sources), values.shape[1]))
    for each in range(len(sources)):
        numbers[sources[each], places[each]] = each
    for point, number in enumerate(bundle):
        child[point] = numbers[number, child[point]]
        for axis in range(values.shape[1]):
            centres[child[point], axis] += values[point, axis]
    for each in range(len(sources)):
        own = sources[each], places[each]
        for axis in range(values.shape[1]):
            centres[each, axis] = centres[each, axis] / sizes[own] if centroids else values[chosen[own], axis]
    return child, sources.copy(), centres


@_compiled
def backward(table: np.ndarray, weights: np.ndarray, count: int, kept: np.ndarray) -> None:
    """Clear entries of `kept` by simultaneous backward reduction, until at most `count` distinct points are left."""
    size = len(table)
    tie = _TIE * table[0].max() * weights.max()
    # Each point's nearest and second nearest kept points; -1 where they must be looked up.
    first, second = np.full(size, -1), np.full(size, -1)
    for left in range(size, 1, -1):
        cost_if_removed = np.zeros(size)
        for point in range(size):
            row = table[point]
            if first[point] < 0 or not (kept[first[point]] and kept[second[point]]):
                one, two = -1, -1
                for other in range(size):
                    if kept[other] and (one < 0 or row[other] < row[one]):
                        one, two = other, one
                    elif kept[other] and (two < 0 or row[other] < row[two]):
                        two = other
                first[point], second[point] = one, two
            cost_if_removed[first[point]] += weights[point] * (row[second[point]] - row[first[point]])
        least, worst = np.inf, size - 1
        for point in range(size):
            if kept[point]:
                least = min(least, cost_if_removed[point])
        if left <= count and least > 0:
            return
        while not kept[worst] or cost_if_removed[worst] > least + (tie if least > 0 else 0.0):
            worst -= 1
        kept[worst] = False
