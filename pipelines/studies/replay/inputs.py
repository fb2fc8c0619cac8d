"""What all replays of one site and period have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import xarray as xr

from control.controllers.registry import controller_names, is_controller_name
from control.settings import MAX_HORIZON
from pipelines.engine.tasks import Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError, suggest
from pipelines.site import Site
from pipelines.stages.control import control_tasks
from pipelines.stages.evaluation import EVALUATION
from pipelines.stages.fans import Forecasts
from pipelines.stages.history import Histories, read_histories
from pipelines.stages.known import grid_during
from pipelines.stages.meters import Meters
from pipelines.stages.period import Period, choose_period


@dataclass(frozen=True, eq=False)
class ReplayInputs:
    """`actual(time, substep, series)` is the measured power from the period's start, and on until the first gap."""

    site: Site
    histories: Histories
    period: Period
    actual: xr.DataArray
    meters: Meters = field(compare=False)

    @classmethod
    def of(cls, site: Site, start: str | date | None, days: int, workspace: Workspace) -> "ReplayInputs":
        _ = site.grid  # A site that cannot be run is refused before its files are read.
        histories = read_histories(site, workspace)
        period = choose_period(site, histories, start, days)
        return cls.over_period(site, histories, Meters.of(site, histories, workspace), period)

    @classmethod
    def over_period(cls, site: Site, histories: Histories, meters: Meters, period: Period) -> "ReplayInputs":
        actual = meters.actual(period.clock.steps(period.start, period.end + MAX_HORIZON * site.step))
        return cls(site, histories, period, actual, meters)

    def over(self, period: Period) -> "ReplayInputs":
        """Another period of the same measurements."""
        return self.over_period(self.site, self.histories, self.meters, period)

    def replay_task(self, controller: str, forecasts: Forecasts, settings: Mapping[str, Any] | None = None) -> Task:
        """The task whose result is the whole replay under a controller. `settings` changes keys of `[control]`."""
        grid = grid_during(self.site.grid, self.period.start, self.period.end)
        return EVALUATION.task(*self.block_tasks(controller, forecasts, settings), grid=grid)

    def block_tasks(
        self, controller: str, forecasts: Forecasts, settings: Mapping[str, Any] | None = None, days: int = 1
    ) -> list[Task]:
        """The same replay in blocks of up to so many days."""
        check_controller_name(controller)
        site = (
            self.site.with_keys({f"control.{key}": value for key, value in settings.items()}) if settings else self.site
        )
        return control_tasks(site, controller, self.period, self.actual, forecasts, self.meters, days)

    @property
    def description(self) -> dict[str, Any]:
        """The head of `summary.json`."""
        site, period = self.site, self.period
        return {
            "site": site.name,
            "timezone": site.timezone,
            "power_unit": site.power_unit,
            "step_seconds": int(site.step.total_seconds()),
            "dispatch_step_seconds": int((site.dispatch_step or site.step).total_seconds()),
            "start": period.clock.local(period.start),
            "end": period.clock.local(period.end),
            "days": period.days,
        }

    @property
    def notes(self) -> list[str]:
        """What the reader of the results should know about the measurements."""
        notes, times = self.histories.warnings, self.period.times
        for name, history in self.histories.series.items():
            if bridged := int(history["bridged"].sel(time=times).sum()):
                notes.append(f"{name}: {bridged} of {len(times)} steps had no reading and were interpolated.")
            if history.attrs["source_step_seconds"] > self.site.step.total_seconds():
                notes.append(
                    f"{name}: each reading is held over several steps, which makes the next step easier to forecast "
                    "than it would be on the plant. Set `step` to the interval of the readings."
                )
            elif (seconds := history.attrs["source_step_seconds"]) > self.site.finest_step.total_seconds():
                notes.append(
                    f"{name}: each reading stands for {seconds / 60:g} minutes, and is held over the plant's finer "
                    "steps. That hides the swings within it, which flatters every controller alike."
                )
        if set(self.site.grid.units) == set(self.site.grid.renewables):
            notes.append("The site file has no generator and no storage, so only wind and sun served the load.")
        return notes


def check_controller_name(name: str) -> None:
    if name != "hindsight" and not is_controller_name(name):
        raise PipelineError(f"There is no controller {name!r}. {suggest(name, [*controller_names(), 'hindsight'])}")
