"""How the units share the load at one instant.

Units with droop move first. Once they are all at their limits, the units that hold a setpoint move, cheapest first.
Only then are renewables cut below their caps, or load is shed.
"""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST, PRICE_ABOVE, PRICE_BELOW
from control.plant.arrays import PlantArrays

# Passing a limit by less than this share of the rating is the solver's rounding.
TOLERANCE = 1e-5
ROUNDING = 1e-9


@compiled
def _total_at(now: np.ndarray, rho: float) -> float:
    total = 0.0
    for unit in now:
        total += min(max(unit.setpoint + unit.gain * rho, unit.low), unit.high)
    return total


@compiled
def share_by_droop(now: np.ndarray) -> float:
    """Set each power to `sat(low, setpoint + gain * rho, high)`, with the sum nearest to zero. Returns that sum.

    The sum rises with `rho` and is straight between the points at which units saturate, so it is inverted exactly
    (Pratap et al. 2026, eqs. 2 to 5).
    """
    below, above, at_below, at_above = -np.inf, np.inf, 0.0, 0.0
    for unit in now:
        if unit.gain > 0:
            for limit in (unit.low, unit.high):
                corner = (limit - unit.setpoint) / unit.gain
                if below < corner < above:
                    total = _total_at(now, corner)
                    if total <= 0:
                        below, at_below = corner, total
                    else:
                        above, at_above = corner, total
    if below == -np.inf or above == np.inf:
        rho = below if below > -np.inf else above if above < np.inf else 0.0
    else:
        rho = below + (above - below) * at_below / (at_below - at_above)
    total = 0.0
    for unit in now:
        unit.power = min(max(unit.setpoint + unit.gain * rho, unit.low), unit.high)
        total += unit.power
    return total


@compiled
def note_passed_limits(units: np.ndarray, now: np.ndarray, scale: float) -> None:
    """Set `beyond`: how far each generator and store would pass its limits if it could not hold at them."""
    slack = 1e3 * scale
    for row in range(len(now)):
        if now[row].gain > 0 and not units[row].is_capped:
            now[row].low, now[row].high = now[row].low - slack, now[row].high + slack
    share_by_droop(now)
    for row, unit in enumerate(now):
        if units[row].gain > 0 and not units[row].is_capped:
            wanted, margin = (unit.power, slack) if unit.gain > 0 else (unit.setpoint, 0.0)
            beyond = max(wanted - (unit.high - margin), unit.low + margin - wanted)
            unit.beyond = beyond if beyond > TOLERANCE * units[row].rating else 0.0


@compiled
def _next_move(
    plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, row: int, side: int
) -> tuple[float, float]:
    """How far a unit can move up (1) or down (-1) at one price, and that price."""
    unit, traits = now[row], plant.units[row]
    high = min(unit.high, max(unit.setpoint, 0.0)) if traits.is_capped and not unit.gain else unit.high
    is_above = unit.power > 0 or (unit.power == 0 and side > 0)
    room = high - unit.power if side > 0 else unit.power - unit.low
    if side * unit.power < 0:
        room = min(room, abs(unit.power))
    price = offers[row, PRICE_ABOVE if is_above else PRICE_BELOW] + 2 * traits.curvature * unit.power
    if traits.store >= 0:
        store = plant.stores[traits.store]
        price += orders[row].energy_value * (1 / store.discharge_efficiency if is_above else store.charge_efficiency)
    return 0.0 if unit.fixed else room, price


@compiled
def _move_held_units(
    plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, over: float, least_price: float
) -> float:
    """Work off a surplus (`over` above zero), dearest supply first, or a deficit, cheapest first. Returns the rest."""
    side = -1 if over > 0 else 1
    while over * side < 0:
        chosen, best, amount = -1, np.inf, 0.0
        for row in range(len(now)):
            if not (now[row].gain or plant.units[row].is_capped or now[row].low == now[row].high):
                room, price = _next_move(plant, now, orders, offers, row, side)
                if room > ROUNDING * abs(over) and price >= least_price and side * price < best:
                    chosen, best, amount = row, side * price, min(room, abs(over))
        if chosen < 0:
            break
        now[chosen].power += side * amount
        over += side * amount
    return over


@compiled
def settle(plant: PlantArrays, now: np.ndarray, orders: np.ndarray, offers: np.ndarray, over: float) -> float:
    """Deal with what droop has left over. Returns the surplus that remains or, below zero, the load to shed."""
    if over > 0:
        over = _move_held_units(plant, now, orders, offers, over, 0.0)
        capped = 0.0
        for row in range(len(now)):
            capped += now[row].power if plant.units[row].is_capped and not now[row].fixed else 0.0
        if over > 0 and capped > 0:
            for row in range(len(now)):
                if plant.units[row].is_capped and not now[row].fixed:
                    now[row].power *= max(1 - over / capped, 0.0)
            over = max(over - capped, 0.0)
    over = _move_held_units(plant, now, orders, offers, over, -np.inf)
    for store in plant.stores:
        # A tank at its floor fills only with power that the load can spare.
        unit = now[store.unit]
        if over < 0 and unit.power < 0 and not unit.fixed:
            given_up = min(-over, -unit.power)
            unit.power, over = unit.power + given_up, over + given_up
    return over


@compiled
def _worst_line(plant: PlantArrays, now: np.ndarray, lines: np.ndarray) -> int:
    worst, most = -1, 0.0
    for line in range(len(lines)):
        flow = 0.0
        for row in range(len(now)):
            flow += plant.flow_factors[line, row] * now[row].power
        lines[line].now = flow
        excess = abs(flow) - plant.line_limits[line] * (1 + 0.1 * TOLERANCE)
        if excess > most:
            worst, most = line, excess
    return worst


@compiled
def load_lines(
    plant: PlantArrays,
    now: np.ndarray,
    orders: np.ndarray,
    offers: np.ndarray,
    over: float,
    any_unit: bool,
    lines: np.ndarray,
) -> bool:
    """Work out the flows, and relieve overloaded lines at the least cost. Returns whether one stays overloaded.

    Curtailment always moves to the renewables that load a line. Other units move only with `any_unit`.
    """
    weight = 0.0
    for row in range(len(now)):
        weight += abs(offers[row, LOWEST]) + 1e-12 if plant.units[row].is_load else 0.0
    for row in range(len(now)):
        if plant.units[row].is_load:  # Shedding, and the dumping of a surplus, fall on the loads in proportion.
            now[row].power = offers[row, HIGHEST] - over * (abs(offers[row, LOWEST]) + 1e-12) / weight

    for _ in range(4 * len(now) * len(lines)):
        line = _worst_line(plant, now, lines)
        if line < 0:
            return False
        excess = abs(lines[line].now) - plant.line_limits[line]
        raised, lowered, amount, best = -1, -1, 0.0, np.inf
        for up in range(len(now)):
            for down in range(len(now)):
                relief = np.sign(lines[line].now) * (plant.flow_factors[line, down] - plant.flow_factors[line, up])
                first, second = plant.units[up], plant.units[down]
                may_move = not (first.is_load or second.is_load) if any_unit else first.is_capped and second.is_capped
                if relief > ROUNDING and may_move:
                    room_up, price_up = _next_move(plant, now, orders, offers, up, 1)
                    room_down, price_down = _next_move(plant, now, orders, offers, down, -1)
                    cost = (price_up - price_down + ROUNDING) / relief
                    if min(room_up, room_down) > ROUNDING * excess and cost < best:
                        raised, lowered, amount, best = up, down, min(room_up, room_down, excess / relief), cost
        if raised < 0:
            break
        now[raised].power += amount
        now[lowered].power -= amount
    return _worst_line(plant, now, lines) >= 0
