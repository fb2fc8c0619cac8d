"""The origins from which errors are kept."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from forecast.series import Series

_SPACING = timedelta(minutes=30)


@dataclass(frozen=True)
class OriginGrid:
    """Origins about half an hour apart, numbered from 1970 so that all series agree on them."""

    stride: int
    offset: int

    @classmethod
    def of(cls, series: Series) -> "OriginGrid":
        return cls(series.steps(_SPACING), series.start.value // series.step_nanoseconds)

    def count_before(self, position: int) -> int:
        """The number of the first grid point at or after a position in the series."""
        return -(-(position + self.offset) // self.stride)

    def positions(self, first: int, stop: int) -> np.ndarray:
        return np.arange(first, stop) * self.stride - self.offset
