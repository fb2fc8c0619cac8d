"""Hand a Pyomo model to HiGHS again and again as its parameters change.

Pyomo's persistent interface edits one solver object in place, so among equally good solutions the one returned
depends on earlier solves. Here the model is turned into arrays once, and each solve fills in the parameters and
starts a new solver object. That makes a solve a pure function of its inputs, and is quicker too.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_constant, native_numeric_types
from pyomo.repn import generate_standard_repn

from control.model.risk import Expression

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


class Status(Enum):
    OPTIMAL = "optimal"
    TIMED_OUT = "timed out"
    FAILED = "failed"


@dataclass(frozen=True)
class Result:
    status: Status
    message: str
    values: np.ndarray | None
    """By column; None if no solution was found."""
    objective: float
    bound: float


def _evaluate(term: Expression) -> float:
    """As `pyo.value`, for a term without variables, but several times quicker on small ones."""
    if term.__class__ in native_numeric_types:
        return term
    return term._apply_operation([_evaluate(part) for part in term.args]) if term.is_expression_type() else term.value


class _Numbers:
    """An array of which some entries are expressions in mutable parameters."""

    def __init__(self, entries: Iterable[Expression]) -> None:
        entries = list(entries)
        self._changing = [index for index, entry in enumerate(entries) if not is_constant(entry)]
        self._expressions = [entries[index] for index in self._changing]
        self._values = np.array([pyo.value(entry) for entry in entries], dtype=float)

    def now(self) -> np.ndarray:
        self._values[self._changing] = [_evaluate(expression) for expression in self._expressions]
        return self._values.copy()


@dataclass(frozen=True)
class Arrays:
    """A mixed-integer linear program, row by row."""

    offset: float
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    is_integer: np.ndarray


class CompiledModel:
    def __init__(self, model: pyo.ConcreteModel) -> None:
        variables = list(model.component_data_objects(pyo.Var))
        self._column = {id(variable): index for index, variable in enumerate(variables)}
        self._is_integer = np.array([variable.is_integer() for variable in variables])
        self._lower = _Numbers(-np.inf if v.lower is None else v.lower for v in variables)
        self._upper = _Numbers(np.inf if v.upper is None else v.upper for v in variables)

        starts: list[int] = []
        columns: list[int] = []
        coefficients, row_lower, row_upper = [], [], []
        self._row = {}
        for row in model.component_data_objects(pyo.Constraint, active=True):
            self._row[id(row)] = len(starts)
            lower, body, upper = row.to_bounded_expression()
            terms = generate_standard_repn(body, compute_values=False, quadratic=False)
            starts.append(len(columns))
            columns += [self._column[id(variable)] for variable in terms.linear_vars]
            coefficients += terms.linear_coefs
            row_lower.append(-np.inf if lower is None else lower - terms.constant)
            row_upper.append(np.inf if upper is None else upper - terms.constant)
        self._starts, self._columns = np.array(starts, dtype=np.int32), np.array(columns, dtype=np.int32)
        self._coefficients = _Numbers(coefficients)
        self._row_lower, self._row_upper = _Numbers(row_lower), _Numbers(row_upper)

        terms = generate_standard_repn(model.objective.expr, compute_values=False, quadratic=False)
        cost = dict(zip(self.columns(terms.linear_vars).tolist(), terms.linear_coefs, strict=True))
        self._cost = _Numbers(cost.get(column, 0.0) for column in range(len(variables)))
        self._offset = _Numbers([terms.constant])

    def columns(self, variables: Iterable[pyo.Var]) -> np.ndarray:
        return np.array([self._column[id(variable)] for variable in variables], dtype=int)

    def rows(self, constraints: Iterable[pyo.Constraint]) -> np.ndarray:
        return np.array([self._row[id(constraint)] for constraint in constraints], dtype=int)

    def arrays(self) -> Arrays:
        """The program at the parameters' present values."""
        return Arrays(
            float(self._offset.now()[0]),
            self._cost.now(),
            self._lower.now(),
            self._upper.now(),
            self._row_lower.now(),
            self._row_upper.now(),
            self._starts,
            self._columns,
            self._coefficients.now(),
            self._is_integer.copy(),
        )


def run_highs(program: Arrays, options: Mapping[str, float], start: Mapping[int, float] | None = None) -> Result:
    highs = highspy.Highs()
    for name, value in {**OPTIONS, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS rejects the option {name} = {value!r}")
    highs.passModel(
        len(program.cost),
        len(program.starts),
        len(program.columns),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        program.starts,
        program.columns,
        program.coefficients,
        program.is_integer.astype(np.int32),
    )
    if start:
        highs.setSolution(
            len(start), np.array(list(start), dtype=np.int32), np.array(list(start.values()), dtype=float)
        )
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
        # Other code in this process has run HiGHS with another number of threads.
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()

    outcome, info = highs.getModelStatus(), highs.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    limits = (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit)
    solved = outcome == highspy.HighsModelStatus.kOptimal and found
    objective = info.objective_function_value if found else np.inf
    return Result(
        Status.OPTIMAL if solved else Status.TIMED_OUT if outcome in limits else Status.FAILED,
        highs.modelStatusToString(outcome).lower(),
        np.array(highs.getSolution().col_value) if found else None,
        objective,
        info.mip_dual_bound if program.is_integer.any() else objective if solved else -np.inf,
    )
