import json
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.signal import lfilter

from pipelines import PipelineError, Workspace
from pipelines.cli.group import skerry
from pipelines.reports.papers.page import write_findings
from pipelines.studies.papers import findings, gholami, hans, hans_forecasts, pratap
from tests.pipelines.sites import refusal, run, write_site


def shrink(monkeypatch, changes):
    load_site = findings.load_site
    monkeypatch.setattr(findings, "load_site", lambda path: load_site(path, changes))


def test_gomez_2025_finds_violations_only_without_the_polytope(tmp_path):
    arguments = [
        "papers",
        "gomez-2025",
        "--days",
        "1",
        "--periods",
        "2",
        "--scheduler",
        "synchronous",
        "--out",
        tmp_path,
        "--cache",
        tmp_path / "c",
    ]
    result = CliRunner().invoke(skerry, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [period["start"][:10] for period in summary["periods"]] == ["2017-09-29", "2017-03-31"]
    for claim in summary["claims"]:
        assert claim["by_period"][0] == {"measured": claim["measured"], "holds": claim["holds"]}
        assert f"holds on {sum(test['holds'] for test in claim['by_period'])} of 2 periods" in result.stdout
    assert len({test["measured"] for test in summary["claims"][0]["by_period"]}) == 2
    assert summary["claims"][-1]["holds"] is True
    minutes = 60 * xr.load_dataset(tmp_path / "results.nc").violation_hours.sum("time")
    assert minutes[0] > 0 and minutes[1] == 0
    assert summary["claims"][0]["measured"] == f"{100 * minutes[0].item() / 1440:.2f} %"


def test_gholami_2022_errors_are_the_loss_and_the_chord_error(tmp_path, monkeypatch):
    shrink(monkeypatch, {"step": "2h"})
    found = gholami.run(1, 0, Workspace())
    write_findings(tmp_path, "gholami-2022", [found], import_module("pipelines.reports.papers.gholami").illustrate)
    without, with_model = (run.prediction_error.isel(lead=0) for run in found.runs.values())
    planned = found.runs[gholami.WITHOUT].setpoint.sel(unit="storage")
    np.testing.assert_allclose(without[:2], -2 * (0.09 * planned[:2] ** 2 + 0.01), atol=1e-6)
    assert np.abs(with_model).max() <= 2 * 0.09 * 0.5**2 / 4 + 1e-6


def test_hans_2015_compares_five_runs_and_computes_its_claims(tmp_path, monkeypatch):
    shrink(
        monkeypatch, {"step": "2h", "control.horizon": 3, "control.branching": [3], "forecast.method": "persistence"}
    )
    found = hans.run(1, 0, Workspace())
    write_findings(tmp_path, "hans-2015", [found], import_module("pipelines.reports.papers.hans").illustrate)
    runs = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert found.claims[0].holds == (runs["smpc-2015"]["cost"] < runs["minimax"]["cost"])
    assert runs["prescient"]["violations"] == 0
    assert runs["smpc-2015, noise"]["load_energy"] != runs["smpc-2015"]["load_energy"]


def test_pratap_2026_serves_every_scenario_and_costs_fall_towards_the_best_case(tmp_path, monkeypatch):
    shrink(monkeypatch, {"step": "2h", "control.horizon": 2})
    monkeypatch.setattr(pratap, "ALPHAS", np.array([0, 0.5, 1]))
    found = pratap.run(1, 0, Workspace())
    write_findings(tmp_path, "pratap-2026", [found], import_module("pipelines.reports.papers.pratap").illustrate)
    assert found.claims[-1].holds
    costs = [float(found.runs[f"robust-commitment, {alpha}"].operating_cost.sum()) for alpha in (0.0, 0.5, 1.0)]
    assert costs == sorted(costs, reverse=True)


@pytest.mark.parametrize(("robust", "holds"), [(10.5, [True, True]), (13, [False, False])])
def test_claims_can_fail(robust, holds):
    costs = np.array([[10.0], [robust], [12]]).repeat(11, axis=1)
    assert [claim.holds for claim in pratap._claims(costs, 0)[:2]] == holds


def test_periods_that_would_overlap_are_refused():
    assert findings.days_earlier(4, 7) == [0, 91, 182, 273]
    with pytest.raises(PipelineError, match="fewer --periods"):
        findings.days_earlier(12, 30)


def test_a_claim_on_figures_that_are_both_zero_is_untested():
    calm = dict.fromkeys(("generator_energy", "switches", "violations"), 0) | {"cost": 5.0, "renewable_energy": 9.0}
    results = xr.Dataset({"excess": (("time", "limit"), np.zeros((4, 1)))})
    names = [*hans.COMPARED, "minimax, 95 %", "smpc-2015, noise"]
    claims = hans._claims(dict.fromkeys(names, calm), dict.fromkeys(names, results))
    counted = {claim["claim"]: claim for claim in findings.tally([findings.Findings(None, claims, {})])}
    for claim in ("SMPC switches less than minimax", "SMPC uses less thermal energy than minimax"):
        assert (counted[claim]["holds"], counted[claim]["periods_tested"]) == (None, 0)
    assert counted["SMPC costs less than minimax"]["holds"] is False


def test_the_forecasts_of_section_two_are_scored_on_the_window_after_their_training():
    rng, steps = np.random.default_rng(0), 3000
    speed = 8 + lfilter([1], [1, -0.9], rng.normal(0, 0.5, steps))
    measured = xr.DataArray(speed, {"time": pd.date_range("2020-01-01", periods=steps, freq="30min")})
    spec = findings.paper_site("hans-2015").spec("wind")
    scores = hans_forecasts._score(measured, spec, 500, 0)
    power = np.minimum(speed / 12, 1) ** 3
    naive = [np.sqrt(np.mean((power[k : k + 24] - power[k - 1]) ** 2)) for k in range(steps - 523, steps - 23)]
    np.testing.assert_allclose(scores["prmse"].sel(forecaster="naive"), naive)
    held = {claim.claim: claim.holds for claim in hans_forecasts.forecast_claims({"wind": scores})}
    assert held["The wind model's mean PRMSE is below the naive forecast's"]
    # These residuals are white and normal by construction.
    assert held["The wind model's residuals pass the Ljung-Box test at 5 %"]
    assert held["The wind model's residuals fail the test of normality"] is False
    assert held["The load model's mean PRMSE is below last week's"] is None


def test_a_paper_runs_on_a_users_own_measurements(tmp_path, monkeypatch):
    shrink(monkeypatch, {"step": "2h", "control.horizon": 12})
    own = [write_site(tmp_path), "--out", tmp_path / "out", "--cache", tmp_path / "cache", "--scheduler", "synchronous"]
    result = run("papers", "gholami-2022", *own, "--days", "1")
    assert result.exit_code == 0, result.output
    summary, scaled = (
        json.loads((tmp_path / "out/summary.json").read_text()),
        pd.read_csv(tmp_path / "out/measurements.csv"),
    )
    assert summary["start"].startswith("2021-1") and summary["measured_at"]
    assert scaled["load.load"].max() == pytest.approx(1.2, abs=0.02)
    assert "and of solar power" in refusal(run("papers", "gomez-2025", *own))
