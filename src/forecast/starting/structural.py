"""The simple model, which serves from two days of readings on: a structural time series with usual sizes as its prior.

On a scale that makes its errors near to normal (`scales`), the series is a sum of processes (`processes`): noise,
swings over hours and days, a daily profile, a weekend. A Kalman filter (`kalman`) tracks them. The variance of each
group of processes is drawn towards what is usual for the kind of series:

    variance = (variance * shocks + PRIOR_SHOCKS * size * usual) / (seen + PRIOR_SHOCKS)

is repeated until it settles. `seen` is how many of the group's shocks the readings have shown, `shocks` their summed
squares, and `size` how much more volatile than usual the series is as a whole.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache, partial

import numpy as np
import xarray as xr

from forecast.adaptive.grid import OriginGrid
from forecast.blending import back_cast_origins, levels_by_origin
from forecast.compiled import compiled
from forecast.forecasters.protocol import Fan, Precedents, Request
from forecast.series import DAY, Series
from forecast.starting.kalman import KalmanFilter
from forecast.starting.processes import GROUPS, LatentProcesses
from forecast.starting.scales import scale_of
from forecast.storing import arrays_of, from_arrays

MIN_READINGS = 2 * DAY
_WINDOW = 28 * DAY
_ROUNDS, _PRIOR_SHOCKS = 6, 3.0
# How far `size` follows the readings. A calm week says little of the next, and clearness has its scale already.
_OWN_SIZE = {"load": 1.0, "wind": 0.3, "solar": 0.0}
_VOLATILITY_ROUNDS, _EVEN_VOLATILITY_DAYS = (2, 4), 3.0
_HEAVY_TAILS = {"load": 0.04, "wind": 0.01, "solar": 0.0}
_UNSEEN_DAYS = {"load": 0.7, "wind": 0.6, "solar": 0.6}  # bands are wider by this over the days of history
_WIDER = {"load": 1.0, "wind": 1.0, "solar": 1.1}
_UNSTRETCHED_DAYS = 7.0
_MEAN_OF_NORMAL_SIZE = np.sqrt(2 / np.pi)
_BACK_CAST_LEVELS = (np.arange(4, 64, 8) + 0.5) / 64
# A fan goes through the scale and the curve at these normal scores alone, and its values lie between the results.
_SCORES = np.linspace(-3.72, 3.72, 63)
_CHANCES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_PAST, _NOISE, _CHUNK = 400 * DAY, 65521, 4096
_UNREAD = 50.0  # the distance of a past origin without errors of its own, which serves only if others are lacking


@dataclass(frozen=True, eq=False)
class StructuralModel:
    """What was learnt from the training data from step `first` on.

    Attributes
    ----------
    variances
        Of each group of processes.
    volatility
        The size of the volatile processes at each step of the day.
    stretch
        The factor on the standard deviation at each lead of a day; later leads keep the last.
    errors
        The errors one step ahead, in standard deviations.
    mean, covariance
        The filter's state at the end of the training data.
    """

    first: np.ndarray
    variances: np.ndarray
    volatility: np.ndarray
    stretch: np.ndarray
    errors: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def learn(cls, training: Series) -> tuple["StructuralModel", np.ndarray]:
        """The model, and its mean forecasts (origin, lead) over a day from `back_cast_origins`."""
        first = int(np.flatnonzero(~np.isnan(training.values))[-training.steps(_WINDOW) :][0])
        window, day = _from_step(training, first), training.steps(DAY)
        processes, scale = LatentProcesses.of(window, len(window) + day), scale_of(window, len(window))
        values = np.append(scale.forward(0, len(window)), np.full(day, np.nan))
        variances, volatility = _estimate(window.spec.kind, processes, values[: len(window)], day)

        kalman = KalmanFilter.unread(processes.memory, variances[processes.group] * processes.share)
        loadings = processes.with_volatility(volatility).loadings(0, len(values))
        origins, typical = back_cast_origins(training) - first, _heavy_tailed(window, _scores(_BACK_CAST_LEVELS))
        errors, (means, missed), done = np.empty(len(window)), np.empty((2, len(origins), day)), 0
        for row, origin in enumerate(origins):
            errors[done:origin], done = kalman.read(values[done:origin], loadings[done:origin]), origin
            mean, deviation = kalman.predict(loadings[origin : origin + day])
            missed[row] = np.abs(values[origin : origin + day] - mean) / deviation
            means[row] = scale.back(mean[:, None] + deviation[:, None] * typical, origin).sum(axis=1) / len(typical)
        errors[done:] = kalman.read(values[done : len(window)], loadings[done : len(window)])
        stretch = _stretch(missed, window)
        return cls(np.array(first), variances, volatility, stretch, errors, kalman.mean, kalman.covariance), means

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(arrays_of(self, "structural"))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "StructuralModel":
        return from_arrays(cls, dataset, "structural")

    def draw(self, series: Series, request: Request) -> Iterator[Fan]:
        window, horizon, done = _from_step(series, int(self.first)), request.horizon, len(self.errors)
        processes = LatentProcesses.of(window, len(window) + horizon).with_volatility(self.volatility)
        variance, scale = self.variances[processes.group] * processes.share, scale_of(window, done)
        kalman = KalmanFilter(processes.memory, variance, self.mean.copy(), self.covariance.copy())
        past, values = _PastErrors(window, self.errors), scale.forward(0, len(window))
        # After a gap, the leads count from the last reading.
        origins, readings = request.origins - int(self.first), np.flatnonzero(~np.isnan(window.values))
        anchors = readings[np.searchsorted(readings, origins) - 1] + 1
        errors, leads = _heavy_tailed(window, _SCORES), np.arange(horizon)
        for origin, anchor, levels in zip(origins.tolist(), anchors.tolist(), levels_by_origin(request), strict=True):
            for first in range(done, origin, _CHUNK):
                stop = min(first + _CHUNK, origin)
                past.errors[first:stop] = kalman.read(values[first:stop], processes.loadings(first, stop))
            done, loadings = origin, processes.loadings(origin, origin + horizon)
            mean, deviation = kalman.predict(loadings)
            spread = deviation * self.stretch.take(origin - anchor + leads, mode="clip") * past.volatility_at(anchor)
            power = series.spec.to_power(scale.back(mean[:, None] + spread[:, None] * errors, origin))
            sample, point = _between_scores(power, _scores(levels))
            then = KalmanFilter(kalman.memory, variance, kalman.mean, kalman.covariance.copy())
            yield Fan(sample.T, point, past.precedents(origin, partial(then.cholesky, loadings)), as_power=True)


@compiled
def _between_scores(power: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From values (lead, score) at `_SCORES`: those at other `scores` by interpolation, and the mean."""
    places = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    below = places.astype(np.uint64)
    shares, sample, mean = places - below, np.empty((len(power), len(scores))), np.empty(len(power))
    for lead in range(len(power)):
        known, own = power[lead], sample[lead]
        rise, most = known[1:] - known[:-1], known.max()  # Rounding must not lift a value over the rating.
        for column in range(len(scores)):
            own[column] = min(known[below[column]] + shares[column] * rise[below[column]], most)
        mean[lead] = min((known * _CHANCES).sum(), most)
    return sample, mean


def _from_step(series: Series, first: int) -> Series:
    return replace(series, start=series.start + first * series.step, values=series.values[first:], outcomes=None)


def _estimate(kind: str, processes: LatentProcesses, values: np.ndarray, day: int) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each group, and the volatility at each step of the day."""
    usual, volatility = np.array([group.usual for group in GROUPS[kind]]), np.ones(day)
    variances, known = usual, ~np.isnan(values)
    loadings = processes.loadings(0, len(values))
    for number in range(_ROUNDS if known.any() else 0):
        kalman = KalmanFilter.unread(processes.memory, variances[processes.group] * processes.share)
        errors, *sums = kalman.evidence(values, loadings)
        shocks, seen = (np.bincount(processes.group, each, len(usual)).clip(1e-9) for each in sums)
        volatile = np.average(np.log(variances * shocks / seen / usual), weights=seen / (seen + _PRIOR_SHOCKS))
        prior = np.exp(_OWN_SIZE[kind] * volatile) * usual
        variances = np.maximum((variances * shocks + _PRIOR_SHOCKS * prior) / (seen + _PRIOR_SHOCKS), 1e-6 * usual)
        if number in _VOLATILITY_ROUNDS and processes.volatile.any():
            slots, sizes = processes.rows[: len(values)][known] % day, np.abs(errors[known]) + 1e-9
            total, count = (_smoothed(np.bincount(slots, each, day)) for each in (sizes / sizes.mean(), None))
            volatility = (total * volatility + _EVEN_VOLATILITY_DAYS) / (count + _EVEN_VOLATILITY_DAYS)
            loadings = processes.with_volatility(volatility).loadings(0, len(values))
    return variances, volatility


def _smoothed(by_step: np.ndarray) -> np.ndarray:
    """Round the clock, with a normal kernel of one hour."""
    turns = np.arange(len(by_step) // 2 + 1)
    return np.fft.irfft(np.fft.rfft(by_step) * np.exp(-0.5 * (2 * np.pi * turns / 24) ** 2), len(by_step)).clip(0.0)


def _stretch(missed: np.ndarray, window: Series) -> np.ndarray:
    """From the sizes of the back-cast's errors (origin, lead), pooled over leads within a factor of about two."""
    kind, days, lead = window.spec.kind, window.known * window.step / DAY, np.log(1 + np.arange(missed.shape[1]))
    near = np.exp(-(np.subtract.outer(lead, lead) ** 2))
    total, count = near @ np.nansum(missed, axis=0), near @ np.count_nonzero(~np.isnan(missed), axis=0)
    found = ((total + 1e-9) / (count * _MEAN_OF_NORMAL_SIZE + 1e-9)).clip(0.5, 3.0)
    tested = days - MIN_READINGS / DAY
    return _WIDER[kind] * found ** max(0.0, tested / (tested + _UNSTRETCHED_DAYS)) * (1 + _UNSEEN_DAYS[kind] / days)


def _scores(levels: np.ndarray) -> np.ndarray:
    """Quantiles of the standard normal distribution, within the range of `_SCORES`."""
    from scipy.special import ndtri

    return ndtri(np.minimum(np.maximum(levels, 1e-4), 1 - 1e-4))


def _heavy_tailed(series: Series, scores: np.ndarray) -> np.ndarray:
    """Normal scores as errors that have the same mean size, and heavier tails."""
    heavy = _HEAVY_TAILS[series.spec.kind]
    return scores * (1 + heavy * scores**2) / (1 + 2 * heavy)


class _PastErrors:
    """The errors one step ahead, which say how volatile the series is, and lend their course to the paths.

    A path is the model's response to the errors that followed a past origin, so series that erred together do so
    again. Where there is no error, in a gap or before the history, a fixed random number stands in.
    """

    def __init__(self, window: Series, trained: np.ndarray) -> None:
        self.errors, self._grid = np.append(trained, np.full(len(window) - len(trained), np.nan)), OriginGrid.of(window)
        self._usual_size = np.nansum(np.abs(trained)) / max(1, np.count_nonzero(~np.isnan(trained))) + 0.01
        self._fading = np.exp(-np.arange(4 * window.steps(DAY))[::-1] / window.steps(DAY))
        self._few_hours = window.steps(timedelta(hours=3))
        self._noise = _fixed_noise(window.spec.name)
        self._age = np.linspace(0.5, 0.0, window.steps(_PAST) // self._grid.stride, dtype=np.float32)
        points = self._grid.positions(self._grid.count_before(0), self._grid.count_before(len(window)))
        self._unread = _UNREAD * np.append(np.ones(len(self._age)), np.isnan(window.values[points])).astype(np.float32)

    def volatility_at(self, origin: int) -> float:
        """A factor that takes the bands halfway to the size of the last day's errors."""
        return _volatility(self.errors[:origin], self._fading, self._usual_size, self._few_hours)

    def precedents(self, origin: int, cholesky: partial[np.ndarray]) -> Precedents:
        stop = self._grid.count_before(origin)
        first, distance = stop - len(self._age), self._unread[stop - self._grid.count_before(0) :][: len(self._age)]

        def errors(rows: np.ndarray) -> np.ndarray:
            origins = (first + rows) * self._grid.stride - self._grid.offset
            return _responses(cholesky().astype(np.float32), self.errors[:origin], origins, self._noise)

        return Precedents(first, distance + self._age, errors)


@lru_cache(maxsize=16)
def _fixed_noise(name: str) -> np.ndarray:
    return np.random.default_rng(zlib.crc32(name.encode())).standard_normal(_NOISE, np.float32)


@compiled
def _volatility(errors: np.ndarray, fading: np.ndarray, usual_size: float, usual_weight: int) -> float:
    total, mass = float(usual_weight), float(usual_weight)
    for back in range(1, min(len(errors), len(fading)) + 1):
        if not np.isnan(errors[-back]):
            total, mass = total + fading[-back] * abs(errors[-back]) / usual_size, mass + fading[-back]
    return np.sqrt(total / mass)


@compiled
def _responses(factor: np.ndarray, errors: np.ndarray, origins: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The lower triangular `factor` times the errors from each of `origins` on, as (lead, origin)."""
    shocks = np.empty((len(factor), len(origins)), dtype=np.float32)
    for column in range(len(origins)):
        spare = origins[column] * 7919 % len(noise)
        for lead in range(len(factor)):
            step = origins[column] + lead
            if 0 <= step < len(errors) and not np.isnan(errors[step]):
                shocks[lead, column] = errors[step]
            else:
                shocks[lead, column] = noise[(spare + lead) % len(noise)]
    result = np.zeros(shocks.shape, dtype=np.float32)
    for lead in range(len(factor)):
        total = result[lead]
        for before in range(lead + 1):
            weight, shock = factor[lead, before], shocks[before]
            for column in range(len(origins)):
                total[column] += weight * shock[column]
    return result
