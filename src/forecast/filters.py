"""A recursive filter that skips the zero coefficients, of which a seasonal polynomial mostly consists.

It gives what `scipy.signal.lfilter` gives: 7 times as fast for a daily season of half-hours and 50 times for a weekly
one. Importing `scipy.signal` also takes as long as fitting a model.
"""

import numpy as np
from numpy.typing import ArrayLike

from forecast.compiled import compiled


def filtered(
    numerator: ArrayLike, denominator: ArrayLike, values: ArrayLike, memory: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve `denominator(B) result = numerator(B) values` along the last axis. `denominator` begins with 1.

    Returns the result, and the `memory` from which a filter goes on after the last series.
    """
    sides = [np.asarray(side, dtype=float) for side in (numerator, denominator)]
    weights = np.zeros((2, max(map(len, sides))))
    for row, side in zip(weights, sides, strict=True):
        row[: len(side)] = side
    series = np.ascontiguousarray(values, dtype=float)
    start = np.zeros(weights.shape[1] - 1)
    if memory is not None:
        start[: len(memory)] = memory
    rows = series.reshape(int(np.prod(series.shape[:-1])), series.shape[-1])
    result, memory = _filter(weights, np.flatnonzero(weights[:, 1:].any(axis=0)).astype(np.uint64), rows, start)
    return result.reshape(series.shape), memory


@compiled
def _filter(
    weights: np.ndarray, delays: np.ndarray, values: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`owed` holds what earlier steps add to each later one. A delay of 0 is the next step."""
    steps, later = values.shape[1], weights[:, 1:]
    result, owed = np.empty(values.shape), np.zeros(steps + len(start))
    for row in range(len(values)):
        owed[: len(start)], owed[len(start) :] = start, 0.0
        for step in range(steps):
            value = values[row, step]
            result[row, step] = output = owed[step] + weights[0, 0] * value
            for delay in delays:
                place = np.uint64(step + 1) + delay
                owed[place] = owed[place] + value * later[0, delay] - output * later[1, delay]
    return result, owed[steps:].copy()
