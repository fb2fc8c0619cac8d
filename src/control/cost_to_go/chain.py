"""A fan as a Markov chain whose states are classes of net load, lead by lead."""

from dataclasses import dataclass

import numpy as np

from control.compiled import compiled
from control.microgrid.grid import Microgrid

# Shares of the paths between classes. The outer classes are narrow, so that calms and gusts are not averaged away.
CLASS_EDGES = (0, 0.07, 0.21, 0.4, 0.6, 0.79, 0.93, 1)
# The upper tail of the next step's net load, as quantiles and the probability that each stands for.
PEAK_QUANTILES = np.array([0.625, 0.825, 0.935, 0.985])
PEAK_CHANCES = np.array([0.25, 0.15, 0.07, 0.03])


@dataclass(frozen=True)
class Chain:
    values: np.ndarray
    """The mean of each (lead, class, series)."""
    net_load: np.ndarray
    """(lead, class)."""
    transition: np.ndarray
    """(lead, class at the lead before, class)."""
    peaks: np.ndarray
    """High net loads that may follow from a class: (lead, class at the lead before, peak)."""

    def blend(self, lead: int, net_load: np.ndarray) -> np.ndarray:
        """Weights (net load, class) that interpolate between the classes of a lead."""
        classes = np.arange(self.net_load.shape[1])
        position = np.interp(net_load, np.maximum.accumulate(self.net_load[lead]), classes)
        return np.maximum(1 - np.abs(position[:, None] - classes), 0)

    @property
    def rises(self) -> np.ndarray:
        """How far the peaks of the next lead lie above what a class leads one to expect: (lead, class, peak)."""
        rises = (self.peaks - self.transition @ self.net_load[..., None]).clip(0)
        return np.concatenate([rises[1:], rises[-1:]]) if len(rises) > 1 else np.zeros_like(rises)


def chain_of(grid: Microgrid, fan: np.ndarray) -> Chain:
    paths, leads, series = fan.shape
    highest = np.full(series, np.inf)
    highest[grid.net_load_signs < 0] = [unit.max_power for unit in grid.renewables.values()]
    edges = np.array(sorted({round(share * paths) for share in CLASS_EDGES}))
    classes = len(edges) - 1
    by_lead, net_load = np.empty((leads, paths, series)), np.zeros((leads, paths))
    _arrange(fan, grid.net_load_signs, highest, by_lead, net_load)
    values, centres = np.zeros((leads, classes, series)), np.zeros((leads, classes))
    transition, following = np.zeros((leads, classes, classes)), np.zeros((leads, paths))
    # Generators answer to the power of the moment. Without any, only energy counts, and a dull day must stay dull.
    rank = net_load if grid.generators else net_load.cumsum(axis=0)
    _classify(by_lead, net_load, _order(rank), edges, np.zeros((2, paths), int), values, centres, transition, following)
    peaks = np.empty((leads, classes, len(PEAK_QUANTILES)))
    for index, size in enumerate(np.diff(edges)):
        members = np.sort(following[:, edges[index] : edges[index + 1]], axis=1)
        peaks[:, index] = members[:, (PEAK_QUANTILES * size).astype(int)]
    return Chain(values, centres, transition, peaks)


def _order(values: np.ndarray) -> np.ndarray:
    """Each row's columns by rising value, and near ties by their number, so that every processor gives the same.

    Sorting 32-bit keys that hold both is many times quicker than `argsort`.
    """
    bits = (values.shape[1] - 1).bit_length()
    least = values.min(axis=1, keepdims=True)
    scale = (2.0 ** (31 - bits) - 1) / np.maximum(values.max(axis=1, keepdims=True) - least, 1e-200)
    keys = ((values - least) * scale).astype(np.int32) << bits | np.arange(values.shape[1], dtype=np.int32)
    keys.sort(axis=1)
    return keys & (2**bits - 1)


@compiled
def _arrange(
    fan: np.ndarray, signs: np.ndarray, highest: np.ndarray, by_lead: np.ndarray, net_load: np.ndarray
) -> None:
    for path in range(fan.shape[0]):
        for lead in range(fan.shape[1]):
            for series in range(fan.shape[2]):
                value = fan[path, lead, series]
                by_lead[lead, path, series] = min(max(value, 0.0), highest[series]) if signs[series] < 0 else value
                net_load[lead, path] += signs[series] * by_lead[lead, path, series]


@compiled
def _classify(
    by_lead: np.ndarray,
    net_load: np.ndarray,
    order: np.ndarray,
    edges: np.ndarray,
    class_of: np.ndarray,
    values: np.ndarray,
    centres: np.ndarray,
    transition: np.ndarray,
    following: np.ndarray,
) -> None:
    """`following` gets each lead's net loads in the order of the lead before. `class_of` is room to work in."""
    for lead in range(len(order)):
        now, before = class_of[lead % 2], class_of[1 - lead % 2]
        for index in range(len(edges) - 1):
            share = 1 / (edges[index + 1] - edges[index])
            for path in order[lead, edges[index] : edges[index + 1]]:
                now[path] = index
                centres[lead, index] += share * net_load[lead, path]
                for series in range(by_lead.shape[2]):
                    values[lead, index, series] += share * by_lead[lead, path, series]
        if lead == 0:
            continue
        # When a step is decided, the net load before it is known, and not just its class: take that spread out.
        product = square = 0.0
        for path in range(len(now)):
            transition[lead, before[path], now[path]] += 1 / (edges[before[path] + 1] - edges[before[path]])
            offset = net_load[lead - 1, path] - centres[lead - 1, before[path]]
            product, square = product + offset * net_load[lead, path], square + offset**2
        carried = min(max(product / max(square, 1e-300), 0.0), 1.0)
        for place, path in enumerate(order[lead - 1]):
            offset = net_load[lead - 1, path] - centres[lead - 1, before[path]]
            following[lead, place] = net_load[lead, path] - carried * offset
