"""The stage that fits a model to a series, and the calendar on which it does so."""

from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forecast import (
    ChronosForecaster,
    Forecaster,
    ForecastError,
    SarimaForecaster,
    SarimaOrder,
    SarimaxForecaster,
    SeriesSpec,
    fit,
)
from forecast.forecasters.registry import on_request
from forecast.models import TRAINING_WINDOW
from pipelines.engine.tasks import Stage, Task
from pipelines.site import Site
from pipelines.stages.history import Histories
from pipelines.stages.period import DAY, Clock
from pipelines.stages.plugins import forecaster_plugins

FORECAST_LIBRARIES = ("scipy", "scikit-learn", "skops", "statsmodels", "numba", "tzdata", "holidays")
EPOCH = date(2001, 1, 1)  # a Monday
# While a history is short, each new week adds much. It is refitted at the first of these that suits its length.
SHORTER_INTERVALS = (28, 7)
INTERVALS_OF_DATA = 4
AMPLE_DAYS = 112


class Pretrained(NamedTuple):
    """The user's folder of weights, if any, and what the key must hold of them and their libraries."""

    folder: str | None
    identity: tuple[str, ...]


def _fit(
    measured: xr.DataArray,
    spec: SeriesSpec,
    method: str | SarimaOrder,
    exact: bool,
    weather: xr.Dataset | None,
    pretrained: Pretrained | None = None,
) -> xr.Dataset:
    needs_no_history = method in ("default", "mean") or pretrained is not None
    from_weather = weather is not None and spec.kind != "load" and needs_no_history and measured.size > 1
    if not measured.count() and not from_weather:
        raise ForecastError(
            f"The history of {spec.name} is too short: it has no readings from before the period to learn from. "
            "Start about two weeks or more after its first reading." + " Or give it weather." * (spec.kind != "load")
        )
    with_lags = SarimaxForecaster if exact else SarimaForecaster
    forecaster: str | Forecaster = with_lags(method) if isinstance(method, SarimaOrder) else method
    if pretrained and isinstance(chronos := on_request(method), ChronosForecaster):
        forecaster = replace(chronos, folder=pretrained.folder)
    return fit(measured, spec, forecaster, weather=weather).to_dataset()


FIT = Stage("fit", _fit, ("forecast",), FORECAST_LIBRARIES)


def fit_task(
    site: Site, histories: Histories, name: str, until: pd.Timestamp, method: str | SarimaOrder | None = None
) -> Task:
    """Fit a series to its readings before `until`, by the site's method unless another is given."""
    since = until - TRAINING_WINDOW
    method, own = method or site.method_of(name), site.forecast.series.get(name)
    return FIT.task(
        plugins=forecaster_plugins(method),
        measured=histories.measured(name, known_by=until).sel(time=slice(since, until - site.step)),
        spec=site.spec(name),
        method=method,
        exact=isinstance(method, SarimaOrder) and ((own and own.method) or site.forecast.method) == "sarimax",
        weather=histories.weather_known(name, since, until, until),
        pretrained=_pretrained(site, method),
    )


def _pretrained(site: Site, method: str | SarimaOrder) -> Pretrained | None:
    """It downloads the weights if need be, so that workers need not."""
    if not isinstance(on_request(method), ChronosForecaster):
        return None
    folder = site.forecast.pretrained_model and str((site.folder / site.forecast.pretrained_model).resolve())
    return Pretrained(folder, ChronosForecaster(folder).identity())


def last_refit(day: date, measured_times: np.ndarray, clock: Clock, refit: timedelta) -> pd.Timestamp:
    """When the model in use on a day was fitted, given the times that have a reading.

    It depends on the calendar and on earlier readings alone, so every replay and every plan of that day agree.
    """
    for interval in (refit.days, *(days for days in SHORTER_INTERVALS if days < refit.days)):
        time = clock.start_of(day - (day - EPOCH).days % interval * DAY)
        first, last = np.searchsorted(measured_times, [(time - TRAINING_WINDOW).to_numpy(), time.to_numpy()])
        if int(last - first) * clock.step >= min(INTERVALS_OF_DATA * interval, AMPLE_DAYS) * DAY:
            return time
    return clock.start_of(day)
