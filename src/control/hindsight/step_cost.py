"""What one step costs under a commitment, as a function of the power p of the one store that is followed.

    cost(p) = hours * (rate(-p) + the store's own rate at p)

`rate` is the merit order of all other members. Missing reserve depends on the stored energy, and is charged apart.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.economics.adequacy import reserve_terms, spare_reserve
from control.economics.merit_order import SEGMENT, Economics, build_merit_order, rate_at, running_rate, share_out
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.storage_physics import power_range


class OneStoreProblem(NamedTuple):
    """A plant and its known period, with one store followed, as the compiled loops take them."""

    economics: Economics
    offers: np.ndarray
    """(step, member, field)."""
    hours: float
    stores: np.ndarray
    """The store's record, and a copy without limits of energy. Its `unit` is -1 if the plant has no store."""
    store_offers: np.ndarray
    """(step, field)."""
    power_limits: np.ndarray
    other_headroom: np.ndarray
    """By step: the reserve of stores whose power is fixed."""
    has_reserve: bool
    is_optimistic: bool
    """Whether what cannot be had exactly is rounded in the plant's favour, as a bound needs, or against it."""
    tolerance: float
    """Money by which a step's cost-to-go may be understated."""
    most_segments: int


@compiled(allocates=True)
def cost_curve(problem: OneStoreProblem, step: int, on: np.ndarray) -> np.ndarray:
    """Points (power, cost). The store never discharges into a surplus, and no load is shed to charge it."""
    economics, segments = problem.economics, np.empty(problem.most_segments, SEGMENT)
    count = build_merit_order(economics, problem.offers[step], on, segments)
    offer, row = problem.store_offers[step], problem.stores[0].unit
    chord = economics.chord_widths[row] if row >= 0 else np.inf
    unshed = 0
    while segments[unshed].price < economics.lost_load_price:
        unshed += 1
    lowest, power = max(offer[LOWEST], min(-segments[unshed].power, 0.0)), min(offer[HIGHEST], -segments[0].power)

    # From the most discharge downwards, the others' power rises along their segments.
    curve, first, index = np.empty((problem.most_segments, 2)), problem.most_segments, 0
    while True:
        first -= 1
        curve[first, 0] = power
        curve[first, 1] = problem.hours * (rate_at(segments, count, -power) + running_rate(offer, power))
        if power <= lowest:
            return curve[first:]
        while index <= count and -segments[index].power >= power:
            index += 1
        corner = -segments[index].power if index <= count else -np.inf
        power = max(lowest, corner, power - chord, 0.0 if power > 0 else -np.inf)


@compiled
def member_powers(problem: OneStoreProblem, on: np.ndarray, store_power: np.ndarray) -> np.ndarray:
    """(step, member): the cheapest way to balance the store's power."""
    economics, powers, segments = problem.economics, np.empty(on.shape), np.empty(problem.most_segments, SEGMENT)
    for step, offers in enumerate(problem.offers):
        count = build_merit_order(economics, offers, on[step], segments)
        share_out(economics, offers, on[step], segments, count, -store_power[step], powers[step])
        if problem.stores[0].unit >= 0:
            powers[step, problem.stores[0].unit] = store_power[step]
    return powers


@compiled
def reserve_cost(problem: OneStoreProblem, step: int, on: np.ndarray, energy: float) -> float:
    """The price of the reserve that is missed even if as much renewable power is used as can be."""
    low, high = power_range(problem.stores[0], problem.power_limits, energy, problem.store_offers[step], problem.hours)
    terms = reserve_terms(problem.economics, problem.offers[step], on)
    spare = spare_reserve(terms, low, high + problem.other_headroom[step], problem.is_optimistic)
    return problem.hours * problem.economics.limit_price * max(-spare, 0.0)
