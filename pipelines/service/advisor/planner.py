"""What runs in the planner's process: the controller, at the two speeds of a replay."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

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
    TwoSpeeds,
    expected_schedule,
    issue_orders,
    make_controller,
)
from pipelines.engine.plugins import loaded
from pipelines.engine.tasks import Failure
from pipelines.service.advisor.models import Draw
from pipelines.service.lean_imports import start_pyomo_without_statistics
from pipelines.service.workers import is_awaited
from pipelines.stages.control import live_controller
from pipelines.stages.packing import paths_of
from pipelines.stages.plugins import controller_plugins

RULE = "load-following"


class Moment(NamedTuple):
    """The start of a dispatch step: `elapsed` of them after `origin`, the start of the step."""

    origin: pd.Timestamp
    elapsed: int
    state: State
    readings: Readings | None


class Answer(NamedTuple):
    """Audited orders; the same decision as setpoints, as in `NextStep`; and the notes of its fan."""

    orders: Orders
    setpoints: dict[str, float]
    saturating: bool
    notes: str


@dataclass(frozen=True)
class _Step:
    name: str
    settings: ControlSettings
    loop: TwoSpeeds
    moment: Moment
    outlook: Outlook
    decision: Decision
    notes: str


_planned: list[_Step] = []


def prepare(name: str, grid: Microgrid, settings: ControlSettings) -> None:
    """Do the imports before the first order waits for them."""
    start_pyomo_without_statistics()
    with loaded(controller_plugins(name)):
        live_controller(name, grid, settings)


def plan(
    name: str, grid: Microgrid, settings: ControlSettings, draw: Draw, history: xr.DataArray | None, moment: Moment
) -> Answer:
    _planned.clear()
    models = cast(list[xr.Dataset], draw.models)  # What was shelved has arrived here as itself.
    if isinstance(fans := draw.call(*models), Failure):
        raise fans.exception()
    outlook = Outlook(paths_of(fans)[0], readings=moment.readings, elapsed=moment.elapsed, history=history)
    with loaded(controller_plugins(name)):
        loop = TwoSpeeds(grid, live_controller(name, grid, settings))
        decision = loop.plan(moment.state, outlook)
        _planned.append(_Step(name, settings, loop, moment, outlook, decision, fans.attrs["notes"]))
        return _described(moment, decision)


def dispatch(moment: Moment) -> Answer:
    (step,) = _planned
    with loaded(controller_plugins(step.name)):
        return _described(moment, step.loop.dispatch(moment.state, moment.readings, moment.elapsed))


class _GiveWayError(Exception):
    pass


def schedule(steps: int) -> xr.Dataset | None:
    """What the last plan expects of so many steps. It gives up, with None, as soon as an order is wanted."""
    (step,) = _planned
    grid, state = step.loop.grid, step.moment.state
    policy = step.decision.policy or make_controller(RULE, grid, step.settings).decide(state, step.outlook).policy
    assert policy is not None

    def unless_awaited(then: State, seen: np.ndarray) -> Decision:
        if is_awaited():
            raise _GiveWayError
        return policy(then, seen)

    try:
        with loaded(controller_plugins(step.name)):
            expected = expected_schedule(
                grid, state, step.outlook, replace(step.decision, policy=unless_awaited), steps
            )
    except _GiveWayError:
        return None
    times = pd.date_range(step.moment.origin, periods=steps, freq=grid.step, unit="ns")
    return expected.rename(lead="time").assign_coords(time=times)


def _described(moment: Moment, decision: Decision) -> Answer:
    (step,) = _planned
    outlook = replace(step.outlook, readings=moment.readings, elapsed=moment.elapsed)
    return audited(step.loop.grid, step.settings, moment, outlook, decision, step.notes)


def audited(
    grid: Microgrid, settings: ControlSettings, moment: Moment, outlook: Outlook, decision: Decision, notes: str = ""
) -> Answer:
    """A decision as audited orders."""
    decision, orders = issue_orders(grid, moment.state, outlook, decision, settings)
    setpoints = {name: float(decision.setpoints[name]) for name in grid.units}
    return Answer(orders, setpoints, bool(decision.saturating), notes)
