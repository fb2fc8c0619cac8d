"""Gomez Anccas et al. (2025): violations of the battery's power limits, with and without the polytope."""

from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from pipelines.case_studies.exact_forecast import EXACT_FORECAST
from pipelines.case_studies.findings import Claim, Findings, scene_of, show_operation, step_means
from pipelines.engine.workspace import Workspace
from pipelines.output.numbers import percent
from pipelines.output.report import Report
from pipelines.replay.scene import Scene

DAYS = 2
# Above the battery's rating and below the sun's (remark 2), and about as flat as the paper's national load.
LOAD_RANGE = (1.6, 2.7)
WITHOUT, WITH = "without the polytope", "with the polytope"


def run(days: int, seed: int, workspace: Workspace) -> Findings:
    scene = scene_of("gomez-2025", days, workspace)
    site, values, steps = scene.site, step_means(scene), len(scene.period.times)
    load = values.sel(series="load")
    values.loc[:, "load"] = np.interp(load, (load.min(), load.max()), LOAD_RANGE)
    beliefs = {WITHOUT: site.with_keys({"storage.battery.power_limits": None}).grid, WITH: site.grid}
    common: dict[str, Any] = {"plant": site.grid, "settings": site.control, "values": values, "steps": steps}
    minutes = site.step // timedelta(minutes=1)
    tasks = [
        EXACT_FORECAST.task(name="prescient", believed=grid, substeps=minutes, **common) for grid in beliefs.values()
    ]
    runs = dict(zip(beliefs, workspace.compute(tasks), strict=True))

    def share(hours: xr.DataArray) -> float:
        return float(hours.sum()) / (steps * site.grid.hours)

    without, with_polytope = (results.sel(limit="battery", generator="fuel_cell") for results in runs.values())
    # While the fuel cell runs, the paper lets it take over what the battery cannot give, and counts no violation.
    alone = without.where(~without["on"], 0)
    claims = [
        Claim(
            "Without the polytope, the battery passes its limits in over a tenth of the minutes",
            "11.77 %",
            percent(share(without["excess_hours"]), 2),
            share(without["excess_hours"]) > 0.1,
        ),
        Claim(
            "It does so even when no fuel cell can take over",
            "up to 0.58 pu",
            f"{percent(share(alone['excess_hours']), 2)} of minutes, up to {float(alone['excess'].max()):.2f} pu",
            share(alone["excess_hours"]) > 0,
        ),
        Claim(
            "With the polytope, no limit is passed",
            "0 %",
            percent(share(with_polytope["violation_hours"]), 2),
            share(with_polytope["violation_hours"]) == 0,
        ),
    ]
    return Findings(scene, claims, runs, lambda report: _illustrate(report, scene, runs))


def _illustrate(report: Report, scene: Scene, runs: dict[str, xr.Dataset]) -> None:
    for label, results in runs.items():
        show_operation(report, scene, results, f"After the paper's figure 5: {label}.")
    unit = scene.site.storage["battery"]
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
