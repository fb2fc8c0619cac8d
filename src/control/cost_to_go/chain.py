"""A fan as a Markov chain whose states are classes of net load.

At each lead the paths are ranked by net load and cut into classes. A class stands for the mean of its paths, and

    P[t](c' | c) = the share of the paths in class c at lead t that are in class c' at lead t + 1
"""

import math
from dataclasses import dataclass

import numpy as np

from control.compiled import compiled
from control.microgrid.grid import Microgrid

CLASS_EDGES = (0, 0.07, 0.21, 0.4, 0.6, 0.79, 0.93, 1)
"""Shares of the paths. The outer classes are narrow, so that calms and gusts are not averaged away."""
# The upper tail of the next step's net load, as quantiles and the probability that each stands for.
PEAK_QUANTILES = np.array([0.625, 0.825, 0.935, 0.985])
PEAK_CHANCES = np.array([0.25, 0.15, 0.07, 0.03])


@dataclass(frozen=True)
class MarkovChain:
    """The first three arrays begin with (lead, class)."""

    values: np.ndarray
    """The mean of each series."""
    net_load: np.ndarray
    chances: np.ndarray
    """Of each class of the next lead."""
    following: np.ndarray
    """(lead, path by rank): each path's next net load, as if the path had stood at the mean of its class."""
    edges: np.ndarray
    """The ranks at which classes begin, and the end."""

    def rises(self) -> np.ndarray:
        """(lead, class, peak): how far each of the next lead's `PEAK_QUANTILES` lies above its expected net load."""
        rises, edges = np.zeros((*self.net_load.shape, len(PEAK_QUANTILES))), self.edges
        if len(rises) > 1:
            for index, size in enumerate(np.diff(edges)):
                members = np.sort(self.following[:, edges[index] : edges[index + 1]], axis=1)
                rises[:-1, index] = members[:, (PEAK_QUANTILES * size).astype(int)]
            rises[:-1] = (rises[:-1] - self.chances[:-1] @ self.net_load[1:, :, None]).clip(0)
            rises[-1] = rises[-2]
        return rises

    def between_classes(self, table: np.ndarray, leads: np.ndarray, net_load: np.ndarray) -> np.ndarray:
        """Interpolate a table (lead, class, ...) at a net load for each of the given leads."""
        flat = table.reshape(*table.shape[:2], math.prod(table.shape[2:]))
        return _interpolate(self.net_load, flat, leads, net_load).reshape(len(leads), *table.shape[2:])


def chain_of(grid: Microgrid, fan: np.ndarray) -> MarkovChain:
    """The chain of a fan (path, lead, series)."""
    paths, _, series = fan.shape
    signs, highest = grid.net_load_signs, np.full(series, np.inf)
    highest[signs < 0] = [unit.max_power for unit in grid.renewables.values()]
    edges = np.array(sorted({round(share * paths) for share in CLASS_EDGES}))
    by_lead, net_load = _arrange(fan, signs, np.where(signs < 0, 0.0, -np.inf), highest)
    # Generators answer to the power of the moment. Without any, only energy counts, and a dull day must stay dull.
    order = _order(net_load if grid.generators else net_load.cumsum(axis=0))
    values, centres, chances, following = _classify(by_lead, net_load, order, edges)
    return MarkovChain(values, centres, chances, following, edges)


@compiled
def _arrange(fan: np.ndarray, signs: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> tuple:
    """The fan as (lead, series, path), within the renewables' ranges, and its net load (lead, path)."""
    paths, leads, series = fan.shape
    by_lead, net_load = np.empty((leads, series, paths)), np.zeros((leads, paths))
    for lead in range(leads):
        for column in range(series):
            low, high, sign = lowest[column], highest[column], signs[column]
            for path in range(paths):
                value = min(max(fan[path, lead, column], low), high)
                by_lead[lead, column, path] = value
                net_load[lead, path] += sign * value
    return by_lead, net_load


def _order(values: np.ndarray) -> np.ndarray:
    """Each row's columns by rising value, and near ties by their number, so that every processor gives the same.

    Sorting 32-bit keys that hold both is many times quicker than `argsort`.
    """
    bits = (values.shape[1] - 1).bit_length()
    keys = _sort_keys(values, values.min(axis=1), values.max(axis=1), bits)
    keys.sort(axis=1)
    keys &= 2**bits - 1
    return keys


@compiled
def _sort_keys(values: np.ndarray, least: np.ndarray, most: np.ndarray, bits: int) -> np.ndarray:
    keys = np.empty(values.shape, np.int32)
    for row in range(len(values)):
        low, scale = least[row], (2.0 ** (31 - bits) - 1) / max(most[row] - least[row], 1e-200)
        for column in range(values.shape[1]):
            keys[row, column] = np.int32((values[row, column] - low) * scale) << bits | column
    return keys


@compiled
def _classify(by_lead: np.ndarray, net_load: np.ndarray, order: np.ndarray, edges: np.ndarray) -> tuple:
    """The classes' means, net loads and chances; and the net load that follows each path, in the order of its rank."""
    (leads, series, paths), classes = by_lead.shape, len(edges) - 1
    values, centres = np.empty((leads, classes, series)), np.empty((leads, classes))
    class_of = np.empty((leads, paths), np.uint8)
    for lead in range(leads):
        for index in range(classes):
            members = order[lead, edges[index] : edges[index + 1]]
            centres[lead, index] = _mean_of(net_load[lead], members)
            for column in range(series):
                values[lead, index, column] = _mean_of(by_lead[lead, column], members)
            for path in members:
                class_of[lead, path] = index

    chances, following = np.zeros((leads, classes, classes)), np.empty((leads - 1, paths), np.float32)
    for lead in range(leads - 1):
        # When a step is decided, the net load before it is known, and not just its class. So the part of the next
        # net load that a path's offset from its class explains, by least squares, is no surprise and is taken out.
        product = square = 0.0
        for path in range(paths):
            index = class_of[lead, path]
            chances[lead, index, class_of[lead + 1, path]] += 1
            offset = net_load[lead, path] - centres[lead, index]
            product, square = product + offset * net_load[lead + 1, path], square + offset**2
        carried = min(max(product / max(square, 1e-300), 0.0), 1.0)
        for index in range(classes):
            for after in range(classes):
                chances[lead, index, after] /= edges[index + 1] - edges[index]
            for place in range(edges[index], edges[index + 1]):
                path = order[lead, place]
                offset = net_load[lead, path] - centres[lead, index]
                following[lead, place] = net_load[lead + 1, path] - carried * offset
    return values, centres, chances, following


@compiled
def _mean_of(values: np.ndarray, members: np.ndarray) -> float:
    total = 0.0
    for member in members:
        total += values[member]
    return total / len(members)


@compiled
def _interpolate(centres: np.ndarray, table: np.ndarray, leads: np.ndarray, net_load: np.ndarray) -> np.ndarray:
    found = np.empty((len(leads), table.shape[2]))
    for row, lead in enumerate(leads):
        interpolate_classes(centres[lead], table[lead], net_load[row], found[row])
    return found


@compiled
def interpolate_classes(centres: np.ndarray, table: np.ndarray, net_load: float, found: np.ndarray) -> None:
    """Write into `found` a table (class, column) at a net load, given that of each class."""
    below, last = 0, len(centres) - 1
    while below < last and centres[below + 1] <= net_load:
        below += 1
    above = min(below + 1, last)
    width = centres[above] - centres[below]
    share = max(net_load - centres[below], 0.0) / width if width > 0 else 0.0
    lower, upper = table[below], table[above]
    for column in range(len(found)):
        found[column] = (1 - share) * lower[column] + share * upper[column]
