"""Sample the cost-to-go where the leaves of a tree can end up.

It is not convex in energy, but its hull over each leaf's own narrow range stays close to it.
"""

import numpy as np

from control.cost_to_go.choices import Choices
from control.cost_to_go.cost_to_go import Values
from control.cost_to_go.program import Program
from control.microgrid.conditions import NET_INFLOW
from control.model.terminal import TerminalCost
from control.signals import State
from scenarios import ScenarioTree

POINTS = 5


def terminal_of_one_stage(choices: Choices, state: State, kept: np.ndarray) -> TerminalCost:
    """For a tree whose leaves are the scenarios of `choices`, and the commitments that the model chooses among."""
    ends = choices.energy[:, kept]
    energy = ends.min(axis=2, keepdims=True) + np.ptp(ends, axis=2, keepdims=True) * np.linspace(0, 1, POINTS)
    values, hours = choices.values, choices.program.terms.hours
    others = _other_stores(values, state, choices.scenarios[:, None], hours, choices.others)
    return _terminal(values, choices.program, kept, choices.after[:, kept], energy, others)


def terminal_of_deep_tree(values: Values, state: State, tree: ScenarioTree) -> TerminalCost:
    source, grid = values.source, values.source.grid
    forced = [state.forced(grid, name, tree.horizon - 1) for name in grid.generators]
    breaks = [
        [must not in (None, on) for must, on in zip(forced, row, strict=True)] for row in values.commitments.tolist()
    ]
    faults = np.array(breaks).reshape(len(breaks), -1).sum(axis=1)
    kept = np.flatnonzero(faults == faults.min())
    after, others = values.after(
        min(tree.horizon, len(values.value)) - 1, tree.values[tree.leaves] @ grid.net_load_signs
    )
    paths = tree.values[tree.scenarios]
    energy = _reach(values, state, source.leads, paths, grid.hours, 2 * POINTS - 1)[:, None].repeat(len(kept), axis=1)
    others = _other_stores(values, state, paths, grid.hours, others)
    return _terminal(values, source.program, kept, after[:, kept], energy, others)


def _terminal(
    values: Values, program: Program, kept: np.ndarray, after: np.ndarray, energy: np.ndarray, others: dict
) -> TerminalCost:
    energy = np.minimum(energy, program.energy[-1])
    cost = program.interpolate(after, energy)
    steepest = np.abs(np.diff(after)).max() / max(program.energy[1] - program.energy[0], 1e-300)
    price_below = 1.01 * max(steepest, program.price_below)
    stores = tuple(values.source.leads)
    return TerminalCost(values.commitments[kept], energy, cost - cost.min(), price_below, stores, others)


def _other_stores(values: Values, state: State, paths: np.ndarray, hours: float, after: dict[str, np.ndarray]) -> dict:
    found = {}
    for name, value in after.items():
        energy = _reach(values, state, [name], paths, hours, POINTS)
        cost = values.source.others[name].program.interpolate(value, energy)
        found[name] = energy, cost - cost.min(axis=1, keepdims=True)
    return found


def _reach(values: Values, state: State, names: list[str], paths: np.ndarray, hours: float, points: int) -> np.ndarray:
    """(path, point): evenly over all that the stores can hold after the steps of (path, step, series)."""
    grid, steps = values.source.grid, paths.shape[1]
    ends = np.zeros((2, len(paths)))
    for name in names:
        store, energy, flows = grid.storage[name], state.energy[name], np.zeros((1, steps))
        if store.has_flows:
            times = state.times(grid, np.arange(steps) * hours / grid.hours)
            flows = grid.conditions(paths, times, hours).offers()[..., list(grid.members).index(name), NET_INFLOW]
        idle = energy * (1 - store.self_discharge) ** (steps * hours) - steps * hours * store.loss.constant
        drain = store.max_discharge * (1 / store.discharge_efficiency + abs(store.loss.linear))
        drain += store.loss.quadratic * store.rating**2
        lowest = idle + hours * (np.minimum(flows, 0) - drain).sum(axis=1)
        highest = energy + hours * (np.maximum(flows, 0) + store.max_charge).sum(axis=1)
        ends[0] += np.maximum(lowest, min(store.min_energy, idle)) - 1e-9 * store.max_energy
        ends[1] += np.minimum(highest, max(store.max_energy, energy))
    return np.linspace(ends[0], ends[1], points, axis=-1)
