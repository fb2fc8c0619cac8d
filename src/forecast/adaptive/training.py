"""Fit the default forecaster."""

import numpy as np
import xarray as xr

from forecast.adaptive.backbone import Backbone, fit_backbone
from forecast.adaptive.calibration import MEMORY, BandMisses
from forecast.adaptive.full_model import REACH, FullModel
from forecast.adaptive.grid import OriginGrid
from forecast.adaptive.guidance.guide import learn_guide
from forecast.adaptive.holidays import Holidays
from forecast.adaptive.library import ErrorLibrary, Hindcast
from forecast.adaptive.predictor import Predictor
from forecast.adaptive.regression import FOLDS, MIN_ROWS, BackTest, lead_knots
from forecast.adaptive.signals import SeriesSignals
from forecast.adaptive.tails import UsualTails
from forecast.blending import BackCast
from forecast.errors import ForecastError
from forecast.series import DAY, Series

_WARM_UP = 2 * DAY
_BASELINES = {"load": "a daily and weekly profile", "wind": "the mean", "solar": "a clear-sky profile"}


def train(series: Series) -> tuple[xr.Dataset, BackCast]:
    """The full model, and its forecasts within the training data from the regressions that had not seen them."""
    reach, grid = series.steps(REACH), OriginGrid.of(series)
    centre, unit = centre_and_unit(series)
    notes: list[str] = []
    holidays = Holidays.learn(series, notes)
    signals = SeriesSignals(series, reach, centre, unit, holidays)
    sarima = fit_backbone(signals)
    backbone = Backbone(signals, sarima.order, sarima.coefficients)
    guide, guidance = learn_guide(signals, reach, notes) or (None, None)
    predictor = Predictor(signals, backbone, guidance)

    first, stop = grid.count_before(series.steps(_WARM_UP)), grid.count_before(len(series) - reach + 1)
    origins = grid.positions(first, grid.count_before(len(series)))
    test = BackTest(origins[~np.isnan(series.values[origins - 1])], lead_knots(reach, series.steps(DAY)))
    _require_origins(series, len(test.origins))
    fitted = predictor.fit(test)

    # Each origin's errors come from the regression that has not seen it, so they are as large as future ones.
    borders = [first, *(min(grid.count_before(test.origins[test.fold == n][0]), stop) for n in range(1, FOLDS)), stop]
    hindcasts = (Hindcast.record(predictor, fitted.stages[n], *borders[n : n + 2]) for n in range(FOLDS))
    library = ErrorLibrary.joined(
        [ErrorLibrary.of(each, stop) for each, stop in zip(hindcasts, borders[1:], strict=True)]
    )
    _require_origins(series, int(np.isfinite(library.traits[0]).sum()))

    tails = UsualTails.of(library) if series.spec.kind == "wind" else None
    stages, shapes, end = fitted.stages[-1], fitted.shapes, int(grid.positions(stop, stop + 1)[0])
    misses = BandMisses.record(predictor, stages, shapes, end - series.steps(MEMORY), end) if shapes else None
    learnt = FullModel(
        centre, unit, sarima.order, sarima.coefficients, stages, library, tails, holidays, guide, shapes, misses
    )
    dataset = learnt.to_dataset().assign(residual=("time", backbone.residuals * signals.weight * unit))

    def back_cast(origins: np.ndarray, horizon: int) -> np.ndarray:
        folds = test.fold[np.searchsorted(test.origins, origins).clip(max=len(test.origins) - 1)]
        values = np.empty((len(origins), horizon))
        for fold in np.unique(folds):
            outlook = predictor.outlook(fitted.stages[fold], origins[folds == fold])
            values[folds == fold] = unit * outlook.frame.values(outlook.mean)[:, :horizon]
        return values

    description = _describe(series, learnt, fitted.losses)
    return dataset.assign_attrs(description=description, notes="\n".join(notes)), back_cast


def centre_and_unit(series: Series) -> tuple[float, float]:
    values = np.clip(series.values[~np.isnan(series.values)], series.spec.min_value, series.spec.max_value)
    size = np.quantile(values, 0.999) if series.spec.kind == "solar" else max(values.std(), 0.01 * abs(values.mean()))
    return float(values.mean()), float(size or series.spec.max_value or 1.0)


def _require_origins(series: Series, count: int) -> None:
    if count < MIN_ROWS:
        raise ForecastError(
            f"The history of {series.spec.name} is too patchy for a back-test: only {count} readings are "
            f"followed by two days that are three quarters complete, and {MIN_ROWS} are needed."
        )


def _describe(series: Series, learnt: FullModel, losses: list[float]) -> str:
    parts = [f"{learnt.order} about {_BASELINES[series.spec.kind]}{' with holidays' * bool(learnt.holidays)}"]
    names = ("ridge regression on lags", "kernel regression on weather")
    for stage, name, before, after in zip(learnt.stages, names, losses, losses[1:], strict=False):
        share = stage.share[~np.isnan(stage.share)]
        if share.any():
            gain = 1 - after / before if before else 0.0
            parts.append(f"{share.mean():.0%} {name} (back-test error {-gain:+.1%})")
    return "; ".join(parts).replace("%", " %")
