import numpy as np
import numpy_financial as npf
import pandas as pd
import pytest
import xarray as xr

from pipelines import PipelineError, load_site, replay_site, sweep_site
from pipelines.studies.sweeps.settings import parse_assignments, parse_factors
from tests.pipelines.sites import (
    measurements,
    numbers_in_no_table,
    refusal,
    run_study,
    summary_in,
    without_timings,
    write_site,
)


def test_values_are_read_as_toml_or_else_as_text():
    typed = ["control.branching=[8,2], [4]", "step = 30min,1h", 'name="a,b",true,1e3', 'storage."a.b".loss={linear=1}']
    assert parse_assignments(typed) == {
        "control.branching": [[8, 2], [4]],
        "step": ["30min", "1h"],
        "name": ["a,b", True, 1000.0],
        'storage."a.b".loss': [{"linear": 1}],
    }
    assert parse_factors("8,2,2") == parse_factors("[8, 2, 2]") == [8, 2, 2]


@pytest.mark.parametrize("typed", [["step"], ["step=1h,"], ["=1"], ["a..b=1"], ["step=1h", "step=2h"]])
def test_a_malformed_setting_is_refused(typed):
    with pytest.raises(PipelineError):
        parse_assignments(typed)


@pytest.mark.parametrize("typed", ["", "0", "8,x", "2.5", "-1"])
def test_a_malformed_factor_is_refused(typed):
    with pytest.raises(PipelineError, match="such as 8,2,2"):
        parse_factors(typed)


def test_each_run_of_a_sweep_is_the_replay_of_its_settings(tmp_path):
    site = load_site(write_site(tmp_path))
    values = {"storage.battery.max_energy": [200, 600], "controller": ["cycle-charging", "hindsight"]}
    study = sweep_site(site, values, days=2, seeds=[4, 5])
    assert [(*run["settings"].values(), run["seed"]) for run in study.runs] == [
        (size, name, seed) for size in (200, 600) for name in values["controller"] for seed in (4, 5)
    ]
    alone = replay_site(
        site.with_keys({"storage.battery.max_energy": 600}), days=2, controllers=["cycle-charging"], seed=5
    )
    only_in_replays = {"co2", "running_hours", "violation_hours", "reserve_missed_hours"}
    figures = without_timings(alone.summary.values())[0]
    assert {key: figures[key] for key in set(figures) - only_in_replays}.items() <= study.runs[5].items()
    np.testing.assert_allclose(study.results["daily_adjusted_cost"].sum("day"), study.results["adjusted_cost"])
    assert study.best["settings"] == {"storage.battery.max_energy": 600, "controller": "hindsight"}


def test_failed_runs_are_reported_and_the_others_complete(tmp_path):
    # One value is refused by the site file, and one only by the fit.
    arguments = ["--set", "forecast.method=naive-day,guess,sarima-2015,persistence", "--controller", "load-following"]
    result = run_study("sweep", write_site(tmp_path), *arguments)
    assert result.exit_code == 1
    runs = summary_in(tmp_path)["runs"]
    assert [run["error"] is None for run in runs] == ["cost" in run for run in runs] == [True, False, False, True]
    assert "no forecaster 'guess'" in runs[1]["error"]
    for text in (runs[2]["error"], result.stderr, (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert "too short" in text
    assert list(xr.load_dataset(tmp_path / "out" / "results.nc")["cost"].notnull()) == [True, False, False, True]
    assert list(pd.read_csv(tmp_path / "out" / "runs.csv")["forecast.method"])[:2] == ["naive-day", "guess"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "control.horizn=1,2"], "Did you mean 'horizon'"),
        (["--set", "control.horizon=" + ",".join(["1"] * 11), "--seeds", 1000], "11,000 runs"),
    ],
)
def test_a_sweep_in_which_nothing_can_run_is_bad_input(tmp_path, arguments, words):
    assert words in refusal(run_study("sweep", write_site(tmp_path), *arguments))


def test_prices_give_yearly_savings_and_payback_times_within_each_controller(tmp_path):
    sizes, controllers = "storage.battery.max_energy=600,200,190", "controller=cycle-charging,load-following"
    prices = ["--price", "storage.battery.max_energy=9000,1000,2000", "--days", 3]
    result = run_study("sweep", write_site(tmp_path), "--set", controllers, "--set", sizes, *prices)
    rows = summary_in(tmp_path)["comparison"]
    for large, present, small in (rows[:3], rows[3:]):
        shed_less = max(present["unserved_energy"] - large["unserved_energy"], 0)
        saving = (present["adjusted_cost"] - large["adjusted_cost"] - 20 * shed_less) / 3 * 365
        assert large["net_present_value"]["mean"] == pytest.approx(npf.npv(0.06, [-8000, *[saving] * 20]))
        assert large["baseline"] == small["baseline"] == present["settings"]
        assert large["yearly_saving"]["low"] < large["yearly_saving"]["mean"] == pytest.approx(saving)
        assert large["payback_years"] == pytest.approx(8000 / saving)
        assert present["payback_years"] is None
    assert "scaled up from 3 days" in result.stdout and "pays best over 20 years" in result.stdout
    assert numbers_in_no_table(tmp_path) <= {"3", "20", "6"}  # the days, the years and the discount rate


def test_the_headline_heeds_the_price(tmp_path):
    arguments = ["--set", "storage.battery.max_energy=200,600", "--controller", "cycle-charging", "--days", 3]
    result = run_study("sweep", write_site(tmp_path), *arguments, "--price", "0,5e6")
    summary = summary_in(tmp_path)
    assert [summary[key]["storage.battery.max_energy"] for key in ("best", "recommended")] == [600, 200]
    assert "Buy nothing, and keep 200 kWh" in result.stdout and "least adjusted cost" not in result.stdout


def test_a_poor_setting_is_not_recommended_for_gaining_more_from_a_purchase(tmp_path):
    sizes, starts = "storage.battery.max_energy=200,600", "generator.diesel.start_cost=2,200"
    arguments = [
        "--set",
        sizes,
        "--price",
        "storage.battery.max_energy=0,10",
        "--set",
        starts,
        "--controller",
        "cycle-charging",
        "--days",
        3,
    ]
    assert run_study("sweep", write_site(tmp_path), *arguments).exit_code == 0
    summary = summary_in(tmp_path)
    gains_most = max(summary["comparison"], key=lambda row: row["net_present_value"]["mean"])["settings"]
    assert [each["generator.diesel.start_cost"] for each in (gains_most, summary["recommended"])] == [200, 2]


def test_a_table_as_a_value_is_named_in_words(tmp_path):
    stores = "storage={},{battery={max_charge=100,max_discharge=100,max_energy=300}}"
    arguments = ["--set", stores, "--price", "0,10", "--controller", "load-following", "--days", 3]
    printed = run_study("sweep", write_site(tmp_path), *arguments).stdout
    assert "battery (max_charge 100, max_discharge 100, max_energy 300) pays best" in printed
    assert "against none" in printed and "{" not in printed


def test_days_with_gaps_are_left_out_on_request(tmp_path):
    log = measurements()
    site = write_site(tmp_path, log.drop(log.loc["2021-10-28 06:00":"2021-10-28 14:00"].index))
    arguments = ["--set", "storage.battery.max_energy=200,600", "--controller", "load-following", "--start"]
    assert "--skip-gaps" in refusal(run_study("sweep", site, *arguments, "2021-10-26", "--days", 4))
    costs = []
    for period in (["2021-10-26", "--days", 2], ["2021-10-29"], ["2021-10-26", "--days", 4, "--skip-gaps"]):
        assert run_study("sweep", site, *arguments, *period).exit_code == 0
        costs.append(np.array([row["adjusted_cost"] for row in summary_in(tmp_path)["comparison"]]))
    assert costs[2] == pytest.approx(costs[0] + costs[1])
    assert (summary_in(tmp_path)["days"], summary_in(tmp_path)["days_replayed"]) == (4, 3)


def test_a_setting_that_saves_nothing_never_pays_back(tmp_path):
    arguments = ["--set", "generator.diesel.fuel_price=1,2", "--price", "0,5", "--controller", "load-following"]
    assert "none pays back" in run_study("sweep", write_site(tmp_path), *arguments).stdout
    assert summary_in(tmp_path)["comparison"][1]["payback_years"] is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--price", "0,120,000"], "2 values, but 3 prices"),
        (["--price", "0,nan"], "not a number"),
        (["--price", "0,5k"], "not a number"),
        (["--price", "steps=0,1"], "Did you mean 'step'"),
        (["--price", "0,1", "--set", "name=a,b"], "which key"),
    ],
)
def test_bad_prices_are_refused_before_any_work(tmp_path, arguments, words):
    assert words in refusal(run_study("sweep", write_site(tmp_path), "--set", "step=1h,2h", *arguments))
