"""The meters against each other, the events and the fuel curve."""

import pytest

from pipelines.service.actions import Actions
from pipelines.service.readings import DAY, MINUTE, Reading, millis
from tests.pipelines.service.supervisor.island import START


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


def test_a_corrected_load_is_bounded_by_the_ratings_and_outlives_a_restart(island):
    island.percent, plant, low = 50, {"load": 6.0, "sun": 4.0}, {"house": lambda power: 0.4 * power}
    island.step(3, **plant)
    began = millis(island.time)
    island.step(3, false=low, **plant)
    island.step(**plant)
    # While the load is still the suspect, the roof reads once in watts.
    assert ("imbalance", "house") in island.step(false=low | {"roof": lambda power: 1000 * power}, **plant)
    for _ in range(2):
        _, totals, counts = island.station.recent.minutes("house", began).T
        assert totals / counts == pytest.approx([6, 6, 6, 6, 10 + 2], rel=0.06)  # The roof's rating, and the battery
        island.restart()
    sent = [total for _, total, _ in island.station.journal.minutes(("reading", "house"), began)]
    assert sent == pytest.approx([2.4, 2.4, 2.4, 6, 2.4], rel=0.06)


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


@pytest.mark.parametrize(("factor", "alarms"), [(1.05, []), (1.3, [("fuel_drift", "diesel")])])
def test_a_lasting_drift_from_the_fuel_curve_too(island, factor, alarms):
    for step in range(180):  # The curve gives 3.6 litres an hour at 10 kW.
        island.station.recent.add([Reading("fuel", "diesel", millis(island.time), factor * 3.6 * step / 12)])
        island.step(load=10, diesel=10, order=["diesel"])
    assert list(island.alarms()) == alarms
