"""The operation that follows the cost-to-go, with the store's true physics and the generators' minimum times.

At each step, a path that has cost so much, with the commitment u and the energy e, takes the u' with the least

    score = cost so far + switching(u, u') + committed[t](u', e)

The cost-to-go knows no minimum times, so the best score may lead to a dead end. Where there are any, this is a beam
search: each commitment keeps several paths, the best of those that become free to switch at about the same time.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.economics.commitment import FREE, ON
from control.hindsight.backward import FunctionTable, function_in
from control.hindsight.fleet import Fleet, set_running
from control.hindsight.piecewise import piece_at, value_at
from control.hindsight.step_cost import OneStoreProblem, cost_curve, reserve_cost
from control.microgrid.conditions import NET_INFLOW, TARGET_ENERGY, TARGET_PRICE
from control.microgrid.storage_physics import band_rate, drain, energy_after, kept_share, power_range

# What breaking a minimum time costs a path. It is finite, so that some path always goes on.
FORBIDDEN = 1e12

PATH = np.dtype([("cost", float), ("energy", float), ("stopped_at", int), ("free_at", int)])
CLOCK = np.dtype([("meter", float), ("free_at", int), ("on", int)])


class PathEnds(NamedTuple):
    """The ends of the paths. One with an infinite cost is a vacant place."""

    ends: np.ndarray
    clocks: np.ndarray
    """(path, switched member)."""
    places: int
    """How many paths a commitment may keep; 0 to keep only the best of all."""
    steps_a_place: int


class Trail(NamedTuple):
    """By (step, path): where it came from, and what it did."""

    parent: np.ndarray
    on: np.ndarray
    power: np.ndarray


@compiled
def _best_power(
    problem: OneStoreProblem, step: int, curve: np.ndarray, after: np.ndarray, energy: float
) -> tuple[float, float, float]:
    """The store's power, the energy after it and the step's cost. Of equal choices, it keeps the most energy."""
    store, offer, hours = problem.stores[0], problem.store_offers[step], problem.hours
    low, high = power_range(store, problem.power_limits, energy, offer, hours)
    low, high = min(max(low, curve[0, 0]), curve[-1, 0]), max(min(max(high, 0.0), curve[-1, 0]), curve[0, 0])
    undrained = kept_share(store, hours) * energy + hours * offer[NET_INFLOW]
    least, best, power = np.inf, (0.0, 0.0, 0.0), low
    while True:
        left, lost = energy_after(store, energy, power, offer[NET_INFLOW], hours)
        cost = value_at(curve, power) if len(curve) > 1 else curve[0, 1]
        cost += hours * band_rate(store, left) + problem.economics.lost_load_price * max(-lost, 0.0)
        cost += offer[TARGET_PRICE] * max(offer[TARGET_ENERGY] - left, 0.0)
        total = cost + value_at(after, left)
        if total < least - 1e-4 * problem.tolerance:
            least, best = total, (power, left, cost)
        if power >= high:
            return best
        # On to the next corner of the curve or, if that comes first, of the cost-to-go, the preferred band or a target.
        end = min(curve[piece_at(curve, power), 0], high)
        here, there = undrained - hours * drain(store, power), undrained - hours * drain(store, end)
        below = here - 1e-10 * store.max_energy
        corner = after[-1, 0] if after[-1, 0] < below else after[piece_at(after, below) - 1, 0]
        for edge in (store.band_low, store.band_high, offer[TARGET_ENERGY]):
            corner = edge if corner < edge < below else corner
        power = power + (end - power) * (here - corner) / (here - there) if there < corner < below else end


@compiled
def _switch(fleet: Fleet, step: int, end: np.ndarray, clocks: np.ndarray, index: int) -> None:
    member, clock = fleet.members[index], clocks[index]
    clock.on = 1 - clock.on
    clock.free_at = step + (member.up_steps if clock.on else member.down_steps)
    end[0].cost += member.start_cost if clock.on else member.stop_cost
    end[0].free_at = max(end[0].free_at, clock.free_at)


@compiled
def _may_switch(fleet: Fleet, step: int, stopped_at: int, clocks: np.ndarray, index: int) -> bool:
    """The plant stops no generator while another is starting, so no start can have been under way at a stop."""
    clock, start_steps = clocks[index], fleet.members[index].start_steps
    is_clear = clock.on or not start_steps or stopped_at < step - start_steps
    return fleet.forced[step, index] == FREE and clock.free_at <= step and is_clear


@compiled(allocates=True)
def _move(fleet: Fleet, step: int, end: np.ndarray, clocks: np.ndarray, wanted: np.ndarray) -> None:
    """Bring each group of like members to the number wanted. The least run starts first, and the most run stops."""
    excess, stopped_at = -wanted, end[0].stopped_at
    for index, member in enumerate(fleet.members):
        excess[member.like] += clocks[index].on
    for like in range(len(wanted)):
        stopping = excess[like] > 0
        for _ in range(abs(excess[like])):
            chosen, least = -1, np.inf
            for index, member in enumerate(fleet.members):
                if member.like == like and (clocks[index].on == 1) == stopping and fleet.forced[step, index] == FREE:
                    rank = -clocks[index].meter if stopping else clocks[index].meter
                    rank += 0.0 if _may_switch(fleet, step, stopped_at, clocks, index) else FORBIDDEN
                    chosen, least = (index, rank) if rank < least else (chosen, least)
            end[0].cost += FORBIDDEN if least > FORBIDDEN / 2 else 0.0
            _switch(fleet, step, end, clocks, chosen)
            end[0].stopped_at = step if stopping else end[0].stopped_at


@compiled(allocates=True)
def _choose(
    problem: OneStoreProblem,
    fleet: Fleet,
    step: int,
    row: int,
    committed: FunctionTable,
    paths: PathEnds,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the path that takes it and its commitment; -1 if none does."""
    size, members = len(paths.ends), fleet.members
    parent, taken, scores = np.full(size, -1), np.zeros(size, np.int64), np.full(size, np.inf)
    running, may_start, may_stop = np.zeros((3, len(members)), np.int64)
    for path in range(size):
        end, clocks = paths.ends[path : path + 1], paths.clocks[path]
        if end[0].cost == np.inf:
            continue
        running[:], may_start[:], may_stop[:] = 0, 0, 0
        for index, member in enumerate(members):
            if fleet.forced[step, index] != FREE and (fleet.forced[step, index] == ON) != (clocks[index].on == 1):
                _switch(fleet, step, end, clocks, index)
            running[member.like] += clocks[index].on
            if _may_switch(fleet, step, end[0].stopped_at, clocks, index):
                may_stop[member.like] += clocks[index].on
                may_start[member.like] += 1 - clocks[index].on
        for commitment in range(len(wanted)):
            if not committed.sizes[row, commitment]:
                continue
            score, free_at = end[0].cost, end[0].free_at
            for like in range(len(members)):
                change = wanted[commitment, like] - running[like]
                if change:
                    member = members[like]
                    # A switch that gains nothing is not made.
                    score += (
                        abs(change) * (member.start_cost if change > 0 else member.stop_cost) + 0.01 * problem.tolerance
                    )
                    score += FORBIDDEN if change > may_start[like] or -change > may_stop[like] else 0.0
                    free_at = max(free_at, step + (member.up_steps if change > 0 else member.down_steps))
            place = commitment * paths.places
            if paths.places > 1 and free_at > step + 1:
                place += 1 + free_at // paths.steps_a_place % (paths.places - 1)
            if score < scores[place]:
                score += value_at(function_in(committed, row, commitment), end[0].energy)
                if score < scores[place]:
                    parent[place], taken[place], scores[place] = path, commitment, score
    least = scores.min()
    for place in range(size):
        parent[place] = parent[place] if scores[place] < least + FORBIDDEN / 2 else -1
    return parent, taken


@compiled
def go_forward(
    problem: OneStoreProblem,
    fleet: Fleet,
    first: int,
    steps: int,
    before: FunctionTable,
    committed: FunctionTable,
    paths: PathEnds,
    trail: Trail,
    reserve: bool | None,
) -> None:
    """Carry the paths through so many steps, for which `go_back` has filled the tables."""
    members = fleet.members
    on = np.ones((len(fleet.counts), len(problem.economics.units)), np.bool_)
    for row in range(steps):
        step, wanted = first + row, np.zeros((len(on), len(members)), np.int64)
        for commitment in range(len(on)):
            set_running(fleet, step, commitment, problem.economics.generators, on[commitment])
            for member in members:
                wanted[commitment, member.like] += 1 if on[commitment, member.row] else 0
        parent, taken = _choose(problem, fleet, step, row, committed, paths, wanted)
        ends, clocks, curve, curve_of = paths.ends.copy(), paths.clocks.copy(), np.empty((0, 2)), -1
        for place in range(len(ends)):
            if parent[place] < 0:
                paths.ends[place].cost = np.inf
                continue
            paths.ends[place], commitment = ends[parent[place]], taken[place]
            for index in range(len(members)):
                paths.clocks[place, index] = clocks[parent[place], index]
            _move(fleet, step, paths.ends[place : place + 1], paths.clocks[place], wanted[commitment])
            if curve_of != commitment:
                curve, curve_of = cost_curve(problem, step, on[commitment]), commitment
            end = paths.ends[place]
            if reserve is not None:
                end.cost += reserve_cost(problem, step, on[commitment], end.energy)
            power, end.energy, cost = _best_power(
                problem, step, curve, function_in(before, row + 1, commitment), end.energy
            )
            end.cost += cost
            trail.parent[step, place], trail.power[step, place] = parent[place], power
            for index, clock in enumerate(paths.clocks[place]):
                clock.meter += problem.hours * clock.on
                trail.on[step, place, index] = clock.on == 1
