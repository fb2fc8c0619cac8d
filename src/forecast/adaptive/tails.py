"""Feedback on the width of each tail, so that bands recover when the wind does what its history has not shown.

This is quantile tracking, as in adaptive conformal prediction: a reading beyond a tail's 5 % point widens that tail by
19 times as much as any other reading narrows it. Each lead and each quarter of the range of wind has its own pair of
tails, so a calm spell does not undo what the last gale taught.
"""

from collections.abc import Collection

import numpy as np

from forecast.adaptive.library import LEVEL, Hindcast, Library

_TAIL = 0.05
_GAIN = 0.05
_LEAST, _MOST = np.log(0.85), np.log(3.0)
_SIDES = np.array([[-1.0], [1.0]])


def _median_and_widths(errors: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The median (lead), and the distances (side, lead) from it to the two tails."""
    quantiles = np.quantile(errors, [0.5, _TAIL, 1 - _TAIL], axis=axis)
    return quantiles[0], np.abs(quantiles[1:] - quantiles[0]) + 0.01


class Tails:
    """How far the tails are stretched at the `wanted` grid points, after the errors made `since` the training."""

    def __init__(self, trained: Library, since: Hindcast, stride: int, wanted: Collection[int]) -> None:
        usable = np.isfinite(trained.traits[LEVEL])
        levels, errors = trained.traits[LEVEL, usable], trained.errors[usable]
        edges = np.unique(np.quantile(levels, [0.25, 0.5, 0.75], method="lower"))
        self.edges = edges[edges < levels.max()]
        quarters = np.searchsorted(self.edges, levels)
        usual = [_median_and_widths(errors[quarters == quarter], 0) for quarter in range(len(self.edges) + 1)]
        self.medians, self.widths = (np.array(each) for each in zip(*usual, strict=True))
        self.stretches = self._track(since, stride, wanted)

    def _track(self, since: Hindcast, stride: int, wanted: Collection[int]) -> dict[int, np.ndarray]:
        """Logarithms (quarter, side, lead). The error at a lead counts from the first grid point after its reading."""
        quarters, leads = np.searchsorted(self.edges, since.traits[LEVEL]), np.arange(since.errors.shape[1])
        delay = leads // stride + 1
        gain = _GAIN / np.sqrt(1 + leads / stride)  # at long leads, many forecasts in a row share one miss
        stretch = np.zeros(self.widths.shape)
        stretches = {}
        for point in range(since.first, max(wanted) + 1):
            rows = point - since.first - delay
            rows, known = rows[rows >= 0], leads[rows >= 0]
            scored = since.anchored[rows] & ~np.isnan(since.errors[rows, known])
            rows, known = rows[scored], known[scored]
            tails = quarters[rows], slice(None), known
            reached = (_SIDES * (since.errors[rows, known] - self.medians[quarters[rows], known])).T
            missed = reached > self.widths[tails] * np.exp(stretch[tails])
            stretch[tails] = (stretch[tails] + gain[known, None] * (missed - _TAIL)).clip(_LEAST, _MOST)
            if point in wanted:
                stretches[point] = stretch.astype(np.float32)
        return stretches

    def widen(self, errors: np.ndarray, point: int, level: float, leads: np.ndarray) -> np.ndarray:
        """Stretch a sample of errors (lead, analogue) to either side of its median."""
        if point not in self.stretches:  # it lies before the first forecast since the training
            return errors
        quarter = np.searchsorted(self.edges, level)
        full = np.exp(self.stretches[point][quarter][:, leads])
        median, widths = _median_and_widths(errors, 1)
        # The analogues include recent errors too, so only what they have not yet caught up with is added.
        lacking = full * self.widths[quarter][:, leads] / widths
        below, above = lacking.clip(np.minimum(full, 1), np.maximum(full, 1))[..., None]
        departure = errors - median[:, None]
        return median[:, None] + departure * np.where(departure < 0, below, above)
