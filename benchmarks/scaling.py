"""How time and memory grow, on the built-in example.

    python -m benchmarks.scaling [history] [paths] [nodes] [days] [generators] [warm] [reuse]

Each case runs in a process of its own. Memory is that process's peak, of which some 350 MB are the libraries.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks.common import ROOT, cpu_seconds, print_table
from control import ControlSettings, Outlook, State, make_controller, run_plant
from forecast import fit
from pipelines import Workspace, load_site, replay_site
from pipelines.stages.fans import Forecasts
from pipelines.stages.packing import paths_of
from pipelines.studies.replay.inputs import ReplayInputs

CACHE = ROOT / ".skerry-cache"


def fans_of(inputs: ReplayInputs, leads: int, steps: int) -> xr.Dataset:
    workspace, forecasts = Workspace(CACHE), Forecasts(inputs.site, inputs.histories, 0)
    blocks = list(inputs.period.blocks(forecasts.block_steps(leads)))
    drawn: list[xr.Dataset] = []
    while sum(block.sizes["origin"] for block in drawn) < steps:
        drawn += workspace.compute([forecasts.fans(blocks[len(drawn)], leads)])
    return xr.concat(drawn, "origin").isel(origin=slice(steps))


def fit_history(days: int) -> str:
    """The example's year of load, repeated with noise."""
    inputs = ReplayInputs.of(load_site(), None, 1, Workspace(CACHE))
    values = np.resize(inputs.histories.measured("village").values, 48 * days)
    values *= np.random.default_rng(0).normal(1, 0.01, len(values))
    measured = xr.DataArray(values, {"time": pd.date_range("2010-01-01", periods=len(values), freq="30min")})
    return f"{cpu_seconds(lambda: fit(measured, inputs.site.spec('village'))):.2f} s a fit"


def steps(controller: str, count: int, changes: dict[str, Any]) -> str:
    inputs = ReplayInputs.of(load_site(None, changes), "2017-09-25", 1, Workspace(CACHE))
    grid = inputs.site.grid
    decider, state = make_controller(controller, grid, inputs.site.control), State.initial(grid)
    fans, seconds, nodes = fans_of(inputs, decider.leads, count), [], []
    for fan, drawing, values in zip(paths_of(fans), fans["seconds"].values, inputs.actual.values, strict=False):
        began = time.process_time()
        decision = decider.decide(state, Outlook(fan))
        seconds.append(time.process_time() - began + drawing)
        nodes.append(len(decision.plan.tree))
        state = run_plant(grid, state, decision, values).state
    return f"{np.median(seconds):.3f} s a step, {np.median(nodes):.0f} nodes"


def replay_days(days: int) -> str:
    return f"{cpu_seconds(lambda: replay_site(load_site(), '2017-08-28', days, controllers=['stochastic'])):.0f} s"


def generators(count: int, minimum_time: str = "0h") -> dict[str, Any]:
    """Units of unlike sizes that add up to 750 kW."""
    ratings = 750 * np.linspace(1, 2, count) / np.linspace(1, 2, count).sum()
    unit = {"max_power": 1, "min_power": 0.3, "running_cost": 0.096, "start_cost": 0.04}
    alike = {"energy_cost": 0.3, "min_up_time": minimum_time, "min_down_time": minimum_time}
    tables = {f"g{i}": {key: share * float(r) for key, share in unit.items()} | alike for i, r in enumerate(ratings)}
    return {"generator": tables}


def reuse(count: int) -> str:
    """One live model against a fresh one at every step. The day's fans repeat, so early and late steps are alike."""
    inputs = ReplayInputs.of(load_site(), "2017-09-25", 1, Workspace(CACHE))
    grid, settings = inputs.site.grid, ControlSettings(horizon=4, branching=(2,))
    reused, fans = make_controller("smpc-2015", grid, settings), paths_of(fans_of(inputs, 4, 48))
    seconds, apart, state = [], 0.0, State.initial(grid)
    for step in range(count):
        outlook = Outlook(fans[step % 48, :50])
        began = time.process_time()
        decision = reused.decide(state, outlook)
        seconds.append(time.process_time() - began)
        fresh = make_controller("smpc-2015", grid, settings).decide(state, outlook)
        apart = max(apart, abs(decision.plan.objective - fresh.plan.objective))
        state = run_plant(grid, state, decision, inputs.actual.values[step % 48]).state
    early, late = 1e3 * np.median(seconds[48:240]), 1e3 * np.median(seconds[-192:])
    return f"costs differ by at most {apart:g}; {early:.1f} ms early, {late:.1f} ms late"


CASES: dict[str, list[tuple[str, Callable[..., str], tuple[Any, ...]]]] = {
    "history": [(f"{days:,} days of history", fit_history, (days,)) for days in (36, 365, 3650)],
    "paths": [(f"stochastic, {n:,} paths", steps, ("stochastic", 12, {"forecast.paths": n})) for n in (500, 5000)],
    "nodes": [
        (f"smpc-2015, branching {b}", steps, ("smpc-2015", 6, {"control.branching": b})) for b in ([3], [8, 2, 2])
    ],
    "days": [(f"A replay of {days} days, fits included", replay_days, (days,)) for days in (2, 20)],
    "generators": [(f"stochastic, generators: {n}", steps, ("stochastic", 48, generators(n))) for n in (1, 3, 8)]
    + [(f"With minimum times of 2 h: {n}", steps, ("stochastic", 48, generators(n, "2h"))) for n in (3, 8, 20)],
    "warm": [
        (f"smpc-2015, warm_start {warm}", steps, ("smpc-2015", 48, {"control": {"branching": [4], "warm_start": warm}}))
        for warm in (False, True)
    ],
    "reuse": [("A model reused for 1,000 steps", reuse, (1000,))],
}


def measure(case: Callable[..., str], arguments: tuple[Any, ...]) -> tuple[str, str]:
    with threadpool_limits(1):
        return case(*arguments), f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def rows(parts: list[str]) -> Iterator[list[str]]:
    for label, case, arguments in (each for part in parts for each in CASES[part]):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield [label, *pool.submit(measure, case, arguments).result()]


if __name__ == "__main__":
    print_table(["Case", "Processor time", "Peak memory"], rows(sys.argv[1:] or list(CASES)))
