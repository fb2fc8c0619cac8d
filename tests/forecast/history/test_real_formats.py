"""The formats of home automation, meters and archives: read rightly with their keys, and never silently without."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forecast.errors import HistoryError
from tests.forecast.history.samples import LOCAL, SAMPLES, TRUTH, UTC, ZONE, days, rows


def assert_true(history, first=UTC[0]):
    assert_allclose(history["value"], TRUTH)
    assert history.indexes["time"][0] == first
    assert not history["bridged"].any()


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format(read, name):
    sample = SAMPLES[name]
    history = read(sample.text, site_zone=ZONE, **sample.keys)
    assert_true(history, sample.first)
    assert not history.attrs["warnings"]


@pytest.mark.parametrize(
    ("name", "key"),
    [
        (name, key)
        for name, sample in SAMPLES.items()
        for key in sample.keys
        if key not in ("column", "interval") and (key != "unit" or not name.startswith(("home", "day")))
    ],
)
def test_a_key_that_is_left_out_is_asked_for(read, name, key):
    keys = {other: value for other, value in SAMPLES[name].keys.items() if other not in (key, "interval")}
    try:
        said = read(SAMPLES[name].text, site_zone=ZONE, **keys).attrs["warnings"]
    except HistoryError as error:
        said = str(error)
    assert f"`{key} = " in said


@pytest.mark.parametrize(
    ("name", "likely"),
    [("tariff-registers", ["Afname Nacht", "Afname Dag"]), ("day-per-row-of-customers", "GC")],
)
def test_the_likely_rows_are_named(read, name, likely):
    with pytest.raises(HistoryError) as refusal:
        read(SAMPLES[name].text, site_zone=ZONE, **SAMPLES[name].keys | {"where": {}})
    assert list(refusal.value.likely["where"].values()) == [likely]


def test_where_names_what_the_column_holds(read):
    sample = SAMPLES["home-assistant"]
    with pytest.raises(HistoryError, match=r"no row that fits.*'sensor\.house_power'"):
        read(sample.text, **sample.keys | {"where": {"entity_id": "sensor.house"}})
    assert_true(read(sample.text, **sample.keys | {"where": {"Entity ID": "Sensor.House_Power"}}))


@pytest.mark.parametrize("column", ["status", "device", "meter"])
def test_a_status_or_a_new_meter_is_no_second_series(read, column):
    labels = np.where(np.arange(48) % 7 == 0, "estimated", "ok") if column != "meter" else ["A1"] * 20 + ["B2"] * 28
    lines = [f"{line},{label}" for line, label in zip(rows("{t},{v}", UTC), labels, strict=True)]
    history = read([f"time,load,{column}", *lines])
    assert_true(history)
    assert not history.attrs["warnings"]


def test_sensors_in_a_column_of_any_name_get_a_warning(read):
    lines = ["time,what,load", *rows("{t},house,{v}", UTC), *rows("{t:%F %H}:20,shed,0", UTC)]
    assert '`where = { what = "house" }`' in read(lines).attrs["warnings"]


CHANGES = ["time,load", "2025-05-14 00:00:00,6", "2025-05-14 00:10:00.2,9", "2025-05-14 00:10:00.4,0"]
CHANGES += [
    "2025-05-14 05:30:00,4",
    "2025-05-14 06:00:00,unavailable",
    "2025-05-14 09:00:00,2",
    "2025-05-14 10:00:00,3",
]


def test_a_value_lasts_until_the_next_row_and_unavailable_is_a_gap(read):
    assert_allclose(read(CHANGES, on_change=True)["value"], [1, 0, 0, 0, 0, 2, np.nan, np.nan, np.nan, 2, 3])


def test_the_last_change_stands_until_now_if_values_have_stood_so_long(read):
    assert read(CHANGES, on_change=True, now=pd.Timestamp("2025-05-14 14:00"))["value"][-4:].values.tolist() == [3] * 4
    assert read(CHANGES, on_change=True, now=pd.Timestamp("2025-05-15 14:00")).sizes["time"] == 11


def test_rows_on_change_are_noticed_under_any_header(read):
    rng = np.random.default_rng(0)
    minutes = np.concatenate([90 * run + np.arange(15) for run in range(30)])
    times = UTC[0] + pd.to_timedelta(60 * minutes + rng.integers(0, 20, len(minutes)), "s")
    lines = ["time,load", *(f"{t},{0.2 if n % 15 == 14 else rng.normal(5, 0.1):.4f}" for n, t in enumerate(times))]
    assert json.loads(read(lines).attrs["likely_keys"]) == {"on_change": True}
    assert float(read(lines, on_change=True)["value"][:42].mean()) == pytest.approx(5 * 14 / 90 + 0.2 * 76 / 90, 0.02)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("kWh delivered", "kWh"),
        ("EnergyWh", "Wh"),
        ("load_mw_avg", "MW"),
        ("Active power W (L1)", "W"),
        ("pac_w", "W"),
        ("Import (kWh/15min)", "kWh"),
        ("Leistung in MW", "MW"),
        ("wind m/s at hub", "m/s"),
        ("ghi_w_m2_mean", "W/m2"),
        ("Turbine 2 MW", None),
        ("Feeder W", None),
        ("Load kWh/h", None),
        ("PV 5 kWp", None),
    ],
)
def test_a_unit_inside_a_name(read, name, unit):
    lines = [f"time,{name}", *rows("{t},{v}", UTC)]
    if unit:
        with pytest.raises(HistoryError, match=f'Set `unit = "{unit}"`'):
            read(lines, column=name)
    assert not read(lines, column=name, unit=unit).attrs["warnings"]


def test_units_that_change_from_row_to_row(read):
    cells = ["1.5 kW", "999 W", "500 mW", "0", "2 MW"]
    lines = ["time,load", *(f"{t},{cell}" for t, cell in zip(UTC, cells, strict=False))]
    assert_allclose(read(lines)["value"], [1.5, 0.999, 0.0005, 0, 2000])
    lines = ["time,unit,load", f"{UTC[0]},Wh,500", f"{UTC[1]},kWh,2"]
    assert_allclose(read(lines, unit="kWh")["value"], [0.5, 2])
    for other, message in (("kW", "both Wh and kW"), ("kVArh", "'kVArh'.*`where`")):
        with pytest.raises(HistoryError, match=message):
            read([*lines, f"{UTC[2]},{other},2"], unit="kWh")


def test_files_in_different_units_are_joined(read, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(["time,load [W]", *rows("{t},{w}", UTC)[:20], ""]))
    (tmp_path / "b.csv").write_text("\n".join(["time,load [kW]", *rows("{t},{v}", UTC)[20:], ""]))
    assert_true(read(None, file="*.csv"))


@pytest.mark.parametrize(("name", "unit", "factor"), [("spot", "price", 1), ("spot EUR/MWh", "price", 1e-3)])
def test_prices(read, name, unit, factor):
    history = read([f"time,{name}", *rows("{t},-{v}", UTC)], column=name, unit=unit)
    assert_allclose(history["value"], -TRUTH * factor)
    assert not history.attrs["warnings"]


@pytest.mark.parametrize(
    ("line", "hours"),
    [
        ("Time zone: UTC-03:00", -3),
        ("Timezone,Asia/Tokyo", 9),
        ("# All times are in UTC", 0),
        ("Timestamps in GMT+5", 5),
        ("UTC offset (h),-3", -3),
        ("Time zone: (UTC+01:00) Amsterdam, Berlin", 2),
        ("Exported at 2025-05-16 10:00 UTC", 2),
        ("Export time (UTC): 2025-05-16 10:00", 2),
        ('703165,"SAND POINT",AK,-9.0,55.317,-160.517,7', -9),
    ],
)
def test_a_clock_above_the_table(read, line, hours):
    history = read([line, "time,load", *rows("{t},{v}", UTC, hours)], site_zone=ZONE)
    assert_true(history)
    assert not history.attrs["warnings"]


def test_a_stated_clock_that_is_unclear_or_overruled_gets_a_warning(read):
    lines = ["Time zone: Eastern", "time,load", *rows("{t},{v}")]
    assert "says Eastern" in read(lines, site_zone=ZONE).attrs["warnings"]
    sample = SAMPLES["open-meteo"]
    assert "says UTC+01:00" in read(sample.text, timezone="UTC", **sample.keys).attrs["warnings"]


def test_either_of_two_clocks(read):
    sample = SAMPLES["renewables-ninja"]
    assert_true(read(sample.text, site_zone=ZONE, time_column="local_time", **sample.keys))


def test_daily_sums_below_the_hours_are_skipped(read):
    sample = SAMPLES["open-meteo"]
    lines = [*sample.lines, "", "time,rain_sum (mm),wind_max (m/s)", "2025-05-14,0,9.9", "2025-05-15,0,9.8"]
    assert_true(read(lines, **sample.keys))


@pytest.mark.parametrize(
    "names",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00 - {(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"{hour % 12 or 12} {'AP'[hour // 12]}M" for hour in range(24)],
        [f"kWh {hour:02}00" for hour in range(1, 25)],
        [f"{hour}-{hour + 1}" for hour in range(24)],
        [str(hour) for hour in range(1, 25)],
        [f"Hour {hour}" for hour in range(24)],
    ],
)
def test_the_names_of_a_days_hours(read, names):
    lines = ["Meter 12,kWh", "Date," + ",".join(names), *days("{t:%F},{cells}")]
    assert_true(read(lines, column=names[0], unit="kWh", day_per_row=True, site_zone=ZONE))


@pytest.mark.parametrize(
    ("date", "cells", "expected"),
    [
        ("2025-03-30", [*range(23), "", ""], range(23)),
        ("2025-03-30", [0, 1, "", *range(2, 23), ""], range(23)),
        ("2025-10-26", range(25), range(25)),
    ],
)
def test_a_day_on_which_the_clock_changes(read, date, cells, expected):
    lines = ["Date," + ",".join(f"H{hour}" for hour in range(1, 26)), f"{date}," + ",".join(map(str, cells))]
    lines += [f"{pd.Timestamp(date) + pd.Timedelta('1D'):%F}," + "50," * 24 + "0"]
    history = read(lines, column="H1", day_per_row=True, site_zone=ZONE)
    assert_array_equal(history["value"], [*expected, *[50] * 24])


def test_nem12_with_two_meters_null_data_and_a_new_interval(read):
    lines = ["200,A,E1,1,E1,N1,M,Wh,30,", "300,20250514," + "500," * 48 + "V,,,20250516010101,", "400,1,46,A,,"]
    lines += ["400,47,48,N,,", "200,A,E1,1,E1,N1,M,kWh,5,", "300,20250515," + "0.25," * 288 + "A,,,20250516010101,"]
    lines += ["200,B,E1,1,E1,N1,M,kWh,30,", "300,20250514," + "7," * 48 + "A,,,20250516010101,", "900"]
    with pytest.raises(HistoryError, match=r'`where = \{ NMI = "A" \}`'):
        read(lines, column="E1", unit="kWh")
    with pytest.raises(HistoryError, match='`column = "E1"`'):
        read(lines, unit="kWh")
    history = read(lines, column="E1", unit="kWh", where={"NMI": "A"})
    assert_allclose(history["value"], [1] * 23 + [2] + [3] * 24)
    assert np.flatnonzero(history["bridged"]).tolist() == [23]
    with pytest.raises(HistoryError, match="line 2 has 48 readings, but a day of 15-minute"):
        read([lines[0].replace(",30,", ",15,"), lines[1]], column="E1", unit="kWh")


UNTIMED = {"start": "2025-05-14 00:00", "interval": "1h", "site_zone": ZONE}


@pytest.mark.parametrize(
    ("lines", "column"),
    [
        (rows("{v}"), 1),
        (["load", "kW", *rows("{c}")], "load"),
        (["Profile of 2025", "", "hour,load", *(f"{n},{v}" for n, v in enumerate(TRUTH)), "Total,88"], "load"),
        (["load", *rows("{v}\n")], "load"),
    ],
)
def test_values_without_stamps(read, lines, column):
    assert_true(read(lines, column=column, **UNTIMED))


def test_without_stamps_nothing_shifts_in_silence(read):
    values = rows("{v}")
    history = read(["load", *values[:9], "", *values[10:]], **UNTIMED)
    assert np.flatnonzero(history["bridged"]).tolist() == [9]
    with pytest.raises(HistoryError, match="line 11 is empty"):
        read(["load", *values[:9], "", *values[12:]], **UNTIMED)
    with pytest.raises(HistoryError, match="one number or two"):
        read(rows("{c}"), column=1, **UNTIMED)
    with pytest.raises(HistoryError, match='`interval = "30min"`'):
        read(["hour,load", *(f"{n / 2},1.5" for n in range(17_520))])


@pytest.mark.parametrize("interval", ["1,5h", "15", 15, "5ms", "0h", "1e9h"])
def test_an_unclear_interval_is_refused(read, interval):
    with pytest.raises(ValueError, match="not an interval"):
        read(rows("{v}"), column=1, start="2025-05-14", interval=interval)


@pytest.mark.parametrize("spelling", ["{t},0.5,5{w}", '"{t}","0.5","5{w}"', "{t},0.5,5{v:.2f}", "0.5,5{w},{t}"])
def test_a_last_row_that_is_cut_anywhere_does_no_harm(read, spelling):
    header = "sun,load,time" if spelling.endswith("{t}") else "time,sun,load"
    text = "\n".join([header, *rows(spelling, UTC)])
    whole = read(text)["value"]
    assert len(whole) == 48  # a finished file needs no line break at its end
    for cut in range(text.rindex("\n") + 1, len(text)):
        history = read(text[:cut])["value"]
        assert len(history) >= 47
        assert_allclose(history, whole[: len(history)], rtol=0.02)


def sun(days=6):
    times = pd.date_range(LOCAL[0], periods=24 * days, freq="h")
    return pd.Series(np.maximum(-np.cos((times.hour + 0.5) * np.pi / 12), 0).values.round(3) * 5, times)


def lines_of(series):
    return ["time,load", *(f"{t},{v}" for t, v in series.items())]


@pytest.mark.parametrize("night", ["empty", "absent", "meter"])
def test_an_inverter_that_sleeps(read, night):
    power = sun()
    if night == "meter":
        awake = (power > 0) | (power.shift() > 0)  # from the start of the first hour to the end of the last
        history = read(lines_of((900 + power.cumsum().shift())[awake]), solar=True, unit="kWh", cumulative=True)
    else:
        history = read(lines_of(power.where(power > 0) if night == "empty" else power[power > 0]), solar=True)
    assert history.sizes["time"] >= (144 if night == "empty" else 132)
    assert_allclose(history["value"], power[history.indexes["time"]], atol=1e-9)
    assert not history["bridged"].any() and not history.attrs["warnings"]


def test_the_night_goes_on_after_the_last_row_but_a_dead_logger_has_none(read):
    power = sun()[lambda power: power > 0]
    night = pd.Timestamp("2025-05-20 04:00")
    assert read(lines_of(power), solar=True, now=night).attrs["measured_until"] == "2025-05-20T04:00:00"
    assert read(lines_of(power[:-6]), solar=True, now=night).attrs["measured_until"] == "2025-05-19T12:00:00"
    later = read(lines_of(power), solar=True, now=night + pd.Timedelta("1D"))
    assert later.attrs["measured_until"] == "2025-05-20T06:00:00"
    assert read(lines_of(power))["value"].isnull().any()  # a load or a turbine has no nights


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        (["0", "1", "", "0.5"], "held"),
        (["no", "Yes", "unknown", "true"], "held"),
        (["80", "99,5", "98", "100 %"], {"column": "held", "above": 98}),
        (["100", "40", "", "0"], {"column": "held", "below": 100}),
        (["MPPT", "Float", "Bulk", "Absorb"], {"column": "held", "equals": ["float", "absorb"]}),
    ],
)
def test_a_column_that_marks_curtailment(read, cells, mark):
    lines = ["time;load;held", *(f"{t};2;{cell}" for t, cell in zip(UTC, cells, strict=False))]
    assert read(lines, curtailed=mark)["curtailed"].values.tolist() == [False, True, False, True]
    assert "curtailed" not in read(lines)
    with pytest.raises(HistoryError, match="'Bulk' means yes or no"):
        read([*lines[:2], f"{UTC[1]};2;Bulk"], curtailed="held")


def test_periods_that_are_excluded_or_trusted(read):
    lines = ["time,load", *rows("{t},{v}")]
    history = read(lines, site_zone=ZONE, exclude=["2025-05-14 03:00", "2025-05-14 08:00"], trust=[["2025-05-15"] * 2])
    assert np.flatnonzero(history["value"].isnull()).tolist() == [3, 4, 5, 6, 7]
    assert np.flatnonzero(history["trusted"]).tolist() == list(range(24, 48))
    with pytest.raises(ValueError, match="ends before it starts"):
        read(lines, exclude=["2025-05-15", "2025-05-13"])


def test_a_row_of_totals_does_not_turn_hours_into_minutes(read):
    sample = SAMPLES["nasa-power-utc"]
    assert_true(read([*sample.lines, "Total,240,692,552,1204.8,88.26"], **sample.keys))


@pytest.mark.parametrize("name", ["farm_pu", "Energy Wh (A)", "load_mw"])
def test_a_scale_may_do_the_conversion(read, name):
    assert_allclose(read([f"time,{name}", *rows("{t},{v}", UTC)], column=name, scale=1100)["value"], 1100 * TRUTH)
