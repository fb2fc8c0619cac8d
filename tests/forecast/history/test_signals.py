"""Sums, differences, codes and the habits of loggers. Every expected value is worked out by hand or by pandas."""

import gzip

import numpy as np
import pandas as pd
import pytest

from forecast import HistoryError
from forecast.history import limits
from forecast.history.signal import Signal, UnclearValueError


def rows(header, *cells, start="2024-03-01", every="1h"):
    times = pd.date_range(start, periods=len(cells), freq=every)
    return [header, *(f"{time:%Y-%m-%d %H:%M},{row}" for time, row in zip(times, cells, strict=True))]


def values(history):
    return history["value"].where(~history["bridged"]).fillna(-1).to_numpy().tolist()


@pytest.mark.parametrize(
    ("keys", "raw", "value"),
    [
        ({"scale": -0.1}, "120", -12),
        ({"missing": 65535}, 65535, None),
        ({"missing": "E42"}, "e42", None),
        ({}, "unavailable", None),
        ({"empty_means": 0}, None, 0),
        ({"negative_from": 32768}, 65526, -10),
        ({"negative_from": 2**31}, 2**32 - 5, -5),
        ({"states": {"8": True, "0": False}}, 8.0, 1),
        ({"states": {"Float": 2, "*": 0}, "scale": 3}, " float", 6),
        ({"states": {"Float": 2, "*": 0}}, "Bulk", 0),
        ({"above": 100}, 1500, 1),
        ({"equals": ["Limited"]}, "MPPT", 0),
    ],
)
def test_a_raw_value_means_the_same_alone_and_in_a_file(read, keys, raw, value):
    assert Signal(**keys).value(raw) == value
    known = "8" if "states" in keys else "7"
    history = read(rows("time,load", known, "" if raw is None else raw, known), **keys)
    assert values(history)[1] == (-1 if value is None else value)


def test_a_code_without_a_meaning_is_refused(read):
    with pytest.raises(UnclearValueError, match="'3' is not among the `states`"):
        Signal(states={"8": True}).value(3)
    with pytest.raises(HistoryError, match="line 3: '3' is not among"):
        read(rows("time,load", 8, 3, 8), states={"8": True})


def test_columns_in_different_units_are_added_and_subtracted(read):
    lines = rows("time,pv (W),diesel (kW),export (kW)", "500,3,1", "1500,,1", "250,4,0.25")
    keys = {"column": ["pv", "diesel"], "subtract": "export"}
    history = read(lines, **keys)
    assert values(history) == [2.5, -1, 4.0]
    assert "empty_means" in history.attrs["warnings"]
    assert values(read(lines, **keys, empty_means=0)) == [2.5, 0.5, 4.0]
    with pytest.raises(HistoryError, match="named twice"):
        read(lines, column=["pv", 2])


def test_meters_are_differenced_before_they_are_subtracted(read):
    lines = rows("time,in,out", "100,9990", "105,9991", "106,9995", "110,2", "112,3")
    assert values(read(lines, column="in", subtract="out", unit="kWh", cumulative=True)) == [4, -3, -3, 1]


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("in_blocks", [True, False])
def test_rows_of_several_meters_are_added_across_the_repeated_hour(read, labelled, in_blocks):
    times = pd.date_range("2025-10-25 20:00", periods=20, freq="30min", tz="UTC")
    power = np.random.default_rng(0).integers(1, 4, (20, 3))  # equal readings are common, and each counts
    table = [(time, meter, power[row, meter]) for row, time in enumerate(times) for meter in range(3)]
    table.sort(key=lambda row: row[1] if in_blocks else 0)
    lines = [
        f"{t.tz_convert('Europe/Berlin'):%Y-%m-%d %H:%M},{f'inv{m}' if labelled else 'x'},{p}" for t, m, p in table
    ]
    if in_blocks and not labelled:  # nothing but the offset could place such rows
        lines = [f"{time.isoformat()},x,{p}" for time, _, p in table]
    history = read(["time,device,load", *lines], minutes=30, site_zone="Europe/Berlin", duplicates="sum")
    assert values(history) == power.sum(axis=1).tolist()


def test_a_silent_meter_leaves_a_gap_and_a_repeated_row_counts_once(read):
    lines = [f"2024-03-01 {hour:02}:00,{meter},{power}" for hour in range(12) for meter, power in (("A", 1), ("B", 2))]
    lines.remove("2024-03-01 05:00,B,2")
    lines = ["time,meter,load", *lines, lines[0]]
    assert values(read(lines, duplicates="sum")) == [3] * 5 + [-1] + [3] * 6
    assert values(read(lines, duplicates="sum", empty_means=0)) == [3] * 5 + [1] + [3] * 6


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (rows("time,load,other", *["2,1", ",1", "3,1"] * 4), "`empty_means = 0`"),
        (rows("time,load", *[65530, 20, 30000, 15] * 3), "`negative_from = 49100`"),
        (rows("time,load,Quality", *["2,Good", "9,Bad_NoComm", "3,Good"] * 2), '`where = { Quality = "Good" }`'),
        (rows("time,load,quality", *["2,192", "9,24", "3,192"] * 2), '`where = { quality = "192" }`'),
        (["TOA5,Mast,CR300", *rows("TIMESTAMP,load", 1, 1, 1)], '`stamp = "end"`'),
        (rows("time,load,,,volts", *["1,2,3,230"] * 3), "`column = [2, 3, 4]`"),
    ],
)
def test_a_habit_that_needs_a_key_is_warned_of(read, lines, advice):
    assert advice in read(lines).attrs["warnings"]


@pytest.mark.parametrize("decimals", ["", ".5"])
def test_a_column_of_power_that_is_named_like_a_label_is_none(read, decimals):
    lines = rows("time,load,turbine", *(f"5,{row % 30}{decimals}" for row in range(90)))
    assert not read([*lines[:40], *lines[41:60:2], *lines[60:]]).attrs["warnings"].count("series")


def test_rows_that_are_empty_throughout_are_just_gaps(read):
    assert not read(rows("time,load,other", *["2,1", ",", "3,1", "4,1", "4,1"] * 4)).attrs["warnings"]


@pytest.mark.parametrize(
    ("lines", "first"),
    [
        (rows("time,load,Time Zone", *["1,UTC+03:00"] * 3), "2024-02-29 21:00"),
        (rows("time,load,timezone", *["1,Asia/Tokyo"] * 3), "2024-02-29 15:00"),
        (["Period: 1 March 2024 to 2 March 2024 in UTC", *rows("time,load", 1, 1, 1)], "2024-03-01 00:00"),
        (["Day report 01.03.2024", "time,load", "05:00,1", "06:00,1", "07:00,1"], "2024-03-01 04:00"),
    ],
)
def test_the_clock_is_found_wherever_the_file_states_it(read, lines, first):
    assert read(lines, site_zone="Europe/Berlin").indexes["time"][0] == pd.Timestamp(first)


def test_the_date_is_taken_from_each_files_name(read, tmp_path):
    for day, power in (("20240301", 1), ("20240303", 3)):
        lines = [f'="{hour % 24:02}:00";{power}' for hour in range(1, 25)]
        (tmp_path / f"day_{day}.csv").write_text("\n".join([" ;load", *lines, ""]))
    history = read(None, file="day_*.csv")
    assert history.indexes["time"][0] == pd.Timestamp("2024-03-01")
    assert values(history) == [1] * 24 + [-1] * 24 + [3] * 24


def test_names_may_stand_rows_above_the_readings(read):
    above = [",Yield,load", ",Total,Mean", ",Sum,Value", "dd.MM.yyyy HH:mm,kWh,kW"]
    assert values(read([*above, "13.03.2024 00:00,70,1", "13.03.2024 01:00,71,2"])) == [1, 2]


def test_empty_rows_do_not_hide_the_repeated_hour(read):
    stamps = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    lines = [f"2025-10-26 {stamp},{cell}" for power, stamp in enumerate(stamps) for cell in ("", power)]
    assert values(read(["time,load", *lines], minutes=30, site_zone="Europe/Berlin")) == [0, 1, 2, 3, 4, 5]


def test_an_endless_line_and_a_lying_archive_are_refused(read, monkeypatch):
    with pytest.raises(HistoryError, match="a line of over"):
        read(gzip.compress(b"time,load\n" + b"1" * 2_000_000), file="log.csv.gz")
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    lines = "\n".join(rows("time,load", *[1] * 8000)).encode()
    with pytest.raises(HistoryError, match="unpacks to over"):
        read(gzip.compress(lines) + gzip.compress(b"\n"), file="log.csv.gz")


def test_a_table_far_below_its_titles_is_not_called_empty(read):
    with pytest.raises(HistoryError, match="within the first 400 rows"):
        read(["A title"] * 500 + rows("time,load", 1, 2, 3))
