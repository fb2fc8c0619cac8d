"""How the units share the load at one instant.

1. Units with droop move together (Pratap et al. 2026, eqs. 2 to 5). With rho the fall of the frequency,

       p[i] = clip(setpoint[i] + gain[i] * rho, low[i], high[i]),    where rho makes the sum of all p zero.

   Loads are among the p, as negative powers. What is left of the sum when all are at their limits is the `surplus`,
   which is negative if power is short.
2. Held units then move in order of price: the cheapest supply up, or the dearest down. Fixed units never move.
3. Only then are renewables curtailed below their caps, all by the same share, or load is shed.
4. On a network, flow = flow_factors @ p. Pairs of units move in opposite directions to relieve an overloaded line.
"""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import CURVATURE, HIGHEST, LOWEST, PRICE_ABOVE, PRICE_BELOW
from control.plant.arrays import PlantArrays

# Passing a limit by less than this share of the rating is the solver's rounding.
TOLERANCE = 1e-5
ROUNDING = 1e-9


@compiled
def _total_at(status: np.ndarray, rho: float) -> float:
    total = 0.0
    for unit in status:
        total += min(max(unit.setpoint + unit.gain * rho, unit.low), unit.high)
    return total


@compiled
def share_by_droop(status: np.ndarray) -> float:
    """Set each power by droop, with their sum nearest to zero. Returns that sum.

    The sum rises with `rho`, and is straight between the corners at which units meet their limits. So it is enough to
    find the nearest corner on each side of zero, and to interpolate.
    """
    below, above, at_below, at_above = -np.inf, np.inf, 0.0, 0.0
    for unit in status:
        if unit.gain > 0:
            for limit in (unit.low, unit.high):
                corner = (limit - unit.setpoint) / unit.gain
                if below < corner < above:
                    total = _total_at(status, corner)
                    if total <= 0:
                        below, at_below = corner, total
                    else:
                        above, at_above = corner, total
    if below == -np.inf or above == np.inf:
        rho = below if below > -np.inf else above if above < np.inf else 0.0
    else:
        rho = below + (above - below) * at_below / (at_below - at_above)
    total = 0.0
    for unit in status:
        unit.power = min(max(unit.setpoint + unit.gain * rho, unit.low), unit.high)
        total += unit.power
    return total


@compiled
def note_passed_limits(units: np.ndarray, status: np.ndarray, scale: float) -> None:
    """Set `beyond`: how far each generator and store would pass its limits if it could not hold at them."""
    slack = 1e3 * scale
    for row in range(len(status)):
        if status[row].gain > 0 and not units[row].is_capped:
            status[row].low, status[row].high = status[row].low - slack, status[row].high + slack
    share_by_droop(status)
    for row, unit in enumerate(status):
        if units[row].gain > 0 and not units[row].is_capped:
            wanted, margin = (unit.power, slack) if unit.gain > 0 else (unit.setpoint, 0.0)
            beyond = max(wanted - (unit.high - margin), unit.low + margin - wanted)
            unit.beyond = beyond if beyond > TOLERANCE * units[row].rating else 0.0


@compiled
def _next_move(
    plant: PlantArrays, status: np.ndarray, commands: np.ndarray, offers: np.ndarray, row: int, side: int
) -> tuple[float, float]:
    """How far a unit can move up (1) or down (-1) at one price, and that price."""
    unit, traits = status[row], plant.units[row]
    high = min(unit.high, max(unit.setpoint, 0.0)) if traits.is_capped and not unit.gain else unit.high
    is_above = unit.power > 0 or (unit.power == 0 and side > 0)
    room = high - unit.power if side > 0 else unit.power - unit.low
    if side * unit.power < 0:
        room = min(room, abs(unit.power))
    price = offers[row, PRICE_ABOVE if is_above else PRICE_BELOW] + 2 * offers[row, CURVATURE] * unit.power
    if traits.store >= 0:
        store = plant.stores[traits.store]
        price += commands[row].energy_value * (1 / store.discharge_efficiency if is_above else store.charge_efficiency)
    return 0.0 if unit.fixed else room, price


@compiled
def _move_held_units(
    plant: PlantArrays, status: np.ndarray, commands: np.ndarray, offers: np.ndarray, surplus: float, least_price: float
) -> float:
    """Work off a surplus, dearest supply first, or a deficit, cheapest first. Returns what is left of it.

    Only units whose price is at least `least_price` move.
    """
    side = -1 if surplus > 0 else 1
    while surplus * side < 0:
        chosen, best, amount = -1, np.inf, 0.0
        for row in range(len(status)):
            if not (status[row].gain or plant.units[row].is_capped or status[row].low == status[row].high):
                room, price = _next_move(plant, status, commands, offers, row, side)
                if room > ROUNDING * abs(surplus) and price >= least_price and side * price < best:
                    chosen, best, amount = row, side * price, min(room, abs(surplus))
        if chosen < 0:
            break
        status[chosen].power += side * amount
        surplus += side * amount
    return surplus


@compiled
def settle(plant: PlantArrays, status: np.ndarray, commands: np.ndarray, offers: np.ndarray, surplus: float) -> float:
    """Deal with what droop has left over. Returns the surplus that remains or, below zero, the load to shed."""
    if surplus > 0:
        # Curtailment is free, so it comes before the moves that cost money, such as an export at a negative price.
        surplus = _move_held_units(plant, status, commands, offers, surplus, 0.0)
        capped = 0.0
        for row in range(len(status)):
            capped += status[row].power if plant.units[row].is_capped and not status[row].fixed else 0.0
        if surplus > 0 and capped > 0:
            for row in range(len(status)):
                if plant.units[row].is_capped and not status[row].fixed:
                    status[row].power *= max(1 - surplus / capped, 0.0)
            surplus = max(surplus - capped, 0.0)
    surplus = _move_held_units(plant, status, commands, offers, surplus, -np.inf)
    for store in plant.stores:
        # A tank at its floor fills only with power that the load can spare.
        unit = status[store.unit]
        if surplus < 0 and unit.power < 0 and not unit.fixed:
            given_up = min(-surplus, -unit.power)
            unit.power, surplus = unit.power + given_up, surplus + given_up
    return surplus


@compiled
def _worst_line(plant: PlantArrays, status: np.ndarray, lines: np.ndarray) -> int:
    """Set each line's present flow. Returns the line that is overloaded most, or -1."""
    worst, most = -1, 0.0
    for line in range(len(lines)):
        flow = 0.0
        for row in range(len(status)):
            flow += plant.flow_factors[line, row] * status[row].power
        lines[line].now = flow
        excess = abs(flow) - plant.line_limits[line] * (1 + 0.1 * TOLERANCE)
        if excess > most:
            worst, most = line, excess
    return worst


@compiled
def load_lines(
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    offers: np.ndarray,
    surplus: float,
    any_unit: bool,
    lines: np.ndarray,
) -> bool:
    """Work out the flows, and relieve overloaded lines at the least cost. Returns whether one stays overloaded.

    Curtailment always moves to the renewables that load a line. Other units move only with `any_unit`.
    """
    weight = 0.0
    for row in range(len(status)):
        weight += abs(offers[row, LOWEST]) + 1e-12 if plant.units[row].is_load else 0.0
    for row in range(len(status)):
        if plant.units[row].is_load:  # Shedding, and the dumping of a surplus, fall on the loads in proportion.
            status[row].power = offers[row, HIGHEST] - surplus * (abs(offers[row, LOWEST]) + 1e-12) / weight

    for _ in range(4 * len(status) * len(lines)):
        line = _worst_line(plant, status, lines)
        if line < 0:
            return False
        excess = abs(lines[line].now) - plant.line_limits[line]
        raised, lowered, amount, best = -1, -1, 0.0, np.inf
        for up in range(len(status)):
            for down in range(len(status)):
                relief = np.sign(lines[line].now) * (plant.flow_factors[line, down] - plant.flow_factors[line, up])
                first, second = plant.units[up], plant.units[down]
                may_move = not (first.is_load or second.is_load) if any_unit else first.is_capped and second.is_capped
                if relief > ROUNDING and may_move:
                    room_up, price_up = _next_move(plant, status, commands, offers, up, 1)
                    room_down, price_down = _next_move(plant, status, commands, offers, down, -1)
                    cost = (price_up - price_down + ROUNDING) / relief
                    if min(room_up, room_down) > ROUNDING * excess and cost < best:
                        raised, lowered, amount, best = up, down, min(room_up, room_down, excess / relief), cost
        if raised < 0:
            break
        status[raised].power += amount
        status[lowered].power -= amount
    return _worst_line(plant, status, lines) >= 0
