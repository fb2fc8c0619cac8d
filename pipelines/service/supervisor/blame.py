"""Which meter is the likely cause of an imbalance.

Each meter is tried as the only wrong one. Over the periods t of the imbalance, with r the sum of all powers and x the
meter's own, its unit's true power was then x[t] - r[t]. The meter with the least cost is blamed. The cost is a negative
logarithm of the odds, and the sum of four parts:

    pattern   how the meter errs: it stands still, at a cost for each period by how natural that is for its unit; or
              it is off by a factor, at FACTOR_COST + n / 2 * log(1 + mean of ((r[t] - k * x[t]) / noise[t])^2) over
              n periods, with the best k. The logarithm allows for meters that are noisier than assumed
    onset     (|jump of the true power| - |jump of x|) / noise, from the last period that balanced
    range     IMPOSSIBLE_COST for each period in which the unit could not have had that true power
    gauge     for a store: ((g - true power)^2 - (g - x)^2) / (2 * s^2), on the means; its gauge shows g, within 2 * s
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from control import Microgrid
from pipelines.service.supervisor.flows import Flows, Range

NOISE = 1 / 6
"""The standard deviation of the powers' sum with sound meters, as a share of the imbalance that is allowed."""
FACTOR_COST, IMPOSSIBLE_COST = 4.0, 10.0
STILL_COSTS = {"never": -1.5, "at times": 0.1, "usually": 6.0}
"""Of a meter that stands still, by how often a sound one would."""
MOST_OF_ONSET, MOST_OF_GAUGE = 3.0, 8.0
"""Units jump by themselves, and gauges err, so neither part counts for more than this either way."""


class UnbalancedPeriod(NamedTuple):
    """What is known of one period in which the powers did not balance.

    Parameters
    ----------
    allowed
        The imbalance that sound meters may show.
    on
        By generator, whether it ran.
    by_gauge
        The power of each store that the move of its sound gauge shows.
    is_daylight
        By solar unit, whether it gave power at this time on one of the last days. Lacking if that is not known.
    is_first
        Whether the period before it balanced.
    """

    flows: Flows
    allowed: float
    on: Mapping[str, bool]
    by_gauge: Mapping[str, Range]
    is_daylight: Mapping[str, bool]
    is_first: bool


class Suspicion(NamedTuple):
    """`cause` goes on from "whose reading"."""

    cost: float
    cause: str


def suspicion_of(
    name: str, periods: Sequence[UnbalancedPeriod], before: Mapping[str, float], grid: Microgrid
) -> Suspicion:
    """Against one meter. `before` are the powers just before the first of the periods, if they balanced."""
    last, power = periods[-1], periods[-1].flows.power[name].likely
    ratings = {each: unit.traits.rating for each, unit in grid.units.items()}
    if abs(power) > 1.5 * (ratings.get(name) or sum(ratings.values())):
        return Suspicion(-np.inf, "is beyond its rating, as if in another unit")
    if name in grid.generators and not last.on.get(name) and abs(power) > last.allowed:
        return Suspicion(-np.inf, "shows power although it is off")
    periods = [each for each in periods if name in each.flows.metered]
    pattern, onset, gauge = _pattern(name, periods, grid), _onset(name, periods[0], before), _gauge(name, periods)
    impossible = sum(not _is_possible(name, each, grid) for each in periods)
    guess = "has changed by about as much" if onset < 0 else "is off by about as much at any power"
    cause = pattern.cause or ("does not fit its state of charge" if gauge < -1 else guess)
    return Suspicion(pattern.cost + onset + IMPOSSIBLE_COST * impossible + gauge, cause)


def _pattern(name: str, periods: Sequence[UnbalancedPeriod], grid: Microgrid) -> Suspicion:
    periods = periods[1:] if len(periods) > 2 else periods  # The fault may have begun within the first.
    readings = {each.flows.metered[name] for each in periods}
    if len(readings) == 1 and len(periods) > 1:
        cost = len(periods) * STILL_COSTS[_stands_still(name, periods[-1], grid)]
        return Suspicion(cost, "does not change" if readings.pop() else "is zero")
    sums = [Range.sum(each.flows.power.values()) for each in periods]
    power = np.array([each.flows.power[name].likely for each in periods])
    noise = NOISE * np.array([each.allowed for each in periods])

    def misfit(factor: float) -> float:
        errors = np.array([total.distance(factor * own) for total, own in zip(sums, power, strict=True)])
        return len(errors) / 2 * float(np.log1p(((errors / noise) ** 2).mean()))

    excess = np.array([total.distance(0.0) for total in sums])
    best = misfit(float(excess @ power / (power @ power)) if power.any() else 0.0)
    if (reversed_cost := misfit(2.0)) < best + 1:  # A reversed meter needs no factor to be found.
        return Suspicion(reversed_cost, "seems to have the wrong sign")
    return Suspicion(FACTOR_COST + best, "")


def _stands_still(name: str, period: UnbalancedPeriod, grid: Microgrid) -> str:
    """How often a sound meter of this unit would keep this very reading."""
    power = period.flows.power[name].likely
    if name in grid.loads:
        return "never"
    if name in grid.generators:
        return "never" if period.on.get(name) and grid.generators[name].min_power and not power else "usually"
    if name in period.is_daylight and not period.is_daylight[name]:
        return "usually"
    if name in period.is_daylight and power <= 0:
        return "never"
    # Wind rests, a store idles, and an inverter holds a limit.
    return "usually" if abs(power) >= grid.units[name].traits.rating else "at times"


def _onset(name: str, first: UnbalancedPeriod, before: Mapping[str, float]) -> float:
    if name not in before or (name in first.on and not before[name]):  # A start is a jump, and no fault.
        return 0.0
    true_jump = abs(first.flows.left_for(name).distance(before[name]))
    jump = abs(first.flows.power[name].likely - before[name])
    return float(np.clip((true_jump - jump) / (NOISE * first.allowed), -MOST_OF_ONSET, MOST_OF_ONSET))


def _is_possible(name: str, period: UnbalancedPeriod, grid: Microgrid) -> bool:
    """Whether the power that would restore the balance is one that this unit could have had."""
    needed = period.flows.left_for(name).widened(period.allowed / 2)
    if name in grid.loads:
        return needed.low < 0
    rating = grid.units[name].traits.rating * period.on.get(name, True)
    lowest = 0.0 if name in grid.generators or name in grid.renewables else -rating
    return needed.low <= (0.0 if name in grid.sinks else rating) and lowest <= needed.high


def _gauge(name: str, periods: Sequence[UnbalancedPeriod]) -> float:
    if not (read := [each for each in periods if name in each.by_gauge]):
        return 0.0
    shown, needed = (
        Range.sum(ranges) for ranges in ([p.by_gauge[name] for p in read], [p.flows.left_for(name) for p in read])
    )
    metered = sum(each.flows.power[name].likely for each in read)
    # The gauge's rounding cancels between periods in a row, and counts once for each run of them.
    runs = max(sum(each.is_first for each in read), 1) + len(periods) - len(read)
    spread = max((shown.high - shown.likely) * runs / len(read), 0.1 * abs(shown.likely)) / 2
    cost = (needed.distance(shown.likely) ** 2 - (shown.likely - metered) ** 2) / (2 * spread**2)
    return float(np.clip(cost, -MOST_OF_GAUGE, MOST_OF_GAUGE))
