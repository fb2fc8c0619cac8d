from datetime import date, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines import PipelineError, Workspace, load_site
from pipelines.stages.fit import last_refit
from pipelines.stages.history import read_histories
from pipelines.stages.period import Clock, Period, choose_period
from tests.pipelines.sites import measurements, write_site

HOUR, FOUR_WEEKS = timedelta(hours=1), timedelta(days=28)
START = pd.Timestamp("2021-01-01")
READINGS = pd.date_range(START, periods=24 * 500, freq="1h", unit="ns").values


def period_of(folder, log=None, start=None, days=1):
    site = load_site(write_site(folder, log))
    return choose_period(site, read_histories(site, Workspace()), start, days)


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", date(2021, 3, 28), 23),
        ("Europe/Berlin", date(2021, 10, 31), 25),
        ("Atlantic/Azores", date(2021, 3, 28), 23),  # It has no midnight.
        ("Atlantic/Azores", date(2021, 10, 31), 25),  # It has two.
        ("Asia/Kolkata", date(2021, 6, 1), 24),
    ],
)
def test_days_follow_the_clock_and_blocks_tile_them(zone, day, hours):
    clock = Clock(zone, HOUR, START)
    assert [clock.day_of(time) for time in Period(clock, day, 1).times] == [day] * hours
    around = Period(clock, day - timedelta(days=1), 3)
    blocks = list(around.blocks(10))
    assert [time for block in blocks for time in block] == list(around.times)
    assert all(len(block) <= 10 and clock.day_of(block[0]) == clock.day_of(block[-1]) for block in blocks)


def test_refits_grow_rarer_as_the_history_grows():
    clock = Clock("UTC", HOUR, START)
    days = [START.date() + timedelta(days=offset) for offset in range(10, 400)]
    refits = sorted({last_refit(day, READINGS, clock, FOUR_WEEKS) for day in days})
    gaps = pd.DatetimeIndex(refits).diff().days[1:]
    assert list(gaps) == sorted(gaps)
    assert set(gaps) == {1, 7, 28}
    assert {time.day_name() for time in refits[-15:]} == {"Monday"}


@given(st.integers(1, 480), st.sampled_from([1, 10, 28, 365]))
def test_a_refit_is_never_later_than_its_day_and_ignores_later_readings(offset, interval):
    clock, refit = Clock("America/Anchorage", HOUR, START), timedelta(days=interval)
    day = START.date() + timedelta(days=offset)
    time = last_refit(day, READINGS, clock, refit)
    assert timedelta(0) <= day - clock.day_of(time) < refit
    assert time == last_refit(day, READINGS[clock.start_of(day).to_numpy() > READINGS], clock, refit)


def test_the_default_period_is_the_last_whole_days(tmp_path):
    log = measurements()
    assert str(period_of(tmp_path, log, days=2)) == "2021-11-01 to 2021-11-02"
    assert str(period_of(tmp_path, log[:-1])) == "2021-11-01"
    log.loc["2021-11-01 10:00":"2021-11-01 15:00", "wind"] = None
    assert str(period_of(tmp_path, log, days=2)) == "2021-10-30 to 2021-10-31"
    with pytest.raises(PipelineError, match=r"wind.mill.*gap from 2021-11-01 11:00 to 2021-11-01 17:00"):
        period_of(tmp_path, log, "2021-11-01")


@pytest.mark.parametrize(("start", "days"), [("2021-10-17", 1), ("2021-11-02", 2), ("9999-12-31", 9), (None, 30_000)])
def test_a_period_outside_the_history_is_refused_with_the_days_that_there_are(tmp_path, start, days):
    with pytest.raises(PipelineError, match="from 2021-10-18 to 2021-11-02"):
        period_of(tmp_path, None, start, days)
