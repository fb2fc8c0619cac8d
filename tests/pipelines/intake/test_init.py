import re
from pathlib import Path

import pandas as pd
import pytest

from pipelines import Workspace
from pipelines.site import load_site
from pipelines.stages.history import read_histories
from tests.forecast.history.samples import SAMPLES, TRUTH, ZONE


def test_the_site_loads_as_it_stands_and_with_its_example_plant(run, log):
    log.assign(wind_direction=180, temperature=12).to_csv("log.csv")
    run("init", "log.csv", "--timezone", "Atlantic/Canary")
    site = load_site("site.toml")
    found = {site.key_of(name): (table.history.column, table.history.unit) for name, table in site.series.items()}
    assert found == {
        "load.demand": ("load_kw", "kW"),
        "wind.turbine": ("wind_speed", "m/s"),
        "solar.array": ("pv_kw", "kW"),
    }
    assert site.timezone == "Atlantic/Canary"
    assert (site.dispatch_step.total_seconds(), site.auto_start, site.currency) == (300, True, "EUR")

    text = Path("site.toml").read_text()
    assert "wind_direction, temperature" in text
    Path("site.toml").write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text))
    assert "Nothing looks suspect" in run("check", "site.toml")
    assert load_site("site.toml").generator["diesel"].max_power > log["load_kw"].max()


def test_nothing_is_overwritten(run, log):
    log.to_csv("log.csv")
    Path("site.toml").write_text("mine")
    assert "overwrites nothing" in run("init", "log.csv", code=2)
    assert Path("site.toml").read_text() == "mine"


def test_monthly_files_become_a_pattern_relative_to_the_site(run, log):
    Path("logs [old]").mkdir()
    files = ["logs [old]/meter_2024-06a1.csv", "logs [old]/meter_2024-06a2.csv"]
    log[:300].to_csv(files[0])
    log[300:].to_csv(files[1])
    run("init", *files, "--out", "plant")
    run("check", "plant/site.toml")
    assert pd.read_csv("out/check/history.csv")["demand"].tolist() == log["load_kw"].tolist()


@pytest.mark.parametrize("name", ['Größe "A" \\ #1 [MWh]', "two\nlines [MWh]"])
def test_an_odd_name_and_its_unit_survive(run, log, name):
    log["load_kw"].rename(name).to_csv("log.csv", sep=";", decimal=",", encoding="cp1252")
    assert "a guess" in run("init", "log.csv")
    site = load_site("site.toml")
    assert (site.power_unit, site.load["demand"].history.column, site.load["demand"].history.unit) == (
        "MW",
        name,
        "MWh",
    )


def test_a_second_load_is_offered_but_not_added(run, log):
    log.assign(residual_load_kw=1).to_csv("log.csv")
    run("init", "log.csv")
    assert list(load_site("site.toml").load) == ["demand"]
    assert "# [load.demand_2]" in Path("site.toml").read_text()


def test_a_file_without_a_header(run, log):
    log["load_kw"].to_csv("log.csv", header=False)
    run("init", "log.csv")
    assert load_site("site.toml").load["demand"].history.column == 2


def test_a_guess_is_told_once_and_dates_are_on_the_sites_clock(run):
    times = pd.date_range("2025-05-01", "2025-05-03 23:00", freq="1h")
    table = pd.DataFrame({"time": times.strftime("%d/%m/%Y %H:%M"), "load_kw": 50 + times.hour, "wind_kw": times.hour})
    table.to_csv("log.csv", index=False)
    output = run("init", "log.csv", "--timezone", "Europe/Berlin")
    assert output.count("written on a guess") == 1 and "demand, turbine: Check `date_order`" in output
    assert "to confirm it" not in output
    assert "# 2025-05-01 to 2025-05-03" in Path("site.toml").read_text()


def test_an_ambiguous_file_gets_a_site_file_that_names_the_setting(run):
    Path("log.csv").write_text("time,load\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n")
    Path("notes.txt").write_text("Call the harbour.")
    output = run("init", "log.csv", "notes.txt")
    assert "date_order" in output and "notes.txt" in output
    assert "date_order" in Path("site.toml").read_text()
    assert list(load_site("site.toml").series) == ["demand"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["absent.csv"], "no such file"), (["empty.csv"], "is empty"), (["empty.csv", "--timezone", "Mars"], "time zone")],
)
def test_bad_input_writes_nothing(run, arguments, message):
    Path("empty.csv").touch()
    assert message in run("init", *arguments, code=2)
    assert not Path("site.toml").exists()


@pytest.mark.parametrize("name", SAMPLES)
def test_the_keys_that_a_format_needs_are_written(run, name):
    Path("export.csv").write_text(SAMPLES[name].text, encoding="utf-8")
    run("init", "export.csv", "--timezone", ZONE)
    site = load_site("site.toml", {"step": "1h"})
    histories = read_histories(site, Workspace()).series.values()
    # Home Assistant's export states no unit, so `init` can only mark its guess.
    truth = TRUTH * (1000 if name == "home-assistant" else 1)
    assert any(history["value"].values[:48] == pytest.approx(truth) for history in histories), Path(
        "site.toml"
    ).read_text()


def test_units_whose_power_is_logged_get_tables_of_their_own(run, log):
    logs = {"Gen 1 [kW]": 120, "DG2 load [kW]": 350, "Dump load [kW]": 40, "Battery [kW]": -90, "Battery SOC": 50}
    log.assign(**logs).to_csv("log.csv")
    run("init", "log.csv")
    Path("site.toml").write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", Path("site.toml").read_text()))
    site = load_site("site.toml")
    assert list(site.load) == ["demand"]
    assert {name: (source.column, site.grid.units[name].traits.rating) for name, source in site.logs.items()} == {
        "diesel": ("Gen 1 [kW]", 120),
        "diesel_2": ("DG2 load [kW]", 350),
        "dump": ("Dump load [kW]", 40),
        "battery": ("Battery [kW]", 90),
    }
    assert site.generator["diesel_2"].fuel_rate.at(350) == pytest.approx(0.27 * 350, rel=0.02)


@pytest.mark.parametrize("with_total", [True, False])
def test_parts_give_way_to_their_total_or_are_added(run, log, tmp_path, with_total):
    wind = {f"turbine{number}_kw": number * log["wind_speed"] for number in (1, 2)}
    speeds = {f"turbine{number}_wind_m_s": log["wind_speed"] for number in (1, 2)}
    phases = {f"Load L{number} (kW)": log["load_kw"] / 3 for number in (1, 2, 3)}
    total = {"wind_kw": 3 * log["wind_speed"]} if with_total else {}
    columns = {"Direct consumption (kW)": log["pv_kw"]} | phases | wind | total | speeds
    log[[]].assign(**columns).round(2).to_csv("log.csv")
    run("init", "log.csv")
    site = load_site(tmp_path / "site.toml")
    assert site.load["demand"].history.column == tuple(phases)
    assert site.wind["turbine"].history.column == ("wind_kw" if with_total else tuple(wind))
    assert (tmp_path / "site.toml").read_text().count("[wind.") == 2  # the power, and a speed in its place


def test_daily_files_are_joined_though_a_column_is_empty_in_some(run, log, tmp_path):
    for day, rows in log[:72].groupby(log.index[:72].day):
        rows.assign(message=20 if day == 2 else None).to_csv(f"LG2406{day:02}.csv")
    run("init", *sorted(tmp_path.glob("LG*")))
    assert load_site(tmp_path / "site.toml").load["demand"].history.file == "LG*.csv"
