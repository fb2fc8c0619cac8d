"""Put estimates of the available power in place of curtailed readings, each from the steps up to it alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import xarray as xr

from forecast.curtailment.censored import AT_LEAST, AT_MOST, EXACT, MISSING, Censored, CensoredReadings
from forecast.curtailment.envelope import clear_sky, clear_sky_around
from forecast.filters import filtered
from forecast.series import DAY, Series, as_utc
from forecast.spec import SeriesSpec
from forecast.storing import arrays_of, from_arrays, if_stored
from forecast.weather import WeatherColumn, is_direction, weather_columns

_MIN_FREE = 2 * DAY
_FITTED_STEP = timedelta(minutes=30)
_TWILIGHT = 0.01  # of the peak
_MOSTLY = 0.5
_PREFIX = "curtailment"
_SEED = int.from_bytes(_PREFIX.encode())  # not 0, which a simulated series is likely to have been drawn with
_Sky = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def curtailed_steps(series: Series, measured: xr.DataArray) -> np.ndarray | None:
    """The readings that the coordinate `curtailed` marks. Only the power of wind or sun can be curtailed."""
    if "curtailed" not in measured.coords or series.spec.kind == "load" or series.spec.needs_curve:
        return None
    steps = series.positions(as_utc(measured.indexes["time"]), "measurement at")
    marks = np.zeros(len(series), dtype=bool)
    marks[steps[(steps >= 0) & (steps < len(series)) & (measured.coords["curtailed"].values > 0)]] = True
    return marks & ~np.isnan(series.values)


@dataclass(frozen=True, eq=False)
class _Context:
    """The `delivered` power and its `marks` in training, the filter's last `state`, and an index of the weather.

    That index is the sum of the columns, less their `centres`, times `weights`.
    """

    delivered: np.ndarray
    marks: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    state: np.ndarray


def learn_available(training: Series, curtailed: np.ndarray, notes: list[str]) -> tuple[Series, xr.Dataset]:
    """The training data as available power, and what `as_available` needs to go on from them."""
    known = training.known
    if known - curtailed.sum() < training.steps(_MIN_FREE) or np.nanmax(training.values) <= 0:
        if curtailed.any():
            notes.append(
                f"Curtailed: {curtailed.sum()} of {known} steps. Too few others are left to learn the available power "
                "from, so the delivered power was used, and forecasts may be too low."
            )
        return training, xr.Dataset()
    names = _plain_columns(training)
    weather = _weather(training, names)
    context = _Context(training.values, curtailed.astype(np.int8), *_index(training, curtailed, weather), np.zeros(5))
    readings = _readings(training, curtailed, context, weather)
    model = Censored.fit(readings, training.spec.kind, training.steps(_FITTED_STEP))
    available = _filled(training, curtailed, model, readings, context.state, 0)
    if curtailed.any():
        more = np.nansum(available.values) / np.nansum(training.values.clip(0.0)) - 1
        notes.append(
            f"Curtailed: {curtailed.sum()} of {known} steps. The available energy is estimated from the others at "
            f"{100 * more:.0f} % above what was delivered."
        )
    if curtailed.sum() > _MOSTLY * np.count_nonzero(readings.status):
        notes.append("Most steps were curtailed, so the estimate of the available power is rough.")
    variables = arrays_of(model, _PREFIX) | arrays_of(context, _PREFIX)
    return available, xr.Dataset(variables, attrs={f"{_PREFIX}_weather": "\n".join(names)})


def estimate_available(measured: xr.DataArray, spec: SeriesSpec) -> xr.Dataset | None:
    """What a unit could have given, judged afterwards from its whole history. None if too little was left uncurtailed.

    `measured` is the delivered power along `time`, with the boolean coordinate `curtailed`. The result has the
    `expected` power, and `low` and `high`: the 2.5 % and 97.5 % quantiles of each step.
    """
    series = Series.from_measured(measured, spec)
    curtailed = curtailed_steps(series, measured)
    if curtailed is None or series.known - curtailed.sum() < series.steps(_MIN_FREE) or np.nanmax(series.values) <= 0:
        return None
    context = _Context(series.values, curtailed.astype(np.int8), np.zeros(0), np.zeros(0), np.zeros(5))
    readings = _readings(series, curtailed, context, np.zeros((len(series), 0)), clear_sky_around)
    model = Censored.fit(readings, spec.kind, series.steps(_FITTED_STEP))
    wanted = np.flatnonzero(curtailed & (readings.status == AT_LEAST))
    power = {name: series.values.copy() for name in ("expected", "low", "high")}
    for name, level in (("low", 0.025), ("high", 0.975)):
        levels, most = np.full(len(wanted), level), spec.max_power or np.inf
        power["expected"][wanted], power[name][wanted] = model.estimate(readings, np.zeros(5), wanted, levels, most)
    return xr.Dataset({name: ("time", values) for name, values in power.items()}, {"time": measured["time"].values})


def as_available(series: Series, curtailed: np.ndarray, parameters: xr.Dataset) -> Series | None:
    """The series with estimates for the curtailed steps after its training data, or None if none can be made."""
    if (model := if_stored(Censored, parameters, _PREFIX)) is None:
        return None
    context = from_arrays(_Context, parameters, _PREFIX)
    trained = len(context.delivered)
    delivered = replace(series, values=np.append(context.delivered, series.values[trained:]))
    weather = _weather(series, parameters.attrs[f"{_PREFIX}_weather"].splitlines())
    readings = _readings(delivered, np.append(context.marks > 0, curtailed[trained:]), context, weather)[trained:]
    return _filled(series, curtailed, model, readings, context.state.copy(), trained)


def _filled(
    series: Series, curtailed: np.ndarray, model: Censored, readings: CensoredReadings, state: np.ndarray, first: int
) -> Series:
    from scipy.special import ndtr

    # One draw for each step, as persistent as the error, gives the fans the uncertainty of these estimates.
    memory = float(model.memory.mean())
    shocks = np.random.default_rng(_SEED).standard_normal(len(series))
    noise = filtered([np.sqrt(1 - memory**2)], [1, -memory], shocks)[0]
    wanted = np.flatnonzero(curtailed[first:] & (readings.status == AT_LEAST))
    values, outcomes = series.values.copy(), series.values.copy()
    values[first + wanted], outcomes[first + wanted] = model.estimate(
        readings, state, wanted, ndtr(noise[first + wanted]), series.spec.max_power or np.inf
    )
    return replace(series, values=values, outcomes=outcomes)


def _readings(
    series: Series, curtailed: np.ndarray, context: _Context, weather: np.ndarray, sky: _Sky = clear_sky
) -> CensoredReadings:
    rating, power = series.spec.max_power, np.nan_to_num(series.values).clip(0.0, series.spec.max_power)
    scale, lit = _scale(series, curtailed, np.nanmax(context.delivered), sky)
    status = np.select(
        [np.isnan(series.values) | ~lit, curtailed | (power >= (rating or np.inf)), power <= 0],
        [MISSING, AT_LEAST, AT_MOST],
        EXACT,
    )
    index = np.nan_to_num(np.einsum("ic,c->i", weather - context.centres, context.weights)).clip(-4.0, 4.0)
    inputs = [np.ones(len(series)), *([index, np.abs(index)] if weather.shape[1] else [])]
    angle = 2 * np.pi * (np.arange(len(series)) % series.steps(DAY)) / series.steps(DAY)
    return CensoredReadings(power, status, np.column_stack([*inputs, np.cos(angle), np.sin(angle)]), scale)


def _scale(series: Series, curtailed: np.ndarray, peak: float, sky: _Sky = clear_sky) -> tuple[np.ndarray, np.ndarray]:
    """The most that each step could give, and whether that is anything."""
    if series.spec.kind == "wind":
        return np.full(len(series), series.spec.max_power or 1.2 * peak), np.ones(len(series), dtype=bool)
    envelope = sky(series.values, curtailed, series.steps(DAY))
    return np.maximum(envelope, _TWILIGHT * peak), envelope > _TWILIGHT * peak


def _plain_columns(series: Series) -> list[str]:
    if series.weather is None:
        return []
    names = [name for name in weather_columns(series.weather) if not is_direction(name, series.weather[name].values)]
    covered = ~np.isnan(_weather(series, names))
    return [name for name, own in zip(names, covered.T, strict=True) if own.mean() > 0.5]


def _weather(series: Series, names: list[str]) -> np.ndarray:
    """The latest forecast (step, column) for each step."""
    steps, table = np.arange(len(series)), np.full((len(series), len(names)), np.nan)
    for column, name in enumerate([] if series.weather is None else names):
        table[:, column] = WeatherColumn(series, name).at(steps, steps[:, None])[:, 0]
    return table


def _index(series: Series, curtailed: np.ndarray, weather: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and weights of a ridge regression of the power on the weather, scaled to a variance of one."""
    scale, lit = _scale(series, curtailed, np.nanmax(series.values))
    rows = lit & ~np.isnan(series.values + weather.sum(axis=1))
    if not weather.shape[1] or rows.sum() < 48:
        return np.zeros(weather.shape[1]), np.zeros(weather.shape[1])
    centres, deviation = weather[rows].mean(axis=0), weather[rows].std(axis=0) + 1e-9
    standard, share = (weather[rows] - centres) / deviation, (series.values / scale)[rows]
    slopes = np.linalg.solve(standard.T @ standard + 100 * np.eye(len(centres)), standard.T @ (share - share.mean()))
    return centres, slopes / (((standard @ slopes).std() + 1e-9) * deviation)
