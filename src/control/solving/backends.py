"""The two ways to solve a filled model: our search with HiGHS, or any of Pyomo's solvers on the model as it stands."""

import math
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentSolvers

from control.errors import ControlError
from control.model.formulation import Hint, TerminalCost
from control.model.problem import Problem
from control.settings import ControlSettings
from control.signals import State
from control.solving.arrays import ModelArrays
from control.solving.guesses import guesses
from control.solving.highs import Highs, Solution, SolveStatus
from control.solving.reading import PlanReader, find_structure
from control.solving.search import StagedSearch
from scenarios import ScenarioTree

# Up to this many commitments are tried in turn.
FEW = 16
# With several stages, each linear program is large enough that strong branching and cuts at nodes do not pay.
DEEP_TREE_OPTIONS = {"mip_pscost_minreliable": 0, "mip_allow_cut_separation_at_nodes": False}
# These get chords, as they take no quadratic terms beside integers.
LINEAR_SOLVERS = ("highs", "cbc", "glpk")
# What solvers of Pyomo's older interface call the relative gap.
GAP_OPTIONS = {"scip": "limits/gap", "cbc": "ratio", "glpk": "mipgap", "cplex": "mipgap", "gurobi": "MIPGap"}


class WithHighs:
    def __init__(self, problem: Problem, settings: ControlSettings) -> None:
        self.problem, self.settings, self.reader = problem, settings, PlanReader(problem)
        self.arrays = ModelArrays(problem.model, problem.parameters, self.reader.columns)
        self.structure = find_structure(problem, self.arrays)
        self._highs = Highs({})
        self._last_commitment: dict[int, float] = {}

    def solve(
        self,
        state: State,
        tree: ScenarioTree,
        terminal: TerminalCost | None,
        options: Mapping[str, float],
        hint: Hint | None,
    ) -> Solution:
        options = {**(DEEP_TREE_OPTIONS if tree.horizon > 1 else {}), **options}
        candidates = partial(guesses, self.reader, state, tree)
        proves = terminal is not None or self.settings.gap < ControlSettings.model_fields["gap"].default
        search = StagedSearch(self._highs, self.structure, candidates, options, self.settings.time_limit, proves)
        few = terminal.commitments[0] if terminal and tree.horizon == 1 and terminal.cost.shape[1] <= FEW else None
        program = self.arrays.program()
        result = search.follow(program, hint) if hint else search.solve(program, self._last_commitment, few)
        if self.settings.warm_start and result.values is not None:
            later = [int(column) for columns in self.reader.on.values() for column in columns[1:]]
            self._last_commitment = {column: round(result.values[column]) for column in later}
        return result


class WithPyomo:
    def __init__(self, problem: Problem, settings: ControlSettings) -> None:
        self.problem, self.settings, self.reader = problem, settings, PlanReader(problem)

    def solve(
        self,
        state: State,
        tree: ScenarioTree,
        terminal: TerminalCost | None,
        options: Mapping[str, float],
        hint: Hint | None,
    ) -> Solution:
        """Of HiGHS's options, the gaps are passed on. The hint is not used."""
        model, (name, solver) = self.problem.model, find_solver(self.settings.solver)
        self.problem.parameters.write_to_model()
        if hasattr(solver, "config") and "rel_gap" in solver.config:
            solver.config.rel_gap, solver.config.abs_gap = options["mip_rel_gap"], options.get("mip_abs_gap")
        elif (family := name.partition("_")[0]) in GAP_OPTIONS:
            solver.options[GAP_OPTIONS[family]] = options["mip_rel_gap"]
        seconds = self.settings.time_limit if name in CurrentSolvers else math.ceil(self.settings.time_limit)
        began = time.monotonic()
        results = solver.solve(model, load_solutions=False, timelimit=seconds)
        ending = results.solver.termination_condition
        status = _status(str(ending), str(results.solver.message), time.monotonic() - began >= seconds)
        if status is SolveStatus.FAILED or not len(results.solution):
            return Solution(status, f"{name}: {ending}", None, np.inf, -np.inf)
        for variable in self.reader.columns.variables:
            if not variable.fixed:
                variable.value = None
        with LoggingIntercept(module="pyomo.core"):  # It warns of a time-out, which the plan reports.
            model.solutions.load_from(results)
        values = np.array([_value(variable) for variable in self.reader.columns.variables])
        bound = results.problem.lower_bound
        return Solution(status, str(ending), values, pyo.value(model.objective), -np.inf if bound is None else bound)


def _status(ending: str, message: str, is_late: bool) -> SolveStatus:
    """Pyomo has no name for a stop at the gap.

    It calls SCIP's `other`. GLPK's it calls `feasible`, as it does a stop of GLPK at the time limit.
    """
    if ending == "maxTimeLimit" or (ending == "feasible" and is_late):
        return SolveStatus.TIMED_OUT
    is_at_gap = ending == "feasible" or (ending == "other" and "gap limit reached" in message)
    return SolveStatus.OPTIMAL if ending == "optimal" or is_at_gap else SolveStatus.FAILED


def _value(variable: pyo.Var) -> float:
    """A solver is not shown the variables that no constraint holds."""
    if variable.value is not None:
        return variable.value
    lowest, highest = variable.bounds
    return float(np.clip(0.0, -np.inf if lowest is None else lowest, np.inf if highest is None else highest))


def find_solver(name: str) -> tuple[str, Any]:
    """A new solver object, and its name. `scip` also finds `scip_direct`, which needs a package and no executable."""
    known = [candidate for candidate in (f"{name}_direct", name) if candidate in pyo.SolverFactory]
    with LoggingIntercept(module="pyomo"):
        for candidate in known:
            if (solver := pyo.SolverFactory(candidate)).available(exception_flag=False):
                return candidate, solver
    cause = "is not installed" if known else "is not a solver that Pyomo knows"
    raise ControlError(
        f'control.solver is {name!r}, which {cause}; use "highs", or "scip" after `pip install pyscipopt`'
    )
