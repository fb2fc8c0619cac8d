"""The stage that decides one step from a given state, checks the decision, and says what to expect after it."""

import json
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from control import (
    ControlSettings,
    Decision,
    Microgrid,
    Orders,
    Outlook,
    Readings,
    State,
    expected_schedule,
    issue_orders,
)
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.control import CONTROL_CODE, CONTROL_LIBRARIES, live_controller, site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.meters import Meters
from pipelines.stages.packing import paths_of
from pipelines.stages.plugins import controller_plugins


@dataclass(frozen=True, eq=False)
class Decided:
    """A decision as it is given out: audited, with its orders and what to expect after it.

    `schedule` runs along `time`, from the start of the step. `notes` are the forecast's, one to a line.
    """

    orders: Orders
    setpoints: dict[str, float]
    saturating: bool
    schedule: xr.Dataset
    notes: str = ""

    def to_dataset(self) -> xr.Dataset:
        """The form in which the cache keeps it."""
        setpoints = np.array(list(self.setpoints.values()), dtype=float)
        stored = self.schedule.assign(setpoint=("unit", setpoints), orders=json.dumps(self.orders.to_dict()))
        return stored.assign_attrs(saturating=int(self.saturating), notes=self.notes)

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> Self:
        return cls(
            Orders.from_dict(json.loads(stored["orders"].item())),
            dict(zip(stored["unit"].values.tolist(), stored["setpoint"].values.tolist(), strict=True)),
            bool(stored.attrs["saturating"]),
            stored.drop_vars(["orders", "setpoint"]).drop_attrs(deep=False),
            stored.attrs["notes"],
        )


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
    return describe_decision(grid, settings, state, outlook, decision, origin, steps, fans.attrs["notes"]).to_dataset()


def describe_decision(
    grid: Microgrid,
    settings: ControlSettings,
    state: State,
    outlook: Outlook,
    decision: Decision,
    origin: pd.Timestamp,
    steps: int,
    notes: str = "",
) -> Decided:
    """Audit a decision, and work out its orders and the schedule of so many steps from `origin`, its step's start."""
    decision, orders = issue_orders(grid, state, outlook, decision, settings)
    times = pd.date_range(origin, periods=steps, freq=grid.step, unit="ns")
    schedule = expected_schedule(grid, state, outlook, decision, steps).rename(lead="time").assign_coords(time=times)
    setpoints = {name: float(decision.setpoints[name]) for name in grid.units}
    return Decided(orders, setpoints, bool(decision.saturating), schedule, notes)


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
