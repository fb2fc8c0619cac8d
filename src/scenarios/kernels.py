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
