"""Hans et al. (2015), section II: the forecasts against naive ones, and the tests of their residuals.

Each model is fitted once, to a training window, and then forecasts 12 hours ahead from every step of the test window
that follows. A forecast made at step k scores

    PRMSE(k) = sqrt(mean over the leads j of (measured[k + j] - forecast[k + j | k])²).
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import xarray as xr

from forecast import Sarima, SarimaOrder, Series, SeriesSpec
from forecast.forecasters.sarima import published_order
from forecast.sarima.diagnostics import check_residuals
from pipelines.engine.tasks import Stage
from pipelines.engine.workspace import Workspace
from pipelines.studies.papers.findings import Claim, change
from pipelines.studies.replay.inputs import ReplayInputs

HORIZON, HALF_HOUR, DAY = timedelta(hours=12), timedelta(minutes=30), timedelta(days=1)
PATHS = 500
SIGNIFICANCE = 0.05
MODEL, AR2, NAIVE, LAST_WEEK, YESTERDAY = "the paper's model", "ARIMA(2,0,0)", "naive", "last week", "yesterday"


class Windows(NamedTuple):
    """The paper's training and test windows, and the least training on which its claims are still tested."""

    training: timedelta
    test: timedelta
    least_training: timedelta


WINDOWS = {
    "wind": Windows(5000 * HALF_HOUR, 1000 * HALF_HOUR, 56 * DAY),
    "load": Windows(365 * DAY, 73 * DAY, 56 * DAY),
}


def _score(measured: xr.DataArray, spec: SeriesSpec, test_steps: int, seed: int) -> xr.Dataset:
    """Fit to `measured` but for its last steps, and forecast those. Wind power is a share of its rating."""
    series = Series.from_measured(measured, spec)
    values, leads, day = series.values, series.steps(HORIZON), series.steps(DAY)
    split = len(values) - test_steps - leads + 1
    ahead = np.arange(split, split + test_steps)[:, None] + np.arange(leads)

    def power(of: np.ndarray) -> np.ndarray:
        return spec.to_power(of) / (spec.max_power or 1.0)

    def rolled(model: Sarima) -> Iterator[Sarima]:
        for origin in ahead[:, 0]:
            yield model
            model = model.update(values[origin : origin + 1])

    model = Sarima.fit(values[:split], published_order(series))
    forecasts = {MODEL: np.array([each.forecast(leads) for each in rolled(model)])}
    if spec.kind == "wind":
        simple = Sarima.fit(values[:split], SarimaOrder(ar=(1, 2)))
        forecasts[AR2] = np.array([each.forecast(leads) for each in rolled(simple)])
        forecasts[NAIVE] = values[ahead[:, :1] - 1].repeat(leads, axis=1)
    else:
        forecasts |= {LAST_WEEK: values[ahead - 7 * day], YESTERDAY: values[ahead - day]}
    errors = power(values[ahead]) - np.stack([power(forecast) for forecast in forecasts.values()])
    # Where a gap denies one method a forecast, or all their score, that origin counts for none.
    errors = errors[:, np.isfinite(errors).all(axis=(0, 2))]
    checks = check_residuals(model.residuals, coefficients=len(model.coefficients))
    last = ahead[-1]
    variables = {
        "prmse": (("forecaster", "origin"), np.sqrt(np.mean(errors**2, axis=2))),
        "error": (("origin", "lead"), errors[0].astype(np.float32)),
        "ljung_box_p": checks.ljung_box_p,
        "kolmogorov_smirnov_p": checks.kolmogorov_smirnov_p,
        "training_days": split / day,
        "fan": (("path", "lead"), power(model.update(values[split : last[0]]).simulate(leads, PATHS, seed))),
        "measured": ("lead", power(values[last])),
    }
    return xr.Dataset(variables, {"forecaster": list(forecasts)})


SCORES = Stage("forecast scores", _score, ("forecast",), ("scipy", "statsmodels"))


def forecast_scores(inputs: ReplayInputs, seed: int, workspace: Workspace) -> dict[str, xr.Dataset]:
    """By series, its scores over the test window that ends with the period. One with too little history is left out."""
    tasks, step, end = {}, inputs.site.step, inputs.period.end
    for name, windows in WINDOWS.items():
        measured, test_start = inputs.histories.measured(name, end), end - windows.test - HORIZON
        measured = measured.sel(time=slice(test_start - windows.training + step, end - step))
        is_training = measured.indexes["time"] <= test_start
        is_known = np.isfinite(measured.values)
        if is_known[is_training].sum() * step >= windows.least_training and is_known[~is_training].mean() > 0.5:
            spec = inputs.site.spec(name)
            tasks[name] = SCORES.task(measured=measured, spec=spec, test_steps=windows.test // step, seed=seed)
    found = dict(zip(tasks, workspace.compute(list(tasks.values())), strict=True))
    return {name: scores for name, scores in found.items() if scores.sizes["origin"]}


def forecast_claims(scores: dict[str, xr.Dataset]) -> list[Claim]:
    """The claims of section II. Those on a series without scores are untested."""

    def untested(series: str, claim: str, paper: str) -> Claim:
        days = (WINDOWS[series].least_training + WINDOWS[series].test) / DAY
        return Claim(claim, paper, f"needs {days:.0f} days of readings up to the period's end", None)

    def smaller(series: str, figure: str, order: tuple[str, ...], claim: str, paper: str) -> Claim:
        """That a figure of PRMSE rises from each of these methods to the next."""
        if series not in scores:
            return untested(series, claim, paper)
        values = getattr(scores[series]["prmse"].sel(forecaster=list(order)), figure)("origin").values
        measured = " against ".join(f"{value:.3f}" for value in values) + " pu"
        if len(order) == 2:
            measured += f", {change(*values)}"
        return Claim(claim, paper, measured, bool((np.diff(values) > 0).all()) if values.any() else None)

    def residuals(series: str, test: str, passes: bool, claim: str, paper: str) -> Claim:
        if series not in scores:
            return untested(series, claim, paper)
        p, days = float(scores[series][test]), float(scores[series]["training_days"])
        holds = None if np.isnan(p) else (p >= SIGNIFICANCE) == passes
        return Claim(claim, paper, f"p = {p:.2g}, on {days:.0f} days", holds)

    claims = [
        smaller("wind", "mean", (MODEL, NAIVE), "The wind model's mean PRMSE is below the naive forecast's", "-13 %"),
        smaller("wind", "std", (MODEL, NAIVE), "So is the standard deviation of the wind's PRMSE", "-22 %"),
        smaller("wind", "mean", (MODEL, AR2, NAIVE), "ARIMA(2,0,0) lies between the two", "0.035, 0.037, 0.040 pu"),
        smaller("load", "mean", (MODEL, LAST_WEEK), "The load model's mean PRMSE is below last week's", "-18 %"),
        smaller("load", "std", (MODEL, LAST_WEEK), "So is the standard deviation of the load's PRMSE", "-21 %"),
        smaller("load", "mean", (LAST_WEEK, YESTERDAY), "Last week forecasts the load better than yesterday", "better"),
    ]
    for series, p in (("wind", 0.65), ("load", 0.82)):
        subject = f"The {series} model's residuals"
        claims += [
            residuals(series, "ljung_box_p", True, f"{subject} pass the Ljung-Box test at 5 %", f"p = {p}"),
            residuals(series, "kolmogorov_smirnov_p", False, f"{subject} fail the test of normality", "p < 0.05"),
        ]
    return claims
