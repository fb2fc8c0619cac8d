"""A fan as a Markov chain whose states are classes of net load, lead by lead."""

from dataclasses import dataclass

import numpy as np

from control.microgrid.grid import Microgrid

# Shares of the paths between classes. The outer classes are narrow, so that calms and gusts are not averaged away.
CLASS_EDGES = np.array([0, 0.07, 0.21, 0.4, 0.6, 0.79, 0.93, 1])
# The upper tail of the next step's net load, as quantiles and the probability that each stands for.
PEAK_QUANTILES = np.array([0.625, 0.825, 0.935, 0.985])
PEAK_CHANCES = np.array([0.25, 0.15, 0.07, 0.03])


@dataclass(frozen=True)
class Chain:
    load: np.ndarray
    """The mean of each (lead, class)."""
    available: np.ndarray
    transition: np.ndarray
    """(lead, class at the lead before, class)."""
    peaks: np.ndarray
    """High net loads that may follow from a class: (lead, class at the lead before, peak)."""

    def blend(self, lead: int, net_load: np.ndarray) -> np.ndarray:
        """Weights (net load, class) that interpolate between the classes of a lead."""
        centres = self.load[lead] - self.available[lead]
        position = np.interp(net_load, centres, np.arange(len(centres)))
        return np.maximum(1 - np.abs(position[:, None] - np.arange(len(centres))), 0)


def totals(grid: Microgrid, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Total load and total available power, from an array whose last axis is the series."""
    load, available = np.zeros((2, *values.shape[:-1]))
    for column in range(len(grid.loads)):
        load += values[..., column]
    for column, unit in enumerate(grid.renewables.values(), start=len(grid.loads)):
        available += values[..., column].clip(0, unit.max_power)
    return load, available


def chain_of(grid: Microgrid, fan: np.ndarray) -> Chain:
    load, available = (np.ascontiguousarray(total.T) for total in totals(grid, fan))
    net_load = load - available
    leads, paths = net_load.shape
    edges = np.unique(np.round(CLASS_EDGES * paths).astype(int))
    sizes, classes = np.diff(edges), len(edges) - 1
    order = np.argsort(net_load, axis=1, kind="stable")
    class_of = np.empty_like(order)
    np.put_along_axis(class_of, order, np.repeat(np.arange(classes), sizes), axis=1)

    def class_means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.take_along_axis(values, order, axis=1), edges[:-1], axis=1) / sizes

    pair = (np.arange(leads)[:, None] * classes + np.roll(class_of, 1, axis=0)) * classes + class_of
    counts = np.bincount(pair.ravel(), minlength=leads * classes**2).reshape(leads, classes, classes)

    # When a step is decided, the net load before it is known, and not just its class: take that spread out.
    offset = net_load - np.take_along_axis(class_means(net_load), class_of, axis=1)
    carried = (offset[:-1] * net_load[1:]).sum(axis=1) / np.maximum((offset[:-1] ** 2).sum(axis=1), 1e-300)
    following = np.take_along_axis(net_load[1:] - carried.clip(0, 1)[:, None] * offset[:-1], order[:-1], axis=1)
    peaks = np.zeros((leads, classes, len(PEAK_QUANTILES)))
    for index, size in enumerate(sizes):
        members = np.sort(following[:, edges[index] : edges[index + 1]], axis=1)
        peaks[1:, index] = members[:, (PEAK_QUANTILES * size).astype(int)]
    return Chain(class_means(load), class_means(available), counts / sizes[:, None], peaks)
