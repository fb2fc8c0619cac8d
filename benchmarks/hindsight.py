"""Hindsight's cost, the bound that it proves, and its processor time.

python -m benchmarks.hindsight [sites] [plants]
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table, shared
from control import solve_hindsight, summarise
from pipelines import Workspace, load_site
from pipelines.studies.replay.inputs import ReplayInputs

FIRST_DAYS = {"village": "2017-04-03", "trade-street": "2017-11-27", "el-hierro": "2017-04-03"}
FIVE_MINUTES = {"dispatch_step": "5min", "plant_step": "5min", "auto_start": True}


def row(path: Path, first_day: str, days: int) -> list[str]:
    inputs = ReplayInputs.of(load_site(path, FIVE_MINUTES), first_day, days, Workspace(scheduler="synchronous"))
    grid, actual = inputs.site.grid, inputs.actual[: len(inputs.period.times)]
    solve_hindsight(grid, actual[:17])  # numba compiles what this plant needs
    began = time.process_time()
    figures = summarise(grid, solve_hindsight(grid, actual))
    seconds, gap = time.process_time() - began, 1 - figures["bound"] / figures["cost"]
    costs = (f"{figures[name]:,.0f}" for name in ("cost", "adjusted_cost"))
    return [f"`{path.stem}`", str(days), *costs, f"{100 * gap:.2f} %", str(figures["violations"]), f"{seconds:.0f} s"]


def sites() -> Iterator[list[str]]:
    return (row(shared(f"sites/{name}.toml"), first_day, 182) for name, first_day in FIRST_DAYS.items())


def plants() -> Iterator[list[str]]:
    return (row(path, "2017-04-03", 28) for path in sorted(shared("sites/plants").glob("*.toml")))


if __name__ == "__main__":
    parts = {"sites": sites, "plants": plants}
    rows = (line for name in sys.argv[1:] or parts for line in parts[name]())
    print_table(["Site", "Days", "`cost`", "`adjusted_cost`", "`bound` below `cost`", "Violations", "Time"], rows)
