"""What a user can set about the controllers."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field

from control.microgrid.fields import Description, Duration, NonNegative, Positive

MAX_HORIZON = 2000

Probability = Annotated[float, Field(gt=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]


class ControlSettings(Description):
    """Settings of all controllers. Each reads those that apply to it; `None` means its own default."""

    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)] | None = None
    """Steps in the tree."""
    branching: Annotated[tuple[Annotated[int, Field(ge=1)], ...], Field(min_length=1)] | None = None
    """The most children that a node may have, stage by stage; later stages have one."""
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

    reserve_quantile: Probability = 0.99
    """The rules start generators to cover this quantile of the next step's net load."""
    charge_level: Share = 0.35
    """Cycle charging stops at this share of the usable energy."""

    loss_segments: Annotated[int, Field(ge=2, le=64)] = 4
    cost_tolerance: Annotated[float, Field(ge=1e-6, le=1)] = 1e-3
    """The most by which chords may overstate a quadratic cost, as a share of that cost's range."""
    gap: Annotated[float, Field(ge=0, lt=1)] = 5e-4
    time_limit: Positive = 60.0
    """Seconds that the solver may take for a step."""
    warm_start: bool = False
    """Start from the last step's solution. Decisions then depend, within the gap, on where a replay began."""
