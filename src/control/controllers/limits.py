"""Setpoints for a plant without saturating droop, whose units must not be driven into their limits.

The units that follow the load move together, each by its droop gain g times a common amount. The first to meet a limit
ends their common range, so unit i can use a window of its own range of the width

    w[i] = g[i] * min over the followers j of (high[j] - low[j]) / g[j].

A held unit has w = 0. Let b[i] be the bottom of each window, B the sum of the b, and W the sum of the w. Then no unit
meets a limit if

    B + W >= the hardest net load,    and    B + the renewables' caps <= the least load.

The b are moved until the first holds, and the caps are then set by the second.
"""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.storage_physics import power_range
from control.plant.arrays import PlantArrays

LEAST_SWING = 0.25
"""The share of the load that the stores must be able to swing by, if they are to follow alone."""

NOBODY, STORES, GENERATORS, BOTH = range(4)
"""Who follows by droop."""


@compiled
def _set_ranges(plant: PlantArrays, status: np.ndarray, commands: np.ndarray, offers: np.ndarray, hours: float) -> None:
    for row, unit in enumerate(status):
        unit.low, unit.high = (offers[row, LOWEST], offers[row, HIGHEST]) if commands[row].on else (0.0, 0.0)
    for store in plant.stores:
        unit = status[store.unit]
        unit.low, unit.high = power_range(store, plant.power_limits, unit.energy, offers[store.unit], hours)


@compiled
def _load_and_renewables(plant: PlantArrays, offers: np.ndarray) -> tuple[float, float]:
    load = available = 0.0
    for row, traits in enumerate(plant.units):
        load -= offers[row, HIGHEST] if traits.is_load else 0.0
        available += offers[row, HIGHEST] if traits.is_capped else 0.0
    return load, available


@compiled
def _set_windows(plant: PlantArrays, status: np.ndarray, group: int) -> float:
    """Let a group follow: set each unit's `gain` to the width w of its window. Returns W."""
    common, width = np.inf, 0.0
    for row, unit in enumerate(status):
        traits = plant.units[row]
        is_member = (group & STORES and traits.is_lead) or (group & GENERATORS and row < plant.generators)
        unit.gain = traits.gain if is_member and unit.high > unit.low else 0.0
        common = min(common, (unit.high - unit.low) / unit.gain) if unit.gain else common
    for unit in status:
        unit.gain = unit.gain * common if unit.gain else 0.0
        width += unit.gain
    return width


@compiled
def _choose_followers(plant: PlantArrays, status: np.ndarray, swing: float) -> int:
    """The lead stores if they can take the swing, and else the group that can take most."""
    best, widest = STORES, _set_windows(plant, status, STORES)
    if widest >= swing:
        return best
    for group in (GENERATORS, BOTH):
        width = _set_windows(plant, status, group)
        if width > widest:
            best, widest = group, width
    others = 0.0  # What links, sinks and other stores can take, which the plant moves if no unit follows by droop.
    for row, traits in enumerate(plant.units):
        if traits.is_firm and row >= plant.generators and not traits.is_lead:
            others += status[row].high - status[row].low
    return NOBODY if widest == 0 or widest < min(swing, others) else best


@compiled
def _shift(plant: PlantArrays, status: np.ndarray, commands: np.ndarray, amount: float) -> float:
    """Move the windows by so much in all: those of stores last. Returns how far they went."""
    left = amount
    for stores in (False, True):
        for row, unit in enumerate(status):
            if plant.units[row].is_firm and (plant.units[row].store >= 0) == stores:
                moved = (
                    max(min(commands[row].setpoint + left, unit.high - unit.gain), unit.low) - commands[row].setpoint
                )
                commands[row].setpoint, left = commands[row].setpoint + moved, left - moved
    return amount - left


@compiled
def keep_within_limits(
    plant: PlantArrays,
    status: np.ndarray,
    commands: np.ndarray,
    expected: np.ndarray,
    hard: np.ndarray,
    easy: np.ndarray,
    hours: float,
) -> None:
    """Change the commands, so that no unit meets a limit for so many hours.

    `expected`, `hard` and `easy` are the offers of the expected case, of the highest net load and of the least load.
    """
    _set_ranges(plant, status, commands, expected, hours)
    load, available = _load_and_renewables(plant, expected)
    hard_load, hard_available = _load_and_renewables(plant, hard)
    least_load = _load_and_renewables(plant, easy)[0]
    net_load, hard_net_load = load - available, hard_load - hard_available
    swing = max(hard_load - least_load, hard_net_load - net_load, LEAST_SWING * load)
    group = _choose_followers(plant, status, swing)
    width = _set_windows(plant, status, group)

    bottom = firm = rating = 0.0
    for row, unit in enumerate(status):
        traits, command = plant.units[row], commands[row]
        command.held = not (unit.gain or traits.is_load)
        if traits.is_firm:
            command.setpoint = max(min(command.setpoint - unit.gain / 2, unit.high - unit.gain), unit.low)
            bottom, firm = bottom + command.setpoint, firm + unit.high
        elif traits.is_capped:
            rating += traits.rating
    bottom += _shift(plant, status, commands, min(min(net_load, least_load) - bottom, 0.0))
    bottom += _shift(plant, status, commands, max((hard_net_load if width else net_load) - bottom - width, 0.0))

    # Where the window is too narrow for the load's swing, to meet a limit is better than to shed load.
    cap = min(max(least_load - bottom, hard_load - firm, 0.0), rating) if width else rating
    position = min(max((load - min(cap, available) - bottom) / width, 0.0), 1.0) if width else 0.0
    for row, unit in enumerate(status):
        traits = plant.units[row]
        if traits.is_firm:
            commands[row].setpoint += position * unit.gain
        elif traits.is_capped and cap < available:
            commands[row].setpoint = unit.high * cap / available
        elif traits.is_capped:
            share = (traits.rating - unit.high) / (rating - available) if rating > available else 0.0
            commands[row].setpoint = unit.high + share * (cap - available)
