"""Dynamic programming over commitment and the energy of one store, for a known period.

It runs `backward` and then `forward`. The tables of a long period do not fit in memory, so it is cut into blocks of
steps. Only the cost-to-go at the end of each block is kept, and the rest is worked out again on the way forward.
"""

import math

import numpy as np

from control.hindsight.backward import FunctionTable, go_back
from control.hindsight.fleet import Fleet
from control.hindsight.forward import CLOCK, PATH, PathEnds, Trail, go_forward
from control.hindsight.step_cost import OneStoreProblem, member_powers

# Long periods and large fleets get simpler functions and follow fewer paths, to stay near this many points in all,
# and this many trials of a path and a commitment.
WORK, TRIALS = 2e7, 3e8
POINTS = (32, 256)
MOST_PLACES = 64
# The most points in the tables of a block, and the most entries in the trail of all paths.
BLOCK_POINTS, MOST_TRAIL = 1e6, 4e6


class ExactRecursion:
    """The cost-to-go of a period. `least_cost` is a lower bound: no minimum time that begins in the period counts."""

    LEAST_BLOCK = 96

    def __init__(self, problem: OneStoreProblem, fleet: Fleet, energy: float, final_price: float = 0.0) -> None:
        self.problem, self.fleet, self.energy, self.final_price = problem, fleet, energy, final_price
        steps, commitments, store = len(problem.offers), len(fleet.counts), problem.stores[0]
        points = int(np.clip(WORK / (steps * commitments), *POINTS))
        block = min(max(int(BLOCK_POINTS / (commitments * points)), self.LEAST_BLOCK), steps)
        self._blocks = [(first, min(block, steps - first)) for first in range(0, steps, block)]
        self.before, self._committed = (FunctionTable.empty(block + 1, commitments, points) for _ in range(2))
        self._features = bool(store["end_limit"] > store["first_limit"]) or None, problem.has_reserve or None
        """`go_back`'s `bands` and `reserve`: whether the store has `power_limits`, and whether there is a reserve."""
        self._ends = [(self._final(final_price), 0.0)]
        """From the last block to the first: the cost-to-go at its end, and by how much that has been lowered."""
        for block in reversed(range(len(self._blocks))):
            self._ends.append(self._through(block, *self._ends[-1]))
        self.least_cost = self._at_start(*self._ends[-1]) + final_price * energy

    def _final(self, price: float) -> FunctionTable:
        ends, count = np.array(self.problem.stores[["min_energy", "max_energy"]][0].item()), len(self.fleet.counts)
        return FunctionTable(np.tile(np.column_stack([ends, -price * ends]), (count, 1, 1)), np.full(count, 2))

    def _through(self, block: int, after: FunctionTable, lowered: float) -> tuple[FunctionTable, float]:
        (first, steps), before = self._blocks[block], self.before
        before.points[steps, :, : after.points.shape[1]], before.sizes[steps] = after
        self._lowerings = go_back(self.problem, self.fleet, first, steps, before, self._committed, *self._features)
        self._filled: FunctionTable = after
        return FunctionTable(
            before.points[0, :, : before.sizes[0].max()].copy(), before.sizes[0].copy()
        ), lowered + self._lowerings.sum()

    def _at_start(self, values: FunctionTable, lowered: float) -> float:
        return lowered + float(np.interp(self.energy, *_function(values, self.fleet.first).T))

    def lowered(self) -> np.ndarray:
        """By step of the block that was filled last: by how much `before` lies below the cost-to-go to its end."""
        return np.append(np.cumsum(self._lowerings[::-1])[::-1], 0.0)

    def least_cost_at(self, final_price: float) -> float:
        """The same for another final price, whose effect most often fades to a constant within days."""
        values, lowered = self._final(final_price), 0.0
        for block, (own, own_lowered) in zip(reversed(range(len(self._blocks))), self._ends[1:], strict=True):
            values, lowered = self._through(block, values, lowered)
            least, most = _difference(values, own)
            rise = least + lowered - own_lowered
            if block and most - least < self.problem.tolerance * len(self.problem.offers):
                return self.least_cost + rise + (final_price - self.final_price) * self.energy
        return self._at_start(values, lowered) + final_price * self.energy

    def operation(self) -> tuple[np.ndarray, np.ndarray]:
        """Which members are on, and their powers: each (step, member)."""
        problem, members, paths = self.problem, self.fleet.members, self._first_paths()
        shape = len(problem.offers), len(paths.ends)
        trail = Trail(np.zeros(shape, np.int32), np.zeros((*shape, len(members)), bool), np.zeros(shape))
        for block, (first, steps) in enumerate(self._blocks):
            if self._filled is not (after := self._ends[-2 - block][0]):
                self._through(block, after, 0.0)
            go_forward(problem, self.fleet, first, steps, self.before, self._committed, paths, trail, self._features[1])
        places = [int((paths.ends["cost"] - self.final_price * paths.ends["energy"]).argmin())]
        for step in range(shape[0] - 1, 0, -1):
            places.append(trail.parent[step, places[-1]])
        taken = np.arange(shape[0]), np.array(places[::-1])
        on = np.ones(problem.offers.shape[:2], bool)
        on[:, members["row"]] = trail.on[taken]
        return on, member_powers(problem, on, trail.power[taken])

    def _first_paths(self) -> PathEnds:
        members, steps, commitments = self.fleet.members, len(self.problem.offers), len(self.fleet.counts)
        places, longest = 0, longest_hold(self.fleet)
        if longest > 1:
            room = min(TRIALS / (steps * commitments**2), MOST_TRAIL / (steps * commitments), MOST_PLACES, longest + 1)
            places = max(int(room), 1)
        ends, clocks = np.zeros(max(commitments * places, 1), PATH), np.zeros(len(members), CLOCK)
        ends["cost"][1:], ends["energy"], ends["stopped_at"] = np.inf, self.energy, -(2**40)
        clocks["on"], clocks["meter"] = members["was_on"], members["meter"]
        return PathEnds(ends, np.tile(clocks, (len(ends), 1)), places, math.ceil(longest / max(places - 1, 1)))


def longest_hold(fleet: Fleet) -> int:
    """The most steps for which a switch binds the fleet. The cost-to-go is exact if that is one."""
    members = fleet.members
    return int(np.max([members["up_steps"], members["down_steps"], members["start_steps"] + 1], initial=1))


def _function(values: FunctionTable, commitment: int) -> np.ndarray:
    return values.points[commitment, : values.sizes[commitment]]


def _difference(one: FunctionTable, other: FunctionTable) -> tuple[float, float]:
    """The least and the most by which one's functions lie above the other's."""
    gaps = []
    for commitment in range(len(one.sizes)):
        f, g = _function(one, commitment), _function(other, commitment)
        energies = np.append(f[:, 0], g[:, 0])
        gaps.append(np.interp(energies, *f.T) - np.interp(energies, *g.T))
    return float(min(map(np.min, gaps))), float(max(map(np.max, gaps)))
