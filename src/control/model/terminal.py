"""The cost-to-go in the model, as a function of commitment and stored energy."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class TerminalCost:
    """Points of the cost-to-go. The model interpolates on their lower convex hull, for each commitment apart.

    The tables are for the tree's last nodes, as many as they have rows: the leaves, or the inner nodes too.
    """

    commitments: np.ndarray
    """Those under which each node but the root may be reached: (node, commitment, generator)."""
    energy: np.ndarray
    """(node, commitment, point), rising."""
    cost: np.ndarray
    """(node, commitment, point)."""
    price_below: float
    """What each unit of energy below the first point costs."""
    stores: tuple[str, ...]
    """The stores whose total energy the points are in."""
    others: Mapping[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For other groups of stores, a cost-to-go of their own: energy and cost, each (node, point)."""

    @property
    def is_fixed(self) -> bool:
        """Whether it leaves the model no choice of commitment."""
        return self.commitments.shape[1] == 1

    @property
    def shape(self) -> Hashable:
        """Terminal costs of one shape share a model."""
        return self.cost.shape, self.stores, tuple((names, cost.shape) for names, (_, cost) in self.others.items())
