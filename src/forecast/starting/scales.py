"""Scales on which a series' errors are near to normal, and of one size whatever its level.

load   z = log(y + a tenth of the mean), or y / size for a price, less its mean
wind   z = arcsin(sqrt(y / rating)), or sqrt(speed / 12 m/s), less what is usual
solar  z = the normal score of the clearness y / envelope
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from forecast.series import DAY, Series

_OFFSET = 0.1  # of a load's mean; it keeps the logarithm of a load near zero from counting too much
_USUAL_ANGLE, _USUAL_ROOT_OF_SPEED = 0.5, 0.72  # a median of 23 % of the rating, and of 6.2 m/s
_ENVELOPE_DAYS = 14
_DIM = 0.12  # of the envelope's peak; a dimmer step says little about the sky
_USUAL_SKY_DAYS = 4.0  # the usual distribution of clearness counts as so many days of readings
_SCORES = np.linspace(-3, 3, 25)
_USUAL_CLEARNESS = np.interp(_SCORES, [-3, -2, -1, 0, 1, 2, 3], [0.0, 0.08, 0.35, 0.8, 1.0, 1.12, 1.35])


class Scale(Protocol):
    def forward(self, first: int, stop: int) -> np.ndarray:
        """z for these steps of the series; NaN where there is nothing to learn."""

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        """Values (lead, sample) from z."""


def scale_of(series: Series, trained: int) -> Scale:
    """The scale that the first `trained` steps call for."""
    values = np.clip(series.values, series.spec.min_value, series.spec.max_value)
    if series.spec.kind == "solar":
        return Clearness(values, trained, series.steps(DAY))
    if series.spec.kind == "wind":
        if series.spec.quantity == "speed":
            return Speed(values)
        return ShareOfRating(values, series.spec.max_power or 1.25 * np.nanmax(values[:trained]) or 1.0)
    mean, size = np.nanmean(values[:trained]), np.nanmean(np.abs(values[:trained])) or 1.0
    if series.spec.min_value < 0:
        return Linear(values, mean, size)
    return Logarithmic(values, _OFFSET * size, np.nanmean(np.log(values[:trained] + _OFFSET * size)))


@dataclass(frozen=True, eq=False)
class Linear:
    values: np.ndarray
    centre: float
    size: float

    def forward(self, first: int, stop: int) -> np.ndarray:
        return (self.values[first:stop] - self.centre) / self.size

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        return self.centre + self.size * scaled


@dataclass(frozen=True, eq=False)
class Logarithmic:
    values: np.ndarray
    offset: float
    centre: float

    def forward(self, first: int, stop: int) -> np.ndarray:
        return np.log(self.values[first:stop] + self.offset) - self.centre

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        return np.exp(scaled + self.centre) - self.offset


@dataclass(frozen=True, eq=False)
class Speed:
    values: np.ndarray

    def forward(self, first: int, stop: int) -> np.ndarray:
        return np.sqrt(self.values[first:stop] / 12) - _USUAL_ROOT_OF_SPEED

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        return 12 * np.maximum(scaled + _USUAL_ROOT_OF_SPEED, 0.0) ** 2


@dataclass(frozen=True, eq=False)
class ShareOfRating:
    values: np.ndarray
    rating: float

    def forward(self, first: int, stop: int) -> np.ndarray:
        return np.arcsin(np.sqrt(np.minimum(self.values[first:stop] / self.rating, 1.0))) - _USUAL_ANGLE

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        return self.rating * np.sin(np.clip(scaled + _USUAL_ANGLE, 0.0, np.pi / 2)) ** 2


class Clearness:
    """The envelope is the best of the last 14 days at each time of day. The first 14 share that of their end."""

    def __init__(self, values: np.ndarray, trained: int, day: int) -> None:
        # Days are counted so that one ends with the training data.
        self.day, self.lead_in = day, -trained % day
        margins = self.lead_in, -(len(values) + self.lead_in) % day
        table = np.pad(values, margins, constant_values=np.nan).reshape(-1, day)
        ends = np.maximum(np.arange(len(table) + 1), min((trained + self.lead_in) // day, _ENVELOPE_DAYS))
        read = np.flatnonzero(~np.isnan(table).all(axis=1))
        made = {end: _envelope(table[read[read < end][-_ENVELOPE_DAYS:]]) for end in set(ends)}
        self.envelopes = np.array([made[end] for end in ends])
        bright = np.where(self.envelopes > _DIM * self.envelopes.max(axis=1, keepdims=True), self.envelopes, np.nan)
        self.clearness = (table / bright[:-1]).ravel()[self.lead_in :]
        days = np.count_nonzero(~np.isnan(values[:trained])) / day
        self.quantiles = _clearness_quantiles(self.clearness[:trained], bright.ravel()[self.lead_in :][:trained], days)

    def forward(self, first: int, stop: int) -> np.ndarray:
        return np.interp(self.clearness[first:stop], self.quantiles, _SCORES)

    def back(self, scaled: np.ndarray, origin: int) -> np.ndarray:
        row, slot = divmod(origin + self.lead_in, self.day)
        envelope = self.envelopes[row, (slot + np.arange(len(scaled))) % self.day]
        return envelope[:, None] * np.interp(scaled, _SCORES, self.quantiles)


def _envelope(days: np.ndarray) -> np.ndarray:
    """The highest of readings (day, step of the day), smoothed by day, where light off clouds makes it jagged."""
    best, slots = np.fmax.reduce(days, axis=0), np.arange(days.shape[1])
    best = np.interp(slots, slots[~np.isnan(best)], best[~np.isnan(best)], period=len(slots))
    apart = len(slots) // 48
    return best + (np.roll(best, apart) + np.roll(best, -apart) - 2 * best) / 4 * (best > 0.3 * best.max())


def _clearness_quantiles(clearness: np.ndarray, weight: np.ndarray, days: float) -> np.ndarray:
    """At `_SCORES`, of a mixture of the usual distribution and that of the readings."""
    from scipy.special import ndtr

    order = np.argsort(clearness)[: np.count_nonzero(~np.isnan(clearness))]
    if not len(order):
        return _USUAL_CLEARNESS
    grid, weight = np.linspace(0, 2, 401), weight[order]
    own = np.interp(grid, clearness[order], (np.cumsum(weight) - weight / 2) / weight.sum(), left=0, right=1)
    usual = np.interp(grid, _USUAL_CLEARNESS, ndtr(_SCORES), right=1)
    return np.interp(ndtr(_SCORES), (days * own + _USUAL_SKY_DAYS * usual) / (days + _USUAL_SKY_DAYS), grid)
