"""Any of scikit-learn's regressors as a forecaster.

    value = baseline + scale * (regressor(inputs of the origin and the lead) + error)

The baseline, the scale and most inputs are the default forecaster's. One regressor serves all leads. The errors are
those that it made on blocks of the history that it had not seen, at like leads and a like expected level.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from forecast.adaptive.holidays import Holidays
from forecast.adaptive.signals import HOUR, Frame, SeriesSignals
from forecast.adaptive.training import centre_and_unit
from forecast.errors import ForecastError
from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.protocol import Fan, Request
from forecast.forecasters.quantiles import REACH, fans_from_quantiles
from forecast.series import DAY, Series
from forecast.storing import arrays_of, if_stored
from forecast.weather import Covariates

_MIN_HISTORY, _WARM_UP = 10 * DAY, 2 * DAY
_MAX_ORIGINS, _LEADS_EACH, _FOLDS, _CHUNK = 4000, 6, 3, 200
_LEVELS = np.array([0.005, 0.02, *np.arange(1, 20) / 20, 0.98, 0.995])
_LEAD_BANDS_HOURS = np.array([0.25, 0.75, 1.5, 3, 6, 12, 24])
_MIN_ERRORS = 80
_WEATHER_AROUND = [timedelta(hours=hours) for hours in (0, -1, 1, -3, 3)]
_ALSO_TRUSTED = ("numpy.dtype", "functools.partial")


@dataclass(frozen=True)
class RegressorForecaster:
    """A forecaster made of a regressor of scikit-learn, or of any with its interface.

    It needs 10 days of readings, and uses weather if it is given. The fitted regressor is stored with skops, not
    with pickle, so a stored model draws without this object if all its parts are scikit-learn's.

    Parameters
    ----------
    regressor
        An estimator or a pipeline, which is cloned for each fit. A `random_state` that is not set becomes 0. The
        inputs are standardised and have no gaps. By default it is a ridge regression.
    name
        The name under which a stored model finds its forecaster again.

    Examples
    --------
    >>> from sklearn.ensemble import ExtraTreesRegressor
    >>> forest = RegressorForecaster(ExtraTreesRegressor(50, min_samples_leaf=20))
    """

    regressor: Any = None
    name: str = "regressor"

    def fit(self, training: Series) -> xr.Dataset:
        """Fit the regressor, once without each third of the history to learn its errors, and then to all of it."""
        import sklearn
        import skops.io

        training.require(training.steps(_MIN_HISTORY), f"the forecaster {self.name}")
        notes: list[str] = []
        holidays, sizes = Holidays.learn(training, notes), centre_and_unit(training)
        signals, covariates = (
            SeriesSignals(training, training.steps(REACH), *sizes, holidays),
            Covariates.of(training, notes),
        )
        origins, leads, inputs, target, usual, scale = _training_rows(signals, covariates)
        if len(target) < _FOLDS * _MIN_ERRORS:
            raise ForecastError(f"The history of {training.spec.name} has too few usable readings for {self.name}.")
        mean, deviation = inputs.mean(axis=0), np.where(inputs.std(axis=0) > 1e-9, inputs.std(axis=0), np.inf)
        inputs, unseen = (inputs - mean) / deviation, np.empty(len(target))
        for block in np.array_split(np.arange(len(target)), _FOLDS):
            apart = (origins + leads < origins[block[0]]) | (origins + leads > (origins + leads)[block].max())
            unseen[block] = self._fitted(inputs[apart], target[apart], scale[apart]).predict(inputs[block]).ravel()
        regressor = self._fitted(inputs, target, scale)
        edges, errors = _error_table(target - unseen, _lead_bands(training, leads), usual + unseen)
        variables = {
            "regressor": ("regressor_byte", np.frombuffer(skops.io.dumps(regressor, compression=8), dtype=np.uint8)),
            "regressor_inputs": (("regressor_moment", "regressor_input"), [mean, deviation]),
            "regressor_sizes": ("regressor_size", list(sizes)),
            "regressor_edges": ("regressor_edge", edges),
            "regressor_errors": (("regressor_lead", "regressor_level", "regressor_quantile"), errors),
        } | (arrays_of(holidays, "regressor_holiday") if holidays else {})
        default = DefaultForecaster().fit(replace(training, weather=None)).drop_vars("residual", errors="ignore")
        return default.assign(variables).assign_attrs(
            description=f"{type(regressor).__name__} on {inputs.shape[1]} inputs",
            notes="\n".join(notes),
            regressor_covariates=covariates.to_json(),
            scikit_learn=sklearn.__version__,
        )

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        """Yield a fan for each origin."""
        quantiles = self._quantiles(parameters, series, request)
        return fans_from_quantiles(_LEVELS, quantiles, parameters, replace(series, weather=None), request)

    def _unfitted(self) -> Any:
        from sklearn.linear_model import Ridge

        return Ridge(100.0) if self.regressor is None else self.regressor

    def _fitted(self, inputs: np.ndarray, target: np.ndarray, scale: np.ndarray) -> Any:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        try:
            regressor = clone(self._unfitted())
        except TypeError:
            raise ForecastError(f"{self.regressor!r} is no regressor. Give one like Ridge(), not its class.") from None
        unset = (key for key, value in regressor.get_params().items() if "random_state" in key and value is None)
        regressor.set_params(**dict.fromkeys(unset, 0))
        weighted = np.ptp(scale) > 0 and has_fit_parameter(regressor, "sample_weight")
        options = {"sample_weight": scale**2 / np.mean(scale**2)} if weighted else {}
        with threadpool_limits(1):  # importing scikit-learn may have added a pool since `forecast.fit` set its limit
            try:
                return regressor.fit(inputs, target, **options)
            except ValueError as error:
                raise ForecastError(
                    f"{type(regressor).__name__} could not be fitted to the departures from the baseline, which are "
                    f"real numbers of either sign: {error}"
                ) from error

    def _loaded(self, parameters: xr.Dataset, request: Request) -> Any:
        """Beyond scikit-learn's, a file may hold only types from the packages of this forecaster's own regressor."""
        import sklearn
        import skops.io

        stored, own = parameters["regressor"].values.tobytes(), self._unfitted()
        parts = [own, *(part for part in own.get_params().values() if hasattr(part, "fit"))]
        packages = {"sklearn", *(type(part).__module__.partition(".")[0] for part in parts)}
        types = skops.io.get_untrusted_types(data=stored)
        if self.regressor is not None:
            packages |= {name.partition(".")[0] for name in skops.io.get_untrusted_types(data=skops.io.dumps(own))}
        if foreign := [name for name in types if name.partition(".")[0] not in packages and name not in _ALSO_TRUSTED]:
            raise ForecastError(
                f"The stored regressor holds {', '.join(foreign)}, which is not scikit-learn's. To trust it, put the "
                f"forecaster that fitted it into FORECASTERS as {self.name!r}."
            )
        if (version := parameters.attrs["scikit_learn"]) != sklearn.__version__:
            request.shortfalls[f"the regressor was of scikit-learn {version}; fit it again"] = len(request.origins)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sklearn.exceptions.InconsistentVersionWarning)  # counted above
            return skops.io.loads(stored, trusted=types)

    def _quantiles(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[np.ndarray]:
        regressor, reach = self._loaded(parameters, request), series.steps(REACH)
        (centre, unit), (mean, deviation) = parameters["regressor_sizes"].values, parameters["regressor_inputs"].values
        signals = SeriesSignals(series, reach, centre, unit, if_stored(Holidays, parameters, "regressor_holiday"))
        covariates = Covariates.from_json(series, parameters.attrs["regressor_covariates"])
        edges, errors = parameters["regressor_edges"].values, parameters["regressor_errors"].values
        readings = np.flatnonzero(~np.isnan(series.values))
        for origins in np.array_split(request.origins, len(request.origins) // _CHUNK + 1):
            # After a gap the forecast is the one from the last reading, at leads that are longer by the gap.
            anchors = readings[np.searchsorted(readings, origins) - 1] + 1
            leads = (origins - anchors)[:, None] + np.arange(min(request.horizon, reach))
            inputs, frame = _inputs(signals, covariates, anchors, origins, np.minimum(leads, reach - 1))
            usable, expected = (leads < reach) & ~np.isnan(inputs).any(axis=-1), np.full(leads.shape, np.nan)
            if usable.any():  # single precision hides the rounding that depends on the number of rows
                expected[usable] = regressor.predict((inputs[usable] - mean) / deviation).ravel().astype(np.float32)
            level = np.searchsorted(edges, frame.baseline / frame.scale + expected)
            anomalies = expected[..., None] + errors[_lead_bands(series, leads), level]
            yield from unit * np.moveaxis(frame.values(np.moveaxis(anomalies, -1, 0)), 0, -1)


class BoostingForecaster(RegressorForecaster):
    """Gradient boosting. scikit-learn is imported only when it is needed, since that takes as long as a fit."""

    def _unfitted(self) -> Any:
        from sklearn.ensemble import HistGradientBoostingRegressor

        return HistGradientBoostingRegressor(
            learning_rate=0.06, max_leaf_nodes=15, min_samples_leaf=60, max_features=0.5, early_stopping=False
        )


def _inputs(
    signals: SeriesSignals, covariates: Covariates, anchors: np.ndarray, known: np.ndarray, leads: np.ndarray
) -> tuple[np.ndarray, Frame]:
    """(origin, lead, input), from the readings before `anchors` and the weather issued before `known`."""
    series, targets = signals.series, anchors[:, None] + leads
    frame, hours = signals.frame(anchors, targets), (leads + 1) * (series.step / HOUR)
    recent = [signals.last[anchors, None], *(mean[anchors, None] for mean in signals.recent)]
    # With these products, a linear regressor too can let a departure fade with the lead.
    fading = [recent[which] * np.exp(-hours / span) for which, span in ((0, 1), (0, 6), (2, 6), (0, 24), (4, 24))]
    inputs = [np.log(hours), *recent, *fading, *signals.mean_inputs(anchors, targets, frame).ahead, frame.baseline]
    inputs += [signals.weekend[targets] * (signals.kind == "load"), *(wave[targets] for wave in signals.harmonics)]
    at_target = covariates.at(known, targets)
    for steps in (*(targets + round(shift / series.step) for shift in _WEATHER_AROUND), anchors[:, None] - 1):
        around = covariates.at(known, np.maximum(steps, 0))
        inputs += [np.where(np.isnan(each), own, each) for each, own in zip(around, at_target, strict=True)]
    if signals.kind == "solar":
        inputs += [frame.scale, *(each / frame.scale for each in at_target)]
    return np.stack(np.broadcast_arrays(*inputs), axis=-1), frame


def _training_rows(signals: SeriesSignals, covariates: Covariates) -> list[np.ndarray]:
    """Origins, leads, inputs, anomalies, the baseline over the scale, and the scale. Short leads are drawn most."""
    series, rng = signals.series, np.random.default_rng(0)
    origins = 1 + np.flatnonzero(~np.isnan(series.values[:-1]))[series.steps(_WARM_UP) :]
    origins = np.sort(rng.permutation(origins)[:_MAX_ORIGINS])
    leads = (series.steps(REACH) * rng.random((len(origins), _LEADS_EACH)) ** 2).astype(int)
    inputs, frame = _inputs(signals, covariates, origins, origins, leads)
    target = frame.anomaly(signals.observed(origins[:, None] + leads))
    usable = ~np.isnan(target + inputs.sum(axis=-1))
    columns = np.broadcast_to(origins[:, None], leads.shape), leads, inputs, target, frame.baseline / frame.scale
    return [each[usable] for each in (*columns, frame.scale)]


def _lead_bands(series: Series, leads: np.ndarray) -> np.ndarray:
    return np.searchsorted(_LEAD_BANDS_HOURS, leads * (series.step / HOUR))


def _error_table(errors: np.ndarray, bands: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges between five classes of expected level, and quantiles of the errors (band, class, level)."""
    edges = np.quantile(level, [0.2, 0.4, 0.6, 0.8])
    classes, table = np.searchsorted(edges, level), np.empty((len(_LEAD_BANDS_HOURS) + 1, 5, len(_LEVELS)))
    for band, own in np.ndindex(table.shape[:2]):
        # A cell with few errors borrows those of the nearest cells.
        distance = 2 * np.abs(bands - band) + np.abs(classes - own)
        table[band, own] = np.quantile(errors[distance <= np.partition(distance, _MIN_ERRORS)[_MIN_ERRORS]], _LEVELS)
    return edges, table
