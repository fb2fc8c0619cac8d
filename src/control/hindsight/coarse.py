"""A linear program of the whole period, at a coarser step if it is long. It sees all stores together."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from control.hindsight.known import KnownPeriod
from control.hindsight.mixed_integer import formulation_of
from control.model.problem import Problem
from control.settings import ControlSettings
from control.solving.backends import WithHighs
from control.solving.highs import Highs, SolveStatus
from scenarios import ScenarioTree

# Within these numbers of steps, a step is an hour.
STEPS = (1400, 9000)
UNTIMED = dict.fromkeys(("min_up_time", "min_down_time", "start_time", "warm_up_time"), timedelta(0))


class CoarseProgram:
    """What it says only guides dynamic programming: any prices give a true bound, and any powers an operation."""

    def __init__(self, known: KnownPeriod) -> None:
        self._steps, grid = len(known.values), known.grid
        self._merged = -(-self._steps // int(np.clip(self._steps * grid.hours, *STEPS)))
        generators = {name: unit.model_copy(update=UNTIMED) for name, unit in grid.generators.items()}
        self._grid = grid = grid.at_step(self._merged * grid.step).model_copy(update={"generators": generators})
        tree = ScenarioTree.from_paths(self._means(known.values)[None])
        form = replace(formulation_of(known, grid, np.zeros(len(grid.storage))), cost_tolerance=0.01)
        problem = Problem(grid, form, tree, None)
        problem.fill(known.state, tree, None, None)
        self._backend, self._highs = WithHighs(problem, ControlSettings()), Highs({})
        program = self._backend.arrays.program()
        self._program = program.relaxed(np.flatnonzero(program.is_integer))

    def _means(self, by_step: np.ndarray) -> np.ndarray:
        return np.array([by_step[k : k + self._merged].mean(axis=0) for k in range(0, self._steps, self._merged)])

    def _held(self, coarse: np.ndarray) -> np.ndarray:
        return coarse.repeat(self._merged, axis=0)[: self._steps]

    def prices(self, final_prices: np.ndarray) -> np.ndarray:
        """(step, store): what stored energy is worth, if generators can be on in part."""
        grid, backend, cost = self._grid, self._backend, self._program.cost.copy()
        cost[[columns[-1] for columns in backend.reader.energy.values()]] -= final_prices
        if self._highs.solve(replace(self._program, cost=cost)).status is not SolveStatus.OPTIMAL:
            return np.tile(grid.stored_energy_prices, (self._steps, 1))
        rows = [backend.arrays.rows(backend.problem.model.unit[name].balance.values()) for name in grid.storage]
        return self._held((-self._highs.row_duals()[np.transpose(rows)]).clip(0, grid.lost_load_price))

    def powers(self, on: np.ndarray) -> np.ndarray | None:
        """(step, unit): the best powers under a schedule (step, member); None if the solver finds none."""
        shares = self._means(on[:, : len(self._grid.generators)]).ravel()
        values = self._highs.solve(self._program.fixed(self._backend.structure.commitment, shares)).values
        return None if values is None else self._held(values[np.transpose(list(self._backend.reader.power.values()))])
