"""Why some claims of the 2015 paper fail here: change one suspect at a time, and measure again.

    python -m benchmarks.paper_claims [--periods N] [--cache DIR]

With the cache of `skerry papers`, the runs that change nothing are not computed again.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import xarray as xr

from control import ControlSettings, Microgrid, Outlook, make_controller, replay, summarise
from control.controllers.hans import PAPER_BINARY_STAGES, PAPER_DISCOUNT
from control.controllers.mpc import TreeMpc, worst_and_best
from control.model.formulation import Formulation
from control.model.risk import WorstCase
from pipelines import Workspace
from pipelines.stages.fans import Forecasts
from pipelines.stages.packing import paths_of
from pipelines.studies.papers import hans
from pipelines.studies.papers.findings import Findings, change, days_earlier
from pipelines.studies.replay.inputs import ReplayInputs
from scenarios import ScenarioTree

# The paper's mean RMSE over 24 steps, in pu. Its figure for wind is that of a curve that peaks at 1, and we double it.
PAPER_ERRORS = {"load": 0.041, "wind": 2 * 0.035}
SCORED_LEADS = 24


class OpenLoopMinimax(TreeMpc):
    """Another stand-in: one sequence of decisions for both bounds, with no recourse."""

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        form = Formulation(risk=WorstCase(), open_loop=True, discount=PAPER_DISCOUNT, binary_stages=PAPER_BINARY_STAGES)
        super().__init__(grid, settings, form)

    def tree(self, outlook: Outlook) -> ScenarioTree:
        return ScenarioTree.from_paths(worst_and_best(self.grid, self.settings, outlook, self.leads))


def fans_and_truth(inputs: ReplayInputs, workspace: Workspace) -> tuple[np.ndarray, np.ndarray]:
    """Fans (origin, path, lead, series) as the study draws them, and what came (origin, lead, series)."""
    forecasts = Forecasts(inputs.site, inputs.histories, seed=0)
    blocks = workspace.compute([forecasts.fans(day.times, SCORED_LEADS) for day in inputs.period.each_day()])
    fans, measured = np.concatenate([paths_of(block) for block in blocks]), inputs.actual.mean("substep").values
    return fans, np.array([measured[origin : origin + SCORED_LEADS] for origin in range(len(fans))])


def run(inputs: ReplayInputs, name: str, fans: np.ndarray, **settings: object) -> xr.Dataset:
    grid, chosen = inputs.site.grid, inputs.site.control.model_copy(update=settings)
    controller = OpenLoopMinimax(grid, chosen) if name == "open loop" else make_controller(name, grid, chosen)
    return replay(grid, controller, inputs.actual[: len(fans)], map(Outlook, fans))


def largest_violation(inputs: ReplayInputs, results: xr.Dataset) -> str:
    """As the claim reads it, and with a full or empty battery's excess as energy against its capacity."""
    unit, own = inputs.site.grid.storage["storage"], results.sel(limit="storage", storage="storage")
    at_limit = (own["energy"] < unit.min_energy + 1e-6) | (own["energy"] > unit.max_energy - 1e-6)
    as_energy = own["excess"].where(~at_limit, own["excess"] * inputs.site.grid.hours / unit.max_energy)
    others = results["excess"].drop_sel(limit="storage").max()
    return (
        f"{100 * float(hans.largest_excess(results).max()):.1f} % / {100 * float(max(as_energy.max(), others)):.1f} %"
    )


def minimax_rows(label: str, inputs: ReplayInputs, wide: xr.Dataset, narrow: xr.Dataset) -> Iterator[tuple[str, str]]:
    of_wide, of_narrow = (summarise(inputs.site.grid, results) for results in (wide, narrow))
    yield f"{label}: switches (share of steps on)", f"{of_wide['switches']} ({100 * float(wide['on'].mean()):.0f} %)"
    yield f"{label}: cost at 95 % against 99 %", change(of_narrow["cost"], of_wide["cost"])
    yield f"{label}: violations at 95 % and 99 %", f"{of_narrow['violations']} and {of_wide['violations']}"


def hans_rows(found: Findings, workspace: Workspace) -> Iterator[tuple[str, str]]:
    inputs, runs = found.inputs, found.runs
    fans, truth = fans_and_truth(inputs, workspace)
    errors = np.sqrt(np.square(fans.mean(axis=1) - truth).mean(axis=1)).mean(axis=0)
    yield "Forecast error of load and wind, pu", " and ".join(f"{error:.3f}" for error in errors)
    for name in ("smpc-2015", "smpc-2015, noise"):
        yield f"{name}: largest violation, as power / as energy", largest_violation(inputs, runs[name])
    yield "smpc-2015: switches", str(found.figures["smpc-2015"]["switches"])
    yield from minimax_rows("minimax", inputs, runs["minimax"], runs["minimax, 95 %"])

    # Pulling every path toward the truth scales the errors, and leaves the fan as well calibrated as it was.
    factors = np.minimum(np.array([PAPER_ERRORS[name] for name in inputs.site.series]) / errors, 1)
    sharp = truth[:, None] + factors * (fans - truth[:, None])
    for label, name, paths in (
        ("Paper's errors, minimax", "minimax", sharp),
        ("Open-loop minimax", "open loop", fans),
        ("Paper's errors, open-loop minimax", "open loop", sharp),
    ):
        yield from minimax_rows(label, inputs, run(inputs, name, paths), run(inputs, name, paths, interval=0.95))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=4, help="how many of the four periods, the latest first")
    parser.add_argument("--cache", default=".skerry-cache")
    arguments = parser.parse_args()
    with Workspace(arguments.cache) as workspace:
        for earlier in days_earlier(4, hans.DAYS)[: arguments.periods]:
            found = hans.run(hans.DAYS, 0, workspace, earlier)
            print(f"\n{found.inputs.site.name}, {found.inputs.period}")
            for label, value in hans_rows(found, workspace):
                print(f"  {label}: {value}", flush=True)
