"""A plant whose diesel runs all the time, from 23 October to 2 November, across a change of the clock."""

import json
import sys
from contextlib import closing

import pandas as pd
import pytest

from pipelines import Workspace, load_site
from pipelines.service.actions import Actions
from pipelines.service.journal.journal import Journal
from pipelines.service.journal.replayable import with_journal
from pipelines.service.readings import Reading, millis
from pipelines.service.station import Station
from tests.pipelines.service.plants import LOG, sign_in, submit, wait_for
from tests.pipelines.sites import SITE, refusal, run_study, summary_in, write_site

TEXT = SITE.replace("[control]", '[control]\nrule = "load-following"').replace(
    "[plan]", '[plan]\ncontroller = "cycle-charging"'
)
FIRST, MONTH_END, HOUR = pd.Timestamp("2021-10-22T22:00Z"), pd.Timestamp("2021-10-31T23:00Z"), pd.Timedelta("1h")
DARK, SILENT = pd.Timestamp("2021-10-30T10:00Z"), pd.date_range("2021-10-29T08:00Z", periods=4, freq="1h")
LOCKED = FIRST + HOUR, MONTH_END + 3 * HOUR


def hours_of_plant():
    """By the hour's start. The wind is cut back so that the diesel keeps its least power, and the battery is idle."""
    log = LOG[LOG.index >= FIRST].copy()
    log.loc[DARK] = 0.0
    log["diesel"] = (log["load"] - log["wind"]).clip(lower=40.0).where(log["load"] > 0, 0.0)
    return log.assign(wind=log["load"] - log["diesel"]).drop(SILENT)


def station_after(folder, lock_out=True, load_factor=1.0, skip=()):
    site = load_site(write_site(folder, LOG[LOG.index < FIRST], TEXT))
    station = Station(site, Journal(folder / "data"), by_readings=True)
    for start, row in hours_of_plant().iterrows():
        powers = {"town": load_factor * row["load"], "mill": row["wind"], "diesel": row["diesel"], "battery": 0.0}
        values = {("reading", name): power for name, power in powers.items() if name not in skip}
        values |= {("on", "diesel"): float(row["diesel"] > 0), ("energy", "battery"): 150.0}
        station.inbox.receive([Reading(*channel, millis(start + HOUR), value) for channel, value in values.items()])
        if lock_out and start + HOUR == LOCKED[0]:
            Actions(station, "Ana").lock_out("battery", "<i>Hot</i>")
        if lock_out and start + HOUR == LOCKED[1]:
            Actions(station, "Ana").return_to_service("battery")
    return station


def report_of(folder, *arguments, **plant):
    station_after(folder, **plant).journal.close()
    result = run_study("monthly", folder / "site.toml", "--data", folder / "data", *arguments)
    assert result.exit_code == 0, result.output
    return summary_in(folder), " ".join(result.stdout.split())


@pytest.fixture(scope="module")
def october(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("october")), *report_of(folder)


def test_the_months_figures_are_those_of_a_count_by_hand(october):
    folder, summary, words = october
    hours = hours_of_plant().loc[: MONTH_END - HOUR].iloc[1:]  # The first reading only opens the period.
    runs = hours["diesel"] > 0
    assert (summary["month"], summary["is_whole"], summary["end"]) == ("2021-10", False, "2021-11-01T00:00:00+01:00")
    assert (summary["running_hours"], summary["starts"]) == (runs.sum(), 1)
    assert summary["fuel"] == pytest.approx((10 + 0.25 * hours["diesel"])[runs].sum())
    assert summary["load_energy"] == pytest.approx(hours["load"].sum())
    assert summary["renewable_share"] == pytest.approx(hours["wind"].sum() / hours["load"].sum())
    assert summary["blackouts"] == [{"start": "2021-10-30T12:00:00+02:00", "end": "2021-10-30T13:00:00+02:00"}]
    assert summary["gaps"] == [{"start": "2021-10-29T10:00:00+02:00", "end": "2021-10-29T14:00:00+02:00"}]
    (outage,) = summary["unit_outages"]
    assert (outage["unit"], *(pd.Timestamp(outage[end]) for end in ("start", "end"))) == (
        "battery",
        LOCKED[0],
        MONTH_END,
    )
    assert f"burnt {summary['fuel']:,.0f} litres" in words
    assert "&lt;i&gt;Hot" in (folder / "out" / "report.html").read_text()


def test_the_saving_has_its_interval_and_does_not_count_on_a_unit_that_was_locked_out(october, tmp_path):
    _, summary, words = october
    saved = summary["savings"]
    low, high = saved["possible"]["money_saved_interval"]
    assert (saved["trusted"], saved["made"]["against"], saved["made"]["days"]) == (True, "load-following", 8)
    assert low < saved["possible"]["money_saved"] < high
    assert "95 % interval" in words
    # The rule does better with the battery, so the plant as it was run saves less against it.
    assert report_of(tmp_path, lock_out=False)[0]["savings"]["made"]["money_saved"] < saved["made"]["money_saved"] - 1


def test_a_replay_of_the_journal_has_the_lock_out_that_was_entered(october, tmp_path):
    folder = october[0]
    site = with_journal(load_site(folder / "site.toml"), folder / "data", tmp_path, Workspace())
    (held,) = site.grid.occurrences(*(each.tz_convert(None).to_numpy() for each in (FIRST, MONTH_END + 99 * HOUR)))
    assert held.set == {"storage.battery.available": False}
    assert tuple(pd.Timestamp(end, tz="UTC") for end in (held.start, held.end)) == LOCKED


def test_a_wrong_meter_puts_the_doubt_before_the_saving(tmp_path):
    summary, words = report_of(tmp_path, "--month", "2021-11", load_factor=0.7)
    assert summary["savings"]["trusted"] is False
    assert words.index("Do not rely") < words.index(summary["savings"]["doubts"][0][:30]) < words.index("as it was run")


def test_a_month_that_is_wrong_or_empty_is_refused(october):
    folder = october[0]
    for month, words in (("2021-13", "like 2026-03"), ("2020-01", "from 2021-10-23 to 2021-11-03")):
        assert words in refusal(run_study("monthly", folder / "site.toml", "--data", folder / "data", "--month", month))


def test_the_console_has_it_made_in_another_process_and_says_why_there_is_no_saving(tmp_path, serving, monkeypatch):
    station = station_after(tmp_path, skip=["diesel"])
    monkeypatch.setitem(sys.modules, "pipelines.service.journal.monthly", None)  # This process cannot import it.
    with closing(station.journal), serving(station) as client:
        sign_in(client)
        assert "nothing of that month" in submit(client, do="report", month="../2021-10").text
        assert "being made" in submit(client, do="report", month="2021-10", back="reports").text
        assert "being made already" in submit(client, do="report", month="2021-11").text
        wait_for(lambda: "being made" not in client.get("/reports").text)
        page = client.get("/report?month=2021-10").text
        assert all(words in page for words in ("October 2021", "power of diesel was not sent", "fuel is not known"))
        assert {client.get("/report", params={"month": month}).status_code for month in ("2021-11", "..")} == {404}
    assert json.loads((tmp_path / "data/monthly/2021-10/summary.json").read_text())["renewable_share"] is None
