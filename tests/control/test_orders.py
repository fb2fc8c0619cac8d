"""Orders that a plant can carry out: their modes, their audit, their levels and their causes."""

import json
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from control import (
    Decision,
    Link,
    Orders,
    OrdersOnly,
    Outlook,
    Readings,
    Sink,
    State,
    Trigger,
    TwoSpeeds,
    UnitOrder,
    audit_orders,
    constant_setpoints,
    issue_orders,
    make_controller,
    replay,
    run_plant,
    solve_hindsight,
)
from control.orders.audit import as_decision
from control.orders.orders import Cause, ExpectedSwitch
from tests.control.plants import at, battery, certain, generator, labelled, noisy_outlooks, village, windy_days
from tests.control.random_orders import Checker, planned, random_trouble

NOON = datetime(2024, 7, 1, 12)


def issued(grid, state, outlook, controller="stochastic"):
    return issue_orders(grid, state, outlook, make_controller(controller, grid).decide(state, outlook))[1]


def ordered(grid, state, outlook, **on):
    """The orders for a commitment, with renewables used first, then storage, then fuel."""
    return issue_orders(grid, state, outlook, Decision(on, constant_setpoints(grid), saturating=True))[1]


def reading(outlook, load, wind, elapsed=0):
    return replace(outlook, readings=Readings(np.array([[load, wind]]), 5 / 60), elapsed=elapsed)


@pytest.mark.parametrize("seed", [*range(40), 1493])
def test_orders_for_random_plants_in_trouble_pass_an_independent_check(seed):
    trouble = random_trouble(seed)
    plan = planned(trouble)
    assert list(Checker(trouble).faults(plan)) == []
    assert Orders.from_dict(plan).to_dict() == plan


def test_the_independent_check_finds_orders_in_which_nobody_follows():
    trouble = random_trouble(4)
    plan = json.loads(json.dumps(planned(trouble)).replace('"follow"', '"power"'))
    faults = list(Checker(trouble).faults(plan))
    assert "nobody follows" in faults and any("unbalanced" in fault for fault in faults)


def test_with_the_battery_tripped_a_generator_follows_even_in_a_gale():
    grid = village().impaired({"battery": 0})
    orders = issued(grid, replace(at(100.0, True), time=NOON), certain(60, 150))
    assert orders.units["diesel"] == UnitOrder("generator", "follow", 30, run=True)
    assert orders.units["battery"] == UnitOrder("storage", "power", 0, in_service=False)
    assert orders.units["wind"] == UnitOrder("renewable", "follow", pytest.approx(30), cap=150)
    assert orders.passed and not orders.levels
    assert orders.why == "Keep `diesel` running: `battery` is out of service, and no other unit can hold the frequency."


@pytest.mark.parametrize("back", [None, datetime(2024, 7, 1, 13)])
def test_the_last_generator_is_not_expected_to_stop_until_the_battery_is_back(back):
    grid = village(storage={"battery": battery(outages=[{"start": NOON, "end": back}])})
    gale = Outlook(np.tile([60.0, 150.0], (1, 6, 1)))
    switch = issued(grid, replace(at(100.0, True), time=NOON), gale).next_switch
    assert (switch and (switch.stop, switch.hours)) == (back and (("diesel",), 1.0))


@pytest.mark.parametrize(("may_charge", "forms_grid"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("controller", ["stochastic", "load-following", "certainty-equivalent", "hindsight"])
def test_in_a_replay_too_a_generator_runs_in_a_gale_while_the_battery_is_out(controller, may_charge, forms_grid):
    outage = {"start": NOON + timedelta(hours=1), "end": NOON + timedelta(hours=2)}
    grid, values = village(storage={"battery": battery(outages=[outage])}), np.tile([60.0, 150.0], (6, 1))
    if may_charge:
        charge_only = outage | {"name": "Charge only", "set": {"storage.battery.max_discharge": 0}}
        grid = village(events=[charge_only], storage={"battery": battery(grid_forming=forms_grid)})
    actual, state = labelled(grid, values), replace(at(100.0), time=NOON)
    actual = actual.assign_coords(time=pd.date_range(NOON, periods=6, freq="30min"))
    if controller == "hindsight":
        results = solve_hindsight(grid, actual, state=state)
    else:
        results = replay(grid, make_controller(controller, grid), actual, [certain(60, 150)] * 6, state)
    assert results.on.values[:, 0].tolist() == [0, 0, 1, 1, 0, 0] and not results.violation.any()


@pytest.mark.parametrize("least", [0, 1])
@pytest.mark.parametrize("limits", [{"max_export": 50}, {"max_export": 50, "max_import": 50, "import_price": 0.1}])
@pytest.mark.parametrize("forms_grid", [False, True])
def test_a_link_stands_in_for_a_tripped_battery_only_if_it_forms_the_grid(forms_grid, limits, least):
    links = {"cable": Link(**limits, export_price=0.05, grid_forming=forms_grid)}
    grid = village(links=links, min_generators_on=least).impaired({"battery": 0})
    orders = issued(grid, replace(at(100.0, True), time=NOON), Outlook(np.tile([60.0, 100.0], (1, 6, 1))))
    assert orders.on == {"diesel": not forms_grid} and orders.units["cable" if forms_grid else "diesel"].follows
    assert not orders.findings and orders.next_switch is None


@pytest.mark.parametrize(("least", "cause"), [(0, "no other unit can hold the frequency"), (1, "at least 1 must run")])
def test_the_event_that_lets_the_battery_only_charge_is_named(least, cause):
    event = {"name": "Equalise", "set": {"storage.battery.max_discharge": 0}}
    grid = village(events=[event], storage={"battery": battery(grid_forming=True)}, min_generators_on=least)
    orders = issued(grid, replace(at(100.0, True), time=NOON), certain(60, 150))
    assert orders.why == f"Keep `diesel` running: `Equalise` is in force, and {cause}."


def test_the_floor_in_a_cause_is_the_one_that_an_event_has_raised():
    event = {"name": "Storm", "set": {"storage.battery.min_energy": 90}}
    grid = village(events=[event], storage={"battery": battery(discharge_efficiency=1)})
    [cause] = ordered(grid, replace(at(100.0), time=NOON), certain(40, 0), diesel=True).causes
    assert (cause.code, cause.names, cause.hours) == ("floor", ("battery",), pytest.approx(10 / 40))


def test_while_power_is_short_a_start_is_expected_as_soon_as_the_minimum_down_time_ends():
    grid = village(generators={"diesel": generator(min_down_time="1h")}, storage={}, dispatch_step="5min")
    state = State({}, {"diesel": False}, {"diesel": 1 / 6}, time=NOON)
    switch = issued(grid, state, Outlook(np.tile([60.0, 0.0], (1, 6, 1)))).next_switch
    assert (switch.start, switch.hours) == (("diesel",), pytest.approx(5 / 6))


def test_a_start_that_is_sure_to_be_needed_is_not_left_to_the_plant():
    grid = village(storage={}, auto_start=True, dispatch_step="5min")
    assert make_controller("stochastic", grid).decide(State({}, {"diesel": False}), certain(60, 0)).on["diesel"]


@pytest.mark.parametrize(
    ("out", "forms", "causes"),
    [
        (["battery"], False, [("min_generators", ())]),
        (["battery", "wind", "spare"], True, [("outage", ("battery",)), ("min_generators", ())]),
    ],
)
def test_an_outage_is_a_cause_only_if_that_unit_could_have_stood_in(out, forms, causes):
    units = {"diesel": generator(), "spare": generator()}
    grid = village(generators=units, storage={"battery": battery(grid_forming=forms)}, min_generators_on=1)
    state = State({"battery": 100.0}, {"diesel": True, "spare": False}, time=NOON)
    orders = ordered(grid.impaired(dict.fromkeys(out, 0)), state, certain(60, 0), diesel=True, spare=False)
    assert [(cause.code, cause.names) for cause in orders.causes] == causes


def test_renewables_follow_only_if_their_caps_could_cause_a_surplus():
    modes = [issued(village(), at(energy), certain(100, 90)).units["wind"].mode for energy in (100.0, 199.0)]
    assert modes == ["power", "follow"]


@pytest.mark.parametrize("controller", ["stochastic", "load-following"])
@pytest.mark.parametrize("power", [0, 2])
def test_without_saturating_droop_a_dead_or_tiny_battery_sheds_no_load(controller, power):
    generators = {"diesel": generator(), "spare": generator()}
    grid = village(generators=generators, saturating_droop=False, min_generators_on=1)
    grid, (values, rng) = grid.impaired({"battery": power}), windy_days(2, 12)
    values += np.array([70, 40])
    outlooks, state = noisy_outlooks(grid, values, rng), State({"battery": 100.0}, {"diesel": True, "spare": True})
    results = replay(grid, make_controller(controller, grid), labelled(grid, values), outlooks, state)
    assert not results.unserved.any()


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"diesel": UnitOrder("generator", "power", 101, run=True)}, "out_of_range"),
        ({"battery": UnitOrder("storage", "power", -40)}, "no_follower"),
        ({"battery": UnitOrder("storage", "power", -45)}, "unserved"),
        ({"battery": UnitOrder("storage", "power", -35)}, "surplus"),
        ({"diesel": UnitOrder("generator", "power", 0, run=False)}, "overridden"),
    ],
)
def test_the_audit_finds_each_kind_of_failure(change, code):
    grid = village(generators={"diesel": generator(min_up_time="1h")})
    state = State({"battery": 100.0}, {"diesel": True}, {"diesel": 0.25})
    units = {
        "diesel": UnitOrder("generator", "power", 100, run=True),
        "battery": UnitOrder("storage", "follow", -40),
        "wind": UnitOrder("renewable", "power", 0, cap=150),
    }
    assert audit_orders(grid, state, certain(60, 0), Orders(units)) == []
    found = {each.code: each for each in audit_orders(grid, state, certain(60, 0), Orders(units | change))}
    assert found[code].fails
    assert code not in ("unserved", "surplus") or found[code].amount == pytest.approx(5)


def test_a_decision_that_fails_is_replaced_by_the_nearest_that_passes():
    generators = {
        "small": generator(max_power=50),
        "large": generator(running_cost=20),
        "spare": generator(running_cost=30),
    }
    grid, off = village(generators=generators, auto_start=True), dict.fromkeys(generators, False)
    orders = ordered(grid, State({"battery": 20.0}, off), certain(90, 0), **off)
    assert orders.passed and orders.start == ("large",)
    assert [(found.code, found.detail, found.amount) for found in orders.findings] == [("replaced", "unserved", 90)]


def test_a_replacement_keeps_quiet_hours_if_it_can():
    generators = {"near": generator(emergency_only=True), "far": generator(running_cost=30)}
    grid, off = village(generators=generators), dict.fromkeys(generators, False)
    assert ordered(grid, State({"battery": 20.0}, off), certain(90, 0), **off).start == ("far",)


def test_where_no_orders_pass_they_say_so_and_name_the_cause():
    grid = village(generators={"diesel": generator(min_down_time="1h")})
    orders = issued(grid, State({"battery": 20.0}, {"diesel": False}, {"diesel": 0.25}, time=NOON), certain(60, 0))
    assert [found.code for found in orders.findings] == ["unserved", "none_passes"] and not orders.passed
    assert "the minimum down time of `diesel` ends at about 12:45" in orders.why


def test_with_no_generator_in_service_the_reason_says_so():
    why = issued(village().impaired({"diesel": 0}), replace(at(100.0), time=NOON), certain(60, 0)).why
    assert why.startswith("Keep the generators off: `diesel` is out of service, and more power will be needed at")


def test_a_link_by_time_of_day_is_ordered_within_its_derating():
    link = Link(max_import={"00:00": 300, "06:00": 250}, import_price=0.01)
    orders = issued(
        village(links={"cable": link}).impaired({"cable": 10}), replace(at(20.0), time=NOON), certain(90, 0)
    )
    assert orders.passed and orders.on["diesel"] and orders.units["cable"].power <= 10


def test_a_least_number_is_no_cause_while_the_battery_forms_the_grid():
    def cause(forms):
        grid = village(storage={"battery": battery(grid_forming=forms)}, min_generators_on=1)
        return ordered(grid, at(42.0), certain(60, 0), diesel=True).causes[0].code

    assert (cause(False), cause(True)) == ("min_generators", "floor")


def test_no_shortage_is_given_as_the_cause_while_a_boiler_takes_the_wind():
    grid = village(storage={}, sinks={"boiler": Sink(max_power=300, value=0.1)}, dispatch_step="5min")
    # The fan, drawn when the step began, expected a calm. The meters show a gale.
    outlook = reading(certain(60, np.r_[0, [150] * 11], steps=12), 60, 150, elapsed=4)
    orders = ordered(grid, State({}, {"diesel": True}), outlook, diesel=True)
    assert orders.units["boiler"].power == pytest.approx(-120)
    assert [cause.code for cause in orders.causes] == ["kept"]


@pytest.mark.parametrize("elapsed", [0, 2, 5])
def test_the_time_of_the_floor_is_right_in_mid_step(elapsed):
    store = battery(max_discharge=400, min_energy=100, max_energy=1000, initial_energy=500, discharge_efficiency=0.95)
    grid = village(storage={"battery": store}, dispatch_step="5min")
    (cause,) = ordered(grid, at(249.0), reading(certain(178, 0), 178, 0, elapsed), diesel=True).causes
    assert (cause.code, cause.hours) == ("floor", pytest.approx(149 * 0.95 / 178))


@pytest.mark.parametrize(("was_on", "energy"), [(False, 103.6), (True, 100.36)])
def test_a_level_at_the_present_charge_is_moved_away_and_further_if_it_undoes_the_order(was_on, energy):
    grid, start = village(), Decision({"diesel": True}, constant_setpoints(village()), saturating=True)
    undo = Trigger(("battery",), 100.0, False, replace(start, on={"diesel": False}))
    (level,) = issue_orders(grid, at(100.0, was_on), certain(60, 0), replace(start, triggers=lambda: [undo]))[1].levels
    assert (level.when, level.stop, level.energy) == ("above", ("diesel",), pytest.approx(energy))


@pytest.mark.parametrize("controller", ["stochastic", "cycle-charging"])
def test_every_order_of_a_replay_passes_and_has_its_levels_and_foresees_the_next_start(controller):
    grid = village(dispatch_step="5min")
    loop, state, expected = TwoSpeeds(grid, make_controller(controller, grid)), at(150.0), []
    while not state.on["diesel"]:
        outlook = reading(certain(60, 0), 60, 0, len(expected) % 6)
        decision = (
            loop.dispatch(state, outlook.readings, outlook.elapsed) if outlook.elapsed else loop.plan(state, outlook)
        )
        orders = issue_orders(grid, state, outlook, decision)[1]
        assert (orders.levels or orders.start) and orders.next_switch and not orders.findings
        expected.append(len(expected) / 12 + orders.next_switch.hours * (not orders.start))
        state = run_plant(grid.at_step(grid.dispatch_step), state, as_decision(orders.units), [60, 0]).state
    assert len(expected) > 6 and np.abs(np.array(expected) - expected[-1]).max() <= 0.5


def test_a_plant_on_orders_alone_does_nothing_that_it_was_not_told():
    grid = village(dispatch_step="5min")
    controller = make_controller("cycle-charging", grid)
    state, outlook = at(40.0, True), certain(60, 0)
    told = OrdersOnly(grid, controller).decide(state, outlook)
    # The load all but vanishes. The generator was told to hold 100, and the battery can take only 80.
    surplus = [run_plant(grid, state, each, [5, 0]).surplus for each in (told, controller.decide(state, outlook))]
    assert surplus == pytest.approx([15, 0])


def test_a_generator_at_full_load_backs_off_only_when_the_battery_can_take_no_more():
    grid, state, outlook = village(), at(100.0, True), Outlook(np.array([[[60.0, 0]], [[60, 50]]]))
    full = Decision({"diesel": True}, constant_setpoints(grid, generators_first=True), saturating=True)
    units = issue_orders(grid, state, outlook, full)[1].units
    assert [(units[name].mode, units[name].backup) for name in ("diesel", "battery")] == [("follow", 1), ("follow", 0)]
    # The battery takes up to 80.
    powers = [run_plant(grid, state, as_decision(units), [60, wind]).power["diesel"] for wind in (0, 35, 50)]
    assert powers == pytest.approx([100, 100, 90])


def test_the_plant_starts_a_generator_rather_than_shed_load_under_a_cap():
    grid = village(storage={}, auto_start=True)
    capped = Decision({"diesel": False}, {"diesel": 0, "wind": 10})
    outcome = run_plant(grid, State({}, {"diesel": False}), capped, [60, 150])
    assert (outcome.auto_starts, outcome.unserved, outcome.power["diesel"]) == (1, 0, 50)


def test_orders_alone_still_ask_for_the_history_of_a_slow_store():
    grid = village(storage={"battery": battery(), "hydrogen": battery(max_energy=50_000)})
    assert OrdersOnly(grid, make_controller("stochastic", grid)).wants_history


def test_the_orders_of_a_release_are_read():
    plain = {"generator": {"diesel": {"run": False, "power": 0.0}}, "renewable": {"wind": {"cap": 9.0}}, "why": "So."}
    orders = Orders.from_dict(plain | {"levels": []})
    assert (orders.on, orders.units["wind"].cap, orders.why) == ({"diesel": False}, 9, "So.")


def test_a_fan_of_one_step_is_enough():
    assert issued(village(), at(100.0), Outlook(np.array([[[60.0, 0]]]))).passed


@pytest.mark.parametrize(
    ("code", "start_in", "words"),
    [
        ("needed", 2, "a start is planned in about 2.0 hours, ahead of the need for more power in about 3.0 hours."),
        ("needed", 3, "more power will be needed in about 3.0 hours."),
        ("lasts", 2, "reaches, 3 h, though a start is planned in about 2.0 hours."),
    ],
)
def test_the_reason_names_a_start_that_comes_before_it_is_needed(code, start_in, words):
    orders = Orders({}, causes=(Cause(code, hours=3),), next_switch=ExpectedSwitch(("diesel",), (), start_in))
    assert orders.why.endswith(words)
