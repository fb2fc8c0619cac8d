"""The supervisor against a plant that is worked out by hand: a house, a roof, two engines and a battery of 40 kWh."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from control.orders.orders import AuditFinding
from pipelines import load_site
from pipelines.service.actions import Actions
from pipelines.service.console.views import units_out
from pipelines.service.health import standing_alarms
from pipelines.service.journal import Journal
from pipelines.service.readings import DAY, MINUTE, SECOND, Reading, millis, parse_readings, timestamp
from pipelines.service.records import Advice
from pipelines.service.replayable import _was_heeded, journalled_events
from pipelines.service.station import Station

SITE = """
dispatch_step = "5min"
[load.house]
history = { file = "log.csv", column = "load" }
[solar.roof]
max_power = 10
history = { file = "log.csv", column = "sun" }
[generator.diesel]
min_power = 3
max_power = 12
fuel_curve = [[3, 1.5], [12, 4.2]]
fuel_price = 1.5
min_down_time = "1h"
[generator.spare]
min_power = 3
max_power = 12
[storage.battery]
max_charge = 8
max_discharge = 8
min_energy = 6
max_energy = 40
"""
START = pd.Timestamp("2025-05-21T19:00Z")


class Island:
    """Each `step` is five minutes of a lossless plant, whose readings may be falsified, and the orders that follow."""

    def __init__(self, folder, mode="advise", percent=80.0):
        (folder / "site.toml").write_text(f'{SITE}[service]\nmode = "{mode}"\n')
        self.folder, self.site, self.time, self.percent = folder, load_site(folder / "site.toml"), START, percent
        self.rng, self.capacity = np.random.default_rng(0), 40.0
        self.restart()

    def restart(self):
        if hasattr(self, "station"):
            self.close()
        self.station = Station(self.site, Journal(self.folder / "data"), by_readings=True)
        self.station.supervisor.reversed_below = {"house": -0.5}

    def close(self):
        self.station.journal.close()

    def step(self, count=1, *, load=4.8, sun=0.0, diesel=0.0, order=(), levels=(), gauge=None, false=None, sent="all"):
        for _ in range(count):
            house = load * self.rng.uniform(0.95, 1.05)
            power = {"house": house, "roof": sun, "diesel": diesel, "spare": 0.0, "battery": house - sun - diesel}
            self.time += timedelta(minutes=5)
            self.percent -= 100 * power["battery"] / 12 / self.capacity
            power |= {name: change(power[name]) for name, change in (false or {}).items()}
            body = {
                "time": self.time.isoformat(),
                "storage": {"battery": {"soc": self.percent if gauge is None else gauge(self.percent)}},
                "generator": {"diesel": {"on": diesel > 0}, "spare": {"on": False}},
                "readings": power if sent == "all" else {name: power[name] for name in ("house", "roof")},
            }
            self.station.inbox.receive(parse_readings(body, self.site))
            self.decide(order, levels)
        return self.alarms()

    def decide(self, order=(), levels=()):
        station, now = self.station, millis(self.time)
        station.supervisor.watch(now, station.orders.advice, station.orders.mode)
        station.supervisor.review(now, station.orders.advice)
        generators = {name: {"run": name in order, "power": 6.0 * (name in order)} for name in self.site.generator}
        orders = {"generator": generators, "storage": {"battery": {"power": 4.8}}, "levels": list(levels)}
        period = {"time": self.time.isoformat(), "until": (self.time + timedelta(minutes=5)).isoformat()}
        is_fresh = station.inbox.is_fresh()
        basis = station.orders.situation() | {"energy": station.supervisor.energy(now), "fresh": is_fresh}
        station.orders.give(Advice(period | {"orders": orders, "reasons": [], "degraded": False}, basis, is_fresh))

    def alarms(self):
        return {(alarm.code, alarm.subject): alarm.message for alarm in standing_alarms(self.station)}

    def state(self):
        return self.station.supervisor.state(self.station.now())

    def believed(self):
        return 100 * self.state().energy["battery"] / 40


@pytest.fixture
def island(tmp_path, request):
    with closing(Island(tmp_path, getattr(request, "param", "advise"))) as island:
        yield island


@pytest.mark.parametrize("sent", ["all", "series"])
@pytest.mark.parametrize("resolution", [0.01, 1, 5])
def test_a_sound_plant_raises_no_alarm_and_its_gauge_is_believed(island, sent, resolution):
    for phase in [{"count": 25}, {"count": 20, "sun": 9.0}, {"count": 20, "sun": 4.8}, {"count": 10}]:
        for _ in range(phase.pop("count")):
            assert not island.step(**phase, gauge=lambda true: round(true / resolution) * resolution, sent=sent)
            assert island.believed() == pytest.approx(round(island.percent / resolution) * resolution)


@pytest.mark.parametrize("sent", ["all", "series"])
def test_a_frozen_gauge_is_named_and_the_count_is_used_also_after_a_restart(island, sent):
    island.step(3, sent=sent)
    frozen = island.percent
    assert not island.step(3, gauge=lambda _: frozen, sent=sent)  # 3 % has been drawn
    assert "frozen at 77 %" in island.step(3, gauge=lambda _: frozen, sent=sent)["gauge_frozen", "battery"]
    (before,) = standing_alarms(island.station)
    island.restart()
    island.step(40, gauge=lambda _: frozen, sent=sent)
    assert island.percent - 4 < island.believed() <= island.percent
    assert [alarm.id for alarm in standing_alarms(island.station)] == [before.id]
    assert not island.step(sent=sent)


def test_one_reading_of_zero_is_not_believed_but_a_lasting_fall_is(island):
    island.step(2)
    assert ("gauge_leap", "battery") in island.step(gauge=lambda _: 0)
    assert island.believed() == pytest.approx(island.percent, abs=0.1)
    assert not island.step()
    island.step(2, gauge=lambda true: true - 30)
    assert island.believed() == pytest.approx(island.percent - 30)


def test_a_leap_up_is_doubted_until_it_has_held_for_a_while(island):
    island.step(30)
    for _ in range(11):  # An hour for 25 %
        assert list(island.step(gauge=lambda true: true + 25)) == [("gauge_leap", "battery")]
        assert island.believed() == pytest.approx(island.percent, abs=1)
    assert not island.step(3, gauge=lambda true: true + 25)
    assert island.believed() == pytest.approx(island.percent + 25)


def test_a_gauge_that_is_set_to_full_as_a_charge_ends_is_no_alarm_but_is_believed_only_after_a_while(island):
    island.step(10, sun=9.6)
    assert (island.step(sun=6, gauge=lambda _: 100), island.believed() < 92) == ({}, True)
    assert (island.step(7, sun=4.8, gauge=lambda _: 100), island.believed()) == ({}, 100)


def test_a_gauge_that_leaps_and_sticks_is_never_believed(island):
    island.step(20)
    assert list(island.step(25, sun=5.5, gauge=lambda _: 100)) == [("gauge_leap", "battery")]
    assert list(island.step(50, gauge=lambda _: 100)) == [("gauge_frozen", "battery")]
    assert island.believed() <= island.percent


@pytest.mark.parametrize("sound_steps", [0, 3])
def test_a_fraction_is_named(island, sound_steps):
    island.step(sound_steps)
    for _ in range(10):
        message = island.step(gauge=lambda true: true / 100)["gauge_fraction", "battery"]
        assert f"a fraction that means {island.percent:.0f} %" in message
        assert island.believed() <= island.percent + 1e-9
    assert (island.believed() > 60) == bool(sound_steps)  # Only a count can confirm what it means.


def test_no_charge_is_made_up_for_a_tripped_battery(island):
    generators = {"diesel": {"on": True}, "spare": {"on": False}}
    body = {"time": START.isoformat(), "storage": {"battery": {"tripped": True}}, "generator": generators}
    island.station.inbox.receive(parse_readings(body | {"readings": {"house": 4, "roof": 0}}, island.site))
    island.decide()
    assert ("energy", "battery") not in island.station.journal.channels()
    assert (island.station.orders.advice.basis["energy"], island.state().max_power) == ({}, {"battery": 0})
    assert list(island.alarms()) == [("impaired", "battery")]


def test_a_replay_of_the_journal_is_without_a_failed_generator_unless_it_was_the_last(island):
    island.step(2, order=["diesel"])
    island.step(4, order=["spare"])
    island.alarms()
    journal, end = island.station.journal, millis(island.time) + MINUTE
    journal.flush()
    failures = journalled_events(journal, island.site, millis(START), end)
    assert {each["failed"]: _was_heeded(each, journal, island.site) for each in failures} == {
        "diesel": True,
        "spare": False,
    }


@pytest.mark.parametrize(
    ("island", "percent", "load", "order", "is_alarm"),
    [
        pytest.param("advise", 15, 4.8, ["diesel"], False, id="at the floor"),
        pytest.param("control", 15, 4.8, ["diesel"], True, id="in control"),
        pytest.param("advise", 15, 4.8, [], True, id="no start"),
        pytest.param("advise", 12, 4.8, ["diesel"], True, id="below the floor"),
        pytest.param("advise", 15, 30, ["diesel"], True, id="too large a load"),
        pytest.param("advise", 60, 11, ["diesel"], True, id="too much for the battery during the start"),
    ],
    indirect=["island"],
)
def test_an_advised_start_at_the_floor_is_no_coming_blackout(island, percent, load, order, is_alarm):
    island.percent = percent + 2 * 100 * load / 12 / 40
    island.step(2, order=order, load=load)
    assert (("decision", "unserved") in alarms_with_load_unserved(island)) == is_alarm


def alarms_with_load_unserved(island):
    advice = island.station.orders.advice
    orders = replace(advice.orders, findings=(AuditFinding("unserved", amount=3.0),))
    island.station.orders.advice = replace(advice, issued=orders)
    return island.alarms()


def test_an_advised_start_does_not_hide_the_blackout_of_a_battery_that_is_out(island):
    island.step(2, order=["diesel"])
    assert not alarms_with_load_unserved(island)
    Actions(island.station, "Ana").lock_out("battery")
    assert ("decision", "unserved") in island.alarms()


def test_an_advised_start_does_not_hide_that_the_generators_are_derated_below_the_load(island):
    island.step(2, order=["diesel"], load=6)
    assert not alarms_with_load_unserved(island)
    actions = Actions(island.station, "Ana")
    actions.lock_out("spare")
    actions.derate("diesel", 5)
    assert ("decision", "unserved") in island.alarms()


def test_a_running_generator_does_not_hide_a_battery_below_its_floor(island):
    island.percent = 16
    island.step(4, order=["diesel"], diesel=12, load=16)
    island.step(order=["diesel", "spare"], diesel=12, load=16)
    assert ("decision", "unserved") in alarms_with_load_unserved(island)


@pytest.mark.parametrize(("shed", "alarms"), [([3, 0, 0], []), ([3, 0, 3], [("blackout_ahead", "")]), ([3], [])])
def test_an_advised_start_does_not_hide_a_later_blackout(island, shed, alarms):
    island.step(2, order=["diesel"])
    times = pd.date_range(START.tz_localize(None), periods=len(shed), freq=island.site.step)
    unserved = ("time", "level"), np.outer(shed, [0.0, 1.0, 1.0])
    island.station.orders.schedule = xr.Dataset({"unserved": unserved, "net_load": 5.0}, {"time": times})
    assert list(alarms_with_load_unserved(island)) == alarms


def test_a_generator_that_does_not_start_is_planned_around_but_the_last_one_is_still_ordered(island):
    assert not island.step(2, order=["diesel"])
    assert "diesel did not start" in island.step(order=["spare"])["generator_failed", "diesel"]
    assert "No other generator" in island.step(2, order=["spare"])["generator_failed", "spare"]
    island.restart()
    assert island.state().max_power == {"diesel": 0}
    Actions(island.station, "Ana").return_to_service("diesel")
    assert (island.state().max_power, list(island.alarms())) == ({}, [("generator_failed", "spare")])


@pytest.mark.parametrize("island", ["control"], indirect=True)
def test_the_last_generator_is_planned_around_as_soon_as_a_spare_returns(island):
    Actions(island.station, "Ana").lock_out("spare")
    assert "No other generator" in island.step(3, order=["diesel"])["generator_failed", "diesel"]
    assert [(each.name, each.is_still_ordered) for each in units_out(island.station)] == [
        ("diesel", True),
        ("spare", False),
    ]
    Actions(island.station, "Ana").return_to_service("spare")
    island.decide()
    assert island.state().max_power == {"diesel": 0}
    assert "plans without it" in island.alarms()["generator_failed", "diesel"]
    assert [each.is_still_ordered for each in units_out(island.station)] == [False]
    Actions(island.station, "Ana").lock_out("spare")
    island.decide()
    assert island.state().max_power == {"diesel": 0}


@pytest.mark.parametrize("island", ["control"], indirect=True)
def test_a_spare_that_is_too_small_is_used_but_the_alarm_says_that_it_cannot_carry_the_load(island):
    assert "are left" not in island.step(3, order=["diesel"])["generator_failed", "diesel"]
    island.station.inbox.receive([Reading("max_power", "spare", millis(island.time), 3.5)])
    assert island.state().max_power == {"diesel": 0, "spare": 3.5}
    assert "are left give 3.50 kW, and the load is 4." in island.alarms()["generator_failed", "diesel"]


@pytest.mark.parametrize("island", ["control"], indirect=True)
def test_a_generator_that_stops_by_itself_is_out_until_it_runs_and_does_not_count_against_the_operator(island):
    island.step(order=["diesel"])
    assert not island.step(2, diesel=6, order=["diesel"])
    assert "stopped by itself" in island.step()["generator_failed", "diesel"]
    assert (island.state().max_power, [followed for _, followed in island.station.orders.followed]) == (
        {"diesel": 0},
        [1] * 3,
    )
    assert not island.step(diesel=6, order=["diesel"])


@pytest.mark.parametrize("island", ["control"], indirect=True)
def test_a_generator_that_runs_with_its_breaker_open_is_planned_around(island):
    island.step(order=["diesel"])
    assert "gives no power" in island.step(2, diesel=1e-6, order=["diesel"])["generator_failed", "diesel"]
    assert ("generator_failed", "diesel") in island.step(3, diesel=1e-6)


@pytest.mark.parametrize("island", ["advise", "control"], indirect=True)
def test_a_generator_that_the_plant_stopped_while_no_readings_came_has_not_failed(island, monkeypatch):
    monkeypatch.setattr(island.station, "now", lambda: millis(island.time))
    island.step(order=["diesel"])
    island.step(diesel=6, order=["diesel"])
    for _ in range(3):
        island.time += timedelta(minutes=5)
        island.decide(["diesel"])
    assert not island.step()


def test_a_plant_that_runs_by_its_own_rule_is_judged_only_when_its_store_is_empty(island):
    island.step(2)
    island.step(diesel=6, order=["diesel"])
    assert not island.step(55, order=["diesel"])
    assert [followed for _, followed in island.station.orders.followed][:3] == [True, False, False]
    assert list(island.step(14, order=["diesel"])) == [("generator_failed", "diesel")]


@pytest.mark.parametrize(("energy", "followed"), [(31.4, True), (20.0, False)])
def test_obeying_a_level_counts_as_followed(island, energy, followed):
    level = {"storage": ["battery"], "when": "below", "energy": energy, "start": ["diesel"], "stop": [], "then": {}}
    island.step(levels=[level])
    island.step(diesel=6)
    assert island.station.journal.advice(0, millis(island.time))[0].followed is followed


def test_where_no_status_came_it_is_not_known_whether_orders_were_followed(island):
    island.step()
    island.time += timedelta(minutes=5)
    island.station.inbox.receive([Reading("reading", "house", millis(island.time), 4.0)])
    island.decide()
    assert island.station.journal.advice(0, millis(island.time))[0].followed is None


@pytest.mark.parametrize("on", [0, 1])
@pytest.mark.parametrize("is_watched", [False, True])
def test_half_a_second_of_a_wrong_status_begins_no_minimum_time(island, on, is_watched):
    order = ["diesel"] * on
    island.step(2, diesel=6 * on, order=order)
    station, time = island.station, millis(island.time) + MINUTE
    for offset, status in [(-SECOND, on)] * is_watched + [(0, 1 - on), (SECOND // 2, on)]:
        station.inbox.receive([Reading("on", "diesel", time + offset, status)])
        station.supervisor.watch(station.now(), station.orders.advice, station.orders.mode)
        assert island.state().on["diesel"] == on or not is_watched
    for _ in range(2):
        assert (island.state().on["diesel"], island.state().since, island.alarms()) == (on, {}, {})
        island.restart()


@pytest.mark.parametrize(
    ("unit", "fault", "words"),
    [
        ("battery", lambda power: -power, "wrong sign"),
        ("battery", lambda power: 0.0, "is zero"),
        ("battery", lambda power: power / 4, "does not fit its state of charge"),
        ("diesel", lambda power: 1000 * power, "beyond its rating"),
        ("diesel", lambda power: 0.0, "is zero"),
        ("spare", lambda power: 5.0, "although it is off"),
        ("house", lambda power: 0.0, "is zero"),
        ("house", lambda power: power / 3, "has changed"),
        ("roof", lambda power: 0.0, "is zero"),
    ],
)
def test_powers_that_do_not_balance_name_the_likely_meter(island, unit, fault, words):
    island.percent, plant = 30, {"load": 6.0, "sun": 4.0, "diesel": 6.0, "order": ["diesel"]}
    island.step(3, **plant)
    assert not island.step(false={unit: fault}, **plant)
    ((key, message),) = island.step(false={unit: fault}, **plant).items()
    assert (key, words in message) == (("imbalance", unit), True), message
    assert list(island.step(10, false={unit: fault}, **plant)) == [key]
    assert not island.step(13, **plant)


@pytest.mark.parametrize(
    ("unit", "factor", "planned"), [("house", 0.4, 6), ("roof", 2, 4), ("house", 2, 12), ("roof", 0, 0)]
)
def test_a_wrong_series_is_planned_from_by_the_other_meters_where_that_is_more_cautious(island, unit, factor, planned):
    island.percent, plant = 50, {"load": 6.0, "sun": 4.0}
    island.step(3, **plant)
    began = millis(island.time)
    message = island.step(3, false={unit: lambda power: factor * power}, **plant)["imbalance", unit]
    _, totals, counts = island.station.recent.minutes(unit, began).T
    assert totals / counts == pytest.approx([planned] * 3, rel=0.06)
    assert ("Skerry plans with" in message) == (planned == plant["load" if unit == "house" else "sun"])


def test_a_meter_that_died_at_rest_is_blamed_and_not_the_generator_whose_start_shows_it(island):
    island.percent, dead = 30, {"battery": lambda power: 0.0}
    assert not island.step(3, sun=4.8, false=dead)
    assert list(island.step(3, sun=4.8, diesel=6, order=["diesel"], false=dead)) == [("imbalance", "battery")]


@pytest.mark.parametrize(("sun_yesterday", "blamed"), [(5.0, "roof"), (0.0, "house")])
def test_a_solar_meter_at_zero_is_blamed_by_day_but_not_by_night(island, sun_yesterday, blamed):
    minutes = range(millis(START) - DAY, millis(START) - DAY + 60 * MINUTE, MINUTE)
    island.station.inbox.receive([Reading("reading", "roof", time, sun_yesterday) for time in minutes])
    # From the first reading on, the meters show twice as much used as generated.
    false = {"roof": lambda power: 0.0} if sun_yesterday else {"house": lambda power: 2 * power}
    assert list(island.step(4, sun=sun_yesterday / 2, false=false)) == [("imbalance", blamed)]


def test_a_load_with_the_wrong_sign_is_named_for_as_long_as_it_lasts(island):
    for _ in range(2):
        assert list(island.step(30, false={"house": lambda power: -power})) == [("load_sign", "house")]
    assert not island.step()


@pytest.mark.parametrize(("late", "alarmed"), [(0, []), (-3, []), (1, []), (4, [1, 2, 3]), (99, [1, 2, 3, 4, 5, 6, 7])])
def test_a_known_load_that_is_late_or_stays_away_is_named_until_it_comes_or_its_event_ends(island, late, alarmed):
    event = {"name": "Ice maker", "start": "19:30", "end": "20:10", "set": {"load.house.known_power": 3}}
    Actions(island.station, "Ana").add_event(event)
    alarms = {step: island.step(load=4 + 3 * (late <= step < 8)) for step in range(-6, 12)}
    assert [step for step in alarms if alarms[step]] == alarmed
    assert all("3 kW of house was expected from 19:30" in alarms[step]["known_load", "house"] for step in alarmed)


def test_a_lasting_drift_from_the_capacity_points_to_calibrate(island):
    island.capacity = 28.0
    for _ in range(5):
        island.step(28, load=7.5)
        alarms = island.step(28, load=1, sun=8.5)
    assert ("70 % of the capacity" in alarms["capacity_drift", "battery"], len(alarms)) == (True, 1)


@pytest.mark.parametrize(("factor", "alarms"), [(1.05, []), (1.3, [("fuel_drift", "diesel")])])
def test_a_lasting_drift_from_the_fuel_curve_too(island, factor, alarms):
    for step in range(180):  # The curve gives 3.6 litres an hour at 10 kW.
        island.station.recent.add([Reading("fuel", "diesel", millis(island.time), factor * 3.6 * step / 12)])
        island.step(load=10, diesel=10, order=["diesel"])
    assert list(island.alarms()) == alarms


def test_when_readings_stop_the_state_is_advanced_by_the_orders_and_the_alarm_is_plain(island, monkeypatch):
    island.step(2)
    before, last = island.believed(), millis(island.time)
    monkeypatch.setattr(island.station, "now", lambda: millis(island.time))
    for _ in range(6):
        island.time += timedelta(minutes=5)
        island.decide()
    message = "No data from the plant since 19:10. Check the logger. Run the plant by its own rule."
    assert island.alarms() == {("old_readings", ""): message}
    assert (island.believed(), island.state().time) == (pytest.approx(before - 6, abs=0.3), timestamp(last))
