"""The operator's actions and the history, over HTTP. `test_loop.py` shows that the orders heed them."""

import time
from contextlib import closing
from datetime import timedelta

import pytest

from pipelines import PipelineError
from pipelines.service.actions import Actions
from pipelines.service.console.views import units_out
from pipelines.service.health import standing_alarms
from pipelines.service.journal.journal import Journal
from pipelines.service.journal.logbook import fuel_used, generator_totals
from pipelines.service.readings import HOUR, MINUTE, Reading, millis, parse_readings
from pipelines.service.records import Advice
from pipelines.service.station import Station
from tests.pipelines.service.plants import TEXT, TOKEN, body, fill_disk, now, orders_from, site_in, station_in

CONTROL = TEXT + '[service]\nmode = "control"\n'
FISH = {"name": "Fish <b>plant</b>", "start": "06:00", "end": "14:00", "set": {"load.town.known_power": 90}}


def give_orders(station, start=None):
    station.inbox.receive(parse_readings(body(now()), station.site))
    basis = station.orders.situation() | {"on": {"diesel": False}}
    station.orders.give(Advice(orders_from(start or now()), basis, may_be_written=True))
    station.loop_seen, station.handled = time.monotonic(), 2**62  # in the place of a loop


def test_every_action_outlives_a_restart_and_is_in_the_history_with_its_name(tmp_path, serving):
    with station_in(tmp_path, CONTROL) as station, serving(station) as client:
        give_orders(station)
        station.alarms.set("broker", "The broker is away.")
        (alarm,) = client.get("/health").json()["alarms"]
        for method, path, content in [
            ("POST", "/v1/events", FISH),
            ("POST", "/v1/events", FISH | {"name": "Gone", "start": "15:00", "end": "16:00"}),
            ("DELETE", "/v1/events/2", {}),
            ("POST", "/v1/lockouts", {"unit": "battery", "max_power": 50}),
            ("POST", "/v1/lockouts", {"unit": "battery", "max_power": 40, "reason": "Hot"}),
            ("POST", "/v1/plan/decline", {"reason": "Too loud"}),
            ("POST", f"/v1/alarms/{alarm['id']}/acknowledge", {}),
            ("POST", "/v1/mode", {"mode": "advise"}),
        ]:
            assert client.request(method, path, json=content).status_code == 401
            reply = client.request(method, path, json=content | {"by": "Ana"}, headers=TOKEN)
            assert reply.status_code == 200, reply.text
    with station_in(tmp_path, CONTROL) as station, serving(station) as client:
        station.inbox.receive(parse_readings(body(now() + timedelta(seconds=1)), station.site))
        station.alarms.set("broker", "The broker is still away.")
        events, history = client.get("/v1/events").json()["events"], client.get("/v1/history").json()
        assert [(each["id"], each["kind"]) for each in events] == [(1, "event"), (4, "derating"), (5, "declined")]
        assert (events[0]["name"], events[2]["set"]) == (FISH["name"], {"generator.diesel.available": False})
        assert [each[:3] for each in units_out(station)] == [
            ("battery", 40, "battery derated to 40 kW by Ana: Hot"),
            ("diesel", 0, "Start of diesel declined by Ana: Too loud"),
        ]
        assert (station.orders.mode, len(station.site.grid.events)) == ("advise", 3)
        assert [each["person"] for each in history["actions"]] == ["Ana"] * 8
        assert [each["removed_by"] for each in history["events"]] == [None, "Ana", "Ana", None, None]
        assert [(each["id"], each["acknowledged_by"], each["ended"]) for each in history["alarms"]] == [
            (alarm["id"], "Ana", None)
        ]
        assert [(each["declined"], each["followed"]) for each in history["orders"]] == [(True, None)]


@pytest.mark.parametrize(
    ("method", "path", "content", "status", "words"),
    [
        ("POST", "/v1/events", FISH | {"set": {"load.twon.known_power": 1}}, 422, "twon"),
        ("POST", "/v1/events", FISH | {"by": " "}, 422, "name"),
        ("POST", "/v1/lockouts", {"unit": "deisel"}, 422, "Did you mean 'diesel'"),
        ("POST", "/v1/lockouts", {"unit": "diesel", "max_power": -1}, 422, "max_power"),
        ("POST", "/v1/plan/decline", {"reason": "No"}, 422, "no valid orders"),
        ("POST", "/v1/mode", {"mode": "control"}, 422, "advice only"),
        ("POST", "/v1/alarms/99/acknowledge", {}, 404, "99"),
        ("DELETE", "/v1/events/" + "9" * 30, {}, 404, "number"),
        ("DELETE", "/v1/lockouts/diesel", {}, 404, "not locked out"),
        ("GET", "/v1/history?since=yesterday", {}, 422, "since"),
        ("GET", "/v1/history?since=2001-01-01", {}, 422, "35 days"),
    ],
)
def test_an_action_that_cannot_be_done_says_why_and_changes_nothing(served, method, path, content, status, words):
    station, client = served
    reply = client.request(method, path, json=content, headers=TOKEN)
    assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    assert (station.calendar.entries, station.journal.actions()) == ({}, [])


def test_on_a_full_disk_a_lock_out_takes_effect_and_is_written_later(station, serving):
    with serving(station) as client:
        make_room = fill_disk(station.journal)
        assert client.post("/v1/lockouts", json={"unit": "diesel"}, headers=TOKEN).status_code == 507
        assert [name for name, *_ in units_out(station)] == ["diesel"]
        make_room()
        assert [each["kind"] for each in client.get("/v1/history").json()["events"]] == ["lock-out"]


def test_an_event_that_a_changed_site_no_longer_fits_is_left_out_with_an_alarm(station, tmp_path):
    Actions(station, "Ana").lock_out("diesel")
    Actions(station, "Ana").add_event(FISH)
    station.take_up(site_in(tmp_path, TEXT.replace("generator.diesel", "generator.new")))
    assert (len(station.site.grid.events), "event_misfit" in [each.code for each in standing_alarms(station)]) == (
        1,
        1,
    )


def test_orders_may_be_written_only_in_control_while_they_are_valid_fresh_and_up_to_date(tmp_path):
    with station_in(tmp_path / "advice") as station:
        give_orders(station)
        assert station.orders.to_write() is None
    with station_in(tmp_path, CONTROL) as station:
        ana = Actions(station, "Ana")
        for spoil, words in [
            (lambda: ana.switch_mode("advise"), "only advises"),
            (lambda: setattr(station, "loop_seen", time.monotonic() - 60), "loop"),
            (lambda: ana.derate("battery", 10), "has changed"),
            (lambda: give_orders(station, now() - timedelta(hours=1)), "no valid"),
            (lambda: station.recent.latest.pop(("reading", "town")), "readings are old"),
        ]:
            give_orders(station)
            ana.switch_mode("control")
            assert station.orders.to_write() is station.orders.advice
            spoil()
            assert (station.orders.to_write(), words in station.orders.why_not_writing()) == (None, True)
    with station_in(tmp_path, CONTROL) as station:  # Orders from before a restart are shown, but not written.
        station.inbox.receive(parse_readings(body(now()), station.site))
        station.loop_seen = time.monotonic()
        assert "not audited ones from fresh readings" in station.orders.why_not_writing()


def test_an_alarm_that_stood_at_a_kill_ends_with_the_restart_and_each_trip_has_its_own(tmp_path):
    with station_in(tmp_path) as station:
        station.alarms.set("broker", "Away.")
    with station_in(tmp_path) as station:
        for unit in ("diesel", "battery"):
            station.inbox.receive([Reading("max_power", unit, millis(now()), 0)])
            standing_alarms(station)
        station.alarms.end_inherited()
        station.journal.flush()
        alarms = [each for each in station.journal.alarms() if each.code in ("broker", "impaired")]
    assert [(each.subject, each.ended is None) for each in alarms] == [("", False), ("diesel", True), ("battery", True)]


def test_the_history_counts_hours_starts_and_fuel_only_where_readings_came(station, serving):
    """The curve gives 22.5 litres an hour at 50 kW, and 47.5 at 150."""
    with serving(station) as client:
        start = millis(now().floor("1min")) - 10 * HOUR
        for half_hours, power in [(0, 0), (1, 50), (2, 150), (3, 0), (12, 50)]:
            time = start + 30 * MINUTE * half_hours
            station.inbox.receive([Reading("on", "diesel", time, power > 0), Reading("reading", "diesel", time, power)])
        assert client.get("/v1/history").json()["generators"]["diesel"] == pytest.approx(
            {"running_hours": 1.5, "starts": 2, "energy": 125, "fuel": 46.25, "fuel_by": "curve", "fuel_meter_leaps": 0}
        )


@pytest.mark.parametrize("meter", ["diesel", ""])
@pytest.mark.parametrize(
    ("counter", "litres", "leaps"),
    [
        pytest.param([5000, 5010, 0, 5030, 5040], 40, 0, id="drops out once"),
        pytest.param([50, 60, 0, 80, 90], 40, 0, id="drops out while it is young"),
        pytest.param([5000, 5010, 99_999, 0, 5040], 40, 0, id="spikes and drops out"),
        pytest.param([5000, 5010, 0, 10, 20], 30, 1, id="is reset"),
        pytest.param([5000, 5010, 9000, 9010, 0], 20, 2, id="is replaced, and then reads zero"),
        pytest.param([5000, *[5000] * 9, 5200], 200, 0, id="is read seldom"),
    ],
)
def test_a_fuel_meter_counts_only_what_can_have_been_burnt(station, meter, counter, litres, leaps):
    start = millis(now().floor("1min")) - 10 * HOUR
    station.inbox.receive(
        [Reading("fuel", meter, start + 30 * MINUTE * index, each) for index, each in enumerate(counter)]
    )
    period = station.journal, station.site, start, start + 10 * HOUR
    assert fuel_used(*period, generator_totals(*period)) == (litres, leaps)


def test_the_journal_refuses_a_site_in_another_unit(tmp_path):
    with station_in(tmp_path) as station:
        site = station.site.with_keys({"power_unit": "MW"})
    with closing(Journal(tmp_path / "data")) as journal, pytest.raises(PipelineError, match="holds powers in kW"):
        Station(site, journal, by_readings=False)


@pytest.mark.parametrize("restarts", [False, True])
def test_after_a_fast_clock_is_set_back_true_readings_and_trips_count_at_once(tmp_path, monkeypatch, restarts):
    clock = [millis(now()) + 5 * HOUR]
    monkeypatch.setattr(Station, "now", lambda self: clock[0])
    with station_in(tmp_path) as station:
        misdated = [Reading("energy", "battery", clock[0], 250), Reading("max_power", "battery", clock[0], 20)]
        station.inbox.receive(misdated)
        station.journal.put_corrections("town", [clock[0]], 99.0)
        station.journal.flush()
        clock[0] -= 5 * HOUR
        station = Station(station.site, station.journal, False) if restarts else station
        station.inbox.heed_clock()
        station.inbox.receive([Reading("energy", "battery", clock[0], 30), Reading("max_power", "diesel", clock[0], 0)])
        assert station.recent.latest["energy", "battery"].value == 30
        assert (station.supervisor.limits(), "clock" in station.alarms) == ({"battery": 20, "diesel": 0}, True)
        for _ in range(61):  # The true clock passes the false time, and nothing collides or is lost.
            clock[0] += 5 * MINUTE
            station.inbox.heed_clock()
            assert station.inbox.receive([Reading("energy", "battery", clock[0], 31)]) == 1
        assert station.journal._rows("SELECT value FROM misdated ORDER BY value") == [(20,), (250,)]
        assert not station.journal.minutes(("corrected", "town"))


def test_a_clock_that_starts_in_1970_loses_nothing(tmp_path, monkeypatch):
    with station_in(tmp_path) as station:
        station.inbox.receive(readings := parse_readings(body(now()), station.site))
        with monkeypatch.context() as patch:
            patch.setattr(Station, "now", lambda self: HOUR)
            station.inbox.heed_clock()
        station.inbox.heed_clock()
        assert set(station.recent.latest.values()) == set(readings)
