"""SARIMA forecasters whose fans come from independently resampled residuals (Hans et al. 2015, section II)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from forecast.forecasters.protocol import Fan, Request
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.sarima.selection import Map, select_sarima
from forecast.series import DAY, WEEK, Series

# A fan widens with the time since the last reading, up to this.
LONGEST_UNSEEN = 2 * DAY


def published_order(series: Series) -> SarimaOrder:
    """The 2015 paper's model, with seasonal lags that follow the step.

    The paper has no solar model; solar series get its load model with a season of a day in place of a week.
    """
    if series.spec.kind == "wind":
        return SarimaOrder(ar=(1, 3, 4, 5, 6, 7, 9), ma=(1, 2, 3, 4))
    day = series.steps(DAY)
    season = series.steps(WEEK) if series.spec.kind == "load" else day
    short = _up_to(15)
    return SarimaOrder(ar=short, ma=short, differences=1, season=season, seasonal_ar=(day,), seasonal_ma=(day, season))


def to_parameters(model: Sarima, description: str) -> xr.Dataset:
    notes = "" if model.converged else f"The fit of {model.order} was still improving at its limit of iterations."
    return model.to_dataset().assign_attrs(description=description, notes=notes)


def resampled_fans(parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
    model = Sarima.from_dataset(parameters)
    state, seen, pool = model.state, len(model.residuals), model.counted_residuals
    for origin in request.origins:
        state, seen = state.advance(series.values[seen:origin])[0], origin
        missing = np.isnan(series.values[max(origin - series.steps(LONGEST_UNSEEN), 0) : origin])
        unseen = int(missing[::-1].cumprod().sum())
        paths = state.simulate(pool, request.horizon, request.paths, request.rng(origin), unseen)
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


@dataclass(frozen=True)
class SarimaForecaster:
    """A SARIMA model, whose paths come from resampled residuals.

    Parameters
    ----------
    order
        Its lags, in steps. Without one, they are chosen by AIC and pruned by their t-statistics.
    map
        Runs the fits of that search. Pass the `map` of a process pool to run them in parallel.
    """

    order: SarimaOrder | None = None
    map: Map = map
    name = "sarima"

    def fit(self, training: Series) -> xr.Dataset:
        """Fit by conditional least squares, and return the coefficients and residuals."""
        if self.order is not None:
            training.require(self.order.min_observations, str(self.order))
            return to_parameters(Sarima.fit(training.values, self.order), str(self.order))
        candidates = candidate_orders(training)
        training.require(min(order.min_observations for order in candidates), "the search for a SARIMA order")
        known = np.count_nonzero(~np.isnan(training.values))
        possible = [order for order in candidates if order.min_observations <= known]
        model, _ = select_sarima(training.values, possible, map=self.map)
        return to_parameters(model, f"{model.order}, pruned from the best of {len(possible)} by AIC")

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        """Yield a fan for each origin."""
        return resampled_fans(parameters, series, request)


def candidate_orders(series: Series) -> list[SarimaOrder]:
    """The orders that the search compares, up to the size of the paper's models."""
    day, week = series.steps(DAY), series.steps(WEEK)
    if series.spec.kind == "wind":
        sizes = [(ar, ma) for ar in (1, 2, 3, 5, 7, 9) for ma in (0, 1, 2, 4)]
        return [SarimaOrder(ar=_up_to(ar), ma=_up_to(ma)) for ar, ma in sizes]
    return [
        SarimaOrder(
            ar=_up_to(ar), ma=_up_to(ma), differences=d, season=season, seasonal_ar=(day,), seasonal_ma=(day, season)
        )
        for season in ((day, week) if series.spec.kind == "load" else (day,))
        for d in (0, 1)
        for ar, ma in ((1, 1), (2, 2), (4, 2), (4, 4), (8, 8), (15, 15))
    ]


def _up_to(lag: int) -> tuple[int, ...]:
    return tuple(range(1, lag + 1))
