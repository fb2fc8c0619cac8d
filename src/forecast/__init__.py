"""Probabilistic forecasts of load, wind and solar power: fit models, draw fans of paths, and score them."""

from forecast.contract import check_forecaster
from forecast.curves import SolarCurve, WindCurve
from forecast.display import Fans
from forecast.errors import ForecastError, HistoryError
from forecast.fans import draw_fans
from forecast.forecasters.chronos import ChronosForecaster
from forecast.forecasters.protocol import Fan, Forecaster, Request
from forecast.forecasters.registry import FORECASTERS
from forecast.forecasters.regressor import RegressorForecaster
from forecast.forecasters.sarima import SarimaForecaster
from forecast.forecasters.sarimax import SarimaxForecaster
from forecast.models import FittedModel, fit, load_model
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.sarima.selection import select_sarima
from forecast.scores import score_fans, summarise_scores
from forecast.series import Series
from forecast.spec import SeriesSpec
from forecast.weather import join_weather

__all__ = [
    "FORECASTERS",
    "ChronosForecaster",
    "Fan",
    "Fans",
    "FittedModel",
    "ForecastError",
    "Forecaster",
    "HistoryError",
    "RegressorForecaster",
    "Request",
    "Sarima",
    "SarimaForecaster",
    "SarimaOrder",
    "SarimaxForecaster",
    "Series",
    "SeriesSpec",
    "SolarCurve",
    "WindCurve",
    "check_forecaster",
    "draw_fans",
    "fit",
    "join_weather",
    "load_model",
    "score_fans",
    "select_sarima",
    "summarise_scores",
]
