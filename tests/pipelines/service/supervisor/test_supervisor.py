"""What is believed of the readings, and whether orders were followed."""

from datetime import timedelta

import pytest

from pipelines.service.readings import MINUTE, SECOND, Reading, millis, parse_readings, timestamp
from tests.pipelines.service.supervisor.island import START


@pytest.mark.parametrize("sent", ["all", "series"])
@pytest.mark.parametrize("resolution", [0.01, 1, 5])
def test_a_sound_plant_raises_no_alarm_and_its_gauge_is_believed(island, sent, resolution):
    for phase in [{"count": 25}, {"count": 20, "sun": 9.0}, {"count": 20, "sun": 4.8}, {"count": 10}]:
        for _ in range(phase.pop("count")):
            assert not island.step(**phase, gauge=lambda true: round(true / resolution) * resolution, sent=sent)
            assert island.believed() == pytest.approx(round(island.percent / resolution) * resolution)


def test_no_charge_is_made_up_for_a_tripped_battery(island):
    generators = {"diesel": {"on": True}, "spare": {"on": False}}
    body = {"time": START.isoformat(), "storage": {"battery": {"tripped": True}}, "generator": generators}
    island.station.inbox.receive(parse_readings(body | {"readings": {"house": 4, "roof": 0}}, island.site))
    island.decide()
    assert ("energy", "battery") not in island.station.journal.channels()
    assert (island.station.orders.advice.basis["energy"], island.state().max_power) == ({}, {"battery": 0})
    assert list(island.alarms()) == [("impaired", "battery")]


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
