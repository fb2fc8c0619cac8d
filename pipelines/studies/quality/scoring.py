"""The stage that draws a block of fans and keeps only their scores, so that memory does not grow with the period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from forecast import SeriesSpec, score_fans
from forecast.scores import DAYLIGHT_DAYS
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.fans import (
    BLOCK_VALUES,
    FANS,
    INSTANT,
    MAX_VALUES_PER_FAN,
    WEATHER_BEFORE_FIT,
    WEATHER_MARGIN,
    draw_block,
)
from pipelines.stages.fit import FORECAST_LIBRARIES
from pipelines.stages.history import Histories
from pipelines.stages.period import DAY, Period


def _score(*fitted: xr.Dataset, specs: list[SeriesSpec], **settings: Any) -> xr.Dataset:
    return score_fans(draw_block(*fitted, **settings), specs, settings["measured"])


SCORES = Stage("scores", _score, ("forecast", FANS.function.__module__), FORECAST_LIBRARIES)


@dataclass(frozen=True)
class Scoring:
    """Makes the tasks that forecast over a period from models fitted at its start. `fits` are keyed by series."""

    site: Site
    histories: Histories
    period: Period
    horizon: int
    seed: int

    def __post_init__(self) -> None:
        if self._values_per_fan > MAX_VALUES_PER_FAN:
            raise PipelineError(
                f"{self.site.path}: a fan of {self._values_per_fan:,} values is above the limit of "
                f"{MAX_VALUES_PER_FAN:,}. Lower --horizon or forecast.paths."
            )

    def scores(self, fits: Mapping[str, Task]) -> list[Task]:
        times, size = self.period.times, max(1, BLOCK_VALUES // self._values_per_fan)
        blocks = [times[first : first + size] for first in range(0, len(times), size)]
        specs = [self.site.spec(name) for name in fits]
        return [SCORES.task(*fits.values(), specs=specs, **self._settings(fits, origins)) for origins in blocks]

    def fans(self, fits: Mapping[str, Task], origins: pd.DatetimeIndex) -> Task:
        return FANS.task(*fits.values(), **self._settings(fits, origins))

    @property
    def _values_per_fan(self) -> int:
        return self.site.forecast.paths * self.horizon * len(self.site.series)

    def _settings(self, fits: Mapping[str, Task], origins: pd.DatetimeIndex) -> dict[str, Any]:
        start, end, margin = self.period.start, origins[-1] + self.horizon * self.site.step, (DAYLIGHT_DAYS + 1) * DAY
        weather = {
            name: self.histories.weather_known(
                name, start - WEATHER_BEFORE_FIT, origins[-1] + INSTANT, end + WEATHER_MARGIN
            )
            for name in fits
        }
        return {
            "measured": {
                name: self.histories.measured(name).sel(time=slice(start - margin, end + margin)) for name in fits
            },
            "weather": {name: table for name, table in weather.items() if table is not None},
            "origins": origins,
            "leads": self.horizon,
            "paths": self.site.forecast.paths,
            "seed": self.seed,
        }
