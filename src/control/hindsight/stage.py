"""What one step costs under a commitment, as a function of the power of the one store that is followed."""

import math
from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.storage_physics import power_range

PRICE, WIDTH, OWNER, ZONE = range(4)


class Period(NamedTuple):
    """A plant and its period, as the compiled loops take them. Members are rows, as in the plant."""

    offers: np.ndarray
    """(step, member, field)."""
    units: np.ndarray
    """The plant's records, with zones counted from the store's."""
    zones: np.ndarray
    chords: np.ndarray
    """By member: the widest range of power over which its cost and loss are taken to be straight."""
    is_two_way: np.ndarray
    """By member: selling may pay more than buying costs, so it is switched between buying (on) and selling."""
    stores: np.ndarray
    """The store's record, and a copy without limits of energy. Its `unit` is -1 if the plant has no store."""
    store_offers: np.ndarray
    power_limits: np.ndarray
    other_headroom: np.ndarray
    """By step: the reserve of stores whose power is fixed."""
    generators: int
    hours: float
    lost_load_price: float
    limit_price: float
    surplus_price: float
    reserve: float
    reserve_largest_unit: bool
    has_reserve: bool
    is_optimistic: bool
    """Whether what cannot be had exactly is rounded in the plant's favour, as a bound needs, or against it."""
    tolerance: float
    """Money by which a step's cost-to-go may be understated."""
    most_segments: int


@compiled
def own_rate(offer: np.ndarray, curvature: float, power: float) -> float:
    return (offer[PRICE_ABOVE if power > 0 else PRICE_BELOW] + curvature * power) * power


@compiled
def _insert(segments: np.ndarray, count: int, price: float, width: float, owner: int, zone: int) -> int:
    """Keep the segments in order of price."""
    at = count
    while at and segments[at - 1, PRICE] > price:
        for field in range(4):
            segments[at, field] = segments[at - 1, field]
        at -= 1
    segments[at, PRICE], segments[at, WIDTH], segments[at, OWNER], segments[at, ZONE] = price, width, owner, zone
    return count + 1


@compiled(allocates=True)
def merit_order(period: Period, step: int, on: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, float, float]:
    """All members but the store: the segments by which their total power rises, its least, and the cost an hour there.

    Each member's least power is written to `least`. A load's segment is its shedding, and one of nobody's a surplus.
    """
    segments, count, rate, store = np.empty((period.most_segments, 4)), 0, 0.0, period.stores[0].unit
    by_zone = np.zeros(len(period.zones))
    for row, traits in enumerate(period.units):
        offer, least[row] = period.offers[step, row], 0.0
        if row == store or (row < period.generators and not on[row]):
            continue
        low, high = offer[LOWEST], offer[HIGHEST]
        if period.is_two_way[row]:
            low, high = (0.0, high) if on[row] else (low, 0.0)
        least[row], rate = low, rate + traits.constant + own_rate(offer, traits.curvature, low)
        by_zone[traits.zone] += low
        if traits.is_load and low < 0:
            count = _insert(segments, count, period.lost_load_price, -low, row, traits.zone)
        for start, end, price in ((low, min(high, 0.0), offer[PRICE_BELOW]), (max(low, 0.0), high, offer[PRICE_ABOVE])):
            pieces = max(math.ceil((end - start) / period.chords[row]), 1) if end > start else 0
            for piece in range(pieces):
                width = (end - start) / pieces
                slope = price + traits.curvature * (2 * start + (2 * piece + 1) * width)
                count = _insert(segments, count, slope, width, row, traits.zone)

    for zone in range(len(by_zone) - 1):
        # Power beyond the limit of the zone's line, either way, pays for the overload.
        limit, parent, flow = period.zones[zone].limit, period.zones[zone].parent, by_zone[zone]
        rate, by_zone[parent] = rate + period.limit_price * max(abs(flow) - limit, 0.0), by_zone[parent] + flow
        before, segments, count = segments[:count], np.empty_like(segments), 0
        for segment in before:
            price, width, owner = segment[PRICE], segment[WIDTH], int(segment[OWNER])
            if segment[ZONE] != zone:
                count = _insert(segments, count, price, width, owner, int(segment[ZONE]))
                continue
            for low, high, side in ((-np.inf, -limit, -1), (-limit, limit, 0), (limit, np.inf, 1)):
                part = min(flow + width, high) - max(flow, low)
                if part > 0:
                    count = _insert(segments, count, price + side * period.limit_price, part, owner, parent)
            flow += width

    surplus = max(by_zone[-1], 0.0)
    if surplus > 0:
        count = _insert(segments, count, -period.surplus_price, surplus, -1, len(by_zone) - 1)
    return segments[:count], by_zone[-1] - surplus, rate + period.surplus_price * surplus


@compiled(allocates=True)
def cost_curve(period: Period, step: int, on: np.ndarray) -> np.ndarray:
    """The step's cost at the store's powers. It never discharges into a surplus, and no load is shed to charge it."""
    segments, total, rate = merit_order(period, step, on, np.empty(len(on)))
    offer, row = period.store_offers[step], period.stores[0].unit
    curvature, chord = (period.units[row].curvature, period.chords[row]) if row >= 0 else (0.0, np.inf)
    unshed = total
    for segment in segments:
        unshed += segment[WIDTH] if segment[PRICE] < period.lost_load_price else 0.0
    lowest, power = max(offer[LOWEST], min(-unshed, 0.0)), min(offer[HIGHEST], -total)

    # From the most discharge downwards, the others' power rises along their segments.
    curve, first, index = np.empty((period.most_segments, 2)), period.most_segments, 0
    while True:
        while index < len(segments) and -(total + segments[index, WIDTH]) >= power:
            total, rate = total + segments[index, WIDTH], rate + segments[index, PRICE] * segments[index, WIDTH]
            index += 1
        price, width = (segments[index, PRICE], segments[index, WIDTH]) if index < len(segments) else (0.0, np.inf)
        first -= 1
        curve[first, 0] = power
        curve[first, 1] = period.hours * (rate + price * (-power - total) + own_rate(offer, curvature, power))
        if power <= lowest:
            return curve[first:]
        power = max(lowest, -(total + width), power - chord, 0.0 if power > 0 else -np.inf)


@compiled
def member_powers(period: Period, on: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """(step, member): the cheapest way to balance the store's power."""
    powers = np.empty(on.shape)
    for step in range(len(on)):
        segments, total, _ = merit_order(period, step, on[step], powers[step])
        for segment in segments:
            used = min(max(-stored[step] - total, 0.0), segment[WIDTH])
            total += used
            if segment[OWNER] >= 0:
                powers[step, int(segment[OWNER])] += used
        if period.stores[0].unit >= 0:
            powers[step, period.stores[0].unit] = stored[step]
    return powers


@compiled
def reserve_cost(period: Period, step: int, on: np.ndarray, energy: float) -> float:
    """The price of the reserve that is missed even if as much renewable power is used as can be."""
    store = period.stores[0]
    low, high = power_range(store, period.power_limits, energy, period.store_offers[step], period.hours)
    high, required, load, largest = high + period.other_headroom[step], period.reserve, 0.0, 0.0
    available = for_renewables = 0.0
    for row, traits in enumerate(period.units):
        least, most = period.offers[step, row, LOWEST], period.offers[step, row, HIGHEST]
        if traits.is_load:
            load, required = load - most, required + traits.reserve_share * abs(most)
        elif not traits.is_firm:
            available, for_renewables = available + most, for_renewables + traits.reserve_share * most
        elif row != store.unit and (row >= period.generators or on[row]):
            low, high = low + least, high + most
            largest = max(largest, most) if traits.may_trip and period.reserve_largest_unit else largest
    used = min(max(load - low, 0.0), available)
    if used:
        # Curtailment may fall on the units that need most reserve.
        spared = (available - used) * _largest_share(period) if period.is_optimistic else 0.0
        required += max(for_renewables - spared, 0.0) if period.is_optimistic else for_renewables * used / available
    missed = max(required, largest) - max(high + used - load, 0.0)
    return period.hours * period.limit_price * max(missed, 0.0)


@compiled
def _largest_share(period: Period) -> float:
    share = 0.0
    for traits in period.units:
        share = share if traits.is_load else max(share, traits.reserve_share)
    return share
