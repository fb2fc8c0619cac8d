"""Figures for notebooks. Importing this module loads matplotlib."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from scenarios.errors import ScenarioError

if TYPE_CHECKING:
    from scenarios.tree import ScenarioTree

_PATHS_DRAWN = 100


def panels(titles: Sequence[str], ax: Axes | Sequence[Axes] | None = None) -> tuple[Figure, list[Axes]]:
    """A panel for each title: those of a new figure, one above the other, or the caller's.

    A single `ax` serves as every panel, and gets no title.
    """
    if ax is None:
        size = 8, 0.7 + 1.9 * len(titles)
        axes = list(
            pyplot.subplots(len(titles), squeeze=False, sharex=True, figsize=size, layout="constrained")[1].flat
        )
    else:
        axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) not in (1, len(titles)):
        raise ScenarioError(f"ax must be one Axes, or one for each of {', '.join(titles)}; it has {len(axes)}")
    for panel, title in zip(axes, titles, strict=True) if len(axes) == len(titles) else ():
        panel.set_title(title, loc="left", parse_math=False)
    return cast(Figure, axes[0].figure), axes * (len(titles) // len(axes))


def with_unit(label: str, unit: str) -> str:
    return f"{label}, {unit}" if unit else label


def draw_branches(
    axes: Axes,
    tree: ScenarioTree,
    values: np.ndarray,
    *,
    from_root: bool = False,
    colour: str = "C0",
    label: str | None = None,
    along: np.ndarray | None = None,
) -> None:
    """A value for each node against its stage, or against `along`. Likelier branches are thicker."""
    nodes = np.flatnonzero(tree.stage > (0 if from_root else 1))
    points = np.column_stack([tree.stage if along is None else along, values])
    segments = list(np.stack([points[tree.parent[nodes]], points[nodes]], axis=1))
    axes.add_collection(LineCollection(segments, linewidths=0.4 + 5 * tree.probability[nodes], colors=colour))
    axes.scatter(points[1:, 0], points[1:, 1], s=3 + 60 * tree.probability[1:], color=colour, zorder=3, label=label)
    axes.locator_params(axis="x", integer=along is None, min_n_ticks=1)


def add_legend(axes: Axes, *others: Axes) -> None:
    """A legend of all that has a label. A name is shown as it is, even if it holds `$` or begins with `_`."""
    drawn = [artist for each in (axes, *others) for artist in (*each.collections, *each.lines)]
    named = [artist for artist in drawn if not re.fullmatch(r"(_child\d+|_nolegend_)?", str(artist.get_label()))]
    box = axes.legend(named, ["-"] * len(named), fontsize="small")
    for text, artist in zip(box.get_texts(), named, strict=True):
        text.set(text=artist.get_label(), parse_math=False)


def plot_tree(
    tree: ScenarioTree,
    fan: np.ndarray | None,
    names: Sequence[str] | None,
    ax: Axes | Sequence[Axes] | None = None,
    unit: str = "",
) -> Figure:
    """See `ScenarioTree.plot`."""
    count = tree.values.shape[1]
    if (names is not None and len(names) != count) or (fan is not None and fan.shape[2] != count):
        raise ScenarioError(f"the tree has {count} series, and so must the names and the fan")
    names = [f"Series {column}" for column in range(count)] if names is None else list(names)
    figure, axes = panels(names, ax)
    for column, (panel, name) in enumerate(zip(axes, names, strict=True)):
        if fan is not None:
            leads, paths = np.arange(fan.shape[1]) + 1, fan[:_PATHS_DRAWN, :, column].T
            lines = panel.plot(leads, paths, ".-", color="0.85", linewidth=0.5, zorder=0)
            lines[0].set_label("paths of the fan" if panel not in axes[:column] else "")
        draw_branches(panel, tree, tree.values[:, column], colour=f"C{column}", label=f"{name}: tree")
        panel.set_ylabel(unit or "Value")
        add_legend(panel)
    axes[-1].set_xlabel("Stage")
    return figure
