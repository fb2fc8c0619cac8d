"""Gomez Anccas et al. (2025): violations of the battery's power limits, with and without the polytope."""

from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from pipelines.engine.workspace import Workspace
from pipelines.formats import percent
from pipelines.studies.papers.exact_forecast import EXACT_FORECAST
from pipelines.studies.papers.findings import Claim, Findings, if_any, inputs_of, step_means

DAYS = 2
# Above the battery's rating and below the sun's (remark 2), and about as flat as the paper's national load.
LOAD_RANGE = (1.6, 2.7)
WITHOUT, WITH = "without the polytope", "with the polytope"


def run(
    days: int, seed: int, workspace: Workspace, earlier: int = 0, changes: dict[str, Any] | None = None
) -> Findings:
    inputs = inputs_of("gomez-2025", days, workspace, earlier, changes)
    site, values, steps = inputs.site, step_means(inputs), len(inputs.period.times)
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
    passed = [share(results["violation_hours"]) for results in (without, with_polytope)]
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
            if_any(share(alone["excess_hours"]) > 0, float((~without["on"]).sum())),
        ),
        Claim(
            "With the polytope, no limit is passed",
            "0 %",
            percent(passed[1], 2),
            if_any(passed[1] == 0, *passed),
        ),
    ]
    return Findings(inputs, claims, runs)
