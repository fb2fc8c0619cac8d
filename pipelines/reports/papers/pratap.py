"""The figures after Pratap et al. (2026)."""

from pipelines.reports.page import Report
from pipelines.reports.papers.page import show_operation
from pipelines.studies.papers import pratap
from pipelines.studies.papers.findings import Findings
from pipelines.studies.papers.pratap import CONTROLLERS, run_label


def illustrate(report: Report, findings: Findings) -> None:
    inputs, runs = findings.inputs, findings.runs
    with report.figure(
        "After the paper's figure 4: closed-loop cost, from the worst case (0) to the best (1)."
    ) as figure:
        axes = figure.subplots()
        for name in CONTROLLERS:
            costs = [findings.figures[run_label(name, alpha)]["cost"] for alpha in pratap.ALPHAS]
            axes.plot(pratap.ALPHAS, costs, "o-", label=name)
        axes.set(xlabel="Scenario", ylabel="Cost")
        axes.legend()
    for name in CONTROLLERS:
        show_operation(report, inputs, runs[run_label(name, 0.5)], f"The middle scenario under {name}.")
