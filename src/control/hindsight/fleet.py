"""The commitments of a known period.

Generators stand in *groups*, each in a fixed order, and a commitment says how many of each group give power. Like
generators form one group, which loses nothing. To one who knows the future, a start time only means ordering the
start earlier, so here a generator is on from when it takes load. A warm-up, too, is met by starting earlier; the bound
leaves its cost out.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.economics.commitment import FREE, OFF, ON
from control.microgrid.conditions import (
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LEAST_GENERATORS,
    LOWEST,
    MUST_RUN,
    PRICE_ABOVE,
)
from control.microgrid.grid import Microgrid
from control.plant.arrays import plant_arrays, status_of
from control.signals import State

MOST_COMMITMENTS = 256

SWITCHED = np.dtype(
    [(name, float) for name in ("start_cost", "stop_cost", "meter")]
    + [(name, int) for name in ("row", "like", "group", "start_steps", "up_steps", "down_steps", "was_on")]
)
"""A member that is switched. `like` is the first of those that can stand in for it. Times count steps of load."""


class Fleet(NamedTuple):
    members: np.ndarray
    """Records of `SWITCHED`, group by group."""
    forced: np.ndarray
    """(step, switched member)."""
    needed: np.ndarray
    """By step: the least number of generators on."""
    counts: np.ndarray
    """(commitment, group)."""
    moves: np.ndarray
    """Rows (from, to) of commitments. Taken in order, they lead from any commitment to any other."""
    move_costs: np.ndarray
    first: int
    """The commitment before the period."""
    is_complete: bool
    """Whether the commitments are all that there are."""


def describe_fleet(
    grid: Microgrid, state: State, offers: np.ndarray, two_way: list[int]
) -> tuple[Fleet, float, np.ndarray]:
    """The fleet; what it may charge too much for the state before the period; and when generators may be ordered on.

    Where a start takes effect within a step, the wait is rounded down. Whole steps may then have to run both the new
    generator and the one that it relieves for longer than the plant would, so starts are made cheaper by as much.
    """
    units, now, count = plant_arrays(grid).units, status_of(grid, state), len(grid.generators)
    members = np.zeros(count + len(two_way), SWITCHED)
    members["row"] = members["like"] = [*range(count), *two_way]
    forced, prepaid = np.zeros((len(offers), len(members)), np.int8), 0.0
    may_be_on = offers[:, :count, HIGHEST] > 0

    def steps(hours: float) -> int:
        return math.ceil(max(hours, 0.0) / grid.hours - 1e-9)

    def whole_steps(hours: float) -> int:
        return math.floor(max(hours, 0.0) / grid.hours + 1e-9)

    is_split = any(steps(hours) != whole_steps(hours) for hours in units["start_hours"])
    for row in range(count):
        traits, member, on, since = units[row], members[row], now["on"][row], now["since"][row]
        own, start_hours = offers[:, row].T, traits["start_hours"]
        least_rate = own[FIXED_COST] + (own[PRICE_ABOVE] + own[CURVATURE] * own[LOWEST]) * own[LOWEST]
        least_step, idling = grid.hours * (least_rate + own[EMERGENCY_COST]).max(), own[FIXED_COST].min() * start_hours
        member["start_steps"] = steps(start_hours + traits["warm_up_hours"])
        member["up_steps"] = steps(traits["min_up_hours"]) - steps(start_hours)
        member["down_steps"] = steps(traits["min_down_hours"]) + member["start_steps"]
        member["start_cost"] = max(traits["start_cost"] + idling - 2 * is_split * least_step, 0.0)
        member["stop_cost"], member["meter"], member["like"] = traits["stop_cost"], now["meter"][row], traits["like"]

        must_run = own[MUST_RUN] > 0
        rest = 0 if on else min(steps(traits["min_down_hours"] - since), int(np.append(must_run, True).argmax()))
        wait = whole_steps(start_hours - since) if on else rest + whole_steps(start_hours)
        is_out = ~may_be_on[:, row]
        member["was_on"], may_be_on[:rest, row] = on and not wait, False
        if on:
            held = max(steps(traits["min_up_hours"] - since), wait + 1 if wait else 0)
            forced[: min(held, int(np.append(is_out, True).argmax())), row] = ON
            prepaid += bool(wait) * (member["start_cost"] + least_step) + is_split * least_step
        forced[np.convolve(~must_run, np.ones(whole_steps(start_hours) + 1))[: len(offers)] == 0, row] = ON
        forced[:wait, row] = OFF
        forced[np.convolve(is_out, np.ones(whole_steps(start_hours) + 1))[: len(offers)] > 0, row] = OFF

    groups = [np.flatnonzero(members["like"] == like).tolist() for like in np.unique(members["like"])]
    is_complete = math.prod(len(group) + 1 for group in groups) <= MOST_COMMITMENTS
    if not is_complete:
        groups = _priority_lists(grid, len(members))
    for index, group in enumerate(groups):
        members["group"][group] = index
    order = [member for group in groups for member in group]
    wanted = offers[:, 0, LEAST_GENERATORS].astype(int)
    needed = _least_number(wanted, forced[:, :count], members["start_steps"].max(initial=0))
    members, forced = members[order], np.ascontiguousarray(forced[:, order])
    members["like"] = [members["like"].tolist().index(like) for like in members["like"]]
    return Fleet(members, forced, needed, *_commitments(members), is_complete), float(prepaid), may_be_on


def fixed_fleet(fleet: Fleet, on: np.ndarray, free: np.ndarray | None = None) -> Fleet:
    """The fleet held to a schedule (step, member), at no cost for switching, but for those of its members `free`."""
    members, is_free = fleet.members.copy(), np.zeros(len(fleet.members), bool) if free is None else free
    for field in ("start_cost", "stop_cost", "start_steps", "up_steps", "down_steps"):
        members[field] = 0
    members["like"], members["group"] = np.arange(len(members)), np.where(is_free, is_free.cumsum() - 1, -1)
    forced = np.where(is_free, FREE, np.where(on[:, members["row"]], ON, OFF)).astype(np.int8, order="C")
    return Fleet(members, forced, np.zeros_like(fleet.needed), *_commitments(members), True)


def _priority_lists(grid: Microgrid, switched: int) -> list[list[int]]:
    """Where there are too many commitments: as many groups as there is room for, by size, each cheapest first."""
    units = list(grid.generators.values())
    by_size, others = np.argsort([unit.max_power for unit in units], kind="stable"), range(len(units), switched)
    for parts in range(len(units), 0, -1):
        groups = [
            sorted(part.tolist(), key=lambda k: units[k].full_load_cost) for part in np.array_split(by_size, parts)
        ]
        if math.prod(len(group) + 1 for group in groups) * 2 ** len(others) <= MOST_COMMITMENTS:
            break
    return (groups if units else []) + [[member] for member in others]


def _least_number(wanted: np.ndarray, forced: np.ndarray, start_steps: int) -> np.ndarray:
    """The `wanted` number of generators, where it can be kept. One that is starting counts, so a new need has grace."""
    needed = np.minimum(wanted, (forced != OFF).sum(axis=1))
    has_tripped = (np.diff((forced == OFF).astype(int), axis=0, prepend=forced[:1] == OFF) > 0).any(axis=1)
    is_new = has_tripped | (np.diff(wanted, prepend=wanted[0]) > 0)
    return np.where(np.convolve(is_new, [1] * start_steps + [0])[: len(needed)] > 0, 0, needed)


def _commitments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    groups = [members[members["group"] == group] for group in range(members["group"].max(initial=-1) + 1)]
    counts = list(product(*(range(len(group) + 1) for group in groups)))
    number = {count: index for index, count in enumerate(counts)}
    moves, costs = [], []
    for axis, group in enumerate(groups):
        pairs = [
            (n, number[(*c[:axis], c[axis] + 1, *c[axis + 1 :])]) for c, n in number.items() if c[axis] < len(group)
        ]
        moves += pairs[::-1] + [(more, fewer) for fewer, more in pairs]
        costs += [group["start_cost"][counts[fewer][axis]] for fewer, _ in pairs[::-1]]
        costs += [group["stop_cost"][counts[fewer][axis]] for fewer, _ in pairs]
    first = number[tuple(int(group["was_on"].sum()) for group in groups)]
    by_group = np.array(counts, int).reshape(len(counts), len(groups))
    return by_group, np.array(moves, int).reshape(-1, 2), np.array(costs, float), first


@compiled(allocates=True)
def set_running(fleet: Fleet, step: int, commitment: int, generators: int, on: np.ndarray) -> bool:
    """Write which members are on: those that must be, then each group's first. Returns whether that can be."""
    left, running = fleet.counts[commitment].copy(), 0
    for index, member in enumerate(fleet.members):
        on[member.row] = fleet.forced[step, index] == ON
        if on[member.row] and member.group >= 0:
            left[member.group] -= 1
    for index, member in enumerate(fleet.members):
        if fleet.forced[step, index] == FREE and left[member.group] > 0:
            on[member.row], left[member.group] = True, left[member.group] - 1
        running += 1 if on[member.row] and member.row < generators else 0
    for number in left:
        if number:
            return False
    return running >= fleet.needed[step]
