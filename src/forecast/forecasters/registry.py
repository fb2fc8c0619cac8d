"""The forecasters by name."""

from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.naive import NAIVE_DAY, NAIVE_WEEK, PERSISTENCE
from forecast.forecasters.protocol import Forecaster
from forecast.forecasters.sarima import FixedOrder, SarimaForecaster, published_order

_BUILT_IN: list[Forecaster] = [
    DefaultForecaster(),
    FixedOrder("sarima-2015", published_order),
    SarimaForecaster(),
    PERSISTENCE,
    NAIVE_DAY,
    NAIVE_WEEK,
]

FORECASTERS: dict[str, Forecaster] = {forecaster.name: forecaster for forecaster in _BUILT_IN}
