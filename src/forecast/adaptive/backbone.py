"""The SARIMA model of the anomaly, forecast from many origins at once."""

import numpy as np

from forecast.adaptive.signals import Signals
from forecast.errors import ForecastError
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.sarima.recursion import SarimaState
from forecast.sarima.selection import select_sarima
from forecast.series import DAY


def fit_backbone(signals: Signals) -> Sarima:
    """The best by AIC of a few small models. They need no differences, as the baseline has taken out the seasons."""
    day = (signals.series.steps(DAY),)
    orders = [
        SarimaOrder(ar=ar, ma=ma, seasonal_ar=seasonal, seasonal_ma=seasonal, constant=False)
        for ar, ma in (((1,), (1,)), ((1, 2, 3), (1, 2)))
        for seasonal in ((), day)
    ]
    try:
        return select_sarima(_zero_at_night(signals), orders)[0]
    except ForecastError as error:
        raise ForecastError(f"The history of {signals.series.spec.name} is too patchy to learn from. {error}") from None


class Backbone:
    """A model with known coefficients, filtered over the whole series."""

    def __init__(self, signals: Signals, order: SarimaOrder, coefficients: np.ndarray) -> None:
        state = SarimaState.start(order, coefficients, 0.0, np.empty(0))
        _, residuals, filled = state.advance(_zero_at_night(signals))
        self._ar, self._ma, self._lags = state.ar, state.ma, len(state.memory)
        self._residuals, self._filled = np.pad(residuals, (self._lags, 0)), np.pad(filled, (self._lags, 0))
        self.residuals = np.where(np.isnan(signals.anomaly), np.nan, residuals)

    def forecast(self, origins: np.ndarray, horizon: int) -> np.ndarray:
        """Expected anomalies (origin, lead)."""
        past = origins + np.arange(self._lags)[:, None]
        values = np.concatenate([self._filled[past], np.zeros((horizon, len(origins)))])
        residuals = self._residuals[past]
        for lag in np.flatnonzero(self._ma)[1:]:
            values[self._lags :][:lag] += self._ma[lag] * residuals[self._lags - lag :][:horizon]
        ar_terms = [(lag, self._ar[lag]) for lag in np.flatnonzero(self._ar)[1:]]
        for row in range(self._lags, len(values)):
            for lag, weight in ar_terms:
                values[row] -= weight * values[row - lag]
        return values[self._lags :].T


def _zero_at_night(signals: Signals) -> np.ndarray:
    return np.where(np.isnan(signals.values), np.nan, np.nan_to_num(signals.anomaly))
