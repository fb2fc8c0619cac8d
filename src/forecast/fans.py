"""Draw fans of several series from many origins."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from forecast.cleaning import without_implausible
from forecast.coupling import couple
from forecast.curtailment.available import as_available, curtailed_steps
from forecast.display import Fans
from forecast.errors import ForecastError
from forecast.forecasters.protocol import Fan, Request
from forecast.forecasters.registry import find_forecaster
from forecast.guard import FanGuard
from forecast.models import FittedModel
from forecast.series import DAY, Series, as_utc

MAX_FAN_VALUES = 500_000_000  # 4 GB
MAX_MODEL_AGE = 3660 * DAY


def draw_fans(
    models: Sequence[FittedModel],
    measured: Mapping[str, xr.DataArray],
    origins: pd.DatetimeIndex,
    *,
    horizon: int,
    paths: int = 500,
    seed: int = 0,
    weather: Mapping[str, xr.Dataset] | None = None,
    guard: bool = False,
) -> xr.Dataset:
    """Draw a fan, which is a set of equally likely paths of all series, from each origin.

    Only readings from before an origin are used. An origin's fan is the same to the last bit whichever other origins
    are drawn with it, and its first leads do not depend on `horizon`.

    Parameters
    ----------
    models
        One fitted model for each series, all with the same step.
    measured
        The readings by the series' names, as for `fit`. A model holds its training data, so they need only hold
        what came later. They may have gaps, and end early.
    origins
        The times in UTC from which to forecast: on the models' grid, and not inside their training data.
    horizon
        The length of a path, in steps. Lead 0 is the step that starts at the origin.
    paths
        The number of paths in a fan.
    seed
        Chooses the random draws. The point forecast does not depend on it.
    weather
        Tables from `forecast.history.read_weather`, by the series' names.
    guard
        Whether to replace a fan that lies far outside all earlier readings by past days, as plans and replays do.
        One bad lead replaces the whole fan.

    Returns
    -------
    Fans
        `power(origin, path, lead, series)` and the point forecast `point(origin, lead, series)`, in the series'
        unit of power. The attribute `notes` counts, a line each, what was missing or replaced.
    """
    origins = as_utc(origins)
    _check_request(models, measured, origins, horizon, paths)
    distinct = origins.unique().sort_values()
    requests, streams, guards = [], [], []
    for model in models:
        name = model.spec.name
        positions = model.training.positions(distinct, "origin")
        shortfalls: Counter[str] = Counter()
        forecaster = model.forecaster or find_forecaster(model.method)
        if getattr(forecaster, "sees_future", False):
            series = model.training.continued(measured[name], positions[-1] + horizon, None)
        else:
            series = _as_known(model, measured[name], (weather or {}).get(name), positions, shortfalls)
        request = Request(positions, horizon, paths, partial(_series_stream, seed, series), shortfalls)
        requests.append(request)
        guards.append(FanGuard(series, request) if guard and not getattr(forecaster, "sees_future", False) else None)
        streams.append(forecaster.forecast(model.parameters, series, request))

    power, point = _collect(models, streams, guards, distinct, horizon, paths, seed)
    if not distinct.equals(origins):
        power, point = power[distinct.get_indexer(origins)], point[distinct.get_indexer(origins)]
    notes = [
        f"{model.spec.name}: at {count} of {len(distinct)} origins, {reason}."
        for model, request in zip(models, requests, strict=True)
        for reason, count in request.shortfalls.items()
    ]
    return Fans(
        {"power": (("origin", "path", "lead", "series"), power), "point": (("origin", "lead", "series"), point)},
        coords={"origin": origins.values, "lead": np.arange(horizon), "series": [model.spec.name for model in models]},
        attrs={"notes": "\n".join(notes)},
    )


def _as_known(
    model: FittedModel,
    measured: xr.DataArray,
    weather: xr.Dataset | None,
    origins: np.ndarray,
    shortfalls: Counter[str],
) -> Series:
    """The training data and what came after them, without faults, and with available power where it was curtailed."""
    series = model.training.continued(measured, origins[-1], weather)
    if np.isnan(series.values).all():
        return series
    dropped = np.zeros(len(series), dtype=bool)
    if model.spec.can_be_faulty:
        series, dropped = without_implausible(series, model.training, measured)
    if faulty := int(dropped[origins - 1].sum()):
        shortfalls["the last reading looked like an outage or a spike, and was left out"] = faulty
    if stale := int(np.isnan(series.values[origins - 1]).sum()) - faulty:
        shortfalls["the last reading was missing, so the forecast went on from earlier ones"] = stale
    curtailed = curtailed_steps(series, measured)
    if curtailed is None or not curtailed.any():
        return series
    available = as_available(series, curtailed, model.parameters)
    if count := int(curtailed[origins - 1].sum()):
        outcome = "was taken for all there was" if available is None else "the available power was estimated"
        shortfalls[f"the last reading was curtailed, and {outcome}"] = count
    return series if available is None else available


def _collect(
    models: Sequence[FittedModel],
    streams: Sequence[Iterator[Fan]],
    guards: Sequence[FanGuard | None],
    origins: pd.DatetimeIndex,
    horizon: int,
    paths: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    power = np.empty((len(origins), paths, horizon, len(models)))
    point = np.empty((len(origins), horizon, len(models)))
    for row, rng in enumerate([_stream(seed, "coupling", origin.value) for origin in origins]):
        fans = [next(stream) for stream in streams]
        coupled = couple(fans, rng)
        for column, (model, fan, guard) in enumerate(zip(models, fans, guards, strict=True)):
            drawn = coupled[column] if fan.as_power else model.spec.to_power(coupled[column]), fan.point
            power[row, :, :, column], point[row, :, column] = guard.checked(row, *drawn) if guard else drawn
    return power, point


def _stream(seed: int, purpose: str, nanoseconds: int) -> np.random.Generator:
    """A random stream that depends on nothing but its arguments."""
    digest = hashlib.sha256(f"{seed}/{nanoseconds}/{purpose}".encode()).digest()
    return np.random.Generator(np.random.PCG64(np.frombuffer(digest[15::-1], "<u4")))


def _series_stream(seed: int, series: Series, origin: int) -> np.random.Generator:
    return _stream(seed, f"series/{series.spec.name}", series.start.value + int(origin) * series.step_nanoseconds)


def _check_request(
    models: Sequence[FittedModel],
    measured: Mapping[str, xr.DataArray],
    origins: pd.DatetimeIndex,
    horizon: int,
    paths: int,
) -> None:
    if horizon < 1 or paths < 1:
        raise ForecastError(f"A fan needs a horizon and paths of at least 1, but got {horizon} and {paths}.")
    if origins.empty or origins.hasnans:
        raise ForecastError("Fans need at least one origin, and every origin must be a time.")
    if len(origins) * paths * horizon * len(models) > MAX_FAN_VALUES:
        raise ForecastError(
            f"{len(origins)} origins x {paths} paths x {horizon} leads x {len(models)} series is more than "
            f"{MAX_FAN_VALUES:,} values. Draw fewer origins at a time, or fewer paths or leads."
        )
    names = [model.spec.name for model in models]
    if len(set(names)) < len(names):
        raise ForecastError(f"Each series needs exactly one model, but the models are of: {', '.join(names)}.")
    if len({model.training.step for model in models}) > 1:
        steps = ", ".join(f"{model.spec.name} {model.training.step}" for model in models)
        raise ForecastError(f"The models of one fan must share a step, but their steps are: {steps}.")
    for name, model in zip(names, models, strict=True):
        if name not in measured:
            raise ForecastError(f"`measured` has no series {name!r}. It has: {', '.join(measured) or 'none'}.")
        if origins.min() < model.training.end:
            raise ForecastError(
                f"The model of {name} was trained on readings up to {model.training.end} UTC, so a forecast from "
                f"{origins.min()} would know its own future. Fit it on the readings before the first origin."
            )
        if origins.max() - model.training.end > MAX_MODEL_AGE:
            raise ForecastError(
                f"The origin {origins.max()} lies more than ten years after the training data of {name}, which end "
                f"at {model.training.end} UTC. Check the year, or fit the model again."
            )
