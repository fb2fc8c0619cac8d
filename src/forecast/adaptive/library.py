"""The errors that followed past origins, and how like the present those origins were."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from forecast.adaptive.grid import OriginGrid
from forecast.adaptive.predictor import AnomalyForecast, Predictor, Refinement
from forecast.adaptive.signals import HOUR, SeriesSignals
from forecast.compiled import compiled

_YEAR_DAYS = 365.25
_MAX_MISSING = 0.25
_CHUNK = 250

# What counts towards likeness: the next step's spread and level, the level in six hours, the time of day (cosine
# and sine), and the weekend. A weight of 1 makes one standard deviation, or a quarter of a day, count as 1.
_WEIGHTS = {
    "load": np.array([0.3, 0.4, 0.4, 1.5, 1.5, 0.3]),
    "wind": np.array([1.0, 1.0, 0.5, 0.3, 0.3, 0.0]),
    "solar": np.array([0.5, 1.0, 0.3, 3.0, 3.0, 0.0]),
}
# What it counts to lie long ago, and in the opposite season.
_AGE = {"load": (1.0, 1.0), "wind": (0.5, 0.3), "solar": (1.0, 1.5)}
_RECENT_DAYS = 30
LEVEL = 1  # the trait that holds the next step's level


def traits_of(signals: SeriesSignals, origins: np.ndarray, outlook: AnomalyForecast) -> np.ndarray:
    """The traits (trait, origin) by which origins are compared, in the order of _WEIGHTS."""
    later = min(signals.series.steps(6 * HOUR), outlook.mean.shape[1]) - 1
    level = outlook.mean[:, [0, later]]
    if signals.kind == "wind":
        level = np.sqrt(np.maximum(level + signals.centre, 0.0))  # a calm differs more from a breeze than two gales do
    cosine, sine = signals.harmonics[:2]
    traits = [np.log(outlook.spread[:, 0]), *level.T, cosine[origins], sine[origins], signals.weekend[origins]]
    return np.array(traits, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Hindcast:
    """Consecutive grid points from `first` on, with their `traits` and standardised `errors` (origin, lead) or NaN.

    An origin is `anchored` if the reading before it exists, and `covered` if most of those after it do.
    """

    first: int
    traits: np.ndarray
    errors: np.ndarray
    anchored: np.ndarray
    covered: np.ndarray

    @classmethod
    def record(cls, predictor: Predictor, stages: Sequence[Refinement], first: int, stop: int) -> "Hindcast":
        """Forecast from the grid points `first` to `stop`, and compare with what came."""
        signals, reach = predictor.signals, len(stages[0].share)
        origins = OriginGrid.of(signals.series).positions(first, stop)
        traits = np.empty((len(_WEIGHTS[signals.kind]), len(origins)), dtype=np.float32)
        errors, covered = np.empty((len(origins), reach), dtype=np.float32), np.empty(len(origins), dtype=bool)
        for row in range(0, len(origins), _CHUNK):
            rows = slice(row, row + _CHUNK)
            outlook = predictor.outlook(stages, origins[rows])
            observed = signals.observed(origins[rows, None] + np.arange(reach))
            errors[rows] = (outlook.frame.anomaly(observed) - outlook.mean) / outlook.spread
            traits[:, rows] = traits_of(signals, origins[rows], outlook)
            missing = np.isnan(observed)
            covered[rows] = ~missing[:, 0] & (missing.mean(axis=1) <= _MAX_MISSING)
        return cls(first, traits, errors, ~np.isnan(signals.values[origins - 1]), covered)


@dataclass(frozen=True, eq=False)
class ErrorLibrary:
    """A hindcast without holes in its `errors`. An origin with too many readings missing has infinite `traits`."""

    first: int
    traits: np.ndarray
    errors: np.ndarray

    @property
    def stop(self) -> int:
        return self.first + len(self.errors)

    @classmethod
    def of(cls, hindcast: Hindcast, stop: int) -> "ErrorLibrary":
        count = max(0, stop - hindcast.first)
        errors = hindcast.errors[:count].copy()
        _fill(errors)
        usable = (hindcast.anchored & hindcast.covered)[:count]
        return cls(hindcast.first, np.where(usable, hindcast.traits[:, :count], np.inf), errors)

    @classmethod
    def joined(cls, parts: Sequence["ErrorLibrary"]) -> "ErrorLibrary":
        traits = np.concatenate([part.traits for part in parts], axis=1)
        return cls(parts[0].first, traits, np.concatenate([part.errors for part in parts]))

    def weights(self, kind: str) -> np.ndarray:
        """_WEIGHTS, with the first three traits measured against their spread in this library."""
        usable = self.traits[:3].compress(np.isfinite(self.traits[0]), axis=1).astype(float)
        return (_WEIGHTS[kind] / np.append(usable.std(axis=1) + 1e-3, [1.0, 1.0, 1.0])).astype(np.float32)


def distances(traits: np.ndarray, present: np.ndarray, weights: np.ndarray, stop: int, age: np.ndarray) -> np.ndarray:
    """The squared distance to the present of the last `len(age)` origins before `stop`. `age` is added."""
    count = min(stop, len(age))
    return _distance(traits, stop - count, present, weights, age[len(age) - count :])


@compiled
def _distance(
    traits: np.ndarray, first: int, present: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    distance = start.copy()
    for trait in range(len(weights)):
        values, value, weight = traits[trait][first : first + len(start)], present[trait], weights[trait]
        if weight:
            for row in range(len(distance)):
                gap = (values[row] - value) * weight
                distance[row] += gap * gap
    return distance


@lru_cache(maxsize=8)
def age_distance(kind: str, days_apart: float, count: int, youngest: float) -> np.ndarray:
    """The distance owed to age alone for `count` grid points, oldest first. The last is `youngest` days old."""
    days, (long_ago, other_season) = youngest + np.arange(count)[::-1] * days_apart, _AGE[kind]
    distance = long_ago * -np.expm1(-days / _RECENT_DAYS) + other_season * np.sin(np.pi * days / _YEAR_DAYS) ** 2
    return distance.astype(np.float32)


@compiled
def _fill(errors: np.ndarray) -> None:
    """Give each lead without an error, in a gap or at night, that of the nearest lead with one, or else zero."""
    for row in errors:
        before = -1  # the last lead so far that had an error
        for lead in range(len(row) + 1):
            if lead < len(row) and np.isnan(row[lead]):
                continue
            for missing in range(before + 1, lead):
                if before >= 0 and (lead == len(row) or missing - before <= lead - missing):
                    row[missing] = row[before]
                else:
                    row[missing] = row[lead] if lead < len(row) else 0.0
            before = lead
