"""The stage that draws fans, for a block of origins at a time."""

import copy
import json
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from control.microgrid.station import StationUse
from forecast import draw_fans, load_model
from forecast.forecasters.registry import sees_future
from pipelines.engine.tasks import Stage, Task
from pipelines.errors import SiteError
from pipelines.site import Site
from pipelines.stages.fit import FORECAST_LIBRARIES, fit_task, last_refit
from pipelines.stages.history import Histories
from pipelines.stages.known import known_ahead, with_known
from pipelines.stages.packing import BYTES_PER_VALUE, packed
from pipelines.stages.period import Clock

MAX_VALUES_PER_FAN = 20_000_000
BLOCK_VALUES = 5_000_000
BLOCK_STEPS = 50  # the half-hours of the longest day
# Forecasters also read the weather for some hours after a lead.
WEATHER_MARGIN = timedelta(days=2)
# A run issued at the very time of an origin may serve it.
INSTANT = timedelta(microseconds=1)
# A model holds what it needs of its training period, but a run issued before the fit may reach far beyond it.
WEATHER_BEFORE_FIT = timedelta(days=21)


def draw_block(
    *fitted: xr.Dataset,
    measured: Mapping[str, xr.DataArray],
    weather: Mapping[str, xr.Dataset],
    origins: pd.DatetimeIndex,
    leads: int,
    paths: int,
    seed: int,
    guard: bool = False,
    **known: np.ndarray,
) -> xr.Dataset:
    """Fans, with the time that each took and, for the report, what models they came from.

    `known` is what `known_ahead` gave.
    """
    models = [load_model(dataset) for dataset in fitted]
    began = time.perf_counter()
    fans = draw_fans(models, measured, origins, horizon=leads, paths=paths, seed=seed, weather=weather, guard=guard)
    fans = with_known(fans, **known)
    seconds = np.full(len(origins), (time.perf_counter() - began) / len(origins))
    described = [
        {"series": m.spec.name, "until": m.training.end.isoformat(), "model": m.description, "notes": m.notes}
        for m in models
    ]
    return fans.assign(seconds=("origin", seconds)).assign_attrs(models=json.dumps(described))


def _draw(*fitted: xr.Dataset, station: StationUse | None = None, loads: int = 0, **settings: Any) -> xr.Dataset:
    fans = draw_block(*fitted, **settings)
    if station is not None:
        for name in ("power", "point"):
            fans[name].values = station.added_to(fans[name].values, loads)
    return packed(fans)


FANS = Stage(
    "fans", _draw, ("forecast", packed.__module__, with_known.__module__, StationUse.__module__), FORECAST_LIBRARIES
)


def _join(*blocks: xr.Dataset) -> xr.Dataset:
    models = [model for block in blocks for model in json.loads(block.attrs["models"])]
    notes = "\n".join(line for block in blocks for line in block.attrs["notes"].splitlines())
    joined = xr.concat(blocks, "origin", data_vars="minimal", coords="minimal", compat="override", join="override")
    return joined.assign_attrs(models=json.dumps(models), notes=notes)


JOINED_FANS = Stage("fans", _join)


def joined_fans(blocks: list[Task]) -> Task:
    """The fans of consecutive blocks as one."""
    return blocks[0] if len(blocks) == 1 else JOINED_FANS.task(*blocks, bulk=sum(block.bulk for block in blocks))


def refuse_foresight(site: Site) -> None:
    """Refuse to plan a real plant with the forecaster that reads the future."""
    if names := [name for name in site.series if sees_future(site.method_of(name))]:
        raise SiteError(
            f"{site.path}: the forecaster of {', '.join(names)} is perfect, which needs to know the future, so it "
            "serves replays only. Choose another forecast.method."
        )


def without_foresight(site: Site) -> Site:
    """The site with the default forecaster wherever it names the one that reads the future."""

    def causal(table: Any, **changes: Any) -> Any:
        return table.model_copy(update=changes | ({"method": "default"} if sees_future(table.method) else {}))

    series = {name: causal(table) for name, table in site.forecast.series.items()}
    return site.model_copy(update={"forecast": causal(site.forecast, series=series)})


class Forecasts:
    """Makes the tasks that fit a site's models and draw its fans."""

    def __init__(
        self, site: Site, histories: Histories, seed: int, trained_until: Mapping[str, pd.Timestamp] | None = None
    ) -> None:
        """`trained_until` keeps a series on an older fit."""
        self._trained_until, histories = trained_until or {}, histories.with_known_loads(site)
        self._site, self._histories, self._seed = site, histories, seed
        self._clock, self._station = Clock.of(site, histories), StationUse(**dict(site.station))
        self._measured = {name: histories.measured(name) for name in site.series}
        self._measured_times = {name: data["time"].values[data.notnull()] for name, data in self._measured.items()}
        self._foreseen = {name for name in site.series if sees_future(site.method_of(name))}
        for name in self._foreseen:  # the plant runs on every reading, whether suspect or bridged
            self._measured[name] = histories.series[name]["value"]
        self._fits: dict[tuple[str, pd.Timestamp], Task] = {}

    def with_station(self, station: StationUse) -> "Forecasts":
        """The same forecasts, with this use of the plant's own added to the loads in place of the site file's."""
        other = copy.copy(self)
        other._station = station
        return other

    def block_steps(self, leads: int) -> int:
        """How many fans of this length to draw at a time."""
        return max(1, min(BLOCK_STEPS, BLOCK_VALUES // self._values_per_fan(leads)))

    def refit_due(self, name: str, time: pd.Timestamp) -> pd.Timestamp:
        """When the model that the calendar gives for this time is fitted."""
        return last_refit(self._clock.day_of(time), self._measured_times[name], self._clock, self._site.forecast.refit)

    def fans(self, origins: pd.DatetimeIndex, leads: int) -> Task:
        """Fans from origins within one day. Their first leads are the same whatever their length."""
        site, last = self._site, origins[-1]
        fits, measured, weather = [], {}, {}
        for name in site.series:
            fitted = self._trained_until.get(name) or self.refit_due(name, last)
            if (name, fitted) not in self._fits:
                self._fits[name, fitted] = fit_task(site, self._histories, name, fitted)
            fits.append(self._fits[name, fitted])
            shown_until = last + leads * site.step if name in self._foreseen else last
            measured[name] = self._measured[name].sel(time=slice(fitted, shown_until - site.step))
            until = last + leads * site.step + WEATHER_MARGIN
            if (
                known := self._histories.weather_known(name, fitted - WEATHER_BEFORE_FIT, last + INSTANT, until)
            ) is not None:
                weather[name] = known
        return FANS.task(
            *fits,
            bulk=BYTES_PER_VALUE * len(origins) * self._values_per_fan(leads),
            station=self._station,
            loads=len(site.load),
            measured=measured,
            weather=weather,
            origins=origins,
            leads=leads,
            paths=site.forecast.paths,
            seed=self._seed,
            guard=True,
            **known_ahead(site, self._histories, origins, leads, self._foreseen),
        )

    def _values_per_fan(self, leads: int) -> int:
        paths, series = self._site.forecast.paths, len(self._site.series)
        if paths * leads * series > MAX_VALUES_PER_FAN:
            raise SiteError(
                f"{self._site.path}: a fan of {paths:,} paths, {leads:,} steps and {series} series is above the limit "
                f"of {MAX_VALUES_PER_FAN:,} values. Lower forecast.paths, control.horizon or control.lookahead."
            )
        return paths * leads * series
