"""A short tree that ends in a cost-to-go, solved at each plan, and dispatch by that cost-to-go in between."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from control.controllers.mpc import PAPER_HORIZON, TreeMpc
from control.controllers.protocol import check_inputs
from control.controllers.stochastic.decisions import by_droop, by_price, from_free_plan, sparing_storage, within_limits
from control.controllers.triggers import find_triggers
from control.cost_to_go.chain import PEAK_CHANCES
from control.cost_to_go.choices import Choices, choices_for_dispatch, choices_for_step
from control.cost_to_go.cost_to_go import CostToGo, Values
from control.cost_to_go.leaves import terminal_of_deep_tree, terminal_of_one_stage
from control.cost_to_go.short_forecast import ShortForecast
from control.microgrid.grid import Microgrid
from control.microgrid.roles import needs_held_units
from control.model.formulation import Formulation
from control.model.risk import risk_at
from control.settings import ControlSettings
from control.signals import Decision, Outlook, Readings, State, Trigger
from control.solving.optimiser import NoPlan, Optimiser
from scenarios import ScenarioTree

BRANCHING = (5,)
SHORTLIST = 3
SHORTLIST_MARGIN = 0.04
"""Of the dearest generator's cost over the step that is decided."""
GAP_HOURS = 4
EXTREME_MARGIN = 0.25
"""Lines, and units that must not meet their limits, are guarded this share beyond the fan's extremes."""


@dataclass(frozen=True)
class _Step:
    """What a plan leaves to the dispatch steps after it."""

    outlook: Outlook
    tree: ScenarioTree
    values: Values
    forecast: ShortForecast | None


class Stochastic(TreeMpc):
    """The default controller: scenario-tree MPC with a cost-to-go, which also dispatches between its plans."""

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        self.holds_units = bool(settings.lookahead) and (needs_held_units(grid) or not grid.saturating_droop)
        form = Formulation(
            droop="free" if self.holds_units else "saturating" if grid.saturating_droop else "linear",
            droop_at_root_only=True,
            risk=risk_at(settings.risk_level),
        )
        super().__init__(grid, settings.model_copy(update={"binary_stages": None}), form)
        horizon = settings.horizon or max(
            len(settings.branching or BRANCHING), 1 if settings.lookahead else PAPER_HORIZON
        )
        self.leads = max(horizon, grid.steps_in(settings.lookahead))
        is_guarded = settings.reliability and not grid.auto_start
        self.tree_recipe = settings.tree_recipe(
            BRANCHING,
            horizon,
            centroids=True,
            stress=grid.net_load_signs.tolist(),
            guard_quantile=settings.reliability if is_guarded else None,
        )
        # The tree's guards are of net load. A line to a town must also carry that town's own highest load.
        self._guards_lines = bool(is_guarded) and any(line.max_power for line in grid.lines.values())
        self.cost_to_go = CostToGo(grid) if settings.lookahead else None
        self.wants_history = bool(self.cost_to_go and self.cost_to_go.wants_history)
        self.dispatcher = self.optimiser
        if grid.dispatch_step and grid.dispatches > 1:
            self.dispatcher = Optimiser(grid.at_step(grid.dispatch_step), self.form, self.settings)

    def decide(self, state: State, outlook: Outlook) -> Decision:
        if self.cost_to_go is None:
            return super().decide(state, outlook)
        grid, outlook = self.grid, check_inputs(self.grid, state, outlook)
        tree, fan = self.tree(outlook), outlook.fan[:, : self.leads]
        values = self.cost_to_go.solve(state, fan, outlook.elapsed, outlook.history)
        step = _Step(outlook, tree, values, ShortForecast(grid, fan, tree) if grid.dispatches > 1 else None)
        decision = self._solve(step, state, outlook.readings, outlook.elapsed)
        return replace(
            decision,
            policy=decision.policy if decision.fallback else partial(self._follow_values, values, outlook.fan),
            dispatch=partial(self._dispatch, step),
            triggers=partial(self._triggers, step, state, decision),
        )

    def _choices(self, step: _Step, state: State, readings: Readings | None, elapsed: int) -> Choices:
        nodes = step.tree.children[0]
        chances, guards = step.tree.probability[nodes], step.tree.guard[nodes]
        paths = step.tree.values[None, nodes] if step.forecast is None else step.forecast.scenarios(readings, elapsed)
        if self._guards_lines:
            fan, signs = step.outlook.fan[:, 0], self.grid.net_load_signs
            highest = chances @ paths + (signs > 0) * (1 + EXTREME_MARGIN) * (fan.max(axis=0) - fan.mean(axis=0))
            paths = np.concatenate([paths, highest[:, None]], axis=1)
            chances, guards = np.append(chances, 0.0), np.append(guards, True)
        if step.forecast is None:
            choices = choices_for_step(step.values, state, 0, paths[0], chances, guards)
        else:
            choices = choices_for_dispatch(step.values, state, paths, chances, guards)
        return choices.without_last() if self._guards_lines else choices

    def _solve(self, step: _Step, state: State, readings: Readings | None, elapsed: int) -> Decision:
        """Let the model decide: the whole tree if it has several stages and the step begins, else one stage."""
        choices = self._choices(step, state, readings, elapsed)
        if step.tree.horizon > 1 and not elapsed:
            optimiser, tree, terminal = self.optimiser, step.tree, terminal_of_deep_tree(step.values, state, step.tree)
        else:
            optimiser, tree = self.dispatcher, _one_stage(choices) if step.forecast else step.tree
            terminal = terminal_of_one_stage(choices, state, self._shortlist(choices))
        # The cost-to-go dwarfs what one decision changes, so the gap is taken of a few hours' running cost instead.
        gap = {"mip_rel_gap": 0.0, "mip_abs_gap": max(self.settings.gap * GAP_HOURS * self._hourly, 1e-6)}
        plan = optimiser.solve(state, tree, terminal=terminal, options=gap)
        if isinstance(plan, NoPlan) or not self.holds_units:
            decision = self.apply(plan, state, replace(step.outlook, readings=readings, elapsed=elapsed))
            return sparing_storage(self.grid, decision, choices) if self._trusts_values else decision
        decision = from_free_plan(self.grid, state, plan, choices, keeps_caps=self.is_extended)
        if not self.grid.saturating_droop:
            decision = within_limits(self.grid, state, decision, self._cases(step, choices))
        return replace(decision, timed_out=plan.timed_out, plan=plan)

    def _dispatch(self, step: _Step, state: State, readings: Readings, elapsed: int) -> Decision:
        """By the cost-to-go alone, where its view of one bus and one store is the whole plant."""
        values = step.values
        fleet = values.source.fleet
        is_listed = (values.commitments == fleet.running(state)).all(axis=1).any()
        if not (is_listed and fleet.allowed_now(state, values.commitments).any()):
            fan = step.outlook.fan[:, : self.leads]
            step = replace(step, values=values.source.solve(state, fan, elapsed, step.outlook.history))
        if not self._trusts_values:
            return self._solve(step, state, readings, elapsed)
        return by_droop(self.grid, self._choices(step, state, readings, elapsed))

    @property
    def _trusts_values(self) -> bool:
        """Whether the dynamic program sees all that the model does."""
        return not (self.holds_units or self.is_extended or self.settings.risk_level)

    @cached_property
    def _hourly(self) -> float:
        return max((unit.cost_rate.at(unit.max_power) for unit in self.grid.generators.values()), default=0.0)

    def _shortlist(self, choices: Choices) -> np.ndarray:
        """The commitments that the model chooses among."""
        costs = choices.cost.min(axis=1)
        ranked = np.argsort(costs, kind="stable")
        ranked = ranked[np.isfinite(costs[ranked])]
        # The dynamic program ranks by expectation, and knows nothing of what a user has added.
        if self.settings.risk_level or self.is_extended or self._has_unseen_lines:
            return ranked
        if self.grid.auto_start and choices.falls_short[ranked[0]]:  # The model would take a start for lost load.
            return ranked[:1]
        ranked = ranked[:SHORTLIST]
        return ranked[costs[ranked] <= costs.min() + SHORTLIST_MARGIN * self._hourly * choices.program.terms.hours]

    @cached_property
    def _has_unseen_lines(self) -> bool:
        """Whether there are limited lines in a mesh, which bound no zone of the dynamic program."""
        assert self.cost_to_go is not None
        return sum(bool(line.max_power) for line in self.grid.lines.values()) >= len(
            self.cost_to_go.program.plant.zones
        )

    def _cases(self, step: _Step, choices: Choices) -> np.ndarray:
        """The expected series, and the hardest and the easiest that the fan makes thinkable."""
        paths, signs = step.outlook.fan[:, 0], self.grid.net_load_signs
        expected, mean = choices.chances @ choices.scenarios, paths.mean(axis=0)
        hard, easy = paths[(paths @ signs).argmax()], np.where(signs > 0, paths.min(axis=0), mean)
        return np.stack(
            [expected, *(np.maximum(expected + (1 + EXTREME_MARGIN) * (case - mean), 0) for case in (hard, easy))]
        )

    def _quickly(self, state: State, choices: Choices) -> Decision:
        return by_price(self.grid, state, choices) if self.holds_units else by_droop(self.grid, choices)

    def _triggers(self, step: _Step, state: State, decision: Decision) -> list[Trigger]:
        """What dispatch would do half-way through the rest of the step, if the series came as expected."""
        elapsed = (step.outlook.elapsed + self.grid.dispatches) // 2

        def dispatch(then: State) -> Decision:
            return self._quickly(then, self._choices(step, then, step.outlook.readings, elapsed))

        return find_triggers(self.grid, state, decision, dispatch)

    def _follow_values(self, values: Values, fan: np.ndarray, state: State, seen: np.ndarray) -> Decision:
        """A later decision, as the dynamic program would take it."""
        grid, chain, lead = self.grid, values.chain, len(seen)
        if lead >= len(chain.values) or not values.source.fleet.allowed_now(state, values.commitments).any():
            return self.rule.continuation(fan, state, seen)
        blend = chain.blend(lead - 1, seen[-1:] @ grid.net_load_signs)[0]
        scenarios, chances = chain.values[lead], blend @ chain.transition[lead]
        guards = np.zeros(len(chances))
        if not grid.can_react:
            # The peaks are the last class with more load, and count only by what they leave unserved.
            rises = blend @ values.stages.peaks[lead]
            scenarios = np.vstack([scenarios, scenarios[-1] + np.outer(rises, np.eye(len(grid.series))[0])])
            chances, guards = np.append(chances, np.zeros(len(rises))), np.append(guards, PEAK_CHANCES)
        return self._quickly(state, choices_for_step(values, state, lead, scenarios, chances, guards))


def _one_stage(choices: Choices) -> ScenarioTree:
    values = np.vstack([np.zeros(choices.scenarios.shape[1]), choices.scenarios])
    parent = [-1, *[0] * len(choices.chances)]
    return ScenarioTree(parent, [1.0, *choices.chances], values, guard=[False, *choices.guards])
