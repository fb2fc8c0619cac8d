import json
import re
import shlex
from pathlib import Path

import pandas as pd

from tests.pipelines.sites import measurements, run

DOCS = Path(__file__).parents[3] / "docs"
PLANT = """
[generator.diesel]
min_power = 40
max_power = 160
fuel_curve = [[40, 20], [160, 50]]
fuel_price = 1.50
min_up_time = "1h"

[storage.battery]
max_charge = 100
max_discharge = 100
max_energy = 300
"""


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), flags=re.DOTALL)


def test_the_manuals_state_file_gives_a_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2026-02-22", "2026-03-10 13:00", freq="1h")
    measurements(times).add_suffix("_kw").to_csv("logger.csv")
    run("init", "logger.csv", "--timezone", "Atlantic/Faroe")
    Path("site.toml").write_text(Path("site.toml").read_text() + PLANT)
    shown = dict(blocks("planning.md"))
    Path("state.json").write_text(shown["json"])
    result = run(*shlex.split(shown["sh"])[1:])
    assert result.exit_code == 0, result.output
    plan = json.loads(result.stdout)
    assert (plan["time"], plan["degraded"]) == ("2026-03-10T14:00:00+00:00", False)
    assert all(f"`{key}`" in (DOCS / "planning.md").read_text(encoding="utf-8") for key in plan)
