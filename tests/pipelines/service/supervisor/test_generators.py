"""Generators against their orders."""

from datetime import timedelta

import pytest

from pipelines.service.actions import Actions
from pipelines.service.console.views import units_out
from pipelines.service.journal.replayable import _was_heeded, journalled_events
from pipelines.service.readings import MINUTE, millis
from tests.pipelines.service.supervisor.island import START


def test_a_replay_of_the_journal_is_without_a_failed_generator_unless_it_was_the_last(island):
    island.step(2, order=["diesel"])
    island.step(4, order=["spare"])
    island.alarms()
    journal, end = island.station.journal, millis(island.time) + MINUTE
    journal.flush()
    failures = journalled_events(journal, island.site, millis(START), end)
    assert {each.failed: _was_heeded(each, journal, island.site) for each in failures} == {
        "diesel": True,
        "spare": False,
    }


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
