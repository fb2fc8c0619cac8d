"""The closed loop. In each dispatch step:

readings = what the meters have shown so far
decision = controller.decide(state, outlook)        at the start of a step: a plan
           plan.dispatch(state, readings, elapsed)  in its later dispatch steps
state    = the plant, run under that decision with what really happened
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
import xarray as xr

from control.controllers.protocol import Controller
from control.controllers.rules import Rule
from control.controllers.stochastic.controller import PlannedStep, Stochastic
from control.errors import ControlError
from control.loop.dispatch_replay import run_dispatches
from control.loop.gauges import Gauge, as_gauged
from control.loop.measurements import Measurements
from control.loop.results import ReplayRecord
from control.loop.rule_replay import cases_of, run_rule
from control.loop.start import starting_state
from control.loop.two_speeds import TwoSpeeds
from control.microgrid.grid import Microgrid
from control.plant.arrays import commands_of, plant_arrays, state_of, status_of
from control.plant.kernel import follow_commands
from control.signals import Decision, Outlook, State


def replay(
    grid: Microgrid,
    controller: Controller,
    actual: xr.DataArray,
    outlooks: Iterable[Outlook],
    state: State | None = None,
    seen: xr.DataArray | None = None,
    gauges: Mapping[str, Gauge] | None = None,
) -> xr.Dataset:
    """Let a controller plan every step from its outlook and dispatch in between, and the plant follow.

    Parameters
    ----------
    grid
        The plant.
    controller
        What decides, as from `make_controller`. It may have been made for a plant with other figures.
    actual
        What really happened, in the site's power unit: (time, series), or (time, substep, series) for a plant that
        runs at a finer step.
    outlooks
        One for each step. A rule that reacts takes none once it has a reading.
    state
        The state at the start; by default `starting_state`.
    seen
        What the meters showed, if that is not `actual`. It ends with the period, may begin before it, and may have
        gaps.
    gauges
        By store, how its energy is misread at every plan and dispatch.

    Returns
    -------
    A row for each dispatch step. The results of consecutive periods join along `time`, and `final_state` gives the
    state to go on from.
    """
    state = state or starting_state(grid, actual)
    state.check(grid)
    period = Measurements(grid, actual, state, seen)
    steps = actual.sizes["time"]

    def each_outlook() -> Iterator[Outlook]:
        count = 0
        for count, outlook in enumerate(islice(outlooks, steps), 1):  # noqa: B007
            yield outlook.matched(grid)
        raise ControlError(f"there are {steps} steps to replay, but only {count} outlooks")

    remaining = each_outlook()
    rule = controller if isinstance(controller, Rule) and type(controller).decide is Rule.decide else None
    if rule and rule.grid == grid and not gauges:
        cases = cases_of(rule, period, (outlook.fan[:, 0].copy() for outlook in remaining))
        return run_rule(rule, period, cases, state).to_dataset(period)
    loop = TwoSpeeds(grid, controller)

    def decide(row: int, current: State) -> tuple[Decision, float]:
        readings, elapsed = period.readings_before(row), row % grid.dispatches
        current = as_gauged(current, gauges, row) if gauges else current
        if rule and not rule.needs_fan and readings:
            outlook = None if elapsed else Outlook(readings.values[None, -1:])
        else:
            outlook = None if elapsed else next(remaining)
        began = time.perf_counter()
        if outlook is None:
            return loop.dispatch(current, readings, elapsed), time.perf_counter() - began
        outlook = replace(outlook, readings=outlook.readings or readings)
        return loop.plan(current, outlook), time.perf_counter() - began

    is_compiled = isinstance(controller, Stochastic) and controller.dispatches_by_droop and controller.grid == grid
    return _run(grid, decide, period, state, controller if is_compiled and not gauges else None)


def _run(
    grid: Microgrid,
    decide: Callable[[int, State], tuple[Decision, float]],
    period: Measurements,
    state: State,
    compiled_for: Controller | None,
) -> xr.Dataset:
    """The dispatch steps that follow a plan of the controller `compiled_for` are run in compiled code."""
    plant, status, times = plant_arrays(grid), status_of(grid, state), period.times
    record = ReplayRecord(grid, period.rows)
    row, dispatches = 0, False
    while row < period.rows:
        decision, seconds = decide(row, state_of(grid, status, None if times is None else times[row]))
        how = commands_of(grid, decision), bool(decision.saturating), decision.relieves_lines
        filled = record.units[row], record.lines[row], record.totals[row]
        follow_commands(plant, status, *how, period.offers[row], grid.dispatch_hours, *filled)
        regret = np.nan if decision.regret is None else decision.regret
        if is_plan := not row % grid.dispatches:
            dispatches = decision.dispatch is not None
        acted = dispatches or is_plan
        gap = decision.plan.unproven_gap if decision.plan and acted else 0.0
        record.decided[row] = seconds, regret, gap, decision.fallback is not None, decision.timed_out, acted
        row, step = row + 1, decision.dispatch
        if is_plan and row % grid.dispatches and isinstance(step, PlannedStep) and step.controller is compiled_for:
            row = run_dispatches(step, period, row, status, record)
    return record.to_dataset(period)
