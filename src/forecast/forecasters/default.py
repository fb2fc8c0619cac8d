"""The default forecaster: a blend of the models that the history allows, or the model of a load that comes and goes.

curve    the weather through the unit's curve, for wind and sun (`starting.unit_curve`)
simple   a structural time series, shrunk towards what is usual for its kind (`starting.structural`)
full     SARIMA and regressions on lags and weather, with errors from like moments (`adaptive`)
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from forecast.adaptive.clear_sky import check_coordinates
from forecast.adaptive.drawing import draw
from forecast.adaptive.full_model import FullModel
from forecast.adaptive.training import train
from forecast.blending import BackCast, back_cast_origins, blended, weight_by_evidence
from forecast.errors import ForecastError
from forecast.forecasters.protocol import Fan, Request
from forecast.intermittent import border_between_states, draw_switching, learn_switching
from forecast.series import DAY, Series
from forecast.starting.few_days import FewDays
from forecast.starting.noise import simulated_fans
from forecast.starting.structural import MIN_READINGS, StructuralModel
from forecast.starting.unit_curve import UnitCurve, driving_column

# Each is a pair of days of history and values, joined by straight lines, so that no weight ever jumps.
_FULL_AT_MOST = (10, 16), (0.0, 1.0)
_FULL_AT_MOST_WITHOUT_WEATHER = (21, 42), (0.0, 1.0)  # for wind and sun, which have no week to learn
_FULL_AT_LEAST = (150, 300), (0.0, 1.0)
_CURVE_AT_LEAST = (2, 4), (1.0, 0.0)
_CURVE_AT_MOST = (21, 42), (1.0, 0.0)
_CURVE_PRIOR = 0.5
_FULL_PRIOR = {"load": 0.5, "wind": 0.5, "solar": 0.25, "with weather": 0.7}
_YOUNG_DAYS = 10  # with fewer, the notes say that the history is short
_NAMES = {"curve": "the unit's curve on the weather", "simple": "the simple model", "full": "the full model"}


class DefaultForecaster:
    """It has no settings. Its parameters hold each model's, and that model's weight as the attribute `weight_NAME`."""

    name = "default"

    def fit(self, training: Series) -> xr.Dataset:
        if training.known >= training.steps(MIN_READINGS) and (border := border_between_states(training)):
            return learn_switching(training, border)
        days, notes = training.known * training.step / DAY, list[str]()
        early = training.spec.kind == "load" or training.weather is not None
        lines = _FULL_AT_LEAST, _FULL_AT_MOST if early else _FULL_AT_MOST_WITHOUT_WEATHER
        least, most = (float(np.interp(days, *line)) for line in lines)
        if days >= _YOUNG_DAYS:
            check_coordinates(training)
        full, back_cast = _fit_full(training, notes) if most else (None, None)
        if full and (least == 1 or np.nanmin(training.values) == np.nanmax(training.values)):
            return full.assign_attrs(weight_full=1.0)

        parts, weights, means = _fit_simple(training, days)
        if full and back_cast:
            inputs = "with weather" if "guide_columns" in full.attrs else training.spec.kind
            share = _FULL_PRIOR[inputs]
            # Without weather, the full model of wind gains most from the mean of the very days that would test it.
            if inputs != "wind":
                share = weight_by_evidence(training, means, back_cast(back_cast_origins(training), len(means.T)), share)
            share = least + (most - least) * share
            weights = {"full": share} | {name: (1 - share) * weight for name, weight in weights.items()}
            parts.append(full)
            notes += full.attrs["notes"].splitlines()
        weights = {name: weight for name, weight in weights.items() if weight}
        if days < _YOUNG_DAYS:
            history = f"The history has only {days:.1f} days" if training.known else "There is no history"
            notes.append(f"{history}, so the forecast rests on {_basis(weights)}. It will gain from more.")
        described = ", ".join(f"{100 * weight:.0f} % {_NAMES[name]}" for name, weight in weights.items())
        return xr.Dataset({name: variable for part in parts for name, variable in part.variables.items()}).assign_attrs(
            {key: value for part in parts for key, value in part.attrs.items()}
            | {f"weight_{name}": weight for name, weight in weights.items()}
            | ({"short": 1} if days < _YOUNG_DAYS else {}),
            description=described + (f". The full model: {full.attrs['description']}" if full else ""),
            notes="\n".join(notes),
        )

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        if "switch_by_clock" in parameters:
            yield from draw_switching(parameters, series, request)
            return
        weights = _weights(parameters)
        if parameters.attrs.keys() & {"short", "start"}:
            reason = f"the history was short, so the forecast rested on {_basis(weights)}"
            request.shortfalls[reason] = len(request.origins)
        if series.weather is not None and not weights.keys() & {"full", "curve"}:
            request.shortfalls["the weather was not used, because the model was fitted without"] = len(request.origins)
        # Two models that lack the same thing at an origin count it once.
        requests = {name: replace(request, shortfalls=Counter()) for name in weights}
        streams = [_fans(name, parameters, series, own) for name, own in requests.items()]
        for fans in zip(*streams, strict=True):
            for own in requests.values():
                if own.shortfalls:
                    request.shortfalls.update(own.shortfalls - request.shortfalls)
            yield blended(fans, list(weights.values()), series.spec)


def _fit_full(training: Series, notes: list[str]) -> tuple[xr.Dataset, BackCast] | tuple[None, None]:
    try:
        return train(training)
    except ForecastError as error:
        notes.append(f"{error} The forecast does without the full model.")
        return None, None


def _fit_simple(training: Series, days: float) -> tuple[list[xr.Dataset], dict[str, float], np.ndarray]:
    """The parameters and weights of the simple model and the curve, and their blend's means in the back-cast."""
    column = driving_column(training) if np.interp(days, *_CURVE_AT_MOST) else None
    curve = UnitCurve.learn(training, column) if column else None
    if curve is not None and training.known <= training.steps(MIN_READINGS):
        return [curve], {"curve": 1.0}, np.empty(0)
    purpose = "the default forecaster"
    if training.spec.kind != "load":
        driver = "wind speed" if training.spec.kind == "wind" else "irradiance"
        purpose += f", unless it has a max_power and weather with a column named for the {driver}"
    training.require(training.steps(MIN_READINGS), purpose)
    simple, means = StructuralModel.learn(training)
    if curve is None:
        return [simple.to_dataset()], {"simple": 1.0}, means
    rival = UnitCurve.back_cast(curve, training, back_cast_origins(training), means.shape[1])
    least, most = (float(np.interp(days, *line)) for line in (_CURVE_AT_LEAST, _CURVE_AT_MOST))
    share = least + (most - least) * weight_by_evidence(training, means, rival, _CURVE_PRIOR)
    means += share * np.nan_to_num(rival - means)
    return [simple.to_dataset(), curve], {"simple": 1 - share, "curve": share}, means


def _weights(parameters: xr.Dataset) -> dict[str, float]:
    """The first is the model whose paths lend their course to the blend. Formats 1 and 2 hold a single model."""
    attrs = parameters.attrs
    order = ("full", "simple", "curve") if attrs.get("weight_full", 0) >= 0.5 else ("simple", "full", "curve")
    weights = {name: float(attrs[f"weight_{name}"]) for name in order if f"weight_{name}" in attrs}
    return weights or {attrs.get("start", "full"): 1.0}


def _basis(weights: dict[str, float]) -> str:
    if "curve" in weights:
        return "the simple model, " * ("simple" in weights) + "the weather and the unit's curve"
    return "the mean of a few days" if "profile" in weights else "the simple model"


def _fans(name: str, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
    if name == "simple":
        return StructuralModel.from_dataset(parameters).draw(series, request)
    if name != "full":
        model = (UnitCurve if name == "curve" else FewDays)(parameters, series, request)
        return simulated_fans(model.from_origin, series, request)
    learnt = FullModel.from_dataset(parameters)
    only_the_curve_reads_weather = "weight_curve" in parameters.attrs and not learnt.uses_weather
    return draw(learnt, replace(series, weather=None) if only_the_curve_reads_weather else series, request)
