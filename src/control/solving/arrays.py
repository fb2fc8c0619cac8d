"""Turn a Pyomo model into arrays once, so that each solve only fills in the parameters."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn

from control.errors import ControlError
from control.model.parameters import Parameters, ParametricArray
from control.model.risk import Expression


@dataclass(frozen=True)
class IntegerProgram:
    """min offset + cost x, subject to lower <= x <= upper and row_lower <= A x <= row_upper, with some x integer.

    A is given entry by entry, in the order of its rows, by `coefficients`, `rows` and `columns`.
    """

    offset: float
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    coefficients: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    is_integer: np.ndarray

    def relaxed(self, columns: np.ndarray) -> "IntegerProgram":
        is_integer = self.is_integer.copy()
        is_integer[columns] = False
        return replace(self, is_integer=is_integer)

    def fixed(self, columns: np.ndarray, values: ArrayLike) -> "IntegerProgram":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    def without(self, rows: np.ndarray) -> "IntegerProgram":
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        row_lower[rows], row_upper[rows] = -np.inf, np.inf
        return replace(self, row_lower=row_lower, row_upper=row_upper)

    def admits(self, values: np.ndarray, tolerance: float = 1e-5) -> bool:
        if len(values) != len(self.cost):
            return False
        rows, whole = self.row_values(values), values[self.is_integer]
        misses = self.lower - values, values - self.upper, self.row_lower - rows, rows - self.row_upper
        return all(miss.max(initial=0) <= tolerance for miss in (*misses, np.abs(whole - whole.round())))

    def row_values(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, self.coefficients * values[self.columns], len(self.row_lower))


class VariableColumns:
    """A number for each of a model's variables."""

    def __init__(self, model: pyo.Block) -> None:
        self.variables = list(model.component_data_objects(pyo.Var))
        self._column = {id(variable): index for index, variable in enumerate(self.variables)}

    def of(self, variables: Iterable[pyo.Var]) -> np.ndarray:
        return np.array([self._column[id(variable)] for variable in variables], dtype=int)


class ModelArrays:
    """A Pyomo model whose numbers are polynomials in its parameters. A variable that is fixed now stays fixed."""

    def __init__(self, model: pyo.ConcreteModel, parameters: Parameters, columns: VariableColumns) -> None:
        self._parameters, self.columns, variables = parameters, columns, columns.variables
        if unsupported := next(model.component_objects(pyo.SOSConstraint, active=True), None):
            raise ControlError(f"{unsupported.name} is a special ordered set, {_NEEDS_ANOTHER_SOLVER}")
        self._is_integer = np.array([variable.is_integer() for variable in variables])
        lower = [v.value if v.fixed else -np.inf if v.lower is None else v.lower for v in variables]
        upper = [v.value if v.fixed else np.inf if v.upper is None else v.upper for v in variables]

        rows: list[int] = []
        held, coefficients, row_lower, row_upper = [], [], [], []
        self._row = {}
        for index, row in enumerate(model.component_data_objects(pyo.Constraint, active=True)):
            self._row[id(row)] = index
            low, body, high = row.to_bounded_expression()
            terms = _linear_terms(body, row)
            rows += [index] * len(terms.linear_vars)
            held += terms.linear_vars
            coefficients += terms.linear_coefs
            row_lower.append(-np.inf if low is None else low - terms.constant)
            row_upper.append(np.inf if high is None else high - terms.constant)
        self._rows, self._columns = np.array(rows, dtype=np.int32), columns.of(held).astype(np.int32)

        terms = _linear_terms(model.objective.expr, model.objective)
        by_column = dict(zip(columns.of(terms.linear_vars).tolist(), terms.linear_coefs, strict=True))
        cost = [by_column.get(column, 0.0) for column in range(len(variables))]
        parts = [[terms.constant], cost, lower, upper, row_lower, row_upper, coefficients]
        self._numbers = ParametricArray(parameters, [entry for part in parts for entry in part])
        self._parts = [slice(*ends) for ends in pairwise(accumulate(map(len, parts), initial=0))]

    def rows(self, constraints: Iterable[pyo.Constraint]) -> np.ndarray:
        return np.array([self._row[id(constraint)] for constraint in constraints], dtype=int)

    def entries_of(self, columns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self._columns, columns))

    def rows_with(self, columns: np.ndarray) -> np.ndarray:
        return np.unique(self._rows[self.entries_of(columns)])

    def program(self) -> IntegerProgram:
        """The program at the parameters' present values."""
        numbers = self._numbers.at(self._parameters.vector())
        offset, cost, lower, upper, row_lower, row_upper, coefficients = (numbers[part] for part in self._parts)
        matrix = coefficients, self._rows, self._columns
        return IntegerProgram(
            float(offset[0]), cost, lower, upper, row_lower, row_upper, *matrix, self._is_integer.copy()
        )


_NEEDS_ANOTHER_SOLVER = 'which HiGHS cannot combine with integers; use linear terms, or set control.solver = "scip"'


def _linear_terms(expression: Expression, owner: pyo.Constraint | pyo.Objective) -> StandardRepn:
    terms = generate_standard_repn(expression, compute_values=False, quadratic=False)
    if not terms.is_linear():
        raise ControlError(f"{owner.name} has the nonlinear term {terms.nonlinear_expr}, {_NEEDS_ANOTHER_SOLVER}")
    return terms
