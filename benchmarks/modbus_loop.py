"""`skerry serve` in control of a simulated plant over Modbus, with faults and without.

python benchmarks/modbus_loop.py [SITE] [--days 30] [--faults 30] [--sound-days 30] [--steps 1h 30min] [--timeout 15]

The service is a process of its own. It reaches the simulated controller through a cable that can fail. The faults come
in turn: the process is killed, or hangs; or the cable drops connections, garbles every reply, or falls silent. Each
lasts until the controller has run the plant by its own rule for some steps. The watchdog and the time to take over go
by the wall clock. The load that is shed is compared, step by step, with that under the plant's rule alone. Without
faults, the cost is compared with that of a replay of the same days. Each day's totals and each shed are printed as they
come.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import tomlkit
from common import ROOT, print_table

from control import Outcome, State
from pipelines import Site, Workspace, load_site, replay_site
from pipelines.service.demo.controller import SCAN_SECONDS, SimulatedController
from pipelines.service.demo.plant import SimulatedPlant
from pipelines.service.history import Past, read_past

sys.path.append(str(ROOT))
from tests.pipelines.service.devices import Cable

FAULTS = ("killed", "hung", "dropped", "garbled", "silent")
START_SECONDS = 900


class Rig:
    """The service in a folder whose histories end where the plant begins, its cable, and the plant's controller."""

    def __init__(self, stack: ExitStack, site: Site, plant: SimulatedPlant, options: argparse.Namespace) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.plc = stack.enter_context(closing(SimulatedController(site, plant, timedelta(seconds=options.timeout))))
        self.cable = stack.enter_context(closing(Cable(self.plc.table["port"])))
        text = site.path.read_text(encoding="utf-8")
        for key, step in zip(("step", "dispatch_step"), options.steps or (), strict=False):
            text = f'{key} = "{step}"\n' + re.sub(rf"(?m)^{key} *=.*", "", text)
        for file in {table.history.file for table in site.series.values()}:
            table = pd.read_csv(site.folder / file, dtype=str)
            before = pd.to_datetime(table.iloc[:, 0], utc=True) < plant.time.tz_localize("UTC")
            table[before].to_csv(self.folder / Path(file).name, index=False)
            text = text.replace(file, Path(file).name)
        document = tomlkit.parse(text)
        document["service"] = {"mode": "control", "modbus": {"plc": self.plc.table | {"port": self.cable.port}}}
        (self.folder / "site.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
        self._start()
        stack.callback(self._kill)

    def fail(self, fault: str) -> None:
        if fault == "killed":
            self._kill()
        elif fault == "hung":
            self._process.suspend()
        else:
            self.cable.fault = fault

    def mend(self, fault: str) -> None:
        if fault == "killed":
            self._start()
        elif fault == "hung":
            self._process.resume()
        else:
            self.cable.fault = None

    def _start(self) -> None:
        command = [sys.executable, "-m", "pipelines.serve", "site.toml", "--clock", "readings", "--port", "0"]
        environment = os.environ | {"SKERRY_TOKEN": "benchmark"}
        self._process = psutil.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.DEVNULL)

    def _kill(self) -> None:
        if self._process.poll() is None:
            self._process.kill()
        self._process.wait()


def by_own_rule(plant: SimulatedPlant, steps: int) -> list[Outcome]:
    outcomes = []
    for _ in range(steps):
        plant.run(plant.own_rule())
        outcomes.append(plant.outcome)
    return outcomes


def adjusted_cost(site: Site, outcomes: list[Outcome]) -> float:
    """As in a replay's summary: with shed load, missed reserve, and the value of what the stores have lost."""
    grid = site.grid
    penalties = sum(grid.lost_load_price * o.unserved + grid.limit_price * o.reserve_shortfall for o in outcomes)
    drawn_down = [State.initial(grid).energy[name] - outcomes[-1].state.energy[name] for name in grid.storage]
    operating = sum(outcome.operating_cost for outcome in outcomes)
    return operating + grid.dispatch_hours * penalties + float(grid.stored_energy_prices @ drawn_down)


def in_control(
    past: Past, options: argparse.Namespace, days: int, faults: int
) -> tuple[list[Outcome], list[str], list[tuple[str, float]]]:
    """What the plant did at each step, who ran it, and each fault with the seconds until the takeover."""
    site, plant, rng = past.site, new_plant(past, options), np.random.default_rng(0)
    per_day = timedelta(days=1) // (site.dispatch_step or site.step)
    # Each fault has a stretch of its own, and falls in its first half.
    stretch = days * per_day // max(faults, 1)
    due = list(zip(stretch * np.arange(faults) + rng.integers(1, stretch // 2, faults), cycle(FAULTS)))
    outcomes, drivers, takeovers = [], [], []
    fault, began, left, is_starting = None, 0.0, 0, True
    with ExitStack() as stack:
        rig = Rig(stack, site, plant, options)
        for row in range(days * per_day):
            # A start takes less than a real dispatch step, so the plant waits for it.
            began_at, state = plant.time, outcomes[-1].state if outcomes else State.initial(site.grid)
            driver = next(rig.plc.steps(threading.Event(), 0, START_SECONDS if is_starting else 0))
            is_starting = False
            outcomes.append(plant.outcome)
            drivers.append(driver)
            if plant.outcome.unserved > 0:
                since = next((back for back, each in enumerate(reversed(drivers)) if each != driver), row + 1)
                print(f"{began_at}, step {since} by {driver}: {shed_text(site, state, plant.outcome)}", file=sys.stderr)
            if fault and driver == "last orders":
                takeovers[-1] = fault, rig.plc.took_over - began
            if fault and (left := left - 1) == 0:
                rig.mend(fault)
                fault, is_starting = None, fault == "killed"
            elif not fault and due and due[0][0] <= row and driver == "skerry":
                time.sleep(rng.uniform(0, 0.2))  # so that it may strike while Skerry reads, plans or writes
                rig.fail(fault := due.pop(0)[1])
                began, left = time.monotonic(), int(rng.integers(3, 7))
                takeovers.append((fault, np.inf))
            if row % per_day == per_day - 1:
                longest = max((took for _, took in takeovers[: -1 if fault else None]), default=0)
                shed = site.grid.dispatch_hours * sum(outcome.unserved for outcome in outcomes)
                progress = f"{len(takeovers)} faults, longest takeover {longest:.2f} s, {shed:.1f} shed"
                cost = f"cost {adjusted_cost(site, outcomes):,.0f}"
                print(f"day {row // per_day + 1}: {tally(drivers)}, {progress}, {cost}", file=sys.stderr)
    return outcomes, drivers, takeovers


def shed_text(site: Site, before: State, outcome: Outcome) -> str:
    stored = ", ".join(f"{name} at {energy:.0f}" for name, energy in before.energy.items())
    started = [name for name, on in outcome.state.on.items() if on and not before.on[name]]
    shed = site.grid.dispatch_hours * outcome.unserved
    return f"{shed:.2f} {site.energy_unit} shed, with {stored}, while {', '.join(started) or 'no generator'} started"


def tally(drivers: list[str]) -> str:
    return ", ".join(f"{count:,} by {driver}" for driver, count in Counter(drivers).items())


def new_plant(past: Past, options: argparse.Namespace) -> SimulatedPlant:
    return SimulatedPlant(past, timedelta(days=max(options.days, options.sound_days) + 1))


def with_faults(past: Past, options: argparse.Namespace) -> dict[str, object]:
    site = past.site
    outcomes, drivers, takeovers = in_control(past, options, options.days, options.faults)
    alone = by_own_rule(new_plant(past, options), len(outcomes))
    shed, shed_alone = (site.grid.dispatch_hours * np.array([o.unserved for o in run]) for run in (outcomes, alone))
    seconds, unit = [took for _, took in takeovers], site.energy_unit
    return {
        "Faults": ", ".join(f"{count} {fault}" for fault, count in Counter(fault for fault, _ in takeovers).items()),
        "Dispatch steps": tally(drivers),
        f"Takeovers within {options.timeout:g} s and five scans of the fault": (
            f"{sum(took <= options.timeout + 5 * SCAN_SECONDS for took in seconds)} of {len(seconds)}"
        ),
        "Longest time to a takeover": f"{max(seconds):.2f} s",
        f"{unit} shed, and under the rule alone": f"{shed.sum():.1f}, {shed_alone.sum():.1f}",
        f"{unit} shed that the rule alone would have served": f"{(shed - shed_alone).clip(0).sum():.1f}",
        "Steps with such a shed": tally(list(np.array(drivers)[shed > shed_alone + 1e-6])) or "none",
        "Cost with faults, and under the rule alone": (
            f"{adjusted_cost(site, outcomes):,.0f}, {adjusted_cost(site, alone):,.0f}"
        ),
    }


def without_faults(past: Past, options: argparse.Namespace) -> dict[str, object]:
    site, name = past.site, past.site.plan.controller
    outcomes, drivers, _ = in_control(past, options, options.sound_days, faults=0)
    start = new_plant(past, options).time.tz_localize("UTC").tz_convert(site.timezone).date()
    replay = replay_site(site, start, options.sound_days, controllers=[name])
    cost, replayed = adjusted_cost(site, outcomes), replay.summary[name]["adjusted_cost"]
    return {
        "Dispatch steps without faults": tally(drivers),
        f"Cost from {start}, and that of the replay": f"{cost:,.0f}, {replayed:,.0f} ({cost / replayed - 1:+.2%})",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site", nargs="?", help="with CSV histories whose first column is the time; else the example")
    parser.add_argument("--days", type=int, default=30, help="with faults")
    parser.add_argument("--faults", type=int, default=30)
    parser.add_argument("--sound-days", type=int, default=30, help="without faults")
    parser.add_argument("--steps", nargs=2, metavar=("STEP", "DISPATCH_STEP"), help="in place of the site's")
    parser.add_argument("--timeout", type=float, default=15, help="of the controller's watchdog, in seconds")
    options = parser.parse_args()
    site = load_site(options.site, dict(zip(("step", "dispatch_step"), options.steps or (), strict=False)))
    with tempfile.TemporaryDirectory() as no_journal:
        past = read_past(site, Workspace(), Path(no_journal))
    for part, days in ((without_faults, options.sound_days), (with_faults, options.days)):
        if days:
            print_table(["Figure", "Value"], part(past, options).items())


if __name__ == "__main__":
    main()
