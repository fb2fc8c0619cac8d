"""SARIMA forecasters whose fans come from independently resampled residuals (Hans et al. 2015, section II)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import xarray as xr

from forecast.forecasters.protocol import Fan, Request
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.series import DAY, WEEK, Series


def published_order(series: Series) -> SarimaOrder:
    """The 2015 paper's model, with seasonal lags that follow the step.

    The paper has no solar model; solar series get its load model with a season of a day in place of a week.
    """
    if series.spec.kind == "wind":
        return SarimaOrder(ar=(1, 3, 4, 5, 6, 7, 9), ma=(1, 2, 3, 4))
    day = series.steps(DAY)
    season = series.steps(WEEK) if series.spec.kind == "load" else day
    short = tuple(range(1, 16))
    return SarimaOrder(ar=short, ma=short, differences=1, season=season, seasonal_ar=(day,), seasonal_ma=(day, season))


def to_parameters(model: Sarima, description: str) -> xr.Dataset:
    notes = "" if model.converged else f"The fit of {model.order} was still improving at its limit of iterations."
    return model.to_dataset().assign_attrs(description=description, notes=notes)


def resampled_fans(parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
    model = Sarima.from_dataset(parameters)
    state, seen, pool = model.state, len(model.residuals), model.counted_residuals
    for origin in request.origins:
        state, seen = state.advance(series.values[seen:origin])[0], origin
        paths = state.simulate(pool, request.horizon, request.paths, request.rng(origin))
        yield Fan(paths, series.spec.to_power(state.forecast(request.horizon)))


@dataclass(frozen=True)
class FixedOrder:
    """A SARIMA model whose lags depend only on the kind of series and its step."""

    name: str
    order: Callable[[Series], SarimaOrder]
    description: str = ""

    def fit(self, training: Series) -> xr.Dataset:
        order = self.order(training)
        training.require(order.min_observations, self.name)
        return to_parameters(Sarima.fit(training.values, order), self.description or str(order))

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        return resampled_fans(parameters, series, request)
