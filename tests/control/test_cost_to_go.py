"""Bellman's recursion against brute force along a chain, and against HiGHS on a tree."""

from dataclasses import replace
from datetime import datetime, timedelta
from itertools import product

import numpy as np
import pytest

from control import ControlSettings, Link, Outage, Outlook, Readings, State, make_controller
from control.cost_to_go.commitments import list_commitments
from control.cost_to_go.lookahead import CostToGo, Lookahead, SolvedChain
from control.cost_to_go.recursion import Recursion
from control.cost_to_go.staging import Staging
from control.cost_to_go.tree import solve_tree
from control.model.formulation import Formulation, TerminalCost
from control.solving.optimiser import Optimiser
from scenarios import ScenarioTree, TreeRecipe
from tests.control.plants import at, battery, certain, generator, random_fan, village

REACTING = {"dispatch_step": "5min", "auto_start": True}
START = datetime(2024, 1, 1)
FINAL_PRICE = 0.3


def brute_force(grid, values, chances, lead, now, was_on, energy, more_powers):
    """The least expected cost after a lead, for an array of energies: every commitment is tried, with no grid.

    It is written from the docs, for one battery and generators of one marginal cost. The battery tries the powers of
    the three strategies, and so many more.
    """
    store, units, hours = grid.storage["battery"], list(grid.generators.values()), grid.hours
    if lead + 1 == len(values):
        return FINAL_PRICE * (store.max_energy - energy)
    most = np.minimum(store.max_discharge, (energy - store.min_energy) * store.discharge_efficiency / hours)[..., None]
    least = np.maximum(-store.max_charge, (energy - store.max_energy) / store.charge_efficiency / hours)[..., None]
    expected = 0
    for then, (load, wind) in enumerate(values[lead + 1]):
        options = []
        for on in product([False, True], repeat=len(units)):
            running = [unit for unit, runs in zip(units, on, strict=True) if runs]
            low, high = sum(unit.min_power for unit in running), sum(unit.max_power for unit in running)
            spread = np.linspace(-store.max_charge, store.max_discharge, more_powers)
            power = np.clip([0, load - wind - low, load - wind - high, *spread], least, most)
            made = np.clip(load - wind - power, low, high)
            shed, dumped = np.maximum(load - wind - power - made, 0), np.maximum(made + power - load, 0)
            rate = sum(unit.running_cost for unit in running) + 0.3 * made + store.wear_cost * np.maximum(power, 0)
            cost = hours * (rate + grid.lost_load_price * shed + grid.surplus_price * dumped)
            cost += sum(unit.start_cost for unit, new, old in zip(units, on, was_on, strict=True) if new > old)
            drained = np.maximum(power / store.discharge_efficiency, power * store.charge_efficiency)
            later = brute_force(
                grid, values, chances, lead + 1, then, on, energy[..., None] - hours * drained, more_powers
            )
            options.append((cost + later).min(axis=-1))
        expected += chances[lead, now, then] * np.min(options, axis=0)
    return expected


def random_chain(seed):
    rng = np.random.default_rng(seed)
    generators = {"large": generator(start_cost=rng.uniform(0, 6))}
    if seed % 2:
        generators["small"] = generator(min_power=10, max_power=40, running_cost=4, start_cost=rng.uniform(0, 3))
    efficiencies = dict(zip(("charge_efficiency", "discharge_efficiency"), rng.uniform(0.85, 1, 2), strict=True))
    store = battery(max_energy=rng.uniform(80, 200), wear_cost=rng.uniform(0, 0.03), **efficiencies)
    grid = village(generators=generators, storage={"battery": store}, auto_start=True)
    values = rng.uniform([40, 0], [95, 70], (4, 2, 2))
    return grid, values, rng.dirichlet([2, 2], (4, 2))


def recursion_along(grid, values, chances):
    recursion, hours = Recursion(grid), np.full(len(values), grid.hours)
    offers = recursion.offers(values, None, grid.hours, None)
    commitments = list_commitments(grid, State.initial(grid), offers[:, 0])
    stages = recursion.chain_stages(offers, chances, hours.cumsum() - hours, hours)
    room = [recursion.full_span[group, 1] - recursion.energies(group) for group in range(2)]
    final = FINAL_PRICE * (room[0] + room[1][:, None]).ravel()
    return recursion, commitments, recursion.solve_chain(stages, commitments, final)


@pytest.mark.parametrize("seed", range(8))
def test_the_cost_to_go_is_within_one_percent_of_brute_force(seed, monkeypatch):
    grid, values, chances = random_chain(seed)
    recursion, commitments, usual = recursion_along(grid, values, chances)
    monkeypatch.setattr("control.cost_to_go.recursion.LEVELS", 401)
    fine = recursion_along(grid, values, chances)[2]
    for index in (0, -1):
        start = grid, values, chances, 0, 0, commitments[index], recursion.energies(0)[::4]
        assert fine[0, 0, index, ::40] == pytest.approx(brute_force(*start, 0), rel=0.01)
        # Where a start only just becomes needed, V jumps. A single level there may miss by more, through
        # interpolation or for want of a power between the strategies'.
        assert np.abs(usual[0, 0, index, ::4] / brute_force(*start, 9) - 1).mean() < 0.01


@pytest.mark.parametrize("seed", range(12))
def test_leaving_oversized_commitments_untried_hardly_raises_the_cost_to_go(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes = {name: rng.uniform(30, 160) for name in "abc"} | {"d": 150}
    fleet = {
        name: generator(min_power=0.3 * size, max_power=size, running_cost=0.1 * size, start_cost=rng.uniform(1, 12))
        for name, size in sizes.items()
    }
    grid = village(generators=fleet, **(REACTING if seed % 2 else {}))
    fan = random_fan(grid, rng, leads=24) * [1, 0.5]
    pruned = Lookahead(grid).solve(State.initial(grid), fan).solved
    monkeypatch.setattr("control.cost_to_go.lookahead.find_oversized", lambda *_: (np.zeros(0, dtype=bool), np.inf))
    whole = Lookahead(grid).solve(State.initial(grid), fan).solved
    kept = ~pruned.stages.is_oversized
    assert 0 < kept.sum() < len(kept)
    first = slice(pruned.stages.first_node[1])
    assert (pruned.value >= whole.value - 1e-9).all()
    assert (pruned.value - whole.value)[first, kept].mean() < 3e-3 * abs(whole.value[first, kept].mean())


def test_no_commitment_is_oversized_where_charging_sooner_may_pay():
    fleet = {"one": generator(), "other": generator(start_cost=1)}
    fan = certain(40, 0).fan
    surprise = {"start": "2024-01-01 03:00", "announced": "2024-01-01 02:00", "set": {"generator.one.available": False}}
    surprise["name"] = "Not yet known"
    found = [
        Lookahead(grid).solve(replace(State.initial(grid), time=START), fan).solved.stages.is_oversized.sum()
        for grid in (
            village(generators=fleet),
            village(generators=fleet, spinning_reserve=10),
            village(generators=fleet | {"one": generator(outages=[Outage(start=START + timedelta(hours=3))])}),
            village(generators=fleet, links={"cable": Link(max_export=50, export_price=1.0)}),
            village(generators=fleet, events=[surprise]),
        )
    ]
    assert found == [1, 0, 0, 0, 1]


def test_a_generator_that_is_the_cheaper_one_at_part_load_is_run_beside_the_other():
    # Up to 33 kW, `curved` gives a further kWh for less than 0.30. At full load it averages 0.40.
    free = {"min_power": 0, "running_cost": 0, "start_cost": 1}
    fleet = {"flat": generator(**free), "curved": generator(**free, energy_cost=0.1, quadratic_cost=0.003)}
    grid = village(generators=fleet, storage={})
    assert all(make_controller("stochastic", grid).decide(State.initial(grid), certain(40, 0)).on.values())


def random_tree(seed, generator_keys=(), **changes):
    """A plant that reacts, a state, and a tree on stages of 5, 25, 30 and 30 minutes."""
    rng = np.random.default_rng(seed)
    small = generator(min_power=10, max_power=40, running_cost=4, start_cost=rng.uniform(0, 3), **dict(generator_keys))
    keys = {"generators": {"large": generator(**dict(generator_keys)), "small": small}}
    keys["storage"] = {"battery": battery(max_energy=120, discharge_efficiency=0.9, self_discharge=0.02 * (seed % 2))}
    if seed % 3 == 0:
        keys["links"] = {"cable": Link(max_import=15, import_price={"00:00": 0.5, "00:05": 0.1, "01:00": 0.6})}
    grid = village(**keys | changes, dispatch_step="5min")
    fan = random_fan(grid, rng, leads=3) * [1, 0.4]
    tree = Staging(grid, fan, TreeRecipe((2, 2, 2), centroids=True).build(fan)).at(None, 0)
    energy = {name: rng.uniform(25, 0.7 * unit.max_energy) for name, unit in grid.storage.items()}
    on = {name: bool(rng.random() < 0.5) for name in grid.generators}
    return grid, State(energy, on, dict.fromkeys(on, 1 / 6), time=START), tree


def by_recursion(grid, state, tree):
    recursion = Recursion(grid)
    offers = recursion.offers(tree.values, tree.times(state.time)[tree.stage], tree.hours[tree.stage], state.time)
    commitments = list_commitments(grid, state, offers[tree.first_node[1:-1]])
    room = [recursion.full_span[group, 1] - recursion.energies(group) for group in range(2)]
    final = FINAL_PRICE * (room[0] + room[1][:, None]).ravel()
    end = recursion.chain_stages(offers[None, :1], np.ones((1, 1, 1)), np.zeros(1), np.ones(1))
    ahead = SolvedChain(end, commitments, np.tile(final, (1, len(commitments), 1)))
    return solve_tree(CostToGo(Lookahead(grid), None, ahead, {}, None), state, tree)


def by_highs(grid, state, tree, on=None):
    """The model's plan, with the commitment (node, generator) if that is given."""
    leaves, full = len(tree.parent) - tree.first_node[-2], sum(unit.max_energy for unit in grid.storage.values())
    every = np.array(list(product([False, True], repeat=len(grid.generators))))
    commitments = np.tile(every, (len(tree.parent) - 1, 1, 1)) if on is None else on[1:, None]
    energy = np.tile([0.0, full], (leaves, commitments.shape[1], 1))
    terminal = TerminalCost(commitments, energy, FINAL_PRICE * (full - energy), 1.0, tuple(grid.storage))
    optimiser = Optimiser(grid, Formulation("free", reacts=True, break_ties=False), ControlSettings(gap=1e-4))
    return optimiser.solve(state, tree.cut(len(tree.hours) - 1), terminal=terminal, hours=tuple(tree.hours[1:]))


@pytest.mark.parametrize("seed", range(6))
def test_the_recursion_over_a_random_tree_finds_the_optimum_of_highs(seed):
    grid, state, tree = random_tree(seed)
    assert tree.hours[1:] * 60 == pytest.approx([5, 25, 30, 30])
    solution, least = by_recursion(grid, state, tree), by_highs(grid, state, tree).objective
    assert solution.cost.min() == pytest.approx(least, rel=0.01)
    assert by_highs(grid, state, tree, solution.policy().on).objective == pytest.approx(least, rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_with_two_stores_it_finds_commitments_as_good_as_those_of_highs(seed):
    slow = battery(max_charge=20, max_discharge=20, max_energy=90, charge_efficiency=0.8, discharge_efficiency=0.85)
    grid, state, tree = random_tree(seed, storage={"fast": battery(max_energy=60), "slow": slow})
    solution, least = by_recursion(grid, state, tree), by_highs(grid, state, tree).objective
    assert solution.recursion.groups == [["fast"], ["slow"]]
    assert solution.cost.min() == pytest.approx(least, rel=0.02)
    assert by_highs(grid, state, tree, solution.policy().on).objective == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_minimum_times_hold_in_hours_on_unequal_stages(seed):
    grid, state, tree = random_tree(seed, {"min_up_time": "40min", "min_down_time": "15min"})
    plan, on = by_highs(grid, state, tree), by_recursion(grid, state, tree).policy().on
    for runs, row in product((on, np.column_stack(list(plan.on.values()))), range(2)):
        switched = {0: -1 / 6}
        for node, parent in enumerate(tree.parent[1:], 1):
            now, switches = tree.starts[tree.stage[node]], runs[node, row] != runs[parent, row]
            assert not switches or 60 * (now - switched[parent]) >= (40 if runs[parent, row] else 15) - 1e-6
            switched[node] = now if switches else switched[parent]
    assert by_highs(grid, state, tree, on).objective == pytest.approx(plan.objective, rel=0.03)


def test_start_times_self_discharge_and_prices_follow_each_stages_own_length():
    cable = Link(max_import=100, import_price={"00:00": 1.0, "00:05": 2.0, "00:30": 3.0})
    idle = battery(max_charge=0, max_discharge=1e-6, self_discharge=0.1)
    diesel = generator(start_time="12min", min_power=0, max_power=60)
    grid = village(generators={"diesel": diesel}, storage={"battery": idle}, links={"cable": cable})
    optimiser = Optimiser(grid, Formulation("free", break_ties=False), ControlSettings(gap=1e-7))
    tree = ScenarioTree.from_paths([[[60.0, 0]] * 3])
    plan = optimiser.solve(replace(at(100.0), time=START), tree, hours=(5 / 60, 25 / 60, 0.5))
    assert plan.power["diesel"][1:] == pytest.approx([0, 60 * 18 / 25, 60], abs=1e-4)
    assert plan.energy["battery"][1:] == pytest.approx(100 * 0.9 ** np.array([5 / 60, 0.5, 1]), abs=1e-4)
    assert plan.objective == pytest.approx(4 + 9 + 0.3 * 48 + 5 * 1.0 + 7 * 2.0, abs=1e-3)


def test_the_default_solves_a_tree_of_three_branching_stages_centred_on_the_readings():
    grid = village(**REACTING)
    fan = random_fan(grid, np.random.default_rng(0), paths=200, leads=8)
    readings = Readings(np.tile(fan[:, 0].mean(axis=0) + np.array([12, 0]), (4, 1)), 5 / 60)
    plan = make_controller("stochastic", grid).decide(at(60.0), Outlook(fan, readings=readings)).plan
    assert plan.hours * 60 == pytest.approx([5, 25, 30, 30])
    assert (np.diff(np.bincount(plan.tree.stage)) > 0).sum() == 3
    first = plan.tree.children[0]
    assert plan.tree.probability[first] @ plan.tree.values[first, 0] == pytest.approx(readings.values[0, 0], abs=0.5)


def test_the_recursion_alone_solves_no_model_and_commits_alike():
    grid = village(**REACTING)
    default, alone = (make_controller("stochastic", grid, ControlSettings(solver=s)) for s in ("highs", "recursion"))
    outlook, seen = Outlook(random_fan(grid, np.random.default_rng(1), leads=8) * [1, 0.2]), set()
    for energy in (20.0, 150.0):
        with_model, without = default.decide(at(energy), outlook), alone.decide(at(energy), outlook)
        assert with_model.plan and without.plan is None and with_model.on == without.on
        seen.add(without.on["diesel"])
    assert seen == {True, False}


def test_of_two_like_generators_the_other_may_run_through_ones_outage():
    def cost_to_go(apart):
        outage = Outage(start=START + timedelta(hours=2), end=START + timedelta(hours=6))
        grid = village(
            generators={"a": generator(outages=[outage]), "b": generator(running_cost=9 + apart)}, **REACTING
        )
        state = State({"battery": 60.0}, {"a": False, "b": False}, time=START)
        return Lookahead(grid).solve(state, certain(70, 0, steps=16).fan).solved.value[0].min(axis=0)

    assert cost_to_go(0) == pytest.approx(cost_to_go(1e-6), rel=1e-6)


def test_later_stages_have_the_mean_and_the_variance_of_the_fan():
    fan = 100 + np.random.default_rng(0).normal(0, [1, 10], (400, 3, 2)).cumsum(axis=1)
    plain = TreeRecipe((3, 3, 2), centroids=True).build(fan)
    tree = Staging(village(), fan, plain).at(None, 0)
    chances, wind = tree.probability[plain.leaves], fan[:, 2, 1]
    assert chances @ tree.values[plain.leaves, 1] == pytest.approx(wind.mean(), rel=1e-3)
    assert chances @ (tree.values[plain.leaves, 1] - wind.mean()) ** 2 == pytest.approx(wind.var(), rel=0.02)
    assert chances @ (plain.values[plain.leaves, 1] - wind.mean()) ** 2 < 0.92 * wind.var()
