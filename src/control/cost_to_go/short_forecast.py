"""A forecast of the dispatch steps that are left of a step, from the latest readings and the step's own fan."""

import numpy as np

from control.microgrid.grid import Microgrid
from control.signals import Readings
from scenarios import ScenarioTree

SMOOTHED_HOURS = 1 / 3
FADING_HOURS = 0.3
"""The latest reading gives way to the recent mean at this rate."""
LEAST_GUARD_SHARE = 0.7


class ShortForecast:
    """The scenarios are the tree's first stage. Each one's departure from the mean grows like a random walk."""

    def __init__(self, grid: Microgrid, fan: np.ndarray, tree: ScenarioTree) -> None:
        self.grid, nodes = grid, tree.children[0]
        self._guards = tree.guard[nodes]
        means = fan[:, :2].mean(axis=0)
        self._mean, self._slope = means[0], (means[-1] - means[0]) / grid.hours
        self._departures = tree.values[nodes] - tree.probability[nodes] @ tree.values[nodes]
        self._least = np.minimum(fan[:, 0].min(axis=0), 0)

    def scenarios(self, readings: Readings | None, elapsed: int) -> np.ndarray:
        """(dispatch step, scenario, series) for the rest of the step, and one more row to judge the next step by."""
        grid = self.grid
        ahead = (np.arange(grid.dispatches - elapsed) + 0.5)[:, None] * grid.dispatch_hours
        expected = self._mean + self._slope * (ahead + elapsed * grid.dispatch_hours - grid.hours / 2)
        if readings is not None:
            recent = readings.values[-readings.count_in(SMOOTHED_HOURS) :]
            latest = recent[-1] + self._slope * (ahead + readings.hours / 2)
            smoothed = recent.mean(axis=0) + self._slope * (ahead + len(recent) * readings.hours / 2)
            measured = smoothed + (latest - smoothed) * np.exp(-ahead / FADING_HOURS)
            expected = measured if readings.stale is None else np.where(readings.stale, expected, measured)
        shares = np.sqrt(np.minimum(1.5 * (ahead + grid.dispatch_hours / 2) / grid.hours, 1.0))
        shares = np.maximum(shares if readings else np.ones_like(shares), LEAST_GUARD_SHARE * self._guards)
        paths = expected[:, None] + shares[..., None] * self._departures
        # The chain's classes are means over the step, which lie half a step before its end.
        level = paths[-1:] - self._slope * (grid.hours - grid.dispatch_hours) / 2
        return np.maximum(np.concatenate([paths, level]), self._least)
