"""The figure of a scenario tree."""

import numpy as np
from matplotlib import dates
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pipelines.reports.figures import COLOURS, INK, legend, shortened, time_axis
from pipelines.site import Site
from pipelines.studies.replay.handover import SampleFan
from scenarios import ScenarioTree


def draw_tree(figure: Figure, site: Site, sample: SampleFan, tree: ScenarioTree) -> None:
    """A line from each node to its parent, the wider the likelier. The root stands at the first step's mean."""
    starts = sample.times[: tree.horizon]
    edges = np.append(starts.values, (starts[-1] + site.step).to_numpy())
    times = np.append(edges[0], edges[:-1] + np.diff(edges) / 2)[tree.stage]
    links, first = np.column_stack([tree.parent, np.arange(len(tree))])[1:], tree.stage == 1
    panels = figure.subplots(len(site.series), squeeze=False, sharex=True)[:, 0]
    for column, (name, axes) in enumerate(zip(site.series, panels, strict=True)):
        values = tree.values[:, column].copy()
        values[0] = tree.probability[first] @ values[first]
        lines = list(np.stack([dates.date2num(times)[links], values[links]], axis=-1))
        measured = sample.measured[: tree.horizon, column]
        axes.stairs(measured, edges, baseline=None, color=INK, linewidth=1.3, label="measured", zorder=3)
        axes.add_collection(
            LineCollection(lines, linewidths=0.4 + 5 * tree.probability[1:], color=COLOURS[1], alpha=0.8)
        )
        axes.plot(times[first], values[first], "o", color=COLOURS[1], markersize=3, label="tree")
        axes.set(title=shortened(name, 60), ylabel=site.unit_of(name))
        time_axis(axes, site.timezone)
    legend(panels[0])
