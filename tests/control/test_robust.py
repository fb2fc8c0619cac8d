"""Pratap et al. (2026), against the plant and against searches."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from control import (
    ControlSettings,
    Decision,
    Generator,
    Load,
    Microgrid,
    Outlook,
    Renewable,
    State,
    Storage,
    constant_setpoints,
    make_controller,
    run_plant,
)
from control.controllers.mpc import worst_and_best

EXACT = {"gap": 1e-6}


def plant(rng, must_run, stores=1):
    """A random plant under the assumptions of Proposition 1, if its generator must run."""
    value, energy, droop = rng.uniform(0, 1), rng.uniform(0, 1.5), rng.uniform(0.5, 2)
    return Microgrid(
        step="1h",
        loads={"load": Load()},
        renewables={"wind": Renewable(max_power=1.5, droop=rng.uniform(0.5, 2))},
        generators={
            "diesel": Generator(
                min_power=0.2,
                max_power=1,
                energy_cost=1,
                running_cost=0.2,
                start_cost=0.3,
                stop_cost=0.3,
                must_run=must_run,
            )
        },
        storage={
            f"battery{size}": Storage(
                max_charge=0.5 * size,
                max_discharge=0.6 * size,
                max_energy=1.5 * size,
                initial_energy=energy * size,
                energy_cost=value,
                droop=droop * size,
            )
            for size in range(1, stores + 1)
        },
        lost_load_cost=50,
    )


def random_outlook(rng, leads):
    lower, upper = np.sort(rng.uniform([0.2, 0], [1, 1.5], (2, leads, 2)), axis=0)
    return Outlook(np.stack([lower, upper]), bounds=(lower, upper))


def cost_on_plant(grid, commitments, path, setpoints=None):
    state, cost = State.initial(grid), 0.0
    for step, (on, values) in enumerate(zip(commitments, path, strict=True)):
        chosen = constant_setpoints(grid) if setpoints is None else setpoints[step]
        outcome = run_plant(grid, state, Decision({"diesel": on}, chosen, saturating=True), values)
        state, cost = outcome.state, cost + outcome.operating_cost + grid.lost_load_price * outcome.unserved
    return cost


def best_dispatch(grid, commitments, path):
    """The least cost under fixed commitments, as a linear program in generator, wind, unserved and storage powers."""
    steps, stores, on = len(path), list(grid.storage.values()), np.array(commitments, dtype=float)
    prices = [1, 0, 50, *(unit.energy_cost for unit in stores)]
    bounds = [*zip(0.2 * on, on, strict=True), *((0, wind) for wind in path[:, 1]), *[(0, None)] * steps]
    bounds += [(-unit.max_charge, unit.max_discharge) for unit in stores for _ in range(steps)]
    drawn = np.kron(np.eye(len(prices))[3:], np.tri(steps))
    room = np.repeat([[unit.initial_energy, unit.max_energy - unit.initial_energy] for unit in stores], steps, axis=0)
    balance = np.tile(np.eye(steps), len(prices))
    result = linprog(np.repeat(prices, steps), np.vstack([drawn, -drawn]), room.T.ravel(), balance, path[:, 0], bounds)
    return result.fun + 0.2 * on.sum() + 0.3 * np.abs(np.diff(on, prepend=0)).sum()


@given(st.integers(0, 10_000), st.integers(1, 2))
def test_proposition_1_constant_setpoints_cost_what_the_prescient_optimum_costs(seed, stores):
    rng = np.random.default_rng(seed)
    grid, path = plant(rng, must_run=True, stores=stores), random_outlook(rng, 6).fan[0]
    assert cost_on_plant(grid, [True] * 6, path) == pytest.approx(best_dispatch(grid, [True] * 6, path), abs=1e-6)
    controller = make_controller("prescient", grid, ControlSettings(discount=1, **EXACT))
    plan = controller.decide(State.initial(grid), Outlook(path[None], actual=path)).plan
    assert plan.objective == pytest.approx(cost_on_plant(grid, [True] * 6, path), abs=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_under_its_assumptions_the_minimum_regret_is_zero(seed):
    rng = np.random.default_rng(seed)
    grid = plant(rng, must_run=True)
    controller = make_controller("minimum-regret", grid, ControlSettings(**EXACT))
    assert controller.decide(State.initial(grid), random_outlook(rng, 3)).regret == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_robust_commitment_equals_a_search_over_all_commitments(seed):
    rng = np.random.default_rng(seed)
    grid, outlook = plant(rng, must_run=False), random_outlook(rng, 5)
    bounds = worst_and_best(grid, ControlSettings(), outlook, 5)

    def worst_cost(commitments):
        return max(cost_on_plant(grid, commitments, path) for path in bounds)

    plan = (
        make_controller("robust-commitment", grid, ControlSettings(**EXACT)).decide(State.initial(grid), outlook).plan
    )
    least = min(map(worst_cost, product((False, True), repeat=5)))
    assert worst_cost(plan.on["diesel"][plan.tree.scenarios[0]]) == pytest.approx(least, abs=1e-3)
    assert plan.objective == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_minimum_regret_equals_a_search_over_all_commitments(seed):
    rng = np.random.default_rng(seed)
    grid, outlook = plant(rng, must_run=False), random_outlook(rng, 3)
    state, sequences = State.initial(grid), list(product((False, True), repeat=3))
    paths = np.linspace(*worst_and_best(grid, ControlSettings(), outlook, 3), 3)
    optima = np.array([min(best_dispatch(grid, on, path) for on in sequences) for path in paths])
    controller = make_controller("minimum-regret", grid, ControlSettings(**EXACT))
    decision = controller.decide(state, outlook)

    chosen = [controller.decision_before(decision.plan, node) for node in decision.plan.tree.scenarios[0]]
    on, setpoints = [each.on["diesel"] for each in chosen], [each.setpoints for each in chosen]
    assert max([cost_on_plant(grid, on, path, setpoints) for path in paths] - optima) == pytest.approx(
        decision.regret, abs=1e-3
    )

    # Free dispatch in each scenario can only do better than shared setpoints, and the constant ones only worse.
    floor = min(max([best_dispatch(grid, on, path) for path in paths] - optima) for on in sequences)
    ceiling = min(max([cost_on_plant(grid, on, path) for path in paths] - optima) for on in sequences)
    assert floor - 1e-3 <= decision.regret <= ceiling + 1e-3

    def update(model, state, tree):
        model.wanted.store_values(dict(enumerate(map(int, sequences[len(searched)]))))

    def commit(model):
        model.wanted = pyo.Param(model.decisions, mutable=True, initialize=0)
        model.committed = pyo.Constraint(model.decisions, rule=lambda m, d: m.unit["diesel"].on[d] == m.wanted[d])

    controller.extend(commit, update)
    searched = []
    for _ in sequences:
        searched.append(controller.optimiser.solve(state, decision.plan.tree, offsets=-optima).objective)
    assert decision.regret == pytest.approx(min(searched), abs=1e-3)


def test_bounds_may_be_given_as_errors_about_the_mean():
    grid = plant(np.random.default_rng(0), must_run=False)
    outlook = Outlook(np.array([[[0.4, 0.1]], [[0.6, 0.3]]]))
    worst, best = worst_and_best(grid, ControlSettings(interval=1, error_bounds={"wind": (0.5, 0.25)}), outlook, 1)
    np.testing.assert_allclose([worst[0], best[0]], [[0.6, 0], [0.4, 0.45]])
