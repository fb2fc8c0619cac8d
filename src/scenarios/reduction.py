"""From a fan to a tree, stage by stage."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scenarios.errors import ScenarioError, checked_fan
from scenarios.methods import find_reduction
from scenarios.selection import MAX_PATHS, Reduction, select_in_bundles
from scenarios.tree import ScenarioTree

MAX_NODES = 20_000


class _Nodes(NamedTuple):
    """The nodes of one stage, numbered from 0: the node `of_path`, and by node the rest."""

    of_path: np.ndarray
    parent: np.ndarray
    values: np.ndarray
    in_tail: np.ndarray


@dataclass(frozen=True)
class TreeRecipe:
    """How to reduce a fan (path, lead, series) to a tree. Give `branching`, `tolerance` or both.

    At each stage, the paths of each node are split into children by that stage's values alone, so no node knows its
    future.

    Parameters
    ----------
    branching
        The most children that a node may have, stage by stage. Later stages have one child.
    horizon
        Stages to build; all of the fan's leads if there are fewer, or if it is not given.
    weights
        A factor for each series in the distance. Series that are all in one unit of power need none.
    centroids
        Give a node the mean of its paths, which keeps the fan's mean, rather than the selected path's value.
    stress
        A factor for each series; their sum says how hard a step is. Children are sorted by it.
    guard_quantile
        Give the root two more children: the paths at this quantile of the first step's stress, and at one less it.
    tolerance
        Let the data choose the branching (the forward tree construction of Heitsch and Römisch 2009). A stage gains
        nodes, each where it helps most, until its distance from the fan is at most this share of what one node would
        leave: 1 gives one scenario, and 0 the whole fan. `branching`, if given, is a limit that comes first. The paths
        of the two tails that `guard_quantile` sets apart are neither split nor counted.
    method
        What chooses a node's children: "forward", "backward", a registered name, "module:Class" or an object.
    """

    branching: Sequence[int] = ()
    horizon: int | None = None
    weights: Sequence[float] | None = None
    centroids: bool = False
    stress: Sequence[float] | None = None
    guard_quantile: float | None = None
    tolerance: float | None = None
    method: str | Reduction = "forward"

    def __post_init__(self) -> None:
        for name in ("branching", "weights", "stress"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tuple(getattr(self, name)))
        if any(factor < 1 or factor != int(factor) for factor in self.branching):
            raise ScenarioError(f"branching factors must be whole numbers of at least 1, but are {self.branching}")
        if self.horizon is not None and self.horizon < 1:
            raise ScenarioError(f"horizon must be at least 1, but is {self.horizon}")
        if self.guard_quantile is not None and (self.stress is None or not 0 < self.guard_quantile <= 1):
            raise ScenarioError(f"guard_quantile needs stress, and a value in (0, 1]; it is {self.guard_quantile}")
        if self.tolerance is not None and not 0 <= self.tolerance <= 1:
            raise ScenarioError(f"tolerance is a share of the fan's spread, from 0 to 1, but is {self.tolerance}")

    def build(self, fan: ArrayLike) -> ScenarioTree:
        """The tree of a fan of equally likely paths."""
        paths = checked_fan(fan, self.horizon)
        count, horizon, series = paths.shape
        unlimited = self.tolerance is not None and not self.branching
        limits = [*map(int, self.branching), *[count if unlimited else 1] * horizon][:horizon]
        self._check_size(limits, count, series)
        method = find_reduction(self.method) if isinstance(self.method, str) else self.method
        scale = np.ones(series) if self.weights is None else np.array(self.weights)

        nodes = _Nodes(np.zeros(count, dtype=int), np.array([-1]), np.zeros((1, series)), np.array([False]))
        stages, first_node = [nodes], [0, 1]
        for lead, limit in enumerate(limits):
            stage = _Stage(self, method, np.ascontiguousarray(paths[:, lead]), scale)
            nodes = stage.children(nodes, limit, of_root=lead == 0)
            stages.append(nodes._replace(of_path=nodes.of_path + first_node[-1], parent=nodes.parent + first_node[-2]))
            first_node.append(first_node[-1] + len(nodes.parent))
            if first_node[-1] > MAX_NODES:
                raise ScenarioError(
                    f"the tree passes {MAX_NODES:,} nodes at stage {lead + 1} of {horizon}. "
                    "Use a larger tolerance, a limit on the branching or a shorter horizon"
                )
        of_path, parent, values, in_tail = (np.concatenate(each) for each in zip(*stages, strict=True))
        departures = paths - values.take(of_path[count:].reshape(horizon, count).T, axis=0)
        squares = (np.square(departures).reshape(-1, series) @ np.square(scale)).reshape(count, horizon)
        distance, by_stage = np.sqrt(squares.sum(axis=1)).mean(), np.sqrt(squares).mean(axis=0)
        probability, guard = np.bincount(of_path) / count, in_tail & (parent == 0)
        return ScenarioTree(parent, probability, values, guard=guard, distance=distance, stage_distances=by_stage)

    def _check_size(self, limits: list[int], count: int, series: int) -> None:
        for name in ("weights", "stress"):
            if (given := getattr(self, name)) is not None and len(given) != series:
                raise ScenarioError(f"{name} has {len(given)} entries, but the fan has {series} series")
        nodes = 1 + sum(accumulate(limits, lambda width, limit: min(width * limit, count)))
        if count > MAX_PATHS or (nodes > MAX_NODES and self.tolerance is None):
            raise ScenarioError(
                f"{count:,} paths and up to {nodes:,} nodes are too many; the limits are {MAX_PATHS:,} paths and "
                f"{MAX_NODES:,} nodes. Use fewer paths, smaller branching factors or a shorter horizon"
            )


@dataclass(frozen=True)
class _Stage:
    """Splits bundles of paths by the values (path, series) of one lead.

    A bundle is the paths of one node, except that each of the root's tails is a bundle of its own.
    """

    recipe: TreeRecipe
    method: Reduction
    values: np.ndarray
    scale: np.ndarray

    def children(self, above: _Nodes, limit: int, of_root: bool) -> _Nodes:
        bundle, in_tail, guards = self._tails() if of_root else (above.of_path, above.in_tail, [])
        counts = np.where(in_tail, 1, limit)
        if self.recipe.tolerance is not None and limit > 1 and not in_tail.all():
            counts = self._counts_to_tolerance(bundle, in_tail, limit, self.recipe.tolerance)
        child, source, values = self._split(self.values, bundle, counts)
        if guards:
            values[: len(guards)] = self.values[guards]
        parent = np.zeros_like(source) if of_root else source
        if self.recipe.stress is None:
            return _Nodes(child, parent, values, in_tail[source])
        order = np.lexsort((values @ np.array(self.recipe.stress), parent))
        return _Nodes(order.argsort()[child], parent, values[order], in_tail[source[order]])

    def _split(self, values: np.ndarray, bundle: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each path's child, and each child's bundle and values, if the bundles get up to `counts` children."""
        from scenarios import kernels

        points, centroids, sizes = values * self.scale, bool(self.recipe.centroids), np.bincount(bundle)
        has_choice = (sizes > 1) & (counts > (1 if centroids else 0))
        chosen = select_in_bundles(self.method, points, bundle, np.minimum(counts, sizes) * has_choice)
        return kernels.split(values, points, bundle, chosen, centroids)

    def _counts_to_tolerance(self, bundle: np.ndarray, in_tail: np.ndarray, limit: int, share: float) -> np.ndarray:
        """From one child each, give one more to the bundle where it lowers the distance most, until that is enough."""
        allowed = share * self._distance(self.values[~in_tail[bundle]], 1) * (1 + 1e-12)
        free = {number: self.values[bundle == number] for number in np.flatnonzero(~in_tail).tolist()}
        distances = {number: self._distance(values, 1) for number, values in free.items()}
        counts = np.ones(len(in_tail), dtype=int)
        offers: list[tuple[float, int, float]] = []

        def offer(number: int) -> None:
            if distances[number] > 0 and counts[number] < min(limit, len(free[number])):
                distance = self._distance(free[number], counts[number] + 1)
                heapq.heappush(offers, (distance - distances[number], number, distance))

        for number in free:
            offer(number)
        while offers and sum(distances.values()) > allowed:
            _, number, distances[number] = heapq.heappop(offers)
            counts[number] += 1
            offer(number)
        return counts

    def _distance(self, values: np.ndarray, count: int) -> float:
        """The sum of the distances from each path of one bundle to its node, if the bundle gets `count` children."""
        if len(values) == 1:
            return 0.0
        child, _, centres = self._split(values, np.zeros(len(values), dtype=int), np.array([count]))
        return float(np.linalg.norm((values - centres[child]) * self.scale, axis=1).sum())

    def _tails(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The root's bundles, its tails first: each path's bundle, which are tails, and each tail's innermost path."""
        bundle, guards = np.zeros(len(self.values), dtype=int), list[int]()
        if self.recipe.guard_quantile is not None:
            rank = math.ceil((len(bundle) - 1) * self.recipe.guard_quantile)
            stress = self.values @ np.array(self.recipe.stress)
            for signed in (stress, -stress):
                free = bundle == len(guards)
                in_tail = free & (signed >= np.partition(signed, rank)[rank])
                if (tail := np.flatnonzero(in_tail)).size:
                    guards.append(tail[signed[tail].argmin()])
                    bundle += free & ~in_tail
        return bundle, np.arange(bundle.max() + 1) < len(guards), guards
