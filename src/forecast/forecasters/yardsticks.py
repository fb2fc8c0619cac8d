"""Forecasters that measure what a forecast is worth, when one controller is replayed with each of them.

value of perfect information     = cost with `default` - cost with `perfect`
value of the stochastic solution = cost with `mean`    - cost with `default`
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from forecast.errors import ForecastError
from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.protocol import Fan, Request
from forecast.series import DAY, Series


class MeanForecaster:
    """The default forecaster without its uncertainty: every path is its expected power."""

    name = "mean"

    def fit(self, training: Series) -> xr.Dataset:
        parameters = DefaultForecaster().fit(training)
        return parameters.assign_attrs(description=f"The mean alone of: {parameters.attrs['description']}", mean_of=1)

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        if "mean_of" not in parameters.attrs:
            raise ForecastError(
                f"The model of {series.spec.name} was fitted by a plug-in named 'mean', not by the built-in one. "
                "Put that plug-in into FORECASTERS again."
            )
        for fan in DefaultForecaster().forecast(parameters, series, replace(request, paths=1)):
            yield _certain(fan.point, request.paths)


class PerfectForecaster:
    """Every path is what was then measured. It serves replays only."""

    name = "perfect"
    sees_future = True

    def fit(self, training: Series) -> xr.Dataset:
        return xr.Dataset(attrs={"description": "What was then measured"})

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        missing, power = np.isnan(series.values), series.spec.to_power(_filled(series))
        for origin in request.origins:
            ahead = slice(origin, origin + request.horizon)
            if missing[ahead].any():
                request.shortfalls["the history lacked some leads, and the day before stood in for them"] += 1
            yield _certain(power[ahead], request.paths)


def _certain(power: np.ndarray, paths: int) -> Fan:
    return Fan(np.broadcast_to(power, (paths, len(power))), power, as_power=True)


def _filled(series: Series) -> np.ndarray:
    """Each gap takes the value of a day earlier; in the first day, of the step before."""
    values, day = series.values.copy(), series.steps(DAY)
    for step in np.flatnonzero(np.isnan(values)):
        values[step] = values[step - day] if step >= day else values[step - 1] if step else 0.0
    return values
