"""From a made plant's files to a fitted site file, and to a saving that is true of that plant."""

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from pipelines import calibrate_site, load_site, replay_site, sweep_site
from tests.control.made_plants import NAMEPLATE, MadePlant, metered, site_text
from tests.pipelines.sites import refusal, run, run_study, summary_in, write_site

SIZING = Path(__file__).parents[4] / "shared" / "faults" / "studies" / "curtailed-sizing"
PLANT = MadePlant(start_minutes=0)
WEEK = {"start": "2024-04-08", "days": 7, "controllers": ["cycle-charging"]}
TRUE_KEYS = {
    "storage.battery.capacity": PLANT.capacity,
    "storage.battery.charge_efficiency": PLANT.round_trip**0.5,
    "storage.battery.discharge_efficiency": PLANT.round_trip**0.5,
    "station": {"constant": PLANT.constant, "load_share": "5%"},
}


@cache
def made_log():
    return metered(PLANT.run(15), minutes=5)


def made_site(folder, logs=("soc", "battery", "flows"), log=None, text=None):
    return write_site(folder, made_log() if log is None else log, text or site_text(logs, plant_step="5min"))


def test_the_command_writes_a_site_file_that_daily_trusts_and_compares_with(tmp_path):
    site_file = made_site(tmp_path, ("soc", "counter"))
    result = run_study("calibrate", site_file, "--days", 8)
    assert result.exit_code == 0, result.output
    summary, text = summary_in(tmp_path), (tmp_path / "out" / "site.toml").read_text()
    assert (len(summary["fit_days"]), summary["checks"]["held_out"]["days"]) == (8, 7)
    assert summary["estimates"]["storage.battery.capacity"]["value"] == pytest.approx(PLANT.capacity, rel=0.05)
    assert re.search(r"capacity = 4\d\d\.\d +# on the nameplate \(fitted, 95 % interval", text)
    assert 'min_energy = "20%"' in text
    assert "The model beside the log" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    fitted = load_site(tmp_path / "out" / "site.toml")
    assert fitted.name == "site"
    replay = replay_site(fitted, **WEEK | {"controllers": ["load-following", "cycle-charging"]})
    assert (replay.savings["trusted"], replay.savings["doubts"]) == (True, [])
    assert abs(replay.savings["unexplained_share"]) < 0.01
    ours, log = (replay.summary[name]["generator_energy"] for name in ("cycle-charging", "as-operated"))
    assert ours == pytest.approx(log, rel=0.05)


def test_levels_in_kwh_and_a_gauge_in_kwh_follow_the_fitted_capacity(tmp_path):
    text = site_text(("soc", "battery"), plant_step="5min").replace('unit = "%"', 'unit = "kWh"')
    text = re.sub("capacity.*\n", "", text).replace('"20%"', "120").replace('"100%"', "600")
    log = made_log().assign(soc=made_log()["soc"] * NAMEPLATE / 100)
    result = calibrate_site(load_site(made_site(tmp_path / "a [1]", log=log, text=text.replace("log.csv", "l*.csv"))))
    (tmp_path / "fitted.toml").write_text(result.site_file(tmp_path))
    site = load_site(tmp_path / "fitted.toml")
    store = site.storage["battery"]
    assert [store.min_energy, store.max_energy] == pytest.approx([0.2 * PLANT.capacity, PLANT.capacity], rel=0.05)
    assert replay_site(site, **WEEK).savings["trusted"]


@pytest.mark.parametrize("logs", [(), ("soc",), ("battery",), ("soc", "available"), ("battery", "available")])
def test_losses_that_the_nameplates_lack_are_not_saved(tmp_path, logs):
    site = load_site(made_site(tmp_path, logs))
    wrong, right = (replay_site(each, **WEEK).savings for each in (site, site.with_keys(TRUE_KEYS)))
    assert wrong["trusted"] is False
    assert "`station.load_share`" in wrong["doubts"][0]
    assert wrong["unexplained_share"] > 0.08 > 0.02 > abs(right["unexplained_share"])
    # Spared these losses, the rule would seem to save a further 30 %.
    assert wrong["money_saved_share"] == pytest.approx(right["money_saved_share"], abs=0.07)
    assert right["trusted"] is True


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"storage.battery.capacity": 620}, r"`storage.battery.capacity` may be 4[6-9]\d kWh"),
        ({"generator.big.fuel_history.scale": 1}, r"Check `generator.big.fuel_curve`"),
        ({"storage.battery.history.scale": -1}, r"Set `scale = 1` in its `history`"),
    ],
)
def test_a_doubt_names_the_likely_key(tmp_path, keys, doubt):
    saved = replay_site(load_site(made_site(tmp_path), TRUE_KEYS | keys), **WEEK).savings
    assert saved["trusted"] is False
    assert re.search(doubt, " ".join(saved["doubts"]))


def test_curtailment_that_nothing_measured_is_not_trusted(tmp_path):
    saved = replay_site(load_site(made_site(tmp_path, ("available",))), **WEEK).savings
    assert saved["trusted"] is False
    assert "`station" in saved["doubts"][0]


def test_a_larger_battery_gains_from_the_sun_that_was_curtailed_while_the_gauge_showed_full(tmp_path):
    def gain(logs):
        site, sizes = load_site(made_site(tmp_path, logs), TRUE_KEYS), {"storage.battery.capacity": [480, 960]}
        as_it_is, larger = sweep_site(site, sizes, WEEK["start"], 7, controller="cycle-charging").comparison
        return as_it_is["adjusted_cost"] - larger["adjusted_cost"]

    # This log never shows a clear afternoon, so the estimate is low. Without a gauge there is none.
    true = gain(("soc", "available"))
    assert gain(()) < 0.25 * true < 0.6 * true < gain(("soc",)) < true


def with_spikes(log):
    log = log.copy()
    for hour, column in enumerate(("load", "big", "soc"), 3):
        log.loc[f"2024-04-10 0{hour}:00", column] = 2500
    return log


def test_impossible_readings_are_announced_and_drive_no_replay(tmp_path):
    before, after = (
        replay_site(load_site(made_site(tmp_path, ("soc",), log), TRUE_KEYS), **WEEK)
        for log in (made_log(), with_spikes(made_log()))
    )
    assert after.savings["money_saved"] == pytest.approx(before.savings["money_saved"], abs=3)
    for name in ("village", "big", "battery.charge"):
        assert any(line.startswith(f"{name}: 1 reading that cannot be true") for line in after.warnings)


def test_check_finds_spikes_gaps_stuck_values_and_a_reversed_sign_in_the_units_logs(tmp_path):
    log = with_spikes(made_log()).assign(battery=-made_log()["battery"])
    log.loc["2024-04-03 01:00":"2024-04-03 23:00", "soc"] *= 0
    log.loc["2024-04-03 01:00":"2024-04-03 23:00", "soc"] += 47
    log.loc["2024-04-06 02:00":"2024-04-06 07:00", "small"] = None
    site_file = made_site(tmp_path, ("soc", "battery"), log)
    assert run_study("check", site_file, "--strict").exit_code == 1
    summary = summary_in(tmp_path)
    warnings = "\n".join(summary["warnings"])
    assert re.findall(r"(?m)^(\S+): 1 spike", warnings) == ["village", "big", "battery.charge"]
    assert warnings.count("frozen") == 1
    for expected in ("small: 1 long gap", "battery.charge: 1 frozen period", "battery: .* `scale = -1`"):
        assert re.search(expected, warnings), expected
    assert summary["logs"]["small"]["missing_hours"] == pytest.approx(5, abs=0.5)
    assert "battery.charge (charge)" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "`scale = -1`" in refusal(run_study("calibrate", site_file))


def test_init_finds_the_charge_and_each_engines_fuel(tmp_path):
    log = made_log()[:900]
    columns = {"load": "Load kW", "big": "Genset 1 kW", "small": "Genset 2 kW", "battery": "Battery kW"}
    columns |= {"small_flow": "Genset 2 fuel consumption (l/h)", "counter": "Fuel total (l)", "soc": "Battery SoC"}
    log.rename(columns=columns)[list(columns.values())].assign(battery_v=52.1).to_csv(tmp_path / "log.csv")
    assert run("init", tmp_path / "log.csv", "--out", tmp_path).exit_code == 0
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", (tmp_path / "site.toml").read_text())
    (tmp_path / "site.toml").write_text(text)
    site = load_site(tmp_path / "site.toml")
    assert (site.fuel_history.column, site.fuel_history.cumulative) == ("Fuel total (l)", True)
    assert [unit.fuel_history and unit.fuel_history.unit for unit in site.generator.values()] == [None, "l/h"]
    assert [(store.charge_history.column, store.charge_history.unit) for store in site.storage.values()] == [
        ("Battery SoC", "%")
    ]


def test_a_site_without_logs_or_with_too_few_days_is_told_what_to_log(tmp_path):
    assert "Give the load and each generator a `history`" in refusal(run_study("calibrate", write_site(tmp_path)))
    short = made_site(tmp_path, log=made_log()[: pd.Timestamp("2024-04-05")])
    assert re.search("too short.*two weeks", refusal(run_study("calibrate", short)))
    assert "would be replaced" in refusal(run("calibrate", short, "--out", tmp_path, "--cache", tmp_path / "cache"))


@pytest.mark.skipif(not SIZING.exists(), reason="needs ../shared")
def test_a_marked_log_gives_a_larger_battery_the_saving_that_available_power_does():
    def gain(file):
        site, sizes = load_site(SIZING / file), {"storage.battery.capacity": [600, 1200]}
        as_it_is, larger = sweep_site(site, sizes, "2017-06-02", 12, controller="cycle-charging").comparison
        return as_it_is["adjusted_cost"] - larger["adjusted_cost"]

    assert gain("delivered.toml") == pytest.approx(gain("available.toml"), rel=0.3)
