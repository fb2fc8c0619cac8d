import os
import subprocess
import sys

import pytest

import pipelines
from pipelines.cli.group import COMMANDS
from tests.pipelines.sites import SITE, measurements, refusal, run, run_study, write_site


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_help_imports_no_numerical_library():
    script = (
        "import sys; from pipelines.cli.group import COMMANDS, skerry\n"
        "for name in [[], *([name] for name in COMMANDS)]: skerry([*name, '--help'], standalone_mode=False)\n"
        "print(sorted({'numpy', 'pydantic', 'dask'} & set(sys.modules)))"
    )
    result = python("-c", script)
    assert result.stdout.endswith("[]\n"), result.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_each_module_runs_as_its_command(name):
    assert python("-m", f"pipelines.{name}", "--help").stdout.startswith(f"Usage: skerry {name} ")


def test_a_site_file_that_was_not_named_is_mentioned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "built-in example" not in run("calibrate").stderr
    write_site(tmp_path)
    assert "built-in example. To use site.toml" in run("calibrate").stderr
    assert "built-in example" not in run("calibrate", "site.toml").stderr


def test_every_public_name_can_be_imported():
    assert [getattr(pipelines, name).__name__ for name in pipelines.__all__] == pipelines.__all__


def test_python_control_in_our_place_is_named(tmp_path):
    (tmp_path / "control").mkdir()
    (tmp_path / "control" / "__init__.py").write_text("from .statesp import *\n")
    result = python("-m", "pipelines.daily", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert result.returncode == 2
    assert "python-control" in result.stderr


ISLANDS = SITE.replace("max_power = 150", 'max_power = 150\nbus = "hill"').replace("= 4\n", '= 4\nbus = "quay"\n')


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (SITE.replace("start_cost", "startcost"), [], ["site.toml", "generator.diesel", "Did you mean 'start_cost'"]),
        (SITE.replace("min_energy = 20", "min_energy = 900"), [], ["storage.battery", "min_energy (900)"]),
        (SITE.replace("log.csv", "lost.csv"), [], ["load.town.history", "lost.csv", "no such file"]),
        (SITE.replace('"wind" }', '"wnd" }'), [], ["wind.mill.history", "log.csv", "wnd"]),
        (ISLANDS, [], ["disconnected", "hill", "quay"]),
        (SITE.replace("persistence", "sarima-2015"), [], ["too short"]),
        (SITE, ["--start", "2021-10-18"], ["too short"]),
        (SITE, ["--start", "1.11.2021"], ["YYYY-MM-DD"]),
        (SITE, ["--controllers", "stochastc"], ["Did you mean 'stochastic'"]),
        (SITE, ["--controllers", ","], ["No controller"]),
        (SITE.replace("paths = 30", "paths = 10000").replace('"4h"', '"2000h"'), [], ["forecast.paths"]),
        (SITE.replace("[2]", "[30]").replace("horizon = 1", "horizon = 2000"), [], ["nodes"]),
        ("saturating_droop = false\n" + SITE, ["--controllers", "robust-commitment"], ["site.toml", "cannot serve"]),
        ("", [], ["no history"]),
    ],
    ids=lambda value: "" if isinstance(value, str) else " ".join(value),
)
def test_bad_input_exits_with_one_paragraph_and_leaves_earlier_outputs(tmp_path, text, arguments, words):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.json").write_text("earlier")
    message = refusal(run_study("daily", write_site(tmp_path, text=text), "--controllers", "stochastic", *arguments))
    assert all(word in message for word in words), message
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_a_few_hours_of_history_are_too_short(tmp_path):
    assert "too short" in refusal(run_study("daily", write_site(tmp_path, measurements()[:10])))


def test_paths_that_cannot_be_used_are_refused(tmp_path):
    site_file = write_site(tmp_path)
    assert "no such site file" in refusal(run_study("daily", tmp_path / "other.toml"))
    assert "not valid TOML" in refusal(run_study("daily", tmp_path / "log.csv"))
    assert "another --out" in refusal(run("daily", site_file, "--out", site_file / "out"))
    assert "another --cache" in refusal(run_study("daily", site_file, "--cache", site_file / "cache"))
