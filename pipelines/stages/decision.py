"""The stage that decides one step from a given state, checks the decision, and says what to expect after it."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from control import ControlSettings, Microgrid, Outlook, State, expected_schedule, verify_decision
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.control import CONTROL_CODE, CONTROL_LIBRARIES, live_controller, site_controller
from pipelines.stages.fans import Forecasts


def _decide(
    fans: xr.Dataset, name: str, grid: Microgrid, settings: ControlSettings, state: State, steps: int
) -> xr.Dataset:
    """The expected schedule along `time`, and the decision as `commitment` and `setpoint`."""
    controller = live_controller(name, grid, settings)
    # The fan may be longer than in a replay. A controller decides from its own leads alone.
    outlook = Outlook(fans["power"].values[0])
    decision, reasons = verify_decision(grid, state, outlook, controller.decide(state, outlook), settings)
    schedule = expected_schedule(grid, state, outlook, decision, steps)
    times = pd.date_range(fans.indexes["origin"][0], periods=steps, freq=grid.step, unit="ns")
    return (
        schedule.rename(lead="time")
        .assign_coords(time=times)
        .assign(
            commitment=("generator", np.array([decision.on[unit] for unit in grid.generators], dtype=bool)),
            setpoint=("unit", np.array([decision.setpoints[unit] for unit in grid.units], dtype=float)),
        )
        .assign_attrs(reasons=json.dumps(reasons), saturating=int(decision.saturating), notes=fans.attrs["notes"])
    )


DECISION = Stage("plan", _decide, (*CONTROL_CODE, "pipelines.stages.control"), CONTROL_LIBRARIES)


def decision_task(site: Site, name: str, time: pd.Timestamp, state: State, forecasts: Forecasts) -> Task:
    if name == "hindsight" or (controller := site_controller(site, name)).sees_future:
        raise PipelineError(f"{name} needs to know the future, so it cannot plan. Choose another controller.")
    grid = site.grid
    steps = max(1, grid.steps_in(site.plan.schedule))
    fans = forecasts.fans(pd.DatetimeIndex([time]), max(controller.leads, steps))
    return DECISION.task(fans, name=name, grid=grid, settings=site.control, state=state, steps=steps)
