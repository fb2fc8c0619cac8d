"""Numbers, codes, units, and averaging to the step."""

import numpy as np
import pandas as pd
import pydantic
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forecast.errors import HistoryError
from forecast.history import HistorySource


def rows(values, every="1h", header="time;load", spelling="%Y-%m-%d %H:%M"):
    times = pd.date_range("2024-03-13", periods=len(values), freq=every)
    return [header, *(f"{t:{spelling}}{header[4]}{v}" for t, v in zip(times, values, strict=True))]


def at_minutes(readings):
    return ["time,load", *(f"{pd.Timestamp('2024-03-13') + pd.Timedelta(minutes=m)},{v}" for m, v in readings)]


@pytest.mark.parametrize("code", ["", "-", "N/A", "NAN", "#DIV/0!", "inf", "-9999", "-999.0", "9999", "3.4e38", "Bad"])
def test_a_code_is_a_gap_and_not_a_zero(read, code):
    history = read(rows([10, code, 30]))
    assert_array_equal(history["value"], [10, 20, 30])
    assert_array_equal(history["bridged"], [False, True, False])
    assert "1 cell without a reading" in history.attrs["notes"]


def test_a_code_within_the_range_is_a_reading_unless_declared(read):
    assert_array_equal(read(rows([9000, 9999, 9200]))["value"], [9000, 9999, 9200])
    assert_array_equal(read(rows([-80, -99, -90]))["value"], [-80, -99, -90])
    assert_array_equal(read(rows([9000, 9999, 9200, "E42", 9400]), missing=[9999, "E42"])["value"][1::2], [9100, 9300])


def test_negative_values_are_kept_and_reported(read):
    history = read(rows(["5", "\u22122.5", "(3)", "4-"]))
    assert_array_equal(history["value"], [5, -2.5, -3, -4])
    assert "3 negative readings, down to -4 kW" in history.attrs["warnings"]


@pytest.mark.parametrize(("cells", "spelling"), [(["987", "1.012"], "%F %R"), (["1.234", "2.345"], "%d.%m.%Y %R")])
def test_a_mark_that_may_group_thousands_needs_a_setting(read, cells, spelling):
    with pytest.raises(HistoryError, match="`decimal"):
        read(rows(cells, spelling=spelling))
    assert read(rows(cells, spelling=spelling), decimal=".")["value"][1] < 3
    assert read(rows(cells, spelling=spelling), decimal=",")["value"][1] > 1000


def test_a_doubtful_mark_is_settled_by_other_cells_or_read_with_a_warning(read):
    assert_array_equal(read(rows(["1.234", "2,5"]))["value"], [1234, 2.5])
    assert_array_equal(read(rows(["1.234", "0.500"]))["value"], [1.234, 0.5])
    assert_array_equal(read(rows(["1.234;0,5", "987;1"], header="time;load;wind"))["value"], [1234, 987])
    history = read(rows(['"1,234"', "987"], header="time,load"))
    assert_array_equal(history["value"], [1234, 987])
    assert "grouping thousands" in history.attrs["warnings"]


def test_a_number_that_contradicts_the_decimal_setting(read):
    with pytest.raises(HistoryError, match=r"line 2: '1\.5' is not a number with the `decimal` mark ','"):
        read(rows([1.5, 2]), decimal=",")


@pytest.mark.parametrize(
    ("unit", "expected", "units"),
    [
        ("W", 0.036, "kW"),
        ("mw", 36_000, "kW"),
        ("kWh", 144, "kW"),
        ("km/h", 10, "m/s"),
        ("knots", 18.52, "m/s"),
        ("mph", 16.09344, "m/s"),
        ("W/m²", 36, "W/m2"),
        ("kJ/m2", 40, "W/m2"),
    ],
)
def test_units(read, unit, expected, units):
    history = read(rows([36] * 4, "15min"), unit=unit, scale=2)
    assert_allclose(history["value"], [2 * expected])
    assert history.attrs["units"] == units


@pytest.mark.parametrize("header", ["time;load [MW]", "time;load (kWh)", "time;load\n;m/s"])
def test_a_stated_unit_is_not_overridden_by_the_default(read, header):
    with pytest.raises(HistoryError, match="Set `unit"):
        read(rows([1, 2], header=header))
    assert "Check `unit`" in read(rows([1, 2], header=header), unit="kW").attrs["warnings"]


def test_per_unit_needs_a_base(read):
    with pytest.raises(HistoryError, match="`scale`"):
        read(rows([1, 2]), unit="kW", power_unit="pu")


def test_energy_is_not_spread_over_a_missing_row(read):
    history = read(at_minutes([(0, 10), (15, 10), (45, 10), (60, 10)]), unit="kWh", minutes=15)
    assert_array_equal(history["value"], [40] * 5)


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("lengths", [[60] * 30 + [15] * 32, [15] * 32 + [60] * 30])
def test_energy_across_a_change_of_interval(read, lengths, stamp):
    minutes = np.cumsum(lengths) - (np.array(lengths) if stamp == "start" else 0)
    history = read(at_minutes(zip(minutes, lengths, strict=True)), unit="kWh", stamp=stamp)
    assert_array_equal(history["value"], [60] * 38)
    assert not history["bridged"].any()


def test_a_meters_running_total(read):
    totals = 5000 + 10 * np.arange(30)
    assert "`cumulative" in read(rows(totals), unit="kWh").attrs["warnings"]
    totals[10] = 0
    history = read(rows(totals), unit="kWh", cumulative=True)
    assert_array_equal(history["value"], [10] * 29)
    assert history["time"][0] == np.datetime64("2024-03-13T00:00")
    assert history["bridged"].sum() == 2


def test_two_hours_are_bridged_and_more_stay_missing(read):
    history = read(rows([0, "", "", 3, "", "", "", 7, ""]))
    assert_array_equal(history["value"], [0, 1, 2, 3, np.nan, np.nan, np.nan, 7])
    assert "from 2024-03-13 04:00 to 2024-03-13 07:00" in history.attrs["notes"]


def test_a_finer_step_holds_each_reading(read):
    history = read(rows([1, 2]), minutes=20)
    assert_array_equal(history["value"], [1, 1, 1, 2, 2, 2])
    assert history.attrs["source_step_seconds"] == 3600


def test_readings_that_straddle_steps_are_shared(read):
    assert_allclose(read(rows([3, 6, 9], "20min"), minutes=30)["value"], [4, 8])


def test_irregular_readings_count_for_the_time_they_stood(read):
    history = read(at_minutes([(0, 60), (7, 0), (20, 120), (24, 0), (41, 6), (51, 0), (60, 5)]))
    assert_allclose(history["value"][0], (7 * 60 + 4 * 120 + 10 * 6) / 60)


def test_a_last_step_that_is_partly_measured_says_so(read):
    history = read(rows([1, 2, 3, 4], "10min"), minutes=30)
    assert_allclose(history["value"], [2, 4])
    assert history.attrs["measured_until"] == "2024-03-13T00:40:00"


@pytest.mark.parametrize(("rule", "expected"), [("first", 2), ("last", 4), ("mean", 3)])
def test_repeated_rows(read, rule, expected):
    assert_array_equal(read(at_minutes([(0, 1), (60, ""), (60, 2), (0, 1)]))["value"], [1, 2])
    clashing = at_minutes([(0, 1), (60, 2), (60, 4)])
    with pytest.raises(HistoryError, match=r"line 3 and .*line 4 give different readings.*`duplicates`"):
        read(clashing)
    assert_array_equal(read(clashing, duplicates=rule)["value"], [1, expected])


def test_a_rare_damaged_stamp_is_left_out_with_a_warning(read):
    lines = rows(range(200))
    lines[51] = "2024-0#-15 02:00;777"
    history = read(lines)
    assert_array_equal(history["value"], range(200))
    assert "line 52" in history.attrs["warnings"]


@pytest.mark.parametrize(
    "setting", [{"unit": "horse"}, {"timezone": "Mars"}, {"scale": 0}, {"encoding": "x"}, {"column": 0}, {"colum": "a"}]
)
def test_bad_settings(setting):
    with pytest.raises(pydantic.ValidationError, match=next(iter(setting))):
        HistorySource(**{"file": "log.csv", "column": "load", **setting})


def test_energy_logged_less_often_than_the_other_columns(read):
    history = read(rows([10, "", ""] * 8, "5min"), unit="kWh")
    assert_allclose(history["value"], [40, 40])


def test_a_change_of_sign_does_not_excuse_a_wrong_unit(read):
    with pytest.raises(HistoryError, match="Set `unit"):
        read(rows([-1, -2], header="time;load [MW]"), scale=-1)
