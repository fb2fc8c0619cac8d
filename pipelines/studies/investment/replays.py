"""Replays of many plants on the same logged days. A call computes its plants together, to keep the workers busy."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pipelines.engine.keys import digest
from pipelines.engine.tasks import Failure, Task
from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.stages.fans import Forecasts
from pipelines.stages.period import Period, choose_period
from pipelines.studies.investment.appraisal import Control
from pipelines.studies.investment.totals import DAILY_TOTALS
from pipelines.studies.replay.inputs import ReplayInputs
from pipelines.studies.replay.savings import RULES
from pipelines.studies.replay.tuning import rule_tuning_task

TUNING_WEEKS = 6
DAYS_A_BLOCK_OF_A_RULE = 92


class PlantRun(NamedTuple):
    plant: Site
    control: Control
    load_factor: float = 1.0


class LoggedDays:
    """The stretches of whole days that the site as it is has measured."""

    def __init__(self, stretches: Sequence[ReplayInputs], seed: int, workspace: Workspace) -> None:
        self._measured, self._seed, self._workspace = stretches[0], seed, workspace
        self.periods = [stretch.period for stretch in stretches]
        self.dates = [day.first_day for period in self.periods for day in period.each_day()]
        self.tuning_periods = _spread_weeks(self.periods)
        self._replayed: dict[str, xr.Dataset | Failure] = {}

    def tune(self, wanted: Sequence[tuple[Site, str]]) -> list[Control | Failure]:
        """For each plant and rule, the levels at which the rule costs least in weeks from all over the log."""

        def tasks(item: tuple[Site, str]) -> list[Task]:
            plant, rule = item
            stretches, forecasts = self._inputs(plant, 1.0, self.tuning_periods)
            return [rule_tuning_task(stretches, rule, forecasts)]

        return [
            found if isinstance(found, Failure) else Control(rule, json.loads(found[0].attrs["keys"]))
            for (_, rule), found in zip(wanted, self._workspace.attempt_each(wanted, tasks), strict=True)
        ]

    def replay(self, runs: Sequence[PlantRun]) -> list[xr.Dataset | Failure]:
        """The totals of each day. A run that was made before is not made again."""

        def tasks(run: PlantRun) -> list[Task]:
            stretches, forecasts = self._inputs(run.plant, run.load_factor, self.periods)
            days = DAYS_A_BLOCK_OF_A_RULE if run.control.name in RULES else 1
            return [
                DAILY_TOTALS.task(
                    *each.block_tasks(run.control.name, forecasts, run.control.keys, days),
                    grid=each.site.grid,
                    period=each.period,
                )
                for each in stretches
            ]

        keys = [digest(run.plant.document, run.control, run.load_factor) for run in runs]
        new = {key: run for key, run in zip(keys, runs, strict=True) if key not in self._replayed}
        for key, days in zip(new, self._workspace.attempt_each(list(new.values()), tasks), strict=True):
            self._replayed[key] = days if isinstance(days, Failure) else xr.concat(days, "day")
        return [self._replayed[key] for key in keys]

    def _inputs(self, plant: Site, load_factor: float, periods: list[Period]) -> tuple[list[ReplayInputs], Forecasts]:
        inputs = self._measured.for_plant(plant, load_factor)
        for period in periods:  # A new unit's history may lack days that the others have.
            choose_period(plant, inputs.histories, period.first_day, period.days)
        return [inputs.over(period) for period in periods], Forecasts(inputs.site, inputs.histories, self._seed)


def _spread_weeks(periods: list[Period]) -> list[Period]:
    """Pieces of up to a week, evenly spread, with about `TUNING_WEEKS` weeks in all."""
    if (days := sum(period.days for period in periods)) <= 7 * TUNING_WEEKS:
        return periods
    weeks = [
        Period(period.clock, day.first_day, min(7, period.days - 7 * number))
        for period in periods
        for number, day in enumerate(period.each_day()[::7])
    ]
    count = round(len(weeks) * 7 * TUNING_WEEKS / days)
    return [weeks[int(place)] for place in (np.arange(count) + 0.5) * len(weeks) / count]
