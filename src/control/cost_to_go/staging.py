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
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from control.compiled import compiled
from control.cost_to_go.spread import match_variance
from control.microgrid.grid import Microgrid, Times
from control.signals import Readings, without_known_loads
from scenarios import ScenarioTree

SMOOTHED_HOURS = 1 / 3
"""The recent readings are those of this time."""
FADING_HOURS = 0.3
LEAST_GUARD_SHARE = 0.7
"""A guard keeps at least this share of its departure, however near the readings are."""


@dataclass(frozen=True)
class StagedTree:
    """A scenario tree with the time of each stage. Node 0 is the root, and is alone in stage 0.

    In a *stack* of trees of one shape, `values`, `step_net_load`, `starts` and `hours` begin with the tree.
    """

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
    def of(cls, grid: Microgrid, tree: ScenarioTree) -> "StagedTree":
        """A tree as it is, with a step for each stage."""
        first_node, before = tree.stage.searchsorted(np.arange(tree.horizon + 2)), np.maximum(tree.stage - 1, 0)
        starts, hours = grid.hours * before[first_node[:-1]], np.full(tree.horizon + 1, grid.hours)
        # A tree's arrays are read-only, for which every kernel would be compiled a second time.
        parent, probability, guard, stage = (
            np.array(a) for a in (tree.parent, tree.probability, tree.guard, tree.stage)
        )
        values, chances = tree.values.copy(), _chances(parent, probability, stage, first_node)
        net_load = values @ grid.net_load_signs
        return cls(parent, probability, guard, values, net_load, stage, before, first_node, chances, starts, hours)

    @classmethod
    def one_stage(cls, grid: Microgrid, values: np.ndarray, chances: np.ndarray, lead: int) -> "StagedTree":
        """The outcomes (outcome, series) of one step, without those that have no chance."""
        values, chances = values[chances > 0], chances[chances > 0]
        count, hours = len(chances), np.full(2, grid.hours)
        stage, values = np.minimum(np.arange(count + 1), 1), np.concatenate([0 * values[:1], values])
        table = np.zeros((count + 1, count))
        table[0] = chances
        nodes = stage - 1, np.append(1.0, chances), stage < 0, values, values @ grid.net_load_signs, stage
        return cls(*nodes, np.full(count + 1, lead), np.array([0, 1, count + 1]), table, 0 * hours, hours)

    @property
    def first_stage(self) -> slice:
        return slice(1, self.first_node[2])

    def times(self, now: Times | None) -> np.ndarray | None:
        """By stage, the time whose events hold in it. The first is not delayed: its orders may be followed at once."""
        if now is None:
            return None
        ahead = self.starts + self.delay * (self.starts > 0) if self.delay else self.starts
        return np.asarray(now, "M8[us]") + np.rint(3600 * ahead).astype("m8[s]")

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


class FanStatistics(NamedTuple):
    """Each array ends with the series."""

    mean: np.ndarray
    """Of the first lead, without known loads."""
    trend: np.ndarray
    """Of that mean, an hour."""
    carried: np.ndarray
    """By lead: how much of a departure in the first lead is left."""
    extremes: np.ndarray
    """The lowest and the highest value of the first lead."""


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
        if self.grid.dispatches == 1:
            return self._whole
        delay = 0.0 if read_at is None else self.grid.dispatch_hours * (elapsed - read_at)
        if readings is None:
            trees = self.stack(np.array([elapsed]), np.empty((1, 0, len(self._signs))), 0.0, delay=delay)
        else:
            recent = readings.values[None, -readings.count_in(SMOOTHED_HOURS) :]
            trees = self.stack(np.array([elapsed]), recent, readings.hours, readings.stale, delay)
        return replace(
            trees,
            values=trees.values[0],
            step_net_load=trees.step_net_load[0],
            starts=trees.starts[0],
            hours=trees.hours[0],
        )

    def stack(
        self, elapsed: np.ndarray, recent: np.ndarray, hours: float, stale: np.ndarray | None = None, delay: float = 0.0
    ) -> StagedTree:
        """The trees of several dispatch steps. The step's last one has a stage less, and must be alone.

        Parameters
        ----------
        elapsed
            By tree, how many dispatch steps are over.
        recent
            (tree, reading, series): the readings of the last `SMOOTHED_HOURS`, which may be none.
        hours, stale
            As in `Readings`.
        delay
            The hours from the end of a tree's readings to its start.
        """
        grid, whole, first = self.grid, self._whole, self.grid.dispatch_hours
        has_rest = bool(elapsed[0] < grid.dispatches - 1)
        shape, statistics = self._split if has_rest else whole, self._statistics
        known = np.zeros((len(elapsed), 3, len(self._signs)))
        if self._has_known_loads:
            begun = first * elapsed[:, None]
            rest = np.maximum(grid.hours - begun - first, first)
            known += self._known(begun * [1, 1, 0] + [0, first, 0], rest * [0, 1, 0] + [first, 0, grid.hours])
            if recent.size:
                then = self._known(begun - delay - hours * np.arange(recent.shape[1], 0, -1), hours)
                recent = without_known_loads(recent, then, known[:, :1], statistics.mean)
        is_read = self._is_measured if stale is None else self._is_measured & ~stale
        readings = np.ascontiguousarray(recent), hours, is_read
        expected, spread = _expected(statistics, *readings, known, grid.dispatches - elapsed, first, grid.hours)
        nodes = whole.values, whole.parent, whole.lead, whole.probability[: whole.first_node[2]], whole.guard
        values, step_values = _node_values(*nodes, statistics, expected, spread, (grid.hours - first) / 2, has_rest)
        starts, lengths = _stage_times(grid.dispatches - elapsed, first, grid.hours, len(shape.first_node) - 1)
        net_load = step_values @ self._signs
        return replace(shape, values=values, step_net_load=net_load, starts=starts, hours=lengths, delay=delay)

    def _known(self, starts: np.ndarray, hours: ArrayLike) -> np.ndarray:
        """The known loads (..., series) in periods that start so many hours after the step does."""
        ahead = np.rint(3600 * (starts - self._elapsed * self.grid.dispatch_hours)).astype("m8[s]")
        times = None if self._now is None else np.datetime64(self._now, "s") + ahead
        known = self.grid.known_loads(times, np.asarray(hours), known_at=self._now)
        return np.broadcast_to(known, (*ahead.shape, len(self._signs)))

    @cached_property
    def _statistics(self) -> FanStatistics:
        mean, trend, carried, extremes = _fan_statistics(self._fan, self.grid.hours)
        if self._has_known_loads:
            known = self._known(self.grid.hours * np.arange(min(self._fan.shape[1], 2)), self.grid.hours)
            mean, trend = mean - known[0], trend - (known[-1] - known[0]) / self.grid.hours
        return FanStatistics(mean, trend * self._is_measured, carried, extremes)

    @cached_property
    def _is_measured(self) -> np.ndarray:
        """By series: False for a published price or limit, on which all paths agree."""
        is_power = self._signs != 0
        return is_power if is_power.all() else is_power | (np.ptp(self._fan[:, 0], axis=0) != 0)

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
    """The fields of `FanStatistics`, with known loads."""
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
def _expected(
    fan: FanStatistics,
    recent: np.ndarray,
    reading_hours: float,
    is_read: np.ndarray,
    known: np.ndarray,
    steps_left: np.ndarray,
    first: float,
    step_hours: float,
) -> tuple[np.ndarray, np.ndarray]:
    """expected(h) (tree, part, series) and share(h) (tree, part), with so many dispatch steps of `first` hours left.

    The parts are the coming dispatch step, the rest of the step, and the step's last dispatch step.
    """
    trees, readings, series = recent.shape
    expected, share = known.copy(), np.ones((trees, 3))
    for tree in range(trees):
        left = steps_left[tree] * first
        for part, ahead in enumerate((first / 2, (first + left) / 2, left - first / 2)):
            if readings:
                share[tree, part] = np.sqrt(min(1.5 * (ahead + first / 2) / step_hours, 1.0))
            for column in range(series):
                # What the forecast tends to, and how far the latest reading lies from that. Both are as of now.
                trend = fan.trend[column]
                level, departure = fan.mean[column] + trend * (step_hours / 2 - left), 0.0
                if readings and is_read[column]:
                    level = trend * readings * reading_hours / 2
                    for row in range(readings):
                        level += recent[tree, row, column] / readings
                    departure = recent[tree, -1, column] + trend * reading_hours / 2 - level
                expected[tree, part, column] += level + ahead * trend + np.exp(-ahead / FADING_HOURS) * departure
    return expected, share


@compiled
def _stage_times(steps_left: np.ndarray, first: float, step_hours: float, stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length (tree, stage) of each stage, in hours."""
    starts, hours = np.zeros((len(steps_left), stages)), np.full((len(steps_left), stages), step_hours)
    for tree, left in enumerate(steps_left):
        hours[tree, 0] = hours[tree, 1] = first
        if left > 1:
            hours[tree, 2] = left * first - first
        for stage in range(2, stages):
            starts[tree, stage] = starts[tree, stage - 1] + hours[tree, stage - 1]
    return starts, hours


@compiled
def _node_values(
    planned: np.ndarray,
    parent: np.ndarray,
    lead: np.ndarray,
    probability: np.ndarray,
    guard: np.ndarray,
    fan: FanStatistics,
    expected: np.ndarray,
    spread: np.ndarray,
    to_middle: float,
    has_rest: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's values, and those of the step that it ends in, from the `planned` ones of the fan's tree.

    Both are (tree, node, series). `to_middle` is the time from the middle of a step to that of its last dispatch step.
    """
    count, series = len(probability) - 1, planned.shape[1]
    added = count if has_rest else 0
    shape = len(expected), len(planned) + added, series
    values, step_values, moved, now = np.zeros(shape), np.zeros(shape), np.empty(len(planned)), np.empty(3)
    for column in range(series):
        lowest, highest, mean = fan.extremes[0, column], fan.extremes[1, column], 0.0
        for node in range(1, count + 1):
            mean += probability[node] * planned[node, column]
        for tree in range(len(expected)):
            for node in range(1, count + 1):
                for part in range(3):
                    share = max(spread[tree, part], LEAST_GUARD_SHARE * guard[node])
                    departure = share * (planned[node, column] - mean)
                    now[part] = max(expected[tree, part, column] + departure, min(lowest, 0.0))
                values[tree, node + added, column], values[tree, node, column] = now[1], now[0]
                # The chain's classes are means over a step, which lie half a step before its end.
                level = max(now[2] - fan.trend[column] * to_middle, min(lowest, 0.0))
                step_values[tree, node, column] = step_values[tree, node + added, column] = level
                moved[node] = min(max(level, lowest), highest) - planned[node, column]
            for node in range(count + 1, len(planned)):
                moved[node] = moved[parent[node]]
                value = planned[node, column] + fan.carried[lead[node], column] * moved[node]
                value = max(value, min(planned[node, column], 0.0))
                values[tree, node + added, column] = step_values[tree, node + added, column] = value
    return values, step_values
