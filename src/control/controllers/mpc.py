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
from scenarios import ScenarioTree, TreeRecipe, envelope

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

PAPER_HORIZON = 12


def solve_with_hint(optimiser: Optimiser, state: State, tree: ScenarioTree) -> Plan | NoPlan:
    """Solve a tree. On a long single path, HiGHS first tries the commitment that dynamic programming finds."""
    hint = (
        commitment_hint(optimiser.grid, optimiser.form, state, tree) if optimiser.settings.solver == "highs" else None
    )
    return optimiser.solve(state, tree, hint=hint)


def worst_and_best(
    grid: Microgrid, settings: ControlSettings, outlook: Outlook, leads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The robust controllers' bounds: most load with least renewable power, and the reverse. Each is (lead, series)."""
    if outlook.bounds is None:
        lower, upper = envelope(outlook.fan[:, :leads], settings.interval)
        for name, (below, above) in settings.error_bounds.items():
            column = grid.series.index(name)
            mean = outlook.fan[:, :leads, column].mean(axis=0)
            lower[:, column], upper[:, column] = np.maximum(mean - below, np.minimum(mean, 0)), mean + above
    else:
        lower, upper = (np.asarray(bound, dtype=float)[:leads] for bound in outlook.bounds)
        if lower.shape != upper.shape or lower.shape[1:] != (len(grid.series),) or not (lower <= upper).all():
            raise ControlError("bounds must be two arrays (lead, series), the first nowhere above the second")
    is_load = grid.net_load_signs > 0
    return np.where(is_load, upper, lower), np.where(is_load, lower, upper)


class TreeMpc:
    """Model predictive control on a scenario tree: solve the tree at each step, and apply its first decision.

    A subclass gives its formulation, and either a `tree_recipe` or a method `tree`. Where the solver finds no solution,
    load following takes the step, and the decision's `fallback` says why.

    Parameters
    ----------
    grid
        The plant.
    settings
        The user's. Where they give `discount` or `binary_stages`, those take the place of the formulation's.
    defaults
        Which problem the model states: its kind of droop, measure of risk and discount.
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

        Parameters
        ----------
        build
            `build(model)` is called for each Pyomo model that is built, before its objective is. It may add to
            `model.cost[node]`, in the site's currency.
        update
            `update(model, state, tree)` is called before each solve, to set mutable parameters.
        """
        extension = Extension(build, update)
        self.form = replace(self.form, extensions=(*self.form.extensions, extension))
        for optimiser in self._optimisers():
            optimiser.extend(extension)

    @property
    def is_extended(self) -> bool:
        """Whether `extend` has added to the model."""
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
        """The tree to solve: the outlook's, if it was built ahead, and else its fan reduced by `tree_recipe`."""
        assert self.tree_recipe is not None
        return self.tree_recipe.build(outlook.fan) if outlook.tree is None else outlook.tree

    def decide(self, state: State, outlook: Outlook) -> Decision:
        """The first decision of the tree's solution, from the measured `state` and the forecast in `outlook`."""
        outlook = check_inputs(self.grid, state, outlook)
        return self.apply(solve_with_hint(self.optimiser, state, self.tree(outlook)), state, outlook)

    def apply(self, plan: Plan | NoPlan, state: State, outlook: Outlook) -> Decision:
        """A plan's first decision or, without a plan, that of load following from the state and the outlook."""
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
