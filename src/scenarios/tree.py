"""The scenario tree."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from scenarios.errors import ScenarioError, checked_fan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class ScenarioTree:
    """Nodes in order of `stage`. Node 0 is the root: it is the present, and its values mean nothing.

    Parameters
    ----------
    parent
        By node, the node before it; -1 for the root.
    probability
        By node. Those of each stage sum to 1.
    values
        (node, series), in the fan's unit.
    guard
        By node, whether it stands for a tail of the fan.
    distance
        The mean Euclidean distance from each of the fan's paths to its scenario, which bounds the Kantorovich distance
        from above.
    stage_distances
        The same for each lead on its own; NaN for a tree that was stored without it.
    """

    def __init__(
        self,
        parent: ArrayLike,
        probability: ArrayLike,
        values: ArrayLike,
        *,
        guard: ArrayLike | None = None,
        distance: float = 0.0,
        stage_distances: ArrayLike | None = None,
    ) -> None:
        self.parent = np.array(parent, dtype=int)
        self.probability = np.array(probability, dtype=float)
        self.values = np.array(values, dtype=float)
        self.guard = np.zeros(self.parent.shape, dtype=bool) if guard is None else np.array(guard, dtype=bool)
        self.distance = float(distance)
        self._check_arrays()
        stage = [0]
        for above in self.parent[1:].tolist():
            stage.append(stage[above] + 1)
        self.stage = np.array(stage)
        self._check_stages()
        unknown = [np.nan if self.distance else 0.0] * self.horizon
        self.stage_distances = np.array(unknown if stage_distances is None else stage_distances, dtype=float)
        if self.stage_distances.shape != (self.horizon,):
            raise ScenarioError(f"stage_distances needs one entry for each of the {self.horizon} stages")
        for array in (self.parent, self.probability, self.values, self.guard, self.stage, self.stage_distances):
            array.setflags(write=False)

    def _check_arrays(self) -> None:
        shape = self.parent.shape
        if len(shape) != 1 or shape[0] < 2 or not shape == self.probability.shape == self.guard.shape:
            raise ScenarioError("parent, probability and guard need one entry for each of at least two nodes")
        if self.values.ndim != 2 or len(self.values) != len(self) or not np.isfinite(self.values).all():
            raise ScenarioError(f"values must be finite, of the shape ({len(self)}, series); got {self.values.shape}")
        if self.parent[0] != -1 or ((self.parent < 0) | (self.parent >= np.arange(len(self))))[1:].any():
            raise ScenarioError("the root's parent must be -1, and every other node must come after its parent")

    def _check_stages(self) -> None:
        if (self.stage[1:] < self.stage[:-1]).any():
            raise ScenarioError("nodes must be in order of stage")
        if not (self.probability > 0).all() or abs(self.probability[0] - 1) > 1e-6:
            raise ScenarioError("probabilities must be positive, and the root's must be 1")
        passed_on = np.bincount(self.parent[1:], self.probability[1:], minlength=len(self))
        wrong = np.flatnonzero((np.abs(passed_on - self.probability) > 1e-6) & (self.stage < self.horizon))
        if wrong.size:
            node = wrong[0]
            raise ScenarioError(
                f"node {node} has probability {self.probability[node]:g}, but its children have {passed_on[node]:g}"
            )

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return f"ScenarioTree({len(self)} nodes, {len(self.leaves)} scenarios, {self.horizon} steps)"

    @property
    def horizon(self) -> int:
        return int(self.stage[-1])

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.stage == self.horizon)

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in range(len(self))]
        for node, above in enumerate(self.parent[1:].tolist(), start=1):
            children[above].append(node)
        return children

    @property
    def scenarios(self) -> np.ndarray:
        """The nodes on the way to each leaf, without the root: (leaf, lead)."""
        nodes = [self.leaves]
        while len(nodes) < self.horizon:
            nodes.append(self.parent[nodes[-1]])
        return np.column_stack(nodes[::-1])

    def stages(self) -> pd.DataFrame:
        """A row for each stage: its nodes, and its distance from the fan."""
        columns = {"nodes": np.bincount(self.stage)[1:], "distance": self.stage_distances}
        return pd.DataFrame(columns, pd.RangeIndex(1, self.horizon + 1, name="stage"))

    def distances_from(self, fan: ArrayLike) -> np.ndarray:
        """Each stage's mean distance from any fan, whose paths go down the tree by the nearest child."""
        paths = checked_fan(fan, self.horizon)
        if paths.shape[1:] != (self.horizon, self.values.shape[1]):
            raise ScenarioError(
                f"the tree has {self.horizon} stages and {self.values.shape[1]} series, but the fan has "
                f"{paths.shape[1]} leads and {paths.shape[2]} series"
            )
        nodes, distances = np.zeros(len(paths), dtype=int), np.empty(paths.shape[:2])
        for lead in range(self.horizon):
            for node in np.unique(nodes):
                here, children = np.flatnonzero(nodes == node), np.array(self.children[node])
                table = np.linalg.norm(paths[here, lead, None] - self.values[children], axis=2)
                nodes[here], distances[here, lead] = children[table.argmin(axis=1)], table.min(axis=1)
        return distances.mean(axis=0)

    def plot(
        self,
        fan: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        *,
        ax: Axes | Sequence[Axes] | None = None,
        unit: str | None = None,
    ) -> Figure:
        """Draw each series along the branches. Likelier branches are thicker.

        Parameters
        ----------
        fan
            Some of its paths are drawn beneath the tree.
        names
            Of the series. By default those of a labelled fan.
        ax
            Matplotlib axes to draw on: one for all series, or one for each. By default a new figure is made.
        unit
            Of the values, such as "kW". By default the `units` of a labelled fan.
        """
        from scenarios.plots import plot_tree

        if names is None and isinstance(fan, xr.DataArray) and "series" in fan.coords:
            names = fan["series"].values.tolist()
        unit = getattr(fan, "attrs", {}).get("units", "") if unit is None else unit
        return plot_tree(self, None if fan is None else checked_fan(fan, self.horizon), names, ax, unit)

    @classmethod
    def from_paths(cls, paths: ArrayLike) -> ScenarioTree:
        """Equally likely paths (path, lead, series) that part at the root. One path gives a tree without branches."""
        values = np.asarray(paths, dtype=float)
        if values.ndim != 3:
            raise ScenarioError(f"paths have the dimensions (path, lead, series), but the shape is {values.shape}")
        count, horizon, series = values.shape
        parent = np.concatenate([[-1], np.maximum(np.arange(count * horizon) + 1 - count, 0)])
        probability = np.concatenate([[1], np.full(count * horizon, 1 / count)])
        return cls(parent, probability, np.vstack([np.zeros(series), *values.transpose(1, 0, 2)]))

    def padded(self, branching: Sequence[int]) -> ScenarioTree:
        """The same distribution in the full shape of a branching factor: a last child is split into equal copies."""
        source, parent, probability = [0], [-1], [1.0]
        for node, original in enumerate(source):  # The list grows on the way.
            if children := self.children[original]:
                stage = self.stage[original]
                copies = max((branching[stage] if stage < len(branching) else 1) - len(children), 0) + 1
                for child in children + children[-1:] * (copies - 1):
                    chance = self.probability[child] / self.probability[original]
                    source.append(child)
                    parent.append(node)
                    probability.append(probability[node] * chance / (copies if child == children[-1] else 1))
        return ScenarioTree(
            parent,
            probability,
            self.values[source],
            guard=self.guard[source],
            distance=self.distance,
            stage_distances=self.stage_distances,
        )

    def to_dataset(self) -> xr.Dataset:
        """The tree as a Dataset that NetCDF can hold. `from_dataset` is the inverse."""
        return _stored([self]).assign(distance=self.distance)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> ScenarioTree:
        """The tree in a `dataset` that `to_dataset` wrote."""
        return _restored(cls, dataset, [dataset.sizes.get("node", 0)])[0]


def stack_trees(trees: Sequence[ScenarioTree]) -> xr.Dataset:
    """Trees of any sizes in one dataset, their nodes end to end.

    Parameters
    ----------
    trees
        They must have the same series.
    """
    return _stored(trees).assign(
        nodes=("tree", [len(tree) for tree in trees]), distance=("tree", [tree.distance for tree in trees])
    )


def unstack_trees(dataset: xr.Dataset) -> list[ScenarioTree]:
    """The inverse of `stack_trees`.

    Parameters
    ----------
    dataset
        What `stack_trees` gave.
    """
    return _restored(ScenarioTree, dataset, dataset["nodes"].values.tolist())


def _stored(trees: Sequence[ScenarioTree]) -> xr.Dataset:
    by_node = {
        name: ("node", np.concatenate([getattr(tree, name) for tree in trees]))
        for name in ("parent", "stage", "probability", "guard")
    }
    # Each node holds its stage's distance, so that a tree can be cut out of a stack by its nodes.
    by_stage = [np.concatenate([[0.0], tree.stage_distances])[tree.stage] for tree in trees]
    return xr.Dataset(
        {
            **by_node,
            "value": (("node", "series"), np.vstack([tree.values for tree in trees])),
            "stage_distance": ("node", np.concatenate(by_stage)),
        },
        attrs={"format_version": FORMAT_VERSION},
    )


def _restored(cls: type[ScenarioTree], dataset: xr.Dataset, sizes: list[int]) -> list[ScenarioTree]:
    if (version := dataset.attrs.get("format_version")) != FORMAT_VERSION:
        raise ScenarioError(f"the tree has format version {version}, but this release reads {FORMAT_VERSION}")
    parent, probability, guard = (dataset[name].values for name in ("parent", "probability", "guard"))
    values = dataset["value"].transpose("node", "series").values
    stage_distance = dataset["stage_distance"].values if "stage_distance" in dataset else None
    starts_stage = None if stage_distance is None else np.diff(dataset["stage"].values, prepend=0) > 0
    trees, stop = [], 0
    for size, distance in zip(sizes, dataset["distance"].values.ravel(), strict=True):
        nodes = slice(stop, stop := stop + size)
        by_stage = (
            None if stage_distance is None or starts_stage is None else stage_distance[nodes][starts_stage[nodes]]
        )
        tree = cls(
            parent[nodes],
            probability[nodes],
            values[nodes],
            guard=guard[nodes],
            distance=distance,
            stage_distances=by_stage,
        )
        trees.append(tree)
    return trees
