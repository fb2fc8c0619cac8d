"""The figures after Hans et al. (2015)."""

import numpy as np

from pipelines.formats import number
from pipelines.reports.page import Report
from pipelines.reports.papers.page import show_operation
from pipelines.studies.papers.findings import Findings
from pipelines.studies.papers.hans import COMPARED, TABLE_II, largest_excess


def illustrate(report: Report, findings: Findings) -> None:
    inputs, runs, figures = findings.inputs, findings.runs, findings.figures
    report.table(
        ["Table II: ours (the paper's)", *COMPARED],
        [
            [label, *(f"{number(figures[name][key])} ({value})" for name, value in zip(COMPARED, paper, strict=True))]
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
