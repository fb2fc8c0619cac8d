"""The controllers of Hans et al. (2015), and the single-forecast ones of the 2022 and 2025 papers.

All solve the Pyomo model with linear droop, and differ in their tree and in how they weigh its scenarios. With cost[n]
the cost of the step to node n,

    Smpc2015              min  sum over n of probability[n] * discount^stage[n] * cost[n]
    Minimax               min  max over the scenarios of sum over their nodes of discount^stage[n] * cost[n]
    CertaintyEquivalent   the first, on the fan's mean alone
    Prescient             the first, on what will really happen
"""

import numpy as np

from control.controllers.mpc import TreeMpc, worst_and_best
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.model.formulation import Formulation
from control.model.risk import WorstCase, risk_at
from control.settings import ControlSettings
from control.signals import Outlook
from scenarios import ScenarioTree
from scenarios.bounds import tree_between

PAPER_BRANCHING = (8, 2, 2)
PAPER_DISCOUNT = 0.95
PAPER_BINARY_STAGES = 4
MINIMAX_BRANCHING_STAGES = 3
MAX_PADDING = 1.25
"""A tree is padded to the full shape only if that gives it at most so many times its nodes."""


class Smpc2015(TreeMpc):
    """Scenario MPC as in Problem 1 of Hans et al. (2015): the least expected, discounted cost over a scenario tree.

    By default the tree has 12 steps and the branching (8, 2, 2). Generators are committed in its first four stages, and
    count as running from zero power in the rest. It decides once a step.

    Parameters
    ----------
    grid
        The plant.
    settings
        Of these, the keys of the tree and of the solver apply, and `discount`, `binary_stages` and `risk_level`.
    """

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        risk = risk_at(settings.risk_level)
        super().__init__(
            grid, settings, Formulation(risk=risk, discount=PAPER_DISCOUNT, binary_stages=PAPER_BINARY_STAGES)
        )
        self.tree_recipe = settings.tree_recipe(PAPER_BRANCHING, self.leads, stress=grid.net_load_signs.tolist())

    def tree(self, outlook: Outlook) -> ScenarioTree:
        """A tree that lacks a few branches is padded, since building a model of its shape costs more than solving."""
        tree = super().tree(outlook)
        if self.settings.tree_tolerance is not None:
            return tree
        full = tree.padded(self.settings.branching or PAPER_BRANCHING)
        return full if len(full) <= MAX_PADDING * len(tree) else tree


class Minimax(TreeMpc):
    """The worst cost over two bounds, with recourse from branching between them in the first stages."""

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        form = Formulation(risk=WorstCase(), discount=PAPER_DISCOUNT, binary_stages=PAPER_BINARY_STAGES)
        super().__init__(grid, settings, form)

    def tree(self, outlook: Outlook) -> ScenarioTree:
        return tree_between(*worst_and_best(self.grid, self.settings, outlook, self.leads), MINIMAX_BRANCHING_STAGES)


class CertaintyEquivalent(TreeMpc):
    """Take the fan's mean for certain."""

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        super().__init__(grid, settings, Formulation(discount=PAPER_DISCOUNT))

    def tree(self, outlook: Outlook) -> ScenarioTree:
        return ScenarioTree.from_paths(outlook.fan[:, : self.leads].mean(axis=0, keepdims=True))


class Prescient(CertaintyEquivalent):
    """Know the horizon's load and weather."""

    sees_future = True

    def tree(self, outlook: Outlook) -> ScenarioTree:
        if outlook.actual is None:
            raise ControlError(
                "prescient needs the measurements that are still to come, so it can only replay the past"
            )
        actual = np.asarray(outlook.actual, dtype=float)[: self.leads]
        known = np.isfinite(actual).all(axis=1).cumprod().astype(bool)
        if not known.any():
            raise ControlError("prescient needs the measurements of the step that it decides, but they are missing")
        return ScenarioTree.from_paths(actual[None, known])
