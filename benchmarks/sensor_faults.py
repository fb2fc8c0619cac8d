"""What faulty sensors cost: replay `village` with faults in what the controller sees, beside a clean replay.

    python benchmarks/sensor_faults.py [--days 60] [--start 2017-04-03] [--seed 0] [--unjudged]

The plant runs on the true series in both. The faults are written into the readings, from which the controller's fits,
forecasts and dispatch all come. `--unjudged` adds a replay that trusts every reading.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr
from common import print_table, shared

from control import summarise
from pipelines import Workspace, load_site
from pipelines.stages.fans import Forecasts
from pipelines.stages.history import Histories
from pipelines.stages.meters import Meters
from pipelines.studies.replay.inputs import ReplayInputs

MOST_EXTRA_COST = 0.01
EVERY = timedelta(days=3)
# What each series reads during a fault, given its last true value, and for how many hours.
FAULTS = [
    ("dead", lambda last: 0.0, 8),
    ("stuck", lambda last: last, 15),
    ("spike", lambda last: 10 * last, 0.5),
    ("half-written", lambda last: last / 100, 0.5),
]
UNCONNECTED = timedelta(days=30)


def with_faults(inputs: ReplayInputs, seed: int) -> dict[str, xr.Dataset]:
    """A fault every three days, at a random time of day: each kind in turn, in the load and then in the wind.

    Each series also reads zero from its start until 30 days later, as if its sensor had been connected late.
    """
    rng, step = np.random.default_rng(seed), inputs.site.step
    values = {name: history["value"].to_series().copy() for name, history in inputs.histories.series.items()}
    for series in values.values():
        series[: inputs.period.start - timedelta(days=400) + UNCONNECTED] = 0.0
    names = list(values)
    for number, day in enumerate(pd.date_range(inputs.period.start, inputs.period.end - timedelta(days=2), freq=EVERY)):
        _, reads, hours = FAULTS[number // len(names) % len(FAULTS)]
        series, start = values[names[number % len(names)]], day + step * int(rng.integers(timedelta(days=1) // step))
        series[start : start + timedelta(hours=hours) - step] = reads(series[start - step])
    return {
        name: history.assign(value=history["value"].copy(data=values[name].to_numpy()))
        for name, history in inputs.histories.series.items()
    }


def replay(inputs: ReplayInputs, seen: dict[str, xr.Dataset], workspace: Workspace) -> xr.Dataset:
    histories = Histories(seen, inputs.histories.weather)
    faulty = replace(inputs, histories=histories, meters=Meters(inputs.site, histories, seen))
    return workspace.compute([faulty.replay_task("stochastic", Forecasts(inputs.site, histories, 0))])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--start", default="2017-04-03")
    parser.add_argument("--seed", type=int, default=0, help="of the faults' times")
    parser.add_argument("--unjudged", action="store_true")
    parser.add_argument("--cache", help="keep the work here")
    options = parser.parse_args()
    site = load_site(shared("sites/village.toml"))
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(options.cache or folder)
        inputs = ReplayInputs.of(site, options.start, options.days, workspace)
        faulty = with_faults(inputs, options.seed)
        seen = {"Clean": dict(inputs.histories.series), "Faults": faulty}
        if options.unjudged:
            seen["Faults, all trusted"] = {
                name: history.assign_coords(trusted=("time", np.ones(history.sizes["time"], dtype=bool)))
                for name, history in faulty.items()
            }
        runs = {name: replay(inputs, series, workspace) for name, series in seen.items()}
    costs = {name: summarise(site.grid, run)["adjusted_cost"] for name, run in runs.items()}
    shed = {
        name: float((run["unserved"] - runs["Clean"]["unserved"]).clip(0).sum()) * site.grid.hours
        for name, run in runs.items()
    }
    print_table(
        ["Readings", "Adjusted cost", "Above clean, %", "Load shed that the clean run serves, kWh"],
        [
            [name, f"{cost:,.0f}", f"{100 * (cost / costs['Clean'] - 1):.2f}", f"{shed[name]:.1f}"]
            for name, cost in costs.items()
        ],
    )
    missed = shed["Faults"] > 1e-6 or costs["Faults"] > (1 + MOST_EXTRA_COST) * costs["Clean"]
    sys.exit("A limit was missed." if missed else 0)


if __name__ == "__main__":
    main()
