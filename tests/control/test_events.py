"""Events: when they occur, and what the keys that they set stand at."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from control import ControlError, Event, Link, Outlook, State, make_controller
from control.microgrid.conditions import EMERGENCY_COST, HIGHEST, MUST_RUN, TARGET_ENERGY, TARGET_PRICE
from tests.control.plants import battery, generator, village

QUIET = {"generator.diesel.emergency_only": True}
KNOWN = {"load.load.known_power": 90}


def times(*texts):
    return np.array(texts, "M8[s]")


def spans(zone, first, last, **keys):
    found = village(events=[Event(name="e", set=QUIET, **keys)], timezone=zone).occurrences(*times(first, last))
    return [(str(each.start)[5:16], str(each.end)[5:16]) for each in found]


def test_a_repeat_keeps_the_sites_clock_across_its_changes():
    nights = {"start": "22:00", "end": "06:00"}
    spring = [("03-29T21:00", "03-30T04:00"), ("03-30T20:00", "03-31T04:00")]
    assert spans("Europe/Berlin", "2025-03-29T12", "2025-03-31T12", **nights) == spring
    assert spans("Europe/Berlin", "2025-10-25T12", "2025-10-26T12", **nights) == [("10-25T20:00", "10-26T05:00")]
    dated = {"start": "2024-07-01T22:00+02:00", "end": "2024-07-02T04:00Z", "repeat": "daily"}
    assert spans("Europe/Berlin", "2025-03-29T12", "2025-03-31T12", **dated) == spring
    assert spans("Europe/Berlin", "2025-03-30", "2025-03-30T12", start="02:15", end="02:45") == []
    assert spans("UTC", "2025-01-01", "2025-01-01T12", **nights) == [("12-31T22:00", "01-01T06:00")]


def test_repeats_follow_their_rule_until_they_end():
    def days(**keys):
        found = spans("UTC", "2026-01-01", "2026-06-01", start="2026-03-11 06:00", end="14:00", **keys)
        return [start[:5] for start, _ in found]

    assert days() == ["03-11"]
    assert days(repeat="weekdays", until="2026-03-17", skip=["2026-03-12"]) == ["03-11", "03-13", "03-16", "03-17"]
    assert days(repeat="RRULE:FREQ=WEEKLY;UNTIL=20260325T060000Z") == ["03-11", "03-18", "03-25"]
    assert days(repeat="FREQ=MONTHLY;BYDAY=1SU") == ["04-05", "05-03"]


@pytest.mark.parametrize("seed", range(5))
def test_a_step_has_the_strictest_limit_and_the_mean_price_of_its_minutes(seed):
    rng, zone, first = np.random.default_rng(seed), ZoneInfo("America/St_Johns"), datetime(2025, 11, 1)
    edges = np.sort(rng.choice(3000, 12, replace=False)).reshape(-1, 2)
    limit, price, events = np.full(3100, 50.0), np.full(3100, 0.2), []
    for key, periods, by_minute in (
        ("max_import", edges[rng.integers(0, 6, 6)] + rng.integers(0, 99, (6, 1)), limit),
        ("import_price", edges, price),
    ):
        is_set = np.zeros(3100, bool)
        for start, end in periods.tolist():
            value = float(rng.integers(1, 80))
            by_minute[start:end] = np.where(is_set[start:end], np.minimum(by_minute[start:end], value), value)
            is_set[start:end] = True
            start, end = ((first + timedelta(minutes=at)).replace(tzinfo=UTC).astimezone(zone) for at in (start, end))
            events.append(
                Event(name="e", start=start.isoformat(), end=end.isoformat(), set={f"link.cable.{key}": value})
            )
    grid = village(links={"cable": Link(max_import=50, import_price=0.2)}, events=events, timezone=zone.key)
    starts, minutes = rng.integers(0, 2700, 200), rng.integers(1, 400, 200)
    found = grid.conditions(np.empty(0), np.datetime64(first) + starts.astype("m8[m]"), minutes / 60)
    within = [slice(start, start + length) for start, length in zip(starts, minutes, strict=True)]
    np.testing.assert_allclose(found.value("cable", "max_import"), [limit[step].min() for step in within])
    np.testing.assert_allclose(found.value("cable", "import_price"), [price[step].mean() for step in within])


def test_an_event_is_hidden_until_it_is_announced():
    shift = Event(name="Fish", start="2026-03-11 06:00", end="14:00", announced="2026-03-10 16:00", set=KNOWN)
    grid, steps = village(events=[shift]), times("2026-03-11T05:45", "2026-03-11T07")
    before, after = times("2026-03-10T15:59", "2026-03-10T16")
    assert grid.known_loads(steps, known_at=before).tolist() == [[0, 0], [0, 0]]
    assert grid.known_loads(steps, known_at=after).tolist() == grid.known_loads(steps).tolist() == [[45, 0], [90, 0]]
    assert grid.known_loads(steps, known_at=np.array([after, before]))[:, 0].tolist() == [45, 0]
    assert [len(grid.occurrences(*steps, known_at=now)) for now in (before, after)] == [0, 1]


def test_a_target_is_due_in_the_step_in_which_its_event_ends():
    grid = village(events=[Event(name="Full", start="10:00", end="11:00", set={"storage.battery.target_energy": 200})])
    offers = grid.conditions(
        np.zeros((4, 2)), times(*(f"2026-01-05T{t}" for t in ("09:30", "10", "10:30", "11")))
    ).offers()
    assert offers[:, 1, TARGET_ENERGY].tolist() == [0, 200, 200, 0]
    assert offers[:, 1, TARGET_PRICE].tolist() == [0, 0, grid.target_price, 0]


@pytest.mark.parametrize(
    ("own", "key", "expected"),
    [("must_run", "emergency_only", (0, True)), ("emergency_only", "must_run", (1, False))],
)
def test_of_must_run_and_emergency_only_the_event_prevails(own, key, expected):
    event = Event(name="e", set={f"generator.diesel.{key}": True})
    offer = village(generators={"diesel": generator(**{own: True})}, events=[event]).conditions(np.zeros(2)).offers()[0]
    assert (offer[MUST_RUN], offer[EMERGENCY_COST] > 0) == expected


@pytest.mark.parametrize("controller", ["stochastic", "certainty-equivalent", "load-following"])
def test_a_derating_holds_for_a_link_with_a_table_by_time_of_day(controller):
    cable = Link(max_import={"00:00": 300, "06:00": 250, "20:00": 5}, import_price=0.01)
    grid = village(links={"cable": cable}).impaired({"cable": 10})
    offers = grid.conditions(np.zeros((3, 2)), times("2026-01-05T01", "2026-01-05T07", "2026-01-05T21")).offers()
    assert offers[:, 3, HIGHEST].tolist() == [10, 10, 5]
    state = State({"battery": 20}, {"diesel": False}, time=datetime(2026, 1, 5, 7))
    decision = make_controller(controller, grid).decide(state, Outlook(np.tile([70.0, 0], (3, 48, 1))))
    assert decision.on["diesel"]
    assert decision.setpoints["cable"] <= 10 + 1e-6


def test_generators_with_different_events_are_not_alike():
    pair = {"a": generator(), "b": generator()}
    both = Event(name="Quiet", start="22:00", end="06:00", set={f"generator.{n}.emergency_only": True for n in pair})
    assert village(generators=pair, events=[both]).like_generators == [["a", "b"]]
    assert village(generators=pair).impaired({"a": 50}).like_generators == [["a"], ["b"]]
    assert village(generators=pair | {"a": generator(outages=[{"start": "2026-01-01"}])}).like_generators == [
        ["a"],
        ["b"],
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"set": {"generator.disel.available": False}}, "no generator 'disel'. Did you mean 'diesel'"),
        ({"set": {"load.load.know_power": 5}}, "Did you mean 'known_power'"),
        ({"set": {"generator.diesel.start_time": 5}}, "start_time is the same at all times"),
        ({"set": {"step": 5}}, "an event cannot set that"),
        ({"set": {"generator.diesel.available": 0}}, "not true or false"),
        ({"set": {"generator.diesel.max_power": 120}}, "can only narrow"),
        ({"set": {"generator.diesel.max_power": 20}}, "below its least power"),
        ({"set": {"generator.diesel.fuel_price": 2}}, "no fuel_curve"),
        ({"set": {"storage.battery.target_energy": 201}}, "cannot be met"),
        ({"set": {"storage.battery.target_energy": 100}, "end": None}, "no end"),
        ({"set": {"min_generators_on": 2}}, "cannot be met"),
        ({"end": "2026-03-11 05:00"}, "not after its start"),
        ({"repeat": "fortnightly"}, "iCalendar rule"),
        ({"repeat": "FREQ=DAILY;INTERVAL=0"}, "iCalendar rule"),
        ({"repeat": "daily", "until": "2026-03-10"}, "never occur"),
        ({"repeat": "FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=30"}, "never occur"),
        ({"repeat": "daily", "end": "2026-03-13"}, "its own repeat"),
        ({"repeat": "weekly", "start": "06:00", "end": "07:00"}, "give its start a date"),
        ({"set": KNOWN, "repeat": "weekly"}, "'Ice' and 'Fish' overlap at 2026-04-01 12:00"),
    ],
)
def test_a_wrong_event_is_named(keys, message):
    ice = Event(name="Ice", start="2026-04-01 12:00", end="2026-04-03", set=KNOWN)
    event = {"name": "Fish", "start": "2026-03-11 06:00", "end": "2026-03-11 14:00", "set": QUIET} | keys
    with pytest.raises(ValidationError, match=message) as raised:
        village(events=[ice, event], storage={"battery": battery()})
    assert "'Fish'" in raised.value.errors()[0]["msg"]


def test_an_outage_may_end_in_any_year():
    grid = village(generators={"diesel": generator(outages=[{"start": "1900-01-01", "end": "9999-12-31"}])})
    assert not grid.conditions(np.zeros(2), datetime(2026, 1, 1)).in_service("diesel")


def test_an_event_goes_through_json_and_can_be_added():
    event = Event(name="Nights", start="22:00", end="06:00", repeat="weekdays", until="2026-05-01", set=QUIET)
    assert Event.model_validate_json(event.model_dump_json()) == event
    assert village().with_events([event]).varies("diesel", "emergency_only")
    with pytest.raises(ControlError, match="'Nights'"):
        village(generators={"other": generator()}).with_events([event])


def test_a_derated_unit_has_its_table_capped():
    cable = Link(max_import={"00:00": 300, "20:00": 5}, max_export=40, import_price=0).derated("cable", 10)
    assert (cable.max_import, cable.max_export, cable.follows_calendar) == ({"00:00": 10, "20:00": 5}, 10, True)
