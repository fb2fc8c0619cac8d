"""Work out each order: by the controller, in its own process, or by the rule where that gives none in time."""

import json
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from control import ControlSettings, Microgrid, Outlook, Readings, State, make_controller
from pipelines.errors import PipelineError
from pipelines.operation.next_step import age_of_state, impairments, next_step_of
from pipelines.operation.readings import refuse_old_readings
from pipelines.operation.reasons import Reason
from pipelines.operation.state_file import Measurement
from pipelines.reports.files import json_text
from pipelines.service import chores, planner
from pipelines.service.alarms import log
from pipelines.service.history import Past
from pipelines.service.models import Models
from pipelines.service.readings import DAY, millis, timestamp
from pipelines.service.recent import SPAN
from pipelines.service.station import Station
from pipelines.service.workers import Worker, WorkerError
from pipelines.stages.decision import Decided, describe_decision
from pipelines.stages.meters import Meters
from pipelines.stages.period import Clock

SCHEDULE, MAX_SCHEDULE_STEPS = timedelta(hours=24), 288
# A planner counts as hung so long after the solver's time limit. Its first call of each kind may have to compile.
HUNG_SECONDS, COMPILING_SECONDS = 30, 300


class NoAnswerError(Exception):
    """Its arguments are the code and the message of a `Reason`."""


class Advisor:
    """Only the loop's thread uses it."""

    def __init__(self, station: Station, folders: chores.Folders, seed: int) -> None:
        self._station, self._models = station, Models(folders, seed, station.wake)
        self._start_planner()
        self._planned: tuple[pd.Timestamp, Microgrid] | None = None
        """The step and the plant for which the planner holds a plan, or is making one."""
        self._late: tuple[int, Future[Decided]] | None = None
        """An answer that the rule had to stand in for, with the start of its dispatch step."""
        self._schedule: Future[xr.Dataset | None] | None = None
        self._wants_schedule = self._lacks_model = self._expects_answer = False
        self._scheduled: object = None
        self._site_keys: object = None
        self._extended_at: int | None = None

    def take_up(self, loaded: chores.Loaded) -> None:
        """The site and its past, as they were read at the start or anew."""
        if (keys := loaded.past.site.model_dump()) != self._site_keys:
            self._site_keys = keys
            self._forget_plan()
        self._loaded, self._past = loaded, loaded.past

    def rehearse_rule(self) -> None:
        """Have it compiled, so that it is quick when it has to stand in."""
        site, time = self._past.site, timestamp(self._station.now())
        readings = Readings(np.zeros((1, len(site.series))), site.finest_step / timedelta(hours=1))
        state = replace(State.initial(site.grid), time=time.to_pydatetime())
        _by_rule(site.grid, site.control, planner.Moment(time, 0, state, readings))

    def poll(self) -> bool:
        """Take up what has finished, and replace a planner that hangs. Returns whether the rule can be relieved."""
        station = self._station
        if not self._planner.alive or self._planner.busy_seconds > self._hung_seconds():
            self._planner.close()
            self._start_planner()
            self._forget_plan()
            station.metrics.restarts.inc()
            station.alarms.set("planner_restarted", "The planner hung or crashed, and was started again.", minutes=10)
        if self._schedule is not None and self._schedule.done():
            if error := self._schedule.exception():
                log.warning("The schedule failed. %s", getattr(error, "trace", "") or error)
            elif (schedule := self._schedule.result()) is not None:
                station.schedule = schedule
            else:
                self._wants_schedule = self._planned is not None and self._late is None
            self._schedule, station.looking_ahead = None, False
        answered = self._expects_answer and self._late is not None and self._late[1].done()
        self._expects_answer &= not answered
        return (self._models.collect() and self._lacks_model) or answered

    def advise(self, start: int, now: int, state: Measurement) -> tuple[dict[str, Any], str]:
        """The content of `plan.json` for a dispatch step, and whether it came by plan, dispatch or rule."""
        site, time = self._past.site, timestamp(start)
        clock = Clock.of(site, self._past.histories)
        origin, grid = clock.floor(time), site.grid.impaired(state.max_power)
        is_new = self._planned != (origin, grid)
        if is_new:
            since = min(self._extended_at or start, start) - (SPAN - DAY)
            self._past, self._extended_at = self._extended(self._past, since, start), start
        latest = self._past.lately(start)
        latest = latest if is_new else self._extended(latest, millis(origin - 4 * site.step) - DAY // 8, start)
        meters = Meters(site, self._past.histories, latest.finest)
        moment = planner.Moment(
            origin, (time - origin) // (site.dispatch_step or site.step), state.state_at(time), meters.readings(time)
        )
        reasons = [*age_of_state(site, state, max(timestamp(now), state.time), clock), *impairments(site, state)]
        name, by = site.plan.controller, "plan" if is_new else "dispatch"
        try:
            decided = self._ask_planner(start, moment, grid)
        except NoAnswerError as error:
            code, message = error.args
            reasons.append(Reason(code, f"{message} Load following gives the orders."))
            if (readings := self._with_first_readings(moment)) is None:
                raise PipelineError(f"{message} The rule cannot stand in, because a series has no reading.") from None
            name, by, decided = planner.RULE, "rule", _by_rule(grid, site.control, moment._replace(readings=readings))
        reasons += self._models.failures()
        finer = meters.finer if site.finest_step < site.step else None
        plan = next_step_of(site, self._past.histories, name, time, decided, reasons, finer)
        return json.loads(json_text(plan.to_dict())), by

    def look_ahead(self) -> None:
        """Have the planner work out the coming day for the page, if it is idle and has not done so yet."""
        station = self._station
        # On the readings' clock the next order may be due at once, so this is done only for somebody who looks.
        is_idle = self._schedule is None and not self._planner.busy_seconds
        if self._wants_schedule and is_idle and (station.viewed or not station.by_readings):
            self._wants_schedule, station.viewed, station.looking_ahead = False, False, True
            self._schedule = self._submit(planner.schedule, self._schedule_steps())

    def close(self) -> None:
        self._planner.close()
        self._models.close()

    def _forget_plan(self) -> None:
        self._planned = self._late = self._schedule = self._scheduled = None
        self._wants_schedule = self._station.looking_ahead = False

    def _start_planner(self) -> None:
        site = self._station.site
        self._planner = Worker(self._station.wake)
        self._calls: set[object] = set()
        self._may_compile = True
        self._submit(planner.prepare, site.plan.controller, site.grid, site.control)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        is_first = function not in self._calls
        self._may_compile = is_first or (bool(self._planner.busy_seconds) and self._may_compile)
        self._calls.add(function)
        return self._planner.submit(function, *arguments)

    def _hung_seconds(self) -> float:
        return self._station.site.control.time_limit + (COMPILING_SECONDS if self._may_compile else HUNG_SECONDS)

    def _schedule_steps(self) -> int:
        return min(-(-SCHEDULE // self._past.site.step), MAX_SCHEDULE_STEPS)

    def _extended(self, past: Past, after: int, now: int) -> Past:
        with self._station.changed:
            minutes = {name: self._station.recent.minutes(name, after) for name in past.site.series}
        return past.extended(minutes, now)

    def _ask_planner(self, start: int, moment: planner.Moment, grid: Microgrid) -> Decided:
        self._lacks_model = False
        if self._late is not None:
            if not self._late[1].done():
                raise NoAnswerError("solver_timeout", "The controller has still not answered.")
            (asked_for, answer), self._late = self._late, None
            if asked_for == start and self._planned == (moment.origin, grid):
                return self._await(start, answer)
            self._planned = None if answer.exception() else self._planned
        if self._planned == (moment.origin, grid):
            return self._await(start, self._submit(planner.dispatch, moment))
        return self._await(start, self._submit_plan(moment, grid))

    def _submit_plan(self, moment: planner.Moment, grid: Microgrid) -> Future[Decided]:
        past, site, origin = self._past, self._past.site, moment.origin
        meters = Meters(site, past.histories, past.finest)
        try:
            refuse_old_readings(site, past.histories, origin, meters.clock)
        except PipelineError:  # The doubts about the readings say which and why, without speaking of files.
            raise NoAnswerError("no_forecast", "The last sound readings are older than plan.max_data_age.") from None
        try:
            leads = max(self._loaded.controller.leads, self._schedule_steps())
            draw = self._models.draw(past, origin, leads, wait=self._station.by_readings)
        except PipelineError as error:
            raise NoAnswerError("no_forecast", str(error)) from None
        if draw is None:
            self._lacks_model = True
            raise NoAnswerError("no_forecast", "There is no model to forecast with yet.")
        self._planned, self._wants_schedule = (origin, grid), False
        history = meters.history_for(self._loaded.controller, origin)
        return self._submit(planner.plan, site.plan.controller, grid, site.control, draw, history, moment)

    def _await(self, start: int, answer: Future[Decided]) -> Decided:
        station = self._station
        seconds = station.site.service.wait_for_solver.total_seconds()
        try:
            # On the readings' clock, waiting for a planner to start costs no time.
            decided = answer.result(self._hung_seconds() if station.by_readings and self._may_compile else seconds)
        except TimeoutError:
            self._late, self._expects_answer = (start, answer), True
            raise NoAnswerError("solver_timeout", f"The controller has not answered in {seconds:g} s.") from None
        except WorkerError as error:
            self._planned, self._wants_schedule = None, False
            if error.trace:
                log.warning("The controller failed. %s", error.trace)
            raise NoAnswerError("solver_failed", f"The controller failed. {error}") from None
        self._wants_schedule |= self._scheduled != self._planned
        self._scheduled = self._planned
        return decided

    def _with_first_readings(self, moment: planner.Moment) -> Readings | None:
        """A series that is first heard within a dispatch step has nothing recent before it, so that reading serves."""
        site, start = self._past.site, millis(pd.Timestamp(moment.state.time))
        values = moment.readings.values.copy() if moment.readings else np.full((1, len(site.series)), np.nan)
        with self._station.changed:
            for column, name in enumerate(site.series):
                minutes = self._station.recent.minutes(name, start - millis(site.step))
                if len(minutes) and minutes[0, 0] > start:
                    values[:, column] = site.spec(name).to_power(minutes[-1:, 1] / minutes[-1:, 2])
                elif not self._past.histories.has_history(name):
                    values[:, column] = np.nan_to_num(values[:, column])
        return Readings(values, site.finest_step / timedelta(hours=1)) if np.isfinite(values).all() else None


def _by_rule(grid: Microgrid, settings: ControlSettings, moment: planner.Moment) -> Decided:
    """It needs no forecast: it expects the next step to be like some part of the last hours."""
    assert moment.readings is not None
    outlook = Outlook(moment.readings.values[:, None], readings=moment.readings, elapsed=moment.elapsed)
    decision = make_controller(planner.RULE, grid, settings).decide(moment.state, outlook)
    return describe_decision(grid, settings, moment.state, outlook, decision, moment.origin, 1)
