"""The commitment of one known path by dynamic programming, as a start and a bound for the Pyomo model.

The robust controllers solve long paths, whose mixed-integer search this spares nearly all of.
"""

from dataclasses import replace

import numpy as np

from control.compiled import compiled
from control.hindsight.backward import FunctionTable, function_in
from control.hindsight.fleet import Fleet, set_running
from control.hindsight.known import KnownPeriod
from control.hindsight.piecewise import value_at
from control.hindsight.recursion import ExactRecursion, longest_hold
from control.hindsight.step_cost import OneStoreProblem, cost_curve
from control.microgrid.conditions import HIGHEST, LOWEST, NET_INFLOW, PRICE_ABOVE
from control.microgrid.grid import Microgrid
from control.microgrid.storage_physics import band_rate, energy_after, power_range
from control.model.formulation import TIE_BREAK, Formulation, Hint
from control.model.risk import WorstCase
from control.signals import State
from scenarios import ScenarioTree

# On shorter paths the model is as quick by itself.
LEAST_STEPS = 16
PATHS_KEPT = 128


def commitment_hint(grid: Microgrid, form: Formulation, state: State, tree: ScenarioTree) -> Hint | None:
    """For a single path, or the worst case of several under one sequence of decisions; otherwise None.

    The hardest path's optimum is a bound on the worst case. Most often its commitment also serves the other paths.
    """
    is_one_sequence = len(tree.leaves) == 1 or (form.open_loop and form.risk == WorstCase())
    is_plain = form.discount == 1 and form.binary_stages is None and not (form.extensions or grid.events)
    is_long = LEAST_STEPS <= tree.horizon <= ExactRecursion.LEAST_BLOCK
    if not (is_one_sequence and is_plain and is_long and grid.generators and len(grid.storage) == 1):
        return None
    paths = tree.values[tree.scenarios]
    known = KnownPeriod(grid, paths[(paths @ grid.net_load_signs).sum(axis=1).argmax()], state, form.cost_tolerance)
    if not known.fleet.is_complete or longest_hold(known.fleet) > 1 or known.is_two_way.any():
        return None

    problem, generators, price = known.view(0, True), len(grid.generators), TIE_BREAK * grid.energy_price
    # Of equal plans the model burns fuel late. Taking a little off later prices does that, and keeps the bound.
    problem.offers[:, :generators, PRICE_ABOVE] -= price * np.linspace(0, 2, tree.horizon)[:, None]
    recursion = ExactRecursion(problem, known.fleet, float(known.energy[0]))
    most_energy = (
        grid.hours * tree.horizon * problem.economics.units["rating"][:generators].sum()
        + problem.stores["max_energy"][0]
    )
    hint = Hint(np.empty(0), recursion.least_cost - known.prepaid, 2 * price * most_energy)
    has_held_units = not (
        (problem.economics.units["gain"] > 0)
        | problem.economics.units["is_capped"]
        | problem.economics.units["is_load"]
    ).all()
    if (
        form.droop == "constant"
        and known.is_seen_exactly
        and not (has_held_units or known.offers[..., NET_INFLOW].any())
    ):
        on, bound = _under_priority(problem, known.fleet, recursion.before, recursion.lowered(), recursion.energy)
        return replace(hint, on=on[:, :generators], bound=max(hint.bound, bound))
    return replace(hint, on=recursion.operation()[0][:, :generators])


@compiled
def _under_priority(
    problem: OneStoreProblem, fleet: Fleet, before: FunctionTable, lowered: np.ndarray, energy: float
) -> tuple:
    """The best commitment (step, member) where the store gives all it can before generators leave their minimum.

    The commitment then fixes everything, so the paths are followed one by one. The most promising are kept, by the
    cost-to-go of free dispatch. Returns a bound too: the least that any path could cost, dropped ones included.
    """
    store, steps, count, members = problem.stores[0], len(problem.offers), len(fleet.counts), fleet.members
    on = np.ones((steps, count, len(problem.economics.units)), np.bool_)
    # Of each path: its commitment, stored energy, cost so far, and parent.
    paths, size, bound = np.empty((steps + 1, PATHS_KEPT, 4)), 1, np.inf
    paths[0, 0, 0], paths[0, 0, 1], paths[0, 0, 2] = fleet.first, energy, 0.0
    grown, scores = np.empty((PATHS_KEPT * count, 4)), np.empty(PATHS_KEPT * count)
    for step in range(steps):
        found = 0
        for commitment in range(count):
            if not set_running(fleet, step, commitment, problem.economics.generators, on[step, commitment]):
                continue
            curve, after = cost_curve(problem, step, on[step, commitment]), function_in(before, step + 1, commitment)
            wanted = 0.0
            for row in range(len(problem.economics.units)):
                if row != store.unit and on[step, commitment, row]:
                    wanted -= problem.offers[step, row, LOWEST if row < problem.economics.generators else HIGHEST]
            for path in range(size):
                last, stored, cost = int(paths[step, path, 0]), paths[step, path, 1], paths[step, path, 2]
                for group in range(fleet.counts.shape[1]):
                    change = fleet.counts[commitment, group] - fleet.counts[last, group]
                    for member in members:
                        if member.group == group:
                            cost += change * (member.start_cost if change > 0 else -member.stop_cost)
                            break
                low, high = power_range(store, problem.power_limits, stored, problem.store_offers[step], problem.hours)
                power = min(max(wanted, low), high)
                stored, _ = energy_after(store, stored, power, 0.0, problem.hours)
                cost += (value_at(curve, power) if len(curve) > 1 else curve[0, 1]) + problem.hours * band_rate(
                    store, stored
                )
                grown[found, 0], grown[found, 1], grown[found, 2], grown[found, 3] = commitment, stored, cost, path
                scores[found], found = cost + value_at(after, stored) + lowered[step + 1], found + 1
        size = 0
        while True:
            best = 0
            for index in range(found):
                best = index if scores[index] < scores[best] else best
            if scores[best] == np.inf or size == PATHS_KEPT:
                break
            for field in range(4):
                paths[step + 1, size, field] = grown[best, field]
            size += 1
            for index in range(found):  # Paths that have met go on as one.
                is_same = (
                    grown[index, 0] == grown[best, 0]
                    and abs(grown[index, 1] - grown[best, 1]) < 1e-9 * store.max_energy
                )
                scores[index] = np.inf if is_same else scores[index]
        bound = min(bound, scores[best])
    chosen, path = np.empty((steps, len(problem.economics.units)), np.bool_), 0
    for step in range(steps, 0, -1):
        for row in range(len(problem.economics.units)):
            chosen[step - 1, row] = on[step - 1, int(paths[step, path, 0]), row]
        path = int(paths[step, path, 3])
    return chosen, min(bound, paths[steps, 0, 2])
