"""Fans of the default forecaster: its outlook, plus the errors that followed the most similar past origins."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from forecast.adaptive.calibration import BandMisses
from forecast.adaptive.full_model import REACH, FullModel
from forecast.adaptive.grid import OriginGrid
from forecast.adaptive.guidance.shapes import groups_of
from forecast.adaptive.library import LEVEL, ErrorLibrary, Hindcast, age_distance, distances, traits_of
from forecast.adaptive.predictor import AnomalyForecast, Predictor
from forecast.adaptive.tails import Tails, UsualTails
from forecast.compiled import compiled
from forecast.coupling import nearest
from forecast.forecasters.protocol import Fan, Precedents, Request
from forecast.series import DAY, Series

_ANALOGUES = 600
_MIN_ANALOGUES = 250
_MEMORY = 400 * DAY
_LATELY = 21 * DAY
_MIN_LATELY = 48
_CHUNK = 256


class _LeadForecast(NamedTuple):
    """One origin's outlook at each lead of its fan. `leads` are the model's, which a gap makes longer."""

    leads: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    ceiling: np.ndarray
    has_weather: np.ndarray

    @classmethod
    def of(cls, outlook: AnomalyForecast, rows: int | np.ndarray, leads: np.ndarray) -> "_LeadForecast":
        frame, place = outlook.frame, (rows, leads)
        scale = frame.scale[place]
        centre, spread = frame.baseline[place] + scale * outlook.mean[place], scale * outlook.spread[place]
        return cls(leads, centre, spread, scale, frame.ceiling[place], outlook.has_weather[place])


def draw(learnt: FullModel, series: Series, request: Request) -> Iterator[Fan]:
    if series.weather is not None and not learnt.uses_weather:
        request.shortfalls["the weather was not used, because the model was fitted without"] = len(request.origins)
    # After a gap the forecast is the one from the last reading, at leads that are longer by the gap.
    readings = np.flatnonzero(~np.isnan(series.values))
    anchors = readings[np.searchsorted(readings, request.origins) - 1] + 1
    sampler = _Sampler(learnt, learnt.predictor(series), request, anchors)
    for first in range(0, len(anchors), _CHUNK):
        chunk, origins = anchors[first : first + _CHUNK], request.origins[first : first + _CHUNK]
        outlook = sampler.predictor.outlook(learnt.stages, chunk, origins)
        present = traits_of(sampler.predictor.signals, chunk, outlook)
        for row, (anchor, origin) in enumerate(zip(chunk, origins, strict=True)):
            course = sampler.course(outlook, row, anchor, origin)
            yield sampler.fan(course, present[:, row], anchor, request.rng(origin))


class _Sampler:
    def __init__(self, learnt: FullModel, predictor: Predictor, request: Request, anchors: np.ndarray) -> None:
        series, signals = predictor.signals.series, predictor.signals
        self.learnt, self.predictor, self.request, self.series = learnt, predictor, request, series
        self.grid, self.reach, self.day = OriginGrid.of(series), series.steps(REACH), series.steps(DAY)
        self.lately = series.steps(_LATELY) // self.grid.stride
        self.most = np.inf if series.spec.max_value is None else series.spec.max_value
        self.weights = learnt.library.weights(series.spec.kind)
        self.age_distance = age_distance(series, series.steps(_MEMORY) // self.grid.stride, self.reach)
        # What the model got wrong since its training joins the library, so that the fans follow a changing site.
        self.trained, last = learnt.library, anchors.max()
        since = Hindcast.record(predictor, learnt.stages, self.trained.stop, self._latest_point(last))
        added = ErrorLibrary.of(since, self._known_before(last))
        self.traits = np.concatenate([self.trained.traits, added.traits], axis=1)
        self.errors = self.trained.errors, added.errors  # too large to join for every block
        points = {self._latest_point(anchor) for anchor in anchors}
        self.misses = learnt.misses
        if learnt.shapes and learnt.misses and predictor.weather:
            end = int(self.grid.positions(self.trained.stop, self.trained.stop + 1)[0])
            later = BandMisses.record(predictor, learnt.stages, learnt.shapes, end, last - self.reach + 1)
            self.misses = learnt.misses.followed_by(later)
        self.tails = self.at_bound = None
        if series.spec.kind == "wind":
            self.tails = Tails(learnt.tails or UsualTails.of(self.trained), since, self.grid.stride, points)
            # -1 where a reading lies at zero, 1 where it lies at the rating
            at_bound = (signals.values >= signals.limit).astype(np.int8) - (signals.values <= 0)
            self.at_bound = at_bound if at_bound.any() else None

    def course(self, outlook: AnomalyForecast, row: int, anchor: int, origin: int) -> _LeadForecast:
        wanted, reach, day = np.arange(self.request.horizon), self.reach, self.day
        leads, shortfalls = origin - anchor + wanted, self.request.shortfalls
        repeated = leads >= reach
        course = _LeadForecast.of(outlook, row, np.where(repeated, reach - day + (leads - reach) % day, leads))
        if origin > anchor and repeated.any() and self.learnt.guide and self.predictor.weather:
            # On the second day the last reading has little say, so those leads can follow the weather through any gap.
            starts = np.array([max(anchor, origin - day), origin])
            later = self.predictor.outlook(self.learnt.stages, starts, np.array([origin, origin]))
            second = (origin - starts[0] + wanted >= reach).astype(int)
            fresh = _LeadForecast.of(later, second, np.minimum(origin - starts[second] + wanted, reach - 1))
            usable = repeated & fresh.has_weather & (wanted < reach)
            course = _LeadForecast(*(np.where(usable, new, old) for new, old in zip(fresh, course, strict=True)))
            repeated &= ~usable
        if repeated.any():
            shortfalls["leads more than 48 hours after the last reading repeated the day before"] += 1
        if self.learnt.uses_weather and not course.has_weather.all():
            shortfalls["the weather did not cover every lead, and the forecast went on without it"] += 1
        if self.predictor.weather and course.has_weather.any():
            shortfalls.update(self.predictor.weather.shortfalls(origin, len(wanted)))
        return course

    def fan(self, course: _LeadForecast, present: np.ndarray, anchor: int, rng: np.random.Generator) -> Fan:
        first, distance = self._distances(present, anchor)
        usable = np.count_nonzero(np.isfinite(distance))
        rows = nearest(distance, int(np.clip(usable // 4, _MIN_ANALOGUES, _ANALOGUES)))
        unit, shapes = self.learnt.unit, self.learnt.shapes
        centre, spread, ceiling = (
            course.centre * unit,
            course.spread * unit,
            np.minimum(course.ceiling * unit, self.most),
        )

        shaped = course.has_weather & (shapes is not None)
        if shaped.all():
            ordered = np.empty((len(shaped), len(rows)), dtype=np.float32)
        else:
            sample = self._errors(first, course.leads, rows)
            if self.series.spec.kind != "solar":  # the size of its errors at a lead turns on the time of day
                spread *= np.where(shaped, 1.0, self._correction(first + len(distance), course.leads, sample))
            origins = (first + rows) * self.grid.stride - self.grid.offset
            moment = self._latest_point(anchor), present[LEVEL], course.leads
            ordered = self._ordered(sample, origins, moment, 1 - centre / spread, (ceiling - centre) / spread - 1)
        if shapes and self.misses and shaped.any():
            groups = groups_of(self.predictor.signals, course.leads, course.scale)
            errors = shapes.at(
                groups[shaped], (course.centre / course.scale)[shaped], (np.arange(len(rows)) + 0.5) / len(rows)
            )
            ordered[shaped] = _stretched(errors, self.misses.stretch(self.series, anchor - self.reach))
        sample = _rescaled(ordered, centre, spread, self.series.spec.min_value, ceiling)

        # One value from each of `paths` equally likely slices leaves far less noise than independent draws.
        paths = self.request.paths
        chosen = ((np.arange(paths) + rng.random(paths)) * len(rows) / paths).astype(int).clip(max=len(rows) - 1)
        power = self.series.spec.to_power(sample) if self.series.spec.needs_curve else sample
        precedents = Precedents(first, distance, partial(self._errors, first, course.leads))
        return Fan(power.take(chosen, axis=1).T, power.mean(axis=1), precedents, as_power=True)

    def _ordered(
        self,
        sample: np.ndarray,
        origins: np.ndarray,
        moment: tuple[int, float, np.ndarray],
        near_zero: np.ndarray,
        near_rating: np.ndarray,
    ) -> np.ndarray:
        """The errors that followed `origins`, sorted; for wind, with the feedback on the tails at that `moment`."""
        ordered = np.sort(sample, axis=1)
        if self.tails is None:
            return ordered
        if self.at_bound is None:
            return self.tails.widen(ordered, ordered, *moment)
        sample = self.tails.widen(sample, ordered, *moment)
        _keep_at_bounds(sample, self.at_bound, origins, moment[2], near_zero, near_rating)
        return np.sort(sample, axis=1)

    def _correction(self, stop: int, leads: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """A factor for each lead that takes the size of `errors` halfway to that of the errors of the last weeks."""
        end = stop - self.trained.first
        rows = np.arange(max(0, end - self.lately), end, 3)
        rows = rows[np.isfinite(self.traits[0, rows])]
        if len(rows) < _MIN_LATELY:
            return np.ones(len(leads))
        lately = _mean_size(*self.errors, rows)[leads]
        return np.sqrt((lately + 0.01) / (np.abs(errors).mean(axis=1) + 0.01)).clip(0.5, 2.0)

    def _latest_point(self, position: int) -> int:
        return self.grid.count_before(position + 1) - 1

    def _known_before(self, position: int) -> int:
        """The end of the grid points whose whole reach was measured before a position."""
        return self.grid.count_before(position - self.reach + 1)

    def _distances(self, present: np.ndarray, anchor: int) -> tuple[int, np.ndarray]:
        stop = self._known_before(anchor)
        distance = distances(self.traits, present, self.weights, stop - self.trained.first, self.age_distance)
        if np.count_nonzero(np.isfinite(distance)) < _MIN_ANALOGUES and len(distance) < stop - self.trained.first:
            # The last 400 days are nearly all gap: go back to the training data.
            stop = self.trained.stop
            distance = distances(self.traits, present, self.weights, stop - self.trained.first, self.age_distance)
        return stop - len(distance), distance

    def _errors(self, first: int, leads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return _gathered(*self.errors, first - self.trained.first + rows, leads)


def _stretched(ordered: np.ndarray, stretch: float) -> np.ndarray:
    median = ordered[:, [ordered.shape[1] // 2]]
    return median + stretch * (ordered - median)


@compiled
def _gathered(errors: np.ndarray, added: np.ndarray, rows: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Errors (lead, row), with the rows of `added` numbered on from those of `errors`."""
    result = np.empty((len(leads), len(rows)), dtype=errors.dtype)
    for column in range(len(rows)):
        path = errors[rows[column]] if rows[column] < len(errors) else added[rows[column] - len(errors)]
        for lead in range(len(leads)):
            result[lead, column] = path[np.uint64(leads[lead])]
    return result


@compiled
def _mean_size(errors: np.ndarray, added: np.ndarray, rows: np.ndarray) -> np.ndarray:
    total = np.zeros(errors.shape[1], dtype=errors.dtype)
    for row in rows:
        path = errors[row] if row < len(errors) else added[row - len(errors)]
        for lead in range(len(total)):
            total[lead] += abs(path[lead])
    return total / len(rows)


@compiled
def _keep_at_bounds(
    errors: np.ndarray, at_bound: np.ndarray, origins: np.ndarray, leads: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Rescaling would smear the many readings at exactly zero or the rating, so those that land near stay there."""
    for lead in range(len(leads)):
        for column in range(len(origins)):
            bound = at_bound[origins[column] + leads[lead]]
            if (bound < 0 and errors[lead, column] < low[lead]) or (bound > 0 and errors[lead, column] > high[lead]):
                errors[lead, column] = bound * np.inf


@compiled
def _rescaled(
    errors: np.ndarray, centre: np.ndarray, spread: np.ndarray, floor: float, ceiling: np.ndarray
) -> np.ndarray:
    values = np.empty(errors.shape)
    for lead in range(len(errors)):
        middle, size, most = centre[lead], spread[lead], ceiling[lead]
        for column in range(errors.shape[1]):
            values[lead, column] = min(max(errors[lead, column] * size + middle, floor), most)
    return values
