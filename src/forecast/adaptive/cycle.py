"""Daily and weekly patterns on a wall clock that may change."""

from dataclasses import dataclass

import numpy as np

from forecast.compiled import compiled


@dataclass(frozen=True, eq=False)
class Cycle:
    """Links each step to the one that had the same place in the day, or the week, a period earlier.

    `previous` is -1 where that lies before the series. Profiles have one more entry than the series, at the end,
    which holds their starting value, so that -1 needs no special case.
    """

    previous: np.ndarray

    @classmethod
    def on_clock(cls, offsets: np.ndarray, period: int) -> "Cycle":
        """A cycle of `period` steps on a clock that is `offsets` steps ahead of UTC."""
        positions = np.arange(len(offsets))
        change = np.clip(offsets - offsets[np.maximum(positions - period, 0)], -(period // 4), period // 4)
        return cls(np.maximum(positions - period + change, -1))

    def latest(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For targets (origin, lead), the last step before the origin with the same place in the cycle."""
        return _latest(self.previous, origins, targets)

    def profile(self, values: np.ndarray, gain: float, start: float = 0.0, start_weight: float = 1.0) -> np.ndarray:
        """Exponential smoothing of each place in the cycle, up to and including each step. Gaps change nothing.

        Until enough periods have passed it is a plain mean, in which `start` counts as `start_weight` readings.
        """
        return _smooth(self.previous, values, gain, float(start), float(start_weight))

    def expected(self, profile: np.ndarray) -> np.ndarray:
        """What a profile held for each step before that step's reading came."""
        return profile[self.previous[: len(profile) - 1]]


@compiled
def _latest(previous: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    sources = np.empty(targets.shape, dtype=np.int64)
    for row in range(len(origins)):
        origin, own = origins[row], sources[row]
        for lead in range(len(own)):
            own[lead] = previous[np.uint64(targets[row, lead])]
        for lead in range(len(own)):
            while own[lead] >= origin:
                own[lead] = previous[np.uint64(own[lead])]
    return sources


@compiled
def _smooth(previous: np.ndarray, values: np.ndarray, gain: float, start: float, start_weight: float) -> np.ndarray:
    smoothed, count = np.full(len(values) + 1, start), np.full(len(values) + 1, start_weight)
    for step in range(len(values)):
        earlier = previous[step]
        smoothed[step], count[step] = smoothed[earlier], count[earlier]
        if not np.isnan(values[step]):
            count[step] += 1
            weight = 1 / min(max(count[step], 1.0), 1 / gain)
            smoothed[step] = (1 - weight) * smoothed[earlier] + weight * values[step]
    return smoothed
