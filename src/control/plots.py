"""Figures for notebooks. Importing this module loads matplotlib."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scenarios import ScenarioTree
from scenarios.plots import add_legend, draw_branches, panels, with_unit


def plot_plan(
    tree: ScenarioTree,
    power: Mapping[str, np.ndarray],
    energy: Mapping[str, np.ndarray],
    hours: np.ndarray | None,
    ax: Axes | Sequence[Axes] | None,
    power_unit: str,
) -> Figure:
    """See `Plan.plot`."""
    titles = [f"{name}: power" for name in power]
    figure, axes = panels([*titles, *(f"{name}: stored energy" for name in energy)], ax)
    is_shared = axes[-1] is axes[0]
    if is_shared and energy:
        axes[len(titles) :] = [axes[0].twinx()] * len(energy)
    along = None if hours is None else np.cumsum([0, *hours])[tree.stage]
    for place, (panel, (name, values)) in enumerate(zip(axes, [*power.items(), *energy.items()], strict=True)):
        is_energy = place >= len(titles)
        label = f"{name}: stored energy" if is_energy else name
        draw_branches(panel, tree, values, from_root=is_energy, colour=f"C{place}", label=label, along=along)
        panel.set_ylabel(with_unit("Energy", _energy_unit(power_unit)) if is_energy else with_unit("Power", power_unit))
    for group in [list(dict.fromkeys(axes))] if is_shared else [[panel] for panel in axes]:
        add_legend(*group)
    axes[0 if is_shared else -1].set_xlabel("Stage" if along is None else "Hours ahead")
    return figure


def _energy_unit(power_unit: str) -> str:
    return "pu h" if power_unit == "pu" else power_unit and f"{power_unit}h"


def plot_schedule(schedule: xr.Dataset, power_unit: str = "", ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """The means and bands of what `expected_schedule` gives. A single `ax` gets the powers alone."""
    shown = {
        "unit": ("power", with_unit("Power", power_unit)),
        "storage": ("energy", with_unit("Stored energy", _energy_unit(power_unit))),
    }
    shown = {dimension: entry for dimension, entry in shown.items() if schedule.sizes[dimension]}
    if isinstance(ax, Axes):
        shown = {"unit": shown["unit"]}
    figure, axes = panels([title for _, title in shown.values()], ax)
    along = schedule.indexes["time" if "time" in schedule.dims else "lead"]
    for panel, (dimension, (variable, _)) in zip(axes, shown.items(), strict=True):
        for name in schedule[dimension].values:
            low, mean, high = (schedule[variable].sel({dimension: name, "band": b}) for b in ("low", "mean", "high"))
            (line,) = panel.plot(along, mean, label=name)
            panel.fill_between(along, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        _legend(panel)
    _label_time(axes[-1], along, "UTC")
    return figure


def plot_replays(results: Mapping[str, xr.Dataset], timezone: str = "UTC") -> Figure:
    """Generation, stored energy and the operating cost so far, for the results of `replay` by controller."""
    figure, axes = panels(["Power of the generators", "Stored energy", "Operating cost so far"])
    for name, result in results.items():
        generation = result["power"].sel(unit=result["generator"].values).sum("unit")
        curves = generation, result["energy"].sum("storage"), result["operating_cost"].cumsum("time")
        for panel, curve in zip(axes, curves, strict=True):
            panel.plot(result["time"], curve, label=name, linewidth=1.1, drawstyle="steps-post")
        _label_time(axes[-1], result.indexes["time"], timezone)
    _legend(axes[0])
    return figure


def plot_differences(labels: Sequence[str], differences: Sequence[Sequence[float | None]], xlabel: str) -> Figure:
    """A row for each label, from its (mean, low, high). An interval of None is left out."""
    figure = pyplot.figure(figsize=(8, 1 + 0.3 * len(labels)), layout="constrained")
    draw_differences(figure.subplots(), labels, differences, xlabel)
    return figure


def draw_differences(
    axes: Axes, labels: Sequence[str], differences: Sequence[Sequence[float | None]], xlabel: str
) -> None:
    mean, low, high = np.array(differences, dtype=float).T
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.hlines(range(len(labels)), low, high, color="C0")
    axes.plot(mean, range(len(labels)), "o", color="C0")
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set(xlabel=xlabel, ylim=(len(labels) - 0.5, -0.5))


def _legend(axes: Axes) -> None:
    box = axes.legend(axes.lines, ["-"] * len(axes.lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, line in zip(box.get_texts(), axes.lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def _label_time(axes: Axes, along: pd.Index, timezone: str) -> None:
    if isinstance(along, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=timezone)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=timezone))
    axes.set_xlabel(f"Time, {timezone}" if isinstance(along, pd.DatetimeIndex) else "Step")
