"""The naive forecasts. Each is a random walk, plain or seasonal: a SARIMA model with no coefficients."""

from forecast.forecasters.sarima import FixedOrder
from forecast.sarima.order import SarimaOrder
from forecast.series import DAY, WEEK, Series


def _last_step(series: Series) -> SarimaOrder:
    return SarimaOrder(differences=1)


def _last_day(series: Series) -> SarimaOrder:
    return SarimaOrder(season=series.steps(DAY))


def _last_week(series: Series) -> SarimaOrder:
    return SarimaOrder(season=series.steps(WEEK))


PERSISTENCE = FixedOrder("persistence", _last_step, "The last reading")
NAIVE_DAY = FixedOrder("naive-day", _last_day, "The reading 24 hours earlier")
NAIVE_WEEK = FixedOrder("naive-week", _last_week, "The reading 168 hours earlier")
