"""The tutorial's plug-ins and the docs' `AlwaysOn`, saved and run as printed, in a folder outside the project."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd

from tests.pipelines.sites import run_study, summary_in, write_site

DOCS = Path(__file__).parents[1] / "docs"
# Isolated, as the installed command is: the working folder is not on the path.
SKERRY = [sys.executable, "-P", "-m", "pipelines"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_the_tutorial_adds_a_controller_a_constraint_and_a_forecaster(tmp_path):
    (tmp_path / "mine.py").write_text("\n\n".join(b for b in blocks("tutorial.md", "python") if b.startswith("# mine")))
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line)
        command = (
            [*SKERRY, *arguments, "--scheduler", "synchronous"] if program == "skerry" else [sys.executable, *arguments]
        )
        finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr

    daily, sweep = (json.loads((tmp_path / "out" / name / "summary.json").read_text()) for name in ("daily", "sweep"))
    figures = daily["controllers"]
    assert figures["stochastic"]["adjusted_cost"] < figures["mine:TopUp"]["adjusted_cost"]
    assert figures["mine:KeepReserve"]["fallbacks"] == 0
    free, kept = (pd.read_csv(tmp_path / "out/daily" / f"{name}.csv") for name in ("stochastic", "mine.KeepReserve"))
    assert free["battery.energy"].min() < 220 and kept["battery.energy"].min() > 270
    ours, theirs, _ = sweep["comparison"]
    assert theirs["settings"] == {"forecast.method": "mine:PastChanges"} and theirs["cost"] != ours["cost"]


def test_always_on_runs_as_printed(tmp_path, monkeypatch):
    (source,) = [block for block in blocks("controllers.md", "python") if "class AlwaysOn" in block]
    (tmp_path / "mine.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    result = run_study("daily", write_site(tmp_path), "--controllers", "mine:AlwaysOn,cycle-charging")
    assert result.exit_code == 0, result.output
    assert "mine:AlwaysOn" in summary_in(tmp_path)["controllers"]
    assert pd.read_csv(tmp_path / "out" / "mine.AlwaysOn.csv")["diesel.on"].all()
