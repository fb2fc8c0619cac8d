"""Compare trees that differ in their branching, or in the method by which they are reduced."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Any

import pandas as pd

from pipelines.engine.tasks import Failure
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.formats import number
from pipelines.site import Site
from pipelines.stages.control import site_controller
from pipelines.stages.period import choose_period, days_in_common
from pipelines.studies.intervals import DAYS_TO_TELL, days_to_tell
from pipelines.studies.replay.inputs import ReplayInputs, check_controller_name
from pipelines.studies.sweeps.stability import assess_stability
from pipelines.studies.sweeps.study import Study, compare_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BRANCHING, TOLERANCE, REDUCTION = "control.branching", "control.tree_tolerance", "control.reduction"
# Every further tree widens the intervals of all, so there are few.
FACTORS = ([1], [3], [3, 2], [3, 3, 2], [5, 3, 2])
PAPER_FACTORS = ([1], [4], [4, 2], [8, 2], [8, 2, 2])
TOLERANCES = (0.7,)
# A tolerance acts in the first stages only, since later ones would soon have a node for each path.
TOLERANCE_LIMITS = [20, 20, 20]
FIRST_DAYS = 14
"""With which a study that may grow begins."""
LEARNING_DAYS = 21
"""A period does not grow into so many of the history's first days, from which the forecasts learn."""


@dataclass(frozen=True, eq=False, repr=False)
class BranchingStudy:
    """What `study_branching` found.

    Parameters
    ----------
    controller, margin
        As they were given.
    horizon
        The number of steps that all trees have.
    stability
        For each tree: its `settings`, and its figures in and out of sample, or an `error`.
    replays
        The replays with each tree; None if none was asked for.
    scene
        The plant, the period and its measurements.
    """

    controller: str
    horizon: int
    margin: float
    stability: list[dict[str, Any]]
    replays: Study | None
    scene: ReplayInputs

    @property
    def inputs(self) -> ReplayInputs:
        """The site, its measurements and the period. `scene` is the name under which the field was released."""
        return self.scene

    @property
    def site(self) -> Site:
        return self.scene.site

    @property
    def recommended(self) -> dict[str, Any] | None:
        """The smallest tree that is shown to cost at most `margin` more than the best, as a row of the comparison."""
        if self.replays is None or len(self.replays.comparison) < 2 or self.inputs.period.days < DAYS_TO_TELL:
            return None
        near = [row for row in self.replays.comparison if row["above_best"]["high"] <= self.allowed]
        return min(near, key=lambda row: row["nodes"], default=None)

    @property
    def allowed(self) -> float:
        """`margin` as a cost."""
        return (self.margin + 1e-9) * abs(self.replays.best["adjusted_cost"]) if self.replays else 0.0

    @property
    def days_needed(self) -> int | None:
        """Without a recommendation: about how many days like these would give one, unless that is over ten years."""
        if self.replays is None or len(self.replays.comparison) < 2 or self.recommended:
            return None
        return days_to_tell(self.replays.daily_costs, self.allowed / self.inputs.period.days)

    def __repr__(self) -> str:
        table = pd.DataFrame(self.stability, [tree_label(row["settings"]) for row in self.stability])
        stability = table.drop(columns="settings").dropna(axis=1, how="all").to_string(float_format=number)
        recommended = tree_label(self.recommended["settings"]) if self.recommended else "none"
        replays = f"{self.replays!r}\n\n" if self.replays else ""
        return f"{replays}Stability\n{stability}\n\nRecommended: {recommended}"

    def plot(self) -> Figure:
        """Draw each tree's cost above the best; without replays, its cost out of sample with its spread."""
        if self.replays:
            return self.replays.plot()
        from control.plots import plot_differences

        rows = [row for row in self.stability if row["error"] is None]
        least = min(row["cost_out_of_sample"] for row in rows)
        above = [
            [r["cost_out_of_sample"] - least + side * r["spread_out_of_sample"] for side in (0, -1, 1)] for r in rows
        ]
        return plot_differences(
            [tree_label(row["settings"]) for row in rows], above, "Cost out of sample above the least"
        )


def tree_label(settings: Mapping[str, Any]) -> str:
    shape = f"tolerance {settings[TOLERANCE]:g}" if TOLERANCE in settings else ",".join(map(str, settings[BRANCHING]))
    return f"{shape} by {settings[REDUCTION]}" if REDUCTION in settings else shape


def study_branching(
    site: Site,
    start: str | date | None = None,
    days: int = 2,
    *,
    factors: Sequence[Sequence[int]] = (),
    tolerances: Sequence[float] = (),
    controller: str = "stochastic",
    seeds: Sequence[int] = (0,),
    margin: float = 0.01,
    replay: bool = True,
    workspace: Workspace | None = None,
    reductions: Sequence[str] = (),
    max_days: int | None = None,
) -> BranchingStudy:
    """Test the stability of trees by branching factor and by tolerance, and replay the period with each.

    Parameters
    ----------
    site
        The site, as from `load_site`.
    start, days
        The period's first day on the site's clock, and its length. By default it ends with the last whole day.
    factors, tolerances
        A tree is tried for each. Without either, there are several of the first and one of the second. All trees get
        the horizon of the longest.
    controller
        The name of one that reduces fans to trees.
    seeds
        Each tree is replayed with each of these seeds.
    margin
        The share by which a recommended tree may cost more than the best.
    replay
        Whether to replay the period. Without, only the trees' stability is tested.
    workspace
        The cache and the workers.
    reductions
        Methods of reduction. Each tree is tried with each; by default with the site's alone.
    max_days
        While no tree can be recommended, lengthen the period up to so many days, as far as the history allows.
    """
    workspace = workspace or Workspace()
    if not (factors or tolerances):
        factors, tolerances = PAPER_FACTORS if controller == "smpc-2015" else FACTORS, TOLERANCES
    if not seeds:
        raise PipelineError("A study needs at least one seed.")
    trees: list[dict[str, Any]] = [{BRANCHING: list(factor)} for factor in dict.fromkeys(map(tuple, factors))]
    site = site.with_keys({TOLERANCE: None}) if site.control.tree_tolerance is not None else site
    horizon = _common_horizon(site, controller, trees)
    site = site.with_keys({"control.horizon": horizon})
    trees += [{BRANCHING: TOLERANCE_LIMITS[:horizon], TOLERANCE: share} for share in dict.fromkeys(tolerances)]
    trees = [tree | {REDUCTION: method} for tree in trees for method in dict.fromkeys(reductions)] or trees
    variants = [site.with_keys(tree) for tree in trees]
    if len(trees) > 1 and len({repr(site_controller(each, controller).tree_recipe) for each in variants}) == 1:
        raise PipelineError(
            f"{controller} builds the same tree for all of these. Make its recipe by settings.tree_recipe."
        )

    inputs, replays = ReplayInputs.of(site, start, days, workspace), None
    wanted = max(days, FIRST_DAYS)
    while replay:
        longer = _lengthened(inputs, start, min(wanted, max_days or days))
        if replays and longer is inputs:
            break
        inputs = longer
        replays = compare_settings(
            site, trees, inputs.period.first_day, inputs.period.days, controller, seeds, workspace
        )
        if not (needed := BranchingStudy(controller, horizon, margin, [], replays, inputs).days_needed):
            break
        # Few and long strides, since each look at the result is a further chance of a false recommendation.
        wanted = max(round(1.25 * needed), 2 * inputs.period.days)
    assessed = assess_stability(inputs, variants, controller, seeds[0], workspace)
    if isinstance(assessed[0], Failure) and all(isinstance(figures, Failure) for figures in assessed):
        raise assessed[0].exception()
    stability = [
        {"settings": tree, **({"error": found.message} if isinstance(found, Failure) else {"error": None, **found})}
        for tree, found in zip(trees, assessed, strict=True)
    ]
    labelled = replays and replace(replays, label=tree_label)
    return BranchingStudy(controller, horizon, margin, stability, labelled, inputs)


def _lengthened(inputs: ReplayInputs, start: str | date | None, days: int) -> ReplayInputs:
    """The longest period without gaps of up to so many days; `inputs` itself if none is longer than its own."""
    site, histories = inputs.described, inputs.histories
    first = days_in_common(site, histories, inputs.period.clock)[0]
    for length in range(days, inputs.period.days, -1):
        with suppress(PipelineError):
            period = choose_period(site, histories, start, length)
            if start or (period.first_day - first).days >= LEARNING_DAYS:
                return inputs.over(period)
    return inputs


def _common_horizon(site: Site, controller: str, trees: list[dict[str, Any]]) -> int:
    """The longest that the controller would choose for one of the trees, and long enough for all of their stages."""
    check_controller_name(controller)
    horizons = [len(tree[BRANCHING]) for tree in trees]
    for variant in [site.with_keys(tree) for tree in trees] or [site]:
        built = None if controller == "hindsight" else site_controller(variant, controller)
        if built is None or built.tree_recipe is None:
            raise PipelineError(
                f"{controller} reduces no fan to a tree. Choose stochastic, smpc-2015 or a plug-in that does."
            )
        horizons.append(built.tree_recipe.horizon or built.leads)
    return max(horizons)
