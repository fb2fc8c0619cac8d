"""Feedback on the width of each tail, so that bands recover when the wind does what its history has not shown.

This is quantile tracking, as in adaptive conformal prediction: a reading beyond a tail's 5 % point widens that tail by
19 times as much as any other reading narrows it. Each lead and each quarter of the range of wind has its own pair of
tails, so a calm spell does not undo what the last gale taught.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from forecast.adaptive.library import LEVEL, ErrorLibrary, Hindcast
from forecast.compiled import compiled

_TAIL = 0.05
_GAIN = 0.05
_LEAST, _MOST = 0.85, 3.0
_LEVELS = np.array([0.5, _TAIL, 1 - _TAIL])


@compiled
def _median_and_widths(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median (lead) of sorted errors (lead, origin), and the distances (side, lead) from it to the two tails."""
    quantiles = np.empty((len(_LEVELS), len(ordered)))
    for number, place in enumerate(_LEVELS * (ordered.shape[1] - 1)):
        below, above = ordered[:, int(np.floor(place))], ordered[:, int(np.ceil(place))]
        quantiles[number] = below + (above - below) * (place % 1)
    return quantiles[0], np.abs(quantiles[1:] - quantiles[0]) + 0.01


@dataclass(frozen=True, eq=False)
class UsualTails:
    """The `medians` (quarter, lead) and `widths` (quarter, side, lead) of errors, in quarters cut at `edges`."""

    edges: np.ndarray
    medians: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, trained: ErrorLibrary) -> "UsualTails":
        usable = np.flatnonzero(np.isfinite(trained.traits[LEVEL]))
        levels = trained.traits[LEVEL, usable]
        edges = np.unique(np.quantile(levels, [0.25, 0.5, 0.75], method="lower"))
        edges = edges[edges < levels.max()]
        quarters = np.searchsorted(edges, levels)
        samples = (trained.errors[usable[quarters == quarter]].T for quarter in range(len(edges) + 1))
        usual = [_median_and_widths(np.sort(np.ascontiguousarray(sample), axis=1)) for sample in samples]
        return cls(edges, *(np.array(each) for each in zip(*usual, strict=True)))


class Tails:
    """How far the tails are stretched at the `wanted` grid points, after the errors made `since` the training."""

    def __init__(self, usual: UsualTails, since: Hindcast, stride: int, wanted: Collection[int]) -> None:
        self.usual = usual
        points = np.array(sorted(point for point in wanted if point >= since.first), dtype=np.int64)
        quarters = np.searchsorted(usual.edges, since.traits[LEVEL])
        stretches = _track(
            since.errors, since.anchored, quarters, usual.medians, usual.widths, stride, points - since.first
        )
        self.stretches = dict(zip(points.tolist(), stretches, strict=True))

    def widen(self, errors: np.ndarray, ordered: np.ndarray, point: int, level: float, leads: np.ndarray) -> np.ndarray:
        """Stretch a sample of errors (lead, analogue) to either side of its median. `ordered` is the sample, sorted."""
        if point not in self.stretches:  # it lies before the first forecast since the training
            return errors
        quarter = self.usual.edges.searchsorted(level)
        stretch, usual = self.stretches[point][quarter], self.usual.widths[quarter]
        return _stretched(errors, *_median_and_widths(ordered), stretch, usual, leads)


@compiled
def _stretched(
    errors: np.ndarray,
    median: np.ndarray,
    widths: np.ndarray,
    stretch: np.ndarray,
    usual: np.ndarray,
    leads: np.ndarray,
) -> np.ndarray:
    """The analogues include recent errors too, so only what their `widths` have not yet caught up with is added."""
    factors = np.empty(2)
    result = np.empty_like(errors)
    for lead in range(len(errors)):
        for side in range(2):
            full = stretch[side, leads[lead]]
            lacking = full * usual[side, leads[lead]] / widths[side, lead]
            factors[side] = min(max(lacking, min(full, 1.0)), max(full, 1.0))
        middle, down, up = median[lead], factors[0], factors[1]
        for column in range(errors.shape[1]):
            departure = errors[lead, column] - middle
            result[lead, column] = middle + departure * (down if departure < 0 else up)
    return result


@compiled
def _track(
    errors: np.ndarray,
    anchored: np.ndarray,
    quarters: np.ndarray,
    medians: np.ndarray,
    widths: np.ndarray,
    stride: int,
    wanted: np.ndarray,
) -> np.ndarray:
    """Factors (wanted row, quarter, side, lead). An error counts from the first grid point after its reading."""
    stretch, stretches = np.ones(widths.shape), np.ones((len(wanted), *widths.shape), dtype=np.float32)
    gain = _GAIN / np.sqrt(1 + np.arange(errors.shape[1]) / stride)  # at long leads, many forecasts share one miss
    narrower, wider = np.exp(-gain * _TAIL), np.exp(gain * (1 - _TAIL))
    for index in range(len(wanted)):
        for now in range(wanted[index - 1] + 1 if index else 0, wanted[index] + 1):
            for lead in range(min(errors.shape[1], now * stride)):
                row = now - lead // stride - 1
                if not anchored[row] or np.isnan(errors[row, lead]):
                    continue
                quarter = quarters[row]
                for side in range(2):
                    reached = (2 * side - 1) * (errors[row, lead] - medians[quarter, lead])
                    tail = quarter, side, lead
                    factor = wider[lead] if reached > widths[tail] * stretch[tail] else narrower[lead]
                    stretch[tail] = min(max(stretch[tail] * factor, _LEAST), _MOST)
        stretches[index] = stretch
    return stretches
