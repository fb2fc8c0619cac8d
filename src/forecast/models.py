"""Fit a forecaster to a series; store and load the result."""

from dataclasses import dataclass, replace
from datetime import timedelta

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from forecast.cleaning import without_faults
from forecast.curtailment.available import curtailed_steps, learn_available
from forecast.errors import ForecastError
from forecast.forecasters.protocol import Forecaster
from forecast.forecasters.registry import check_forecaster_name, find_forecaster
from forecast.sarima.diagnostics import ResidualChecks, check_residuals
from forecast.sarima.model import Sarima
from forecast.series import DAY, Series
from forecast.spec import SeriesSpec
from forecast.threads import one_thread

FORMAT_VERSION = 3
_FAULTS_DO_NOT_COUNT = (
    "Readings that look faulty are not counted. If they are true, as the pauses of a mill or a pump are, give the "
    "history `trust = true`."
)
# Older data cost time and say little about today's plant.
TRAINING_WINDOW = timedelta(days=400)
_OWN = "model_"


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """What a forecaster learnt about one series, with the training data that it goes on from.

    Get one from `fit` or `load_model`, and give it to `draw_fans`.

    Attributes
    ----------
    method
        The forecaster's name.
    training
        The readings that it was fitted to, in the measured quantity, with NaN for gaps and faults.
    parameters
        All that the forecaster learnt.
    forecaster
        The object that was passed to `fit`, if one was. It is not stored.
    """

    method: str
    training: Series
    parameters: xr.Dataset
    forecaster: Forecaster | None = None  # the object that was passed to `fit`, which need not be registered

    @property
    def spec(self) -> SeriesSpec:
        """What the series measures."""
        return self.training.spec

    @property
    def description(self) -> str:
        """The model in one line."""
        return str(self.parameters.attrs.get("description", self.method))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about the fit, such as readings that were left out."""
        return tuple(self.parameters.attrs.get("notes", "").splitlines())

    def check_residuals(self) -> ResidualChecks:
        """Test the one-step residuals of the training data; for the default forecaster, those of its SARIMA part."""
        coefficients = self.parameters.sizes.get("term", 0)
        lags = max(self.training.steps(DAY), 2 * coefficients)
        residuals: ArrayLike = self.parameters.get("residual", self.parameters.get("structural_errors", []))
        return check_residuals(residuals, lags, coefficients)

    def sarima(self) -> Sarima:
        """The model of a SARIMA or naive forecaster, with `summary()` and `to_statsmodels(model.training.values)`."""
        if self.method == "default" or "polynomials" not in self.parameters:
            raise ForecastError(f"The forecaster {self.method!r} is not a SARIMA model.")
        return Sarima.from_dataset(self.parameters)

    def __repr__(self) -> str:
        return f"<FittedModel of {self.spec.name} by {self.method}: {self.description}>"

    def to_dataset(self) -> xr.Dataset:
        """The whole model as a Dataset that NetCDF can hold. `load_model` is the inverse."""
        own = {
            "format": FORMAT_VERSION,
            "method": self.method,
            "spec": self.spec.model_dump_json(exclude_none=True),
            "start": self.training.start.isoformat(),
            "step_seconds": self.training.step.total_seconds(),
        }
        dataset = self.parameters.assign(training=("time", self.training.values))
        return dataset.assign_attrs({_OWN + key: value for key, value in own.items()})


def load_model(dataset: xr.Dataset) -> FittedModel:
    """Restore a fitted model, of any format that a release has written.

    Parameters
    ----------
    dataset
        The result of `FittedModel.to_dataset`, or of `xarray.load_dataset` on the NetCDF file of one.
    """
    own = {key.removeprefix(_OWN): value for key, value in dataset.attrs.items() if key.startswith(_OWN)}
    if own.get("format") not in range(1, FORMAT_VERSION + 1):
        raise ForecastError(
            f"This dataset is not a fitted model of format 1 to {FORMAT_VERSION} (its format is {own.get('format')}). "
            "Fit the model again."
        )
    training = Series(
        SeriesSpec.model_validate_json(own["spec"]),
        pd.Timestamp(own["start"]).as_unit("ns"),
        timedelta(seconds=float(own["step_seconds"])),
        dataset["training"].values,
    )
    parameters = dataset.drop_vars("training").compute()
    parameters.attrs = {key: value for key, value in dataset.attrs.items() if not key.startswith(_OWN)}
    return FittedModel(check_forecaster_name(own["method"]), training, parameters)


def fit(
    measured: xr.DataArray,
    spec: SeriesSpec,
    method: str | Forecaster = "default",
    *,
    weather: xr.Dataset | None = None,
) -> FittedModel:
    """Fit a forecaster to the last 400 days of a series.

    Spikes, outages and frozen stretches are left out, and the model's notes count them.

    Parameters
    ----------
    measured
        The readings, in the unit of `spec.quantity`, on a regular `time` grid in UTC with NaN for gaps. A time is
        the start of its step. With a boolean coordinate `curtailed`, the model is of the power that was available.
    spec
        What the series measures, and how its values become power.
    method
        A key of `FORECASTERS`; "boosting", "chronos", "chronos-blend", "mean" or "perfect"; a plug-in's name; or a
        forecaster with settings of its own.
    weather
        A table from `forecast.history.read_weather`. The SARIMA and naive forecasters ignore it.

    Raises
    ------
    ForecastError
        If the history is too short for the forecaster, or not on a regular grid.
    """
    forecaster = find_forecaster(method) if isinstance(method, str) else method
    if hasattr(forecaster, "predict") and not hasattr(forecaster, "forecast"):
        raise ForecastError(f"{method!r} is no forecaster. For a regressor, give RegressorForecaster(regressor).")
    training = Series.from_measured(measured, spec, weather).last(TRAINING_WINDOW)
    judged = spec.can_be_faulty and training.known
    training, notes = without_faults(training, measured) if judged else (training, [])
    with one_thread():
        curtailment = xr.Dataset()
        if (curtailed := curtailed_steps(training, measured)) is not None:
            training, curtailment = learn_available(training, curtailed, notes)
        try:
            parameters = forecaster.fit(training).assign(curtailment.variables).assign_attrs(curtailment.attrs)
        except ForecastError as error:
            # What was left out may be why the history is too short.
            advice = [_FAULTS_DO_NOT_COUNT] if "fault" in measured.coords and measured["fault"].any() else []
            error.args = (" ".join([str(error), *notes, *advice]),)
            raise
    notes += parameters.attrs.get("notes", "").splitlines()
    return FittedModel(
        getattr(forecaster, "name", type(forecaster).__name__),
        replace(training, weather=None, outcomes=None),
        parameters.assign_attrs(notes="\n".join(notes)),
        None if isinstance(method, str) else method,
    )
