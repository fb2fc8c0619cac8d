"""What was written against a release keeps working, and what it stored opens whole. `record.py` made the records."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from forecast import load_model
from forecast.history import read_weather
from pipelines import load_site, plan_next_step, replay_site
from pipelines.cli.group import skerry
from scenarios import ScenarioTree, stack_trees, unstack_trees
from tests.pipelines.downloads.conftest import open_meteo
from tests.pipelines.service.brokers import MOSQUITTO
from tests.promises import live, usage
from tests.promises.interface import describe_commands, describe_library, describe_site_keys, losses

INPUTS = Path(__file__).parent / "inputs"
RELEASES = sorted((Path(__file__).parent / "releases").iterdir())


def each_stored(pattern):
    """Run a test on every file of this name that a release wrote."""
    files = [file for release in RELEASES for file in sorted(release.glob(pattern))]
    assert files
    return pytest.mark.parametrize("file", files, ids=lambda file: f"{file.parent.name}-{file.stem}")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def assert_holds_all_of(present, stored):
    for name, variable in stored.variables.items():
        xr.testing.assert_equal(present[name].variable, variable)


def test_names_members_and_parameters_are_kept(release):
    assert not losses(recorded(release, "library"), describe_library())


def test_commands_and_flags_are_kept(release):
    assert not losses(recorded(release, "commands"), describe_commands())


@each_stored("site-keys.json")
def test_keys_of_the_site_file_are_kept(file):
    assert not losses(recorded(file.parent, "site-keys"), describe_site_keys())


def test_a_users_controller_and_forecaster_run_and_get_back_what_they_did():
    present = usage.describe_results(INPUTS)
    assert not [loss for release in RELEASES for loss in losses(recorded(release, "returns"), present)]


@pytest.mark.parametrize("command", usage.COMMANDS)
def test_files_keys_and_columns_of_outputs_are_kept(command, tmp_path, cache):
    usage.run_command(command, INPUTS, tmp_path, cache)
    for release in RELEASES:
        promised = recorded(release, "outputs")[command]
        if command == "branching":  # The first release recommended a tree from one day, which cannot tell.
            promised["summary.json"]["recommended"] = {}
        assert not losses(promised, usage.describe_outputs(tmp_path)), release.name


@pytest.mark.skipif(MOSQUITTO is None, reason="Mosquitto is not installed")
@each_stored("service.json")
def test_routes_and_topics_are_kept(file, tmp_path):
    assert not losses(recorded(file.parent, "service"), live.describe_service(INPUTS, tmp_path))


def test_a_site_file_with_every_key_is_read_alike_and_runs(release):
    site = load_site(INPUTS / "every-key.toml")
    assert not losses(recorded(release, "site"), site.model_dump(mode="json"))
    replayed = replay_site(site.with_keys({"forecast.method": "persistence"}), controllers=["stochastic"])
    assert replayed.summary["stochastic"]["load_energy"] > 0


def test_a_state_file_is_read_whole(release):
    plan = plan_next_step(load_site(INPUTS / "site.toml"), INPUTS / "state.json").to_dict()
    stored = recorded(release, "plan")
    assert (plan["time"], plan["until"]) == (stored["time"], stored["until"])
    assert plan["on"] == {"diesel": True}  # Only `since` and the least time on keep it running.


def test_stored_results_open_whole_and_agree_with_their_summary(release):
    results, summary = xr.load_dataset(release / "results.nc"), recorded(release, "summary")
    assert not losses(recorded(release, "outputs")["daily"]["results.nc"], usage.describe_dataset(results))
    for name, figures in summary["controllers"].items():
        assert float(results["operating_cost"].sel(controller=name).sum()) == pytest.approx(figures["operating_cost"])


@each_stored("model-*.nc")
def test_a_stored_model_opens_whole_and_forecasts_as_it_did(file):
    stored = xr.load_dataset(file)
    model = load_model(stored)
    assert_holds_all_of(model.to_dataset(), stored)
    assert (model.method, model.description) == (stored.attrs["model_method"], stored.attrs["description"])
    measured, _, weather = usage.read_inputs(INPUTS)
    before = recorded(file.parent, "forecasts")[file.name]
    np.testing.assert_allclose(usage.point_forecast(model, measured, weather), before, rtol=0.02, atol=0.5)


def test_stored_trees_open_whole(release):
    one, several = (xr.load_dataset(release / name) for name in ("tree.nc", "trees.nc"))
    assert_holds_all_of(ScenarioTree.from_dataset(one).to_dataset(), one)
    assert_holds_all_of(stack_trees(unstack_trees(several)), several)


def journal_rows(file):
    """What the manual told other programs that they could read."""
    queries = [
        "SELECT kind, name, time, value FROM reading JOIN channel ON channel = id",
        "SELECT kind, name, time, total, count FROM minute JOIN channel ON channel = id",
        "SELECT time, plan, followed FROM advice",
        "SELECT time, code, raised, message FROM alarm",
    ]
    with closing(sqlite3.connect(file)) as journal:
        return [set(journal.execute(query)) for query in queries]


@each_stored("journal.sqlite")
def test_a_service_goes_on_from_a_stored_journal_and_loses_nothing(file, tmp_path):
    site = live.copy_site(INPUTS, tmp_path)
    (tmp_path / "data").mkdir()
    copy = shutil.copy(file, tmp_path / "data")
    before = journal_rows(copy)
    with live.serving(site) as http:
        assert pd.Timestamp(http.get("/v1/plan").json()["time"]) == pd.Timestamp(live.body(29)["time"])
        assert http.post("/v1/readings", json=live.body(29)).json()["stored"] == 0
    assert all(before)
    assert [len(rows - kept) for rows, kept in zip(before, journal_rows(copy), strict=True)] == [0, 0, 0, 0]


@each_stored("journal.sqlite")
def test_a_stored_journal_is_replayed(file, tmp_path):
    shutil.copy(file, tmp_path)
    command = ["daily", str(live.copy_site(INPUTS, tmp_path)), "--journal", str(tmp_path), "--start", "2021-06-21"]
    command += ["--controllers", "load-following", "--out", str(tmp_path / "out"), "--cache", str(tmp_path / "cache")]
    result = CliRunner().invoke(skerry, [*command, "--scheduler", "synchronous"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    # The site's day begins two hours before the journal, and a reading stands for the hour before its time.
    from_files = pd.read_csv(INPUTS / "log.csv")["load"].iloc[-2:].sum()
    sent = sum(live.body(hour)["readings"]["town"] for hour in range(1, 23))
    figures = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))["controllers"]["load-following"]
    assert figures["load_energy"] == pytest.approx(from_files + sent)


@each_stored("open-meteo.csv")
def test_downloaded_weather_is_read_whole_and_added_to(file, tmp_path, monkeypatch):
    site = live.copy_site(INPUTS, tmp_path, "[forecast.open_meteo]\n")
    copy, stored = shutil.copy(file, tmp_path), pd.read_csv(file, skiprows=1)
    (source,) = load_site(site).weather_sources("mill")
    weather = read_weather(source, step=pd.Timedelta("1h"), folder=tmp_path)
    np.testing.assert_allclose(weather["wind_speed_100m_m_s"], stored["wind_speed_100m_m_s"])

    with open_meteo(monkeypatch) as service:
        service.now += pd.Timedelta("3D")
        assert CliRunner().invoke(skerry, ["weather", str(site)], catch_exceptions=False).exit_code == 0
    longer = pd.read_csv(copy, skiprows=1)
    assert len(longer) > len(stored)
    pd.testing.assert_frame_equal(longer[stored.columns[1:]][: len(stored)], stored[stored.columns[1:]])
