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
from scenarios.selection import MAX_PATHS, Reduction, select_points
from scenarios.tree import ScenarioTree

MAX_NODES = 20_000


class _Bundle(NamedTuple):
    """The paths that pass through one node."""

    paths: np.ndarray
    value: np.ndarray
    in_tail: bool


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

        parent, probability, values, guard = [-1], [1.0], [np.zeros(series)], [False]
        frontier = {0: _Bundle(np.arange(count), values[0], in_tail=False)}
        node_of_path = np.empty((horizon, count), dtype=int)
        for lead, limit in enumerate(limits):
            stage = _Stage(self, method, np.ascontiguousarray(paths[:, lead]), scale)
            families, frontier = stage.children(frontier, limit), {}
            for node, children in families.items():
                for child in children:
                    frontier[len(parent)] = child
                    node_of_path[lead, child.paths] = len(parent)
                    parent.append(node)
                    probability.append(len(child.paths) / count)
                    values.append(child.value)
                    guard.append(child.in_tail and node == 0)
            if len(parent) > MAX_NODES:
                raise ScenarioError(
                    f"the tree passes {MAX_NODES:,} nodes at stage {lead + 1} of {horizon}. "
                    "Use a larger tolerance, a limit on the branching or a shorter horizon"
                )
        squares = np.square(paths - np.array(values)[node_of_path.T]) @ np.square(scale)
        distance, by_stage = np.sqrt(squares.sum(axis=1)).mean(), np.sqrt(squares).mean(axis=0)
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
    """Splits bundles by the values (path, series) of one lead."""

    recipe: TreeRecipe
    method: Reduction
    values: np.ndarray
    scale: np.ndarray

    def children(self, frontier: dict[int, _Bundle], limit: int) -> dict[int, list[_Bundle]]:
        families: dict[int, list[_Bundle]] = {node: [] for node in frontier}
        free = {}
        for node, bundle in frontier.items():
            if bundle.in_tail:
                families[node] = self._split(bundle.paths, 1, in_tail=True)
                continue
            families[node], rest = self._guards() if node == 0 else ([], bundle.paths)
            if len(rest):
                free[node] = rest
        if self.recipe.tolerance is None or limit == 1 or not free:
            splits = {node: self._split(paths, limit) for node, paths in free.items()}
        else:
            splits = self._split_to_tolerance(free, limit, self.recipe.tolerance)
        for node, children in splits.items():
            families[node] += children
        if self.recipe.stress is not None:
            stress = np.array(self.recipe.stress)
            for children in families.values():
                if len(children) > 1:
                    children.sort(key=lambda child: float(child.value @ stress))
        return families

    def _split(self, paths: np.ndarray, count: int, in_tail: bool = False) -> list[_Bundle]:
        values = self.values[paths]
        if len(paths) == 1:
            return [_Bundle(paths, values[0], in_tail)]
        if count == 1 and self.recipe.centroids:
            return [_Bundle(paths, values.mean(axis=0), in_tail)]
        selection = select_points(self.method, values * self.scale, count, np.ones(len(paths)))
        centres = values[selection.chosen]
        if self.recipe.centroids:
            sums = [np.bincount(selection.assignment, column) for column in values.T]
            centres = (np.array(sums) / selection.probability).T
        return [_Bundle(paths[selection.assignment == place], centre, in_tail) for place, centre in enumerate(centres)]

    def _split_to_tolerance(self, free: dict[int, np.ndarray], limit: int, share: float) -> dict[int, list[_Bundle]]:
        """From one child each, give one more to the node where it lowers the distance most, until that is enough."""
        allowed = share * self._distance(self._split(np.sort(np.concatenate(list(free.values()))), 1)) * (1 + 1e-12)
        splits = {node: self._split(paths, 1) for node, paths in free.items()}
        distances = {node: self._distance(children) for node, children in splits.items()}
        offers: list[tuple[float, int, int, float, list[_Bundle]]] = []

        def offer(node: int, count: int) -> None:
            if distances[node] > 0 and count <= min(limit, len(free[node])):
                children = self._split(free[node], count)
                distance = self._distance(children)
                heapq.heappush(offers, (distance - distances[node], node, count, distance, children))

        for node in free:
            offer(node, 2)
        while offers and sum(distances.values()) > allowed:
            _, node, count, distance, children = heapq.heappop(offers)
            distances[node], splits[node] = distance, children
            offer(node, count + 1)
        return splits

    def _distance(self, bundles: list[_Bundle]) -> float:
        """The sum of the distances from each path to its node."""
        errors = np.concatenate([self.values[bundle.paths] - bundle.value for bundle in bundles]) * self.scale
        return float(np.linalg.norm(errors, axis=1).sum())

    def _guards(self) -> tuple[list[_Bundle], np.ndarray]:
        """Each tail as one bundle at its innermost path, and the paths between the tails."""
        free = np.ones(len(self.values), dtype=bool)
        guards = []
        if self.recipe.guard_quantile is not None:
            rank = math.ceil((len(free) - 1) * self.recipe.guard_quantile)
            stress = self.values @ np.array(self.recipe.stress)
            for signed in (stress, -stress):
                tail = np.flatnonzero(free & (signed >= np.partition(signed, rank)[rank]))
                if tail.size:
                    guards.append(_Bundle(tail, self.values[tail[signed[tail].argmin()]], in_tail=True))
                    free[tail] = False
        return guards, np.flatnonzero(free)
