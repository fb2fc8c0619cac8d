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
from forecast.blending import levels_by_origin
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
_TILE = 16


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
    levels = levels_by_origin(request)
    for first in range(0, len(anchors), _CHUNK):
        chunk, origins = anchors[first : first + _CHUNK], request.origins[first : first + _CHUNK]
        outlook = sampler.predictor.outlook(learnt.stages, chunk, origins)
        present = traits_of(sampler.predictor.signals, chunk, outlook).T.copy()
        # Small steps take half as long in a loop of their own, where the samples do not push them out of the cache.
        courses = [sampler.course(outlook, row, *each) for row, each in enumerate(zip(chunk, origins, strict=True))]
        for row, course in enumerate(courses):
            yield sampler.fan(course, present[row], int(chunk[row]), next(levels))


class _Sampler:
    def __init__(self, learnt: FullModel, predictor: Predictor, request: Request, anchors: np.ndarray) -> None:
        series, signals = predictor.signals.series, predictor.signals
        self.learnt, self.predictor, self.request, self.series = learnt, predictor, request, series
        self.grid, self.reach, self.day = OriginGrid.of(series), series.steps(REACH), series.steps(DAY)
        self.lately = series.steps(_LATELY) // self.grid.stride
        self.most = np.inf if series.spec.max_value is None else series.spec.max_value
        self.weights = learnt.library.weights(series.spec.kind)
        self.age_distance = age_distance(
            series.spec.kind, self.grid.stride / self.day, series.steps(_MEMORY) // self.grid.stride, REACH / DAY
        )
        # What the model got wrong since its training joins the library, so that the fans follow a changing site.
        self.trained, last = learnt.library, anchors.max()
        since = Hindcast.record(predictor, learnt.stages, self.trained.stop, self._latest_point(last))
        added = ErrorLibrary.of(since, self._known_before(last))
        self.traits = np.concatenate([self.trained.traits, added.traits], axis=1)
        self.usable_before = np.append(0, np.cumsum(np.isfinite(self.traits[0])))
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

    def fan(self, course: _LeadForecast, present: np.ndarray, anchor: int, levels: np.ndarray) -> Fan:
        """The fan, with a value at each of the `levels` of probability."""
        first, distance, usable = self._distances(present, anchor)
        rows = nearest(distance, min(max(usable // 4, _MIN_ANALOGUES), _ANALOGUES))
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
                start = first - self.trained.first
                spread *= self._correction(start + len(distance), start + rows, course.leads, shaped)
            moment = self._latest_point(anchor), present[LEVEL], course.leads
            ordered = self._ordered(sample, first + rows, moment, (centre, spread, ceiling))
        if shapes and self.misses and shaped.any():
            groups = groups_of(self.predictor.signals, course.leads, course.scale)
            errors = shapes.at(
                groups[shaped], (course.centre / course.scale)[shaped], (np.arange(len(rows)) + 0.5) / len(rows)
            )
            ordered[shaped] = _stretched(errors, self.misses.stretch(self.series, anchor - self.reach))
        sample = _rescaled(ordered, centre, spread, self.series.spec.min_value, ceiling)

        power = self.series.spec.to_power(sample) if self.series.spec.needs_curve else sample
        precedents = Precedents(first, distance, partial(self._errors, first, course.leads))
        return Fan(_at_levels(power, levels).T, power.mean(axis=1), precedents, as_power=True)

    def _ordered(
        self, sample: np.ndarray, points: np.ndarray, moment: tuple[int, float, np.ndarray], now: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """The errors that followed the grid `points`, sorted; for wind, with the feedback on the tails at a `moment`.

        `now` is the present centre, spread and ceiling.
        """
        if self.tails is None or self.at_bound is None:
            sample.sort(axis=1)
            return sample if self.tails is None else self.tails.widen(sample, sample, *moment)
        (centre, spread, ceiling), origins = now, points * self.grid.stride - self.grid.offset
        sample = self.tails.widen(sample, np.sort(sample, axis=1), *moment)
        _keep_at_bounds(sample, self.at_bound, origins, moment[2], 1 - centre / spread, (ceiling - centre) / spread - 1)
        sample.sort(axis=1)
        return sample

    def _correction(self, stop: int, analogues: np.ndarray, leads: np.ndarray, shaped: np.ndarray) -> np.ndarray:
        """For each lead that is not `shaped`, a factor that takes the analogues' errors halfway to the last weeks'.

        `stop` and `analogues` are rows of the library.
        """
        rows = np.arange(max(0, stop - self.lately), stop, 3)
        rows = rows[np.isfinite(self.traits[0].take(rows))]
        if len(rows) < _MIN_LATELY:
            return np.ones(len(leads))
        return _halfway(_mean_size(*self.errors, rows, leads), _mean_size(*self.errors, analogues, leads), shaped)

    def _latest_point(self, position: int) -> int:
        return self.grid.count_before(position + 1) - 1

    def _known_before(self, position: int) -> int:
        """The end of the grid points whose whole reach was measured before a position."""
        return self.grid.count_before(position - self.reach + 1)

    def _distances(self, present: np.ndarray, anchor: int) -> tuple[int, np.ndarray, int]:
        """The first grid point that is remembered, the distances from there on, and how many of them are finite."""
        stop, memory = self._known_before(anchor) - self.trained.first, len(self.age_distance)
        if stop > memory and self.usable_before[stop] - self.usable_before[stop - memory] < _MIN_ANALOGUES:
            stop = len(self.trained.errors)  # The last 400 days are nearly all gap: go back to the training data.
        distance = distances(self.traits, present, self.weights, stop, self.age_distance)
        start = stop - len(distance)
        return self.trained.first + start, distance, int(self.usable_before[stop] - self.usable_before[start])

    def _errors(self, first: int, leads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return _gathered(*self.errors, first - self.trained.first + rows, leads)


def _stretched(ordered: np.ndarray, stretch: float) -> np.ndarray:
    median = ordered[:, [ordered.shape[1] // 2]]
    return median + stretch * (ordered - median)


@compiled
def _gathered(errors: np.ndarray, added: np.ndarray, rows: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Errors (lead, row), with the rows of `added` numbered on from those of `errors`."""
    result = np.empty((len(leads), len(rows)), dtype=errors.dtype)
    # A few rows at a time are copied whole and then turned, which lets the processor fetch them side by side.
    tile = np.empty((_TILE, leads.max() + 1), dtype=errors.dtype)
    for first in range(0, len(rows), _TILE):
        some = rows[first : first + _TILE]
        for place, row in enumerate(some):
            path = errors[row] if row < len(errors) else added[row - len(errors)]
            for lead in range(tile.shape[1]):
                tile[place, lead] = path[lead]
        for lead in range(len(leads)):
            own, source = result[lead, first:], np.uint64(leads[lead])
            for place in range(len(some)):
                own[place] = tile[place, source]
    return result


@compiled
def _mean_size(errors: np.ndarray, added: np.ndarray, rows: np.ndarray, leads: np.ndarray) -> np.ndarray:
    total = np.zeros(leads.max() + 1, dtype=errors.dtype)
    for row in rows:
        path = errors[row] if row < len(errors) else added[row - len(errors)]
        for lead in range(len(total)):
            total[lead] += abs(path[lead])
    return total[leads] / len(rows)


@compiled
def _halfway(wanted: np.ndarray, size: np.ndarray, left_alone: np.ndarray) -> np.ndarray:
    return np.where(left_alone, 1.0, np.sqrt((wanted + 0.01) / (size + 0.01)).clip(0.5, 2.0))


@compiled
def _at_levels(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The values (lead, level) of a sorted sample (lead, rank) at levels of probability."""
    ranks = np.minimum(levels * ordered.shape[1], ordered.shape[1] - 1).astype(np.uint64)
    values = np.empty((len(ordered), len(ranks)))
    for lead in range(len(ordered)):
        own, source = values[lead], ordered[lead]
        for place in range(len(ranks)):
            own[place] = source[ranks[place]]
    return values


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
