"""The figures of the forecast report. Each shows one series."""

from datetime import timedelta

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pipelines.reports.figures import COLOURS, INK, legend, time_axis
from pipelines.stages.packing import paths_of
from pipelines.studies.quality.assessment import NAIVE, Assessment

_PATHS_SHOWN = 4


def draw_samples(figure: Figure, assessment: Assessment, name: str) -> None:
    site, fans = assessment.site, assessment.samples[name]
    measured, colour = assessment.histories.measured(name), COLOURS[0]
    panels = figure.subplots(1, fans.sizes["origin"], sharey=True, squeeze=False)[0]
    for axes, origin, paths in zip(panels, fans.indexes["origin"], paths_of(fans), strict=True):
        lead_in = max(2, assessment.horizon // 4)
        span = pd.date_range(origin - lead_in * site.step, periods=lead_in + assessment.horizon, freq=site.step)
        times = span[lead_in:]
        for band, alpha in ((99, 0.1), (90, 0.18), (50, 0.3)):
            low, high = np.percentile(paths, [50 - band / 2, 50 + band / 2], axis=0)
            axes.fill_between(times, low, high, color=colour, alpha=alpha, linewidth=0, label=f"{band} % band")
        axes.plot(times, paths[:_PATHS_SHOWN].T, color=colour, linewidth=0.5)[0].set_label("single paths")
        axes.plot(span, site.spec(name).to_power(measured.reindex(time=span)), color=INK, label="measured")
        axes.set_title(f"From {assessment.period.clock.show(origin)}")
        time_axis(axes, site.timezone)
        axes.tick_params(axis="x", labelsize=7, rotation=30)
    panels[0].set_ylabel(site.unit_of(name))
    legend(panels[-1])


def draw_errors(figure: Figure, assessment: Assessment, name: str) -> None:
    by_lead, spread, pointwise = figure.subplots(1, 3)
    unit = assessment.site.unit_of(name)
    errors = {each: assessment.scores[each]["error"].sel(series=name).values for each in assessment.models[name]}
    own = errors[assessment.subject(name)]
    limit = float(np.nanquantile(np.abs(own), 0.995)) if np.isfinite(own).any() else 0.0
    edges = np.linspace(-1, 1, 42) * (limit or 1.0)
    for forecaster, style in _styles(assessment, name).items():
        crps = assessment.averages[forecaster]["crps_by_lead"].sel(series=name)
        by_lead.plot(_lead_hours(assessment), crps, **style)
        prmse = assessment.scores[forecaster]["prmse"].sel(series=name).dropna("origin").values
        known = errors[forecaster][np.isfinite(errors[forecaster])]
        if len(prmse):
            levels = np.linspace(0, 0.99, 100)
            spread.plot(np.quantile(prmse, levels), levels, **style)
            pointwise.plot((edges[:-1] + edges[1:]) / 2, np.histogram(known, edges)[0] / len(known), **style)
    by_lead.set(title="CRPS", xlabel="hours ahead", ylabel=unit, ylim=(0, None))
    spread.set(title="Forecasts with a lower PRMSE", xlabel=unit, xlim=(0, None))
    pointwise.set(title="Point forecast less measurement", xlabel=unit)
    for axes in (spread, pointwise):
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    legend(pointwise)


def draw_calibration(figure: Figure, assessment: Assessment, name: str) -> None:
    residuals, by_lead, ranks = figure.subplots(1, 3)
    for forecaster, style in _styles(assessment, name).items():
        averages = assessment.averages[forecaster].sel(series=name)
        by_lead.plot(_lead_hours(assessment), averages["coverage_by_lead"].sel(band=90), **style)
        ranks.plot(averages["rank"], averages["rank_histogram"] * averages.sizes["rank"], **style)
        if forecaster not in NAIVE:  # theirs would dwarf the others
            correlation = assessment.models[name][forecaster].residuals.autocorrelation
            residuals.plot(np.arange(1, len(correlation) + 1), correlation, **style)
    for axes, ideal in ((by_lead, 0.9), (ranks, 1.0), (residuals, 0.0)):
        axes.axhline(ideal, color=INK, linewidth=0.8, linestyle="--")
    by_lead.set(title="Held by the 90 % band", xlabel="hours ahead")
    by_lead.yaxis.set_major_formatter(PercentFormatter(1.0))
    ranks.set(title="Rank among the paths", xlabel="probability level", ylabel="density", ylim=(0, 3))
    residuals.set(title="Autocorrelation of residuals", xlabel="lag in steps")
    legend(ranks)


def _styles(assessment: Assessment, name: str) -> dict[str, dict]:
    """A forecaster has the same colour for every series, and the one in use stands out."""
    return {
        forecaster: {
            "color": COLOURS[number % len(COLOURS)],
            "label": forecaster,
            "marker": "o" if assessment.horizon == 1 else None,
            "markersize": 3,
            **({"linewidth": 2.2, "zorder": 3} if forecaster == assessment.subject(name) else {"linewidth": 1.0}),
        }
        for number, forecaster in enumerate(assessment.scores)
        if forecaster in assessment.models[name]
    }


def _lead_hours(assessment: Assessment) -> np.ndarray:
    """To the end of each lead's step."""
    return np.arange(1, assessment.horizon + 1) * (assessment.site.step / timedelta(hours=1))
