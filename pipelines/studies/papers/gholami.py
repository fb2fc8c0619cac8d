"""Gholami and Pisano (2022): the error in predicted stored energy, with and without a model of the losses."""

from typing import Any

import numpy as np

from pipelines.engine.workspace import Workspace
from pipelines.studies.papers.exact_forecast import EXACT_FORECAST
from pipelines.studies.papers.findings import Claim, Findings, figures_of, inputs_of, step_means

DAYS = 7
# The paper rounds its ratios, so nine tenths of one counts as reaching it.
ABOUT = 0.9
WITHOUT, WITH = "without the loss model", "with the loss model"


def run(
    days: int, seed: int, workspace: Workspace, earlier: int = 0, changes: dict[str, Any] | None = None
) -> Findings:
    inputs = inputs_of("gholami-2022", days, workspace, earlier, changes)
    site = inputs.site
    beliefs = {WITHOUT: site.with_keys({"storage.storage.loss": None}).grid, WITH: site.grid}
    common: dict[str, Any] = {
        "plant": site.grid,
        "settings": site.control,
        "values": step_means(inputs),
        "steps": len(inputs.period.times),
    }
    tasks = [EXACT_FORECAST.task(name="prescient", believed=grid, **common) for grid in beliefs.values()]
    runs = dict(zip(beliefs, workspace.compute(tasks), strict=True))
    without, with_model = (np.nanmedian(np.abs(runs[label]["prediction_error"]), axis=0) for label in beliefs)

    def smaller_at(step: int, factor: float, paper: str) -> Claim:
        before, after = without[step - 1], with_model[step - 1]
        measured = f"{before:.2g} to {after:.2g} pu h, {before / after:.2f} times"
        claim = f"The loss model makes the median error at step {step} about {factor:g} times smaller, or better"
        return Claim(claim, paper, measured, before >= ABOUT * factor * after)

    ratio = without / with_model
    flow, limit = float(np.abs(runs[WITH]["flow"]).max()), 1.3
    unserved = figures_of(inputs, runs)[WITH]["unserved_energy"]
    claims = [
        smaller_at(1, 3, "0.005 to 0.0015 pu h, 3 times"),
        smaller_at(12, 4.5, "0.09 to 0.02 pu h, 4.5 times"),
        Claim(
            "The gain grows from step 1 to step 12",
            "3 to 4.5",
            f"{ratio[0]:.1f} to {ratio[-1]:.1f}",
            ratio[-1] > ratio[0],
        ),
        Claim(
            "The load is served with every line within 1.3 pu",
            "at all times",
            f"up to {flow:.2f} pu; {unserved:.2g} pu h unserved",
            flow <= limit + 1e-4 and unserved < 1e-6,
        ),
    ]
    return Findings(inputs, claims, runs)
