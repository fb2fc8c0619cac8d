"""Events from the site file to the report."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from control import Event, Outlook, State
from pipelines import PipelineError, Workspace, load_site, plan_next_step
from pipelines.reports.events import coming_events
from pipelines.stages import control
from pipelines.stages.fans import Forecasts
from pipelines.stages.history import read_histories
from pipelines.stages.known import cut_at_announcements, grid_during
from pipelines.stages.packing import paths_of
from pipelines.studies.replay.coverage import cover
from tests.pipelines.sites import SITE, TIMES, measurements, run_study, summary_in, write_site

QUIET = """
[[event]]
name = "Night <b>"
start = "23:00"
end = "02:00"
set = { generator.diesel.emergency_only = true }
"""
SHIFT = {"name": "Fish", "start": "06:00", "end": "14:00", "repeat": "weekdays", "set": {"load.town.known_power": 400}}
CALENDAR = """BEGIN:VCALENDAR
BEGIN:VEVENT
UID:1
SUMMARY:Fish plant
DTSTART;TZID=Europe/Berlin:20211025T060000
DURATION:PT8H
RRULE:FREQ=WEEKLY;BYDAY=MO,TU;UNTIL=20211102T050000Z
EXDATE;TZID=Europe/Berlin:20211026T060000
END:VEVENT
BEGIN:VEVENT
UID:1
SUMMARY:Fish plant
RECURRENCE-ID;TZID=Europe/Berlin:20211102T060000
DTSTART:20211102T090000Z
DTEND:20211102T100000Z
DESCRIPTION:Half a shift\\nload.town.known_power = 45
END:VEVENT
BEGIN:VEVENT
SUMMARY:Fish plant
STATUS:CANCELLED
DTSTART;VALUE=DATE:20211028
END:VEVENT
BEGIN:VEVENT
SUMMARY:Choir
DTSTART;VALUE=DATE:20211029
END:VEVENT
END:VCALENDAR
"""


def from_file(folder, name, text, **keys):
    path = write_site(folder)
    (folder / name).write_text(text, encoding="utf-8")
    site = load_site(path, {"event": [{"file": name, "set": {"load.town.known_power": 90}, **keys}]})
    found = site.grid.occurrences(*np.array(["2021-10-01", "2021-12-31"], "M8[s]"))
    return [(str(each.start)[5:16], str(each.end)[5:16], *each.set.values()) for each in found]


def test_a_calendar_gives_its_repeats_less_those_moved_or_left_out(tmp_path):
    assert from_file(tmp_path, "plant.ics", CALENDAR, match="fish") == [
        ("10-25T04:00", "10-25T12:00", 90),
        ("11-01T05:00", "11-01T13:00", 90),
        ("11-02T09:00", "11-02T10:00", 45),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "name,start,end,load.town.known_power\nFish,2021-10-25 22:00,2021-10-26 06:00,72.5\n",
        "Date;From;To;Note;load.town.known_power\n\n25.10.2021;22:00;06:00;cod;72,5\n",
        "Subject,Start Date,Start Time,End Date,End Time,All day event,Description\n"
        "Fish,10/25/2021,10:00:00 PM,10/26/2021,6:00:00 AM,False,load.town.known_power = 72.5\n",
    ],
)
def test_a_table_of_events_is_read_as_people_write_it(tmp_path, text):
    assert from_file(tmp_path, "shifts.csv", text) == [("10-25T20:00", "10-26T04:00", 72.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,from,to\n01/11/2021,06:00,14:00\n", "day_first"),
        ("name,start,end\nFish,2021-10-25,2021-10-26\nIce,Tuesday,2021-10-28\n", "line 3: 'Tuesday' is not a date"),
        ("name,start,end\nIce,2021-10-28,2021-10-26\n", "line 2: In the event 'Ice': its end"),
        ("name,start\nIce,2021-10-28 06:00\n", "line 2: it has no end"),
        ("what,when\n", "no column `start`"),
        (CALENDAR[:200], "not a whole iCalendar file"),
    ],
)
def test_a_wrong_file_of_events_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(PipelineError, match=message):
        from_file(tmp_path, "events.txt", text)


def test_an_event_speaks_the_site_files_terms(tmp_path):
    storm = {"storage.battery.min_energy": "50%", "reserve": {"load": "20%", "largest_unit": True}}
    site = load_site(write_site(tmp_path)).with_events([{"name": "Storm", "set": storm}])
    expected = {"storage.battery.min_energy": 150, "load.town.reserve_share": 0.2, "reserve_largest_unit": True}
    assert site.with_keys({"lost_load_cost": 9}).grid.events[0].set == expected


def test_limits_that_overlap_are_refused_in_the_file_but_not_from_an_operator(tmp_path):
    first, second = ({"name": f"To {most}", "set": {"generator.diesel.max_power": most}} for most in (100, 80))
    site = load_site(write_site(tmp_path), {"event": [first]})
    assert site.with_events([second]).grid.conditions(np.zeros(2)).value("diesel", "max_power") == 80
    with pytest.raises(PipelineError, match="'To 100' and 'To 80' overlap"):
        site.with_keys({"event": [first, second]})


@pytest.mark.parametrize(
    ("key", "hint"),
    [("cooldown", "cool_down_time"), ("minimum_power", "min_power"), ("ramp_down_time", None), ("stop_time", None)],
)
def test_a_hint_for_a_key_has_its_meaning(tmp_path, key, hint):
    with pytest.raises(PipelineError, match=f"Did you mean '{hint}'" if hint else "Choose from"):
        load_site(write_site(tmp_path), {f"generator.diesel.{key}": 1})


def fans_of(folder, log, origins, **changes):
    site, workspace = load_site(write_site(folder, log), changes), Workspace()
    task = Forecasts(site, read_histories(site, workspace), 0).fans(pd.DatetimeIndex(origins).as_unit("ns"), 12)
    return paths_of(workspace.compute([task])[0])


def test_a_known_load_is_counted_once(tmp_path):
    log, origins = measurements(), ["2021-10-28 01:00", "2021-10-28 06:00", "2021-10-28 12:00"]
    local = TIMES.tz_convert("Europe/Berlin")
    shifts = pd.Series(
        400.0 * ((local.hour >= 6) & (local.hour < 14) & (local.day_of_week < 5)), TIMES.tz_convert(None)
    )
    told = fans_of(tmp_path, log.assign(load=log["load"] + shifts.values), origins, event=[SHIFT])
    added = np.array([shifts[origin:][:12] for origin in origins])
    np.testing.assert_allclose(told[..., 0], fans_of(tmp_path, log, origins)[..., 0] + added[:, None], atol=0.02)


def test_a_price_is_known_when_it_is_published_and_no_sooner(tmp_path):
    log, origin = measurements().assign(price=np.random.default_rng(0).uniform(0, 1, len(TIMES)).round(3)), TIMES[250]
    cable = {"cable": {"max_import": 9, "import_price": {"file": "log.csv", "column": "price", "known_ahead": "4h"}}}
    fan = fans_of(tmp_path, log, [origin.tz_convert(None)], link=cable)
    np.testing.assert_allclose(fan[0, :, :5, 2], np.tile(log["price"][origin:][:5], (30, 1)))
    log.loc[TIMES[255] :, "price"] = 5
    np.testing.assert_array_equal(fans_of(tmp_path, log, [origin.tz_convert(None)], link=cable), fan)


def test_an_event_enters_only_the_keys_of_the_tasks_that_may_know_it(tmp_path):
    def keys(*events):
        site = load_site(write_site(tmp_path), {"event": [SHIFT, *events]})
        inputs = cover(site, "2021-10-26", 2, Workspace(), skip_gaps=False).stretches[0]
        forecasts = Forecasts(site, inputs.histories, 0)
        return [inputs.replay_task(name, forecasts).key for name in ("stochastic", "cycle-charging", "hindsight")]

    both = {"name": "Ice", "end": "23:00", "set": {"load.town.known_power": 9, "generator.diesel.available": False}}
    plain, next_night = keys(), both | {"start": "2021-10-28 01:00", "end": "03:00"}
    assert keys(both | {"start": "2021-11-02 20:00"}) == keys(next_night | {"announced": "2021-10-28 00:30"}) == plain
    assert keys(next_night)[0] != plain[0]


def test_like_generators_stay_alike_until_an_outage_of_one_is_announced(tmp_path):
    site = load_site(write_site(tmp_path))
    out = {"name": "Repair", "start": "2021-10-26 18:00", "announced": "2021-10-26 12:30"}
    twins = {"generator": dict.fromkeys("ab", site.document["generator"]["diesel"])}
    grid = site.with_keys(twins | {"event": [out | {"set": {"generator.a.available": False}}]}).grid
    before, after = cut_at_announcements(grid, [pd.date_range("2021-10-25 22:00", periods=24, freq="1h")])
    assert after[0] == pd.Timestamp("2021-10-26 10:00")
    assert grid_during(grid, before[0], after[0], 24 * site.step).like_generators == [["a", "b"]]


def test_a_reason_names_the_event(tmp_path):
    site = load_site(write_site(tmp_path, measurements().assign(wind=0.0), SITE + QUIET), {"control.lookahead": "8h"})
    state = {
        "time": "2021-10-28 21:00",
        "storage": {"battery": {"energy": 150}},
        "generator": {"diesel": {"on": False}},
    }
    why = plan_next_step(site, state).orders["why"]
    assert why.startswith("Start `diesel` now: quiet hours begin at 23:00 (`Night <b>`)")


def test_check_draws_the_events_and_names_those_that_cannot_be_met(tmp_path):
    shift = "\n".join(f"{key} = {json.dumps(SHIFT[key])}" for key in ("name", "start", "end"))
    text = f'{SITE}{QUIET.replace("02:00", "15:00")}[[event]]\n{shift}\nset = {{ "load.town.known_power" = 400 }}'
    output = run_study("check", write_site(tmp_path, text=text)).output
    assert "The event 'Night <b>' cannot be met" in output
    assert "The event 'Fish' gives town a known_power well above" in output
    assert summary_in(tmp_path)["coming_events"][1]["start"] == "2021-11-03T06:00:00+01:00"
    assert "Night &lt;b&gt;" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_daily_reports_what_was_missed_and_the_next_service(tmp_path):
    text = SITE.replace("start_cost = 4", "start_cost = 4\nservice_every = 250\nrunning_hours = 1010") + QUIET
    site = write_site(tmp_path, measurements().assign(wind=0.0), text.replace("02:00", "06:00"))
    run_study("daily", site, "--start", "2021-10-28", "--days", 2, "--controllers", "stochastic,load-following")
    summary, page = summary_in(tmp_path), (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    ours, rule = summary["controllers"].values()
    assert ours["emergency_hours"] > 0
    assert summary["savings"]["money_saved"] == pytest.approx(rule["adjusted_cost"] - ours["adjusted_cost"])
    assert "Running hours in quiet hours" in page
    assert 'fill="#ece7f5"' in page
    assert "Shaded: Night &lt;b&gt;, 00:00 to 06:00 and 23:00 to 24:00." in page
    assert "`Night" not in page
    service, daily = summary["services"]["diesel"], ours["running_hours"] / 2
    assert (service["at_running_hours"], service["running_hours_a_day"]) == pytest.approx((1250, daily))
    due = pd.Timestamp("2021-10-28") + pd.Timedelta(days=240 / daily)
    assert abs(pd.Timestamp(service["expected_date"]) - due) <= pd.Timedelta(days=1)


def test_dated_events_share_a_model_which_heeds_each_ones_times(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "_kept", {})
    site = load_site(write_site(tmp_path), {"control.lookahead": "0h", "control.horizon": 2})
    state = State({"battery": site.grid.storage["battery"].min_energy}, {"diesel": True}, time=datetime(2021, 10, 26))

    def planned(day, **keys):
        keys = {f"generator.diesel.{key}": value for key, value in keys.items()}
        grid = site.grid.with_events([Event(name="Repair", start=f"2021-10-{day}", end=f"2021-10-{day}", set=keys)])
        controller = control.live_controller("stochastic", grid, site.control)
        decision = controller.decide(state, Outlook(np.tile([50.0, 0.0], (3, 2, 1))))
        return decision.on["diesel"], controller.optimiser.backend(controller.optimiser.last_inputs[1])

    runs, models = zip(*(planned(day, available=False) for day in (25, 26, 27, 26)), strict=True)
    assert runs == (True, False, True, False)
    assert len(set(models)) == 1
    assert planned(26, must_run=True)[1] not in models


def test_a_daily_event_does_not_hide_a_distant_one(tmp_path):
    storm = {"name": "Storm", "start": "2026-03-11", "end": "2026-03-12", "set": {"generator.diesel.must_run": True}}
    site = load_site(write_site(tmp_path), {"event": [SHIFT, storm]})
    assert [each["name"] for each in coming_events(site, pd.Timestamp("2021-11-01"))] == [*["Fish"] * 3, "Storm"]


@pytest.mark.parametrize(
    ("unit", "keys"),
    [
        ("storage.battery", {"min_energy": "80%", "max_energy": "50%"}),
        ("generator.diesel", {"must_run": True, "emergency_only": True}),
    ],
)
def test_an_event_that_contradicts_itself_is_named(tmp_path, unit, keys):
    event = SHIFT | {"set": {f"{unit}.{key}": value for key, value in keys.items()}}
    with pytest.raises(PipelineError, match="the event 'Fish' cannot be met"):
        load_site(write_site(tmp_path), {"event": [event]})
