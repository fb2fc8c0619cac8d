from dataclasses import replace

import numpy as np
import pytest

from control import (
    ControlSettings,
    Decision,
    Line,
    Link,
    Load,
    Outlook,
    Renewable,
    expected_schedule,
    make_controller,
    replay,
    run_plant,
    summarise,
    verify_decision,
)
from control.cost_to_go.slow_stores import StoreValue
from tests.control.plants import at, battery, certain, generator, labelled, noisy_outlooks, village, windy_days


def test_what_comes_after_the_tree_decides_how_hard_the_generator_runs():
    grid = village()
    controller = make_controller("stochastic", grid)
    powers = {}
    for later_wind in (0, 150):
        outlook = certain(60, np.r_[0, np.full(47, later_wind)])
        powers[later_wind] = run_plant(grid, at(20.0), controller.decide(at(20.0), outlook), [60, 0]).power["diesel"]
    assert powers[0] == pytest.approx(100)
    assert powers[150] == pytest.approx(60)


@pytest.mark.parametrize(("reliability", "starts"), [(0.9, False), (0.99, True), (0, False)])
def test_guards_hold_the_chosen_reliability_even_where_it_does_not_pay(reliability, starts):
    grid = village(lost_load_cost=5)
    fan = np.tile([50.0, 140.0], (200, 4, 1))
    fan[:4, 0, 1] = 0
    decision = make_controller("stochastic", grid, ControlSettings(reliability=reliability)).decide(
        at(30.0), Outlook(fan)
    )
    assert decision.on["diesel"] == starts


def test_a_gust_beyond_the_fan_is_stored_and_not_cut_off():
    grid = village()
    outcomes = {
        name: run_plant(grid, at(100.0), make_controller(name, grid).decide(at(100.0), certain(50, 60)), [50, 120])
        for name in ("stochastic", "smpc-2015")
    }
    assert outcomes["stochastic"].power["wind"] == pytest.approx(120)
    assert outcomes["smpc-2015"].power["wind"] == pytest.approx(60)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"storage": {"one": battery(max_energy=110), "two": battery(max_energy=110, max_discharge=30)}},
        {
            "generators": {
                f"g{i}": generator(min_power=3 + i, max_power=10 + 3 * i, running_cost=1 + 0.27 * i, start_cost=1)
                for i in range(8)
            }
        },
    ],
    ids=["plain", "two storage units", "eight generators"],
)
def test_it_beats_both_rules_and_serves_the_load(changes):
    grid = village(**changes)
    values, rng = windy_days(1, 60)
    outlooks = list(noisy_outlooks(grid, values, rng, paths=60, leads=24, noise=0.03))
    figures = {
        name: summarise(grid, replay(grid, make_controller(name, grid), labelled(grid, values), outlooks))
        for name in ("stochastic", "cycle-charging", "load-following")
    }
    assert min(figures, key=lambda name: figures[name]["adjusted_cost"]) == "stochastic"
    assert figures["stochastic"]["unserved_energy"] < 1e-3 * figures["stochastic"]["load_energy"]


def test_a_poor_decision_after_a_time_out_is_replaced_by_the_rule():
    grid, outlook = village(), certain(60, 0)
    poor = Decision({"diesel": False}, dict.fromkeys(grid.units, 0.0), saturating=True)
    kept, reasons = verify_decision(grid, at(10.0), outlook, poor)
    assert kept == poor
    assert "outside its limits" in reasons[0] and "60 of load may go unserved" in reasons[1]
    replaced, reasons = verify_decision(grid, at(20.0), outlook, replace(poor, timed_out=True))
    assert replaced.on["diesel"] and "failed on the plant" in reasons[-1]


def test_a_surplus_or_a_missed_reserve_is_told():
    grid, outlook = village(spinning_reserve=200, generators={"diesel": generator(must_run=True)}), certain(20, 0)
    decision = make_controller("stochastic", grid).decide(at(200.0, True), outlook)
    missed, surplus = verify_decision(grid, at(200.0, True), outlook, decision)[1]
    assert "reserve may be missed by up to 50" in missed and "surplus of up to 10" in surplus


def test_a_store_below_its_floor_is_brought_back():
    grid, outlook = village(storage={"battery": battery(min_energy=60)}), certain(90, 0)
    decision = make_controller("stochastic", grid).decide(at(30.0, True), outlook)
    assert expected_schedule(grid, at(30.0, True), outlook, decision, 12).energy.sel(band="mean").max() >= 60


def figures_of(grid, name, steps=72, extra=()):
    values, rng = windy_days(1, steps)
    values = np.column_stack([values, *(np.full(steps, value) for value in extra)])
    outlooks = noisy_outlooks(grid, values, rng, paths=60, leads=24, noise=0.03)
    return summarise(grid, replay(grid, make_controller(name, grid), labelled(grid, values), outlooks))


HYDROGEN = battery(max_energy=9000, min_energy=0, initial_energy=0, charge_efficiency=0.6, discharge_efficiency=0.6)
TIMED = {"min_up_time": "2h", "min_down_time": "1h", "start_cost": 1}
HARD_PLANTS = {
    "hydrogen": {"storage": village().storage | {"hydrogen": HYDROGEN}},
    "tank": {"storage": village().storage | {"tank": battery(max_discharge=0, max_charge=30, outflow=8)}},
    "reservoir": {"storage": {"lake": battery(max_charge=0, max_discharge=40, max_energy=900, inflow="series")}},
    "cable": {"links": {"cable": Link(max_import=30, import_price={"00:00": 0.1, "07:00": 0.5})}},
    "twenty generators": {
        "generators": {
            f"g{i}": generator(min_power=3, max_power=8 + i % 5, running_cost=0.8 + i % 5 / 10, **TIMED)
            for i in range(20)
        }
    },
    "line": {
        "loads": {"load": Load(bus="town")},
        "renewables": {"wind": Renewable(max_power=150, bus="hill")},
        "generators": {"diesel": generator(bus="town", min_power=10)},
        "storage": {"battery": battery(bus="hill")},
        "lines": {"line": Line(from_bus="hill", to_bus="town", max_power=64)},
    },
}


@pytest.mark.parametrize("plant", HARD_PLANTS)
def test_it_beats_both_rules_on_other_kinds_of_plant_within_the_limits(plant):
    grid = village(**HARD_PLANTS[plant])
    own, *rules = (
        figures_of(grid, name, extra=[15.0] * (plant == "reservoir"))
        for name in ("stochastic", "cycle-charging", "load-following")
    )
    assert own["adjusted_cost"] < 0.99 * min(rule["adjusted_cost"] for rule in rules)
    assert (own["violations"], own["fallbacks"]) == (0, 0)
    assert own["unserved_energy"] < 1e-4 * own["load_energy"]


def test_stored_energy_is_valued_by_what_it_can_deliver():
    grid = village(generators={"diesel": generator()}, storage={"battery": battery(discharge_efficiency=0.5)})
    run = replay(grid, make_controller("load-following", grid), labelled(grid, np.array([[10.0, 0]])), [certain(10, 0)])
    assert summarise(grid, run)["adjusted_cost"] == pytest.approx(5 * 0.39)


def test_a_slow_stores_energy_is_worth_what_the_history_says():
    grid = village(storage={"lake": battery(max_charge=0, max_energy=20_000, inflow="series")})
    store = StoreValue(grid, ["lake"])

    def worth(inflow):
        history = labelled(grid, np.tile([60.0, 0, inflow], (48 * 60, 1)))
        return store.worth(store.final(history), 10_000)

    # A river that covers the load will spill what is kept. Where it does not, water replaces fuel at full load.
    assert worth(90) == pytest.approx(0, abs=0.01)
    assert worth(20) == pytest.approx(0.39, abs=0.01)
