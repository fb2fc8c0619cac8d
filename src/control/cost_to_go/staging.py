"""A scenario tree on stages of growing length, centred on the latest readings.

The fan's tree has a stage for each step. Where the plant is dispatched within a step, its first stage is cut in two:
the coming dispatch step, and the rest of the step. In both, a node's value h hours ahead is

    expected(h) + share(h) * (the node's departure from the mean of the first step)
    expected(h) = mean of the recent readings + (latest reading - that mean) * exp(-h / FADING_HOURS) + trend * h

`share` grows from the readings as a random walk does. Later nodes move with their branch, by as much as the fan's paths
carry a departure of the first step forward. The fan says nothing of departures beyond its range, so those count only
up to its edge.

Known loads are taken out of the readings and the trend, and added to expected(h) for the time in which they hold. So
one that fails to come shows in the readings, as any other departure does. Published prices are taken as they stand.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from control.compiled import compiled
from control.cost_to_go.spread import match_variance
from control.microgrid.grid import Microgrid
from control.signals import Readings, State, without_known_loads
from scenarios import ScenarioTree

SMOOTHED_HOURS = 1 / 3
"""The recent readings are those of this time."""
FADING_HOURS = 0.3
LEAST_GUARD_SHARE = 0.7
"""A guard keeps at least this share of its departure, however near the readings are."""


@dataclass(frozen=True)
class StagedTree:
    """A scenario tree with the time of each stage. Node 0 is the root, and is alone in stage 0."""

    parent: np.ndarray
    probability: np.ndarray
    guard: np.ndarray
    values: np.ndarray
    """(node, series)."""
    step_net_load: np.ndarray
    """By node: the mean net load of the step that it ends in, which places it among the chain's classes."""
    stage: np.ndarray
    lead: np.ndarray
    """By node: the fan's lead that it lies in."""
    first_node: np.ndarray
    """By stage, and one more entry for the end."""
    chances: np.ndarray
    """(node, node of the next stage)."""
    starts: np.ndarray
    """By stage, in hours from now. The root has the start and the length of the first stage."""
    hours: np.ndarray
    delay: float = 0.0
    """For a tree that begins later in the step than the state's time: by how many hours."""

    @classmethod
    def of(cls, grid: Microgrid, tree: ScenarioTree, first_lead: int = 0) -> "StagedTree":
        """A tree as it is, with a step for each stage."""
        first_node, before = tree.stage.searchsorted(np.arange(tree.horizon + 2)), np.maximum(tree.stage - 1, 0)
        starts, hours = grid.hours * before[first_node[:-1]], np.full(tree.horizon + 1, grid.hours)
        # A tree's arrays are read-only, for which every kernel would be compiled a second time.
        parent, probability, guard, stage = (
            np.array(a) for a in (tree.parent, tree.probability, tree.guard, tree.stage)
        )
        values, chances = tree.values.copy(), _chances(parent, probability, stage, first_node)
        net_load, leads = values @ grid.net_load_signs, before + first_lead
        return cls(parent, probability, guard, values, net_load, stage, leads, first_node, chances, starts, hours)

    @classmethod
    def one_stage(cls, grid: Microgrid, values: np.ndarray, chances: np.ndarray, lead: int) -> "StagedTree":
        """The outcomes (outcome, series) of one step, without those that have no chance."""
        values, chances = values[chances > 0], chances[chances > 0]
        tree = ScenarioTree([-1] + [0] * len(chances), [1.0, *chances], np.vstack([0 * values[0], values]))
        return cls.of(grid, tree, lead)

    @property
    def first_stage(self) -> slice:
        return slice(1, self.first_node[2])

    def times(self, grid: Microgrid, state: State) -> np.ndarray | None:
        """By stage, the time whose events hold in it. The first is not delayed: its orders may be followed at once."""
        return state.times(grid, (self.starts + self.delay * (self.starts > 0)) / grid.hours)

    def cut(self, stages: int) -> ScenarioTree:
        """The first few stages as a plain tree."""
        end = self.first_node[stages + 1]
        return ScenarioTree(self.parent[:end], self.probability[:end], self.values[:end], guard=self.guard[:end])


@compiled
def _chances(parent: np.ndarray, probability: np.ndarray, stage: np.ndarray, first_node: np.ndarray) -> np.ndarray:
    chances = np.zeros((len(parent), first_node[-1] - first_node[-2]))
    for node in range(1, len(parent)):
        chances[parent[node], node - first_node[stage[node]]] = probability[node] / probability[parent[node]]
    return chances


class Staging:
    """Gives the tree for each dispatch step of one step, from the step's fan (path, lead, series) and its tree.

    `now` is the time of the plan, at which `elapsed` dispatch steps of the step are over. Only known loads need it.
    """

    def __init__(
        self, grid: Microgrid, fan: np.ndarray, tree: ScenarioTree, now: datetime | None = None, elapsed: int = 0
    ) -> None:
        self.grid, self._whole, self._signs = grid, StagedTree.of(grid, tree), grid.net_load_signs
        self._fan, self._now, self._elapsed = np.ascontiguousarray(fan[:, : max(tree.horizon, 2)]), now, elapsed
        whole = self._whole
        match_variance(self._fan, whole.parent, whole.probability, whole.first_node, whole.values)
        whole.step_net_load[:] = whole.values @ self._signs
        self._has_known_loads = any(grid.varies(name, "known_power") for name in grid.loads)

    def at(self, readings: Readings | None, elapsed: int, read_at: int | None = None) -> StagedTree:
        """The tree from the moment when so many dispatch steps are over. The readings end then, or after `read_at`."""
        grid, whole = self.grid, self._whole
        if grid.dispatches == 1:
            return whole
        first, left = grid.dispatch_hours, (grid.dispatches - elapsed) * grid.dispatch_hours
        has_rest = elapsed < grid.dispatches - 1
        shape, (mean, trend, carried, extremes) = self._split if has_rest else whole, self._statistics
        # Rows: what the forecast tends to, and how far the latest reading lies from that. Both are as of now.
        present = np.zeros((2, len(mean)))
        present[0] = mean + trend * (grid.hours / 2 - left)
        known = self._known(
            [grid.hours - left, grid.hours - left + first, 0], [first, left - first or first, grid.hours]
        )
        if readings is not None:
            recent = readings.values[-readings.count_in(SMOOTHED_HOURS) :]
            if self._has_known_loads:
                end = first * (elapsed if read_at is None else read_at)
                then = self._known(end - readings.hours * np.arange(len(recent), 0, -1), readings.hours)
                recent = without_known_loads(recent, then, known[0], mean)
            stale = readings.stale
            if self._is_published is not None:
                stale = self._is_published if stale is None else stale | self._is_published
            _centre(recent, readings.hours, trend, present, stale)
        ahead = np.array([first / 2, (first + left) / 2, left - first / 2])
        spread = np.sqrt(np.minimum(1.5 * (ahead + first / 2) / grid.hours, 1.0)) if readings else np.ones(3)
        expected = present[0] + ahead[:, None] * trend + np.exp(-ahead[:, None] / FADING_HOURS) * present[1]
        expected += known
        nodes = whole.values, whole.parent, whole.lead, whole.probability[: whole.first_node[2]], whole.guard
        to_middle = trend * (grid.hours - first) / 2
        values, step_values = _node_values(*nodes, expected, spread, to_middle, carried, extremes, has_rest)
        hours = [first, first, *[left - first] * has_rest, *[grid.hours] * (len(whole.hours) - 2)]
        starts = np.cumsum([0.0, 0.0, *hours[1:-1]])
        net_load = step_values @ self._signs
        delay = 0.0 if read_at is None else first * (elapsed - read_at)
        return replace(shape, values=values, step_net_load=net_load, starts=starts, hours=np.array(hours), delay=delay)

    def _known(self, starts: ArrayLike, hours: ArrayLike) -> np.ndarray:
        """The known loads (period, series) in periods that start so many hours after the step does."""
        if not self._has_known_loads:
            return np.zeros((1, 1))
        ahead = np.rint(3600 * np.subtract(starts, self._elapsed * self.grid.dispatch_hours)).astype("m8[s]")
        times = None if self._now is None else np.datetime64(self._now, "s") + ahead
        known = self.grid.known_loads(times, np.asarray(hours), known_at=self._now)
        return np.broadcast_to(known, (len(ahead), len(self._signs)))

    @cached_property
    def _statistics(self) -> tuple[np.ndarray, ...]:
        """As `_fan_statistics` gives them, but the mean and the trend are without known loads."""
        mean, trend, carried, extremes = _fan_statistics(self._fan, self.grid.hours)
        known = self._known(self.grid.hours * np.arange(min(self._fan.shape[1], 2)), self.grid.hours)
        trend -= (known[-1] - known[0]) / self.grid.hours
        if self._is_published is not None:
            trend[self._is_published] = 0.0
        return mean - known[0], trend, carried, extremes

    @cached_property
    def _is_published(self) -> np.ndarray | None:
        """By series, whether it is a price or a limit on which all paths agree; None if there are no such keys."""
        return None if self._signs.all() else (self._signs == 0) & (np.ptp(self._fan[:, 0], axis=0) == 0)

    @cached_property
    def _split(self) -> StagedTree:
        """The tree's shape, with each node of the first stage followed by a copy of itself."""
        whole = self._whole
        count = whole.first_node[2] - 1
        source = np.concatenate([np.arange(count + 1), np.arange(1, len(whole.parent))])
        parent = np.concatenate([whole.parent[: count + 1], source[1 : count + 1], whole.parent[count + 1 :] + count])
        stage, guard = whole.stage[source], whole.guard[source]
        stage[count + 1 :] += 1
        guard[count + 1 :] = False
        first_node, probability = np.concatenate([[0, 1], whole.first_node[1:] + count]), whole.probability[source]
        return replace(
            whole,
            parent=parent,
            probability=probability,
            guard=guard,
            stage=stage,
            lead=whole.lead[source],
            first_node=first_node,
            chances=_chances(parent, probability, stage, first_node),
        )


@compiled
def _fan_statistics(fan: np.ndarray, hours: float) -> tuple:
    """By series: the first lead's mean, its trend an hour, how much of a departure each lead keeps, and its range."""
    paths, leads, series = fan.shape
    means, carried = np.zeros((leads, series)), np.zeros((leads, series))
    trend, extremes = np.empty(series), np.empty((2, series))
    for column in range(series):
        low, high = np.inf, -np.inf
        for lead in range(leads):
            for path in range(paths):
                means[lead, column] += fan[path, lead, column]
            means[lead, column] /= paths
            for path in range(paths):
                carried[lead, column] += (fan[path, 0, column] - means[0, column]) * fan[path, lead, column]
                low, high = min(low, fan[path, 0, column]), max(high, fan[path, 0, column])
        trend[column] = (means[min(1, leads - 1), column] - means[0, column]) / hours
        extremes[0, column], extremes[1, column], variance = low, high, max(carried[0, column], 1e-300)
        for lead in range(leads):
            carried[lead, column] = min(max(carried[lead, column] / variance, 0.0), 1.0)
    return means[0], trend, carried, extremes


@compiled
def _centre(recent: np.ndarray, hours: float, trend: np.ndarray, present: np.ndarray, stale: np.ndarray | None) -> None:
    """Put the readings in the fan's place, for each series whose meter is alive."""
    for column in range(len(trend)):
        if stale is not None and stale[column]:
            continue
        mean = 0.0
        for row in range(len(recent)):
            mean += recent[row, column] / len(recent)
        present[0, column] = mean + trend[column] * len(recent) * hours / 2
        present[1, column] = recent[-1, column] + trend[column] * hours / 2 - present[0, column]


@compiled
def _node_values(
    planned: np.ndarray,
    parent: np.ndarray,
    lead: np.ndarray,
    probability: np.ndarray,
    guard: np.ndarray,
    expected: np.ndarray,
    spread: np.ndarray,
    to_middle: np.ndarray,
    carried: np.ndarray,
    extremes: np.ndarray,
    has_rest: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's values, and those of the step that it ends in, from the `planned` ones of the fan's tree.

    `expected` and `spread` are for the coming dispatch step, the rest of the step, and the step's last dispatch step.
    """
    count, series = len(probability) - 1, planned.shape[1]
    added = count if has_rest else 0
    values, step_values = np.zeros((len(planned) + added, series)), np.zeros((len(planned) + added, series))
    moved, now = np.empty(len(planned)), np.empty(3)
    for column in range(series):
        mean, least = 0.0, min(extremes[0, column], 0.0)
        for node in range(1, count + 1):
            mean += probability[node] * planned[node, column]
        for node in range(1, count + 1):
            for part in range(3):
                share = max(spread[part], LEAST_GUARD_SHARE * guard[node])
                now[part] = max(expected[part, column] + share * (planned[node, column] - mean), least)
            values[node + added, column], values[node, column] = now[1], now[0]
            # The chain's classes are means over a step, which lie half a step before its end.
            level = max(now[2] - to_middle[column], least)
            step_values[node, column] = step_values[node + added, column] = level
            moved[node] = min(max(level, extremes[0, column]), extremes[1, column]) - planned[node, column]
        for node in range(count + 1, len(planned)):
            moved[node] = moved[parent[node]]
            value = planned[node, column] + carried[lead[node], column] * moved[node]
            value = max(value, min(planned[node, column], 0.0))
            values[node + added, column] = step_values[node + added, column] = value
    return values, step_values
