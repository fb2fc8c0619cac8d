"""The robust controllers with saturating droop of Pratap et al. (2026).

Each chooses one sequence u of commitments and setpoints, which must serve every scenario w between two bounds. With
J(u, w) the cost over the horizon,

    SaturatingMinimax   min over u of  max over the two bounds w of J(u, w)
    RobustCommitment    the same, with the setpoints fixed to an order of priority, so that only commitments are chosen
    MinimumRegret       min over u of  max over w of (J(u, w) - min over v of J(v, w))
"""

from dataclasses import replace

import numpy as np

from control.controllers.mpc import TreeMpc, solve_with_hint, worst_and_best
from control.controllers.protocol import check_inputs, require_saturating_droop
from control.microgrid.grid import Microgrid
from control.model.formulation import Formulation
from control.model.risk import WorstCase
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State
from control.solving.optimiser import NoPlan, Optimiser
from scenarios import ScenarioTree


class SaturatingMinimax(TreeMpc):
    """One sequence of commitments and setpoints for both bounds, at the least worst cost."""

    formulation = Formulation(droop="saturating", open_loop=True, risk=WorstCase())

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        require_saturating_droop(grid)
        super().__init__(grid, settings, self.formulation)

    def tree(self, outlook: Outlook) -> ScenarioTree:
        return ScenarioTree.from_paths(worst_and_best(self.grid, self.settings, outlook, self.leads))


class RobustCommitment(SaturatingMinimax):
    """Problem 2: the least worst cost under the constant setpoints of eq. 11."""

    formulation = Formulation(droop="constant", open_loop=True, risk=WorstCase())


class MinimumRegret(SaturatingMinimax):
    """Problem 1, over scenarios spaced evenly between the bounds (eq. 18): one optimum each, then one program."""

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        super().__init__(grid, settings)
        each = settings.model_copy(update={"time_limit": settings.time_limit / (2 * settings.regret_scenarios)})
        self.with_foresight = Optimiser(grid, self.form, each)
        self.optimiser = Optimiser(grid, self.form, settings.model_copy(update={"time_limit": settings.time_limit / 2}))

    def decide(self, state: State, outlook: Outlook) -> Decision:
        outlook = check_inputs(self.grid, state, outlook)
        worst, best = worst_and_best(self.grid, self.settings, outlook, self.leads)
        paths = np.linspace(worst, best, self.settings.regret_scenarios)
        optima, timed_out = [], False
        for path in paths:
            plan = solve_with_hint(self.with_foresight, state, ScenarioTree.from_paths(path[None]))
            if isinstance(plan, NoPlan):
                return self.apply(plan, state, outlook)
            optima.append(plan.objective)
            timed_out |= plan.timed_out
        # The regret may be zero, so the gap is taken of the costs and not of their difference.
        gap = {"mip_abs_gap": max(self.settings.gap * float(np.abs(optima).max()), 1e-9)}
        plan = self.optimiser.solve(state, ScenarioTree.from_paths(paths), offsets=-np.array(optima), options=gap)
        regret = None if isinstance(plan, NoPlan) else max(plan.objective, 0.0)
        return replace(self.apply(plan, state, outlook), regret=regret, timed_out=timed_out or plan.timed_out)
