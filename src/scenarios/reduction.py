"""From a fan to a tree, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scenarios.errors import ScenarioError, checked_fan
from scenarios.selection import MAX_PATHS, select_points
from scenarios.tree import ScenarioTree

MAX_NODES = 20_000


class _Bundle(NamedTuple):
    """The paths that pass through one node."""

    paths: np.ndarray
    value: np.ndarray
    in_tail: bool


@dataclass(frozen=True)
class TreeRecipe:
    """How to reduce a fan (path, lead, series) to a tree.

    At each stage, forward selection splits the paths of each node into at most `branching[stage]` children, by that
    stage's values alone, so no node knows its future. Stages beyond `branching` have one child.
    """

    branching: Sequence[int]
    horizon: int | None = None
    """Stages to build; all of the fan's leads if there are fewer, or if it is not given."""
    weights: Sequence[float] | None = None
    """A factor for each series in the distance. Series that are all in one unit of power need none."""
    centroids: bool = False
    """Give a node the mean of its paths, which keeps the fan's mean, rather than the selected path's value."""
    stress: Sequence[float] | None = None
    """A factor for each series; their sum says how hard a step is. Children are sorted by it."""
    guard_quantile: float | None = None
    """Give the root two more children: the paths at this quantile of the first step's stress, and at one less it."""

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

    def build(self, fan: ArrayLike) -> ScenarioTree:
        paths = checked_fan(fan)[:, : self.horizon]
        count, horizon, series = paths.shape
        factors = [*self.branching, *[1] * horizon][:horizon]
        self._check_size(factors, count, series)
        scale = np.ones(series) if self.weights is None else np.array(self.weights)

        parent, probability, values, guard = [-1], [1.0], [np.zeros(series)], [False]
        frontier = {0: _Bundle(np.arange(count), values[0], in_tail=False)}
        scenario_of_path = np.empty_like(paths)
        for lead, factor in enumerate(factors):
            previous, frontier = frontier, {}
            for node, bundle in previous.items():
                for child in self._children(paths[:, lead], bundle, factor, scale, is_root=node == 0):
                    frontier[len(parent)] = child
                    parent.append(node)
                    probability.append(len(child.paths) / count)
                    values.append(child.value)
                    guard.append(child.in_tail and node == 0)
                    scenario_of_path[child.paths, lead] = child.value
        distance = np.linalg.norm(((paths - scenario_of_path) * scale).reshape(count, -1), axis=1).mean()
        return ScenarioTree(parent, probability, values, guard=guard, distance=distance)

    def _check_size(self, factors: list[int], count: int, series: int) -> None:
        for name in ("weights", "stress"):
            if (given := getattr(self, name)) is not None and len(given) != series:
                raise ScenarioError(f"{name} has {len(given)} entries, but the fan has {series} series")
        nodes = 1 + sum(min(width, count) for width in accumulate(factors, mul))
        if count > MAX_PATHS or nodes > MAX_NODES:
            raise ScenarioError(
                f"{count:,} paths and up to {nodes:,} nodes are too many; the limits are {MAX_PATHS:,} paths and "
                f"{MAX_NODES:,} nodes. Use fewer paths, smaller branching factors or a shorter horizon"
            )

    def _children(
        self, values: np.ndarray, bundle: _Bundle, factor: int, scale: np.ndarray, is_root: bool
    ) -> list[_Bundle]:
        children, rest = self._guards(values) if is_root else ([], bundle.paths)
        if len(rest):
            selection = select_points(values[rest] * scale, 1 if bundle.in_tail else factor, np.ones(len(rest)))
            for position, chosen in enumerate(selection.chosen):
                members = rest[selection.assignment == position]
                value = values[members].mean(axis=0) if self.centroids else values[rest[chosen]]
                children.append(_Bundle(members, value, bundle.in_tail))
        if self.stress is not None:
            stress = np.array(self.stress)
            children.sort(key=lambda child: float(child.value @ stress))
        return children

    def _guards(self, values: np.ndarray) -> tuple[list[_Bundle], np.ndarray]:
        """Each tail as one bundle at its innermost path, and the paths between the tails."""
        free = np.ones(len(values), dtype=bool)
        guards = []
        if self.guard_quantile is not None:
            for side in (1, -1):
                stress = side * (values @ np.array(self.stress))
                tail = np.flatnonzero(free & (stress >= np.quantile(stress, self.guard_quantile, method="higher")))
                if tail.size:
                    guards.append(_Bundle(tail, values[tail[stress[tail].argmin()]], in_tail=True))
                    free[tail] = False
        return guards, np.flatnonzero(free)
