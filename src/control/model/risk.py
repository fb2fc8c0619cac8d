"""Risk measures: how a node sums up the costs that follow from its children."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:  # Pyomo is slow to import, and a controller names its measure before any model is built.
    import pyomo.environ as pyo

Expression = Any
"""A number, or a linear Pyomo expression."""


class RiskMeasure(Protocol):
    def add(self, block: pyo.Block, costs: Sequence[Expression], probabilities: Sequence[Expression]) -> Expression:
        """Return an expression whose minimum is the risk of the costs, adding to the block what that needs."""


@dataclass(frozen=True)
class Expectation:
    def add(self, block: pyo.Block, costs: Sequence[Expression], probabilities: Sequence[Expression]) -> Expression:
        return sum(probability * cost for probability, cost in zip(probabilities, costs, strict=True))


@dataclass(frozen=True)
class AverageValueAtRisk:
    """The mean of the costs beyond the quantile `level`, in Rockafellar and Uryasev's linear form:

    min over t of t + sum of probability[i] * max(cost[i] - t, 0) / (1 - level)
    """

    level: float

    def add(self, block: pyo.Block, costs: Sequence[Expression], probabilities: Sequence[Expression]) -> Expression:
        import pyomo.environ as pyo

        outcomes = range(len(costs))
        block.threshold = pyo.Var(doc="The value at risk")
        block.beyond = pyo.Var(outcomes, bounds=(0, None), doc="By how much a cost exceeds it")
        block.tail = pyo.Constraint(
            outcomes, rule=lambda b, i: b.beyond[i] >= costs[i] - b.threshold, doc="Defines `beyond`"
        )
        return block.threshold + sum(probabilities[i] * block.beyond[i] for i in outcomes) / (1 - self.level)


@dataclass(frozen=True)
class WorstCase:
    def add(self, block: pyo.Block, costs: Sequence[Expression], probabilities: Sequence[Expression]) -> Expression:
        import pyomo.environ as pyo

        block.worst = pyo.Var(doc="The highest of the costs")
        block.covers = pyo.Constraint(range(len(costs)), rule=lambda b, i: b.worst >= costs[i], doc="Defines `worst`")
        return block.worst


def risk_at(level: float) -> RiskMeasure:
    """The measure at a level from 0, the expectation, to 1, the worst case."""
    return Expectation() if level == 0 else WorstCase() if level == 1 else AverageValueAtRisk(level)
