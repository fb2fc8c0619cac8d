"""The commitments that the recursion chooses among.

Like generators are counted, not told apart: a commitment runs the first few of each group's queue. Those that run
stand first in it, and then those that have run least. A large fleet gets only the commitments near the present one.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from control.compiled import compiled
from control.memo import once_for_each
from control.microgrid.conditions import EMERGENCY_COST, HIGHEST, LEAST_GENERATORS, MUST_RUN, TARGET_ENERGY
from control.microgrid.grid import Microgrid
from control.microgrid.roles import needs_held_units
from control.microgrid.unit import Offer
from control.plant.arrays import store_rows
from control.signals import State

MOST_LISTED = 16
"""With more ways to count the running generators, only those near the present commitment are considered."""
LIKE_COSTS = 0.03
"""Generators whose costs lie within this share of each other count as equally dear."""

Counts = tuple[int, ...]
"""How many of each group run."""


def list_commitments(grid: Microgrid, state: State, offers: np.ndarray) -> np.ndarray:
    """(commitment, generator), for stages with these offers (stage, member, field). The present one is among them."""
    names, units = list(grid.generators), list(grid.generators.values())
    in_service = offers[:, : len(names), HIGHEST] > 0
    is_ever_free = (in_service & (offers[:, : len(names), MUST_RUN] == 0)).any(axis=0).tolist()

    def rank(row: int) -> tuple[bool, bool, float]:
        name, unit = names[row], units[row]
        minimum = (unit.min_up_time if state.on[name] else unit.min_down_time).total_seconds() / 3600
        is_held = state.hours_since_switch.get(name, math.inf) < minimum
        return not state.on[name], is_held != state.on[name], state.running_hours.get(name, unit.running_hours)

    # A generator that is never free does what its offers say, whatever a commitment holds for it.
    groups = ([row for row in map(names.index, group) if is_ever_free[row]] for group in grid.like_generators)
    queues = [sorted(group, key=rank) for group in groups if group]
    counts: list[Counts]
    if math.prod(len(queue) + 1 for queue in queues) <= MOST_LISTED:
        counts = list(product(*(range(len(queue) + 1) for queue in queues)))
    else:
        present = tuple(sum(state.on[names[row]] for row in queue) for queue in queues)
        counts = _near(grid, state, queues, present)
    table = [[bool(state.on[name]) for name in names] for _ in counts]
    for on, running in zip(table, counts, strict=True):
        for queue, count in zip(queues, running, strict=True):
            for place, row in enumerate(queue):
                on[row] = place < count
    return np.array(table, dtype=bool)


@compiled
def is_listed(running: np.ndarray, commitments: np.ndarray) -> bool:
    """Whether the generators that are running make up one of these commitments."""
    for commitment in commitments:
        is_same = True
        for row in range(len(running)):
            is_same &= commitment[row] == running[row]
        if is_same:
            return True
    return False


def find_oversized(
    grid: Microgrid, commitments: np.ndarray, offers: np.ndarray, highest_net_load: float
) -> tuple[np.ndarray, float]:
    """Which commitments run a generator that they could do without; and up to which net load that holds for all.

    The other generators of such a commitment are a commitment of their own, carry the highest net load without storage,
    and are no dearer. So it could only charge storage sooner, which lowers V by less than 0.3 % on random plants. None
    is oversized where sooner may be better, as when the `offers` (stage, member, field) of generators or stores change.
    A reserve is for the caller to rule out.
    """
    firm = offers[:, : store_rows(grid).stop]
    has_events = (firm != firm[0]).any() or firm[0][:, [EMERGENCY_COST, TARGET_ENERGY]].any()
    if has_events or offers[0, 0, LEAST_GENERATORS] > 1 or _has_other_uses(grid):
        return np.zeros(0, dtype=bool), math.inf
    most_power, cheapest, dearest = _generator_figures(tuple(map(tuple, firm[0, : len(grid.generators)].tolist())))
    added = commitments[:, None] & ~commitments  # (commitment, smaller commitment, generator)
    is_one_less = (added.sum(axis=2) == 1) & ~added.any(axis=2).T
    is_no_dearer = added @ cheapest >= (commitments * dearest).max(axis=1, initial=0.0)
    carried_without = ((is_one_less & is_no_dearer) * (commitments @ most_power)).max(axis=1)
    is_oversized = carried_without > max(highest_net_load, 0.0)
    return is_oversized, float(carried_without[is_oversized].min(initial=math.inf))


@once_for_each
def _has_other_uses(grid: Microgrid) -> bool:
    """Whether more power may pay in other ways: for a preferred band, a forecast key or a held unit."""
    has_band = any(store.band_cost for store in grid.storage.values())
    return has_band or not grid.net_load_signs.all() or needs_held_units(grid)


@lru_cache(maxsize=16)
def _generator_figures(offers: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """Three rows by generator.

    They are its most power; its average cost of energy at its best power; and its average or its marginal cost at full
    load, whichever is higher.
    """
    figures = np.zeros((3, len(offers)))
    for row, offer in enumerate(map(Offer._make, offers)):
        if offer.highest > 0:
            powers = np.linspace(offer.lowest or offer.highest / 100, offer.highest, 50)
            average = offer.fixed_cost / powers + offer.price_above + offer.curvature * powers
            marginal = offer.price_above + 2 * offer.curvature * offer.highest
            figures[:, row] = offer.highest, average.min(), max((1 - LIKE_COSTS) * average[-1], marginal)
    return figures


def _near(grid: Microgrid, state: State, queues: list[list[int]], present: Counts) -> list[Counts]:
    """The present counts, each single start or stop, and *ladders* from there up to all and down to none.

    A ladder starts the cheapest generator next, or stops the dearest. Of equally dear ones, one ladder takes the
    smallest first and another the largest.
    """
    units, is_held = list(grid.generators.values()), [state.forced(grid, name) is not None for name in grid.generators]

    def moves(counts: Counts, side: int) -> dict[int, Counts]:
        """By the generator that starts (side 1) or stops (-1), the counts that follow."""
        return {
            queue[count + min(side, 0)]: (*counts[:group], count + side, *counts[group + 1 :])
            for group, (queue, count) in enumerate(zip(queues, counts, strict=True))
            if 0 <= count + side <= len(queue)
        }

    found = {present: None}
    for side in (1, -1):
        found |= dict.fromkeys(moves(present, side).values())
        for small_first in (1, -1):
            merit = [
                (held, side * round(math.log(unit.full_load_cost + 1e-12) / LIKE_COSTS), small_first * unit.max_power)
                for unit, held in zip(units, is_held, strict=True)
            ]
            counts = present
            while possible := moves(counts, side):
                counts = possible[min(possible, key=merit.__getitem__)]
                found[counts] = None
    return list(found)
