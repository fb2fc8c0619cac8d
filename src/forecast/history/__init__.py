"""Read measurements from files as loggers, grid operators and spreadsheets write them."""

from forecast.history.faults import Faults, find_faults
from forecast.history.series import read_history
from forecast.history.sources import HistorySource, WeatherSource
from forecast.history.weather import read_weather

__all__ = ["Faults", "HistorySource", "WeatherSource", "find_faults", "read_history", "read_weather"]
