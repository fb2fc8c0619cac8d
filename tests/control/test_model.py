import json
from itertools import product

import numpy as np
import pytest

from control import (
    ControlSettings,
    ConversionLoss,
    Generator,
    Line,
    Load,
    Microgrid,
    Outlook,
    PowerLimits,
    Renewable,
    State,
    Storage,
    make_controller,
    run_plant,
    verify_decision,
)
from control.model.formulation import Formulation
from control.model.risk import risk_at
from control.solving.optimiser import Optimiser
from scenarios import ScenarioTree, TreeRecipe
from tests.control.big_m import big_m_optimum
from tests.control.plants import battery, generator, paper_grid, random_fan, true_cost, village


def solve(grid, state, tree, **options):
    return Optimiser(grid, Formulation(**options), ControlSettings(gap=1e-6)).solve(state, tree)


def test_reference_trees_are_solved_to_a_tenth_of_a_percent(shared):
    grid = paper_grid()
    controller = make_controller("smpc-2015", grid)
    for case in json.loads((shared / "reference" / "smpc_2015.json").read_text()):
        tree = ScenarioTree(case["parent"], case["probability"], np.c_[case["load"], case["wind"]])
        state = State({"battery": case["initial_energy"]}, {"diesel": case["initially_on"]})
        plan = controller.decide(state, Outlook(np.zeros((1, 1, 2)), tree)).plan
        assert true_cost(grid, plan, 0.95) == pytest.approx(case["optimum"], rel=1e-3)


def random_case(seed, renewable_droop=0.0, **storage_changes):
    rng = np.random.default_rng(seed)
    draw, count = rng.uniform, lambda least=1: range(rng.integers(least, 3))
    bus = lambda: str(rng.choice(["a", "b"]))  # noqa: E731
    grid = Microgrid(
        loads={"east": Load(bus="a"), "west": Load(bus="b")},
        renewables={
            f"wind{i}": Renewable(
                max_power=draw(0.5, 1.5), shortfall_cost=draw(0.1, 0.5), droop=renewable_droop, bus=bus()
            )
            for i in count()
        },
        generators={
            f"diesel{i}": Generator(
                min_power=draw(0.1, 0.3),
                max_power=draw(1, 1.3),
                running_cost=draw(0.1, 0.4),
                energy_cost=draw(1, 2),
                quadratic_cost=draw(0, 0.3),
                start_cost=draw(0, 0.4),
                stop_cost=draw(0, 0.2),
                droop=draw(0.5, 2),
                bus=bus(),
            )
            for i in count()
        },
        storage={
            f"battery{i}": Storage(
                max_charge=draw(0.4, 1),
                max_discharge=draw(0.4, 1),
                min_energy=0.1,
                max_energy=1.5,
                initial_energy=draw(0.2, 1.5),
                charge_efficiency=draw(0.85, 1),
                discharge_efficiency=draw(0.85, 1),
                quadratic_cost=draw(0, 0.1),
                wear_cost=draw(0, 0.1),
                bus=bus(),
                **storage_changes,
            )
            for i in count()
        },
        lines={"cable": Line(from_bus="a", to_bus="b", max_power=draw(0.6, 1))},
        lost_load_cost=1e4,
    )
    tree = TreeRecipe((2, 2) if seed % 2 else (3,), 2 + seed % 3 // 2).build(random_fan(grid, rng, load=0.65))
    return grid, State.initial(grid), tree


@pytest.mark.parametrize("seed", range(8))
def test_random_plants_match_the_literal_formulation(seed):
    grid, state, tree = random_case(seed)
    plan = solve(grid, state, tree, discount=0.95, binary_stages=2, cost_tolerance=2e-4)
    assert true_cost(grid, plan, 0.95) == pytest.approx(big_m_optimum(grid, state, tree, 0.95, 2), rel=1e-3)


@pytest.mark.parametrize("droop", ["linear", "saturating", "constant"])
@pytest.mark.parametrize("seed", range(8))
def test_the_plant_does_what_every_node_plans(droop, seed):
    limits = {"power_limits": PowerLimits(upper=[(0.8, 0)], lower=[(0.5, -0.8)])} if seed % 4 > 1 else {}
    grid, state, tree = random_case(seed, renewable_droop=0.7 * (seed > 3), **limits)
    plan = Optimiser(grid, Formulation(droop=droop), ControlSettings(gap=0.05)).solve(state, tree)
    controller = make_controller("smpc-2015" if droop == "linear" else "stochastic", grid)
    states = {0: state}
    for node in range(1, len(tree)):
        outcome = run_plant(grid, states[tree.parent[node]], controller.decision_before(plan, node), tree.values[node])
        states[node] = outcome.state
        for name in [*grid.generators, *grid.storage]:
            assert outcome.power[name] == pytest.approx(plan.power[name][node], abs=1e-4)
        assert outcome.state.energy == pytest.approx({name: plan.energy[name][node] for name in grid.storage}, abs=1e-4)
        if droop == "linear":
            assert outcome.power == pytest.approx({name: plan.power[name][node] for name in grid.units}, abs=1e-4)
            assert not any(outcome.excess.values())


@pytest.mark.parametrize("name", ["stochastic", "smpc-2015", "minimax", "saturating-minimax", "robust-commitment"])
@pytest.mark.parametrize("energy", [22.0, 100.0, 195.0])
def test_the_applied_setpoints_give_each_childs_plan(name, energy):
    grid, rng = village(), np.random.default_rng(int(energy))
    state = State({"battery": energy}, {"diesel": False})
    controller = make_controller(name, grid, ControlSettings(horizon=2, branching=(4,)))
    decision = controller.decide(state, Outlook(random_fan(grid, rng)))
    plan = decision.plan
    for child in plan.tree.children[0]:
        outcome = run_plant(grid, state, decision, plan.tree.values[child])
        assert outcome.power == pytest.approx({unit: power[child] for unit, power in plan.power.items()}, abs=1e-3)
        assert outcome.state.energy["battery"] == pytest.approx(plan.energy["battery"][child], abs=1e-3)


@pytest.mark.parametrize("segments", [2, 4, 8])
@pytest.mark.parametrize("energy", [5.7, 6.0])
def test_a_full_battery_burns_no_spare_wind(segments, energy):
    unit = Storage(
        max_charge=1, max_discharge=1, max_energy=6, loss=ConversionLoss(quadratic=0.09, constant=0.01), bus="battery"
    )
    grid, state = paper_grid(storage={"battery": unit}), State({"battery": energy}, {"diesel": False})
    plan = solve(grid, state, ScenarioTree.from_paths(np.tile([0.5, 1.8], (1, 6, 1))), loss_segments=segments)
    power = plan.power["battery"][1:]
    simulated = -0.5 * (power + 0.09 * power**2 + 0.01)
    chord_error = 0.5 * 0.09 * (2 / segments) ** 2 / 4
    assert np.abs(np.diff(plan.energy["battery"]) - simulated).max() <= chord_error + 1e-6


def test_power_and_setpoint_stay_in_the_polytope_at_both_ends():
    grid = village(storage={"battery": battery(power_limits=PowerLimits(upper=[(0.6, -10)]))})
    tree = TreeRecipe((3,), 3).build(random_fan(grid, np.random.default_rng(2)) * [1, 0.1])
    plan = solve(grid, State({"battery": 110.0}, {"diesel": False}), tree)
    energy = plan.energy["battery"]
    margin = (
        0.6 * np.minimum(energy, energy[tree.parent]) - 10 - np.maximum(plan.power["battery"], plan.setpoint["battery"])
    )
    assert margin[1:].min() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("level", "cost"), [(0, 55), (0.5, 70), (0.625, (80 + 0.5 * 60) / 1.5), (1, 80)])
def test_risk_measures_by_hand(level, cost):
    grid = village(
        storage={}, renewables={}, generators={"diesel": generator(running_cost=0, energy_cost=2, start_cost=0)}
    )
    tree = ScenarioTree.from_paths(np.array([30.0, 50, 60, 80])[:, None, None])
    assert solve(grid, State.initial(grid), tree, risk=risk_at(level)).objective == pytest.approx(cost, rel=1e-3)


def test_minimum_times_match_a_search_over_commitments():
    grid = village(storage={}, generators={"diesel": generator(min_up_time="90min", min_down_time="1h", start_cost=1)})
    wind = np.array([60, 0, 60, 60, 60, 0, 60, 0, 60, 60])
    plan = solve(grid, State.initial(grid), ScenarioTree.from_paths(np.c_[np.full(10, 50), wind][None]))

    def cost(on):
        text = "".join("00" + "".join(map(str, on)))
        if any(short in text for short in ("010", "0110", "101")):
            return np.inf
        needed = np.maximum(50 - wind, 0)
        return text.count("01") + 0.5 * np.where(on, 9 + 0.3 * np.maximum(needed, 30), 20 * needed).sum()

    assert true_cost(grid, plan) == pytest.approx(min(map(cost, product((0, 1), repeat=10))))


@pytest.mark.parametrize("name", ["stochastic", "prescient", "load-following", "cycle-charging"])
def test_the_spinning_reserve_starts_a_generator(name):
    values = np.tile([50.0, 0.0], (3, 1))
    for reserve, needed in ((20, False), (40, True)):
        grid, state = village(spinning_reserve=reserve), State({"battery": 200.0}, {"diesel": False})
        decision = make_controller(name, grid).decide(state, Outlook(values[None], actual=values))
        assert decision.on["diesel"] == needed
        assert run_plant(grid, state, decision, values[0]).reserve_shortfall == pytest.approx(0, abs=1e-6)


def test_with_no_solution_in_time_a_rule_takes_the_step_and_says_so():
    grid = village()
    state, outlook = State.initial(grid), Outlook(random_fan(grid, np.random.default_rng(0)))
    decision = make_controller("smpc-2015", grid, ControlSettings(time_limit=1e-9)).decide(state, outlook)
    assert decision.timed_out and "time limit" in decision.fallback
    assert decision.setpoints == make_controller("load-following", grid).decide(state, outlook).setpoints
    assert "load following took the step" in verify_decision(grid, state, outlook, decision)[1][0]


def test_a_search_that_is_cut_short_gives_its_best_solution():
    grid = village()
    tree = TreeRecipe((4, 2)).build(random_fan(grid, np.random.default_rng(2)) * [1, 0.4])
    optimiser = Optimiser(grid, Formulation(), ControlSettings(gap=0))
    plan = optimiser.solve(State.initial(grid), tree, options={"mip_max_improving_sols": 1})
    assert plan.timed_out
    assert plan.bound < plan.objective < np.inf


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_reused_model_gives_the_cost_of_a_fresh_one(warm_start):
    grid, rng = village(), np.random.default_rng(5)
    reused = Optimiser(grid, Formulation(), ControlSettings(gap=1e-6, warm_start=warm_start))
    for _ in range(15):
        tree = TreeRecipe((2,), 3).build(random_fan(grid, rng))
        state = State({"battery": rng.uniform(10, 210)}, {"diesel": bool(rng.integers(2))})
        assert reused.solve(state, tree).objective == pytest.approx(solve(grid, state, tree).objective, abs=1e-4)
