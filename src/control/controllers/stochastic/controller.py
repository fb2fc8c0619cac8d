"""The default controller: multistage scenario-tree MPC, closed by a cost-to-go.

At each plan:

1. The fan becomes a Markov chain, along which dynamic programming gives the cost-to-go (`cost_to_go.lookahead`).
2. The fan's first steps are reduced to a scenario tree, on stages of growing length (`cost_to_go.staging`).
3. Backward recursion over the tree gives the commitment at every node (`cost_to_go.tree`).
4. The Pyomo model of the tree, with these commitments, gives the setpoints.

Between plans, steps 2 and 3 are repeated on the latest readings, and the recursion's own dispatch is ordered. Where
the recursion cannot see the whole problem, the model chooses the commitments too, and is solved at every dispatch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from control.controllers.mpc import PAPER_HORIZON, TreeMpc
from control.controllers.protocol import check_inputs
from control.controllers.stochastic.decisions import by_droop, by_held_units, sparing_storage, within_limits
from control.controllers.triggers import find_triggers
from control.cost_to_go.lookahead import CostToGo, Lookahead
from control.cost_to_go.node_costs import with_fixed_commitments, with_free_commitments
from control.cost_to_go.staging import StagedTree, Staging
from control.cost_to_go.tree import TreeSolution, solve_tree
from control.microgrid.grid import Microgrid
from control.microgrid.roles import needs_held_units
from control.model.formulation import Formulation
from control.model.risk import risk_at
from control.plan import Plan
from control.plant.arrays import plant_arrays
from control.settings import RECURSION, ControlSettings
from control.signals import Decision, Outlook, Readings, State, Trigger
from control.solving.optimiser import NoPlan

BRANCHING = (3, 3, 2)
BRANCHING_WITHOUT_LOOKAHEAD = (5,)
GAP_HOURS = 4
"""The cost-to-go dwarfs what one decision changes, so the gap is a share of so many hours of the dearest generator."""
EXTREME_MARGIN = 0.25
"""Units that must not meet their limits are guarded this share beyond the fan's extremes."""


@dataclass(frozen=True)
class PlannedStep:
    """What a plan leaves to the dispatch steps after it. It is its decision's `dispatch`."""

    controller: Stochastic
    outlook: Outlook
    staging: Staging
    cost_to_go: CostToGo

    def __call__(self, state: State, readings: Readings, elapsed: int) -> Decision:
        return self.controller._dispatch(self, state, readings, elapsed)


class Stochastic(TreeMpc):
    """The default controller: multistage scenario-tree MPC with a cost-to-go, which also dispatches between plans.

    Parameters
    ----------
    grid
        The microgrid.
    settings
        It reads `branching`, `horizon`, `tree_tolerance`, `reduction`, `lookahead`, `reliability`, `risk_level` and
        the solver's keys.
    """

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        looks_ahead = bool(settings.lookahead)
        self.holds_units = looks_ahead and (needs_held_units(grid) or not grid.saturating_droop)
        form = Formulation(
            droop="free" if self.holds_units else "saturating" if grid.saturating_droop else "linear",
            droop_at_root_only=True,
            reacts=looks_ahead and grid.can_react,
            risk=risk_at(settings.risk_level),
        )
        super().__init__(grid, settings.model_copy(update={"binary_stages": None}), form)
        branching = BRANCHING if looks_ahead else BRANCHING_WITHOUT_LOOKAHEAD
        horizon = settings.horizon or max(len(settings.branching or branching), 1 if looks_ahead else PAPER_HORIZON)
        self.leads = max(horizon, grid.steps_in(settings.lookahead))
        is_guarded = bool(settings.reliability) and not grid.auto_start
        self.tree_recipe = settings.tree_recipe(
            branching,
            horizon,
            centroids=True,
            stress=grid.net_load_signs.tolist(),
            guard_quantile=settings.reliability if is_guarded else None,
        )
        self.lookahead = Lookahead(grid, keeps_line_margin=is_guarded)
        self.wants_history = looks_ahead and self.lookahead.wants_history
        # Limited lines in a mesh bound no zone of the merit order.
        self._has_mesh = sum(bool(line.max_power) for line in grid.lines.values()) >= len(plant_arrays(grid).zones)
        dearest = max((unit.cost_rate.at(unit.max_power) for unit in grid.generators.values()), default=0.0)
        self._gap = {"mip_rel_gap": 0.0, "mip_abs_gap": max(settings.gap * GAP_HOURS * dearest, 1e-6)}

    def decide(self, state: State, outlook: Outlook) -> Decision:
        """Plan the step that begins, or the rest of one that has begun.

        Parameters
        ----------
        state
            What is measured now.
        outlook
            The fan and, if the plant is dispatched within a step, the latest readings.
        """
        if not self.settings.lookahead:
            return super().decide(state, outlook)
        outlook = check_inputs(self.grid, state, outlook)
        fan = outlook.fan[:, : self.leads]
        cost_to_go = self.lookahead.solve(state, fan, outlook.elapsed, outlook.history, outlook.readings)
        staging = Staging(self.grid, fan, self.tree(outlook), state.time, outlook.elapsed)
        step = PlannedStep(self, outlook, staging, cost_to_go)
        decision = self._decide(step, state, outlook.readings, outlook.elapsed, self.settings.solver != RECURSION)
        policy = decision.policy if decision.fallback else partial(self._later, cost_to_go, outlook.fan)
        return replace(decision, policy=policy, dispatch=step)

    def _dispatch(self, step: PlannedStep, state: State, readings: Readings, elapsed: int) -> Decision:
        if not step.cost_to_go.lists(state):  # The plant, or an operator, has run other generators.
            fan, history = step.outlook.fan[:, : self.leads], step.outlook.history
            step = replace(step, cost_to_go=self.lookahead.solve(state, fan, elapsed, history, readings))
        return self._decide(step, state, readings, elapsed, solves_model=False)

    @property
    def _model_commits(self) -> bool:
        """Whether the model holds something that the recursion does not see."""
        return bool(self.is_extended or self.settings.risk_level or self._has_mesh)

    @property
    def dispatches_by_droop(self) -> bool:
        """Whether a dispatch is no more than the recursion's choice put into setpoints for droop."""
        return not (self.holds_units or self._model_commits)

    def _decide(
        self, step: PlannedStep, state: State, readings: Readings | None, elapsed: int, solves_model: bool
    ) -> Decision:
        if readings is not None and step.cost_to_go.underrates(readings.values[-1]):
            step = replace(step, cost_to_go=step.cost_to_go.with_all_commitments())
        solution = solve_tree(step.cost_to_go, state, step.staging.at(readings, elapsed), ranks_all=self._model_commits)
        if not (solves_model or self._model_commits):
            decision = self._from_recursion(solution, step)
        elif isinstance(plan := self._solve_model(solution), NoPlan):
            return self.apply(plan, state, replace(step.outlook, readings=readings, elapsed=elapsed))
        else:
            decision = replace(self._from_plan(plan, solution, step), timed_out=plan.timed_out, plan=plan)
        return replace(decision, triggers=partial(self._triggers, step, state, readings, elapsed, decision))

    def _solve_model(self, solution: TreeSolution) -> Plan | NoPlan:
        tree, settings = solution.tree, self.settings
        stages = len(tree.hours) - 1
        if not self._model_commits:
            terminal = with_fixed_commitments(self.lookahead, solution)
        else:
            # A search among the commitments of all stages is slow. Unless the user asks for a shape of tree, the
            # model takes the first stage, and the recursion's values stand for the others.
            stages = stages if settings.branching or settings.horizon or settings.tree_tolerance is not None else 1
            terminal = with_free_commitments(self.lookahead, solution, stages)
        hours = tuple(tree.hours[1 : stages + 1].tolist())
        return self.optimiser.solve(solution.state, tree.cut(stages), terminal=terminal, options=self._gap, hours=hours)

    def _from_recursion(self, solution: TreeSolution, step: PlannedStep | None = None) -> Decision:
        if not self.holds_units:
            return by_droop(solution)
        return self._safe(by_held_units(self.lookahead, solution), solution, step)

    def _from_plan(self, plan: Plan, solution: TreeSolution, step: PlannedStep) -> Decision:
        if self.holds_units:
            return self._safe(by_held_units(self.lookahead, solution, plan, self.is_extended), solution, step)
        decision = self.decision_before(plan, 1)
        return decision if self._model_commits else sparing_storage(decision, solution)

    def _safe(self, decision: Decision, solution: TreeSolution, step: PlannedStep | None) -> Decision:
        """Without saturating droop, keep the units within their limits in the hardest and easiest cases of the fan."""
        if self.grid.saturating_droop or step is None:
            return decision
        paths, signs = step.outlook.fan[:, 0], self.grid.net_load_signs
        mean = paths.mean(axis=0)
        # Under a cap it is the highest load that is hard, whatever wind comes with it.
        hard = np.where(signs > 0, paths.max(axis=0), paths[(paths @ signs).argmax()])
        easy = np.where(signs > 0, paths.min(axis=0), mean)
        cases = [np.maximum(solution.expected + (1 + EXTREME_MARGIN) * (case - mean), 0) for case in (hard, easy)]
        return within_limits(self.grid, solution.state, decision, np.stack([solution.expected, *cases]))

    def _triggers(
        self, step: PlannedStep, state: State, readings: Readings | None, elapsed: int, decision: Decision
    ) -> list[Trigger]:
        """What dispatch would do half-way through the rest of the step, if the series came as expected."""
        tree = step.staging.at(readings, (elapsed + self.grid.dispatches) // 2, read_at=elapsed)

        def dispatch(then: State) -> Decision:
            return self._from_recursion(solve_tree(step.cost_to_go, then, tree), step)

        return find_triggers(self.grid, state, decision, dispatch)

    def _later(self, cost_to_go: CostToGo, fan: np.ndarray, state: State, seen: np.ndarray) -> Decision:
        """A decision after the steps that were seen: a tree of one stage, whose nodes are the chain's classes."""
        grid, chain, lead = self.grid, cost_to_go.chain, len(seen)
        if lead >= len(chain.values):
            return self.rule.continuation(fan, state, seen)
        where = np.array([lead - 1]), seen[-1:] @ grid.net_load_signs
        rises = cost_to_go.solved.stages.rises
        by_class = chain.chances, rises.reshape(*chain.net_load.shape, rises.shape[1])
        chances, rises = (chain.between_classes(table, *where)[0] for table in by_class)
        tree = StagedTree.one_stage(grid, chain.values[lead], chances, lead)
        solution = solve_tree(cost_to_go, state, tree, root_rises=rises)
        if any(state.forced(grid, name) not in (None, on) for name, on in solution.commitment.items()):
            return self.rule.continuation(fan, state, seen)
        return self._from_recursion(solution)
