"""Guesses at where units saturate. They only speed the search: the model alone judges them."""

from collections.abc import Iterator

import numpy as np

from control.plant.arrays import LINE_RESULT, TOTALS, UNIT_RESULT, blank_commands, plant_arrays, status_of
from control.plant.kernel import follow_commands
from control.signals import State
from control.solving.reading import PlanReader
from scenarios import ScenarioTree


def guesses(reader: PlanReader, state: State, tree: ScenarioTree, free: np.ndarray) -> Iterator[np.ndarray]:
    """Guesses at the value of every column, given those of a dispatch without droop constraints.

    The first is that dispatch itself. The second is what the simulated plant does if each decision's setpoints are the
    powers at its node of highest net load. Where the setpoints are constant, the only guess is the plant under those.
    """
    grid, layout, sharing = reader.problem.grid, reader.problem.layout, reader.problem.sharing
    is_constant = reader.problem.form.droop == "constant"
    if not is_constant:
        yield free.copy()
    plant, count = plant_arrays(grid)._replace(auto_start=False), len(grid.units)
    power = np.column_stack(list(reader.power.values()))
    commands = np.tile(blank_commands(grid), (len(power), 1))
    stays = is_constant | (plant.units["is_capped"] & (plant.units["gain"] == 0))[:count]
    commands["setpoint"][:, :count] = np.where(stays, [sharing.constant[name] for name in grid.units], free[power])
    for row, columns in enumerate(reader.on.values()):
        commands["on"][:, row] = free[columns] > 0.5

    offers = reader.problem.conditions.offers()
    net_load, status = tree.values @ grid.net_load_signs, np.tile(status_of(grid, state), (len(tree), 1))
    results = np.zeros(commands.shape, UNIT_RESULT)
    rest = np.zeros(len(grid.lines), LINE_RESULT), np.zeros(1, TOTALS)[0]
    for decision in sharing.decisions:
        members = layout.members[decision]
        hardest = commands[members[int(net_load[members].argmax())] - 1]
        for node in members:
            parent = layout.parent[node]
            status[node] = status[parent]
            if parent and layout.decision[parent] not in sharing.decisions:
                status["energy"][node, plant.stores["unit"]] = [free[at[parent - 1]] for at in reader.energy.values()]
            follow_commands(
                plant,
                status[node],
                hardest,
                True,
                False,
                offers[node - 1 : node],
                layout.hours[node],
                results[node - 1],
                *rest,
            )

    values, shared = free.copy(), np.subtract(sharing.nodes, 1)
    values[power[shared]] = results["power"][shared, :count]
    for row, columns in zip(plant.stores["unit"], reader.energy.values(), strict=True):
        values[columns[shared]] = results["energy"][shared, row]
    yield values
