"""What all replays of one site and period have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from control.controllers.registry import controller_names, is_controller_name
from control.microgrid.station import StationUse
from control.settings import MAX_HORIZON
from pipelines.engine.tasks import Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError, suggest
from pipelines.site import Site
from pipelines.stages.control import control_tasks
from pipelines.stages.evaluation import EVALUATION
from pipelines.stages.fans import Forecasts
from pipelines.stages.history import Histories
from pipelines.stages.known import grid_during
from pipelines.stages.measured_plant import MeasuredPlant
from pipelines.stages.meters import Meters
from pipelines.stages.misreading import misread
from pipelines.stages.period import Period, choose_period


@dataclass(frozen=True, eq=False)
class ReplayInputs:
    """A plant, a period and its measurements. Every replay of a site's histories is made from one."""

    site: Site
    """The simulated plant: the site file with its `[actual]`, and in the logged state at the period's start."""
    histories: Histories
    """The series as the forecasters get them."""
    period: Period
    actual: xr.DataArray
    """(time, substep, series): the power that the plant runs under, from the period's start until the first gap."""
    meters: Meters = field(compare=False)
    measured: MeasuredPlant = field(compare=False)
    described: Site = field(compare=False)
    """The site file as it was given."""
    told: Site | None = None
    """What the controllers are told, if the site file has an `[actual]`."""
    station: StationUse = field(default_factory=StationUse)
    """What is added to forecasts of the load: the plant's own use, and the mean of what the log does not explain."""

    @classmethod
    def of(
        cls,
        site: Site,
        start: str | date | None,
        days: int,
        workspace: Workspace,
        as_built: MeasuredPlant | None = None,
    ) -> "ReplayInputs":
        """If `site` is a variant, `as_built` is the plant that wrote the logs."""
        measured = measure(site, workspace, as_built)
        return cls.from_measured(site, measured, choose_period(site, measured.histories, start, days))

    @classmethod
    def from_measured(cls, site: Site, measured: MeasuredPlant, period: Period) -> "ReplayInputs":
        histories, finer = misread(site, measured.histories, measured.finer)
        return cls._over(site, measured, histories, Meters(site, histories, finer), period)

    def over(self, period: Period) -> "ReplayInputs":
        """Another period of the same measurements."""
        return self._over(self.described, self.measured, self.histories, self.meters, period)

    def for_plant(self, plant: Site, load_factor: float = 1.0) -> "ReplayInputs":
        """Another plant under the same load and weather, as `MeasuredPlant.resized` scales them."""
        return self.from_measured(plant, self.measured.resized(plant.as_simulated(), load_factor), self.period)

    @classmethod
    def _over(
        cls, described: Site, measured: MeasuredPlant, histories: Histories, meters: Meters, period: Period
    ) -> "ReplayInputs":
        told = described.changed(keys) if (keys := measured.starting_keys(period)) else described
        plant, loads, unexplained = told.as_simulated(), len(told.load), measured.unexplained(period)

        def added(times: pd.DatetimeIndex) -> np.ndarray:
            power = measured.added(times).copy()
            power[:, 0] += unexplained.reindex(times, fill_value=0.0).to_numpy()
            return power

        steps = period.clock.steps(period.start, period.end + MAX_HORIZON * plant.step)
        times = pd.date_range(steps[0], steps[-1] + plant.step, freq=plant.finest_step, inclusive="left", unit="ns")
        delivered = measured.delivered(times)
        power = (plant.station.added_to(delivered, loads) + added(times)).reshape(len(steps), -1, len(plant.series))
        actual = xr.DataArray(power, {"time": steps, "series": list(plant.series)}, ("time", "substep", "series"))
        share = unexplained.sum() / (delivered[: len(unexplained), :loads].sum() or 1.0) if unexplained.any() else 0.0
        station = StationUse.model_construct(constant=told.station.constant, load_share=told.station.load_share + share)
        whole = int(np.isfinite(power).all(axis=(1, 2)).cumprod().sum())
        differs = told if told.actual.changes or told.actual.readings else None
        return cls(
            plant, histories, period, actual[:whole], meters.with_added(added), measured, described, differs, station
        )

    @property
    def driven(self) -> xr.Dataset | None:
        """The plant's own log over the period, as the stage `log` gives it; None if it has none, or with gaps."""
        return self.measured.driven(self.period)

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
        forecasts = forecasts.with_station(self.station)
        return control_tasks(site, controller, self.period, self.actual, forecasts, self.meters, days, self.told)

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


def measure(site: Site, workspace: Workspace, as_built: MeasuredPlant | None = None) -> MeasuredPlant:
    """The measurements of the plant that a site file's replays simulate."""
    _ = site.grid  # A site that cannot be run is refused before its files are read.
    return MeasuredPlant.read(site.as_simulated(), workspace, as_built)


def check_controller_name(name: str) -> None:
    if name != "hindsight" and not is_controller_name(name):
        raise PipelineError(f"There is no controller {name!r}. {suggest(name, [*controller_names(), 'hindsight'])}")
