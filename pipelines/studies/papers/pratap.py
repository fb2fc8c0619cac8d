"""Pratap et al. (2026): closed-loop cost over eleven scenarios between a worst and a best case."""

from typing import Any

import numpy as np

from pipelines.engine.workspace import Workspace
from pipelines.studies.papers.exact_forecast import EXACT_FORECAST
from pipelines.studies.papers.findings import Claim, Findings, figures_of, if_any, inputs_of, step_means

DAYS = 3
ALPHAS = np.linspace(0, 1, 11)
CONTROLLERS = ("prescient", "robust-commitment", "saturating-minimax")
# The paper does not give its bounds. Ours are these shares of the measured power to either side.
MARGINS = {"load": 0.1, "wind": 0.3, "pv": 0.3}
CLOSE = 0.1


def run_label(controller: str, alpha: float) -> str:
    return f"{controller}, {alpha:.1f}"


def run(
    days: int, seed: int, workspace: Workspace, earlier: int = 0, changes: dict[str, Any] | None = None
) -> Findings:
    inputs = inputs_of("pratap-2026", days, workspace, earlier, changes)
    site, grid, measured = inputs.site, inputs.site.grid, step_means(inputs)
    harder = np.array([MARGINS[name] for name in grid.series]) * grid.net_load_signs
    ratings = [np.inf] * len(grid.loads) + [unit.max_power for unit in grid.renewables.values()]
    worst, best = (np.minimum(measured.values * (1 + side * harder), ratings) for side in (1, -1))
    common: dict[str, Any] = {
        "believed": grid,
        "plant": grid,
        "steps": len(inputs.period.times),
    }
    tasks = {
        run_label(name, alpha): EXACT_FORECAST.task(
            name=name,
            settings=site.control.model_copy(update={"gap": 0.0}) if name == "prescient" else site.control,
            values=measured.copy(data=worst + alpha * (best - worst)),
            bounds=np.sort([worst, best], axis=0),
            **common,
        )
        for name in CONTROLLERS
        for alpha in ALPHAS
    }
    runs = dict(zip(tasks, workspace.compute(list(tasks.values())), strict=True))
    figures = figures_of(inputs, runs)
    costs = np.array([[figures[run_label(name, alpha)]["cost"] for alpha in ALPHAS] for name in CONTROLLERS])
    unserved = max(run["unserved_energy"] for run in figures.values())
    return Findings(inputs, _claims(costs, unserved), runs)


def _claims(costs: np.ndarray, unserved: float) -> list[Claim]:
    prescient, robust, minimax = costs
    # Charging earns a credit, so a cost may be near zero. Gaps are therefore shares of the worst case's cost.
    gap, rival_gap = (robust - prescient) / abs(prescient[0]), (minimax - prescient) / abs(prescient[0])
    cheaper = int((robust[1:] < minimax[1:]).sum())
    return [
        Claim(
            "In every scenario, robust commitment differs from prescient by under a tenth of the worst case's cost",
            "close in all",
            f"{100 * gap.min():z.1f} to {100 * gap.max():z.1f} %",
            np.abs(gap).max() < CLOSE,
        ),
        Claim(
            "It is cheaper than saturating minimax in at least 8 of the 10 scenarios other than the worst",
            "almost all",
            f"{cheaper} of 10; minimax's gap is {100 * rival_gap.min():z.1f} to {100 * rival_gap.max():z.1f} %",
            if_any(cheaper >= 8, *(robust - minimax)[1:]),
        ),
        Claim(
            "Every scenario between the bounds is served", "feasible", f"{unserved:.2g} pu h unserved", unserved < 1e-6
        ),
    ]
