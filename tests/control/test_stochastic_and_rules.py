from dataclasses import replace

import numpy as np
import pytest

from control import (
    ControlError,
    ControlSettings,
    Decision,
    Outlook,
    State,
    make_controller,
    replay,
    run_plant,
    solve_hindsight,
    summarise,
    verify_decision,
)
from control.dynamic.cost_to_go import CostToGo
from tests.control.plants import battery, generator, labelled, noisy_outlooks, village


def certain(load, wind, steps=48):
    return Outlook(np.column_stack([np.broadcast_to(load, steps), np.broadcast_to(wind, steps)])[None])


def at(energy, on=False):
    return State({"battery": energy}, {"diesel": on})


def windy_days(seed, steps):
    rng = np.random.default_rng(seed)
    hours = np.arange(steps) / 2
    wind = (50 + 70 * np.sin(hours / 3 + seed) + rng.normal(0, 8, steps)).clip(0, 150)
    return np.column_stack([60 + 15 * np.sin(2 * np.pi * hours / 24), wind]), rng


def test_the_cost_to_go_of_a_certain_future_is_the_cost_of_hindsight():
    grid = village()
    values, _ = windy_days(0, 25)
    values[-8:, 1] = 0
    program = CostToGo(grid)
    program.final_value[:] = 0
    solved = program.solve(at(110.0), values[None])
    to_go = np.interp(110, program.levels.energy, solved.value[0, 0, 0])
    least = summarise(grid, solve_hindsight(grid, labelled(grid, values[1:]), state=at(110.0)))["cost"]
    assert least <= to_go <= 1.1 * least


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


@pytest.mark.parametrize(
    ("name", "state", "wind", "power"),
    [
        ("load-following", at(100.0), 0, 0),
        ("load-following", at(40.0), 0, 30),
        ("load-following", at(20.0), 0, 60),
        ("load-following", at(70.0, on=True), 0, 0),
        ("cycle-charging", at(70.0), 0, 0),
        ("cycle-charging", at(40.0), 0, 100),
        ("cycle-charging", at(70.0, on=True), 0, 100),
        ("cycle-charging", at(90.0, on=True), 0, 0),
        ("cycle-charging", at(70.0, on=True), 80, 0),
    ],
)
@pytest.mark.parametrize("saturating", [True, False])
def test_the_rules_by_hand(name, state, wind, power, saturating):
    grid = village(saturating_droop=saturating)
    decision = make_controller(name, grid).decide(state, certain(60, wind))
    assert run_plant(grid, state, decision, [60, wind]).power["diesel"] == pytest.approx(power)


def test_a_rule_takes_the_cheapest_set_that_covers_the_quantile():
    grid = village(
        storage={}, generators={"small": generator(min_power=10, max_power=50, running_cost=4), "large": generator()}
    )
    fan = np.column_stack([np.linspace(20, 120, 101), np.zeros(101)])[:, None]
    chosen = [
        make_controller("load-following", grid, ControlSettings(reserve_quantile=q))
        .decide(State.initial(grid), Outlook(fan))
        .on
        for q in (0.2, 0.6, 0.99)
    ]
    assert [list(on.values()) for on in chosen] == [[True, False], [False, True], [True, True]]


def test_too_many_generators_are_refused_with_a_mend():
    with pytest.raises(ControlError, match="limit is 12; mark some as must_run"):
        make_controller("stochastic", village(generators={f"g{i}": generator() for i in range(13)}))


def test_a_poor_decision_after_a_time_out_is_replaced_by_the_rule():
    grid, outlook = village(), certain(60, 0)
    poor = Decision({"diesel": False}, dict.fromkeys(grid.units, 0.0), saturating=True)
    kept, reasons = verify_decision(grid, at(10.0), outlook, poor)
    assert kept == poor
    assert "outside its limits" in reasons[0] and "60 of load may go unserved" in reasons[1]
    replaced, reasons = verify_decision(grid, at(20.0), outlook, replace(poor, timed_out=True))
    assert replaced.on["diesel"] and "failed on the plant" in reasons[-1]
