"""Widen or narrow the bands that rest on weather, by how well they held in the last weeks (conformal prediction)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecast.adaptive.guidance.shapes import Shapes, groups_of, standardised
from forecast.adaptive.predictor import Predictor, Refinement
from forecast.adaptive.signals import HOUR
from forecast.series import DAY, Series

MEMORY = 90 * DAY
_FADING = 30 * DAY
_APART = 5 * HOUR  # between the origins that are checked, so that they move round the clock
_STRETCHES = np.array([0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 3.0])
_OUTSIDE = 0.1
_CHUNK = 200


@dataclass(frozen=True, eq=False)
class BandMisses:
    """For some `origins`, the `counts` of leads checked, and of those outside each stretch of the 90 % band."""

    origins: np.ndarray
    counts: np.ndarray

    @classmethod
    def record(
        cls, predictor: Predictor, stages: Sequence[Refinement], shapes: Shapes, first: int, stop: int
    ) -> "BandMisses":
        signals, apart = predictor.signals, predictor.signals.series.steps(_APART)
        origins = np.arange(-(-max(first, 1) // apart) * apart, stop, apart)
        origins = origins[~np.isnan(signals.values[origins - 1])]
        counts, leads = np.zeros((len(origins), 1 + len(_STRETCHES))), np.arange(len(stages[0].share))
        for row in range(0, len(origins), _CHUNK):
            chunk = origins[row : row + _CHUNK]
            outlook = predictor.outlook(stages, chunk)
            errors, level = standardised(signals, chunk[:, None] + leads, outlook.frame, outlook.mean, outlook.spread)
            groups = groups_of(signals, leads, outlook.frame.scale)
            band = shapes.at(groups.ravel(), level.ravel(), np.array([_OUTSIDE / 2, 0.5, 1 - _OUTSIDE / 2]))
            low, middle, high = band.T.reshape(3, *errors.shape)
            needed = np.abs(errors - middle) / (np.where(errors > middle, high - middle, middle - low) + 1e-6)
            needed[~outlook.has_weather] = np.nan
            counts[row : row + _CHUNK] = (needed[..., None] > np.append(-1.0, _STRETCHES)).sum(axis=1)
        return cls(origins, counts)

    def followed_by(self, later: "BandMisses") -> "BandMisses":
        return BandMisses(np.append(self.origins, later.origins), np.concatenate([self.counts, later.counts]))

    def stretch(self, series: Series, latest: int) -> float:
        """The stretch with which a tenth of the readings after the origins up to `latest` would have been outside."""
        rows = slice(*np.searchsorted(self.origins, [latest - series.steps(MEMORY), latest], side="right"))
        weights = np.exp((self.origins[rows] - latest) / series.steps(_FADING))
        checked, *outside = (weights[:, None] * self.counts[rows]).sum(axis=0)
        if not checked:
            return 1.0
        found = np.interp(-_OUTSIDE, -np.array(outside) / checked, _STRETCHES)
        # A few days say little, so they move it only part of the way.
        days = weights[self.counts[rows, 0] > 0].sum() * (_APART / DAY)
        return float(found ** (days / (days + 5)))
