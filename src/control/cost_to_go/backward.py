"""The compiled loops of dynamic programming over class, commitment and stored energy.

A mode says where the lead stores stand in the order of price. It gives them a wish for their power, which they
follow as far as their limits allow.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.cost_to_go.tables import (
    Record,
    Sums,
    Terms,
    build_table,
    outcomes,
    power_at_price,
    set_levels,
    set_measured_level,
)
from control.microgrid.conditions import HIGHEST, LOWEST, NET_INFLOW, PRICE_ABOVE, PRICE_BELOW
from control.plant.arrays import PlantArrays
from control.plant.fleet import lacking

GENERATORS_HIGH, GENERATORS_LOW, STORAGE_IDLE = range(3)
"""The first modes. Two more follow for each other unit with a price: one for each side of zero."""


class Stages(NamedTuple):
    """Each array begins with the lead."""

    offers: np.ndarray
    """(lead, class, member, field)."""
    transition: np.ndarray
    allowed: np.ndarray
    """(lead, commitment)."""
    peaks: np.ndarray
    """(lead, class before, peak), less the net load of the last class."""
    jumps: np.ndarray
    """(lead, class, jump): sudden rises of the net load at the lead's end."""


class Hazards(NamedTuple):
    """What each unit of power costs that is lacking at a peak, or at a jump until a generator can take it."""

    reacts: bool
    """Whether a lead's commitment is chosen once its class is known. If not, its peaks count."""
    peak_costs: np.ndarray
    jump_costs: np.ndarray
    exposure_hours: float
    price_below: float


class Room(NamedTuple):
    """Arrays to work in."""

    table: np.ndarray
    levels: np.ndarray
    bursts: np.ndarray
    """The levels, with the power that the stores can hold until a generator takes over."""
    wishes: np.ndarray
    total: np.ndarray
    costs: np.ndarray
    """(class, mode, commitment, level)."""
    expected: np.ndarray
    """The same, by the class before."""
    best: np.ndarray
    """(class, commitment before, level)."""
    spare: np.ndarray
    """By commitment: the power that all but the lead stores could add."""


@compiled
def _set_wishes(plant: PlantArrays, offers: np.ndarray, table: np.ndarray, sums: Sums, wishes: np.ndarray) -> float:
    """Returns the table's most power."""
    free, mode = 0.0, STORAGE_IDLE + 1
    for row in range(plant.generators, len(offers)):
        unit = plant.units[row]
        free = max(free, unit.setpoint_cost)
        if unit.is_firm and not unit.is_lead:
            wishes[mode] = -power_at_price(table, sums, offers[row, PRICE_BELOW])
            wishes[mode + 1] = -power_at_price(table, sums, offers[row, PRICE_ABOVE])
            mode += 2
    most = power_at_price(table, sums, sums.top_price)
    wishes[GENERATORS_HIGH] = -power_at_price(table, sums, max(sums.generator_price, free))
    wishes[GENERATORS_LOW] = -power_at_price(table, sums, free)
    if len(wishes) > STORAGE_IDLE:
        wishes[STORAGE_IDLE] = min(max(0.0, -most), wishes[GENERATORS_LOW])
    return most


@compiled
def _same_store(store: Record, offers: np.ndarray, earlier: np.ndarray) -> bool:
    same = True
    for field in (LOWEST, HIGHEST, NET_INFLOW):
        same &= store.unit < 0 or offers[store.unit, field] == earlier[store.unit, field]
    return same


@compiled
def _add_jump_costs(hazards: Hazards, jumps: np.ndarray, spare: float, bursts: np.ndarray, value: np.ndarray) -> None:
    for index, cost in enumerate(hazards.jump_costs):
        for level in range(len(value)):
            short = jumps[index] - spare - bursts[level].highest
            if short <= 0 and bursts[level].highest >= bursts[-1].highest:
                break
            value[level] += cost * max(short, 0.0)


@compiled
def _lower(best: np.ndarray, costs: np.ndarray, extra: float) -> None:
    for place in range(len(best)):
        best[place] = min(best[place], costs[place] + extra)


@compiled
def _expect(transition: np.ndarray, costs: np.ndarray, expected: np.ndarray) -> None:
    """From `costs` by the class of a lead, those `expected` by the class before. All in one long loop is quickest."""
    for before in range(len(transition)):
        total = expected[before].reshape(-1)
        total.fill(0.0)
        for now, chance in enumerate(transition[before]):
            cost = costs[now].reshape(-1)
            for place in range(len(total) if chance else 0):
                total[place] += chance * cost[place]


@compiled
def _cost_lead(
    plant: PlantArrays,
    store: Record,
    terms: Terms,
    price_below: float,
    offers: np.ndarray,
    allowed: np.ndarray,
    commitments: np.ndarray,
    value: np.ndarray,
    room: Room,
) -> None:
    """Set `room.costs` to the cost of a lead and all after it, and `room.spare` to that of its last class."""
    for now in range(len(offers)):
        offered = offers[now]
        if now == 0 or not _same_store(store, offered, offers[now - 1]):
            set_levels(plant, offered, terms.hours, room.levels)
        for chosen in range(len(commitments)):
            if allowed[chosen]:
                sums = build_table(plant, offered, commitments[chosen], terms, room.table)
                room.spare[chosen] = _set_wishes(plant, offered, room.table, sums, room.wishes)
            for mode, wish in enumerate(room.wishes):
                total, first = room.costs[now, mode, chosen], 0
                while first < mode and room.wishes[first] != wish:
                    first += 1
                if allowed[chosen] and first == mode:
                    after = value[now, chosen]
                    outcomes(
                        plant, offered, terms, room.table, sums, store, room.levels, wish, after, price_below, total
                    )
                    continue
                total.fill(np.inf)
                if allowed[chosen]:
                    _lower(total, room.costs[now, first, chosen], 0.0)


@compiled
def _choose(costs: np.ndarray, switching: np.ndarray, best: np.ndarray) -> None:
    """From the `costs` (commitment, level), the `best` for each commitment that ran before."""
    best.reshape(-1).fill(np.inf)
    for running in range(len(best)):
        for chosen in range(len(best)):
            if costs[chosen, 0] + switching[running, chosen] < np.inf:
                _lower(best[running], costs[chosen], switching[running, chosen])


@compiled
def _add_peak_costs(hazards: Hazards, peaks: np.ndarray, room: Room, costs: np.ndarray) -> None:
    levels = room.levels
    for chosen, spare in enumerate(room.spare):
        for peak, cost in enumerate(hazards.peak_costs):
            for level in range(len(levels) if peaks[peak] - spare > levels[0].highest else 0):
                costs[chosen, level] += cost * max(peaks[peak] - spare - levels[level].highest, 0.0)


@compiled
def _expose(
    plant: PlantArrays,
    terms: Terms,
    hazards: Hazards,
    stages: Stages,
    lead: int,
    commitments: np.ndarray,
    value: np.ndarray,
    room: Room,
) -> None:
    """Add to the value after a lead what is lost if the net load jumps just then."""
    for now in range(len(value)):
        offers = stages.offers[lead, now]
        set_levels(plant, offers, hazards.exposure_hours, room.bursts)
        for chosen in range(len(commitments)):
            sums = build_table(plant, offers, commitments[chosen], terms, room.table)
            spare = power_at_price(room.table, sums, sums.top_price)
            _add_jump_costs(hazards, stages.jumps[lead, now], spare, room.bursts, value[now, chosen])


@compiled
def values_along_chain(
    plant: PlantArrays,
    store: Record,
    terms: Terms,
    hazards: Hazards,
    stages: Stages,
    commitments: np.ndarray,
    switching: np.ndarray,
    value: np.ndarray,
    room: Room,
) -> None:
    """Fill the cost to come (lead, class, commitment, level) after each lead, given that after the last."""
    for lead in range(len(value) - 1, 0, -1):
        offers, allowed, before = stages.offers[lead], stages.allowed[lead], value[lead - 1]
        _cost_lead(plant, store, terms, hazards.price_below, offers, allowed, commitments, value[lead], room)
        if not hazards.reacts:
            _expect(stages.transition[lead], room.costs, room.expected)
        for index in range(len(before)):
            costs = room.costs[index] if hazards.reacts else room.expected[index]
            for mode in range(1, len(costs)):
                _lower(costs[0].reshape(-1), costs[mode].reshape(-1), 0.0)
            if not hazards.reacts:
                _add_peak_costs(hazards, stages.peaks[lead, index], room, costs[0])
            _choose(costs[0], switching, room.best[index] if hazards.reacts else before[index])
        if hazards.reacts:
            _expect(stages.transition[lead], room.best, before)
        if hazards.exposure_hours:
            _expose(plant, terms, hazards, stages, lead - 1, commitments, before, room)


@compiled
def first_step_costs(
    plant: PlantArrays,
    store: Record,
    terms: Terms,
    price_below: float,
    now: np.ndarray,
    offers: np.ndarray,
    commitments: np.ndarray,
    value: np.ndarray,
    room: Room,
    found: np.ndarray,
    short: np.ndarray,
) -> None:
    """From the measured state, for each (scenario, commitment, mode): `found` gets cost, wish and end energy.

    `short` gets, for each (scenario, commitment), the power that is lacking without and with the reserve.
    """
    level = room.levels[:1]
    for scenario in range(len(offers)):
        offered = offers[scenario]
        set_measured_level(plant, now, offered, terms.hours, level[0])
        for row, unit in enumerate(now):
            is_lead = plant.units[row].is_lead
            unit.low, unit.high = (0.0, 0.0) if is_lead else (offered[row, LOWEST], offered[row, HIGHEST])
        if store.unit >= 0:
            now[store.unit].low, now[store.unit].high = level[0].lowest, level[0].highest
        for chosen, on in enumerate(commitments):
            for row in range(plant.generators):
                now[row].chosen = on[row]
            for with_reserve in range(2):
                short[scenario, chosen, with_reserve] = lacking(plant, now, offered, with_reserve > 0)
            sums = build_table(plant, offered, on, terms, room.table)
            _set_wishes(plant, offered, room.table, sums, room.wishes)
            for mode, wish in enumerate(room.wishes):
                after, entry = value[scenario, chosen], found[scenario, chosen, mode]
                entry[2] = outcomes(
                    plant, offered, terms, room.table, sums, store, level, wish, after, price_below, room.total
                )
                entry[0], entry[1] = room.total[0], min(max(wish, level[0].lowest), level[0].highest)
