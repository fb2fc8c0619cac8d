"""A store's gauge against the count."""

import pytest

from pipelines.service.health import standing_alarms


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


def test_a_lasting_drift_from_the_capacity_points_to_calibrate(island):
    island.capacity = 28.0
    for _ in range(5):
        island.step(28, load=7.5)
        alarms = island.step(28, load=1, sun=8.5)
    assert ("70 % of the capacity" in alarms["capacity_drift", "battery"], len(alarms)) == (True, 1)
