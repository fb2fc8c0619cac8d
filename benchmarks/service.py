"""`skerry serve` beside a simulated plant for a month, with kills, restarts of the broker and gaps. It needs Mosquitto.

python benchmarks/service.py [SITE] [--days 30] [--steps 1h 30min]

The plant follows the orders. It reports by HTTP, and on every third day by MQTT. Times are by the wall clock, from
the sending of a body to the arrival of its order from the broker, so run it on a machine that is otherwise idle.
"""

import argparse
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil
from common import ROOT, print_table
from paho.mqtt import client as paho

from pipelines import Site, Workspace, load_site
from pipelines.service.demo.plant import SimulatedPlant
from pipelines.service.history import read_past
from pipelines.service.journal.journal import Journal
from pipelines.service.journal.reader import FILE_NAME
from pipelines.service.readings import parse_readings
from pipelines.site.document import join_key

sys.path.append(str(ROOT))
from tests.pipelines.service.brokers import MOSQUITTO, Mosquitto
from tests.pipelines.service.plants import free_port, wait_for

TOKEN = "benchmark"
FLOOD = 2000


class Rig:
    """The service, its broker, and the plant's two clients."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.broker = folder, Mosquitto(folder, free_port()).start()
        self.published: dict[str, float] = {}
        """When the order for each time arrived."""
        self.mqtt = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.mqtt.on_connect = lambda client, *_: client.subscribe("skerry/plan")
        self.mqtt.on_message = lambda _, __, message: self.published.setdefault(
            json.loads(message.payload)["time"], time.perf_counter()
        )
        self.mqtt.reconnect_delay_set(1, 1)
        self.mqtt.connect("127.0.0.1", self.broker.port)
        self.mqtt.loop_start()

    def start(self) -> None:
        command = [sys.executable, "-m", "pipelines.serve", "site.toml", "--clock", "readings", "--port", "0"]
        with (self.folder / "log.txt").open("a") as log:
            self.process = subprocess.Popen(
                [*command, "--data", "data"],
                cwd=self.folder,
                env=os.environ | {"SKERRY_TOKEN": TOKEN},
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        if not (line := self.process.stdout.readline()):
            raise SystemExit((self.folder / "log.txt").read_text())
        headers = {"Authorization": f"Bearer {TOKEN}"}
        self.http = httpx.Client(base_url=line.split()[-1], headers=headers, timeout=900, trust_env=False)
        self.wait_for_broker()
        # The first two children are Python's resource tracker and the planner. Those of refits come and go.
        main = psutil.Process(self.process.pid)
        self._lasting = [main, *sorted(main.children(), key=lambda child: (child.create_time(), child.pid))[:2]]

    def wait_for_broker(self) -> None:
        wait_for(lambda: self.mqtt.is_connected() and '"broker"' not in self.http.get("/health").text)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()
        self.http.close()

    def megabytes(self) -> float:
        return sum(process.memory_info().rss for process in self._lasting) / 1e6

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self._lasting)

    def close(self) -> None:
        self.kill()
        self.mqtt.loop_stop()
        self.broker.close()


def write_site(site: Site, steps: dict[str, str], plant: SimulatedPlant, rig: Rig) -> None:
    """The site file with MQTT, beside histories that end where the plant begins."""
    text = site.path.read_text(encoding="utf-8")
    for key, step in steps.items():
        text = f'{key} = "{step}"\n' + re.sub(rf"(?m)^{key} *=.*", "", text)
    for file in {table.history.file for table in site.series.values()}:
        table = pd.read_csv(site.folder / file, dtype=str)
        before = pd.to_datetime(table.iloc[:, 0], utc=True) < plant.time.tz_localize("UTC")
        table[before].to_csv(rig.folder / Path(file).name, index=False)
        text = text.replace(file, Path(file).name)
    keys = [["readings", name] for name in site.series]
    keys += [["storage", name, "energy"] for name in site.storage] + [["generator", n, "on"] for n in site.generator]
    text += f'\n[service.mqtt]\nhost = "127.0.0.1"\nport = {rig.broker.port}\n'
    for key in map(json.dumps, map(join_key, keys)):
        text += f'[[service.mqtt.subscribe]]\ntopic = "plant"\nto = {key}\nfield = {key}\ntime_field = "time"\n'
    (rig.folder / "site.toml").write_text(text, encoding="utf-8")


def live(site: Site, plant: SimulatedPlant, rig: Rig, days: int) -> dict[str, object]:
    step, rng = site.dispatch_step or site.step, np.random.default_rng(0)
    per_day = timedelta(days=1) // step
    # The kills come in the first third, so that memory is judged on one long run.
    kills = set(rng.integers(1, days * per_day // 3, max(1, days // 6)).tolist())
    restarts = set(rng.integers(1, days * per_day, max(1, days // 5)).tolist())
    gaps = np.zeros((days + 1) * per_day, dtype=bool)
    for first in rng.integers(per_day // 2, days * per_day, max(1, days // 4)):
        gaps[first : first + rng.integers(per_day // 12, per_day // 3)] = True
    acknowledged, counts, memory, seconds = [], Counter(), [], {"plan": [], "dispatch": []}
    standing, is_warm, processor = {}, False, {"plan": [], "dispatch": []}
    for row in range(days * per_day):
        body, now = plant.body(), plant.time.tz_localize("UTC")
        if gaps[row]:  # One meter keeps the service's clock going.
            body = {"time": body["time"], "readings": dict([next(iter(body["readings"].items()))])}
        used = rig.cpu_seconds()
        by_mqtt, began = row // per_day % 3 == 2 and not gaps[row] and row not in kills, time.perf_counter()
        stamp = now.tz_convert(site.timezone).isoformat()
        if by_mqtt:
            rig.mqtt.publish("plant", json.dumps(body), qos=1)
            wait_for(lambda stamp=stamp: stamp in rig.published, 900)
            body["readings"] = {name: body["readings"][name] for name in site.series}
            body["generator"] = {name: {"on": unit["on"]} for name, unit in body["generator"].items()}
        else:
            rig.http.post("/v1/readings", json=body).raise_for_status()
        used = rig.cpu_seconds() - used
        acknowledged += [each for each in parse_readings(body, site) if each.kind != "state"]
        if row in kills:
            rig.kill()
            rig.start()
            is_warm = False
        plan = rig.http.get("/v1/plan").json()
        has_expired = pd.Timestamp(plan["until"]) <= now
        shown = {not plan["expired"], not rig.http.get("/health").json()["plan"]["expired"]}
        if has_expired:
            shown.add("Valid until" in rig.http.get("/").text)
        counts.update(expired=has_expired, shown=has_expired and True in shown, orders=not has_expired)
        counts["rule"] += not has_expired and plan["controller"] != site.plan.controller
        if not has_expired and not gaps[row] and not gaps[row - 1] and row not in kills:
            kind = "plan" if pd.Timestamp(plan["levels_until"]) - now == site.step else "dispatch"
            if is_warm:
                seconds[kind].append(wait_for(lambda stamp=stamp: rig.published.get(stamp)) - began)
                processor[kind].append(used)
            is_warm |= kind == "plan"
        plant.follow(standing := standing if has_expired else plan)
        if row in restarts:
            rig.broker.close()
            wait_for(lambda: '"broker"' in rig.http.get("/health").text)
            rig.broker.start()
            rig.wait_for_broker()
        if row % per_day == per_day - 1:
            memory.append(rig.megabytes())
            print(f"day {len(memory)}: {memory[-1]:.0f} MB", file=sys.stderr)

    body, used, began = plant.body(), rig.cpu_seconds(), time.perf_counter()
    for number in range(FLOOD):
        body["time"] = (plant.time - timedelta(milliseconds=FLOOD - number)).isoformat() + "Z"
        rig.http.post("/v1/readings", json=body).raise_for_status()
    rate, used = FLOOD / (time.perf_counter() - began), rig.cpu_seconds() - used
    rig.kill()
    with closing(sqlite3.connect(rig.folder / "data" / FILE_NAME)) as db:
        stored = set(db.execute("SELECT kind, name, time, value FROM reading JOIN channel ON id = channel"))

    def spread(values: list[float]) -> str:
        return " / ".join(f"{value:.3f}" for value in np.percentile(values or [np.nan], [50, 99, 100]))

    shown_days = sorted({days // 3, 2 * days // 3, days - 1})
    return {
        "Kills, broker restarts, dispatch steps in gaps": f"{len(kills)}, {len(restarts)}, {gaps[: row + 1].sum()}",
        "Orders given, and those by the rule": f"{counts['orders']:,}, {counts['rule']}",
        "Values acknowledged, and those lost": f"{len(acknowledged):,}, {len(set(acknowledged) - stored)}",
        "Looks at an expired order, and those that showed it as valid": f"{counts['expired']}, {counts['shown']}",
        f"MB after the days {', '.join(str(day + 1) for day in shown_days)}": ", ".join(
            f"{memory[day]:.0f}" for day in shown_days
        ),
        "Seconds to a dispatch: median / 99 % / longest": spread(seconds["dispatch"]),
        "Seconds to a plan: median / 99 % / longest": spread(seconds["plan"]),
        "Processor seconds for a dispatch": spread(processor["dispatch"]),
        "Processor seconds for a plan": spread(processor["plan"]),
        "Bodies a second, from one client in turn": f"{rate:.0f}",
        "Bodies a processor second": f"{FLOOD / used:.0f}",
        "MB of journal": f"{sum(file.stat().st_size for file in (rig.folder / 'data').iterdir()) / 1e6:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site", nargs="?", help="with CSV histories whose first column is the time; else the example")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--steps", nargs=2, metavar=("STEP", "DISPATCH_STEP"), help="in place of the site's")
    options = parser.parse_args()
    if not MOSQUITTO:
        raise SystemExit("This benchmark needs Mosquitto: apt-get install mosquitto")
    steps = dict(zip(("step", "dispatch_step"), options.steps or (), strict=False))
    site = load_site(options.site, steps)
    if timedelta(days=options.days) >= site.service.keep_readings:
        raise SystemExit("The journal would fold the first readings into means. Give fewer --days than keep_readings.")
    with tempfile.TemporaryDirectory() as scratch, closing(Rig(Path(scratch))) as rig:
        Journal(rig.folder / "data").close()
        plant = SimulatedPlant(read_past(site, Workspace(), rig.folder / "data"), timedelta(days=options.days + 1))
        write_site(site, steps, plant, rig)
        rig.start()
        print_table(["Figure", "Value"], live(site, plant, rig, options.days).items())


if __name__ == "__main__":
    main()
