"""The merit order: the least cost an hour at which the units give a total power, under one commitment.

    rate(P) = min of  sum over members i of  (fixed_i + price_i(p_i) * p_i + curvature_i * p_i²)
                      + lost load price * shed + limit price * overload + surplus price * dumped
              with    sum of p_i - dumped = P,   lowest_i <= p_i <= highest_i

The members are the running generators, the other units and the loads, whose power is negative. The *followed* stores,
whose energy a recursion keeps track of, are left out: they give -P, so that the bus balances.

Each member's range is cut into segments of constant price, and all segments are sorted by price. That makes `rate`
convex and piecewise linear. A *zone* is the part of the network behind a limited line. Whatever its members give or
take beyond that limit pays the limit price.
"""

import math
from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import (
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LOWEST,
    PRICE_ABOVE,
    PRICE_BELOW,
)
from control.microgrid.grid import Microgrid
from control.plant.arrays import plant_arrays

CHORDS = 3
"""Segments for a curved cost, unless the caller needs finer ones."""

SEGMENT = np.dtype(
    [("price", float), ("width", float), ("member", int), ("zone", int), ("power", float), ("rate", float)]
)
"""A range of one member's power, at one price. `power` and `rate` are the totals at which it begins."""
DUMPED = -1
"""Stands for the member in the segment of a surplus."""


class Economics(NamedTuple):
    """What is the same at every step. Arrays are by member, and the generators come first."""

    units: np.ndarray
    """The members' traits, each with its zone."""
    zones: np.ndarray
    """Each before its parent. The last one holds the followed stores."""
    generators: int
    is_followed: np.ndarray
    is_two_way: np.ndarray
    """Selling pays more than buying costs, so the commitment says whether it buys (on) or sells (off)."""
    chord_widths: np.ndarray
    """The widest range of power over which a curved cost is taken to be straight."""
    lost_load_price: float
    limit_price: float
    """Of energy that overloads a line, or that is missing from the reserve."""
    surplus_price: float


def economics_of(grid: Microgrid, followed: list[str]) -> Economics:
    """The economics of a microgrid at its own prices. The `followed` stores must be in the zone of the lead store."""
    plant, names = plant_arrays(grid), list(grid.members)
    generators = list(grid.generators.values())
    ranges = plant.units["rating"] - np.pad([unit.min_power for unit in generators], (0, len(names) - len(generators)))
    return Economics(
        plant.units,
        plant.zones.copy(),
        plant.generators,
        np.array([name in followed for name in names]),
        np.zeros(len(names), dtype=bool),
        np.where(ranges > 0, ranges / CHORDS * (1 + 1e-9), np.inf),
        float(grid.lost_load_price),
        float(grid.limit_price),
        float(grid.surplus_price),
    )


@compiled(forceinline=True)
def takes_part(economics: Economics, on: np.ndarray, row: int) -> bool:
    """Whether a member is in the merit order: it is no followed store, and no generator that is off."""
    return on[row] if row < economics.generators else not economics.is_followed[row]


@compiled(forceinline=True)
def running_rate(offer: np.ndarray, power: float) -> float:
    """What one member's power costs an hour, without its fixed cost."""
    return (offer[PRICE_ABOVE if power > 0 else PRICE_BELOW] + offer[CURVATURE] * power) * power


@compiled
def build_merit_order(economics: Economics, offers: np.ndarray, on: np.ndarray, segments: np.ndarray) -> int:
    """Fill `segments`, cheapest first, and return their count. One more entry holds the totals at the end."""
    zones, count, rate = economics.zones, 0, 0.0
    for zone in zones:
        zone.supply = 0.0
    for row, traits in enumerate(economics.units):
        if not takes_part(economics, on, row):
            continue
        offer = offers[row]
        low, high = _range(economics, offer, on, row)
        zones[traits.zone].supply += low
        rate += offer[FIXED_COST] + offer[EMERGENCY_COST] + running_rate(offer, low)
        if traits.is_load and low < 0:
            count = _insert(segments, count, economics.lost_load_price, -low, row, traits.zone)
        for start, end, price in ((low, min(high, 0.0), offer[PRICE_BELOW]), (max(low, 0.0), high, offer[PRICE_ABOVE])):
            if end > start and not offer[CURVATURE]:
                count = _insert(segments, count, price, end - start, row, traits.zone)
            elif end > start:
                chords = max(math.ceil((end - start) / economics.chord_widths[row]), 1)
                width = (end - start) / chords
                for chord in range(chords):
                    slope = price + offer[CURVATURE] * (2 * start + (2 * chord + 1) * width)
                    count = _insert(segments, count, slope, width, row, traits.zone)
    for index in range(len(zones) - 1):
        rate += economics.limit_price * max(abs(zones[index].supply) - zones[index].limit, 0.0)
        count = _pass_through_line(economics, index, segments, count)

    power = zones[-1].supply
    if power > 0:
        count = _insert(segments, count, -economics.surplus_price, power, DUMPED, len(zones) - 1)
        power, rate = 0.0, rate + economics.surplus_price * power
    for index in range(count):
        segment = segments[index]
        segment.power, segment.rate = power, rate
        power, rate = power + segment.width, rate + segment.price * segment.width
    last = segments[count]
    last.power, last.rate, last.price, last.width = power, rate, economics.lost_load_price, np.inf
    return count


def most_segments(economics: Economics, reach: np.ndarray) -> int:
    """How many entries a merit order needs, if no member's power is further from zero than its `reach`."""
    chords = int(np.ceil(reach / economics.chord_widths).sum())
    return 2 * chords + 3 * len(economics.units) + 2 * len(economics.zones) + 4


@compiled(forceinline=True)
def _range(economics: Economics, offer: np.ndarray, on: np.ndarray, row: int) -> tuple[float, float]:
    if economics.is_two_way[row]:
        return (0.0, offer[HIGHEST]) if on[row] else (offer[LOWEST], 0.0)
    return offer[LOWEST], offer[HIGHEST]


@compiled(forceinline=True)
def _insert(segments: np.ndarray, count: int, price: float, width: float, member: int, zone: int) -> int:
    """Add a segment after all that are no dearer. Returns the new count."""
    place = count
    while place and segments[place - 1].price > price:
        here, moved = segments[place], segments[place - 1]
        here.price, here.width, here.member, here.zone = moved.price, moved.width, moved.member, moved.zone
        place -= 1
    here = segments[place]
    here.price, here.width, here.member, here.zone = price, width, member, zone
    return count + 1


@compiled
def _pass_through_line(economics: Economics, index: int, segments: np.ndarray, count: int) -> int:
    """Hand a zone's segments to its parent, cut where they relieve or overload its line. Returns the new count."""
    zone, end = economics.zones[index], count
    flow = zone.supply
    economics.zones[zone.parent].supply += flow
    for position in range(end):
        segment = segments[position]
        if segment.zone != index:
            continue
        price, width, member, place = segment.price, segment.width, segment.member, position
        segment.zone = zone.parent
        for low, high, side in ((-np.inf, -zone.limit, -1), (-zone.limit, zone.limit, 0), (zone.limit, np.inf, 1)):
            part = min(flow + width, high) - max(flow, low)
            if part > 0:
                piece = segments[place]
                piece.price, piece.width = price + side * economics.limit_price, part
                piece.member, piece.zone = member, zone.parent
                count += place == count
                place = count
        flow += width
    for position in range(1, count):
        segment = segments[position]
        _insert(segments, position, segment.price, segment.width, segment.member, segment.zone)
    return count


@compiled(forceinline=True)
def rate_at(segments: np.ndarray, count: int, power: float) -> float:
    """The cost an hour of a total power."""
    place = 0
    while place < count and segments[place + 1].power <= power:
        place += 1
    return segments[place].rate + segments[place].price * (power - segments[place].power)


@compiled(forceinline=True)
def power_at_price(segments: np.ndarray, count: int, price: float) -> float:
    """The total power if every segment is used that costs no more than the price."""
    place = 0
    while place < count and segments[place].price <= price:
        place += 1
    return segments[place].power


@compiled
def share_out(
    economics: Economics,
    offers: np.ndarray,
    on: np.ndarray,
    segments: np.ndarray,
    count: int,
    total: float,
    powers: np.ndarray,
) -> None:
    """Write each member's part of a total power into `powers`. Those that take no part get zero."""
    for row in range(len(powers)):
        powers[row] = _range(economics, offers[row], on, row)[0] if takes_part(economics, on, row) else 0.0
    for segment in segments[:count]:
        if segment.member != DUMPED:
            powers[segment.member] += min(max(total - segment.power, 0.0), segment.width)
