"""The commitments that a dynamic program chooses among, and the minimum times that bind them."""

import math
from itertools import product

import numpy as np

from control.fields import HOUR
from control.microgrid.grid import Microgrid
from control.signals import State

MOST_LISTED = 16
"""With more ways to count the running generators, only those near the present commitment are considered."""


class Fleet:
    """Like generators are counted. Those that run, and then those that have run least, are taken first."""

    def __init__(self, grid: Microgrid) -> None:
        self.grid = grid.at_step(grid.dispatch_step or grid.step)
        self.names, units = list(grid.generators), grid.generators.values()
        self.groups = [[self.names.index(name) for name in group] for group in grid.like_generators]
        self.minimum = np.reshape([(unit.min_down_time / HOUR, unit.min_up_time / HOUR) for unit in units], (-1, 2))
        self.has_minimum_times = bool((self.minimum > grid.dispatch_hours).any())
        self._units = list(units)
        self._listed: dict[tuple[tuple[int, ...], ...], np.ndarray] = {}

    def running(self, state: State) -> np.ndarray:
        return np.array([state.on[name] for name in self.names], dtype=bool)

    def forced(self, state: State) -> list[bool | None]:
        return [state.forced(self.grid, name) for name in self.names]

    def allowed_now(self, state: State, commitments: np.ndarray) -> np.ndarray:
        forced = self.forced(state)
        bound = [column for column, must in enumerate(forced) if must is not None]
        return (commitments[:, bound] == [forced[column] for column in bound]).all(axis=1)

    def commitments(self, state: State) -> np.ndarray:
        """(commitment, generator). It always holds the one that switches no more than is forced."""
        forced, on = self.forced(state), self.running(state).tolist()
        meters = [state.running_hours.get(name, unit.running_hours) for name, unit in self.grid.generators.items()]

        def rank(column: int) -> tuple[int, bool, float]:
            return {True: 0, None: 1, False: 2}[forced[column]], not on[column], meters[column]

        queues = tuple(tuple(sorted(group, key=rank)) for group in self.groups)
        if math.prod(len(self._counts(queue)) for queue in queues) > MOST_LISTED:
            kept = [on[column] if must is None else must for column, must in enumerate(forced)]
            return self._table(
                queues, self._near([sum(kept[column] for column in queue) for queue in queues], queues, forced)
            )
        if queues not in self._listed:
            self._listed[queues] = self._table(queues, list(product(*map(self._counts, queues))))
        return self._listed[queues]

    def _counts(self, queue: tuple[int, ...]) -> range:
        unit = self._units[queue[0]]
        if not unit.available:
            return range(1)
        return range(sum(unit.must_run and not self._units[column].outages for column in queue), len(queue) + 1)

    def _table(self, queues: tuple[tuple[int, ...], ...], counts: list[tuple[int, ...]]) -> np.ndarray:
        table = np.zeros((len(counts), len(self.names)), dtype=bool)
        for row, count in zip(table, counts, strict=True):
            row[[column for queue, many in zip(queues, count, strict=True) for column in queue[:many]]] = True
        return table

    def _near(
        self, present: list[int], queues: tuple[tuple[int, ...], ...], forced: list[bool | None]
    ) -> list[tuple[int, ...]]:
        """The present counts, each single start or stop, and ladders from there up to all and down to none."""
        found = {tuple(present): None}

        def moves(counts: list[int], side: int) -> list[int]:
            return [group for group, queue in enumerate(queues) if counts[group] + side in self._counts(queue)]

        def merit(counts: list[int], side: int, size: int, group: int) -> tuple[bool, float, float]:
            column = queues[group][counts[group] + min(side, 0)]
            unit = self._units[column]
            # Costs within a few percent count as equal, so that the ladders differ by the size of their rungs.
            cost = round(math.log(unit.full_load_cost + 1e-12) / 0.03)
            return forced[column] is not None, side * cost, size * unit.max_power

        for side in (1, -1):
            for group in moves(present, side):
                found[tuple(count + side * (index == group) for index, count in enumerate(present))] = None
            for size in (1, -1):
                counts = present.copy()
                while possible := moves(counts, side):
                    counts[min((merit(counts, side, size, group), group) for group in possible)[1]] += side
                    found[tuple(counts)] = None
        return list(found)

    def locks(self, state: State, commitments: np.ndarray) -> np.ndarray:
        """(commitment, generator): for how many hours each generator is bound if that commitment is ordered now."""
        since = np.array([state.hours_since_switch.get(name, math.inf) for name in self.names])
        minimum = np.where(commitments, self.minimum[:, 1], self.minimum[:, 0])
        return minimum - np.where(commitments == self.running(state), since, 0.0)


def allowed_after(commitments: np.ndarray, first: int, locks: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """(lead, commitment): which may be ordered so many hours from now, after the first with its locks."""
    bound = locks > hours[:, None] + 1e-9
    return ~(bound[:, None] & (commitments != commitments[first])).any(axis=2)
