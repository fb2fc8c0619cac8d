"""Keep a few of many paths: forward selection and backward reduction (Heitsch and Römisch 2003)."""

import threading
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from scenarios.errors import ScenarioError

# The table of distances takes 8 bytes for each pair of paths: 3.2 GB at this limit.
MAX_PATHS = 20_000
_ROWS_IN_CACHE = 32
_MANY_VALUES = 8
_REUSED_SIZE = 1000

_scratch = threading.local()


class Selection(NamedTuple):
    """A few paths that stand for many.

    Parameters
    ----------
    chosen
        Indices of the kept paths; from forward selection, in the order of selection.
    probability
        Of each kept path, after it has taken over the paths nearest to it.
    assignment
        For every path, the position in `chosen` of the nearest kept path.
    distance
        The Kantorovich distance between all paths and the kept ones, under the Euclidean norm.
    """

    chosen: np.ndarray
    probability: np.ndarray
    assignment: np.ndarray
    distance: float


class Reduction(Protocol):
    """A way to choose the paths that stand for the others. `check_reduction` tests a class against this contract."""

    def select(self, points: np.ndarray, count: int, weights: np.ndarray) -> ArrayLike:
        """The indices of 1 to `count` rows of `points` (path, value), from the arguments alone.

        `weights` are proportional to the rows' probabilities. Each row then goes to the nearest chosen one.
        """


class ForwardSelection:
    """Add, each in turn, the path that lowers the distance most (algorithm 2.4). Ties go to the earlier path."""

    def select(self, points: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        from scenarios import kernels

        chosen = np.empty(min(count, len(points)), dtype=np.int64)
        return chosen[: kernels.forward(_distances(points), weights, chosen)]


class BackwardReduction:
    """Remove, each in turn, the path whose loss raises the distance least (algorithm 2.2). Ties cost the later path."""

    def select(self, points: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        from scenarios import kernels

        kept = np.ones(len(points), dtype=bool)
        kernels.backward(_distances(points), weights, count, kept)
        return np.flatnonzero(kept)


def forward_select(paths: ArrayLike, count: int, probability: ArrayLike | None = None) -> Selection:
    """Keep some paths, each in turn the one that lowers the distance most. Ties go to the earlier path.

    Parameters
    ----------
    paths
        One path along the first axis, of any shape and in any unit.
    count
        The most to keep. Fewer are kept if fewer differ.
    probability
        Of each path; equal unless given.
    """
    return select_points(ForwardSelection(), *_checked(paths, count, probability))


def backward_reduce(paths: ArrayLike, count: int, probability: ArrayLike | None = None) -> Selection:
    """Keep some paths by removing, each in turn, the one whose loss raises the distance least.

    This method is the better one where most paths are kept.

    Parameters
    ----------
    paths
        One path along the first axis, of any shape and in any unit.
    count
        The most to keep. Fewer are kept if fewer differ.
    probability
        Of each path; equal unless given.
    """
    return select_points(BackwardReduction(), *_checked(paths, count, probability))


def _checked(paths: ArrayLike, count: int, probability: ArrayLike | None) -> tuple[np.ndarray, int, np.ndarray]:
    points = np.asarray(paths, dtype=float)
    if count < 1:
        raise ScenarioError(f"count must be at least 1, but is {count}")
    if points.ndim == 0 or not 1 <= len(points) <= MAX_PATHS or not np.isfinite(points).all():
        raise ScenarioError(f"selection needs 1 to {MAX_PATHS:,} paths of finite values, but got shape {points.shape}")
    weights = np.full(len(points), 1 / len(points)) if probability is None else np.array(probability, dtype=float)
    if weights.shape != (len(points),) or not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-6:
        raise ScenarioError("probability needs one value for each path, none negative, with a sum of 1")
    return points.reshape(len(points), -1), int(count), weights


def select_points(method: Reduction, points: np.ndarray, count: int, weights: np.ndarray) -> Selection:
    """Let a method choose among rows that are already checked, and give each row to the nearest chosen one."""
    from scenarios import kernels

    chosen = _chosen_by(method, points, count, weights)
    assignment, nearest = np.zeros(len(points), dtype=np.int64), np.full(len(points), np.inf)
    kernels.assign(np.array(points, order="C"), chosen.astype(np.int64), assignment, nearest)
    if not (used := np.bincount(assignment, minlength=len(chosen)) > 0).all():  # Equal rows were chosen.
        chosen, assignment = chosen[used], (np.cumsum(used) - 1)[assignment]
    return Selection(chosen, np.bincount(assignment, weights), assignment, float(weights @ nearest))


def select_in_bundles(method: Reduction, points: np.ndarray, bundle: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Let a method choose up to `counts` of the equally likely rows of each bundle, as (bundle, place); -1 is none.

    `bundle` holds each row's number of bundle. Where the count is 0, the method is not asked and any row stands in.
    """
    from scenarios import kernels

    chosen = np.full((len(counts), max(1, counts.max())), -1)
    chosen[bundle, 0] = np.arange(len(bundle))
    if type(method) is ForwardSelection and points.shape[1] < _MANY_VALUES:
        # Most bundles are so small that a call for each would take longer than the selection.
        largest = np.bincount(bundle).max(where=counts > 0, initial=0)
        kernels.forward_in_bundles(points, bundle, counts, _table(largest).ravel(), chosen)
        return chosen
    for number in np.flatnonzero(counts):
        rows = np.flatnonzero(bundle == number)
        own = rows[_chosen_by(method, points[rows], int(counts[number]), np.ones(len(rows)))]
        chosen[number, : len(own)] = own
    return chosen


def _chosen_by(method: Reduction, points: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
    chosen = np.asarray(method.select(points, count, weights))
    indices = chosen.tolist() if chosen.ndim == 1 and chosen.dtype.kind in "iu" else []
    if not 1 <= len(indices) <= count or min(indices) < 0 or max(indices) >= len(points):
        raise ScenarioError(
            f"{type(method).__name__}.select must return 1 to {count} whole numbers from 0 to {len(points) - 1}, "
            f"but returned {chosen!r}"
        )
    return chosen


def _table(size: int) -> np.ndarray:
    """A square array that serves until this thread's next call. Fresh memory would cost more than filling it."""
    if size > _REUSED_SIZE:
        return np.empty((size, size))
    if not hasattr(_scratch, "memory"):
        _scratch.memory = np.empty(_REUSED_SIZE**2)
    return _scratch.memory[: size**2].reshape(size, size)


def _distances(points: np.ndarray) -> np.ndarray:
    from scenarios import kernels

    distances = _table(len(points))
    if points.shape[1] < _MANY_VALUES:
        kernels.pairwise(np.array(points.T, order="C"), distances)
        return distances
    # One matrix product gives all |a|² + |b|² - 2ab. It loses its digits for close pairs, so those are done again.
    centred = points - points.mean(axis=0)
    norms = np.einsum("ij,ij->i", centred, centred)[:, None]
    ones = np.ones_like(norms)
    left, right = np.hstack([-2 * centred, norms, ones]), np.hstack([centred, ones, norms]).T.copy()
    close = 1e-4 * norms.max()
    for start in range(0, len(points), _ROWS_IN_CACHE):
        block = distances[start : start + _ROWS_IN_CACHE]
        np.matmul(left[start : start + _ROWS_IN_CACHE], right, out=block)
        rows, columns = np.divmod(np.flatnonzero(block <= close), len(points))
        block[rows, columns] = np.square(points[start + rows] - points[columns]).sum(axis=1)
        np.sqrt(block, out=block)
    return distances
