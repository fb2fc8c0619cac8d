"""Hand programs to HiGHS.

Pyomo's persistent interface edits one solver object in place, so among equally good solutions the one returned
depends on earlier steps. Here each step starts from a cleared solver, which makes it a pure function of its inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import highspy
import numpy as np

from control.solving.arrays import IntegerProgram

# Presolving a linear program with fewer columns takes longer than solving it.
PRESOLVE_FROM = 2000
# On these models HiGHS's sub-MIP heuristics, restarts and symmetry search cost more time than they save. Its
# rounding heuristics are cheap, and often end the search at the root.
OPTIONS: dict[str, float] = {
    "output_flag": False,
    "threads": 1,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_zi_round": True,
    "mip_heuristic_run_shifting": True,
}


class SolveStatus(Enum):
    OPTIMAL = "optimal"
    UNPROVEN = "unproven"
    """Found by a method that does not close the gap."""
    TIMED_OUT = "timed out"
    FAILED = "failed"


@dataclass(frozen=True)
class Solution:
    status: SolveStatus
    message: str
    values: np.ndarray | None
    """By column; None if no solution was found."""
    objective: float
    bound: float

    @property
    def timed_out(self) -> bool:
        return self.status is SolveStatus.TIMED_OUT


class Highs:
    """Solves programs in turn. A linear one that differs from the last only in bounds starts from its basis."""

    def __init__(self, options: Mapping[str, float]) -> None:
        self.bare = highspy.Highs()
        self.restart(options)

    def restart(self, options: Mapping[str, float]) -> None:
        """Forget all earlier programs and options. That is quicker than making a new solver."""
        self.bare.clear()
        self._linear: IntegerProgram | None = None
        for name, value in {**OPTIONS, **options}.items():
            self._set(name, value)

    def solve(
        self, program: IntegerProgram, seconds: float = np.inf, start: Mapping[int, float] | None = None
    ) -> Solution:
        highs = self.bare
        is_integer = program.is_integer & (program.lower < program.upper)
        is_linear = not is_integer.any()
        if is_linear and self._linear is not None and _same_but_for_bounds(program, self._linear):
            self._change_bounds(program, self._linear)
        else:
            self._load(program, is_integer)
        self._linear = program if is_linear else None
        if start and not is_linear:
            highs.setSolution(len(start), np.fromiter(start, np.int32), np.fromiter(start.values(), float))
        self._set("presolve", "off" if is_linear and len(program.cost) < PRESOLVE_FROM else "choose")
        # For a linear program, HiGHS counts the time of earlier runs too.
        self._set("time_limit", seconds + (highs.getRunTime() if is_linear else 0.0))
        if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
            # Other code in this process has run HiGHS with another number of threads.
            highspy.Highs.resetGlobalScheduler(True)
            highs.run()
        return self._result(is_linear)

    def presolved(self, program: IntegerProgram, names: Mapping[int, str]) -> highspy.HighsLp | None:
        """The program as presolve leaves it, with these names of columns; None if that is all or nothing of it."""
        self._load(program, program.is_integer & (program.lower < program.upper))
        for column, name in names.items():
            self.bare.passColName(column, name)
        self.bare.presolve()
        is_reduced = self.bare.getModelPresolveStatus() == highspy.HighsPresolveStatus.kReduced
        return self.bare.getPresolvedLp() if is_reduced else None

    def postsolved(self, values: np.ndarray) -> np.ndarray:
        """From a solution of the presolved program, that of the program."""
        solution = highspy.HighsSolution()
        solution.col_value = values.tolist()
        self.bare.postsolve(solution)
        return np.array(self.bare.getSolution().col_value)

    def row_duals(self) -> np.ndarray:
        """Of the last linear program: how its optimum rises with each row's bound."""
        return np.array(self.bare.getSolution().row_dual)

    def _set(self, name: str, value: float | str) -> None:
        if self.bare.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS rejects the option {name} = {value!r}")

    def _load(self, program: IntegerProgram, is_integer: np.ndarray) -> None:
        rows = len(program.row_lower)
        self.bare.passModel(
            len(program.cost),
            rows,
            len(program.columns),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            np.searchsorted(program.rows, np.arange(rows)).astype(np.int32),
            program.columns,
            program.coefficients,
            is_integer.astype(np.int32),
        )

    def _change_bounds(self, new: IntegerProgram, old: IntegerProgram) -> None:
        columns = np.flatnonzero((new.lower != old.lower) | (new.upper != old.upper)).astype(np.int32)
        self.bare.changeColsBounds(len(columns), columns, new.lower[columns], new.upper[columns])
        rows = np.flatnonzero((new.row_lower != old.row_lower) | (new.row_upper != old.row_upper)).astype(np.int32)
        bounds = new.row_lower[rows], new.row_upper[rows]
        self.bare.changeRowsBounds(len(rows), rows, *bounds)  # type: ignore[attr-defined]

    def _result(self, is_linear: bool) -> Solution:
        outcome, info = self.bare.getModelStatus(), self.bare.getInfo()
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        limits = (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit)
        solved = outcome == highspy.HighsModelStatus.kOptimal and found
        objective = info.objective_function_value if found else np.inf
        if outcome == highspy.HighsModelStatus.kInfeasible:
            bound = np.inf
        else:
            bound = info.mip_dual_bound if not is_linear else objective if solved else -np.inf
        return Solution(
            SolveStatus.OPTIMAL if solved else SolveStatus.TIMED_OUT if outcome in limits else SolveStatus.FAILED,
            self.bare.modelStatusToString(outcome).lower(),
            np.array(self.bare.getSolution().col_value) if found else None,
            objective,
            bound,
        )


def _same_but_for_bounds(one: IntegerProgram, other: IntegerProgram) -> bool:
    return one.coefficients is other.coefficients and one.cost is other.cost and one.offset == other.offset
