"""What all optimising controllers share: solve a tree, apply its first decision, and fall back on a rule."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from control.controllers.protocol import check_inputs
from control.controllers.rules import LoadFollowing
from control.errors import ControlError
from control.hindsight.hints import commitment_hint
from control.microgrid.grid import Microgrid
from control.model.formulation import Build, Extension, Formulation, Update
from control.plan import Plan
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State
from control.solving.optimiser import NoPlan, Optimiser
from scenarios import ScenarioTree, TreeRecipe

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

PAPER_HORIZON = 12


def solve_with_hint(optimiser: Optimiser, state: State, tree: ScenarioTree) -> Plan | NoPlan:
    hint = (
        commitment_hint(optimiser.grid, optimiser.form, state, tree) if optimiser.settings.solver == "highs" else None
    )
    return optimiser.solve(state, tree, hint=hint)


class TreeMpc:
    """Model predictive control on a scenario tree. A subclass gives its formulation and says which tree to solve.

    Parameters
    ----------
    grid
        The microgrid.
    settings
        The keys of `[control]`.
    defaults
        The options of the model, where the settings give none.
    """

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

    def extend(self, build: Build, update: Update | None = None) -> None:
        """Add variables, constraints or costs that hold in every solve from now on.

        `build(model)` is called for each Pyomo model that is built, before its objective is. It may add to
        `model.cost[node]`. `update(model, state, tree)` is called before each solve, to set mutable parameters.
        """
        extension = Extension(build, update)
        self.form = replace(self.form, extensions=(*self.form.extensions, extension))
        for optimiser in self._optimisers():
            optimiser.extend(extension)

    @property
    def is_extended(self) -> bool:
        return bool(self.form.extensions)

    def model(self, state: State, outlook: Outlook) -> "ConcreteModel":
        """The Pyomo model that decides this step, with its values. It is a copy: use `extend` to change later steps."""
        for optimiser in self._optimisers():
            optimiser.last_inputs = None
        self.decide(state, outlook)
        used = [optimiser for optimiser in (self.optimiser, *self._optimisers()) if optimiser.last_inputs]
        if not used:
            raise ControlError("this step is decided without solving a model")
        return used[0].last_model()

    def _optimisers(self) -> list[Optimiser]:
        return list(dict.fromkeys(part for part in vars(self).values() if isinstance(part, Optimiser)))

    def tree(self, outlook: Outlook) -> ScenarioTree:
        assert self.tree_recipe is not None
        return self.tree_recipe.build(outlook.fan) if outlook.tree is None else outlook.tree

    def decide(self, state: State, outlook: Outlook) -> Decision:
        outlook = check_inputs(self.grid, state, outlook)
        return self.apply(solve_with_hint(self.optimiser, state, self.tree(outlook)), state, outlook)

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
