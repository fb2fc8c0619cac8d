"""Compare trees that differ in their branching alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from pipelines.studies.intervals import DAYS_TO_TELL, days_to_tell
from pipelines.studies.replay.inputs import ReplayInputs, check_controller_name
from pipelines.studies.sweeps.stability import assess_stability
from pipelines.studies.sweeps.study import Study, compare_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BRANCHING, TOLERANCE = "control.branching", "control.tree_tolerance"
FACTORS = ([1], [3], [5], [8], [2, 2], [5, 3])
PAPER_FACTORS = ([1], [4], [4, 2], [8, 2], [8, 2, 2])
TOLERANCES = (0.8, 0.6)
# A tolerance acts in the first stages only, since later ones would soon have a node for each path.
TOLERANCE_LIMITS = [20, 20, 20]


@dataclass(frozen=True, eq=False, repr=False)
class BranchingStudy:
    """What `study_branching` found."""

    controller: str
    horizon: int
    margin: float
    stability: list[dict[str, Any]]
    """For each tree: its `settings`, and its figures in and out of sample, or an `error`."""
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
    return f"tolerance {settings[TOLERANCE]:g}" if TOLERANCE in settings else ",".join(map(str, settings[BRANCHING]))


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
) -> BranchingStudy:
    """Test the stability of trees by branching factor and by tolerance, and replay the period with each.

    Without `factors` and `tolerances`, several of each are tried. All trees get the horizon of the longest.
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
    variants = [site.with_keys(tree) for tree in trees]
    if len(trees) > 1 and len({repr(site_controller(each, controller).tree_recipe) for each in variants}) == 1:
        raise PipelineError(
            f"{controller} builds the same tree for all of these. Make its recipe by settings.tree_recipe."
        )

    inputs = ReplayInputs.of(site, start, days, workspace)
    assessed = assess_stability(inputs, variants, controller, seeds[0], workspace)
    if isinstance(assessed[0], Failure) and all(isinstance(figures, Failure) for figures in assessed):
        raise assessed[0].exception()
    stability = [
        {"settings": tree, **({"error": found.message} if isinstance(found, Failure) else {"error": None, **found})}
        for tree, found in zip(trees, assessed, strict=True)
    ]
    replays = compare_settings(site, trees, start, days, controller, seeds, workspace) if replay else None
    labelled = replays and replace(replays, label=tree_label)
    return BranchingStudy(controller, horizon, margin, stability, labelled, inputs)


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
