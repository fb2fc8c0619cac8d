"""The service's memory and processor time beside those of release c370d63, fed the same days in turns.

python benchmarks/service_memory.py [--days 2]

Both advise the example, each with a simulated plant of its own, and the page is asked for once an hour. Memory is
the sum over all processes of a service. The release is installed from the git history, unless SKERRY_RELEASE_PYTHON
names an interpreter that has it.
"""

import argparse
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil
from common import print_table
from release import Installation, present, release

from pipelines import Workspace, load_site
from pipelines.service.demo.plant import SimulatedPlant
from pipelines.service.history import Past, read_past

RELEASE = "c370d63"


class Served:
    """One service and its plant."""

    def __init__(self, installation: Installation, past: Past, folder: Path, days: float) -> None:
        self.name, self.plant, self._step = (
            installation.name,
            SimulatedPlant(past, timedelta(days=days + 1)),
            past.site.step,
        )
        folder.mkdir()
        command = [
            installation.python,
            "-m",
            "pipelines.serve",
            "--clock",
            "readings",
            "--port",
            "0",
            "--cache",
            "cache",
        ]
        environment = {**installation.environment, "SKERRY_TOKEN": "benchmark"}
        self._process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
        address, headers = self._process.stdout.readline().split()[-1], {"Authorization": "Bearer benchmark"}
        self.http = httpx.Client(base_url=address, headers=headers, timeout=900, trust_env=False)
        self.seconds: dict[str, list[float]] = defaultdict(list)

    @property
    def lasting(self) -> list[psutil.Process]:
        """The service, and its first two children: Python's resource tracker and the planner. Refits come and go."""
        main = psutil.Process(self._process.pid)
        return [main, *sorted(main.children(), key=lambda child: (child.create_time(), child.pid))[:2]]

    def step(self, *, is_timed: bool) -> None:
        used, now = self._cpu_seconds(), self.plant.time.tz_localize("UTC")
        self.http.post("/v1/readings", json=self.plant.body()).raise_for_status()
        used, plan = self._cpu_seconds() - used, self.http.get("/v1/plan").json()
        if is_timed and used >= 0:  # It is negative if the planner was renewed.
            self.seconds["plan" if pd.Timestamp(plan["levels_until"]) - now == self._step else "dispatch"].append(used)
        self.plant.follow(plan)

    def look(self) -> None:
        """Ask for the page, and wait until the coming day has been worked out for it."""
        self.http.get("/").raise_for_status()
        used = -1.0
        while (now := self._cpu_seconds()) > used + 0.011:
            used = now
            time.sleep(0.5)

    def megabytes(self, kind: str) -> list[float]:
        return [getattr(process.memory_full_info(), kind) / 1e6 for process in self.lasting]

    def close(self) -> None:
        self.http.close()
        self._process.terminate()
        self._process.communicate()

    def _cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.lasting)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=float, default=2)
    days, site = parser.parse_args().days, load_site()
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        past = read_past(site, Workspace(), Path(scratch))
        both = [
            stack.enter_context(closing(Served(each, past, Path(scratch) / str(number), days)))
            for number, each in enumerate([release(RELEASE), present()])
        ]
        for row in range(round(days * 288)):
            for served in both:
                served.step(is_timed=row >= 12 and row % 12 != 1)  # The page's work may spill into that step.
                if row % 12 == 0:
                    served.look()
        figures = {
            "Resident MB": [sum(each.megabytes("rss")) for each in both],
            "... of the service's process": [each.megabytes("rss")[0] for each in both],
            "... of the planner's": [each.megabytes("rss")[-1] for each in both],
            "MB that no other process shares": [sum(each.megabytes("uss")) for each in both],
            "Mean processor ms for a dispatch": [1000 * np.mean(each.seconds["dispatch"]) for each in both],
            "... its median": [1000 * np.median(each.seconds["dispatch"]) for each in both],
            "Mean processor ms for a plan": [1000 * np.mean(each.seconds["plan"]) for each in both],
        }
    rows = [(name, f"{old:.0f}", f"{new:.0f}", f"{new / old:.2f}") for name, (old, new) in figures.items()]
    print_table(["Figure", "Release", "Present code", "Ratio"], rows)


if __name__ == "__main__":
    main()
