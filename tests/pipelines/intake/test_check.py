import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from forecast.history import read_history
from pipelines.errors import PipelineError
from pipelines.intake.findings import find_warnings
from pipelines.intake.series import examine_series
from pipelines.operation.state_file import read_state
from pipelines.site import load_site
from pipelines.site.site import EXAMPLE

SITE = """
timezone = "Asia/Kolkata"
step = "1h"
[load."<b>town"]
history = { file = "log.csv", column = "load_kw" }
[wind.turbine]
max_power = 100
history = { file = "log.csv", column = "wind_speed", unit = "m/s" }
[solar.roof]
max_power = 100
history = { file = "log.csv", column = "pv_kw" }
[generator.diesel]
max_power = 500
energy_cost = 0.3
"""


def test_the_example_is_a_clean_year_in_under_a_megabyte(run):
    assert "Nothing looks suspect" in run("check", "--strict")
    history = pd.read_csv("out/check/history.csv")
    assert len(history) == 365 * 48
    assert history["time"].iloc[-1].endswith("T23:30:00+02:00")
    assert history.notna().all(axis=None)
    assert sum(path.stat().st_size for path in EXAMPLE.parent.glob("*.*")) < 1e6


def test_outputs_show_the_faults_that_were_planted(run, log):
    load = log["load_kw"].to_numpy(copy=True)
    load[10], load[24:29], load[100], load[200:208], load[300:302] = np.nan, np.nan, 2000, 300, 0
    log.assign(load_kw=load).to_csv("log.csv")
    Path("site.toml").write_text(SITE)
    assert "from 2024-06-02 00:00 to 2024-06-02 05:00" in run("check", "site.toml", "--strict", code=1)

    summary = json.loads(Path("out/check/summary.json").read_text())
    town = summary["series"]["<b>town"]
    assert [town[f"{mark}_steps"] for mark in ("bridged", "missing", "spike", "frozen", "outage")] == [1, 5, 1, 8, 2]
    assert town["gaps"] == [{"start": "2024-06-02T00:00:00+05:30", "end": "2024-06-02T05:00:00+05:30"}]
    assert len(summary["warnings"]) == 4  # the spike is not also taken for a peak that the plant cannot cover

    history = pd.read_csv("out/check/history.csv")
    assert list(history) == ["time", "<b>town", "turbine", "roof"]
    assert history["time"][0] == "2024-06-01T00:00:00+05:30"
    load[10] = (load[9] + load[11]) / 2
    np.testing.assert_allclose(history["<b>town"], load)
    page = Path("out/check/report.html").read_text()
    assert "<b>town" not in page and "&lt;b&gt;town" in page
    assert page.count("<figure") == 3


def test_one_outage_of_the_logger_is_one_gap_and_max_is_a_reading(run, log):
    log = log.drop(log.index[[*range(50, 55), 90]])
    log.loc["2024-06-03 07:00", "load_kw"] = None  # it came back an hour later than the others
    log.to_csv("log.csv")
    Path("site.toml").write_text(SITE)
    said = run("check", "site.toml")
    assert "<b>town, turbine, roof: 1 long gap, 6 h from 2024-06-03 02:00 to 2024-06-03 08:00" in said
    assert "1 bridged gap, 1 h from 2024-06-04 18:00 to 2024-06-04 19:00" in said
    assert "1 long gap, which" in Path("out/check/report.html").read_text()
    Path("site.toml").write_text(SITE.replace('"1h"', '"2h"'))
    run("check", "site.toml")
    town = json.loads(Path("out/check/summary.json").read_text())["series"]["<b>town"]
    assert (town["max"], town["missing_hours"]) == (log["load_kw"].max(), 6)


def test_gaps_are_as_long_as_the_readings_are_lacking_whatever_the_step(run):
    times = pd.date_range("2024-06-01", periods=5 * 288, freq="5min", name="time")
    sun = 80 * np.sin((times.hour + times.minute / 60 - 6.2) * np.pi / 11.6)
    log = pd.DataFrame({"load_kw": 200 + np.arange(len(times)) % 37, "wind_speed": 8.0, "pv_kw": sun}, times)
    log = log.assign(pv_kw=log["pv_kw"].where(sun > 0), litres=np.arange(len(times)))  # The inverter sleeps.
    holes = {"2024-06-02 09:15": 30, "2024-06-03 10:20": 2, "2024-06-04 09:40": 45}  # rows
    log = log.drop([time for start, rows in holes.items() for time in pd.date_range(start, periods=rows, freq="5min")])
    log.index += pd.to_timedelta(
        (np.arange(len(log)) % 50 == 40).astype(int), "s"
    )  # A row that is a second late leaves no gap.
    log.to_csv("log.csv")
    meter = 'fuel_history = { file = "log.csv", column = "litres", unit = "l", cumulative = true }'
    Path("site.toml").write_text(meter + SITE)
    said = run("check", "site.toml")
    assert "1 long gap, 3.75 h from 2024-06-04 09:40 to 2024-06-04 13:25" in said
    assert "2 bridged gaps" in said  # The meter bridges the long gap too, but that is the same outage.
    for name, found in json.loads(Path("out/check/summary.json").read_text())["series"].items():
        assert (found["missing_hours"], found["bridged_hours"]) == pytest.approx((3.75, 2.5 + 1 / 6)), name
        assert [gap["start"][:16] for gap in found["short_gaps"]] == ["2024-06-02T09:15", "2024-06-03T10:20"]


def test_min_and_max_of_the_units_logs_are_readings_too(run, log):
    swings = np.resize([-40, 40], len(log))
    log.assign(diesel_kw=200 + swings, stored_kwh=100 + swings).to_csv("log.csv")
    logged = """history = { file = "log.csv", column = "diesel_kw" }
[storage.battery]
capacity = 200
max_energy = 200
max_charge = 100
max_discharge = 100
charge_history = { file = "log.csv", column = "stored_kwh", unit = "kWh" }
"""
    Path("site.toml").write_text(SITE.replace('"1h"', '"2h"') + logged)
    run("check", "site.toml")
    logs = json.loads(Path("out/check/summary.json").read_text())["logs"]
    assert (logs["diesel"]["min"], logs["diesel"]["max"]) == (160, 240)
    assert (logs["battery.charge"]["min"], logs["battery.charge"]["max"]) == pytest.approx((30, 70))


def test_an_outage_of_the_logger_is_not_told_again_for_the_units_logs(run, log):
    log = log.assign(diesel_kw=log["load_kw"]).drop(log.index[50:55])
    log.loc["2024-06-05 10:00":"2024-06-05 13:00", "diesel_kw"] = None
    log.to_csv("log.csv")
    Path("site.toml").write_text(SITE + 'history = { file = "log.csv", column = "diesel_kw" }')
    said = run("check", "site.toml")
    assert said.count("from 2024-06-03 02:00") == 1
    assert "diesel: 1 long gap, 4 h from 2024-06-05 10:00" in said


def test_two_readings_are_enough(run, log):
    log[:2].to_csv("log.csv")
    Path("site.toml").write_text(SITE)
    assert "Only 0.1 days" in run("check", "site.toml")


def test_an_unreadable_history_leaves_no_output(run, log):
    log.drop(columns="pv_kw").to_csv("log.csv")
    Path("site.toml").write_text(SITE)
    assert "solar.roof.history" in run("check", "site.toml", code=2)
    assert not Path("out").exists()


TOWN = 'load."<b>town".history'
CURVE = {"generator.diesel.fuel_price": 1.2}
CABLE = {"max_import": 100, "import_price": 0.2}
BATTERY = {"max_charge": 200, "max_discharge": 200, "max_energy": 400}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, None),
        ({f"{TOWN}.scale": 1000}, "load looks about a thousand times too large"),
        ({f"{TOWN}.unit": "W"}, "load looks about a thousand times too small"),
        ({f"{TOWN}.scale": -1}, "load is negative in 720 steps"),
        ({"solar.roof.history.scale": 1000}, "roof: The values look about a thousand times too large"),
        ({"solar.roof.history.scale": -1}, "roof: The values are mostly negative"),
        ({"solar.roof.max_power": 60}, "above the rating"),
        ({"solar.roof.max_power": None}, "no `max_power`"),
        ({"solar.roof.history.timezone": "UTC"}, "far from noon"),
        ({"wind.turbine.history.scale": 10}, "unlikely"),
        ({"generator.diesel.max_power": 350}, "Generators and storage cannot cover the peak load"),
        ({"generator.diesel.max_power": 350, "storage.battery": BATTERY}, "The generators alone"),
        ({"generator.diesel.min_power": 250}, "below the lowest `min_power`"),
        ({"generator.diesel.energy_cost": 0}, "costs nothing"),
        (CURVE | {"generator.diesel.fuel_curve": [[125, 40], [500, 135]]}, None),
        (CURVE | {"generator.diesel.fuel_curve": [[25, 40], [100, 135]]}, "and not in percent"),
        (CURVE | {"generator.diesel.fuel_curve": [[125, 10.6], [500, 35.7]]}, "burns 0.071 litres a kWh"),
        ({"wind.turbine.max_power": 900}, "set min_generators_on = 1"),
        ({"wind.turbine.max_power": 900, "min_generators_on": 1}, None),
        ({"wind.turbine.max_power": 900, "storage.battery": BATTERY}, None),
        ({"generator.diesel": None}, "no generator and no storage"),
        ({"lost_load_cost": 0.2}, "shedding load would be cheaper"),
        ({"storage.battery": BATTERY | {"max_energy": 0.4}}, "empty in 0.0020 hours"),
        ({f"{TOWN}.year": 2020}, "do not overlap"),
        ({"generator.diesel.max_power": 350, "link.cable": CABLE}, None),
        ({"generator.diesel.max_power": 250, "link.cable": CABLE}, "Generators, cables and storage cannot cover"),
        ({"generator.diesel.min_power": 250, "sink.boiler": {"max_power": 100}}, None),
        ({"generator.diesel.min_power": 250, "sink.boiler": {"max_power": 10}}, "too small a sink"),
        ({"generator.diesel.min_power": 350, "min_generators_on": 1, "storage.battery": BATTERY}, "leave a surplus"),
        ({"spinning_reserve": 400}, "can never hold its reserve"),
        ({"reserve.load": 0.5}, "cannot always hold its reserve"),
        ({"reserve.largest_unit": True, "storage.battery": BATTERY}, "Check `reserve.largest_unit`"),
        ({"link.cable": CABLE | {"import_price": 200}}, "a thousand times too large"),
        ({"link.cable": CABLE | {"max_export": 50, "export_price": 0.5}}, "above its `import_price`"),
        ({"sink.boiler": {"max_power": 100, "value": 2}}, "would run to feed it"),
        ({"storage.tank": BATTERY | {"max_discharge": 0, "outflow": 50}}, None),
        ({"storage.tank": BATTERY | {"outflow": {"file": "log.csv", "column": "load_kw"}}}, "will run dry"),
        ({"generator.diesel.outages": [{"start": "2020-01-01"}]}, "covers the whole"),
    ],
)
def test_each_slip_gets_its_one_warning(tmp_path, log, changes, expected):
    log.to_csv(tmp_path / "log.csv")
    (tmp_path / "site.toml").write_text(SITE)
    site = load_site(tmp_path / "site.toml", changes)
    settings = {"step": site.step, "power_unit": "kW", "timezone": site.timezone, "folder": tmp_path}
    examined = [examine_series(site, name, read_history(t.history, **settings)) for name, t in site.series.items()]
    warnings = find_warnings(site, examined, {})
    assert [expected in warning for warning in warnings] == ([True] if expected else []), warnings


def test_a_units_own_log_is_read_and_compared_with_its_rating(run, log):
    log.assign(diesel=log["load_kw"] * 1000).to_csv("log.csv")
    Path("site.toml").write_text(SITE + 'history = { file = "log.csv", column = "diesel" }')
    assert "diesel: Its log looks about a thousand times too large" in run("check", "site.toml")


@pytest.mark.parametrize("losses", [0, 15])
def test_sun_that_is_held_to_the_load_gets_a_warning_until_it_is_marked(run, log, losses):
    held = 6 * log["pv_kw"] > log["load_kw"] + losses
    log.assign(pv_kw=np.minimum(6 * log["pv_kw"], log["load_kw"] + losses), held=held).to_csv("log.csv")
    site = "min_generators_on = 1" + SITE.replace(
        '100\nhistory = { file = "log.csv", column = "pv_kw"', '600\nhistory = { file = "log.csv", column = "pv_kw"'
    )
    Path("site.toml").write_text(site)
    assert "probably curtailed" in run("check", "site.toml")
    Path("site.toml").write_text(site.replace('"pv_kw"', '"pv_kw", curtailed = "held"'))
    assert "Nothing looks suspect" in run("check", "site.toml")


def test_a_key_of_endless_parts_is_refused_before_it_is_parsed(tmp_path):
    (tmp_path / "site.toml").write_text('name = "a"\n' + "a." * 30_000 + "a = 1\n")
    with pytest.raises(PipelineError, match="line 2: a key has over 32 dotted parts"):
        load_site(tmp_path / "site.toml")
    with pytest.raises(PipelineError, match="line 2: a key has over 32 dotted parts"):
        read_state(tmp_path / "site.toml", load_site())
