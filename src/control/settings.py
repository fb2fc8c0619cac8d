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
    """Steps in the tree. For optimisers. Default: 12; `stochastic`: the length of `branching`."""
    branching: Annotated[tuple[Annotated[int, Field(ge=1)], ...], Field(min_length=1)] | None = None
    """The most children of a node, by stage; later stages have one. For `stochastic`, `smpc-2015`. Default: `[8, 2,
    2]`; `stochastic`: `[3, 3, 2]`."""
    tree_tolerance: Share | None = None
    """[share] Let the fan choose the branching: the part of its spread that a stage may leave out. `branching` is then
    a limit. See [Trees](trees.md)."""
    reduction: Annotated[str, AfterValidator(check_reduction_name)] = "forward"
    """What chooses a node's children: `"forward"`, `"backward"` or a [plug-in](plugins.md)."""
    discount: Annotated[float, Field(gt=0, le=1)] | None = None
    """Factor on each further step's cost. For optimisers. Default: as in [the table](#all-controllers), else 1."""
    binary_stages: Annotated[int, Field(ge=1)] | None = None
    """Stages in which generators are switched. In later ones all count as on, and may give any power from zero. For
    optimisers but `stochastic`. Default: 4 for `smpc-2015` and `minimax`, else all."""
    risk_level: Share = 0.0
    """0 minimises the expected cost, 0.9 the mean of the worst tenth of the outcomes at each node, and 1 the worst
    case. For `stochastic`, `smpc-2015`."""

    lookahead: Duration = timedelta(hours=24)
    """Reach of the cost-to-go. `"0h"` turns it and dispatch off, and gives a tree of 12 whole steps, branching (5).
    For `stochastic`."""
    reliability: Annotated[float, Field(ge=0, le=1)] = 0.99
    """Quantile of the guards; 0 removes them. For `stochastic`."""

    interval: Annotated[float, Field(gt=0, le=1)] = 0.99
    """Share of the fan between the bounds, for each series and lead. For the robust ones."""
    error_bounds: dict[str, tuple[NonNegative, NonNegative]] = Field(default_factory=dict)
    """`{ NAME = [below, above] }`: bounds that lie so much power from the fan's mean, in place of `interval`. For the
    robust ones."""
    regret_scenarios: Annotated[int, Field(ge=2, le=50)] = 3
    """Scenarios, the two bounds included. For `minimum-regret`."""

    rule: Literal["cycle-charging", "load-following"] | None = None
    """The rule that the plant follows today, to compare with. [`calibrate`](calibration.md#the-rule) fits it and its
    keys. For replays."""
    reserve_quantile: Probability = 0.99
    """Quantile of net load to cover. For rules that cannot react."""
    start_level: Share = 0.05
    """Share of the usable energy at which generators start. For rules that can react."""
    charge_level: Share = 0.35
    """Share of the usable energy at which charging stops. For `cycle-charging`."""
    run_level: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of their rating at which generators run, if they follow the rating. For `cycle-charging`."""
    charge_power: NonNegative | None = None
    """The power that generators give above the net load or the load, if they follow one of those. For
    `cycle-charging`."""
    generators_follow: Literal["rating", "net-load", "load"] | None = None
    """What sets the running generators' power: their `"rating"`, the `"net-load"` or the `"load"`. For
    `cycle-charging`. Default: `"rating"`; `"net-load"` with a `charge_power`."""
    stop_for_renewables: bool = True
    """Whether charging also stops once wind and sun cover the load. For `cycle-charging`."""
    quiet_level: Share = 0.9
    """[share] Of the usable energy, to charge to before [quiet hours](events.md#the-rules) begin. For rules."""
    stop_delay: Annotated[Duration, Field(le=READINGS_SPAN)] = timedelta(minutes=15)
    """How long a generator must have been spare before it stops. For rules. Default: `"15min"`, at most `"2h"`."""
    load_margin: Annotated[float, Field(ge=0, le=2)] | None = None
    """Share of the load to keep in hand. For rules that can react. Default: 0.15; 0 with `auto_start` and no
    `start_time`."""
    stop_margin: Annotated[float, Field(ge=0, le=2)] = 0.1
    """Share of the load that must be to spare, beyond `load_margin`, before a generator stops. For rules."""
    cover: Literal["net-load", "shortfall"] | None = None
    """What the generators that are started must carry: the whole `"net-load"`, or the `"shortfall"` that storage
    leaves. For rules. Default: `"net-load"` if they can react, else `"shortfall"`."""

    solver: str = "highs"
    """Any solver that Pyomo can drive: see [Model](model.md). `"recursion"` lets `stochastic` [plan without the
    model](#the-model); whatever needs a model then uses HiGHS. For optimisers."""
    loss_segments: Annotated[int, Field(ge=2, le=64)] = 4
    """Straight pieces that stand for a store's quadratic loss. For optimisers."""
    cost_tolerance: Annotated[float, Field(ge=1e-6, le=1)] = 1e-3
    """The most by which straight pieces overstate a quadratic cost, as a share of its range. For optimisers."""
    gap: Annotated[float, Field(ge=0, lt=1)] = 5e-4
    """How far from the optimum the solver may stop, as a share of the cost. For `stochastic` it is a share of what
    four hours of its dearest generator cost at full load. On a large tree with several generators, `smpc-2015` proves
    only a gap below the default. For optimisers."""
    time_limit: Positive = 60.0
    """Seconds that the solver may take for a decision. For optimisers."""
    warm_start: bool = False
    """Start from the last step's commitment. Decisions then depend, within the gap, on where a replay began, so `plan`
    may differ from `daily`. For optimisers."""

    def tree_recipe(self, branching: Sequence[int], horizon: int, **options: Any) -> TreeRecipe:
        """A controller's recipe, given its default branching. A tolerance lifts the default's limits in its stages."""
        own = branching if self.tree_tolerance is None else (MAX_PATHS,) * len(branching)
        return TreeRecipe(
            self.branching or own, horizon, tolerance=self.tree_tolerance, method=self.reduction, **options
        )
