import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pipelines import load_site, replay_site
from pipelines.formats import merged
from pipelines.reports.daily.explorer import add_explorer
from pipelines.reports.daily.logbook import logbook
from pipelines.reports.daily.wording import headlines, opening
from pipelines.reports.operation import Operation
from pipelines.reports.page import Report
from tests.pipelines.sites import write_site

RULES = ["cycle-charging", "load-following"]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    keys = {"dispatch_step": "5min", "auto_start": True, "currency": "NOK", "timezone": "UTC"}
    return replay_site(load_site(write_site(tmp_path_factory.mktemp("day")), keys), controllers=RULES)


def lengthened(day, savings):
    """Both rules run the first one's day again and again, and the second pays so much more on each."""
    run = day.results[RULES[0]].isel(time=np.tile(np.arange(288), len(savings)))
    run = run.assign_coords(time=pd.date_range(day.period.start, periods=run.sizes["time"], freq="5min"))
    dearer = run.assign(operating_cost=run["operating_cost"] + np.repeat(savings, 288) / 288)
    period = replace(day.period, days=len(savings))
    return replace(day, results=dict(zip(RULES, (run, dearer), strict=True)), whole_period=period)


@pytest.mark.parametrize(
    ("savings", "first", "said", "unsaid"),
    [
        ([50] * 6, "6 days is too short to tell", "300 NOK", "confidence"),
        ([50, 50, -45, -45] * 4, "These 16 days are too few to tell", "between a loss of", "year"),
        ([50, 60] * 91, "Over 182 days, the cycle-charging rule would have cost 10,010 NOK", "lies between", "year"),
        ([-50, -60] * 7, "Over 14 days", "more than the load-following rule", "saving lies"),
        ([40] * 300, "Over 300 days", "A year of such days would cost about 14,610 NOK less", "too"),
        ([0] * 14, "Over 14 days", "cost the same as", "confidence"),
    ],
)
def test_the_opening_claims_no_more_than_the_period_shows(day, savings, first, said, unsaid):
    text = " ".join(opening(lengthened(day, savings))).replace("\N{NO-BREAK SPACE}", " ")
    assert text.startswith(first)
    assert said in text
    assert unsaid not in text


def test_a_violation_and_a_missed_reserve_are_in_the_headline(day):
    run = day.results[RULES[0]]
    figures = day.summary[RULES[0]] | {"violations": 3, "violation_hours": 0.25, "reserve_missed_hours": 5.0}
    broken = replace(
        day,
        results=day.results | {RULES[0]: run.assign(excess=run["excess"] + 116 * (run["limit"] == "battery"))},
        summary=day.summary | {RULES[0]: figures},
    )
    assert "passed for 15 minutes (most at battery, by up to 116 kW)" in opening(broken)[-1]
    assert "reserve was short for 5.0 hours" in opening(broken)[-1]
    assert [card.label for card in headlines(broken)] == [*(card.label for card in headlines(day)), "Violations"]


def test_half_a_year_of_pure_noise_has_a_view_of_each_day_within_five_megabytes(day):
    replay, rng = lengthened(day, [50] * 182), np.random.default_rng(0)
    noisy = {
        name: run.assign(
            {key: run[key].copy(data=rng.uniform(0, 150, run[key].shape)) for key in ("power", "demand", "energy")}
        )
        for name, run in replay.results.items()
    }
    report = Report("Noise")
    add_explorer(report, replace(replay, results=noisy))
    page = report.html()
    assert page.count('id="day-') == 182
    assert len(page.encode()) < 4.6e6  # The other sections take about 0.3 MB.


def test_a_chart_draws_the_energy_that_was_replayed(day):
    run = day.results[RULES[0]]
    chart = Operation(day.inputs.site, {"": run}).charts(day.period.start, day.period.end, pd.Timedelta("1h"))[0]
    (top, high), (bottom, low) = chart.levels[-1], chart.levels[0]
    per_unit = (float(high) - float(low)) / ((bottom - top) / 100 * chart.height)
    path = next(path for path, colour, _ in chart.shapes if colour == "#D55E00")
    y, area = 0, 0
    for move, value in re.findall(r"(M0 |[hvV])(-?\d+)", path):
        if move == "h":
            area -= y * int(value)  # y grows downward
        else:
            y = int(value) + (y if move == "v" else 0)
    assert per_unit * area == pytest.approx(day.summary[RULES[0]]["generator_energy"], rel=0.02)


def test_a_note_on_several_series_is_said_once():
    assert merged(["a: held.", "Alone.", "b: held.", "b: odd: yes."]) == ["a, b: held.", "Alone.", "b: odd: yes."]


def test_the_logbook_has_every_switch_and_every_shed_kwh(tmp_path):
    keys = {"generator.diesel.max_power": 70, "storage.battery.max_energy": 160, "timezone": "UTC"}
    replay = replay_site(load_site(write_site(tmp_path), keys), days=3, controllers=RULES)
    for name in RULES:
        rows = replay.table(name)
        entries = [entry for own in logbook(replay.site, replay.results[name]).values() for entry in own]
        for what, change in (("diesel starts", 1), ("diesel stops", -1)):
            times = pd.to_datetime(rows["time"][np.diff(rows["diesel.on"], prepend=0) == change])
            assert [entry.time for entry in entries if entry.what == what] == list(times) != []
        shed = [float(entry.what.split()[0]) for entry in entries if entry.is_shed]
        assert sum(shed) == pytest.approx(rows["unserved"].sum(), rel=0.05) != 0
        stops = rows.set_index(pd.to_datetime(rows["time"])).loc[[e.time for e in entries if e.what == "diesel stops"]]
        covered = [entry.why == "Wind and sun cover the load." for entry in entries if entry.what == "diesel stops"]
        assert covered == list(stops["mill.available"] >= stops["town.power"])


def test_a_small_shed_shows_in_the_chart_the_calendar_and_the_days_list(day):
    replay = lengthened(day, [5, 5, 5])
    run = replay.results[RULES[0]]
    shedding = run.assign(unserved=("time", 0.01 * (np.arange(run.sizes["time"]) == 288 + 144)))
    other = replay.results[RULES[1]].assign(unserved=0 * run["unserved"])
    report = Report("Shed")
    add_explorer(report, replace(replay, results=dict(zip(RULES, (shedding, other), strict=True))))
    page = report.html()
    assert page.count("<em>&#9660;</em>") == 1 and '<em style="left:50.0%">' in page
    assert page.count("Under 0.01 kWh of load not served") == 1 and "12:00 to 12:05" in page
