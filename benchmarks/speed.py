"""Speed beside the peers, each pair in one run and at equal quality.

    python -m benchmarks.speed [fit] [simulate] [select] [smpc] [commitment] [sweep] [help]

Times are processor times on one core, but for the sweep and the help text, which need an idle machine.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX
from threadpoolctl import threadpool_limits

from benchmarks.common import cpu_seconds, print_table, shared
from benchmarks.peers.big_m import big_m_objective
from benchmarks.peers.environments import call_peer
from control import ControlSettings, Outlook, State, make_controller, run_plant
from forecast import Sarima, SarimaOrder
from forecast.sarima.recursion import SarimaState
from pipelines import Workspace, load_site
from pipelines.stages.fans import Forecasts
from pipelines.stages.packing import paths_of
from pipelines.studies.papers.findings import inputs_of
from pipelines.studies.replay.inputs import ReplayInputs
from scenarios import forward_select

YEAR, SCORED, HORIZON = 17_520, 3_504, 24
SWEEP_DAYS, SWEEP_PAIRS = 28, 3
SHORT_LAGS = tuple(range(1, 16))
WIND_MODEL = SarimaOrder(ar=(1, 3, 4, 5, 6, 7, 9), ma=(1, 2, 3, 4))

Rows = Iterator[list[str]]


def row(work: str, peer: str, ours: float, theirs: float, target: float, quality: str) -> list[str]:
    return [work, peer, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}", f"{target:g}", quality]


def wind_speed() -> np.ndarray:
    mast = pd.read_csv(shared("data/la_haute_borne_2014_2015_10min.csv"), index_col="time", parse_dates=True)
    return mast["wind_speed_80m_m_s"].resample("30min").mean().interpolate().to_numpy()[:5000]


def fit() -> Rows:
    load = pd.read_csv(shared("data/victoria_2012_2014_30min.csv"))["load_mw"].to_numpy()[: YEAR + SCORED + HORIZON]
    like = SarimaOrder(ar=SHORT_LAGS, ma=SHORT_LAGS, differences=1, season=336, seasonal_ma=(336,))
    order = like.model_copy(update={"seasonal_ar": (48,), "seasonal_ma": (48, 336)})
    ours = Sarima.fit(load[:YEAR], order)
    seconds = cpu_seconds(partial(Sarima.fit, load[:YEAR], order), 3)
    peer = call_peer("statsforecast", "statsforecast_fit", training=load[:YEAR].tolist())

    def prmse(state: SarimaState) -> float:
        errors = []
        for origin in range(YEAR, YEAR + SCORED):
            errors.append(np.sqrt(np.mean((state.forecast(HORIZON) - load[origin : origin + HORIZON]) ** 2)))
            state = state.advance(load[origin : origin + 1])[0]
        return float(np.mean(errors))

    # The peer's own filter takes minutes an origin, so its coefficients are run through ours.
    named = [
        peer["coefficients"]["sma1" if factor == "seasonal_ma" else f"{factor}{lag}"] for factor, lag in like.terms
    ]
    lost = like.lost_to_differences
    theirs = SarimaState.start(like, np.array(named), 0.0, load[:lost]).advance(load[lost:YEAR])[0]
    quality = f"PRMSE {prmse(ours.state):.0f} against {prmse(theirs):.0f} MW"
    yield row("Fit the 2015 load model to a year", "statsforecast", seconds, peer["seconds"], 50, quality)


def simulate() -> Rows:
    speed = wind_speed()
    model = Sarima.fit(speed, WIND_MODEL)
    peer = SARIMAX(speed - model.mean, order=(list(WIND_MODEL.ar), 0, list(WIND_MODEL.ma)))
    fitted = peer.filter([*model.coefficients, model.counted_residuals.var()])
    draws = [partial(model.simulate, HORIZON, 500), partial(fitted.simulate, HORIZON, repetitions=500, anchor="end")]
    spread = [float(np.std(draws[0]()[:, -1])), float(np.std(draws[1]()[-1]))]
    quality = f"spread at step 24: {spread[0]:.2f} against {spread[1]:.2f} m/s"
    yield row("500 paths of 24 steps", "statsmodels", cpu_seconds(draws[0], 201), cpu_seconds(draws[1], 5), 50, quality)


def select() -> Rows:
    paths = Sarima.fit(wind_speed(), WIND_MODEL).simulate(HORIZON, 2000)
    peer = call_peer("scenarioreducer", "scenario_reducer", paths=paths.tolist(), count=32)
    same = sorted(forward_select(paths, 32).chosen) == sorted(peer["chosen"])
    seconds = cpu_seconds(partial(forward_select, paths, 32), 7)
    yield row("Select 32 of 2,000 paths", "ScenarioReducer", seconds, peer["seconds"], 5, f"same selection: {same}")


def smpc() -> Rows:
    """The 2015 plant on the example's calmest day of the case study's week, from a nearly empty battery."""
    week = inputs_of("hans-2015", 7, Workspace())
    winds = [float(week.actual.sel(time=day.times, series="wind").mean()) for day in week.period.each_day()]
    inputs = ReplayInputs.of(week.site, week.period.each_day()[int(np.argmin(winds))].first_day, 1, Workspace())
    grid, settings = inputs.site.grid, ControlSettings()
    fans = Workspace().compute([Forecasts(inputs.site, inputs.histories, 0).fans(inputs.period.times, 12)])[0]
    controller, state = (
        make_controller("smpc-2015", grid, settings),
        replace(State.initial(grid), energy={"storage": 0.15}),
    )
    ours, theirs, apart, nodes = [], [], [], []
    for fan, values in zip(paths_of(fans), inputs.actual.values, strict=False):
        tree = controller.tree_recipe.build(fan)
        began = time.process_time()
        decision = controller.decide(state, Outlook(fan, tree))
        between = time.process_time()
        objective = big_m_objective(grid, state, tree, settings)
        ours.append(between - began)
        theirs.append(time.process_time() - between)
        apart.append(decision.plan.objective / objective - 1)
        nodes.append(len(tree))
        state = run_plant(grid, state, decision, values).state
    quality = f"objectives within {100 * np.abs(apart).max():.2f} %; {np.mean(nodes):.0f} nodes on average"
    yield row("A step of smpc-2015", "big-M, built anew", float(np.mean(ours)), float(np.mean(theirs)), 7, quality)


def commitment() -> Rows:
    for name, changes in (("el-hierro", {"generator.diesel.quadratic_cost": 0}), ("village", {})):
        inputs = ReplayInputs.of(load_site(shared(f"sites/{name}.toml"), changes), "2017-04-03", 12, Workspace())
        grid, settings = inputs.site.grid, ControlSettings(discount=1)
        controller, state = make_controller("prescient", grid, settings), State.initial(grid)
        windows = [inputs.actual.values[first : first + 12, 0] for first in range(0, 12 * 48, 48)]
        steps = [partial(controller.decide, state, Outlook(window[None], actual=window)) for window in windows]
        ours = [step().plan.objective for step in steps]
        seconds = float(np.mean([cpu_seconds(step) for step in steps]))
        cases = [{"values": window.tolist(), "energy": state.energy["battery"]} for window in windows]
        peer = call_peer(
            "pypsa",
            "pypsa_commitment",
            grid=grid.model_dump(mode="json"),
            cases=cases,
            hours=grid.hours,
            gap=settings.gap,
        )
        quality = f"total costs within {100 * abs(sum(ours) / sum(peer['costs']) - 1):.2f} %"
        yield row(f"A 12-step commitment, {name}", "PyPSA", seconds, peer["seconds"], 30, quality)


def wall_seconds(*arguments: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "pipelines", *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def timed_sweep(days: int, workers: int) -> tuple[float, list[float]]:
    """A whole command on an empty cache, with start-up, fits and the report: its time, and the cost of each run."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["--cache", f"{folder}/cache", "--out", folder, "--workers", str(workers), "--days", str(days)]
        seconds = wall_seconds("sweep", "--set", "storage.battery.max_energy=600,800,1000,1200,1400,1600", *options)
        return seconds, [run["cost"] for run in json.loads((Path(folder) / "summary.json").read_text())["runs"]]


def sweep() -> Rows:
    timed_sweep(1, 1)  # numba compiles once after installing, which would count against whichever side ran first
    pairs = [(timed_sweep(SWEEP_DAYS, 2), timed_sweep(SWEEP_DAYS, 1)) for _ in range(SWEEP_PAIRS)]
    two, one = np.array([[seconds for seconds, _ in pair] for pair in pairs]).T
    same = all(costs == alone for (_, costs), (_, alone) in pairs)
    quality = f"same costs: {same}; single pairs: {', '.join(f'{ratio:.2f}' for ratio in one / two)}"
    yield row("A sweep on two workers", "one worker", two.mean(), one.mean(), 1.7, quality)


def help_text() -> Rows:
    yield [
        "skerry --help",
        "-",
        f"{np.median([wall_seconds('--help') for _ in range(5)]):.2f} s",
        "-",
        "-",
        "0.5 s",
        "-",
    ]


PARTS = {part.__name__: part for part in (fit, simulate, select, smpc, commitment, sweep)} | {"help": help_text}

if __name__ == "__main__":
    with threadpool_limits(1):
        rows = (line for name in sys.argv[1:] or PARTS for line in PARTS[name]())
        print_table(["Work", "Peer", "Ours", "Theirs", "Ratio", "Target", "Quality"], rows)
