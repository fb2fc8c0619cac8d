"""The distribution of standardised errors by the level expected: skewed upwards in a calm, downwards under a clear sky.

Without weather the level changes slowly, and similar past origins bring the right shapes with them. With weather it
differs from lead to lead, so each lead looks its shape up.
"""

from dataclasses import dataclass

import numpy as np

from forecast.adaptive.signals import HOUR, Frame, SeriesSignals
from forecast.compiled import compiled

# Probabilities, closer together in the tails
LEVELS = np.sin(np.linspace(0.02, np.pi / 2 - 0.02, 61)) ** 2
_LEAD_HOURS = (1, 3, 8)
_SUN_SCALES = (0.15, 0.5)
_NODES = 16
_WINDOW = 0.12  # the share of a group's errors that make up a node
_MIN_STEPS = 200  # a node has errors from at least this many different steps
_BEYOND = 0.5


def groups_of(signals: SeriesSignals, leads: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Errors are pooled over spans of lead, and for solar series by the height of the sun."""
    edges = [signals.series.steps(hours * HOUR) for hours in _LEAD_HOURS]
    if signals.kind != "solar":
        return np.broadcast_to(np.searchsorted(edges, leads, side="right"), scale.shape)
    return 2 * np.searchsorted(_SUN_SCALES, scale) + (leads >= edges[1])


def standardised(
    signals: SeriesSignals, targets: np.ndarray, frame: Frame, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors divided by their spread, and the levels that were expected."""
    observed = signals.observed(targets)
    # Readings at zero or the rating count as beyond it, so that as many paths land exactly there.
    beyond = _BEYOND * ((observed >= signals.limit).astype(float) - (observed <= 0))
    return (frame.anomaly(observed) - mean) / spread + beyond, frame.values(mean) / frame.scale


@dataclass(frozen=True, eq=False)
class Shapes:
    """`quantiles` (group, node, probability) of the errors where the level expected was near `nodes` (group, node)."""

    nodes: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def learn(
        cls, signals: SeriesSignals, targets: np.ndarray, frame: Frame, mean: np.ndarray, spread: np.ndarray
    ) -> "Shapes":
        """From a back-test (origin, knot), in which `spread` is NaN where the weather had no say."""
        errors, level = standardised(signals, targets, frame, mean, spread)
        known = ~np.isnan(errors)
        groups = groups_of(signals, targets - targets[:, :1], frame.scale)
        nodes, quantiles = [], []
        for group in range(2 * len(_SUN_SCALES) + 2 if signals.kind == "solar" else len(_LEAD_HOURS) + 1):
            own = known & (groups == group)
            own = own if own.sum() >= _MIN_STEPS // 4 else known
            order = np.argsort(level[own])
            levels, ordered = level[own][order], errors[own][order]
            share = min(1.0, max(_WINDOW, _MIN_STEPS / len(np.unique(targets[own]))))
            size = max(1, int(share * len(order)))
            windows = [slice(first, first + size) for first in np.linspace(0, len(order) - size, _NODES).astype(int)]
            nodes.append([levels[window].mean() for window in windows])
            quantiles.append([np.quantile(ordered[window], LEVELS, method="weibull") for window in windows])
        return cls(np.array(nodes), np.array(quantiles))

    def at(self, groups: np.ndarray, levels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """The errors (lead, probability) for leads with these groups and expected levels."""
        places = np.interp(probabilities, LEVELS, np.arange(len(LEVELS)))
        return _sample(self.nodes, self.quantiles, np.array(groups), levels, places)


@compiled
def _sample(
    nodes: np.ndarray, quantiles: np.ndarray, groups: np.ndarray, levels: np.ndarray, places: np.ndarray
) -> np.ndarray:
    sample = np.empty((len(levels), len(places)), dtype=np.float32)
    for lead in range(len(levels)):
        own, table = nodes[groups[lead]], quantiles[groups[lead]]
        upper = min(max(np.searchsorted(own, levels[lead]), 1), len(own) - 1)
        share = min(max((levels[lead] - own[upper - 1]) / (own[upper] - own[upper - 1] + 1e-12), 0.0), 1.0)
        curve = table[upper - 1] + share * (table[upper] - table[upper - 1])
        for column in range(len(places)):
            below = min(int(places[column]), len(curve) - 2)
            sample[lead, column] = curve[below] + (places[column] - below) * (curve[below + 1] - curve[below])
    return sample
