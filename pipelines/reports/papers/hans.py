"""The figures after Hans et al. (2015)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from control.controllers.hans import PAPER_BRANCHING
from pipelines.formats import counted, number
from pipelines.reports.page import Report
from pipelines.reports.papers.page import show_operation
from pipelines.studies.papers.findings import Findings
from pipelines.studies.papers.hans import COMPARED, DAYS, TABLE_II, largest_excess
from scenarios import TreeRecipe
from scenarios.plots import draw_branches


def illustrate(report: Report, findings: Findings) -> None:
    inputs, runs, figures = findings.inputs, findings.runs, findings.figures
    # The paper's totals are a week's, so they stand only beside a week's.
    is_week = inputs.period.days == DAYS
    report.table(
        [
            "Table II: ours (the paper's)" if is_week else f"After table II, for {counted(inputs.period.days, 'day')}",
            *COMPARED,
        ],
        [
            [
                label,
                *(
                    number(figures[name][key]) + f" ({total})" * is_week
                    for name, total in zip(COMPARED, paper, strict=True)
                ),
            ]
            for key, (label, *paper) in TABLE_II.items()
        ],
    )
    for name in COMPARED:
        show_operation(report, inputs, runs[name], f"After the paper's figure 5: {name}.")
    show_operation(report, inputs, runs["smpc-2015, noise"], "After figure 6: SMPC with noise on load and wind.")
    with report.figure("The size of the violations, largest first.") as figure:
        axes = figure.subplots()
        for name in list(runs)[1:]:
            sizes = np.sort(largest_excess(runs[name]).values)[::-1]
            axes.plot(np.arange(np.count_nonzero(sizes)) + 1, 100 * sizes[sizes > 0], ".-", label=name)
        axes.set(xlabel="Violation", ylabel="Beyond the limit, % of the rating")
        axes.legend()
    if findings.forecasts:
        _show_forecasts(report, findings.forecasts)


def _show_forecasts(report: Report, scores: Mapping[str, xr.Dataset]) -> None:
    fan = np.stack([each["fan"].values for each in scores.values()], axis=-1)
    tree, leads = TreeRecipe(PAPER_BRANCHING, fan.shape[1]).build(fan), np.arange(fan.shape[1]) + 1
    with report.figure("After figure 2: a fifth of the last fan, its scenario tree, and what came.", 3.4) as figure:
        for column, (axes, name) in enumerate(
            zip(figure.subplots(1, len(scores), squeeze=False)[0], scores, strict=True)
        ):
            paths = axes.plot(leads, fan[:100, :, column].T, color="0.85", linewidth=0.4, zorder=0)
            draw_branches(axes, tree, tree.values[:, column])
            (came,) = axes.plot(leads, scores[name]["measured"], color="C1", zorder=4)
            axes.set(xlabel="Steps ahead", ylabel=f"{name.capitalize()}, pu")
        axes.legend([paths[0], axes.collections[0], came], ["fan", "tree", "measured"])
    with report.figure(
        "After figure 3: the errors of all forecasts, at all leads, and a normal distribution."
    ) as figure:
        for axes, (name, each) in zip(figure.subplots(1, len(scores), squeeze=False)[0], scores.items(), strict=True):
            errors = each["error"].values.ravel()
            edges = axes.hist(errors, 60, density=True, label="measured less forecast")[1]
            if spread := errors.std():
                normal = np.exp(-0.5 * ((edges - errors.mean()) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
                axes.plot(edges, normal, label="normal")
            axes.set(xlabel=f"Error in {name}, pu", ylabel="Density")
        axes.legend()
