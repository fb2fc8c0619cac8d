"""What a user can set about the controllers."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from control.fields import Description, Duration, NonNegative, Positive, Share
from scenarios import TreeRecipe
from scenarios.methods import check_reduction_name
from scenarios.selection import MAX_PATHS

MAX_HORIZON = 2000
RECURSION = "recursion"
READINGS_SPAN = timedelta(hours=2)
"""How far back a controller may look at readings."""

Probability = Annotated[float, Field(gt=0, lt=1)]


class ControlSettings(Description):
    """Settings of all controllers. Each reads those that apply to it; `None` means its own default."""

    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)] | None = None
    """Steps in the tree."""
    branching: Annotated[tuple[Annotated[int, Field(ge=1)], ...], Field(min_length=1)] | None = None
    """The most children that a node may have, stage by stage; later stages have one."""
    tree_tolerance: Share | None = None
    """Let the fan choose the branching: the share of its spread that a stage may leave out. `branching` is a limit."""
    reduction: Annotated[str, AfterValidator(check_reduction_name)] = "forward"
    """What chooses a node's children: "forward", "backward" or a plug-in."""
    discount: Annotated[float, Field(gt=0, le=1)] | None = None
    binary_stages: Annotated[int, Field(ge=1)] | None = None
    """Stages, the root included, with true commitment. Later ones have all generators on, from zero power."""
    risk_level: Share = 0.0
    """Nested average value-at-risk: 0 is the expectation, 0.9 the mean of the worst tenth, 1 the worst case."""

    lookahead: Duration = timedelta(hours=24)
    """How far the cost-to-go of `stochastic` looks. Zero turns it off."""
    reliability: Annotated[float, Field(ge=0, le=1)] = 0.99
    """`stochastic` serves the next step's net load up to this quantile. Zero turns its guards off."""

    interval: Annotated[float, Field(gt=0, le=1)] = 0.99
    """The share of the fan between the bounds of the robust controllers."""
    error_bounds: dict[str, tuple[NonNegative, NonNegative]] = Field(default_factory=dict)
    """By series: power below and above the fan's mean, to use as bounds in place of the envelope."""
    regret_scenarios: Annotated[int, Field(ge=2, le=50)] = 3

    rule: Literal["cycle-charging", "load-following"] | None = None
    """The rule that the plant follows today, which replays then compare with."""
    reserve_quantile: Probability = 0.99
    """Rules that cannot react start generators to cover this quantile of the next step's net load."""
    start_level: Share = 0.05
    """Rules that can react start generators before storage falls below this share of its usable energy."""
    charge_level: Share = 0.35
    """Cycle charging stops at this share of the usable energy."""
    run_level: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Cycle charging runs generators at this share of their rating, if they follow that."""
    charge_power: NonNegative | None = None
    """Cycle charging runs generators at this power above the load that they follow."""
    generators_follow: Literal["rating", "net-load", "load"] | None = None
    """What sets their power in cycle charging: their rating, or the net load if there is a `charge_power`."""
    stop_for_renewables: bool = True
    """Whether cycle charging also stops below `charge_level`, once wind and sun cover the load."""
    quiet_level: Share = 0.9
    """Before quiet hours begin, the rules charge to this share of the usable energy."""
    stop_delay: Annotated[Duration, Field(le=READINGS_SPAN)] = timedelta(minutes=15)
    """The rules stop a generator only after it has not been needed for so long."""
    load_margin: Annotated[float, Field(ge=0, le=2)] | None = None
    """Rules that can react keep this share of the load in hand: 0.15, or none where generators start at once."""
    stop_margin: Annotated[float, Field(ge=0, le=2)] = 0.1
    """The rules stop a generator only if the others cover this share of the load more than they need to."""
    cover: Literal["net-load", "shortfall"] | None = None
    """What a set that the rules start must carry: the net load if they can react, else what storage cannot give."""

    solver: str = "highs"
    """The name of any solver that Pyomo can drive."""
    loss_segments: Annotated[int, Field(ge=2, le=64)] = 4
    cost_tolerance: Annotated[float, Field(ge=1e-6, le=1)] = 1e-3
    """The most by which chords may overstate a quadratic cost, as a share of that cost's range."""
    gap: Annotated[float, Field(ge=0, lt=1)] = 5e-4
    """The share of its cost by which a plan may lie above the best.

    On a large tree with several generators, only a gap below the default is proven.
    """
    time_limit: Positive = 60.0
    """Seconds that the solver may take for a step."""
    warm_start: bool = False
    """Start from the last step's solution. Decisions then depend, within the gap, on where a replay began."""

    def tree_recipe(self, branching: Sequence[int], horizon: int, **options: Any) -> TreeRecipe:
        """A controller's recipe, given its default branching. A tolerance lifts the default's limits in its stages."""
        own = branching if self.tree_tolerance is None else (MAX_PATHS,) * len(branching)
        return TreeRecipe(
            self.branching or own, horizon, tolerance=self.tree_tolerance, method=self.reduction, **options
        )
