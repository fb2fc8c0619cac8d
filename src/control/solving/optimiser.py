"""Solve one tree after another, keeping the models alive.

Pyomo and HiGHS are imported only once there is something to solve, since a replay may find all in the cache.
"""

from __future__ import annotations

import hashlib
import os
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.model.formulation import Extension, Formulation, Hint, TerminalCost
from control.plan import Plan
from control.settings import RECURSION, ControlSettings
from control.signals import State
from scenarios import ScenarioTree

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from control.solving.backends import WithHighs, WithPyomo

MODELS_KEPT = 16

Hours = tuple[float, ...]
"""The length of each stage of a tree. Without any, each is a step."""
FORMATS = (".lp", ".mps")


@dataclass(frozen=True)
class NoPlan:
    """Why the solver gave no plan."""

    reason: str
    timed_out: bool


class Optimiser:
    """Solves a formulation of the model for a microgrid, on trees of any shape."""

    def __init__(self, grid: Microgrid, form: Formulation, settings: ControlSettings) -> None:
        if settings.solver == RECURSION:  # What reaches the model is what the recursion cannot solve.
            settings = settings.model_copy(update={"solver": "highs"})
        if settings.solver != "highs":
            from control.solving.backends import LINEAR_SOLVERS, find_solver

            find_solver(settings.solver)
            form = replace(form, exact_costs=not any(name in settings.solver for name in LINEAR_SOLVERS))
        self.grid, self.form, self.settings = grid, form, settings
        self.last_inputs: tuple[State, ScenarioTree, TerminalCost | None, np.ndarray | None, Hours] | None = None
        self._series = len(grid.series)
        self._backends: OrderedDict[object, WithHighs | WithPyomo] = OrderedDict()

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle without the models, which are quicker to build than to send."""
        return Optimiser, (self.grid, self.form, self.settings)

    def solve(
        self,
        state: State,
        tree: ScenarioTree,
        *,
        terminal: TerminalCost | None = None,
        offsets: np.ndarray | None = None,
        options: Mapping[str, float] | None = None,
        hint: Hint | None = None,
        hours: Hours = (),
    ) -> Plan | NoPlan:
        """`offsets` are added to the cost of each scenario; `options` go to HiGHS."""
        self._check(state, tree)
        self.last_inputs, backend = (state, tree, terminal, offsets, hours), self.backend(tree, terminal, hours)
        backend.problem.fill(state, tree, terminal, offsets)
        result = backend.solve(state, tree, terminal, {"mip_rel_gap": self.settings.gap, **(options or {})}, hint)
        if result.values is not None:
            return backend.reader.plan(state, tree, result)
        message = result.message
        if folder := os.environ.get("SKERRY_FAILED_MODELS"):
            message += f"; {save_failed_model(self.last_model(), folder, (state, tree.values.tolist()))}"
        return NoPlan(f"the solver found no solution ({message})", result.timed_out)

    def backend(
        self, tree: ScenarioTree, terminal: TerminalCost | None = None, hours: Hours = ()
    ) -> WithHighs | WithPyomo:
        shape = (tree.parent.tobytes(), terminal and terminal.shape, hours)
        if shape not in self._backends:
            from control.model.problem import Problem
            from control.solving.backends import WithHighs, WithPyomo

            kind = WithHighs if self.settings.solver == "highs" else WithPyomo
            self._backends[shape] = kind(Problem(self.grid, self.form, tree, terminal, hours), self.settings)
            if len(self._backends) > MODELS_KEPT:
                self._backends.popitem(last=False)
        self._backends.move_to_end(shape)
        self._backends[shape].problem.grid = self.grid  # It may have been built for another, see `share_models`.
        return self._backends[shape]

    def share_models(self, other: Optimiser) -> None:
        """Use the models of one that differs only by its microgrid's events, and has the same `event_outline`.

        A model is built from that outline alone. The events' times and values enter as parameters at each solve.
        """
        self._backends = other._backends

    def last_model(self) -> pyo.ConcreteModel:
        """A new copy of the model of the last `solve`."""
        from control.model.problem import Problem

        assert self.last_inputs is not None
        state, tree, terminal, offsets, hours = self.last_inputs
        problem = Problem(self.grid, self.form, tree, terminal, hours)
        problem.fill(state, tree, terminal, offsets)
        problem.parameters.write_to_model()
        return problem.model

    def extend(self, extension: Extension) -> None:
        self.form = replace(self.form, extensions=(*self.form.extensions, extension))
        self._backends = OrderedDict()

    def _check(self, state: State, tree: ScenarioTree) -> None:
        state.check(self.grid)
        if tree.values.shape[1] != self._series:
            raise ControlError(f"the tree has {tree.values.shape[1]} series, but the microgrid has {self.grid.series}")


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a Pyomo model, with its names, in a format that any solver reads.

    Parameters
    ----------
    model
        Such as a controller's `model(state, outlook)`.
    path
        Its ending, `.lp` or `.mps`, gives the format.
    """
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise ControlError(f"a model is written to a file that ends in {' or '.join(FORMATS)}, but got {path.name!r}")
    model.write(str(path), format=path.suffix.lower()[1:], io_options={"symbolic_solver_labels": True})


def save_failed_model(model: Any, folder: str, inputs: object) -> str:
    """Write a model under a name that follows from its inputs, and say what came of it."""
    path = Path(folder) / f"failed-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}.lp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_model(model, path)
    except (OSError, ValueError) as error:
        return f"the model could not be saved: {error}"
    return f"the model is saved as {path}"
