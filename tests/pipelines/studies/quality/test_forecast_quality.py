import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from pipelines.cli.group import skerry
from pipelines.studies.quality.verdict import verdict_on

SITE = """
step = "1h"
forecast.paths = 50
forecast.series.turbine.order = { ar = [1] }
forecast.series.turbine.weather = { file = "data.csv", columns = ["model"] }
load."<b>village".history = { file = "data.csv", column = "load" }
wind.turbine.history = { file = "data.csv", column = "wind" }
"""


def run(folder, *options):
    places = ["--out", str(folder / "out"), "--cache", str(folder / "cache"), "--scheduler", "synchronous", "-v"]
    return CliRunner().invoke(skerry, ["forecast_quality", str(folder / "site.toml"), *places, *options])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """25 days of histories alone, with a gap in the wind within the last five."""
    folder, rng = tmp_path_factory.mktemp("quality"), np.random.default_rng(0)
    times = pd.date_range("2021-05-03", periods=24 * 25, freq="h", name="time")
    wind = 30 + np.convolve(rng.normal(0, 2, len(times)), np.ones(8), "same")
    data = pd.DataFrame({"load": 100 + 30 * (times.hour > 7) + rng.normal(0, 3, len(times)), "wind": wind}, times)
    data["model"] = data["wind"] + rng.normal(0, 1, len(times))
    data.loc[times[520:530], "wind"] = np.nan
    data.to_csv(folder / "data.csv")
    (folder / "site.toml").write_text(SITE)
    result = run(folder)
    assert result.exit_code == 0, result.output
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return (
        folder,
        data,
        summary,
        (folder / "out" / "report.html").read_text(),
        xr.load_dataset(folder / "out/results.nc"),
    )


def test_a_fifth_of_a_short_history_is_scored_over_twelve_hours(study):
    _, data, summary, _, results = study
    assert (summary["start"], summary["days"], summary["horizon"]) == ("2021-05-23", 5, 12)
    load = data["load"].to_numpy()
    errors = load[24:] - load[:-24]
    # The last origins count while three quarters of their horizon are measured.
    prmse = [np.sqrt(np.mean(errors[origin - 24 :][:12] ** 2)) for origin in range(480, 592)]
    figures = summary["series"]["<b>village"]
    assert (figures["naive-day"]["prmse"], figures["naive-day"]["prmse_std"]) == pytest.approx(
        (np.mean(prmse), np.std(prmse))
    )
    assert figures["default"]["crps"] < figures["naive-day"]["crps"]
    assert 0.8 < figures["default"]["coverage_90"] < 1
    assert results["crps"].sel(forecaster="default", series="<b>village") == figures["default"]["crps"]


def test_what_was_left_out_is_said(study):
    summary = study[2]
    assert set(summary["series"]["turbine"]) >= {"default", "sarima-2015", "persistence", "naive-week", "own-lags"}
    assert set(summary["joint_energy_score"]) == set(summary["series"]["<b>village"])
    notes = "\n".join(summary["notes"])
    assert "sarima-2015 was not scored for <b>village" in notes
    assert "turbine: at 10 of 120 origins, the last reading was missing" in notes
    assert "10 of the period's 120 steps have no reading" in notes
    assert "upper bound" in notes


def test_the_report_has_its_figures_and_keeps_names_as_text(study):
    page = study[3]
    assert page.count("<figure>") == 6
    assert page.index("5 days is too short to tell") < page.index("PRMSE") < page.rindex("Technical details")
    assert "&lt;b&gt;village" in page and "<b>village" not in page


def test_the_verdict_names_the_best_its_lead_and_the_key(study):
    figures, verdict = study[2]["series"]["turbine"], study[2]["verdict"]["turbine"]
    best = min(figures, key=lambda name: figures[name]["crps"])
    assert (verdict["best"], verdict["in_use"]) == (best, "own-lags")
    assert verdict["key"] == f'forecast.series.turbine.method = "{best}"' and not verdict["switch"]  # only five days
    lead = verdict["lead"]
    assert lead["low"] < lead["mean"] == pytest.approx(1 - figures[best]["crps"] / figures["own-lags"]["crps"])
    assert f"The best is {best}" in study[3] and "and remove its order" in study[3]


def test_chance_seldom_leads_to_a_switch_and_a_real_lead_does():
    origins, rng = pd.date_range("2021-01-01", periods=30, name="origin"), np.random.default_rng(0)

    def switches(lead):
        crps = {name: 10 - lead * (name == "e") + rng.normal(size=(30, 1)) for name in "abcde"}
        labelled = {name: xr.DataArray(own, {"origin": origins}, ("origin", "lead")) for name, own in crps.items()}
        return verdict_on("town", "a", labelled, "UTC").switch

    assert sum(switches(0) for _ in range(60)) <= 4 and all(switches(2) for _ in range(5))


def test_a_second_run_computes_nothing(study):
    assert "Computed: nothing" in run(study[0]).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--forecasters", "perfect"], "replays only"),
        (["--forecasters", "naive-wek"], "Did you mean 'naive-week'?"),
        (["--start", "2021-05-04"], "are needed"),
    ],
)
def test_bad_input_exits_with_a_message(study, options, message):
    result = run(study[0], *options)
    assert result.exit_code == 2
    assert message in result.output
