"""Hans et al. (2015): scenario MPC against minimax and a perfect forecast, and the claims on its forecasts."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pipelines.engine.workspace import Workspace
from pipelines.formats import percent
from pipelines.stages.fans import Forecasts
from pipelines.studies.papers.findings import Claim, Findings, change, figures_of, if_any, inputs_of
from pipelines.studies.papers.hans_forecasts import forecast_claims, forecast_scores

DAYS = 7
NOISE = 0.05
NOMINAL = {"load": 1.0, "wind": 2.0}
SMALL_VIOLATION = 0.03
TABLE_II = {
    "cost": ("Operation cost", 158.7, 160.5, 172.1),
    "renewable_energy": ("Renewable energy, pu h", 150.6, 149.2, 146.7),
    "generator_energy": ("Thermal energy, pu h", 53.1, 54.6, 62.7),
    "switches": ("Thermal switches", 5, 9, 39),
}
COMPARED = ("prescient", "smpc-2015", "minimax")


def run(
    days: int, seed: int, workspace: Workspace, earlier: int = 0, changes: dict[str, Any] | None = None
) -> Findings:
    inputs = inputs_of("hans-2015", days, workspace, earlier, changes)
    site, forecasts = inputs.site, Forecasts(inputs.site, inputs.histories, seed)
    nominal = np.array([NOMINAL[name] for name in site.series])
    noise = np.random.default_rng(seed).normal(0, NOISE * nominal, inputs.actual.shape)
    cases = {
        # The reference keeps the relaxation of later stages, so that it differs from the others in its forecast alone.
        "prescient": (replace(inputs, site=site.with_keys({"control.binary_stages": 4})), "prescient"),
        "smpc-2015": (inputs, "smpc-2015"),
        "minimax": (inputs, "minimax"),
        "minimax, 95 %": (replace(inputs, site=site.with_keys({"control.interval": 0.95})), "minimax"),
        "smpc-2015, noise": (replace(inputs, actual=(inputs.actual + noise).clip(min=0)), "smpc-2015"),
    }
    tasks = [case.replay_task(controller, forecasts) for case, controller in cases.values()]
    runs = dict(zip(cases, workspace.compute(tasks), strict=True))
    scores = forecast_scores(inputs, seed, workspace)
    return Findings(inputs, [*_claims(figures_of(inputs, runs), runs), *forecast_claims(scores)], runs, scores)


def largest_excess(results: xr.Dataset) -> xr.DataArray:
    """At each step, in pu, which is the rating of generator and storage."""
    return results["excess"].max("limit")


def _claims(figures: dict[str, dict[str, Any]], runs: dict[str, xr.Dataset]) -> list[Claim]:
    perfect, smpc, minimax, narrow = (figures[name] for name in (*COMPARED, "minimax, 95 %"))

    def against_minimax(key: str, claim: str, sign: int) -> Claim:
        paper, more = change(*TABLE_II[key][2:]), smpc[key] - minimax[key]
        return Claim(claim, paper, change(smpc[key], minimax[key]), if_any(sign * more > 0, smpc[key], minimax[key]))

    def small_violations(run: str, claim: str, paper: str) -> Claim:
        largest = float(largest_excess(runs[run]).max())
        return Claim(claim, paper, f"{figures[run]['violations']}, up to {percent(largest)}", largest < SMALL_VIOLATION)

    steps = runs["smpc-2015"].sizes["time"]
    return [
        against_minimax("cost", "SMPC costs less than minimax", -1),
        against_minimax("renewable_energy", "SMPC uses more renewable energy than minimax", 1),
        against_minimax("generator_energy", "SMPC uses less thermal energy than minimax", -1),
        Claim(
            "SMPC switches less than minimax",
            "9 against 39 in a week",
            f"{smpc['switches']} against {minimax['switches']}",
            if_any(smpc["switches"] < minimax["switches"], smpc["switches"], minimax["switches"]),
        ),
        Claim(
            "SMPC closes at least half of the gap from minimax to a perfect forecast",
            "+1.1 % and +8.4 % in cost",
            f"{change(smpc['cost'], perfect['cost'])} and {change(minimax['cost'], perfect['cost'])} in cost",
            if_any(smpc["cost"] <= (perfect["cost"] + minimax["cost"]) / 2, minimax["cost"] - perfect["cost"]),
        ),
        Claim(
            "SMPC violates a limit in under a tenth of the steps",
            "19 of 336",
            f"{smpc['violations']} of {steps}",
            smpc["violations"] < steps / 10,
        ),
        small_violations("smpc-2015", "SMPC's violations stay below 3 % of the rating", "19, all small"),
        small_violations("smpc-2015, noise", "With 5 % noise they stay below 3 % too", "below 3 %"),
        Claim(
            "A 95 % interval changes minimax's cost by under 1 % against 99 %",
            "-0.1 %",
            change(narrow["cost"], minimax["cost"]),
            if_any(abs(narrow["cost"] - minimax["cost"]) < 0.01 * minimax["cost"], narrow["cost"], minimax["cost"]),
        ),
        Claim(
            "A 95 % interval gives more violations than 99 %",
            "more",
            f"{narrow['violations']} against {minimax['violations']}",
            if_any(narrow["violations"] > minimax["violations"], narrow["violations"], minimax["violations"]),
        ),
    ]
