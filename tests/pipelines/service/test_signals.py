"""Live signals: sums, codes, meters, and what silence means. Times are minutes after the handover."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from pipelines import PipelineError, Workspace
from pipelines.service.health import standing_alarms
from pipelines.service.history import read_past, step_means
from pipelines.service.journal.journal import Journal
from pipelines.service.mqtt.payloads import value_in
from pipelines.service.readings import MINUTE, millis, parse_readings
from pipelines.service.signals.sums import RawValue
from pipelines.service.station import Station
from tests.pipelines.service.plants import HANDOVER, body, site_in

START = millis(HANDOVER)


@pytest.fixture
def station_with(tmp_path):
    """A station on the readings' clock, with a topic for each signal. `say(minute, *raw)` sends on them."""
    with closing(Journal(tmp_path / "data")) as journal:

        def station_with(*signals, **changes):
            subscribe = [{"topic": f"t{number}"} | signal for number, signal in enumerate(signals)]
            site = site_in(tmp_path).with_keys(
                {"service.mqtt": {"host": "127.0.0.1", "subscribe": subscribe}} | changes
            )
            station = Station(site, journal, by_readings=True)

            def say(minute, *values):
                for term, raw in zip(station.signals.terms_from("mqtt"), values, strict=False):
                    if raw is not None:
                        station.inbox.receive(
                            station.inbox.readings_in([RawValue(term, raw, START + round(minute * MINUTE))]), "mqtt"
                        )

            return station, say

        yield station_with


def stored(station, kind, name):
    return {(end - START) / MINUTE: total / count for end, total, count in station.journal.minutes((kind, name))}


def alarms(station):
    return {alarm.code: alarm.message for alarm in standing_alarms(station)}


def test_phases_are_added_and_a_lost_message_does_not_mix_rounds(station_with):
    phase = {"to": "readings.town", "unit": "W"}
    station, say = station_with(phase, phase, phase | {"scale": -1})
    for minute, values in enumerate([(1500, 2300, 800), (2000, 3000, 0), (None, 9e3, 9e3), (1000, 1000, 500)]):
        say(minute, *values)
    say(4, 1000, "unavailable", 0)
    assert stored(station, "reading", "town") == pytest.approx({0: 3.0, 1: 5.0, 3: 1.5})


def test_a_code_needs_states_and_any_raised_flag_is_a_trip(station_with):
    trip = {"to": "generator.diesel.tripped"}
    station, say = station_with({"to": "generator.diesel.on"}, trip, trip | {"equals": "Shutdown"})
    say(0, 8, 0, "Ready")
    assert "`states" in alarms(station)["bad_message"] and not station.recent.limits()
    say(1, None, None, "Shutdown")
    assert station.recent.limits() == {"diesel": 0}
    say(2, None, 0)
    assert station.recent.limits() == {"diesel": 0}
    say(3, None, None, "Ready")
    assert not station.recent.limits()


def test_the_flag_of_a_silent_device_does_not_keep_a_status_fresh(station_with):
    flag = {"to": "generator.diesel.on", "on_change": False}
    station, say = station_with(flag, flag)
    say(0, 1, 0)
    for minute in (30, 60, 90, 120):
        say(minute, None, 0)
    assert station.recent.latest["on", "diesel"][2:] == (START + 60 * MINUTE, 1)


def test_a_status_lasts_while_the_broker_is_heard_and_hours_are_counted(station_with):
    station, say = station_with(
        {"to": "readings.town"}, {"to": "generator.diesel.on", "states": {"8": True, "*": False}}
    )
    for minute in range(0, 181, 30):
        say(minute, 50, {0: 0, 30: 8, 120: 3}.get(minute))
    latest = station.recent.latest
    assert (latest["on", "diesel"].value, station.now() - latest["on", "diesel"].time) == (0, 0)
    assert latest["running_hours", "diesel"].value == pytest.approx(1.5, abs=1e-3)
    say(300, 50)  # After two hours of silence, it may have started unheard.
    assert station.now() - latest["on", "diesel"].time > 100 * MINUTE


def test_meters_are_converted_and_an_energy_meter_gives_power(station_with):
    station, say = station_with(
        {"to": "readings.town", "unit": "Wh", "cumulative": True},
        {"to": "generator.diesel.running_hours", "unit": "s"},
        {"to": "fuel", "unit": "gal"},
    )
    for minute, total in ((0, 9000), (5, 14_000), (10, 100), (15, 6100)):
        say(minute, total, 7200, 10)
    assert stored(station, "reading", "town") == pytest.approx({5: 60, 15: 72})
    latest = station.recent.latest
    assert (latest["running_hours", "diesel"].value, latest["fuel", ""].value) == pytest.approx((2, 37.854), 1e-4)


@pytest.mark.parametrize("on_change", [True, None])
def test_a_load_that_is_posted_on_change_has_its_true_mean(station_with, on_change):
    station, _ = station_with(**({"load.town.history.on_change": True} if on_change else {}))
    rng = np.random.default_rng(0)
    seconds = np.cumsum([0, *rng.integers(200, 300, 24) // np.tile([1, 10], 12)])
    power = np.tile([4.0, 40.0], 13)[:25] + rng.random(25)
    for second, value in zip(seconds.tolist(), power.tolist(), strict=True):
        document = {"time": (HANDOVER + pd.Timedelta(seconds=second)).isoformat(), "readings": {"town": value}}
        station.inbox.receive(parse_readings(document, station.site))
    if not on_change:
        assert "`on_change`" in alarms(station)["sent_on_change"]
        return
    minutes = np.array(station.journal.minutes(("reading", "town"), START))
    means = step_means(minutes, station.site, station.site.dispatch_step, START)
    held = power[np.searchsorted(seconds, np.arange(1800), side="right") - 1]
    assert means[1][(START - means[0]) // (30 * MINUTE)] == pytest.approx(held.mean())


def test_a_silent_inverter_gives_nothing_at_night_but_is_missed_by_day(station_with):
    history = {"file": "log.csv", "column": "wind"}
    station, say = station_with(
        {"to": "readings.town"}, {"to": "readings.roof"}, **{"solar.roof": {"max_power": 50, "history": history}}
    )
    times = pd.date_range(end=HANDOVER.tz_localize(None), periods=240, freq="1h")
    station.signals.silences.learn_nights({"roof": pd.Series(10.0 * ((times.hour > 5) & (times.hour < 18)), times)})
    say(-270, 50, 3)  # 17:30 UTC
    for minute in range(-240, 2000, 30):
        say(minute, 50)
    zeros = [minute for minute, value in stored(station, "reading", "roof").items() if value == 0]
    assert zeros == list(range(-210, 481, 30))  # from its being overdue to 06:00, and not in the second night


def test_curtailed_readings_are_marked_in_the_history(station_with, tmp_path):
    station, say = station_with({"to": "readings.mill"}, {"to": "wind.mill.curtailed", "below": 100})
    for minute, limit in ((30, 100), (60, 100), (90, 60), (120, 100), (150, 100), (180, 100)):
        say(minute, 20, limit)
    history = read_past(station.site, Workspace(), tmp_path / "data").histories.measured("mill")
    assert history["curtailed"].sel(time=slice(HANDOVER.tz_localize(None), None)).values.tolist()[:3] == [0, 1, 0]


def test_the_repeated_hour_is_told_apart_by_arrival(station_with):
    station, _ = station_with({"to": "readings.town", "field": "kw", "time_field": "t"}, timezone="Europe/Berlin")
    (subscription,), now = station.site.service.mqtt.subscribe, 0
    for time in pd.date_range("2025-10-25 23:30", periods=6, freq="30min", tz="UTC"):
        local = f"{time.tz_convert('Europe/Berlin'):%Y-%m-%dT%H:%M}"
        posted = parse_readings(body(time) | {"time": local}, station.site, now)
        _, now = value_in(json.dumps({"kw": 1, "t": local}).encode(), subscription, "Europe/Berlin", now)
        assert {now, *(reading.time for reading in posted)} == {millis(time)}


@pytest.mark.parametrize(
    ("signal", "words"),
    [
        ({"to": "readings.town", "unit": "m/s"}, "is kept in kW"),
        ({"to": "readings.town", "unit": "kWh"}, "cumulative = true"),
        ({"to": "generator.diesel.fuel", "unit": "kW"}, "one of l, m3, gal"),
        ({"to": "generator.diesel.on", "unit": "W"}, "is a status"),
        ({"to": "solar.mill.curtailed"}, "no such name"),
    ],
)
def test_a_signal_that_cannot_be_right_is_refused(station_with, signal, words):
    with pytest.raises(PipelineError, match=words):
        station_with(signal)
