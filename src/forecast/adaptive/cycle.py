"""Daily and weekly patterns on a wall clock that may change."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


def clock_offsets(times: pd.DatetimeIndex, timezone: str) -> np.ndarray:
    """Seconds that the wall clock is ahead of UTC at each of `times`."""
    wall = times.tz_localize("UTC").tz_convert(timezone).tz_localize(None)
    return (wall - times).total_seconds().to_numpy()


@dataclass(frozen=True, eq=False)
class Cycle:
    """Links each step to the one that had the same place in the day, or the week, a period earlier.

    `previous` is -1 where that lies before the series. Profiles have one more entry than the series, at the end,
    which holds their starting value, so that -1 needs no special case.
    """

    previous: np.ndarray
    shortest: int

    @classmethod
    def on_clock(cls, offsets: np.ndarray, period: int) -> "Cycle":
        """A cycle of `period` steps on a clock that is `offsets` steps ahead of UTC."""
        positions = np.arange(len(offsets))
        change = np.clip(offsets - offsets[np.maximum(positions - period, 0)], -(period // 4), period // 4)
        return cls(np.maximum(positions - period + change, -1), period - int(change.max()))

    def latest(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For targets (origin, lead), the last step before the origin with the same place in the cycle."""
        sources = self.previous[targets]
        while (unseen := sources >= origins[:, None]).any():
            sources = np.where(unseen, self.previous[sources], sources)
        return sources

    def profile(self, values: np.ndarray, gain: float, start: float = 0.0, start_weight: float = 1.0) -> np.ndarray:
        """Exponential smoothing of each place in the cycle, up to and including each step. Gaps change nothing.

        Until enough periods have passed it is a plain mean, in which `start` counts as `start_weight` readings.
        """
        known = ~np.isnan(values)
        smoothed, count = np.full(len(values) + 1, start), np.append(known, float(start_weight))
        blocks = [(block, self.previous[block]) for block in self._blocks(len(values))]
        for block, earlier in blocks:
            count[block] += count[earlier]
        weight = known / np.clip(count[:-1], 1.0, 1 / gain)
        kept, added = 1 - weight, weight * np.where(known, values, 0.0)
        for block, earlier in blocks:
            smoothed[block] = kept[block] * smoothed[earlier] + added[block]
        return smoothed

    def expected(self, profile: np.ndarray) -> np.ndarray:
        """What a profile held for each step before that step's reading came."""
        return profile[self.previous[: len(profile) - 1]]

    def _blocks(self, length: int) -> list[slice]:
        """Stretches so short that no step in one looks back to another in the same."""
        return [slice(first, min(first + self.shortest, length)) for first in range(0, length, self.shortest)]
