"""Scores of fans against what was then measured."""

from collections.abc import Sequence

import numpy as np

BANDS = (0.5, 0.8, 0.9, 0.95, 0.99)
PIT_BINS = 20


def crps(paths: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (..., lead) of paths (..., path, lead)."""
    count = paths.shape[-2]
    errors = np.sort(np.swapaxes(paths, -1, -2) - observed[..., None], axis=-1)
    return np.abs(errors).mean(axis=-1) - errors @ (2 * np.arange(count) - count + 1) / count**2


def rank_interval(paths: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of probability levels (..., lead) that an observation takes up among the paths.

    Among n paths it is one of n + 1 values, so it has a range 1 / (n + 1) wide, and wider if paths tie with it. For
    calibrated paths, a level drawn evenly from that range is uniform.
    """
    values, count = observed[..., None, :], paths.shape[-2] + 1
    below = np.where(np.isnan(observed), np.nan, np.count_nonzero(paths < values, axis=-2))
    return below / count, (below + np.count_nonzero(paths == values, axis=-2) + 1) / count


def share_between(low: np.ndarray, high: np.ndarray, edges: Sequence[float] | np.ndarray) -> np.ndarray:
    """The share (..., interval) of each range of levels that lies between consecutive `edges`."""
    return np.diff(np.clip((np.asarray(edges) - low[..., None]) / (high - low)[..., None], 0.0, 1.0), axis=-1)


def coverage(low: np.ndarray, high: np.ndarray, band: float) -> np.ndarray:
    """How far each observation lies in the central band: 0 or 1, or in between where it ties with the band's edge."""
    return share_between(low, high, [(1 - band) / 2, (1 + band) / 2])[..., 0]
