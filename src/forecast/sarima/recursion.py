"""Run a model with known coefficients over measurements and on into the future."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecast.filters import filtered
from forecast.sarima.order import SarimaOrder
from forecast.sarima.polynomials import differencing, factors
from forecast.series import runs


@dataclass(frozen=True, eq=False)
class SarimaState:
    """All that a model remembers of a series up to some time.

    The model is `ar(B) values = ma(B) (residuals + offset)`, with the polynomials multiplied out. `memory` is the
    delay line of the filter from values to residuals. Its negative is the delay line of the inverse filter, so a
    gap or a forecast is that inverse run with residuals of zero. Both run step by step, so the result is the same
    to the last bit however the series is cut into pieces.
    """

    ar: np.ndarray
    ma: np.ndarray
    offset: float
    memory: np.ndarray

    @classmethod
    def start(cls, order: SarimaOrder, coefficients: np.ndarray, mean: float, first_values: np.ndarray) -> Self:
        """The state after the values that differencing uses up, with the differenced series at rest at `mean`."""
        ar, seasonal_ar, ma, seasonal_ma = (polynomial.dense() for polynomial in factors(order, coefficients))
        difference, stationary, moving = differencing(order), np.convolve(ar, seasonal_ar), np.convolve(ma, seasonal_ma)
        left = np.convolve(stationary, difference.dense())
        size = max(len(left), len(moving), 2)
        left, moving = np.pad(left, (0, size - len(left))), np.pad(moving, (0, size - len(moving)))
        offset = mean * stationary.sum() / moving.sum()

        # Extend the values backwards so that all their differences equal the mean.
        past = np.concatenate([first_values[::-1], np.full(size - 1 - len(first_values), mean)])
        if difference.lags:
            backwards = difference.dense()[::-1]
            for age in range(len(first_values), len(past)):
                past[age] = (mean - backwards[:0:-1] @ past[age - len(first_values) : age]) / backwards[0]
        memory = np.correlate(left[1:], past, "full")[size - 2 :] - offset * np.cumsum(moving[:0:-1])[::-1]
        return cls(left, moving, offset, memory)

    def advance(self, values: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """Take in further values. Return the new state, their residuals, and the values with gaps predicted."""
        residuals, filled, memory = np.zeros(len(values)), np.array(values, dtype=float), self.memory
        done = 0
        for first, stop in [*runs(np.isnan(filled)), (len(values), len(values))]:
            if first > done:
                shocks, memory = filtered(self.ar, self.ma, filled[done:first], memory)
                residuals[done:first] = shocks - self.offset
            if stop > first:
                filled[first:stop], inverse = filtered(self.ma, self.ar, np.full(stop - first, self.offset), -memory)
                memory = -inverse
            done = stop
        return replace(self, memory=memory), residuals, filled

    def forecast(self, horizon: int) -> np.ndarray:
        """The expected values of the next `horizon` steps."""
        size = horizon + 1  # longer lags act on these steps through the memory alone
        return filtered(self.ma[:size], self.ar[:size], np.full(horizon, self.offset), -self.memory[:horizon])[0]

    def response(self, residuals: np.ndarray) -> np.ndarray:
        """The forecast errors that future residuals cause. Leads run along the last axis."""
        size = residuals.shape[-1] + 1
        return filtered(self.ma[:size], self.ar[:size], residuals)[0]

    def simulate(
        self, pool: np.ndarray, horizon: int, paths: int, rng: np.random.Generator, unseen: int = 0
    ) -> np.ndarray:
        """Paths (path, lead) driven by residuals drawn from `pool` with replacement.

        The last `unseen` values were predicted, not measured, so their residuals are drawn too.
        """
        # Drawn lead by lead, so that a longer horizon begins with the same paths.
        residuals = pool[rng.integers(len(pool), size=(unseen + horizon, paths))].T
        return self.forecast(horizon) + self.response(residuals)[:, unseen:]
