"""The stage that runs a controller against the plant: block by block, each from the state that the last one left."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from control import (
    ControlError,
    Controller,
    ControlSettings,
    Microgrid,
    Outlook,
    final_state,
    make_controller,
    replay,
    solve_hindsight,
)
from control.controllers.mpc import TreeMpc
from control.controllers.registry import BUILT_IN, CONTROLLERS
from control.loop.gauges import Gauge
from pipelines.engine.keys import digest
from pipelines.engine.plugins import loaded
from pipelines.engine.steps import note_step
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import SiteError
from pipelines.site import Site
from pipelines.stages.fans import BLOCK_STEPS, Forecasts, joined_fans
from pipelines.stages.known import cut_at_announcements, grid_during
from pipelines.stages.meters import Meters
from pipelines.stages.misreading import gauges_of
from pipelines.stages.packing import each_fan
from pipelines.stages.period import Period
from pipelines.stages.plugins import controller_plugins
from pipelines.stages.trees import tree_task
from scenarios import unstack_trees

CONTROL_CODE = ("control", "scenarios")
CONTROL_LIBRARIES = ("scipy", "numba", "pyomo", "highspy")
KEPT_CONTROLLERS = 16


class _Kept(NamedTuple):
    controller: Controller
    model_key: str
    """Equal for controllers that build the same models."""


_kept: dict[str, _Kept] = {}


def live_controller(name: str, grid: Microgrid, settings: ControlSettings) -> Controller:
    """The controller that this process used before, if any, since its model is slow to build."""
    # One that may remember would decide according to which worker ran the block before.
    if settings.warm_start or name not in BUILT_IN or CONTROLLERS[name] is not BUILT_IN[name]:
        return make_controller(name, grid, settings)
    key = digest(name, grid, settings)
    _kept[key] = _kept.pop(key) if key in _kept else _with_kept_models(name, grid, settings)
    if len(_kept) > KEPT_CONTROLLERS:
        del _kept[next(iter(_kept))]
    return _kept[key].controller


def _with_kept_models(name: str, grid: Microgrid, settings: ControlSettings) -> _Kept:
    """Dated events give each day a microgrid of its own, but seldom another model."""
    controller = make_controller(name, grid, settings)
    model_key = digest(name, grid.model_copy(update={"events": ()}), grid.event_outline, settings)
    earlier = next((each.controller for each in _kept.values() if each.model_key == model_key), None)
    if isinstance(controller, TreeMpc) and isinstance(earlier, TreeMpc):
        controller.optimiser.share_models(earlier.optimiser)
    return _Kept(controller, model_key)


def _replay_block(
    name: str,
    grid: Microgrid,
    settings: ControlSettings,
    actual: xr.DataArray,
    steps: int,
    seen: xr.DataArray,
    history: xr.DataArray | None,
    previous: xr.Dataset | None,
    actual_grid: Microgrid | None = None,
    gauges: Mapping[str, Gauge] | None = None,
    fans: xr.Dataset | None = None,
    trees: xr.Dataset | None = None,
) -> xr.Dataset:
    """Replay the first `steps` of `actual`. Only a controller that sees the future is given more, and no fans."""
    controller = live_controller(name, grid, settings)

    def outlooks() -> Iterator[Outlook]:
        if controller.sees_future:
            future = actual.values.mean(axis=1)
            for step in range(steps):
                ahead = future[step : step + controller.leads]
                note_step(name)
                yield Outlook(ahead[None], actual=ahead)
        elif fans is not None:
            for fan, tree in zip(
                each_fan(fans), [None] * steps if trees is None else unstack_trees(trees), strict=True
            ):
                note_step(name)
                yield Outlook(fan, tree, history=history)

    state = None if previous is None else final_state(previous)
    results = replay(actual_grid or grid, controller, actual[:steps], outlooks(), state, seen, gauges)
    seconds = results["seconds"].values.copy()
    seconds[:: grid.dispatches] += sum(part["seconds"].values for part in (fans, trees) if part is not None)
    added: dict[str, Any] = {"seconds": ("time", seconds, {"units": "s"})}
    if trees is not None:
        for label, variable in (("nodes", "nodes"), ("fan_distance", "distance")):
            added[label] = "time", trees[variable].values.repeat(grid.dispatches)
    results = results.assign(added)
    return results if fans is None else results.assign_attrs(models=fans.attrs["models"], notes=fans.attrs["notes"])


def _hindsight(grid: Microgrid, settings: ControlSettings, actual: xr.DataArray) -> xr.Dataset:
    return solve_hindsight(grid, actual, settings)


CONTROL = Stage("control", _replay_block, CONTROL_CODE, CONTROL_LIBRARIES)
HINDSIGHT = Stage("control", _hindsight, CONTROL_CODE, CONTROL_LIBRARIES)


def site_controller(site: Site, name: str) -> Controller:
    """The named controller, or an error that names the site file."""
    try:
        with loaded(controller_plugins(name)):
            return make_controller(name, site.grid, site.control)
    except ControlError as error:
        raise SiteError(f"{site.path}: {error}") from None


def control_tasks(
    site: Site,
    name: str,
    period: Period,
    actual: xr.DataArray,
    forecasts: Forecasts,
    meters: Meters,
    days: int = 1,
    told: Site | None = None,
) -> list[Task]:
    """The blocks of a replay, in order. `actual` begins with the period and may go on after it.

    A block has up to so many `days`. Blocks of one day are shared by overlapping periods, but a rule replays a day
    much faster than a result is stored. `told` is the site in which the controller believes, if that differs.
    """
    grid, times = site.grid, actual.indexes["time"]
    if name == "hindsight":
        grid = grid_during(grid, period.start, period.end)
        return [HINDSIGHT.task(grid=grid, settings=site.control, actual=actual[: len(period.times)])]
    controller = site_controller(site, name)
    plugins = controller_plugins(name, controller.tree_recipe)
    blocks: list[Task] = []
    parts = list(period.blocks(BLOCK_STEPS if controller.sees_future else forecasts.block_steps(controller.leads)))
    parts = list(cut_at_announcements(grid, parts))
    for group in (parts[first : first + days] for first in range(0, len(parts), days)):
        origins = group[0].append(group[1:]) if group[1:] else group[0]
        first, seen = times.get_loc(origins[0]), meters.seen(origins)
        shown = len(origins) + (controller.leads - 1 if controller.sees_future else 0)
        span = origins[0], origins[-1] + site.step
        differing: dict[str, Any] = (
            {"actual_grid": grid_during(grid, *span), "gauges": gauges_of(told, site)} if told else {}
        )
        block = CONTROL.task(
            name=name,
            grid=grid_during(told.grid if told else grid, *span, controller.leads * site.step),
            settings=site.control,
            actual=actual[first : first + shown],
            steps=len(origins),
            seen=seen,
            history=meters.history_for(controller, origins[0]),
            previous=blocks[-1] if blocks else None,
            plugins=plugins,
            **differing,
            **(_outlook_tasks(controller, group, forecasts) if needs_fan(controller, seen) else {}),
        )
        is_planned = controller.sees_future or getattr(controller, "needs_fan", True)
        blocks.append(replace(block, steps={name: len(origins)}) if is_planned else block)
    return blocks


def needs_fan(controller: Controller, seen: xr.DataArray) -> bool:
    """One that acts on readings alone needs none, unless there are no readings yet."""
    has_readings = not np.isnan(seen.values[0, 0]).any()
    return not controller.sees_future and (getattr(controller, "needs_fan", True) or not has_readings)


def _outlook_tasks(controller: Controller, parts: list[pd.DatetimeIndex], forecasts: Forecasts) -> dict[str, Any]:
    """The `fans` that a controller wants, and their `trees` if those can be built ahead."""
    fans = joined_fans([forecasts.fans(origins, controller.leads) for origins in parts])
    trees = tree_task(fans, controller.tree_recipe)
    return {"fans": fans} if trees is None else {"fans": fans, "trees": trees}
