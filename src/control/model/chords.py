"""Convex piecewise-linear stand-ins for quadratic costs, which HiGHS cannot combine with integers.

With breakpoints x[0] < x[1] < ..., and slope[k] that of the chord of f from x[k] to x[k + 1],

    power = x[0] * on + sum of fill[k],    0 <= fill[k] <= x[k + 1] - x[k]
    f(power) ~ f(x[0]) * on + sum of slope[k] * fill[k]
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pyomo.environ as pyo

from control.microgrid.unit import Quadratic
from control.model.formulation import Formulation
from control.model.parameters import Parameters
from control.model.risk import Expression


def breakpoints(cost: Quadratic, lowest: float, highest: float, tolerance: float) -> list[float]:
    """Evenly spaced powers whose chords overstate the cost by at most `tolerance` times its range."""
    if cost.quadratic == 0 or lowest == highest:
        return [lowest, highest]
    cost_range = np.ptp([cost.at(power) for power in np.linspace(lowest, highest, 9)])
    segments = math.ceil((highest - lowest) * math.sqrt(cost.quadratic / (4 * tolerance * cost_range)))
    return np.linspace(lowest, highest, segments + 1).tolist()


def add_chords(
    block: pyo.Block,
    power: pyo.Var,
    function: Callable[[float], float],
    points: Sequence[float],
    on: Callable[[int], Expression] = lambda node: 1,
) -> dict[int, Expression]:
    """By node, an expression that is at least the convex function's chords at the power, and zero when off.

    It equals the chords if `block.fill` fills in order, as it does wherever a lower value is better.
    """
    points = sorted(set(points))
    widths = np.diff(points).tolist()
    slopes = (np.diff([function(point) for point in points]) / widths).tolist()
    if len(slopes) < 2:
        slope = sum(slopes)
        return {node: (function(points[0]) - slope * points[0]) * on(node) + slope * power[node] for node in power}

    segments = range(len(slopes))
    block.points = np.array(points)
    block.fill = pyo.Var(
        list(power), segments, bounds=lambda _, node, segment: (0, widths[segment]), doc="The power within a segment"
    )

    @block.Constraint(list(power), doc="The power is the sum of its segments")
    def filled(b: pyo.Block, node: int) -> Expression:
        return power[node] == points[0] * on(node) + sum(b.fill[node, segment] for segment in segments)

    at_first = function(points[0])
    return {node: at_first * on(node) + sum(slopes[k] * block.fill[node, k] for k in segments) for node in power}


def add_quadratic_cost(
    block: pyo.Block,
    power: pyo.Var,
    rate: Quadratic,
    ends: tuple[float, float],
    form: Formulation,
    on: Callable[[int], Expression] = lambda node: 1,
) -> dict[int, Expression]:
    """By node, the rate at a power between the ends, and zero when off: exactly or by chords, as the solver needs."""
    if form.exact_costs and rate.quadratic:
        return {n: rate.constant * on(n) + rate.linear * power[n] + rate.quadratic * power[n] ** 2 for n in power}
    return add_chords(block, power, rate.at, breakpoints(rate, *ends, form.cost_tolerance), on)


def add_chord_limits(block: pyo.Block) -> None:
    """Make each chord's width a parameter, for `limit_chords`."""
    if hasattr(block, "fill"):
        block.width = pyo.Param(block.fill.index_set(), mutable=True, initialize=0, doc="The usable width of a segment")
        for index, fill in block.fill.items():
            fill.setub(block.width[index])


def limit_chords(parameters: Parameters, block: pyo.Block, most: np.ndarray) -> None:
    """Close the chords beyond each node's most power, so that the solver can drop them."""
    if hasattr(block, "width"):
        parameters[block.width] = np.diff(np.minimum(block.points, most[:, None]))
