"""The states of knowledge about the weather. Origins between two issues share one, which spares most of the work."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecast.adaptive.grid import OriginGrid
from forecast.adaptive.signals import HOUR
from forecast.series import Series
from forecast.weather import WeatherColumn

_LONGEST = 12 * HOUR


@dataclass(frozen=True, eq=False)
class Editions:
    """An edition begins at each of the origins `starts`, and holds `width` steps that lie `stride` apart.

    They reach from just before its start to beyond the last lead of its last origin.
    """

    starts: np.ndarray
    stride: int
    width: int

    @classmethod
    def of(cls, series: Series, columns: Sequence[WeatherColumn], since: int, reach: int, apart: int = 1) -> "Editions":
        """Those that serve the origins from `since` on: one for each issue, but only the first in `apart` steps."""
        issues = np.unique(np.concatenate([[0], *(column.first_origins for column in columns)]))
        issues = issues[np.diff(issues // apart, prepend=-1) > 0]
        longest, stride = series.steps(_LONGEST), OriginGrid.of(series).stride
        origins = np.arange(max(since, 0), len(series) + 1)
        latest = issues[np.searchsorted(issues, origins, side="right") - 1]
        starts = np.unique(origins - (origins - latest) % longest)
        return cls(starts, stride, (longest + reach + series.steps(HOUR)) // stride + 3)

    def __getitem__(self, rows: slice) -> "Editions":
        return Editions(self.starts[rows], self.stride, self.width)

    def steps(self, before: int = 0, after: int = 0) -> np.ndarray:
        """The steps (edition, place) that are held, with so many more places on either side."""
        return self.starts[:, None] - 1 + self.stride * np.arange(-before, self.width + after)

    def read(self, table: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """From a table (edition, place), the values for targets (origin, lead) as known at the origins, or NaN."""
        rows = np.searchsorted(self.starts, origins, side="right")[:, None] - 1
        place, beyond = np.divmod(targets - (self.starts[rows] - 1), self.stride)
        held = (rows >= 0) & (place >= 0) & (place < self.width - 1)
        index = np.where(held, rows * self.width + place, 0)
        values = table.take(index)
        if self.stride > 1:
            values = np.where(beyond > 0, values + beyond / self.stride * (table.take(index + 1) - values), values)
        return np.where(held, values, np.nan)
