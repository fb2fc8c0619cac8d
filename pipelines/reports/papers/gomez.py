"""The figures after Gomez Anccas et al. (2025)."""

import numpy as np

from pipelines.reports.page import Report
from pipelines.reports.papers.page import show_operation
from pipelines.studies.papers.findings import Findings
from pipelines.studies.papers.gomez import WITHOUT


def illustrate(report: Report, findings: Findings) -> None:
    inputs, runs = findings.inputs, findings.runs
    for label, results in runs.items():
        show_operation(report, inputs, results, f"After the paper's figure 5: {label}.")
    unit = inputs.site.storage["battery"]
    with report.figure(
        "After figures 3 and 6: the battery's setpoints against its limits, and the violations.", 3.6
    ) as figure:
        polytope, sizes = figure.subplots(1, 2)
        energy = np.linspace(unit.min_energy, unit.max_energy, 200)
        upper, lower = (
            [np.polyval(line, energy) for line in lines] for lines in (unit.power_limits.upper, unit.power_limits.lower)
        )
        limits = np.max(lower, axis=0).clip(min=-unit.max_charge), np.min(upper, axis=0).clip(max=unit.max_discharge)
        polytope.fill_between(energy, *limits, color="0.9")
        for (label, results), marker in zip(runs.items(), "x.", strict=True):
            polytope.plot(results["energy"], results["setpoint"].sel(unit="battery"), marker, label=label)
        polytope.set(xlabel="Stored energy at the step's end, pu h", ylabel="Setpoint, pu")
        polytope.legend()
        battery = runs[WITHOUT].sel(limit="battery")
        passed = battery["excess"].values > 0
        sizes.hist(battery["excess"].values[passed], weights=60 * battery["excess_hours"].values[passed])
        sizes.set(xlabel="Largest excess in the step, pu", ylabel="Minutes", title=WITHOUT.capitalize())
