"""Order of day and month, zones, and changes of clock."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from forecast.errors import HistoryError

BERLIN = "Europe/Berlin"
SPRING, AUTUMN = "2024-03-30 20:00", "2024-10-26 20:00"


def rows(stamps, values=None, header="time,load"):
    return [
        header,
        *(f"{t},{v}" for t, v in zip(stamps, range(len(stamps)) if values is None else values, strict=True)),
    ]


def on_clock(times, zone=BERLIN):
    return times.tz_localize("UTC").tz_convert(zone).tz_localize(None)


def assert_counts_from(history, times):
    assert_array_equal(history["time"], times)
    assert_array_equal(history["value"], range(len(times)))
    assert not history["bridged"].any()


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("order", ["oldest first", "newest first", "by the clock", "each row twice"])
def test_change_of_clock(read, start, minutes, order):
    times = pd.date_range(start, periods=600 // minutes, freq=f"{minutes}min")
    header, *lines = rows(on_clock(times))
    lines = {
        "oldest first": lines,
        "newest first": lines[::-1],
        "by the clock": sorted(lines, key=lambda line: line[:19]),
        "each row twice": np.repeat(lines, 2),
    }[order]
    assert_counts_from(read([header, *lines], minutes=minutes, site_zone=BERLIN), times)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("clock", ["at the start", "at the end"])
def test_end_stamps_across_a_change_whichever_clock_names_its_moment(read, start, minutes, clock):
    times, step = pd.date_range(start, periods=600 // minutes, freq=f"{minutes}min"), pd.Timedelta(minutes=minutes)
    stamps = on_clock(times) + step if clock == "at the start" else on_clock(times + step)
    for length in range(2, len(times) + 1, 1 if minutes == 60 else 3):  # as the file grows
        history = read(rows(stamps[:length]), minutes=minutes, timezone=BERLIN, stamp="end")
        assert_counts_from(history, times[:length])


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_stamps_a_second_early_across_a_change(read, start):
    times, second = pd.date_range(start, periods=10, freq="h"), pd.Timedelta(seconds=1)
    assert_counts_from(read(rows(on_clock(times - second)), timezone=BERLIN), times)
    assert_counts_from(read(rows(on_clock(times) - second), timezone=BERLIN), times)


def test_equal_readings_in_both_passes_of_the_hour(read):
    history = read(rows(on_clock(pd.date_range(AUTUMN, periods=10, freq="h")), [0] * 10), timezone=BERLIN)
    assert history.sizes["time"] == 10
    assert not history["bridged"].any()


def test_repeated_hour_in_a_shuffled_file_is_left_out(read):
    header, *lines = rows(on_clock(pd.date_range(AUTUMN, periods=40, freq="h")))
    history = read([header, *np.random.default_rng(0).permutation(lines)], timezone=BERLIN)
    assert_array_equal(np.flatnonzero(history["bridged"]), [4, 5])
    assert "no order" in history.attrs["warnings"]


def test_abbreviations_of_the_zone(read):
    times = pd.date_range(AUTUMN, periods=10, freq="h")
    lines = rows(times.tz_localize("UTC").tz_convert(BERLIN).strftime("%F %R %Z"))
    assert_counts_from(read(lines, timezone=BERLIN), times)
    with pytest.raises(HistoryError, match=r"'CEST'.*`timezone`"):
        read(lines)


def test_a_logger_that_keeps_winter_time(read):
    times = pd.date_range(SPRING, periods=10, freq="h")
    lines = rows(times + pd.Timedelta("1h"))
    with pytest.raises(HistoryError, match=r"line 7: .*2024-03-31 02:00.*`timezone`.*UTC\+01:00"):
        read(lines, site_zone=BERLIN)
    assert_counts_from(read(lines, site_zone=BERLIN, timezone="UTC+01:00"), times)
    assert_array_equal(read(lines, site_zone=BERLIN, skipped_hour="drop")["value"], [0, 1, 2, 3, 4, 6, 7, 8, 9])


def test_local_time_read_as_utc_is_caught_in_autumn(read):
    with pytest.raises(HistoryError, match="`timezone`"):
        read(rows(on_clock(pd.date_range(AUTUMN, periods=10, freq="h"))))


@pytest.mark.parametrize("zone", ["Asia/Kathmandu", "Pacific/Chatham", "Asia/Kolkata", "America/St_Johns"])
def test_steps_follow_the_sites_clock(read, zone):
    local = pd.date_range("2024-07-13", periods=5, freq="h")
    assert_counts_from(read(rows(local), site_zone=zone), local.tz_localize(zone).tz_convert(None))


def test_hours_that_count_to_24_end_their_interval(read):
    history = read(["date,hour,load", *(f"2024-03-13,{hour + 1},{hour}" for hour in range(24))])
    assert_counts_from(history, pd.date_range("2024-03-13", periods=24, freq="h"))
    assert "`stamp" in history.attrs["warnings"]


def test_hour_ending_in_the_header(read):
    lines = rows(["01/13/2025 23:00", "01/13/2025 24:00", "01/14/2025 01:00"], header="Hour Ending,load")
    assert_counts_from(read(lines), pd.date_range("2025-01-13 22:00", periods=3, freq="h"))


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %R", "%m/%d/%Y %R", "%y-%m-%d %R"])
def test_order_of_day_and_month_follows_from_consecutive_days(read, spelling):
    times = pd.date_range("2024-02-03", periods=72, freq="h")
    history = read(rows(times.strftime(spelling)))
    assert_counts_from(history, times)
    assert "`date_order" in history.attrs["warnings"]


def test_one_ambiguous_day_needs_a_setting(read):
    lines = rows(["01/02/2024 00:00", "01/02/2024 01:00"])
    with pytest.raises(HistoryError, match=r'`date_order = "DMY"` for 01 February 2024 or .*"MDY"` for 02 January'):
        read(lines)
    assert read(lines, date_order="MDY")["time"][0] == np.datetime64("2024-01-02")


def test_dates_in_two_orders_or_against_the_setting(read):
    with pytest.raises(HistoryError, match=r"line 3.*one order"):
        read(rows(["13/02/2024 00:00", "02/14/2024 00:00"]))
    with pytest.raises(HistoryError, match="Correct `date_order`"):
        read(rows(["13/02/2024 00:00", "14/02/2024 00:00"]), date_order="MDY")


def test_typical_year(read):
    times = pd.date_range("2023-01-01", "2023-03-31 23:00", freq="h")
    lines = rows(
        [f"{t:%m/%d}/{(1997, 1991, 2005)[t.month - 1]},{t.hour + 1}:00" for t in times], header="Date,Time,load"
    )
    with pytest.raises(HistoryError, match=r"typical year.*`year"):
        read(lines)
    assert_counts_from(read(lines, year=2023, stamp="end"), times)


def test_midnight_under_the_date_of_the_day_that_it_ends(read):
    times = pd.date_range("2024-03-13", periods=48, freq="h")
    history = read(rows([f"{t:%F} {(t.hour + 1) % 24:02}:00" for t in times]), stamp="end")
    assert_counts_from(history, times)
    assert "24:00" in history.attrs["warnings"]


def test_a_day_given_twice_is_no_such_midnight(read):
    times = pd.date_range("2024-03-13", periods=24, freq="h")
    assert_counts_from(read(rows(times) + rows(times)[1:]), times)
    assert_counts_from(read(rows(times) + rows(times)[1:2]), times)


def test_dates_that_a_spreadsheet_half_converted(read):
    times = pd.date_range("2024-03-10", periods=120, freq="h")
    with pytest.raises(HistoryError, match=r"line 2: .*swapped day and month in '2024-10-03'"):
        read(rows([f"{t:%Y-%d-%m %R}" if t.day <= 12 else f"{t:%d/%m/%Y %R}" for t in times]))
    assert_counts_from(read(rows([f"{t:%F %R}" if t.day <= 12 else f"{t:%d/%m/%Y %R}" for t in times])), times)


def test_a_zone_in_the_header_that_is_not_the_sites(read):
    lines = rows(pd.date_range("2024-03-13", periods=3, freq="h"), header="Time (CET),load")
    assert "The header says CET" in read(lines).attrs["warnings"]
    assert not read(lines, site_zone=BERLIN).attrs["warnings"]


def test_files_that_stamp_different_ends(read, tmp_path):
    (tmp_path / "a.csv").write_text("Hour ending,load\n2024-03-13 01:00,1\n")
    (tmp_path / "b.csv").write_text("Hour beginning,load\n2024-03-13 02:00,1\n")
    with pytest.raises(HistoryError, match=r"b\.csv seems to stamp the start"):
        read(None, file="*.csv")
