"""What all optimising controllers share: solve a tree, apply its first decision, and fall back on a rule."""

from dataclasses import replace
from functools import partial

import numpy as np

from control.controllers.protocol import check_inputs
from control.controllers.rules import LoadFollowing
from control.microgrid.grid import Microgrid
from control.model.formulation import Formulation
from control.model.optimiser import NoPlan, Optimiser
from control.model.plan import Plan
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State
from scenarios import ScenarioTree, TreeRecipe

PAPER_HORIZON = 12


class TreeMpc:
    """A subclass gives its formulation and says which tree to solve."""

    sees_future = False
    tree_recipe: TreeRecipe | None = None

    def __init__(self, grid: Microgrid, settings: ControlSettings, defaults: Formulation) -> None:
        self.grid, self.settings = grid, settings
        self.leads = settings.horizon or PAPER_HORIZON
        self.form = replace(
            defaults,
            discount=settings.discount or defaults.discount,
            binary_stages=settings.binary_stages or defaults.binary_stages,
            loss_segments=settings.loss_segments,
            cost_tolerance=settings.cost_tolerance,
        )
        self.optimiser = Optimiser(grid, self.form, settings)
        self.rule = LoadFollowing(grid, settings)

    def tree(self, outlook: Outlook) -> ScenarioTree:
        assert self.tree_recipe is not None
        return self.tree_recipe.build(outlook.fan) if outlook.tree is None else outlook.tree

    def decide(self, state: State, outlook: Outlook) -> Decision:
        check_inputs(self.grid, state, outlook)
        return self.apply(self.optimiser.solve(state, self.tree(outlook)), state, outlook)

    def apply(self, plan: Plan | NoPlan, state: State, outlook: Outlook) -> Decision:
        if isinstance(plan, NoPlan):
            return replace(self.rule.decide(state, outlook), fallback=plan.reason, timed_out=plan.timed_out)
        policy = partial(self._follow_plan, plan, outlook.fan)
        return replace(self.decision_before(plan, 1), timed_out=plan.timed_out, plan=plan, policy=policy)

    def decision_before(self, plan: Plan, node: int) -> Decision:
        """The decision under which a node is reached."""
        on = {name: bool(values[node]) for name, values in plan.on.items()}
        setpoints = {name: float(values[node]) if on.get(name, True) else 0.0 for name, values in plan.setpoint.items()}
        return Decision(on, setpoints, saturating=self.form.droop != "linear")

    def _follow_plan(self, plan: Plan, fan: np.ndarray, state: State, seen: np.ndarray) -> Decision:
        """Walk down the tree along the nearest children. Where it ends or is relaxed, the rule stands in."""
        if len(seen) >= plan.tree.horizon or self.form.is_relaxed(len(seen)):
            return self.rule.continuation(fan, state, seen)
        node = 0
        for values in seen:
            children = plan.tree.children[node]
            node = children[np.abs(plan.tree.values[children] - values).sum(axis=1).argmin()]
        return self.decision_before(plan, plan.tree.children[node][0])
