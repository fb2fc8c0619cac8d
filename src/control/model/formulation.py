"""The options that turn the one model into one paper's problem or another's, and what recursion hands to a solve.

Nothing here imports Pyomo, so a controller can state its problem before any model is built.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from control.model.risk import Expectation, RiskMeasure
from control.settings import ControlSettings
from control.signals import State
from scenarios import ScenarioTree

TIE_BREAK = 1e-4
"""The weight, against the price of energy, of preferences that only decide between plans of equal cost."""

Build = Callable[[Any], object]
"""Adds variables, constraints or costs to a Pyomo model. It is called once for each shape of tree."""

Update = Callable[[Any, State, ScenarioTree], object]
"""Sets the mutable parameters that were added, before each solve."""


class Extension(NamedTuple):
    """A user's additions to the model."""

    build: Build
    update: Update | None = None


@dataclass(frozen=True)
class Formulation:
    droop: Literal["linear", "saturating", "constant", "free"] = "linear"
    """What the nodes under one decision share besides the commitment. `linear`: setpoints within the units' limits.
    `saturating`: setpoints that may drive units into their limits. `constant`: the fixed saturating setpoints of
    Pratap et al. 2026. `free`: nothing, so each node is dispatched by itself."""
    open_loop: bool = False
    """One sequence of decisions for all scenarios, rather than one decision at each node."""
    reacts: bool = False
    """After the first stage, each node has a commitment of its own: the plant can switch once it sees the node."""
    droop_at_root_only: bool = False
    """Dispatch each node after the first stage freely, as if its own setpoints could be chosen."""
    risk: RiskMeasure = field(default_factory=Expectation)
    discount: float = 1.0
    binary_stages: int | None = None
    break_ties: bool = True
    loss_segments: int = ControlSettings().loss_segments
    cost_tolerance: float = ControlSettings().cost_tolerance
    exact_costs: bool = False
    """Quadratic costs as they are, for a solver that takes them."""
    extensions: tuple[Extension, ...] = ()

    def is_relaxed(self, stage: int) -> bool:
        """Whether decisions at this stage have all generators on, from zero power (Hans et al. 2015, section V)."""
        return self.binary_stages is not None and stage >= self.binary_stages


@dataclass(frozen=True)
class Hint:
    """A commitment to try first, from dynamic programming. It is accepted if its cost is within the gap of `bound`."""

    on: np.ndarray
    """(decision, generator)."""
    bound: float
    """A lower bound on the objective without the preferences that break ties."""
    ties: float
    """The most by which those preferences can change the objective."""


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
