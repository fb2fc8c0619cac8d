"""One service on the readings' clock lives through a week, and then through faults. The tests follow each other."""

import json
import os
import signal
import sys
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from control import State
from pipelines import Workspace, load_site, plan_next_step, replay_site
from pipelines.service.chores import Folders
from pipelines.service.health import standing_plan
from pipelines.service.journal.replayable import with_journal
from pipelines.service.server import running
from tests.pipelines.service import plants
from tests.pipelines.service.plants import HANDOVER, TOKEN, body, logged, site_in, wait_for
from tests.pipelines.sites import write_site

TEXT = plants.TEXT + '[service]\nwait_for_solver = "5min"\n'  # A busy machine is not to bring in the rule.
HALF_HOUR = timedelta(minutes=30)


@pytest.fixture(scope="module")
def live(tmp_path_factory, serving):
    folder = tmp_path_factory.mktemp("live")
    whole = load_site(write_site(folder / "whole", text=TEXT))
    # The replay leaves its fits in the cache, where the service finds them if it has made the same history.
    replay = replay_site(whole, "2021-10-27", 7, controllers=["stochastic"], workspace=Workspace(folder / "cache"))
    folders = Folders(folder / "data", folder / "cache", 1)
    with running(site_in(folder, TEXT), folders, by_readings=True) as service, serving(service.station) as client:

        def send(time, state=None):
            reply = client.post(
                "/v1/readings",
                json=body(time, **logged(min(time, HANDOVER + timedelta(days=7)))) | (state or {}),
                headers=TOKEN,
            )
            assert reply.status_code == 200, reply.text
            return client.get("/v1/plan").json()

        def step(halves=1):
            time = pd.Timestamp(service.station.now(), unit="ms", tz="UTC") + halves * HALF_HOUR
            return send(time, {"readings": {"town": 90 + time.hour + time.minute / 7, "mill": 40.0 + time.hour}})

        results = replay.results["stochastic"]
        state, plans = State.initial(whole.grid), []
        energy, on, hours = state.energy["battery"], False, np.inf
        for row, time in enumerate(
            [*results.indexes["time"].tz_localize("UTC"), HANDOVER + timedelta(days=7, hours=1)]
        ):
            since = {"since": (time - timedelta(hours=hours)).isoformat()} if np.isfinite(hours) else {}
            sent = {"storage": {"battery": {"energy": energy}}, "generator": {"diesel": {"on": on, **since}}}
            power = {"diesel": float(results["power"].sel(unit="diesel")[row - 1])} if row else {}
            plans.append(send(time, sent | {"readings": logged(time) | power}))
            if row < results.sizes["time"]:
                energy, on, hours = (results[key][row].item() for key in ("energy", "on", "hours_since_switch"))
        yield SimpleNamespace(**locals())


def codes(plan):
    return [reason["code"] for reason in plan["reasons"]]


def test_fed_a_week_of_readings_it_gives_the_orders_of_daily(live):
    results, plans = live.results, live.plans[:-1]
    assert [pd.Timestamp(plan["time"]).tz_convert(None) for plan in plans] == list(results.indexes["time"])
    assert {plan["controller"] for plan in plans} == {"stochastic"}
    stood = np.array([not was_replaced(plan["orders"]) for plan in plans])
    setpoints = np.array([list(plan["setpoints"].values()) for plan in plans])
    np.testing.assert_allclose(setpoints[stood], results["setpoint"][stood], atol=1e-6)
    on = np.array([plan["on"]["diesel"] for plan in plans]) | (results["auto_starts"].values > 0)
    np.testing.assert_array_equal(on[stood], results["on"][stood, 0])
    assert (0 < results["on"].mean() < 1, stood.mean() > 0.9) == (True, True)


def was_replaced(orders):
    """A replay runs a decision that fails the audit. The service replaces it."""
    return "replaced" in [finding["code"] for finding in orders["findings"]]


def test_a_sound_week_raises_no_doubt_about_the_readings_and_the_history_shows_it(live):
    period = {"since": HANDOVER.isoformat(), "until": (HANDOVER + timedelta(days=7)).isoformat()}
    history, steps = live.client.get("/v1/history", params=period).json(), 7 * 48
    assert not [alarm for alarm in history["alarms"] if alarm["subject"] in ("battery", "town", "mill")]
    assert len(history["orders"]) == steps + 1
    for each, ran in zip(history["orders"][:steps], live.results["on"].values[:, 0], strict=False):
        assert each["plant"]["on"] == {"diesel": ran}
        assert each["followed"] or each["on"] != {"diesel": ran}
    assert history["generators"]["diesel"]["running_hours"] == live.results["on"][:steps].sum() / 2


def test_the_plan_is_that_of_the_command_plan(live):
    state = {key: value for key, value in body().items() if key != "readings"}
    expected, given = plan_next_step(live.whole, state).to_dict(), live.plans[0]
    assert set(given) == {*expected, "expired"}
    for key in ("time", "until", "on", "setpoints"):
        assert given[key] == expected[key]
    assert given["orders"] | {"why": ""} == expected["orders"] | {"why": ""}  # The service's sentence looks further.


def test_the_journal_replays_as_the_files_do_and_holds_every_order(live):
    site = with_journal(live.service.station.site, live.folders.data, live.folder / "replayed", Workspace())
    # With a generator's log, a replay would begin from the logged state and supply what the log leaves unexplained.
    series = site.with_keys({"generator.diesel.history": None})
    again = replay_site(series, "2021-10-27", 7, controllers=["stochastic"], workspace=Workspace(live.folder / "cache"))
    assert again.summary["stochastic"]["cost"] == pytest.approx(live.replay.summary["stochastic"]["cost"])
    assert list(site.logs) == ["diesel"]
    stored = live.service.station.journal._rows("SELECT plan FROM advice ORDER BY id")
    assert [json.loads(text)["orders"] for (text,) in stored] == [plan["orders"] for plan in live.plans]


def test_a_late_reading_gives_no_new_order(live):
    before = live.client.get("/v1/plan").json()
    assert live.send(HANDOVER + timedelta(days=7, minutes=1), {"storage": {"battery": {"energy": 20}}}) == before


def test_a_trip_is_planned_for_until_a_state_no_longer_has_it(live, caplog):
    tripped = {"storage": {"battery": {"energy": 20}}, "generator": {"diesel": {"on": True, "tripped": True}}}
    plan = live.send(HANDOVER + timedelta(days=7, minutes=61), tripped)
    assert (plan["on"], "impaired" in codes(plan)) == ({"diesel": False}, True)
    assert "impaired" not in codes(live.step())
    assert caplog.text.count("Alarm impaired: ") == 1


def test_a_lock_out_and_a_declined_start_bring_new_orders_at_once_and_outlast_the_next_reading(live):
    def act(method, path, **content):
        assert live.client.request(method, path, json=content, headers=TOKEN).status_code == 200
        return live.client.get("/v1/plan").json()

    assert act("POST", "/v1/lockouts", unit="battery")["on"] == {"diesel": True}
    assert act("POST", "/v1/plan/decline", reason="Funeral")["on"] == {"diesel": False}
    plan = live.step()
    assert (plan["on"], plan["orders"]["storage"]["battery"]["in_service"]) == ({"diesel": False}, False)
    alarms = live.client.get("/health").json()["alarms"]
    assert ("critical", "unserved") in [(alarm["severity"], alarm["subject"]) for alarm in alarms]
    assert act("DELETE", "/v1/lockouts/diesel")["on"] == {"diesel": True}
    assert "in_service" not in act("DELETE", "/v1/lockouts/battery")["orders"]["storage"]["battery"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal that stops a process")
def test_the_rule_stands_in_for_a_solver_that_hangs_until_it_is_replaced(live, monkeypatch):
    station, advisor = live.service.station, live.service.loop._advisor
    monkeypatch.setattr(station.calendar, "site", station.site.with_keys({"service.wait_for_solver": "0.2s"}))
    os.kill(advisor._planner._process.pid, signal.SIGSTOP)
    for plan in (live.step(), live.step()):
        assert (plan["controller"], plan["expired"], "solver_timeout" in codes(plan)) == ("load-following", False, True)
    assert "solver_timeout" in [alarm["code"] for alarm in live.client.get("/health").json()["alarms"]]
    with monkeypatch.context() as patch:
        hung = advisor._planner
        patch.setattr(advisor, "_hung_seconds", lambda: 0 if advisor._planner is hung else 600)
        wait_for(lambda: "planner_restarted" in station.alarms)
    assert live.step()["controller"] == "stochastic"


def test_a_wrong_site_file_is_refused_and_a_right_one_taken_up(live):
    station, file = live.service.station, live.folder / "site.toml"
    for wrong in (TEXT.replace("max_power = 160", "max_power = -1"), TEXT.replace("log.csv", "lost.csv")):
        file.write_text(wrong)
        wait_for(lambda: "site_refused" in station.alarms)
        assert live.step()["controller"] == "stochastic"
        station.alarms.clear("site_refused")
    file.write_text(TEXT.replace("start_cost = 4", "start_cost = 4\nmust_run = true"))
    wait_for(lambda: station.site.generator["diesel"].must_run and standing_plan(station)["on"]["diesel"])


def test_when_readings_stop_the_plan_is_degraded_then_by_the_rule_and_then_expired(live):
    def state_alone(hours):
        time = pd.Timestamp(live.service.station.now(), unit="ms", tz="UTC") + timedelta(hours=hours)
        return time, live.send(time, {"readings": {}})

    _, plan = state_alone(2)
    assert (plan["controller"], {"missing_readings", "old_readings"} - set(codes(plan))) == ("stochastic", set())
    time, plan = state_alone(6)
    assert (plan["controller"], "no_forecast" in codes(plan)) == ("load-following", True)
    plan = live.send(time + timedelta(hours=2), {"storage": {}, "generator": {}})
    assert plan["expired"]
    assert "no_orders" in [alarm["code"] for alarm in live.client.get("/health").json()["alarms"]]
    wait_for(lambda: ("expired",) in live.service.station.journal._rows("SELECT code FROM alarm"))
