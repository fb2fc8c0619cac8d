"""The stage that decides one step from a given state, checks the decision, and says what to expect after it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from control import (
    ControlSettings,
    Decision,
    Microgrid,
    Outlook,
    Readings,
    State,
    expected_schedule,
    orders_for,
    verify_decision,
)
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.control import CONTROL_CODE, CONTROL_LIBRARIES, live_controller, site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.meters import Meters
from pipelines.stages.packing import paths_of
from pipelines.stages.plugins import controller_plugins


def _decide(
    fans: xr.Dataset,
    name: str,
    grid: Microgrid,
    settings: ControlSettings,
    state: State,
    steps: int,
    elapsed: int,
    readings: Readings | None,
    history: xr.DataArray | None,
) -> xr.Dataset:
    controller = live_controller(name, grid, settings)
    # The fan may be longer than in a replay. A controller decides from its own leads alone.
    outlook = Outlook(paths_of(fans)[0], readings=readings, elapsed=elapsed, history=history)
    decision, origin = controller.decide(state, outlook), fans.indexes["origin"][0]
    described = describe_decision(grid, settings, state, outlook, decision, origin, steps)
    return described.assign_attrs(notes=fans.attrs["notes"])


def describe_decision(
    grid: Microgrid,
    settings: ControlSettings,
    state: State,
    outlook: Outlook,
    decision: Decision,
    origin: pd.Timestamp,
    steps: int,
) -> xr.Dataset:
    """The expected schedule along `time`, the decision as `commitment` and `setpoint`, and `orders` as JSON."""
    decision, reasons = verify_decision(grid, state, outlook, decision, settings)
    schedule = expected_schedule(grid, state, outlook, decision, steps)
    times = pd.date_range(origin, periods=steps, freq=grid.step, unit="ns")
    return (
        schedule.rename(lead="time")
        .assign_coords(time=times)
        .assign(
            commitment=("generator", np.array([decision.on[unit] for unit in grid.generators], dtype=bool)),
            setpoint=("unit", np.array([decision.setpoints[unit] for unit in grid.units], dtype=float)),
        )
        .assign_attrs(
            orders=json.dumps(orders_for(grid, state, outlook, decision)),
            reasons=json.dumps(reasons),
            saturating=int(decision.saturating),
        )
    )


DECISION = Stage("plan", _decide, (*CONTROL_CODE, "pipelines.stages.control"), CONTROL_LIBRARIES)


def decision_task(
    site: Site,
    name: str,
    time: pd.Timestamp,
    state: State,
    forecasts: Forecasts,
    meters: Meters | None = None,
    grid: Microgrid | None = None,
) -> Task:
    """`time` begins a step or, given `meters`, a dispatch step. `grid` is the plant if some of it has failed."""
    if name == "hindsight" or (controller := site_controller(site, name)).sees_future:
        raise PipelineError(f"{name} needs to know the future, so it cannot plan. Choose another controller.")
    grid = grid or site.grid
    steps = max(1, grid.steps_in(site.plan.schedule))
    origin = meters.clock.floor(time) if meters else time
    return DECISION.task(
        forecasts.fans(pd.DatetimeIndex([origin]), max(controller.leads, steps)),
        name=name,
        grid=grid,
        settings=site.control,
        state=replace(state, time=time.to_pydatetime()),
        steps=steps,
        elapsed=(time - origin) // (grid.dispatch_step or grid.step),
        readings=meters and meters.readings(time),
        history=meters and meters.history_for(controller, origin),
        plugins=controller_plugins(name, controller.tree_recipe),
    )
