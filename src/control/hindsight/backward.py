"""The cost-to-go of a known period as an exact function of stored energy, from the period's end backwards.

    committed[t](u, e) = reserve cost(u, e) + min over p of (cost[t](u, p) + before[t + 1](u, energy after(e, p)))
    before[t](u, e)    = min over u' of (switching(u, u') + committed[t](u', e))

u is the commitment, e the stored energy and p the store's power. Every function is piecewise linear in e, so there is
no grid of energies to round to. The minimum over p is taken one straight piece of the cost at a time
(`piecewise.slid`), and that over u' one start or stop at a time. Wherever a function is simplified it is lowered, so
the result stays a lower bound.
"""

from typing import NamedTuple

import numpy as np

from control.compiled import compiled
from control.hindsight.fleet import Fleet, set_running
from control.hindsight.piecewise import at_most, combined, cropped, extended, piece_at, slid, thinned
from control.hindsight.step_cost import OneStoreProblem, cost_curve, reserve_cost
from control.microgrid.conditions import MAX_ENERGY, MIN_ENERGY, NET_INFLOW, TARGET_ENERGY, TARGET_PRICE
from control.microgrid.storage_physics import band_rate, drain, kept_share, power_range

# Power limits that depend on the energy are held constant within each of this many bands.
BANDS = 32
# Energy beyond the store's limits costs this many times as much as lost load, so that it never pays.
STEEP = 4.0


class FunctionTable(NamedTuple):
    """Functions by (step, commitment). One without points is infinite."""

    points: np.ndarray
    sizes: np.ndarray

    @classmethod
    def empty(cls, steps: int, commitments: int, points: int) -> "FunctionTable":
        return cls(np.empty((steps, commitments, points, 2)), np.zeros((steps, commitments), int))


@compiled(allocates=True)
def function_in(table: FunctionTable, step: int, commitment: int) -> np.ndarray:
    return table.points[step, commitment, : table.sizes[step, commitment]]


@compiled
def _store(table: FunctionTable, step: int, commitment: int, f: np.ndarray, fall: float) -> None:
    table.sizes[step, commitment] = len(f)
    for point in range(len(f)):
        table.points[step, commitment, point, 0] = f[point, 0]
        table.points[step, commitment, point, 1] = f[point, 1] - fall


@compiled(allocates=True)
def _through_curve(
    problem: OneStoreProblem, step: int, curve: np.ndarray, after: np.ndarray, low: float, high: float
) -> np.ndarray:
    """The least of the step's cost and the cost-to-go after it, over powers from low to high."""
    store, hours = problem.stores[0], problem.hours
    kept, inflow = kept_share(store, hours), hours * problem.store_offers[step][NET_INFLOW]
    low, high = min(max(low, curve[0, 0]), curve[-1, 0]), max(min(high, curve[-1, 0]), curve[0, 0])
    if len(curve) > 1 and (low > curve[0, 0] or high < curve[-1, 0]):
        curve = cropped(curve, low, high, 1.0, 0.0, 0.0)
    # At rest an empty store sinks below its floor. A negative constant loss is rounding in the plant's favour.
    sinking = max((1 - kept) * store.min_energy + hours * store.loss_constant, 0.0)
    spill = max(inflow, 0.0) + (
        hours * store.loss_quadratic * problem.economics.chord_widths[store.unit] ** 2 if store.loss_quadratic else 0.0
    )
    room = (
        2 * (hours * (abs(drain(store, low)) + abs(drain(store, high))) + abs(inflow) + sinking)
        + 1e-3 * store.max_energy
    )

    best, first = after[:0], 0
    while first < max(len(curve) - 1, 1):
        # A run of the curve that is convex in the energy drained can be taken one piece after another.
        f = extended(after, sinking if curve[first, 0] < 0 or high <= 0 or len(curve) == 1 else 0.0, spill, 0.0)
        f = extended(
            extended(f, -min(inflow, 0.0), 0.0, problem.economics.lost_load_price),
            room,
            room,
            STEEP * problem.economics.lost_load_price,
        )
        last, last_slope = first, -np.inf
        while last + 1 < len(curve) and not (sinking and last > first and curve[last, 0] == 0):
            length = hours * (drain(store, curve[last + 1, 0]) - drain(store, curve[last, 0]))
            if length > 1e-9 * room:
                slope = (curve[last + 1, 1] - curve[last, 1]) / length
                if slope < last_slope - 1e-6 * problem.tolerance / room:
                    break
                f, last_slope = (
                    thinned(slid(f, length, slope), 1e-6 * problem.tolerance, 1e-6 * problem.tolerance),
                    slope,
                )
            last += 1
        shift = inflow - hours * drain(store, curve[first, 0])
        f = cropped(f, store.min_energy, store.max_energy, kept, shift, curve[first, 1])
        best, first = combined(best, f, 0.0, False) if len(best) else f, max(last, first + 1)
    return best


@compiled(allocates=True)
def _priced_beyond(problem: OneStoreProblem, f: np.ndarray, energy: float, below: float, above: float) -> np.ndarray:
    """A function plus a price for each unit of energy below a level, and another for each above it."""
    store, charge = problem.stores[0], np.zeros((3, 2))
    charge[0, 0], charge[1, 0], charge[2, 0] = store.min_energy, energy, store.max_energy
    charge[0, 1], charge[2, 1] = below * (energy - store.min_energy), above * (store.max_energy - energy)
    return combined(f, charge, 0.0, True)


@compiled(allocates=True)
def _through_step(
    problem: OneStoreProblem, step: int, curve: np.ndarray, after: np.ndarray, low: float, high: float
) -> np.ndarray:
    """`_through_curve`, under an event's limits of energy: the store rests, or moves and ends within the limit."""
    store, offer, steep = problem.stores[0], problem.store_offers[step], STEEP * problem.economics.lost_load_price
    if store.unit < 0 or (offer[MIN_ENERGY] <= store.min_energy and offer[MAX_ENERGY] >= store.max_energy):
        return _through_curve(problem, step, curve, after, low, high)
    charged = _priced_beyond(problem, after, offer[MAX_ENERGY], 0.0, steep)
    discharged = _priced_beyond(problem, after, offer[MIN_ENERGY], steep, 0.0)
    best = _through_curve(problem, step, curve, after, 0.0, 0.0)
    best = combined(best, _through_curve(problem, step, curve, charged, low, min(high, 0.0)), 0.0, False)
    return combined(best, _through_curve(problem, step, curve, discharged, 0.0, max(high, 0.0)), 0.0, False)


@compiled(allocates=True)
def _bands(problem: OneStoreProblem, step: int, curve: np.ndarray) -> np.ndarray:
    """Rows (least energy, most energy, least power, most power).

    A limit that lies beyond the curve's powers holds nothing back, so neighbours that differ only there are one band.
    """
    store, boundless, offer = problem.stores[0], problem.stores[1], problem.store_offers[step].copy()
    offer[MIN_ENERGY], offer[MAX_ENERGY] = boundless.min_energy, boundless.max_energy
    bands, count, start = np.empty((BANDS, 4)), 0, store.min_energy
    at_start = power_range(boundless, problem.power_limits, start, offer, problem.hours)
    for left in range(BANDS - 1, -1, -1):
        end = store.max_energy - (store.max_energy - store.min_energy) * left / BANDS
        at_end = power_range(boundless, problem.power_limits, end, offer, problem.hours)
        if problem.is_optimistic:
            low, high = min(at_start[0], at_end[0]), max(at_start[1], at_end[1])
        else:
            low, high = max(at_start[0], at_end[0]), min(at_start[1], at_end[1])
        low, high = max(low, curve[0, 0]), min(high, curve[-1, 0])
        if not count or low != bands[count - 1, 2] or high != bands[count - 1, 3]:
            bands[count, 0], bands[count, 2], bands[count, 3], count = start, low, high, count + 1
        bands[count - 1, 1], start, at_start = end, end, at_end
    return bands[:count]


@compiled(allocates=True)
def _exact_between(f: np.ndarray, low: float, high: float) -> np.ndarray:
    """A function with the same ends, and the same values from low to high. Elsewhere it is straight."""
    first, last = max(piece_at(f, low) - 1, 1), min(piece_at(f, high), len(f) - 2)
    out = np.empty((last - first + 3, 2))
    for point in range(len(out)):
        source = 0 if point == 0 else len(f) - 1 if point == len(out) - 1 else first + point - 1
        out[point, 0], out[point, 1] = f[source, 0], f[source, 1]
    return out


@compiled(allocates=True)
def _through_bands(problem: OneStoreProblem, step: int, curve: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`_through_step` for each band, on the part of the cost-to-go that one step can reach from it."""
    store, hours, bottom = problem.stores[0], problem.hours, problem.stores[0].min_energy
    kept, inflow = kept_share(store, hours), hours * problem.store_offers[step][NET_INFLOW]
    # A step takes the energy no further than this: the drain is convex, so it is largest at an end of the curve.
    reach = hours * (abs(drain(store, curve[0, 0])) + abs(drain(store, curve[-1, 0])) + abs(store.loss_constant))
    reach += abs(inflow) + (1 - kept) * store.max_energy
    bands, steep, best = _bands(problem, step, curve), BANDS**2 * problem.economics.lost_load_price, after[:0]
    for band in range(len(bands)):
        start, end, low, high = bands[band, 0], bands[band, 1], bands[band, 2], bands[band, 3]
        f = _through_step(problem, step, curve, _exact_between(after, start - reach, end + reach), low, high)
        f = cropped(f, start, end, 1.0, 0.0, 0.0)
        if band:
            best, f = extended(best, 0.0, end - start, steep), extended(f, start - bottom, 0.0, steep)
            best[-1, 0], f[0, 0] = end, bottom
        best = combined(best, f, 0.0, False) if band else f
    return thinned(best, 1e-6 * problem.tolerance, 1e-6 * problem.tolerance)


@compiled(allocates=True)
def _reserve_costs(problem: OneStoreProblem, step: int, on: np.ndarray) -> np.ndarray:
    """`reserve_cost` as a function of energy. Its few corners are found by halving."""
    bottom, top = problem.stores[0].min_energy, problem.stores[0].max_energy
    f, count, width = np.empty((512, 2)), 1, (top - bottom) / 4
    f[0, 0], f[0, 1] = bottom, reserve_cost(problem, step, on, bottom)
    while f[count - 1, 0] < top:
        start = f[count - 1, 0]
        end = top if count == len(f) - 1 else min(start + width, top)
        at_end, inside = reserve_cost(problem, step, on, end), reserve_cost(problem, step, on, 0.6 * start + 0.4 * end)
        is_straight = abs(inside - 0.6 * f[count - 1, 1] - 0.4 * at_end) <= 0.01 * problem.tolerance
        if is_straight or width < 1e-9 * top or count == len(f) - 1:
            f[count, 0], f[count, 1], count, width = end, at_end, count + 1, min(4 * width, (top - bottom) / 2)
        else:
            width /= 2
    return f[:count]


@compiled(allocates=True)
def _band_costs(problem: OneStoreProblem) -> np.ndarray:
    store, f = problem.stores[0], np.empty((4, 2))
    for point, energy in enumerate((store.min_energy, store.band_low, store.band_high, store.max_energy)):
        f[point, 0], f[point, 1] = energy, problem.hours * band_rate(store, energy)
    return f


@compiled
def go_back(
    problem: OneStoreProblem,
    fleet: Fleet,
    first: int,
    steps: int,
    before: FunctionTable,
    committed: FunctionTable,
    bands: bool | None,
    reserve: bool | None,
) -> np.ndarray:
    """Fill the tables for so many steps from the first, given `before` at the step after them.

    `committed` is the cost-to-go under a step's commitment, and `before` that from the commitment of the step before.
    Each step's functions are lowered so that the least value is zero. Returns by how much.
    `bands` and `reserve` are None where the plant needs no such code, which is then not compiled.
    """
    on, count, lowered = np.ones(len(problem.economics.units), np.bool_), len(fleet.counts), np.empty(steps)
    store, nothing, points = problem.stores[0], np.empty((0, 2)), before.points.shape[2]
    for row in range(steps - 1, -1, -1):
        step, functions, least = first + row, [nothing] * count, np.inf
        for commitment in range(count):
            if set_running(fleet, step, commitment, problem.economics.generators, on):
                curve, after = cost_curve(problem, step, on), function_in(before, row + 1, commitment)
                if store.band_cost:
                    after = combined(after, _band_costs(problem), 0.0, True)
                offer = problem.store_offers[step]
                if offer[TARGET_PRICE]:
                    after = _priced_beyond(problem, after, offer[TARGET_ENERGY], offer[TARGET_PRICE], 0.0)
                if bands is not None:
                    f = _through_bands(problem, step, curve, after)
                else:
                    f = _through_step(problem, step, curve, after, -np.inf, np.inf)
                if reserve is not None:
                    f = combined(f, _reserve_costs(problem, step, on), 0.0, True)
                functions[commitment] = f = at_most(f, points, problem.tolerance)
                for point in range(len(f)):
                    least = min(least, f[point, 1])
        for commitment in range(count):
            _store(committed, row, commitment, functions[commitment], least)
        for move in range(len(fleet.moves)):
            here, there = functions[fleet.moves[move, 0]], functions[fleet.moves[move, 1]]
            if len(there) and len(here):
                here = combined(here, there, fleet.move_costs[move], False)
                functions[fleet.moves[move, 0]] = thinned(here, 1e-6 * problem.tolerance, 1e-6 * problem.tolerance)
            elif len(there):
                bottom, top = store.min_energy, store.max_energy
                functions[fleet.moves[move, 0]] = cropped(there, bottom, top, 1.0, 0.0, fleet.move_costs[move])
        for commitment in range(count):
            _store(before, row, commitment, at_most(functions[commitment], points, problem.tolerance), least)
        lowered[row] = least
    return lowered
