"""The SARIMA forecaster that goes on to the exact likelihood."""

from dataclasses import dataclass

import xarray as xr

from forecast.errors import ForecastError
from forecast.forecasters.sarima import SarimaForecaster, to_parameters
from forecast.sarima.model import Sarima
from forecast.series import Series

# A step of the Kalman filter costs the cube of the state's size. A daily season at half-hours makes that about 100.
MAX_STATE = 30


@dataclass(frozen=True)
class SarimaxForecaster(SarimaForecaster):
    """`SarimaForecaster`, whose estimate then starts a fit by the exact likelihood of statsmodels' SARIMAX.

    Parameters
    ----------
    order, map
        As for `SarimaForecaster`.
    max_state
        A model whose Kalman filter has more values than this in its state keeps the first estimate, and its notes
        say so.
    """

    max_state: int = MAX_STATE
    name = "sarimax"

    def fit(self, training: Series) -> xr.Dataset:
        """Fit by least squares, and go on to the exact likelihood if the state is small enough."""
        first = super().fit(training)
        model, description = Sarima.from_dataset(first), first.attrs["description"]
        reason = f"The state of {model.order} has {model.order.state_size} values, and the limit is {self.max_state}."
        if model.order.state_size <= self.max_state:
            try:
                return to_parameters(model.refit_exactly(training.values), f"{description}, by exact likelihood")
            except ForecastError as error:
                reason = str(error)
        note = f"{reason} It was fitted by conditional least squares, not by exact likelihood."
        return first.assign_attrs(notes=f"{first.attrs['notes']}\n{note}".strip())
