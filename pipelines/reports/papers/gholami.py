"""The figures after Gholami and Pisano (2022)."""

import numpy as np

from pipelines.reports.page import Report
from pipelines.reports.papers.page import show_operation
from pipelines.studies.papers.findings import Findings
from pipelines.studies.papers.gholami import WITH


def illustrate(report: Report, findings: Findings) -> None:
    inputs, runs = findings.inputs, findings.runs
    with report.figure("After the paper's figure 4: the error in predicted stored energy.", 3.4) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (label, results) in zip(panels, runs.items(), strict=True):
            axes.boxplot(np.abs(results["prediction_error"].dropna("time").values), whis=(0, 100))
            axes.set(title=label.capitalize(), xlabel="Prediction step")
        panels[0].set_ylabel("Error, pu h")
    show_operation(report, inputs, runs[WITH], "After figure 5: operation with the loss model.")
