"""The SARIMA model of the anomaly, forecast from many origins at once."""

import numpy as np

from forecast.adaptive.signals import SeriesSignals
from forecast.compiled import compiled
from forecast.errors import ForecastError
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.sarima.recursion import SarimaState
from forecast.sarima.selection import select_sarima
from forecast.series import DAY


def fit_backbone(signals: SeriesSignals) -> Sarima:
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

    def __init__(self, signals: SeriesSignals, order: SarimaOrder, coefficients: np.ndarray) -> None:
        state = SarimaState.start(order, coefficients, 0.0, np.empty(0))
        _, residuals, filled = state.advance(_zero_at_night(signals))
        self._ar, self._ma, self._lags = state.ar, state.ma, len(state.memory)
        self._residuals, self._filled = np.pad(residuals, (self._lags, 0)), np.pad(filled, (self._lags, 0))
        self.residuals = np.where(np.isnan(signals.anomaly), np.nan, residuals)

    def forecast(self, origins: np.ndarray, horizon: int) -> np.ndarray:
        """Expected anomalies (origin, lead)."""
        return _recursion(self._filled, self._residuals, self._ar, self._ma, origins, horizon).T.copy()


@compiled
def _recursion(
    filled: np.ndarray, residuals: np.ndarray, ar: np.ndarray, ma: np.ndarray, origins: np.ndarray, horizon: int
) -> np.ndarray:
    """Forecasts (lead, origin). The series are padded at their start by the longest lag."""
    values, padding = np.zeros((horizon, len(origins))), len(ar) - 1
    ar_lags, ma_lags = np.flatnonzero(ar)[1:], np.flatnonzero(ma)[1:]
    for lead in range(horizon):
        for lag in ma_lags:
            if lag > lead:
                for row in range(len(origins)):
                    values[lead, row] += ma[lag] * residuals[origins[row] + padding + lead - lag]
        for lag in ar_lags:
            for row in range(len(origins)):
                earlier = values[lead - lag, row] if lag <= lead else filled[origins[row] + padding + lead - lag]
                values[lead, row] -= ar[lag] * earlier
    return values


def _zero_at_night(signals: SeriesSignals) -> np.ndarray:
    return np.where(np.isnan(signals.values), np.nan, np.nan_to_num(signals.anomaly))
