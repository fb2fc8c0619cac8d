import json
import re
from datetime import timedelta

import pandas as pd
import pytest

from control import Decision, State, run_plant
from pipelines import PipelineError, load_site, plan_next_step, replay_site
from tests.pipelines.sites import measurements, refusal, run_study, write_site

NOON = "2021-10-28T12:00+02:00"


def state_at(time=NOON, energy=150.0, **diesel):
    return {"time": time, "storage": {"battery": {"energy": energy}}, "generator": {"diesel": diesel or {"on": False}}}


@pytest.fixture
def site(tmp_path):
    return load_site(write_site(tmp_path))


@pytest.mark.parametrize(
    ("controller", "every"), [("stochastic", 1), ("cycle-charging", 5), ("certainty-equivalent", 7)]
)
def test_plans_from_growing_files_give_the_decisions_of_a_replay(tmp_path, controller, every):
    log, changes = measurements(), {"plan.schedule": "5h", "control.horizon": 2}
    site = load_site(write_site(tmp_path, log), changes)
    replayed = replay_site(site, "2021-10-31", controllers=[controller], seed=3).table(controller)
    state = State.initial(site.grid)
    for step, row in replayed.iterrows():
        time = pd.Timestamp(row["time"])
        expected = {"diesel": bool(row["diesel.on"])}, {name: row[f"{name}.setpoint"] for name in site.grid.units}
        if step % every == 0:
            write_site(tmp_path, log[log.index < time])
            since = time - timedelta(hours=min(state.hours_since_switch.get("diesel", 99), 99))
            measured = state_at(time, state.energy["battery"], on=state.on["diesel"], since=since)
            plan = plan_next_step(site, measured, controller=controller, seed=3)
            assert (plan.on, plan.setpoints) == expected, time
        state = run_plant(site.grid, state, Decision(*expected), log.loc[time].to_numpy()).state
    assert replayed["diesel.on"].nunique() == 2


def test_the_command_prints_json_and_reuses_the_fit(tmp_path):
    site_file, state_file = write_site(tmp_path), tmp_path / "state.json"
    for time, work in (("2021-10-28T11:00:20+02:00", "fit 2"), ("2021-10-28T11:59:30", "Computed: fans 1, plan 1.")):
        state_file.write_text(json.dumps(state_at(time)), encoding="utf-8-sig")
        result = run_study("plan", site_file, "--state", state_file)
        assert work in result.stderr
    plan = json.loads(result.stdout)
    assert (plan["time"], plan["until"]) == ("2021-10-28T12:00:00+02:00", "2021-10-28T13:00:00+02:00")
    assert (plan["degraded"], plan["reasons"], set(plan["setpoints"])) == (False, [], {"diesel", "battery", "mill"})
    schedule = pd.read_csv(tmp_path / "out" / "schedule.csv")
    assert (len(schedule), schedule["time"][0]) == (6, plan["time"])
    assert (schedule["net_load_low"] < schedule["net_load_high"]).all()

    assert "too old to plan from" in refusal(run_study("plan", site_file, "--state", state_file, "--at", "now"))
    assert json.loads((tmp_path / "out" / "plan.json").read_text()) == plan


@pytest.mark.parametrize(
    ("state", "until", "options", "changes", "code", "words"),
    [
        (state_at(energy=5), None, {}, {}, "decision", "outside its limits"),
        (state_at(energy=400), None, {}, {}, "decision", "outside its limits"),
        (state_at(), "2021-10-28 06:00", {}, {}, "missing_readings", "3 h before"),
        (state_at("2021-10-31T00:00+02:00"), None, {}, {}, "change_of_clock", "clock changes"),
        (state_at(), None, {}, {"control.time_limit": 1e-9}, "decision", "time"),
        (state_at(), None, {"at": "2021-10-28T12:50"}, {}, "old_state", "50 min ago"),
    ],
)
def test_trouble_gives_a_safe_plan_that_is_marked(tmp_path, state, until, options, changes, code, words):
    site = load_site(write_site(tmp_path, measurements().loc[:until]), changes)
    plan = plan_next_step(site, state, **options)
    assert plan.degraded
    assert any(reason.code == code and words in reason.message for reason in plan.reasons), plan.reasons
    measured = State({"battery": state["storage"]["battery"]["energy"]}, {"diesel": False})
    then = measurements().loc[plan.time].to_numpy()
    assert run_plant(site.grid, measured, Decision(plan.on, plan.setpoints), then).unserved == 0


def test_load_that_may_go_unserved_is_given_with_its_unit(site):
    small = {"generator.diesel.max_power": 50, "storage.battery.max_discharge": 1, "wind.mill.max_power": 1}
    plan = plan_next_step(site.with_keys(small), state_at())
    assert any(re.search(r"Up to [\d.]+ kW of load may go unserved", reason.message) for reason in plan.reasons)


def test_a_generator_that_has_just_started_stays_on(site):
    site = site.with_keys({"storage.battery.max_discharge": 250})
    # With a full battery, only its minimum time keeps it on.
    fresh, old = (state_at(energy=300, on=True, since=since) for since in ("2021-10-28T11:00", "2021-10-28T05:00"))
    plans = [plan_next_step(site, state, controller="load-following") for state in (fresh, old)]
    assert [plan.on["diesel"] for plan in plans] == [True, False]


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (state_at("2021-11-03T07:00"), {}, "log.csv: the readings end at 2021-11-03 00:00, 7 h before.*too old"),
        (state_at("2121-11-03T07:00"), {}, "too old"),
        (state_at("2020-01-01T00:00"), {}, "no reading before"),
        (state_at(), {"at": "2021-10-28T14:00"}, "too old to plan from .plan.max_state_age"),
        (state_at(), {"at": "2021-10-28T10:00"}, "after 2021-10-28 10:00"),
        (state_at(), {"at": "noon"}, "ISO 8601"),
        (state_at(), {"controller": "prescient"}, "cannot plan"),
        (state_at(), {"controller": "hindsight"}, "cannot plan"),
        (state_at("2021-10-31T02:30"), {}, "Add its offset"),
        (state_at(1635415200), {}, "ISO 8601"),
        (state_at(energy=float("nan")), {}, "storage.battery.energy is nan"),
        (state_at(energy=True), {}, "should be a number"),
        (state_at(running=True), {}, "Unknown key 'running'"),
        (state_at(on=True, since="2021-10-28T14:00"), {}, "later than the state's time"),
        (state_at() | {"version": 2}, {}, "version is 2"),
        (state_at() | {"generator": {}}, {}, "the generator 'diesel' is missing"),
        (state_at() | {"storage": {"Battery": {"energy": 1}}}, {}, "Did you mean 'battery'"),
    ],
)
def test_what_cannot_be_planned_from_is_refused(site, state, options, message):
    with pytest.raises(PipelineError, match=message):
        plan_next_step(site, state, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"time": "2021', "not valid JSON"), ('{"time": 1, "time": 2}', "given twice"), ("[]", "should be a table")],
)
def test_a_broken_state_file_is_refused(site, tmp_path, text, message):
    (tmp_path / "state.json").write_text(text)
    with pytest.raises(PipelineError, match=f"state.json.*{message}"):
        plan_next_step(site, tmp_path / "state.json")
