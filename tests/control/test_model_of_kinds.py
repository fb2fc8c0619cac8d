"""Each kind's block of the model, against hand calculations."""

from datetime import datetime

import numpy as np
import pytest

from control import ControlSettings, Link, Load, Outage, Renewable, Sink, State, Storage, run_plant
from control.controllers.mpc import TreeMpc
from control.model.formulation import Formulation, TerminalCost
from control.solving.optimiser import Optimiser
from scenarios import ScenarioTree, TreeRecipe
from tests.control.plain_model import random_plant
from tests.control.plants import battery, generator, random_fan, village

MIDNIGHT = datetime(2024, 1, 1)


def solve(grid, paths, state=None, terminal=None, **form):
    initial = State.initial(grid)
    state = state or State(initial.energy, initial.on, time=MIDNIGHT)
    tree = paths if isinstance(paths, ScenarioTree) else ScenarioTree.from_paths(np.array(paths, dtype=float, ndmin=3))
    form = Formulation(**{"droop": "free", "break_ties": False} | form)
    return Optimiser(grid, form, ControlSettings(gap=1e-9)).solve(state, tree, terminal=terminal)


def test_free_dispatch_shares_only_the_commitment():
    plan = solve(village(storage={}), [[[50, 0]], [[50, 150]]])
    assert plan.on["diesel"][1:].all()
    assert plan.setpoint["diesel"][1:] == pytest.approx([50, 30])
    assert plan.objective == pytest.approx(4 + 0.5 * (9 + 0.3 * 40))


@pytest.mark.parametrize(("worth", "used"), [(0.1, "slow"), (0.25, "fast")])
def test_each_store_is_drawn_by_its_own_terminal_cost(worth, used):
    grid = village(storage={"fast": battery(), "slow": battery()})
    energy = np.array([[20.0, 200.0]])
    own = {("slow",): (energy, worth * (200 - energy))}
    terminal = TerminalCost(np.array([[[False]]]), energy[None], 0.2 * (200 - energy[None]), 1.0, ("fast",), own)
    plan = solve(grid, [[40, 0]], terminal=terminal)
    assert plan.power[used][1] >= 40 - 1e-6
    moved = plan.power[used][1] / 2
    assert plan.objective == pytest.approx(
        140 * (0.2 + worth) + moved * min(worth, 0.2) - (moved - 20) * max(worth, 0.2)
    )


def test_a_link_follows_the_clock_and_never_trades_both_ways():
    link = Link(max_import=60, max_export=20, import_price={"00:00": 0.1, "00:30": 0.3}, export_price=0.2)
    plan = solve(village(storage={}, generators={}, links={"cable": link}), [[30, 0], [30, 100], [30, 10]])
    assert plan.power["cable"][1:] == pytest.approx([30, -20, 20])
    assert plan.objective == pytest.approx(0.5 * (3 - 4 + 6))


def test_a_sink_earns_its_value_until_its_outage():
    sink = Sink(max_power=25, value=0.08, outages=[Outage(start="2024-01-01 00:30")])
    plan = solve(village(storage={}, sinks={"boiler": sink}), [[30, 100], [30, 100]])
    assert plan.power["boiler"][1:] == pytest.approx([-25, 0])
    assert plan.objective == pytest.approx(-1)


def test_a_full_reservoir_spills_but_swallows_no_surplus():
    lake = battery(initial_energy=200, inflow=50)
    plan = solve(village(storage={"lake": lake}, generators={"diesel": generator(must_run=True)}), [[10, 0]])
    assert (plan.energy["lake"][1], plan.power["lake"][1], plan.surplus[1]) == pytest.approx((200, 0, 20))


def test_a_tank_that_runs_dry_has_unserved_load():
    tank = Storage(max_charge=40, max_discharge=0, max_energy=100, initial_energy=20, outflow=30)
    plan = solve(village(storage={"tank": tank}, generators={}), [[0, 0], [0, 4], [0, 0]])
    assert plan.unserved[1:] == pytest.approx([0, 16, 30])


@pytest.mark.parametrize(
    ("changes", "running"),
    [
        ({}, 1),
        ({"loads": {"load": Load(reserve_share=0.4)}}, 1),
        ({"loads": {"load": Load(reserve_share=0.4)}, "spinning_reserve": 10}, 2),
        ({"renewables": {"wind": Renewable(max_power=150, reserve_share=0.5)}, "spinning_reserve": 35}, 2),
        ({"reserve_largest_unit": True}, 2),
        ({"reserve_largest_unit": True, "storage": {"battery": battery(initial_energy=200, wear_cost=1)}}, 1),
        ({"min_generators_on": 3}, 3),
        ({"min_generators_on": 3, "storage": {"battery": battery(initial_energy=20, grid_forming=True)}}, 1),
    ],
)
def test_the_reserve_and_the_least_number_decide_how_many_run(changes, running):
    grid = village(**{"storage": {}, "generators": dict.fromkeys("abc", generator())} | changes)
    assert sum(on[1] for on in solve(grid, [[100, 40]]).on.values()) == running


def test_a_start_is_ordered_ahead_and_paid_for():
    plan = solve(village(storage={}, generators={"diesel": generator(start_time="1h")}), [[50, 60]] * 3 + [[50, 0]])
    assert plan.on["diesel"][1:].tolist() == [False, True, True, True]
    assert plan.objective == pytest.approx(4 + 1.5 * 9 + 0.5 * 0.3 * 50)


@pytest.mark.parametrize(("since", "lost"), [(None, 50 / 3), (1 / 12, (50 - 55 / 2) / 3), (1.0, 0)])
def test_load_is_lost_until_a_start_within_the_step_takes_effect(since, lost):
    grid = village(storage={}, generators={"diesel": generator(start_time="10min", max_power=55)})
    state = State({}, {"diesel": since is not None}, {"diesel": since or 5.0})
    assert solve(grid, [[50, 0]], state).unserved[1] == pytest.approx(lost, abs=1e-6)


def test_an_outage_ends_a_minimum_time():
    unit = generator(
        min_up_time="2h", min_down_time="1h", outages=[Outage(start="2024-01-01 00:30", end="2024-01-01 01:00")]
    )
    plan = solve(village(storage={}, generators={"diesel": unit}), [[50, 0], [50, 0], [0, 0], [50, 0]])
    assert plan.on["diesel"][1:].tolist() == [True, False, False, True]


def test_the_like_generator_that_has_run_least_starts_and_one_that_runs_is_kept():
    grid = village(storage={}, generators=dict.fromkeys("abc", generator(start_cost=0)))
    hours = {"a": 30.0, "b": 10.0, "c": 20.0}
    for running, load, expected in (("", 50, "b"), ("a", 50, "a"), ("a", 150, "ab"), ("abc", 150, "bc")):
        plan = solve(grid, [[load, 0]], State({}, {name: name in running for name in "abc"}, running_hours=hours))
        assert "".join(name for name, on in plan.on.items() if on[1]) == expected


@pytest.mark.parametrize("seed", range(6))
def test_ordering_like_generators_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    times = {"min_up_time": "90min", "min_down_time": "1h"} if seed % 2 else {}
    sets = [
        {name: generator(min_power=20, max_power=30 + apart * k, **times) for k, name in enumerate("abcd")}
        for apart in (0, 1e-9)
    ]
    grid, unlike = (village(storage={}, generators=generators) for generators in sets)
    tree = TreeRecipe((2,), 5).build(random_fan(grid, rng) * [1, 0.3])
    state = State({}, {name: rng.random() < 0.5 for name in "abcd"}, {name: rng.uniform(0, 2) for name in "abcd"})
    assert solve(grid, tree, state).objective == pytest.approx(solve(unlike, tree, state).objective)


def test_a_generator_runs_on_until_its_relief_takes_load():
    sets = {"dear": generator(running_cost=90), "cheap": generator(start_time="2min")}
    plan = solve(village(storage={}, generators=sets), [[50, 0]], State({}, {"dear": True, "cheap": False}))
    assert (plan.on["dear"][1], plan.on["cheap"][1], plan.unserved[1]) == (False, True, pytest.approx(0))


@pytest.mark.parametrize("droop", ["linear", "saturating", "constant"])
@pytest.mark.parametrize("seed", range(10))
def test_the_plant_does_what_each_node_plans_with_every_kind(droop, seed):
    grid, state, values = random_plant(seed, 2)
    fan = values * np.random.default_rng(seed).uniform(0.8, 1.2, (20, *values.shape))
    tree = TreeRecipe((3,), 2).build(fan)
    controller = TreeMpc(grid, ControlSettings(gap=0.02), Formulation(droop=droop))
    plan, states = controller.optimiser.solve(state, tree), {0: state}
    for node in range(1, len(tree)):
        outcome = run_plant(grid, states[tree.parent[node]], controller.decision_before(plan, node), tree.values[node])
        states[node] = outcome.state
        assert not outcome.overridden
        assert outcome.power == pytest.approx({name: power[node] for name, power in plan.power.items()}, abs=1e-3)
        assert outcome.state.energy == pytest.approx({name: plan.energy[name][node] for name in grid.storage}, abs=1e-3)
        assert outcome.unserved == pytest.approx(plan.unserved[node], abs=1e-3)
