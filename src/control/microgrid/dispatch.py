"""The cheapest way for a set of running generators to give a total power."""

from collections.abc import Sequence

import numpy as np

from control.microgrid.units import Generator


def economic_dispatch(generators: Sequence[Generator], totals: np.ndarray) -> np.ndarray:
    """Powers (total, generator) at equal marginal cost. Totals beyond the set's range give the nearest end."""
    if not generators:
        return np.zeros((len(totals), 0))
    lowest, highest = np.array([(unit.min_power, unit.max_power) for unit in generators]).T
    _, linear, quadratic = np.array([unit.cost_rate for unit in generators]).T
    # A trace of curvature makes units with equal straight costs share in proportion to their ratings.
    slope = np.maximum(2 * quadratic, 1e-7 * (linear.max() or 1) / highest)
    prices = np.sort(np.concatenate([linear + slope * lowest, linear + slope * highest]))
    powers = np.clip((prices[:, None] - linear) / slope, lowest, highest)
    powers[0], powers[-1] = lowest, highest
    return np.column_stack([np.interp(totals, powers.sum(axis=1), column) for column in powers.T])


def dispatch_cost(generators: Sequence[Generator], totals: np.ndarray) -> np.ndarray:
    """Money per hour for each total."""
    constant, linear, quadratic = np.reshape([unit.cost_rate for unit in generators], (-1, 3)).T
    powers = economic_dispatch(generators, totals)
    return constant.sum() + powers @ linear + powers**2 @ quadratic
