"""A small synthetic site that replays a day in a fraction of a second, and a way to call commands."""

import json
import re

import numpy as np
import pandas as pd
from click.testing import CliRunner

from pipelines.cli.group import skerry

# The clock of Berlin goes back on 31 October 2021.
TIMES = pd.date_range("2021-10-18", "2021-11-03", freq="1h", tz="Europe/Berlin", inclusive="left").tz_convert("UTC")

SITE = """\
name = "Test rock"
timezone = "Europe/Berlin"
step = "1h"
lost_load_cost = 20.0

[load.town]
history = { file = "log.csv", column = "load" }

[wind.mill]
max_power = 150
history = { file = "log.csv", column = "wind" }

[generator.diesel]
min_power = 40
max_power = 160
start_cost = 4
fuel_curve = [[40, 20], [160, 50]]
fuel_price = 1.5
min_up_time = "2h"

[storage.battery]
max_charge = 100
max_discharge = 100
min_energy = 20
max_energy = 300
initial_energy = 150
charge_efficiency = 0.95

[forecast]
method = "persistence"
paths = 30

[control]
lookahead = "4h"
branching = [2]
horizon = 1

[plan]
schedule = "6h"
"""


def measurements(times=TIMES):
    rng = np.random.default_rng(7)
    hours = ((times - times[0]) / pd.Timedelta("1h")).to_numpy()
    load = 90 + 25 * np.sin(2 * np.pi * hours / 24) + rng.normal(0, 3, len(times))
    wind = 60 + 55 * np.sin(2 * np.pi * hours / 37) + rng.normal(0, 8, len(times))
    return pd.DataFrame({"load": load, "wind": wind.clip(0, 150)}, times.rename("time")).round(2)


def write_site(folder, log=None, text=SITE):
    folder.mkdir(exist_ok=True)
    (measurements() if log is None else log).to_csv(folder / "log.csv")
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return folder / "site.toml"


def run(*arguments):
    return CliRunner().invoke(skerry, [str(argument) for argument in arguments], catch_exceptions=False)


def run_study(command, site_file, *arguments):
    """Run a command in this process, with its cache and `out` beside the site file."""
    folder = site_file.parent
    where = ["--out", folder / "out", "--cache", folder / "cache", "--scheduler", "synchronous", "--verbose"]
    return run(command, site_file, *where, *arguments)


def summary_in(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


def numbers_in_no_table(folder):
    """Those of the report's opening."""
    page = (folder / "out" / "report.html").read_text("utf-8")
    opening, tables = (" ".join(re.findall(part, page)) for part in ('"opening">(.*)', "<t[dh][^>]*>([^<]*)"))
    return set(re.findall(number := r"\d(?:[\d,.]*\d)?", opening)) - set(re.findall(number, tables))


def refusal(result):
    """The message of a command that refused its input as it should: exit code 2, and one paragraph."""
    assert result.exit_code == 2, result.output
    assert not result.stdout
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1
    return result.stderr


def without_timings(runs):
    return [{key: value for key, value in run.items() if key != "median_step_seconds"} for run in runs]
