import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipelines import load_site, replay_site
from tests.pipelines.sites import SITE, measurements, run, run_study, summary_in, write_site

CONTROLLERS = ["stochastic", "cycle-charging", "load-following", "hindsight"]
PERIOD = ("--start", "2021-10-30", "--days", 2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daily")
    result = run_study("daily", write_site(folder), *PERIOD)
    assert result.exit_code == 0, result.output
    (folder / "terminal.txt").write_text(result.stdout)
    return folder


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_figures_of_the_summary_follow_from_the_csv_file(folder, name):
    figures, rows = summary_in(folder)["controllers"][name], pd.read_csv(folder / "out" / f"{name}.csv")
    assert list(rows["time"][26:28]) == ["2021-10-31T02:00:00+02:00", "2021-10-31T02:00:00+01:00"]
    measured = measurements().loc[pd.to_datetime(rows["time"], utc=True)]
    assert len(measured) == 49
    supplied = rows[["diesel.power", "battery.power", "mill.power", "unserved"]].sum(axis=1) - rows["surplus"]
    np.testing.assert_allclose(supplied, measured["load"], atol=1e-6)
    np.testing.assert_allclose(rows["mill.available"], measured["wind"])
    charged = np.where(rows["battery.power"] < 0, 0.95, 1) * -rows["battery.power"]
    np.testing.assert_allclose(150 + charged.cumsum(), rows["battery.energy"], atol=1e-6)

    litres = (10 * rows["diesel.on"] + 0.25 * rows["diesel.power"]).sum()
    starts = (np.diff(rows["diesel.on"], prepend=0) == 1).sum()
    cost = 1.5 * litres + 4 * starts + 20 * rows["unserved"].sum()
    adjusted = cost + 1.5 * 50 / 160 * (150 - rows["battery.energy"].iloc[-1])
    assert [figures[key] for key in ("fuel", "cost", "adjusted_cost")] == pytest.approx([litres, cost, adjusted])


def test_savings_are_against_the_better_rule_and_allow_for_stored_energy(folder):
    summary = summary_in(folder)
    saved, figures = summary["savings"], summary["controllers"]
    assert list(figures) == CONTROLLERS
    own, rule = figures["stochastic"], min(figures[name]["adjusted_cost"] for name in CONTROLLERS[1:3])
    assert figures[saved["rule"]]["adjusted_cost"] == rule
    assert saved["money_saved"] == pytest.approx(rule - own["adjusted_cost"])
    assert saved["above_hindsight"] == pytest.approx(own["adjusted_cost"] - figures["hindsight"]["adjusted_bound"])
    fuller = own["final_energy"] - figures[saved["rule"]]["final_energy"]
    assert saved["fuel_saved"] == pytest.approx(figures[saved["rule"]]["fuel"] - own["fuel"] + fuller * 50 / 160)
    printed = " ".join((folder / "terminal.txt").read_text().split("\n")[2:])
    assert printed.startswith("2 days is too short to tell")
    assert f"compared with is {saved['rule'].replace('-', ' ')}" in printed
    assert saved["money_saved_interval"] is saved["money_saved_a_year"] is None


def test_the_report_is_one_offline_file_and_the_results_are_labelled(folder):
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert page.count(": power, kW</b>") == len(CONTROLLERS) + 2 * 3  # Two of them also for the week and each day.
    results = xr.load_dataset(folder / "out" / "results.nc")
    assert list(results["controller"].values) == CONTROLLERS
    assert (results["power"].units, results["energy"].units, results.attrs["format_version"]) == ("kW", "kWh", 1)
    assert summary_in(folder)["plan"]["time"] == "2021-11-01T00:00:00+01:00"


def test_a_second_run_computes_nothing_and_writes_the_same(folder):
    files = [folder / "out" / name for name in ("summary.json", "stochastic.csv", "schedule.csv")]
    before = [path.read_bytes() for path in files]
    assert "Computed: nothing." in run_study("daily", folder / "site.toml", *PERIOD).stderr
    assert [path.read_bytes() for path in files] == before


def test_names_from_the_site_file_stay_text(tmp_path):
    text = (
        SITE.replace("Test rock", "<script>x</script>").replace("diesel]", '"=$a^{$<i>"]').replace("town]", '"a/b.c"]')
    )
    assert run_study("daily", write_site(tmp_path, text=text), "--controllers", "cycle-charging").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<i>" not in page
    assert "=$a^{$&lt;i&gt;" in page
    assert {"'=$a^{$<i>.power", "a/b.c.power"} <= set(pd.read_csv(tmp_path / "out" / "cycle-charging.csv"))


@pytest.mark.parametrize(("absent", "controllers"), [("storage|wind", "stochastic"), ("generator", "hindsight")])
def test_a_site_may_lack_a_kind_of_unit(tmp_path, absent, controllers):
    text = re.sub(rf"\[({absent})\..*?\n\n", "", SITE, flags=re.DOTALL)
    assert run_study("daily", write_site(tmp_path, text=text), "--controllers", controllers).exit_code == 0
    figures = summary_in(tmp_path)["controllers"][controllers]
    assert (figures["unserved_energy"] > 0) == (absent == "generator")


def test_the_printed_levels_of_a_tuned_rule_give_its_cost_in_a_site_file(tmp_path):
    text, rule = 'dispatch_step = "20min"\nauto_start = true\n' + SITE, "cycle-charging"
    site_file = write_site(tmp_path, text=text)
    printed = run_study("daily", site_file, *PERIOD, "--controllers", rule, "--tune-rules").stdout
    keys = tomllib.loads(re.search(r"\[control\].*?\n\n", printed, re.DOTALL)[0])["control"]
    summary = summary_in(tmp_path)
    assert summary["tuned_rules"] == {rule: keys}
    plain, pasted = (
        replay_site(load_site(site_file, changes), "2021-10-30", 2, controllers=rule).summary[rule]["adjusted_cost"]
        for changes in ({}, {f"control.{key}": value for key, value in keys.items()})
    )
    assert summary["controllers"][rule]["adjusted_cost"] == pytest.approx(pasted)
    assert pasted < plain


def test_the_days_add_up_to_the_saving_and_the_steps_to_the_fuel(folder):
    summary, days = summary_in(folder), pd.read_csv(folder / "out" / "days.csv").groupby("controller").sum()
    saved = summary["savings"]
    difference = days.loc[saved["against"], ["adjusted_cost", "adjusted_fuel"]] - days.loc["stochastic"]
    assert [difference["adjusted_cost"], difference["adjusted_fuel"]] == pytest.approx(
        [saved["money_saved"], saved["fuel_saved"]]
    )
    for name, figures in summary["controllers"].items():
        by_step = pd.read_csv(folder / "out" / f"{name}.csv")["fuel"].sum()
        assert days.loc[name, "fuel"] == pytest.approx(by_step) == figures["fuel"]


def test_the_terminal_gives_the_answer_and_the_path_unless_it_is_asked_for_more(folder):
    places = ["--out", folder / "out", "--cache", folder / "cache", "--scheduler", "synchronous"]
    printed = run("daily", folder / "site.toml", *PERIOD, *places).output
    assert "Skerry would have cost" in printed and printed.endswith("report.html\n")
    assert "Computed" not in printed and "hindsight" not in printed
    assert "hindsight" in (folder / "terminal.txt").read_text()
