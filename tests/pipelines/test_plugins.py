"""A user's controller, forecaster and reduction method, in studies and under each scheduler."""

import hashlib
import json
import sys

import pytest
import xarray as xr

from control import CONTROLLERS
from control.controllers.rules import LoadFollowing
from pipelines import PipelineError, Workspace, load_site, replay_site, sweep_site
from tests.pipelines.sites import SITE, refusal, run_study, summary_in, without_timings, write_site

MINE = """
import numpy as np
import xarray as xr
from control import Decision, constant_setpoints
from forecast.forecasters.protocol import Fan


class Threshold:
    leads, sees_future = 1, False

    def __init__(self, grid, settings):
        self.grid, self.tree_recipe = grid, settings.tree_recipe((2,), 1)

    def decide(self, state, outlook):
        from parts.levels import NET_LOAD

        tree = outlook.tree or self.tree_recipe.build(outlook.fan)
        on = bool((tree.values[1:] @ self.grid.net_load_signs).max() > NET_LOAD)
        return Decision({"diesel": on}, constant_setpoints(self.grid), saturating=True)


class Last:
    def fit(self, training):
        return xr.Dataset({"spread": 5.0})

    def forecast(self, parameters, series, request):
        for origin in request.origins:
            noise = request.rng(origin).normal(0, parameters["spread"], (request.horizon, request.paths)).T
            yield Fan(series.values[origin - 1] + noise, np.full(request.horizon, series.values[origin - 1]))


class First:
    def select(self, points, count, weights):
        return np.arange(min(count, len(points)))
"""
ALL_MINE = ["--controller", "mine:Threshold", "--forecaster", "mine:Last", "--reduction", "mine:First"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_site(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "levels.py").write_text("NET_LOAD = 10\n")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name in ("mine", "parts", "parts.levels"):
        sys.modules.pop(name, None)


def swept(workspace):
    site = load_site("site.toml", {"forecast.method": "mine:Last"})
    values = {"control.reduction": ["mine:First", "backward"]}
    study = sweep_site(site, values, controller="mine:Threshold", workspace=workspace)
    assert not study.failed
    return without_timings(study.runs)


@pytest.mark.parametrize(
    ("file", "old", "new", "stages"),
    [
        ("parts/levels.py", "10", "70", {"control"}),
        ("mine.py", '"spread": 5.0', '"spread": 9.0', {"fit", "fans"}),
        ("mine.py", "min(count, len(points))", "1", {"trees"}),
    ],
)
def test_an_edit_reuses_nothing_stale_even_within_one_process(folder, file, old, new, stages):
    before = swept(Workspace("cache"))
    assert swept(unchanged := Workspace("cache")) == before and not unchanged.computed
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    after = swept(edited := Workspace("cache"))
    assert before != after == swept(Workspace())
    assert stages <= set(edited.computed)


def test_workers_need_no_copy_of_the_working_folder(folder, tmp_path_factory, monkeypatch):
    from distributed import LocalCluster

    expected = swept(Workspace())
    with Workspace(scheduler="processes", workers=1) as workspace:
        assert swept(workspace) == expected
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        monkeypatch.chdir(folder)
        with Workspace(scheduler=cluster.scheduler_address) as workspace:
            assert swept(workspace) == expected
            (folder / "parts" / "levels.py").write_text("NET_LOAD = 70\n")
            assert expected != swept(workspace) == swept(Workspace())


def test_branching_takes_plugins_and_its_outputs_record_what_made_them(folder):
    result = run_study(
        "branching", folder / "site.toml", *ALL_MINE, "--factors", 1, "--factors", 4, "--seeds", 1, "--seed", 3
    )
    assert result.exit_code == 0, result.output
    summary = summary_in(folder)
    assert [row["nodes"] for row in summary["comparison"]] == [2, 5]
    record = summary["provenance"]
    for section, key, file in [
        ("inputs", "log.csv", "log.csv"),
        ("inputs", "site.toml", "site.toml"),
        ("plugins", "mine", "mine.py"),
    ]:
        assert record[section][key] == hashlib.sha256((folder / file).read_bytes()).hexdigest()
    assert "--factors 1 --factors 4 --controller mine:Threshold" in record["command_line"]
    assert (record["seed"], record["settings"]["forecast"]["method"]) == (3, "mine:Last")
    assert record["versions"]["xarray"] == xr.__version__
    assert json.loads(xr.load_dataset(folder / "out" / "results.nc").attrs["provenance"]) == record
    assert record["inputs"]["log.csv"] in (folder / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"persistence"', '"mine:Last"'),
        ("[plan]", '[plan]\ncontroller = "mine:Threshold"'),
        ("[control]", '[control]\nreduction = "mine:First"'),
        ("[control]", '[forecast.series.town]\nmethod = "mine:Last"\n[control]'),
    ],
)
def test_a_site_file_cannot_name_code(folder, old, new):
    (folder / "mine.py").write_text("open('ran', 'w').close()")
    assert "may not name code" in refusal(run_study("daily", write_site(folder, text=SITE.replace(old, new))))
    assert not (folder / "ran").exists()


def test_an_installed_package_registers_names_that_a_site_file_may_use(folder, monkeypatch):
    expected = swept(Workspace())[0]["cost"]
    (installed := folder / "installed" / "theirs-1.0.dist-info").mkdir(parents=True)
    (installed / "METADATA").write_text("Name: theirs\nVersion: 1.0\n")
    points = {
        "controllers": "threshold = theirs:Threshold",
        "forecasters": "last = theirs:Last",
        "reductions": "first = theirs:First",
    }
    (installed / "entry_points.txt").write_text("".join(f"[skerry.{kind}]\n{line}\n" for kind, line in points.items()))
    monkeypatch.syspath_prepend(installed.parent)
    text = SITE.replace("persistence", "last").replace("[control]", '[control]\nreduction = "first"')
    site, costs = load_site(write_site(folder, text=text)), []
    for level in (10, 70):
        source = MINE.replace("from parts.levels import NET_LOAD", f"NET_LOAD = {level}")
        (installed.parent / "theirs.py").write_text(source)
        costs.append(
            replay_site(site, controllers=["threshold"], workspace=Workspace("cache")).summary["threshold"]["cost"]
        )
    assert costs[0] == expected != costs[1]


def test_a_class_of_a_notebook_is_not_mistaken_for_its_predecessor(folder, monkeypatch):
    costs = []
    for quantile in (0.01, 0.99):

        def build(grid, settings, quantile=quantile):
            return LoadFollowing(grid, settings.model_copy(update={"reserve_quantile": quantile}))

        monkeypatch.setitem(CONTROLLERS, "mine", build)
        replay = replay_site(load_site("site.toml"), days=3, controllers=["mine"], workspace=Workspace("cache"))
        costs.append(replay.summary["mine"]["cost"])
    assert costs[0] != costs[1]


@pytest.mark.parametrize(
    ("name", "source", "words"),
    [
        ("other:Thing", "", "neither in the working folder"),
        ("mine.py:Thing", "", "without .py"),
        ("./mine:Thing", "", "Write module:Class"),
        ("mine:Thing", "", "has no attribute 'Thing'"),
        ("mine:Thing", "def broken(:", "line 1"),
        ("mine:Thing", "import absent", "No module named 'absent'"),
        ("mine:Thing", "class Thing:\n def __init__(self, grid): pass", "grid, settings"),
        ("mine:Thing", "class Thing:\n def __init__(self, grid, settings): self.leads = 1", "lacks tree_recipe"),
    ],
)
def test_a_plugin_that_cannot_be_loaded_is_refused_with_the_cause(folder, name, source, words):
    (folder / "mine.py").write_text(source)
    with pytest.raises(PipelineError, match=words):
        replay_site(load_site("site.toml"), controllers=[name])


def test_the_report_says_when_controllers_act_at_different_speeds(tmp_path):
    site = load_site(write_site(tmp_path), {"dispatch_step": "20min", "control.horizon": 2})
    replay = replay_site(site, controllers=["certainty-equivalent", "load-following"])
    assert [figures["decisions"] for figures in replay.summary.values()] == [24, 72]
    assert any(
        "certainty-equivalent every 1 h" in line and "following every 20 min" in line for line in replay.warnings
    )
