"""Work out each order: by the controller, in its own process, or by the rule where that gives none in time."""

from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from datetime import timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from control import Microgrid
from pipelines.errors import PipelineError
from pipelines.operation.next_step import next_step_of
from pipelines.operation.reasons import Reason, age_of_state, impairments, refuse_old_readings
from pipelines.operation.state_file import Measurement
from pipelines.reports.files import plain_values
from pipelines.service import chores
from pipelines.service.advisor import planner
from pipelines.service.advisor.models import Models
from pipelines.service.advisor.phases import NEXT_PHASES, Phase
from pipelines.service.advisor.rule import by_rule, with_first_readings
from pipelines.service.alarms import log
from pipelines.service.history import Past
from pipelines.service.readings import DAY, millis, timestamp
from pipelines.service.recent import SPAN
from pipelines.service.records import Advice
from pipelines.service.station import Station
from pipelines.service.workers import Worker, WorkerError
from pipelines.site import Site
from pipelines.stages.decision import Decided
from pipelines.stages.meters import Meters
from pipelines.stages.period import Clock

SCHEDULE, MAX_SCHEDULE_STEPS = timedelta(hours=24), 288
HUNG_SECONDS = 30
"""A planner counts as hung so long after the solver's time limit. Time spent importing and compiling is not counted."""
RENEWED_AFTER, MAX_RENEWALS = 10, 2
"""A planner that has compiled for so many seconds is replaced. Not for ever, since its code may be unstorable."""


class NoAnswerError(Exception):
    """Its arguments are the code and the message of a `Reason`."""


class PlanKey(NamedTuple):
    """What a plan is for: the step that starts at `origin`, and the plant as it is then."""

    origin: pd.Timestamp
    grid: Microgrid


class Question(NamedTuple):
    """The last call to the planner. `start` is that of the dispatch step that was being decided."""

    key: PlanKey
    start: int
    answer: Future[Any]


class Advisor:
    """Turns a state into orders. Only the loop's thread uses it.

    Attributes
    ----------
    phase
        Where its dealings with the planner stand.
    """

    def __init__(self, station: Station, folders: chores.Folders, seed: int) -> None:
        self._station, self._models = station, Models(folders, seed, station.wake)
        self.phase = Phase.NO_PLAN
        self._question: Question
        self._loaded: chores.Loaded
        self._scheduled: PlanKey | None = None
        """The plan whose coming day has been worked out."""
        self._extended_at: int | None = None
        """How far `_past` holds what was received."""
        self._renewals = MAX_RENEWALS
        self._start_planner()

    def take_up(self, loaded: chores.Loaded) -> None:
        """The site and its past, as they were read at the start or anew."""
        if self.phase is not Phase.NO_PLAN and loaded.past.site.model_dump() != self._loaded.past.site.model_dump():
            self._go(Phase.NO_PLAN)
        self._loaded, self._past = loaded, loaded.past
        self._station.learn_from(loaded.past)

    def poll(self) -> bool:
        """Take up what has finished, and replace a planner that hangs. Returns whether the rule can be relieved."""
        has_fitted = self._models.collect()
        if not self._planner.alive or self._planner.working_seconds > self._hung_seconds():
            self._replace_planner()
            self._station.metrics.restarts.inc()
            message = "The planner hung or crashed, and was started again. Tell your engineer if this happens often."
            self._station.alarms.set("planner_restarted", message, minutes=10, severity="info")
        elif self._may_renew_planner():
            self._renewals -= 1
            self._replace_planner()
        elif self.phase is Phase.NO_MODEL and has_fitted:
            self._go(Phase.NO_PLAN)
            return True
        elif self.phase is Phase.LATE and self._question.answer.done():
            self._go(Phase.ANSWERED)
            return True
        elif self.phase is Phase.LOOKING_AHEAD and self._question.answer.done():
            self._take_schedule()
        return False

    def advise(
        self, site: Site, start: int, now: int, state: Measurement, doubts: Sequence[Reason] = ()
    ) -> tuple[Advice, str]:
        """The orders for the dispatch step at `start`, and whether they came by "plan", "dispatch" or "rule".

        `site` holds the entered events, and `doubts` are the supervisor's.
        """
        self._past, time = replace(self._past, site=site), timestamp(start)
        clock = Clock.of(site, self._past.histories)
        key = PlanKey(clock.floor(time), site.grid.impaired(state.max_power))
        is_new = self.phase in (Phase.NO_PLAN, Phase.NO_MODEL) or self._question.key != key
        if is_new:
            since = min(self._extended_at or start, start) - (SPAN - DAY)
            self._past, self._extended_at = self._extended(self._past, since, start), start
        latest = self._past.lately(start)
        latest = latest if is_new else self._extended(latest, millis(key.origin - 4 * site.step) - DAY // 8, start)
        meters = Meters(site, self._past.histories, latest.finest)
        elapsed = (time - key.origin) // (site.dispatch_step or site.step)
        moment = planner.Moment(key.origin, elapsed, state.state_at(time), meters.readings(time))
        reasons = [*age_of_state(site, state, max(timestamp(now), state.time), clock), *impairments(site, state)]
        reasons += [doubt for doubt in doubts if doubt.code != "impaired"]
        name, by = site.plan.controller, "plan" if is_new else "dispatch"
        try:
            answer = self._ask_planner(key, start, moment)
        except NoAnswerError as error:
            code, message = error.args
            reasons.append(Reason(code, f"{message} Load following gives the orders."))
            with self._station.changed:
                readings = with_first_readings(moment, self._past, self._station.recent)
            if readings is None:
                raise PipelineError(f"{message} The rule cannot stand in, because a series has no reading.") from None
            name, by = planner.RULE, "rule"
            answer = by_rule(key.grid, site.control, moment._replace(readings=readings))
        reasons += self._models.failures()
        finer = meters.finer if site.finest_step < site.step else None
        decided = Decided(answer.orders, answer.setpoints, answer.saturating, _only_start(key.origin), answer.notes)
        plan = next_step_of(site, self._past.histories, name, time, decided, reasons, finer)
        return Advice(plain_values(plan.to_dict()), issued=plan.issued), by

    def look_ahead(self) -> None:
        """Have the planner work out the coming day for the page, if it is idle and has not done so yet."""
        station = self._station
        # On the readings' clock the next order may be due at once, so this is done only for somebody who looks.
        is_wanted = station.viewed or not station.by_readings
        if is_wanted and self.phase is Phase.PLANNED and self._scheduled != self._question.key:
            answer = self._planner.submit(planner.schedule, self._schedule_steps())
            self._question, station.viewed = self._question._replace(answer=answer), False
            self._go(Phase.LOOKING_AHEAD)

    def close(self) -> None:
        self._planner.close()
        self._models.close()

    def _go(self, phase: Phase) -> None:
        assert phase is Phase.NO_PLAN or phase in NEXT_PHASES[self.phase], (self.phase, phase)
        self.phase, self._station.looking_ahead = phase, phase is Phase.LOOKING_AHEAD
        if phase is Phase.NO_PLAN:
            self._scheduled = None

    def _ask_planner(self, key: PlanKey, start: int, moment: planner.Moment) -> planner.Answer:
        if self.phase is Phase.LATE:
            raise NoAnswerError("solver_timeout", "The controller has still not answered.")
        if self.phase is Phase.ANSWERED:
            if self._question[:2] == (key, start):
                return self._take_answer()
            self._go(Phase.NO_PLAN if self._question.answer.exception() else Phase.PLANNED)
        if self.phase in (Phase.PLANNED, Phase.LOOKING_AHEAD) and self._question.key == key:
            answer = self._planner.submit(planner.dispatch, moment, is_light=True)
        else:
            self._go(Phase.NO_PLAN)
            answer = self._submit_plan(key, moment)
        self._question = Question(key, start, answer)
        self._go(Phase.ASKED)
        return self._await_answer()

    def _submit_plan(self, key: PlanKey, moment: planner.Moment) -> Future[planner.Answer]:
        past, site = self._past, self._past.site
        meters = Meters(site, past.histories, past.finest)
        try:
            refuse_old_readings(site, past.histories, key.origin, meters.clock)
        except PipelineError:  # The doubts about the readings say which and why, without speaking of files.
            raise NoAnswerError("no_forecast", "The last sound readings are too old to forecast from.") from None
        try:
            leads = max(self._loaded.wants.leads, self._schedule_steps())
            draw = self._models.draw(past, key.origin, leads, wait=self._station.by_readings)
        except PipelineError as error:
            raise NoAnswerError("no_forecast", str(error)) from None
        if draw is None:
            self._go(Phase.NO_MODEL)
            raise NoAnswerError("no_forecast", "There is no model to forecast with yet.")
        history = meters.history_for(self._loaded.wants, key.origin)
        return self._planner.submit(planner.plan, site.plan.controller, key.grid, site.control, draw, history, moment)

    def _await_answer(self) -> planner.Answer:
        answer, seconds = self._question.answer, self._station.site.service.wait_for_solver.total_seconds()
        wait([answer], seconds)
        # On the readings' clock, waiting for a planner that is starting or compiling costs no time.
        patience = self._hung_seconds() if self._planner.is_first_call else seconds
        while self._station.by_readings and not answer.done() and self._planner.working_seconds < patience:
            wait([answer], 0.2)
        if not answer.done():
            self._go(Phase.LATE)
            raise NoAnswerError("solver_timeout", f"The controller has not answered in {seconds:g} s.")
        return self._take_answer()

    def _take_answer(self) -> planner.Answer:
        try:
            answer = self._question.answer.result()
        except WorkerError as error:
            self._go(Phase.NO_PLAN)
            if error.trace:
                log.warning("The controller failed. %s", error.trace)
            raise NoAnswerError("solver_failed", f"The controller failed. {error}") from None
        self._go(Phase.PLANNED)
        return answer

    def _take_schedule(self) -> None:
        if error := self._question.answer.exception():
            log.warning("The schedule failed. %s", getattr(error, "trace", "") or error)
        else:
            self._station.orders.schedule = self._question.answer.result()
        self._scheduled = self._question.key
        self._go(Phase.PLANNED)

    def _start_planner(self) -> None:
        site = self._station.site
        self._planner = Worker(self._station.wake)
        self._planner.submit(planner.prepare, site.plan.controller, site.grid, site.control)

    def _replace_planner(self) -> None:
        self._planner.close()
        self._start_planner()
        self._go(Phase.NO_PLAN)

    def _may_renew_planner(self) -> bool:
        """Compiling leaves 150 MB behind, so a new process takes over once the step's plan is needed no more."""
        if self.phase is not Phase.PLANNED or not self._renewals or self._planner.compiling_seconds < RENEWED_AFTER:
            return False
        site, (key, start, _) = self._station.site, self._question
        has_looked_ahead = self._scheduled == key or self._station.by_readings
        return has_looked_ahead and timestamp(start) + (site.dispatch_step or site.step) >= key.origin + site.step

    def _hung_seconds(self) -> float:
        return self._station.site.control.time_limit + HUNG_SECONDS

    def _schedule_steps(self) -> int:
        return min(-(-SCHEDULE // self._past.site.step), MAX_SCHEDULE_STEPS)

    def _extended(self, past: Past, after: int, now: int) -> Past:
        with self._station.changed:
            minutes = {name: self._station.recent.minutes(name, after) for name in past.site.series}
            flags = {name: self._station.recent.minutes(name, after, "curtailed") for name in past.site.series}
        return past.extended(minutes, now, flags)


@lru_cache(1)
def _only_start(origin: pd.Timestamp) -> xr.Dataset:
    """A schedule that holds only the step's start, since `look_ahead` works out the rest."""
    return xr.Dataset(coords={"time": [origin]})
