import shutil
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from control import ControlError, ControlSettings, State
from control.hindsight.hints import commitment_hint
from control.model.formulation import Formulation, TerminalCost
from control.model.parameters import Parameters, ParametricArray
from control.model.risk import WorstCase
from control.solving.arrays import ModelArrays, VariableColumns
from control.solving.highs import Highs, SolveStatus
from control.solving.optimiser import Optimiser
from scenarios import ScenarioTree, TreeRecipe
from tests.control.plants import generator, random_fan, village


def small_model():
    model = pyo.ConcreteModel()
    model.entered = pyo.Param(range(2), mutable=True, initialize=1)
    model.own = pyo.Param(mutable=True, initialize=1)
    model.x, model.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    model.objective = pyo.Objective(expr=model.x + 2 * model.y)
    return model


def test_arrays_hold_what_pyomo_would_evaluate():
    model = small_model()
    parameters, (a, b), c = Parameters(model), model.entered.values(), model.own
    terms = [3, a, -(a + 2) * (b - c) * a, (a + b) / 4, a / b, 2 * pyo.exp(c) + b, (a - c) ** 2]
    numbers = ParametricArray(parameters, terms)
    for a, b, c in np.random.default_rng(0).uniform(1, 2, (3, 3)):
        parameters[model.entered], model.own.value = [a, b], c
        by_hand = [3, a, -(a + 2) * (b - c) * a, (a + b) / 4, a / b, 2 * np.exp(c) + b, (a - c) ** 2]
        assert numbers.at(parameters.vector()) == pytest.approx(by_hand)


@pytest.mark.parametrize("where", ["product", "objective"])
def test_a_nonlinear_term_is_refused_by_name(where):
    model = small_model()
    if where == "objective":
        model.objective.expr += model.x**2
    else:
        model.product = pyo.Constraint(expr=model.x * model.y >= 1)
    with pytest.raises(ControlError, match=f"{where} has the nonlinear term"):
        ModelArrays(model, Parameters(model), VariableColumns(model))


def test_a_fixed_variable_keeps_its_value():
    model = small_model()
    model.enough = pyo.Constraint(expr=model.x + model.y >= 3)
    model.y.fix(1)
    result = Highs({}).solve(ModelArrays(model, Parameters(model), VariableColumns(model)).program())
    assert (result.values.tolist(), result.objective) == ([2, 1], 4)


def test_a_solution_found_as_time_runs_out_still_gets_its_setpoints(monkeypatch):
    grid = village()
    tree = TreeRecipe((4,), 2).build(random_fan(grid, np.random.default_rng(1)) * [1, 0.3])
    form, state = Formulation(droop="saturating"), State.initial(grid)
    unhurried = Optimiser(grid, form, ControlSettings()).solve(state, tree)
    solve, now = Highs.solve, [0.0]

    def first_takes_all_the_time(self, program, seconds, start):
        result, was_first, now[0] = solve(self, program, seconds, start), now[0] == 0, 1e3
        return replace(result, status=SolveStatus.TIMED_OUT) if was_first else result

    monkeypatch.setattr("control.solving.search.time.monotonic", lambda: now[0])
    monkeypatch.setattr(Highs, "solve", first_takes_all_the_time)
    plan = Optimiser(grid, form, ControlSettings()).solve(state, tree)
    assert plan.timed_out
    assert plan.objective == pytest.approx(unhurried.objective, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_trying_commitments_in_turn_equals_branch_and_bound(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    grid = village(generators={"large": generator(), "small": generator(min_power=10, max_power=40, running_cost=4)})
    tree = TreeRecipe((4,)).build(random_fan(grid, rng) * [1, 0.3])
    energy = np.broadcast_to(np.linspace(20, 200, 5), (len(tree.leaves), 4, 5))
    cost = rng.uniform(0, 5, (1, 4, 1)) + rng.uniform(5e-4, 2e-3) * (200 - energy) ** 2
    terminal = TerminalCost(
        np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (len(tree) - 1, 1, 1)), energy, cost, 1.0, ("battery",)
    )
    state = State({"battery": rng.uniform(20, 60)}, {"large": False, "small": True})
    optimiser = Optimiser(grid, Formulation(droop="saturating"), ControlSettings(gap=1e-7))
    in_turn = optimiser.solve(state, tree, terminal=terminal)
    monkeypatch.setattr("control.solving.backends.FEW", 0)
    assert in_turn.objective == pytest.approx(optimiser.solve(state, tree, terminal=terminal).objective, abs=1e-4)
    assert in_turn.bound <= in_turn.objective + 1e-6


@pytest.mark.parametrize("most_nodes", [400, 4])
@pytest.mark.parametrize("seed", range(5))
def test_branching_in_the_order_of_time_finds_the_optimum_of_highs(monkeypatch, seed, most_nodes):
    monkeypatch.setattr("control.solving.branching.MOST_NODES", most_nodes)
    grid = village(generators={"large": generator(), "small": generator(min_power=10, max_power=40, running_cost=4)})
    tree = TreeRecipe((2, 2), 3).build(random_fan(grid, np.random.default_rng(seed)) * [1, 0.4])
    optimiser, state = Optimiser(grid, Formulation(), ControlSettings(gap=1e-7)), State.initial(grid)
    ours, theirs = optimiser.solve(state, tree), optimiser.solve(state, tree, options={"mip_max_nodes": 10**6})
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-4)
    assert ours.bound <= theirs.objective + 1e-6 and not ours.timed_out


@pytest.mark.parametrize("droop", ["saturating", "constant"])
@pytest.mark.parametrize("seed", range(3))
def test_a_hint_has_a_true_bound_and_changes_no_cost(droop, seed):
    grid, form = village(), Formulation(droop=droop, open_loop=True, risk=WorstCase())
    path = random_fan(grid, np.random.default_rng(seed), 1, 16)[0] * [1, 0.5]
    tree, state = ScenarioTree.from_paths([path * [0.9, 1.2], path]), State.initial(grid)
    optimiser, hint = Optimiser(grid, form, ControlSettings(gap=1e-4)), commitment_hint(grid, form, state, tree)
    least = optimiser.solve(state, tree).objective
    assert hint.bound == pytest.approx(least, abs=hint.ties)
    for tried in (hint, replace(hint, on=~hint.on)):
        assert optimiser.solve(state, tree, hint=tried).objective == pytest.approx(least, abs=2 * hint.ties)


@pytest.mark.parametrize(("solver", "program"), [("glpk", "glpsol"), ("scip", "scip")])
def test_a_solution_at_the_gap_is_taken_from_a_solvers_executable(monkeypatch, solver, program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    monkeypatch.setattr("control.solving.backends.find_solver", lambda name: (name, pyo.SolverFactory(name)))
    grid = village(generators={name: generator(max_power=size) for name, size in (("a", 40), ("b", 55), ("c", 70))})
    tree = TreeRecipe((3, 2), 6).build(random_fan(grid, np.random.default_rng(1), load=130))
    exact, rough = (
        Optimiser(grid, Formulation(), ControlSettings(**keys)).solve(State.initial(grid), tree)
        for keys in ({}, {"solver": solver, "gap": 0.2})
    )
    assert not rough.timed_out
    assert 0.995 * exact.objective <= rough.objective <= exact.objective / 0.8


@pytest.mark.parametrize("seed", range(3))
def test_a_large_tree_by_subtrees_is_near_the_proven_optimum_and_says_how_near(seed):
    small = generator(min_power=10, max_power=40, running_cost=4, min_up_time="1h")
    grid = village(generators={"large": generator(), "small": small})
    tree = TreeRecipe((4, 2), 4).build(random_fan(grid, np.random.default_rng(seed)) * [1, 0.3])
    state = State({"battery": 50.0}, {"large": False, "small": False})
    quick, proven = (
        Optimiser(grid, Formulation(), ControlSettings(gap=gap)).solve(state, tree) for gap in (5e-4, 1e-4)
    )
    assert proven.is_proven and not (quick.is_proven or quick.timed_out)
    assert quick.bound <= proven.objective <= quick.objective + 1e-6 <= 1.01 * proven.objective
    assert quick.unproven_gap == pytest.approx(1 - quick.bound / quick.objective)
