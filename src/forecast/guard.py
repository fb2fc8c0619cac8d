"""Keep a fan that lies far outside all that a series has shown from being planned with, whoever drew it."""

import numpy as np

from forecast.forecasters.protocol import Request
from forecast.series import DAY, Series

REPLACED = "the forecast lay far outside all past readings, and the same hours of past days were used in its place"
_DAYS = 28
_FAR_PATHS = 0.1


class FanGuard:
    """Judges the fans of one series by its readings before each origin.

    With `size` the largest magnitude that the series has had, a fan is refused if a value is not finite or passes the
    unit's limits. For a series without a rating, it is also refused if at some lead

    - its mean is more than `size` above the highest reading, or a tenth of its paths are more than 3 `size` above;
    - its mean is more than `size` below the lowest reading or, for a load, under a quarter of that reading.
    """

    def __init__(self, series: Series, request: Request) -> None:
        self._spec, self._day, self._request = series.spec, series.steps(DAY), request
        self._power = series.spec.to_power(series.values)
        self._lowest, self._highest = np.fmin.accumulate(self._power), np.fmax.accumulate(self._power)

    def checked(self, row: int, paths: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The paths (path, lead) and the point forecast of the request's origin number `row`, or their stand-ins."""
        if self._accepts(paths, origin := self._request.origins[row]):
            return paths, point
        self._request.shortfalls[REPLACED] += 1
        paths = self._past_days(origin, *paths.shape)
        return paths, paths.mean(axis=0)

    def _accepts(self, paths: np.ndarray, origin: int) -> bool:
        spec, least, most = self._spec, paths.min(), paths.max()
        rating = np.inf if spec.max_power is None else spec.max_power
        if not (-np.inf < least and most < np.inf and least >= spec.min_value and most <= rating * (1 + 1e-6)):
            return False
        lowest, highest = self._lowest[origin - 1], self._highest[origin - 1]
        size = max(abs(lowest), abs(highest))
        if spec.max_power is not None or not size > 0:
            return True
        floor = lowest / 4 if spec.kind == "load" and spec.quantity == "power" else lowest - size
        if least >= floor and most <= highest + size:
            return True
        mean, far = paths.mean(axis=0), (paths > highest + 3 * size).mean(axis=0)
        return bool(mean.min() >= floor and mean.max() <= highest + size and far.max() < _FAR_PATHS)

    def _past_days(self, origin: int, paths: int, horizon: int) -> np.ndarray:
        """Paths (path, lead) that each repeat one of the last 28 days mostly read. Gaps take the usual value."""
        days = np.pad(self._power[:origin], (-origin % self._day, 0), constant_values=np.nan).reshape(-1, self._day)
        read = np.count_nonzero(~np.isnan(days), axis=1)
        days = days[read > read.max() / 2][-_DAYS:][::-1]
        if not len(days):  # a new unit, of which nothing can be counted on
            return np.zeros((paths, horizon))
        counts, slots = np.count_nonzero(~np.isnan(days), axis=0), np.arange(self._day)
        seen = slots[counts > 0]
        usual = np.interp(slots, seen, np.nansum(days, axis=0)[seen] / counts[seen], period=self._day)
        filled = np.where(np.isnan(days), usual, days)
        return filled[np.ix_(np.arange(paths) % len(days), np.arange(horizon) % self._day)]
