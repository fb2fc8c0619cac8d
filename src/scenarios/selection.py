"""Fast forward selection (Heitsch and Römisch 2003, algorithm 2.4)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from scenarios.errors import ScenarioError

# The table of distances takes 8 bytes for each pair of paths: 3.2 GB at this limit.
MAX_PATHS = 20_000
_TIE = 1e-10
_ROWS_IN_CACHE = 32
_LARGE_TABLE = 1_000_000


class Selection(NamedTuple):
    """A few paths that stand for many."""

    chosen: np.ndarray
    """Indices of the kept paths, in the order of selection."""
    probability: np.ndarray
    """Of each kept path, after it has taken over the paths nearest to it."""
    assignment: np.ndarray
    """For every path, the position in `chosen` of the nearest kept path."""
    distance: float
    """The Kantorovich distance between all paths and the kept ones, under the Euclidean norm."""


def forward_select(paths: ArrayLike, count: int, probability: ArrayLike | None = None) -> Selection:
    """Keep up to `count` paths, each in turn the one that lowers the distance most.

    `paths` has one path along its first axis. Fewer are kept if fewer differ. Ties go to the earlier path.
    """
    points = np.asarray(paths, dtype=float)
    if count < 1:
        raise ScenarioError(f"count must be at least 1, but is {count}")
    if points.ndim == 0 or not 1 <= len(points) <= MAX_PATHS or not np.isfinite(points).all():
        raise ScenarioError(f"selection needs 1 to {MAX_PATHS:,} paths of finite values, but got shape {points.shape}")
    weights = np.full(len(points), 1 / len(points)) if probability is None else np.asarray(probability, dtype=float)
    if weights.shape != (len(points),) or not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-6:
        raise ScenarioError("probability needs one value for each path, none negative, with a sum of 1")
    return select_points(points.reshape(len(points), -1), count, weights)


def select_points(points: np.ndarray, count: int, weights: np.ndarray) -> Selection:
    """`forward_select` for rows that are already checked."""
    distances = _distances(points)
    distance_if_added = weights @ distances
    tie = _TIE * distance_if_added.max()
    chosen = [_first_least(distance_if_added, tie)]
    nearest = distances[chosen[0]].copy()
    assignment = np.zeros(len(points), dtype=int)
    moved, before = np.arange(len(points)), None
    while len(chosen) < count and weights @ nearest > tie:
        # Only the paths that moved to the last choice change what a further one would gain.
        for start in range(0, len(moved), _ROWS_IN_CACHE):
            rows = moved[start : start + _ROWS_IN_CACHE]
            block = distances[rows]
            np.clip(block, nearest[rows, None], None if before is None else before[rows, None], out=block)
            distance_if_added -= weights[rows] @ block - weights[rows] @ nearest[rows]
        best = _first_least(np.where(nearest > 0, distance_if_added, np.inf), tie)
        moved, before = np.flatnonzero(distances[best] < nearest), nearest.copy()
        nearest[moved] = distances[best, moved]
        assignment[moved] = len(chosen)
        chosen.append(best)
    return Selection(np.array(chosen), np.bincount(assignment, weights), assignment, float(weights @ nearest))


def _first_least(values: np.ndarray, tie: float) -> int:
    return int(np.argmax(values <= values.min() + tie))


def _distances(points: np.ndarray) -> np.ndarray:
    if len(points) ** 2 * points.shape[1] < _LARGE_TABLE:
        return cdist(points, points)
    # One matrix product gives all |a|² + |b|² - 2ab. It loses its digits for close pairs, so those are done again.
    centred = points - points.mean(axis=0)
    norms = np.einsum("ij,ij->i", centred, centred)[:, None]
    ones = np.ones_like(norms)
    left, right = np.hstack([-2 * centred, norms, ones]), np.hstack([centred, ones, norms]).T.copy()
    close = 1e-4 * norms.max()
    distances = np.empty((len(points), len(points)))
    for start in range(0, len(points), _ROWS_IN_CACHE):
        block = distances[start : start + _ROWS_IN_CACHE]
        np.matmul(left[start : start + _ROWS_IN_CACHE], right, out=block)
        rows, columns = np.divmod(np.flatnonzero(block <= close), len(points))
        block[rows, columns] = np.square(points[start + rows] - points[columns]).sum(axis=1)
        np.sqrt(block, out=block)
    return distances
