"""Fans of the default forecaster: its outlook, plus the errors that followed the most similar past origins."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecast.adaptive.library import LEVEL, Grid, Hindcast, Library, remoteness, situations
from forecast.adaptive.predictor import Outlook, Predictor
from forecast.adaptive.tails import Tails
from forecast.adaptive.training import REACH, Learnt
from forecast.coupling import nearest
from forecast.forecasters.protocol import Fan, Precedents, Request
from forecast.series import DAY, Series

_ANALOGUES = 600
_MIN_ANALOGUES = 250
_MEMORY = 400 * DAY
_LATELY = 21 * DAY
_MIN_LATELY = 48
_CHUNK = 256


def draw(learnt: Learnt, series: Series, request: Request) -> Iterator[Fan]:
    if series.weather is not None and not learnt.columns:
        request.shortfalls["the weather was not used, because the model was fitted without"] = len(request.origins)
    # After a gap the forecast is the one from the last reading, at leads that are longer by the gap.
    readings = np.flatnonzero(~np.isnan(series.values))
    anchors = readings[np.searchsorted(readings, request.origins) - 1] + 1
    sampler = _Sampler(learnt, learnt.predictor(series), request, anchors)
    for first in range(0, len(anchors), _CHUNK):
        chunk = anchors[first : first + _CHUNK]
        outlook = sampler.predictor.outlook(learnt.stages, chunk)
        present = situations(sampler.predictor.signals, chunk, outlook)
        for row, (anchor, origin) in enumerate(zip(chunk, request.origins[first:], strict=False)):
            leads = sampler.leads(origin - anchor)
            if learnt.columns and not outlook.has_weather[row, leads].all():
                request.shortfalls["the weather did not cover every lead, and the forecast went on without it"] += 1
            yield sampler.fan(outlook, row, present[:, row], anchor, leads, request.rng(origin))


class _Sampler:
    def __init__(self, learnt: Learnt, predictor: Predictor, request: Request, anchors: np.ndarray) -> None:
        series, signals = predictor.signals.series, predictor.signals
        self.predictor, self.request, self.series, self.unit = predictor, request, series, learnt.unit
        self.grid, self.reach = Grid.of(series), series.steps(REACH)
        self.weights = learnt.library.weights(series.spec.kind)
        self.remoteness = remoteness(series, series.steps(_MEMORY) // self.grid.stride, self.reach)
        # What the model got wrong since its training joins the library, so that the fans follow a changing site.
        self.trained, last = learnt.library, anchors.max()
        since = Hindcast.record(predictor, learnt.stages, self.trained.stop, self._latest_point(last))
        self.library = Library.joined([self.trained, Library.of(since, self._known_before(last))])
        points = {self._latest_point(anchor) for anchor in anchors}
        self.tails = Tails(self.trained, since, self.grid.stride, points) if series.spec.kind == "wind" else None
        # -1 where a reading lies at zero, 1 where it lies at the rating, in rows (origin, lead)
        at_bound = (signals.values >= signals.limit).astype(np.int8) - (signals.values <= 0)
        self.at_bound = sliding_window_view(at_bound, self.reach) if at_bound.any() else None

    def leads(self, gap: int) -> np.ndarray:
        """The model's leads for a fan that starts `gap` steps after the last reading."""
        leads, day = gap + np.arange(self.request.horizon), self.series.steps(DAY)
        if leads[-1] >= self.reach:
            self.request.shortfalls["leads more than 48 hours after the last reading repeated the day before"] += 1
        return np.where(leads < self.reach, leads, self.reach - day + (leads - self.reach) % day)

    def fan(
        self, outlook: Outlook, row: int, present: np.ndarray, anchor: int, leads: np.ndarray, rng: np.random.Generator
    ) -> Fan:
        first, distance = self._distances(present, anchor)
        usable = np.count_nonzero(np.isfinite(distance))
        rows = nearest(distance, int(np.clip(usable // 4, _MIN_ANALOGUES, _ANALOGUES)))
        errors = partial(self._errors, first, leads)

        frame = outlook.frame
        scale, ceiling = frame.scale[row, leads, None], frame.ceiling[row, leads, None] * self.unit
        centre = (frame.baseline[row, leads, None] + scale * outlook.mean[row, leads, None]) * self.unit
        spread = scale * outlook.spread[row, leads, None] * self.unit
        sample = errors(rows).astype(float)
        if self.series.spec.kind != "solar":  # the size of its errors at a lead turns on the time of day
            spread *= self._correction(first + len(distance), leads, sample)
        if self.tails:
            sample = self.tails.widen(sample, self._latest_point(anchor), present[LEVEL], leads)
        sample *= spread
        sample += centre
        if self.at_bound is not None and self.series.spec.kind == "wind":
            # Rescaling would smear the many readings at exactly zero or the rating, so those that land near stay there.
            bound = self.at_bound[(first + rows) * self.grid.stride - self.grid.offset].T[leads]
            sample[(bound < 0) & (sample < spread)] = 0.0
            np.copyto(sample, ceiling, where=(bound > 0) & (sample > ceiling - spread))
        np.clip(sample, 0.0, ceiling, out=sample)
        sample.sort(axis=1)

        # One value from each of `paths` equally likely slices leaves far less noise than independent draws.
        paths = self.request.paths
        chosen = ((np.arange(paths) + rng.random(paths)) * len(rows) / paths).astype(int).clip(max=len(rows) - 1)
        point = self.series.spec.to_power(sample).mean(axis=1)
        return Fan(sample.take(chosen, axis=1).T, point, Precedents(first, distance, errors))

    def _correction(self, stop: int, leads: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """A factor (lead, 1) that takes the size of `errors` halfway to that of the errors of the last weeks."""
        end = stop - self.library.first
        rows = np.arange(max(0, end - self.series.steps(_LATELY) // self.grid.stride), end, 3)
        rows = rows[np.isfinite(self.library.traits[0, rows])]
        if len(rows) < _MIN_LATELY:
            return np.ones((len(leads), 1))
        lately = np.abs(self.library.errors[rows]).mean(axis=0)[leads]
        return np.sqrt((lately + 0.01) / (np.abs(errors).mean(axis=1) + 0.01)).clip(0.5, 2.0)[:, None]

    def _latest_point(self, position: int) -> int:
        return self.grid.count_before(position + 1) - 1

    def _known_before(self, position: int) -> int:
        """The end of the grid points whose whole reach was measured before a position."""
        return self.grid.count_before(position - self.reach + 1)

    def _distances(self, present: np.ndarray, anchor: int) -> tuple[int, np.ndarray]:
        stop = self._known_before(anchor)
        distance = self.library.distance(present, self.weights, stop, self.remoteness)
        if np.count_nonzero(np.isfinite(distance)) < _MIN_ANALOGUES and len(distance) < stop - self.library.first:
            # The last 400 days are nearly all gap: go back to the training data.
            stop = self.trained.stop
            distance = self.trained.distance(present, self.weights, stop, self.remoteness)
        return stop - len(distance), distance

    def _errors(self, first: int, leads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.library.errors.take(first - self.library.first + rows, axis=0).T[leads].copy()
