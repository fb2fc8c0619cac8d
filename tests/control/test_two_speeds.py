"""Planning and dispatch together: causality, blocks, and the orders that a plant is given."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from control import (
    ControlError,
    ControlSettings,
    Decision,
    OrdersOnly,
    Outlook,
    Readings,
    State,
    constant_setpoints,
    final_state,
    make_controller,
    orders_for,
    replay,
    solve_hindsight,
    summarise,
)
from tests.control.audited import Audited
from tests.control.plain_model import random_plant
from tests.control.plants import at, battery, certain, generator, labelled, noisy_outlooks, village, windy_days

REACTING = {"dispatch_step": "5min", "auto_start": True}
GRID = village(**REACTING)


def gusty(grid, seed, steps):
    """Measurements every five minutes, and fans of their step means."""
    means, rng = windy_days(seed, steps)
    values = (means[:, None] + rng.normal(0, [2, 8], (steps, 6, 2))).clip(0, 150)
    return labelled(grid, values), list(noisy_outlooks(grid, means, rng, paths=60, leads=24))


def adjusted_cost(grid, controller, actual, outlooks):
    figures = summarise(grid, replay(grid, controller, actual, outlooks))
    assert figures["unserved_energy"] < 1e-4 * figures["load_energy"]
    return figures["adjusted_cost"]


def test_results_have_a_row_for_each_dispatch_step_and_coarse_readings_are_held():
    actual = labelled(GRID, np.array([[60.0, 0], [30.0, 0]]))
    results = replay(GRID, make_controller("load-following", GRID), actual, [certain(60, 0)])
    assert (np.diff(results.time) == np.timedelta64(5, "m")).all()
    assert results.demand.values.ravel().tolist() == [60] * 6 + [30] * 6
    assert summarise(GRID, results)["load_energy"] == pytest.approx(45)


def test_storage_that_is_best_left_idle_takes_no_share_of_the_swings():
    # In a calm the diesel can never stop, so cycling the battery only wears it.
    load = 80 + np.random.default_rng(0).normal(0, 3, (8, 6, 1))
    actual = labelled(GRID, np.concatenate([load, 0 * load], axis=2))
    diesel = generator(must_run=True, quadratic_cost=0.001)
    grid = village(**REACTING, generators={"diesel": diesel}, storage={"battery": battery(wear_cost=0.2)})
    results = replay(grid, make_controller("stochastic", grid), actual, [certain(80, 0)] * 8, at(110.0))
    assert results["held"].sel(unit="battery").all()
    assert not results["power"].sel(unit="battery").any()


def test_a_changeover_keeps_the_running_generator_until_the_other_takes_load():
    grid = village(generators={"old": generator(), "new": generator(start_time="2min")})
    state, on = State({"battery": 60.0}, {"old": True, "new": False}), {"old": False, "new": True}
    why = orders_for(grid, state, certain(60, 0), Decision(on, constant_setpoints(grid), saturating=True))["why"]
    assert why.startswith("Start `new` now, and stop `old` once `new` can take load: ")


@pytest.mark.parametrize("name", ["stochastic", "cycle-charging", "load-following"])
@pytest.mark.parametrize("row", [60, 63, 74])
def test_no_decision_depends_on_a_reading_from_its_own_time_onward(name, row):
    actual, outlooks = gusty(GRID, 3, 14)
    changed = actual.copy()
    changed.values.reshape(-1, 2)[row:] = [95, 0] if actual.values.reshape(-1, 2)[row, 1] > 50 else [20, 150]
    controller = make_controller(name, GRID)
    usual, other = (replay(GRID, controller, values, outlooks) for values in (actual, changed))
    np.testing.assert_array_equal(usual.setpoint[: row + 1], other.setpoint[: row + 1])
    assert not np.allclose(usual.energy[row:], other.energy[row:])


@pytest.mark.parametrize("name", ["stochastic", "cycle-charging"])
def test_it_acts_within_the_step_on_a_lull_that_no_forecast_saw(name):
    grid = village(dispatch_step="5min")
    actual = labelled(grid, np.array([[[60.0, 60]] + [[60.0, 0]] * 5]))
    results = replay(grid, make_controller(name, grid), actual, [certain(60, np.r_[60, [0] * 47])], at(45.0))
    assert not results.on[0] and results.on[-1]
    assert not results.unserved.any()


@pytest.mark.parametrize("name", ["stochastic", "cycle-charging"])
def test_a_replay_cut_in_two_gives_the_same_results(name):
    actual, outlooks = gusty(GRID, 3, 16)
    controller = make_controller(name, GRID)
    first = replay(GRID, controller, actual[:9], outlooks[:9])
    second = replay(GRID, controller, actual[9:], outlooks[9:], final_state(first), seen=actual[5:])
    whole = replay(GRID, controller, actual, outlooks)
    xr.testing.assert_identical(xr.concat([first, second], "time").drop_vars("seconds"), whole.drop_vars("seconds"))


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_dispatch_steps_of_a_replay_give_what_a_live_plant_is_given(seed):
    class StepByStep:
        """Hides the controller's type from the replay."""

        def __init__(self, inner):
            self.decide, self.leads, self.tree_recipe, self.sees_future = inner.decide, inner.leads, None, False

    rng = np.random.default_rng(seed)
    times = {"min_up_time": "2h", "min_down_time": "20min", "start_time": "2min"} if seed % 2 else {}
    like = generator(min_power=10, max_power=35, running_cost=4, **times)
    shift = {"name": "Shift", "start": "2024-01-01 01:10", "end": "2024-01-01 03:20", "announced": "2024-01-01 00:40"}
    grid = village(
        generators={"large": generator(**times), "one": like, "other": like},
        dispatch_step="5min" if seed else "15min",
        auto_start=seed % 3 > 0,
        spinning_reserve=10 * (seed == 3),
        events=[shift | {"set": {"load.load.known_power": 15}}] * (seed > 3),
    )
    actual, outlooks = gusty(grid, seed, 14)
    actual.values[4:8, :, 1] *= 0.1  # a lull that no forecast saw
    actual = actual.assign_coords(time=np.datetime64("2024-01-01", "ns") + np.arange(14) * np.timedelta64(30, "m"))
    seen = actual.where(rng.random(actual.shape) > 0.01)
    state = replace(State.initial(grid), energy={"battery": 35.0})
    controller = make_controller("stochastic", grid, ControlSettings(solver="recursion"))
    quick, slow = (replay(grid, each, actual, outlooks, state, seen) for each in (controller, StepByStep(controller)))
    assert controller.dispatches_by_droop and quick.switches.any()
    xr.testing.assert_allclose(quick.drop_vars("seconds"), slow.drop_vars("seconds"), rtol=1e-9)


def test_a_load_far_above_the_fan_starts_no_more_generators_than_it_needs():
    # By the fan, one generator is enough all day. The load needs two, from the middle of a step on.
    grid = village(generators=dict.fromkeys("abc", generator()), dispatch_step="5min")
    actual = labelled(grid, np.tile([135.0, 0], (3, 6, 1)))
    actual.values[0, :2, 0] = 60
    state = State({"battery": 30.0}, {"a": True, "b": False, "c": False})
    controller = make_controller("stochastic", grid, ControlSettings(solver="recursion"))
    results = replay(grid, controller, actual[1:], [certain(60, 0)] * 2, state, seen=actual)
    assert results.on.values.sum(axis=1).max() == 2
    actual.values[0, :, 0] = actual.values[1, :2, 0] = 60
    results = replay(grid, controller, actual[1:], [certain(60, 0)] * 2, state, seen=actual)
    assert results.on.values.sum(axis=1).max() == 2
    assert not results.unserved.any()


def test_the_decision_of_a_controller_without_dispatch_stands_and_an_automatic_start_runs_on():
    class NeverStarts:
        leads, tree_recipe, sees_future = 1, None, False

        def decide(self, state, outlook):
            return Decision({"diesel": False}, constant_setpoints(GRID), saturating=True)

    results = replay(GRID, NeverStarts(), labelled(GRID, np.array([[60.0, 0]])), [certain(60, 0)], at(32.0))
    assert results.on.values.ravel().tolist() == [False] * 2 + [True] * 4
    assert (results.auto_starts.sum(), results.switches.sum(), results.unserved.sum()) == (1, 1, 0)


def test_a_silent_meter_is_replaced_by_the_forecast():
    def starts(stale):
        readings = Readings(np.array([[60.0, 150]]), 5 / 60, np.array([False, stale]))
        grid = village(dispatch_step="5min")
        return (
            make_controller("stochastic", grid)
            .decide(at(22.0), replace(certain(60, 0), readings=readings))
            .on["diesel"]
        )

    assert starts(True) and not starts(False)


def test_stochastic_beats_the_rules_and_orders_alone_keep_most_of_that():
    actual, outlooks = gusty(GRID, 1, 96)
    stochastic = make_controller("stochastic", GRID)
    rule = min(
        adjusted_cost(GRID, make_controller(name, GRID), actual, outlooks)
        for name in ("cycle-charging", "load-following")
    )
    full, orders = (adjusted_cost(GRID, each, actual, outlooks) for each in (stochastic, OrdersOnly(GRID, stochastic)))
    assert summarise(GRID, solve_hindsight(GRID, actual))["adjusted_bound"] < full < 0.98 * rule
    assert rule - orders > 0.5 * (rule - full)


@pytest.mark.parametrize("name", ["stochastic", "cycle-charging", "load-following"])
def test_every_order_of_a_replay_passes_the_audit(name):
    grid = village(dispatch_step="5min")
    actual, outlooks = gusty(grid, 1, 24)
    audited = Audited(grid, make_controller(name, grid))
    assert replay(grid, audited, actual, outlooks).starts.sum() > 0
    assert (len(audited.orders), audited.failures) == (144, [])


@pytest.mark.parametrize("name", ["stochastic", "cycle-charging"])
def test_a_slow_start_is_ordered_before_the_battery_is_empty(name):
    grid = village(generators={"diesel": generator(start_time="7min")}, **REACTING)
    actual = labelled(grid, np.tile([60.0, 0], (4, 30, 1)))
    results = replay(grid, make_controller(name, grid), actual, [certain(60, 0)] * 4)
    assert results.on.any() and not results.unserved.any()


def test_orders_say_when_the_battery_would_run_out():
    grid = village(timezone="Europe/Berlin")
    state = replace(at(42.0), time=datetime(2024, 7, 1, 12))
    orders = orders_for(
        grid, state, certain(60, 0), make_controller("cycle-charging", grid).decide(state, certain(60, 0))
    )
    assert orders["generator"] == {"diesel": {"run": True, "mode": "power", "power": pytest.approx(100)}}
    assert orders["storage"] == {"battery": {"mode": "follow", "power": pytest.approx(-40)}}
    assert orders["renewable"] == {"wind": {"mode": "follow", "power": 0, "cap": 150}}
    # 22 kWh deliver 19.8, which is 20 minutes of the load.
    assert orders["why"] == "Start `diesel` now: otherwise `battery` would reach its floor at about 14:20."
    (level,) = orders["levels"]
    assert (level["when"], level["stop"], level["energy"]) == ("above", ["diesel"], pytest.approx(83, abs=0.2))


@pytest.mark.parametrize("seed", range(12))
def test_on_random_plants_it_is_physical_and_its_orders_are_within_limits(seed):
    grid, state, values = random_plant(seed, steps=6)
    grid = grid.model_validate(dict(grid) | ({}, {"dispatch_step": "10min"}, REACTING)[seed % 3])
    outlooks = list(noisy_outlooks(grid, values, np.random.default_rng(seed)))
    controller = make_controller("stochastic", grid, ControlSettings(lookahead="3h"))
    results = replay(grid, controller, labelled(grid, values), outlooks, state)
    assert not results.fallback.any()
    assert (
        results.power.sum("unit") + results.unserved - results.surplus >= results.demand.sum("consumer") - 1e-6
    ).all()
    assert (results.violation == (results.violation_hours > 0)).all(), "the plant overrode an order"

    orders = orders_for(grid, state, outlooks[0], controller.decide(state, outlooks[0]))
    for by_unit in (orders, *(level["then"] for level in orders["levels"])):
        for name, unit in grid.generators.items():
            order = by_unit["generator"][name]
            assert unit.min_power * order["run"] <= order["power"] <= unit.max_power * order["run"]
        for name, unit in grid.storage.items():
            assert -unit.max_charge <= by_unit["storage"][name]["power"] <= unit.max_discharge


def test_a_labelled_fan_is_matched_by_its_names():
    plain = certain(90, 10, steps=6)
    fan = xr.DataArray(plain.fan[..., ::-1], {"series": ["wind", "load"]}, ("path", "lead", "series"))
    for name in ("stochastic", "smpc-2015", "cycle-charging"):
        controller = make_controller(name, village())
        assert controller.decide(at(25.0), Outlook(fan.transpose("series", ...))) == controller.decide(at(25.0), plain)
    with pytest.raises(ControlError, match="lacks the series load; it has wind, sun"):
        controller.decide(State.initial(village()), Outlook(fan.assign_coords(series=["wind", "sun"])))


def test_a_replay_without_storage_begins_with_the_generators_that_its_load_needs():
    slow = {name: generator(start_time="3min") for name in "abc"}
    grid = village(storage={}, generators=slow, **REACTING)
    actual = labelled(grid, np.tile([150.0, 0], (2, 1)))
    for results in (
        replay(grid, make_controller("load-following", grid), actual, [certain(150, 0)] * 2),
        solve_hindsight(grid, actual),
    ):
        assert (results.on.sum("generator") == 2).all()
        assert not results.unserved.any() and not results.starts.any()


def test_the_reserve_is_kept_through_swings_of_the_load_that_no_fan_shows():
    small = generator(min_power=20, max_power=90, running_cost=6)
    grid = village(**REACTING, storage={}, generators={"small": small, "large": generator(max_power=150)})
    grid = grid.model_validate(dict(grid) | {"spinning_reserve": 20})
    load = 66 + np.random.default_rng(0).normal(0, 3, (12, 6, 1))
    actual = labelled(grid, np.concatenate([load, 0 * load], axis=2))
    results = replay(grid, make_controller("stochastic", grid), actual, [certain(66, 0, steps=8)] * 12)
    assert (load[1:] > 70).sum() > 2, "the small generator alone would miss the reserve"
    assert not results.reserve_shortfall[6:].any()
