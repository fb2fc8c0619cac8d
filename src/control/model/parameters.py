"""A model's mutable parameters as one vector, and the numbers that follow from them as arrays.

Setting and evaluating Pyomo's objects one by one would take longer than a small solve.
"""

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import is_constant, native_numeric_types

from control.model.risk import Expression

Polynomial = dict[tuple[int, ...], float]
"""The coefficient of each product of the vector's entries."""


class Parameters:
    """`parameters[model.sheddable] = array` enters values, in the order of the parameter's index.

    Parameters that are never entered so, such as a user's own, are read from the model.
    """

    def __init__(self, model: pyo.Block) -> None:
        self._span: dict[int, slice] = {}
        self._unentered: dict[int, pyo.Param] = {}
        self._entered: list[pyo.Param] = []
        self._position: dict[int, int] = {}
        self._size = 1  # Entry 0 is the number 1, which pads short products.
        for table in model.component_objects(pyo.Param):
            if table.mutable and len(table):
                self._span[id(table)] = slice(self._size, self._size + len(table))
                self._position |= {id(entry): self._size + index for index, entry in enumerate(table.values())}
                self._unentered[id(table)] = table
                self._size += len(table)
        self._values = np.ones(self._size)
        self._other_terms: list[Expression] = []

    def __setitem__(self, table: pyo.Param, values: ArrayLike) -> None:
        if span := self._span.get(id(table)):
            self._values[span] = np.ravel(values)
            if self._unentered.pop(id(table), None) is not None:
                self._entered.append(table)

    def write_to_model(self) -> None:
        for table in self._entered:
            for entry, value in zip(table.values(), self._values[self._span[id(table)]].tolist(), strict=True):
                entry.value = value

    def vector(self) -> np.ndarray:
        for key, table in self._unentered.items():
            self._values[self._span[key]] = [entry.value for entry in table.values()]
        if not self._other_terms:
            return self._values
        self.write_to_model()
        return np.append(self._values, [pyo.value(term) for term in self._other_terms])

    def expand(self, term: Expression) -> Polynomial:
        """A term without variables, multiplied out. What is no polynomial gets an entry that Pyomo evaluates."""
        if term.__class__ in native_numeric_types:
            return {(): term}
        if (position := self._position.get(id(term))) is not None:
            return {(position,): 1.0}
        if isinstance(term, SumExpression):
            return _add(item for part in term.args for item in self.expand(part).items())
        if isinstance(term, NegationExpression):
            return {factors: -value for factors, value in self.expand(term.args[0]).items()}
        if isinstance(term, ProductExpression):
            left, right = (self.expand(part).items() for part in term.args)
            return _add((first + second, a * b) for first, a in left for second, b in right)
        if isinstance(term, DivisionExpression) and is_constant(term.args[1]):
            return {factors: value / pyo.value(term.args[1]) for factors, value in self.expand(term.args[0]).items()}
        if is_constant(term):
            return {(): pyo.value(term)}
        self._other_terms.append(term)
        return {(self._size + len(self._other_terms) - 1,): 1.0}


def _add(items: Iterable[tuple[tuple[int, ...], float]]) -> Polynomial:
    total: Polynomial = {}
    for factors, value in items:
        total[factors] = total.get(factors, 0.0) + value
    return total


class ParametricArray:
    """An array of which some entries are expressions in mutable parameters."""

    def __init__(self, parameters: Parameters, entries: list[Expression]) -> None:
        self._constant = np.zeros(len(entries))
        products = []
        for index, entry in enumerate(entries):
            polynomial = parameters.expand(entry)
            self._constant[index] = polynomial.pop((), 0.0)
            products += [(index, value, factors) for factors, value in polynomial.items()]
        degree = max((len(factors) for *_, factors in products), default=1)
        self._entry = np.array([index for index, *_ in products], dtype=int)
        self._coefficient = np.array([value for _, value, _ in products], dtype=float)
        padded = [factors + (0,) * (degree - len(factors)) for *_, factors in products]
        self._factors = np.array(padded, dtype=int).reshape(-1, degree).T.copy()

    def at(self, vector: np.ndarray) -> np.ndarray:
        products = self._coefficient * vector[self._factors].prod(axis=0)
        return self._constant + np.bincount(self._entry, products, len(self._constant))
