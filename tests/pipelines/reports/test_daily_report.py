import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pipelines import load_site, replay_site
from pipelines.formats import merged
from pipelines.reports.daily.explorer import add_explorer
from pipelines.reports.daily.logbook import logbook
from pipelines.reports.daily.saving import add_saving_table
from pipelines.reports.daily.wording import headlines, opening
from pipelines.reports.operation import OperationCharts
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
        ([50] * 7, "Over 7 days", "burnt as much fuel", "0 litres"),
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
    chart = OperationCharts(day.inputs.site, {"": run}).charts(day.period.start, day.period.end, pd.Timedelta("1h"))[0]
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


@pytest.mark.parametrize("savings", [[50, 50, -45, -45] * 4, [41.37, 60] * 150, [-0.8, -3.1] * 7])
def test_every_number_of_the_opening_is_in_the_table_below_it(day, savings):
    replay = lengthened(day, savings)
    thirsty = replay.results[RULES[1]]
    thirsty["fuel"] = thirsty["fuel"] + np.repeat(savings, 288) / 288 / 1.7
    report = Report("Table")
    add_saving_table(report, replay)
    in_cells = re.findall(r"\d[\d,.]*\d|\d", " ".join(re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", report.html())))
    said = re.findall(r"\d[\d,.]*\d|\d", " ".join(opening(replay)[:-1]))
    assert len(said) > 7 and set(said) - set(in_cells) == {str(len(savings))}


def test_a_fuel_saving_says_when_its_interval_includes_zero(day):
    replay = lengthened(day, [50, 60] * 7)
    thirsty = replay.results[RULES[1]]
    thirsty["fuel"] = thirsty["fuel"] + np.repeat([90, 90, -80, -80, 90, -80, 5] * 2, 288) / 288
    assert "do not show that fuel is saved" in " ".join(opening(replay))
    assert [card.detail.endswith("includes 0") for card in headlines(replay)[:3]] == [False, True, True]


def test_equal_costs_show_no_money_lost(day):
    assert headlines(lengthened(day, [-0.004] * 14))[0][:2] == ("Cost", "the same")


def test_energy_that_is_not_sent_to_a_dump_load_is_a_cause_of_its_own(day):
    site = day.site.with_keys({"sink.dump": {"max_power": 100}})
    replay = replay_site(site, controllers=RULES[:1])
    own = replay.results[RULES[0]]
    running = own["on"].values[:, 0].astype(bool)
    wasteful = own.copy(deep=True)
    wasteful["power"].loc[{"unit": "diesel"}] += 10 * running
    wasteful["power"].loc[{"unit": "dump"}] -= 10 * running
    wasteful["operating_cost"] += 1.5 * 0.25 * 10 * running / 12
    both = replace(
        replay, results={RULES[0]: own, RULES[1]: wasteful}, summary=dict.fromkeys(RULES, replay.summary[RULES[0]])
    )
    assert both.savings["causes"]["sinks"] == pytest.approx(1.5 * 0.25 * 10 * running.sum() / 12) != 0
    assert both.savings["causes"]["other"] == pytest.approx(0, abs=1e-6)
