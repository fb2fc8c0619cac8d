"""What one node costs under a commitment: the dispatch strategies that are tried, and their outcomes.

    cost(p1, p2) = hours * (rate(-p1 - p2) + the stores' own rates + limit price * missing reserve)

p1 and p2 are the powers of the two groups of followed stores, and `rate` is the merit order of all other members.

Costs are nearly linear in power, so the best dispatch nearly always lies at a corner. Three *strategies* are tried:
generators at full power, generators at minimum power, and storage idle. Each other unit with a price, such as a link,
adds one at each of its two prices. A strategy gives the followed stores a *target power*, which is clipped to their
limits. With a second group of stores, each target is tried with that group resting, discharging and charging.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.cost_to_go.followed_stores import (
    Axis,
    bilinear,
    energy_costs,
    has_energy_costs,
    linear,
    locate,
    store_outcome,
)
from control.economics.adequacy import reserve_terms, spare_power, spare_reserve
from control.economics.commitment import Record, generators_lacking
from control.economics.merit_order import Economics, build_merit_order, power_at_price, rate_at, running_rate
from control.microgrid.conditions import CURVATURE, HIGHEST, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.storage_physics import drain

GENERATORS_HIGH, GENERATORS_LOW, STORAGE_IDLE = range(3)
"""The first targets. A strategy's number is `split * targets + target`."""
SPLITS = 3
SECOND_RESTS, SECOND_DISCHARGES, SECOND_CHARGES = range(SPLITS)


class Supply(NamedTuple):
    """A node's merit order under one commitment."""

    segments: np.ndarray
    size: int
    hours: float
    most: float
    """The most total power that sheds no load and overloads no line."""
    shortfall_price: float
    """Of power beyond that."""
    penalty: float
    """An hour, for too few generators."""
    lost_load_price: float


@compiled(forceinline=True)
def supply_of(
    economics: Economics,
    offers: np.ndarray,
    on: np.ndarray,
    hours: float,
    shortfall_price: float,
    segments: np.ndarray,
    targets: np.ndarray,
) -> Supply:
    """Build the merit order in `segments`, and write each strategy's target power into `targets`."""
    size, most = build_merit_order(economics, offers, on, segments), spare_power(economics, offers, on)[0]
    renewable_price, generator_price, place = 0.0, 0.0, STORAGE_IDLE + 1
    for row, traits in enumerate(economics.units):
        if row < economics.generators:
            marginal = offers[row, PRICE_ABOVE] + 2 * offers[row, CURVATURE] * offers[row, HIGHEST]
            generator_price = max(generator_price, marginal) if on[row] else generator_price
        elif not traits.is_firm:
            renewable_price = max(renewable_price, traits.setpoint_cost)
        elif not economics.is_followed[row]:
            targets[place] = -power_at_price(segments, size, offers[row, PRICE_BELOW])
            targets[place + 1] = -power_at_price(segments, size, offers[row, PRICE_ABOVE])
            place += 2
    targets[GENERATORS_HIGH] = -power_at_price(segments, size, max(generator_price, renewable_price))
    targets[GENERATORS_LOW] = -power_at_price(segments, size, renewable_price)
    if len(targets) > STORAGE_IDLE:
        targets[STORAGE_IDLE] = min(max(0.0, -most), targets[GENERATORS_LOW])
    penalty = economics.limit_price * economics.units[0].rating * generators_lacking(economics, offers, on)
    return Supply(segments, size, hours, most, shortfall_price, penalty, economics.lost_load_price)


@compiled(forceinline=True)
def supply_cost(supply: Supply, storage_power: float) -> float:
    """What all other members cost over the stage, if the followed stores give this power."""
    served = min(-storage_power, supply.most)
    rate = rate_at(supply.segments, supply.size, served) + supply.shortfall_price * (-storage_power - served)
    return supply.hours * (rate + supply.penalty)


@compiled(forceinline=True)
def split_power(
    supply: Supply, targets: np.ndarray, target: int, split: int, first: Record, second: Record
) -> tuple[float, float]:
    """The two groups' powers. The second begins at zero or at a limit, and then takes what the first cannot.

    While it rests, that is only what would be shed or curtailed.
    """
    wanted = targets[target]
    start = 0.0 if split == SECOND_RESTS else second.highest if split == SECOND_DISCHARGES else second.lowest
    lead = min(max(wanted - min(max(start, second.lowest), second.highest), first.lowest), first.highest)
    rest = wanted - lead
    if split == SECOND_RESTS:
        rest = min(max(0.0, -supply.most - lead), targets[GENERATORS_LOW] - lead)
    return lead, min(max(rest, second.lowest), second.highest)


@compiled
def outcome(
    lumped: np.ndarray,
    offers: np.ndarray,
    supply: Supply,
    first: Record,
    second: Record,
    lead_power: float,
    second_power: float,
) -> tuple[float, float, float]:
    """The node's cost but for the reserve, and each group's energy at its end."""
    hours, price = supply.hours, supply.lost_load_price
    own, lead_end = store_outcome(lumped[0], offers[lumped[0].unit], hours, price, first, lead_power)
    other, second_end = store_outcome(lumped[1], offers[lumped[1].unit], hours, price, second, second_power)
    return supply_cost(supply, lead_power + second_power) + own + other, lead_end, second_end


@compiled(forceinline=True)
def tabulate(
    lumped: np.ndarray,
    offers: np.ndarray,
    supply: Supply,
    targets: np.ndarray,
    target: int,
    split: int,
    levels: np.ndarray,
    after: np.ndarray,
    axes: tuple[Axis, Axis],
    total: np.ndarray,
) -> None:
    """Write into `total`, for each level, a strategy's cost plus the value `after` of the energy that it leaves."""
    if axes[1].size > 1:
        _tabulate_two_groups(lumped, offers, supply, targets, target, split, levels, after, axes, total)
    else:
        store = lumped[0]
        _tabulate_one_group(store, offers[store.unit], supply, targets[target], levels[0], after, axes[0], total)


@compiled
def _tabulate_two_groups(
    lumped: np.ndarray,
    offers: np.ndarray,
    supply: Supply,
    targets: np.ndarray,
    target: int,
    split: int,
    levels: np.ndarray,
    after: np.ndarray,
    axes: tuple[Axis, Axis],
    total: np.ndarray,
) -> None:
    """Along a row of the lead stores' levels the powers seldom change, and their costs are kept until they do."""
    store, offer, hours, size = lumped[0], offers[lumped[0].unit], supply.hours, axes[0].size
    is_plain, cost, drained, start, across = not has_energy_costs(store, offer), 0.0, 0.0, 0, 0.0
    for row in range(axes[1].size):
        second, last = levels[1, row], (np.inf, np.inf)
        for index in range(size):
            first = levels[0, index]
            power, second_power = split_power(supply, targets, target, split, first, second)
            if power != last[0] or second_power != last[1]:
                other = lumped[1]
                cost, energy = store_outcome(
                    other, offers[other.unit], hours, supply.lost_load_price, second, second_power
                )
                start, across, below = locate(axes[1], energy)
                cost += below + supply_cost(supply, power + second_power) + hours * running_rate(offer, power)
                last, drained, start = (power, second_power), hours * drain(store, power), start * size
            extra, energy = 0.0, first.idle - drained
            if not is_plain:
                extra, energy = energy_costs(store, offer, hours, supply.lost_load_price, first, energy)
            place, along, below = locate(axes[0], energy)
            total[row * size + index] = cost + extra + below + bilinear(after, start + place, size, along, across)


@compiled(forceinline=True)
def _tabulate_one_group(
    store: Record,
    offer: np.ndarray,
    supply: Supply,
    target: float,
    levels: np.ndarray,
    after: np.ndarray,
    axis: Axis,
    total: np.ndarray,
) -> None:
    """Most of the controller's time is spent here.

    All levels but those near empty and full can hold the same power, whose cost is worked out once.
    """
    is_plain, size = not has_energy_costs(store, offer), len(total)
    usual = last_power = min(max(target, levels[0].lowest), levels[size - 1].highest)
    cost = supply_cost(supply, usual) + supply.hours * running_rate(offer, usual)
    drained, begin, end = supply.hours * drain(store, usual), 0, size if is_plain else 0
    while begin < end and _clipped(target, levels[begin]) != usual:
        begin += 1
    while begin < end and _clipped(target, levels[end - 1]) != usual:
        end -= 1
    begin, end = _add_shifted(cost, drained, levels, after, axis, begin, end, total)
    for other in range(size - (end - begin)):
        index = np.uint64(other if other < begin else other + end - begin)
        level = levels[index]
        power = _clipped(target, level)
        if power != last_power:
            cost = supply_cost(supply, power) + supply.hours * running_rate(offer, power)
            last_power, drained = power, supply.hours * drain(store, power)
        extra, energy = 0.0, level.idle - drained
        if not is_plain:
            extra, energy = energy_costs(store, offer, supply.hours, supply.lost_load_price, level, energy)
        total[index] = cost + extra + linear(after, axis, energy)


@compiled(forceinline=True)
def _clipped(target: float, level: Record) -> float:
    return min(max(target, level.lowest), level.highest)


@compiled(forceinline=True)
def _add_shifted(
    cost: float,
    drained: float,
    levels: np.ndarray,
    after: np.ndarray,
    axis: Axis,
    begin: int,
    end: int,
    total: np.ndarray,
) -> tuple[int, int]:
    """For levels from `begin` to `end` that are all drained alike. Returns the range that it has written."""
    size = len(total)
    if abs((levels[size - 1].idle - levels[0].idle) * axis.per_energy - (size - 1)) >= 1e-9:
        for index in range(np.uint64(begin), np.uint64(end)):
            total[index] = cost + linear(after, axis, levels[index].idle - drained)
        return begin, end
    # The levels are as far apart after the stage as before, so each lies equally far between two of the axis.
    position = (levels[0].idle - drained - axis.low) * axis.per_energy
    shift = int(np.floor(position))
    begin, end, along = max(-shift, begin), min(size - 1 - shift, end), position - shift
    shifted, written = after[begin + shift :], total[begin:]
    for index in range(end - begin):
        written[index] = cost + shifted[index] + along * (shifted[index + 1] - shifted[index])
    return (begin, end) if begin < end else (0, 0)


@compiled
def add_reserve_costs(
    economics: Economics,
    offers: np.ndarray,
    on: np.ndarray,
    hours: float,
    levels: np.ndarray,
    lead_levels: int,
    total: np.ndarray,
) -> None:
    """Add the price of missing reserve to each level. It is the same under every strategy."""
    terms = reserve_terms(economics, offers, on)
    for row in range(len(total) // lead_levels):
        for index in range(lead_levels):
            first, second = levels[0, index], levels[1, row]
            spare = spare_reserve(terms, first.lowest + second.lowest, first.highest + second.highest, False)
            total[row * lead_levels + index] += hours * economics.limit_price * max(-spare, 0.0)
