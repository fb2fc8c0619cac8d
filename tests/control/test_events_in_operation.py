"""Events as the plant, the controllers and hindsight heed them."""

from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from control import (
    ControlSettings,
    Decision,
    Event,
    Link,
    Outlook,
    Readings,
    Sink,
    State,
    TuningPeriod,
    make_controller,
    replay,
    run_plant,
    solve_hindsight,
    summarise,
    tune_rule,
)
from control.cost_to_go.staging import Staging
from control.hindsight.decomposition import Decomposition
from control.hindsight.known import KnownPeriod
from control.hindsight.mixed_integer import WindowedModel
from control.orders.situation import Situation
from scenarios import ScenarioTree
from tests.control.plants import battery, generator, labelled, noisy_outlooks, village, windy_days

MIDNIGHT = datetime(2024, 1, 1)
QUIET = Event(name="Quiet", start="06:00", end="09:00", set={"generator.diesel.emergency_only": True})
FULL = Event(name="Full", start="05:00", end="08:00", set={"storage.battery.target_energy": 200})
RULES = ["load-following", "cycle-charging"]
SETTINGS = ControlSettings(lookahead="10h", horizon=3, solver="recursion")


def run(grid, name, values, settings=SETTINGS, exact=True):
    """A replay from midnight, on forecasts that are the values themselves unless they are not to be `exact`."""
    controller = make_controller(name, grid, settings)
    outlooks = noisy_outlooks(grid, values, np.random.default_rng(0), 10, controller.leads, 0.0 if exact else 0.02)
    return replay(grid, controller, labelled(grid, values), outlooks)


def calm(load, steps=20):
    return np.tile([load, 0.0], (steps, 1))


def test_the_plant_counts_running_in_quiet_hours_and_a_missed_target():
    grid = village(events=[QUIET, FULL], storage={"battery": battery()})
    state = State({"battery": 100}, {"diesel": True}, time=MIDNIGHT + timedelta(hours=7.5))
    outcome = run_plant(grid, state, Decision({"diesel": True}, {"diesel": 80, "battery": -20, "wind": 0}), [60, 0])
    assert (outcome.emergency_hours, outcome.target_shortfall, outcome.missed_targets) == (0.5, 90, 1)
    assert outcome.operating_cost == pytest.approx(0.5 * (9 + 0.3 * 80))
    # Energy costs 0.39 at full load. An hour in quiet is charged ten times that of the rating, and a target eight.
    assert outcome.event_penalty == pytest.approx(0.5 * 10 * 0.39 * 100 + 8 * 0.39 * 90)


def test_the_plant_pays_an_events_fuel_price_and_keeps_its_floor():
    diesel = generator(running_cost=0, energy_cost=0, fuel_curve=[(0, 4), (100, 34)], fuel_price=1)
    dear = Event(name="Storm", set={"generator.diesel.fuel_price": 3, "storage.battery.min_energy": 90})
    grid = village(generators={"diesel": diesel}, storage={"battery": battery()}, events=[dear])
    decision = Decision({"diesel": True}, {"diesel": -999, "battery": 0, "wind": 0}, saturating=True)
    outcome = run_plant(grid, State({"battery": 100}, {"diesel": True}), decision, [70, 0])
    assert (outcome.power["battery"], outcome.state.energy["battery"]) == pytest.approx((20, 90))
    assert outcome.operating_cost == pytest.approx(0.5 * 3 * (4 + 0.3 * 50))


def test_an_engine_warms_up_and_cools_down():
    care = {"start_time": "5min", "warm_up_time": "10min", "warm_up_power": 40, "cool_down_time": "6min"}
    diesel = generator(running_cost=0, energy_cost=0, fuel_curve=[(0, 10), (100, 40)], fuel_price=2, **care)
    grid = village(generators={"diesel": diesel}, storage={})
    start = run_plant(
        grid, State({}, {"diesel": False}), Decision({"diesel": True}, {"diesel": 90, "wind": 0}), [90, 0]
    )
    assert start.power["diesel"] == pytest.approx((10 * 40 + 15 * 90) / 30)
    stop = run_plant(grid, start.state, Decision({"diesel": False}, {"diesel": 0, "wind": 90}), [90, 90])
    assert (stop.fuel, stop.operating_cost, stop.state.running_hours["diesel"]) == pytest.approx((1, 2, 0.6))


@pytest.mark.parametrize("name", [*RULES, "stochastic"])
def test_the_battery_is_charged_for_quiet_hours(name):
    grid = village(events=[QUIET], dispatch_step="10min")
    results = run(grid, name, calm(40))
    assert not results["on"].sel(time=slice("2024-01-01 06:00", "2024-01-01 08:50")).any()
    assert summarise(grid, results)["unserved_energy"] == 0


@pytest.mark.parametrize("name", [*RULES, "stochastic", "certainty-equivalent"])
@pytest.mark.parametrize("load", [3, 60])
def test_quiet_hours_and_targets_give_way_before_load_is_shed(name, load):
    small = battery(min_energy=0, max_energy=2 * load, initial_energy=0)
    target = FULL.model_copy(update={"set": {"storage.battery.target_energy": 2 * load}})
    grid = village(events=[QUIET, target], storage={"battery": small}, dispatch_step="10min")
    figures = summarise(grid, run(grid, name, calm(load)))
    assert figures["unserved_energy"] == pytest.approx(0, abs=1e-6)
    assert 0 < figures["emergency_hours"] < 3
    assert figures["cost"] == pytest.approx(figures["operating_cost"] + figures["event_penalty"])


@pytest.mark.parametrize("name", [*RULES, "stochastic"])
def test_a_full_charge_is_reached_on_time(name):
    grid = village(events=[FULL], dispatch_step="10min")
    results = run(grid, name, calm(40))
    assert results["energy"].sel(time="2024-01-01 07:50").item() > 198
    assert summarise(grid, results)["missed_targets"] == 0


def test_tuning_finds_the_level_that_lasts_through_quiet_hours():
    grid = village(events=[QUIET], dispatch_step="10min", auto_start=True)
    actual = labelled(grid, calm(40, 21))
    keys = tune_rule("load-following", grid, [TuningPeriod(actual[1:], actual)], ControlSettings(quiet_level=0))
    assert keys["quiet_level"] * 180 >= 3 * 40 / 0.9


@pytest.mark.parametrize("name", ["cycle-charging", "stochastic"])
@pytest.mark.parametrize("setting", [QUIET.set, FULL.set, {"generator.diesel.available": False}])
def test_nothing_changes_before_an_event_is_announced(name, setting):
    def powers(announced):
        period = {"start": "2024-01-01 05:00", "end": "07:00", "announced": announced}
        grid = village(events=[Event(name="e", set=setting, **period)] if announced else [], dispatch_step="15min")
        return run(grid, name, calm(55, 14), SETTINGS.model_copy(update={"solver": "highs"}))["power"].values

    without, late = powers(None), powers("2024-01-01 04:45")
    np.testing.assert_allclose(late[:19], without[:19], atol=1e-5)
    assert np.abs(late - without).max() > 1


def random_events(rng, hours):
    choices = [
        {"generator.a.emergency_only": True, "generator.b.emergency_only": True},
        {"generator.a.emergency_only": True},
        {"storage.battery.target_energy": rng.uniform(100, 200)},
        {"storage.battery.min_energy": rng.uniform(30, 120)},
        {"storage.battery.max_energy": rng.uniform(120, 190)},
        {"storage.battery.derated_to": rng.uniform(5, 60), "storage.battery.wear_cost": 0.05},
        {"generator.a.max_power": rng.uniform(40, 90), "generator.b.energy_cost": 0.6},
        {"generator.b.must_run": True, "generator.a.min_power": 38},
        {"generator.a.available": False, "wind.wind.max_power": 30},
        {"spinning_reserve": rng.uniform(10, 50), "load.load.reserve_share": 0.1},
        {"min_generators_on": 1, "generator.a.running_cost": 20},
        {"link.cable.import_price": 0.02, "link.cable.max_import": 60, "sink.boiler.value": 0.5},
    ]
    starts = rng.integers(0, 2 * hours - 2, 5) / 2
    return [
        Event(
            name=f"e{choice}",
            start=MIDNIGHT + timedelta(hours=start),
            end=MIDNIGHT + timedelta(hours=start + rng.integers(1, 7) / 2),
            announced=MIDNIGHT + timedelta(hours=start * rng.choice([0, 0.5, 1])),
            set=choices[choice],
        )
        for start, choice in zip(starts, rng.choice(len(choices), 5, replace=False), strict=True)
    ]


def random_plant(seed, is_timed):
    rng = np.random.default_rng(seed)

    def engine(size):
        times = {"start_time": "3min", "min_up_time": "1h", "min_down_time": "1h", "warm_up_time": "4min"}
        chosen = {key: time for key, time in times.items() if is_timed and rng.random() < 0.4}
        return generator(max_power=size, running_cost=rng.uniform(4, 12), cool_down_time="5min", **chosen)

    grid = village(
        generators={"a": engine(100), "b": engine(rng.choice([60, 100]))},
        links={"cable": Link(max_import=10, import_price=0.45, grid_forming=False)},
        sinks={"boiler": Sink(max_power=20, value=0.05)},
        auto_start=is_timed,
    )
    return grid.with_events(random_events(rng, 5)), windy_days(seed, 10)[0]


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("seed", range(6))
def test_a_rules_compiled_replay_meets_random_events_as_the_plant_does_step_by_step(seed, name):
    grid, values = random_plant(seed, is_timed=True)
    rule = make_controller(name, grid)
    asked = SimpleNamespace(decide=rule.decide, leads=1, tree_recipe=None, sees_future=False)
    at_once, by_step = (
        replay(grid, controller, labelled(grid, values), [Outlook(row[None, None]) for row in values])
        for controller in (rule, asked)
    )
    for variable in ("power", "operating_cost", "event_penalty", "reserve_shortfall"):
        assert at_once[variable].values == pytest.approx(by_step[variable].values)


@pytest.mark.parametrize("seed", range(6))
def test_the_recursion_and_the_model_agree_on_random_events(seed):
    grid, values = random_plant(seed, is_timed=False)
    found = summarise(
        grid, solve_hindsight(grid, labelled(grid, values), ControlSettings(gap=0.99), state=State.initial(grid))
    )
    told = grid.model_copy(update={"events": tuple(e.model_copy(update={"announced": None}) for e in grid.events)})
    known = KnownPeriod(told, values, State({"battery": 60}, {"a": False, "b": False}, time=MIDNIGHT), 1e-4)
    optimum = WindowedModel(known, ControlSettings(gap=1e-4), np.zeros(1)).solve(0, 10, known.state).objective
    assert Decomposition(known).bound == pytest.approx(optimum, rel=1e-3, abs=0.01)
    assert found["cost"] + grid.limit_price * found["reserve_shortfall"] == pytest.approx(optimum, rel=1e-3, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_hindsight_is_a_bound_under_random_events(seed):
    grid, values = random_plant(seed, is_timed=True)
    best = summarise(grid, solve_hindsight(grid, labelled(grid, values), ControlSettings(gap=0.99)))
    assert best["bound"] <= best["cost"]
    for name in (*RULES, "stochastic"):
        assert best["adjusted_bound"] <= summarise(grid, run(grid, name, values, exact=False))["adjusted_cost"]


@pytest.mark.parametrize(
    ("elapsed", "read", "expected"),
    [(0, [40] * 4, 130), (2, [40, 40, 130, 130], 130), (4, [40] * 4, 40)],
    ids=["it is about to begin", "it has come", "it fails to come"],
)
def test_dispatch_counts_a_known_load_once_and_notices_if_it_stays_away(elapsed, read, expected):
    shift = Event(name="Fish", start="06:00", end="06:30", set={"load.load.known_power": 90})
    grid, fan = village(events=[shift], dispatch_step="5min"), np.array([[[130.0, 0], [40, 0]]])
    staging = Staging(grid, fan, ScenarioTree.from_paths(fan), MIDNIGHT + timedelta(hours=6))
    readings = Readings(np.column_stack([read, np.zeros(4)]), 5 / 60)
    assert staging.at(readings, elapsed).values[1, 0] == pytest.approx(expected)
    state = State({"battery": 99}, {"diesel": True}, time=MIDNIGHT + timedelta(hours=6, minutes=5 * elapsed))
    assert Situation(grid, state, Outlook(fan, readings=readings, elapsed=elapsed)).expected[0] == expected


@pytest.mark.parametrize("name", ["load-following", "stochastic"])
def test_an_engine_is_started_in_time_to_warm_up(name):
    diesel = generator(warm_up_time="15min", warm_up_power=30)
    grid = village(generators={"diesel": diesel}, dispatch_step="5min", auto_start=True)
    figures = summarise(grid, run(grid, name, calm(70, 4)))
    assert (figures["starts"], figures["unserved_energy"]) == (1, 0)


def test_a_level_starts_no_generator_in_quiet_hours_that_the_store_can_last_through():
    grid = village(events=[QUIET], storage={"battery": battery()}, dispatch_step="5min")
    state = State({"battery": 150}, {"diesel": False}, time=MIDNIGHT + timedelta(hours=8))
    decision = make_controller("stochastic", grid, SETTINGS).decide(state, Outlook(calm(60)[None]))
    (start,) = [trigger for trigger in decision.triggers() if trigger.falling]
    # Levels are for half-way through the step. From 08:15 to 09:00 the load takes 45, above a floor of 20.
    assert start.energy <= 20 + 45 + 5
