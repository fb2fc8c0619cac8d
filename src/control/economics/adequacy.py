"""Whether a commitment has enough power: for the load, for the lines and for the reserve.

    required = max(spinning reserve + sum of share_i * load_i + sum of share_j * renewable power used_j,
                   the largest unit that may trip)
    headroom = most power of the firm units + renewable power used - load

The reserve is kept if headroom >= required. Renewables are used as far as the firm units can make room for them.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.economics.merit_order import Economics, takes_part
from control.microgrid.calendar import PLANT
from control.microgrid.conditions import COVER_LARGEST_UNIT, HIGHEST, LOWEST, RESERVE_SHARE, SPINNING_RESERVE
from control.microgrid.grid import Microgrid


class ReserveTerms(NamedTuple):
    """Sums of power over the members in the merit order."""

    firm_low: float
    firm_high: float
    load: float
    available: float
    """Renewable power."""
    fixed: float
    """The reserve that is required whatever the renewables give."""
    for_renewables: float
    """What all of the available power would add to that."""
    largest_share: float
    """Of any renewable unit."""
    largest_unit: float


def needs_reserve(offers: np.ndarray) -> bool:
    """Whether any of these offers (..., member, field) asks for a reserve."""
    return bool(offers[..., RESERVE_SHARE].any() or offers[..., 0, [SPINNING_RESERVE, COVER_LARGEST_UNIT]].any())


def may_need_reserve(grid: Microgrid) -> bool:
    """Whether the plant asks for a reserve at any time, by its keys or by an event."""
    keys = [(PLANT, "spinning_reserve"), (PLANT, "reserve_largest_unit")]
    keys += [(name, "reserve_share") for name in grid.members]
    return any(grid.key_range(name, key)[1] > 0 for name, key in keys)


@compiled
def reserve_terms(economics: Economics, offers: np.ndarray, on: np.ndarray) -> ReserveTerms:
    firm_low = firm_high = load = available = for_renewables = largest_share = largest_unit = 0.0
    fixed = offers[0, SPINNING_RESERVE]
    for row, traits in enumerate(economics.units):
        if not takes_part(economics, on, row):
            continue
        low, high, share = offers[row, LOWEST], offers[row, HIGHEST], offers[row, RESERVE_SHARE]
        if traits.is_firm:
            firm_low, firm_high = firm_low + low, firm_high + high
            if traits.may_trip and offers[0, COVER_LARGEST_UNIT]:
                largest_unit = max(largest_unit, high)
        elif traits.is_load:
            load, fixed = load - high, fixed + share * abs(high)
        else:
            available, for_renewables = available + high, for_renewables + share * high
            largest_share = max(largest_share, share)
    return ReserveTerms(firm_low, firm_high, load, available, fixed, for_renewables, largest_share, largest_unit)


@compiled(forceinline=True)
def spare_reserve(terms: ReserveTerms, storage_low: float, storage_high: float, is_optimistic: bool) -> float:
    """Headroom less what is required, which is negative where the reserve is missed.

    The followed stores go down to `storage_low` to make room for renewables, and could give `storage_high`. Curtailment
    falls on all renewables alike or, if `is_optimistic`, on those that need most reserve.
    """
    used = min(max(terms.load - terms.firm_low - storage_low, 0.0), terms.available)
    required = terms.fixed
    if used and is_optimistic:
        required += max(terms.for_renewables - (terms.available - used) * terms.largest_share, 0.0)
    elif used:
        required += terms.for_renewables * used / terms.available
    return max(terms.firm_high + storage_high + used - terms.load, 0.0) - max(required, terms.largest_unit)


@compiled(forceinline=True)
def spare_power(economics: Economics, offers: np.ndarray, on: np.ndarray) -> tuple[float, float]:
    """With every member at its most: the power that is left over, and the overload that loads put on lines.

    The first is what reaches the followed stores' zone. If it is negative, they must give that much.
    """
    zones, overload = economics.zones, 0.0
    for zone in zones:
        zone.supply = 0.0
    for row, traits in enumerate(economics.units):
        if takes_part(economics, on, row):
            zones[traits.zone].supply += offers[row, HIGHEST]
    for index in range(len(zones) - 1):
        zone = zones[index]
        overload += max(-zone.limit - zone.supply, 0.0)
        zones[zone.parent].supply += min(max(zone.supply, -zone.limit), zone.limit)
    return zones[-1].supply, overload


@compiled
def shortfall(
    economics: Economics,
    offers: np.ndarray,
    on: np.ndarray,
    storage_low: float,
    storage_high: float,
    with_reserve: bool,
) -> float:
    """The power that is lacking for the load and the lines and, if asked, for the reserve."""
    spare, overload = spare_power(economics, offers, on)
    short = overload + max(-spare - storage_high, 0.0)
    if with_reserve:
        short += max(-spare_reserve(reserve_terms(economics, offers, on), storage_low, storage_high, False), 0.0)
    # The last member is a load, which gives the scale of rounding errors.
    return short if short > 1e-9 * (abs(offers[-1, HIGHEST]) + abs(spare)) else 0.0
