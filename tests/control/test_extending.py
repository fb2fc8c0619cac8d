from dataclasses import replace
from datetime import datetime

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from control import ControlError, ControlSettings, Outlook, State, make_controller
from control.model.formulation import Formulation
from control.solving.optimiser import Optimiser, write_model
from tests.control.big_m import big_m_optimum
from tests.control.plants import battery, generator, random_fan, true_cost, village
from tests.control.test_model import random_case

SMALL = ControlSettings(horizon=3, branching=(3,), gap=1e-7)


def calm_step(seed=0, energy=25.0):
    fan = random_fan(village(), np.random.default_rng(seed)) * [1, 0.1]
    return State({"battery": energy}, {"diesel": False}), Outlook(fan, actual=fan[0])


@pytest.mark.parametrize("name", ["stochastic", "smpc-2015", "prescient", "minimum-regret"])
def test_an_added_constraint_holds_in_every_later_solve(name):
    def keep_charge(model):
        model.kept = pyo.Constraint(model.nodes, rule=lambda m, node: m.unit["battery"].energy[node] >= 95)

    controller = make_controller(name, village(), SMALL)
    assert controller.decide(*calm_step(0, 100.0)).plan.energy["battery"].min() < 90
    assert not controller.is_extended
    controller.extend(keep_charge)
    assert controller.is_extended
    for seed in range(2):
        assert controller.decide(*calm_step(seed, 100.0)).plan.energy["battery"].min() >= 95 - 1e-6


def test_an_added_variable_and_cost_follow_a_parameter_that_is_set_for_each_solve():
    def charge_for_peak(model):
        model.peak_price, model.peak = pyo.Param(mutable=True, initialize=0), pyo.Var()
        model.above = pyo.Constraint(model.nodes, rule=lambda m, node: m.peak >= m.unit["diesel"].power[node])
        model.cost[1] += model.peak_price * model.peak

    def set_price(model, state, tree):
        model.peak_price = tree.values[1, 0] / 100

    grid = village(storage={})
    controller = make_controller("prescient", grid, ControlSettings(discount=1))
    controller.extend(charge_for_peak, set_price)
    for first in (40.0, 50.0):
        values = np.array([[first, 0], [70, 0]])
        plan = controller.decide(State.initial(grid), Outlook(values[None], actual=values)).plan
        assert plan.objective == pytest.approx(4 + 9 + 0.15 * (first + 70) + first / 100 * 70, abs=0.01)


def test_an_extension_is_built_once_for_each_model():
    controller, built = make_controller("stochastic", village(), SMALL), []
    controller.extend(built.append)
    controller.decide(*calm_step())
    assert len(built) == len(set(map(id, built))) > 0


@pytest.mark.parametrize("name", ["power_balance", "total"])
def test_a_name_that_the_model_uses_is_refused(name):
    controller = make_controller("prescient", village())
    controller.extend(lambda model: setattr(model, name, pyo.Var()))
    with pytest.raises(ControlError, match=f"'{name}' is used twice"):
        controller.decide(*calm_step())


def square_cost(model):
    for node in model.nodes:
        model.cost[node] += 0.01 * model.unit["diesel"].power[node] ** 2


def test_a_quadratic_cost_is_refused_by_highs_and_taken_by_scip():
    grid, values = village(storage={}), np.array([[50.0, 0]])
    step = State.initial(grid), Outlook(values[None], actual=values)
    highs, scip = (make_controller("prescient", grid, ControlSettings(discount=1, solver=s)) for s in ("highs", "scip"))
    highs.extend(square_cost)
    scip.extend(square_cost)
    with pytest.raises(ControlError, match=r'nonlinear term .* control.solver = "scip"'):
        highs.decide(*step)
    assert scip.decide(*step).plan.objective == pytest.approx(4 + 0.5 * (9 + 15) + 25, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_scip_takes_the_true_quadratic_costs(seed):
    grid, state, tree = random_case(seed)
    grid = grid.model_copy(update={"lost_load_cost": 100})  # SCIP's tolerance on lost load is priced too
    form = Formulation(discount=0.95, binary_stages=2, break_ties=False, cost_tolerance=1.0)
    plan = Optimiser(grid, form, ControlSettings(solver="scip", gap=1e-6)).solve(state, tree)
    assert plan.objective == pytest.approx(big_m_optimum(grid, state, tree, 0.95, 2), rel=1e-4)
    assert plan.objective == pytest.approx(true_cost(grid, plan, 0.95), rel=1e-4)


@pytest.mark.parametrize("solver", ["scip", "appsi_highs"])
def test_other_solvers_decide_as_highs_does(solver):
    ours, theirs = (
        make_controller("stochastic", village(), SMALL.model_copy(update={"solver": s})) for s in ("highs", solver)
    )
    for seed in range(2):
        expected, decision = ours.decide(*calm_step(seed)), theirs.decide(*calm_step(seed))
        assert (decision.on, decision.fallback) == (expected.on, None)
        assert decision.plan.objective == pytest.approx(expected.plan.objective, rel=1e-3)


def test_a_time_out_of_another_solver_is_reported():
    decision = make_controller(
        "smpc-2015", village(), ControlSettings(solver="scip", time_limit=1e-6, horizon=3)
    ).decide(*calm_step())
    assert decision.timed_out


@pytest.mark.parametrize(("solver", "cause"), [("sip", "not a solver that Pyomo knows"), ("baron", "not installed")])
def test_a_solver_that_is_not_there_is_named(solver, cause):
    with pytest.raises(ControlError, match=f"'{solver}', which is {cause}"):
        make_controller("smpc-2015", village(), ControlSettings(solver=solver))


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("name", ["stochastic", "smpc-2015"])
def test_a_written_model_has_the_optimum_of_the_plan(tmp_path, name, suffix):
    controller, path = make_controller(name, village(), SMALL), tmp_path / f"step.{suffix}"
    write_model(controller.model(*calm_step()), path)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-7)
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(controller.decide(*calm_step()).plan.objective, rel=1e-5)
    assert "unit(battery)_energy(1)" in path.read_text()
    with pytest.raises(ControlError, match=r"\.lp or \.mps"):
        write_model(None, tmp_path / "step.txt")


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_an_impossible_model_is_saved_and_a_rule_takes_the_step(tmp_path, monkeypatch, solver):
    monkeypatch.setenv("SKERRY_FAILED_MODELS", str(tmp_path / "failed"))
    controller = make_controller("prescient", village(), ControlSettings(solver=solver))
    controller.extend(lambda m: m.add_component("too_full", pyo.Constraint(expr=m.unit["battery"].energy[1] >= 150)))
    decision = controller.decide(*calm_step())
    (saved,) = (tmp_path / "failed").iterdir()
    assert "infeasible" in decision.fallback and str(saved) in decision.fallback
    assert "too_full" in saved.read_text()


@pytest.mark.parametrize("name", ["stochastic", "smpc-2015", "robust-commitment", "minimum-regret"])
def test_each_variable_and_constraint_has_a_doc(name):
    limits = {"upper": [(0.5, 10)]}
    keys = {"min_energy": 50, "max_energy": 150, "target_energy": 100, "wear_cost": 0.1}
    grid = village(
        generators={
            n: generator(quadratic_cost=1e-3, start_time="40min", min_up_time="2h", min_down_time="2h") for n in "ab"
        },
        storage={"battery": battery(charge_efficiency=0.9, inflow=1, outflow=2, band_cost=1, power_limits=limits)},
        sinks={"boiler": {"max_power": 9}},
        links={"cable": {"max_import": 9, "max_export": 9, "import_price": 0.1, "export_price": 0.2}},
        events=[{"name": "All", "start": "01:00", "end": "02:00", "set": {"storage": {"battery": keys}}}],
        spinning_reserve=5,
        min_generators_on=1,
    )
    controller = make_controller(name, grid, ControlSettings(horizon=2, risk_level=0.5, lookahead="2h"))
    state = replace(State.initial(grid), time=datetime(2026, 1, 1))
    model = controller.model(state, Outlook(random_fan(grid, np.random.default_rng(0))))
    parts = list(model.component_objects((pyo.Var, pyo.Constraint, pyo.Param, pyo.Expression, pyo.Objective)))
    assert len(parts) > 80
    assert [part.name for part in parts if not part.doc] == []
