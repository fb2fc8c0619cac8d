"""The compiled loops of dynamic programming.

An action is a wish for the storage's power. The storage follows it as far as its limits and the balance allow, the
generators give the rest, and what is still over or short is curtailed or unserved.
"""

import numpy as np
from numba import njit

from control.dynamic.lumped import Levels, Lumped, Sets


@njit(cache=True, inline="always")
def _interpolate(table: np.ndarray, position: float) -> float:
    position = min(max(position, 0.0), len(table) - 1.0)
    below = min(int(position), len(table) - 2)
    return table[below] + (position - below) * (table[below + 1] - table[below])


@njit(cache=True, inline="always")
def _flows(
    plant: Lumped, sets: Sets, chosen: int, load: float, available: float, power: float
) -> tuple[float, float, float]:
    """For a storage power: the generators' power, the cost per hour, and the energy that leaves the storage."""
    lowest, highest = sets.lowest[chosen], sets.highest[chosen]
    generated = min(max(load - available - power, lowest), highest)
    short = load - available - power - generated
    used = min(max(available + short, 0.0), available)
    position = (generated - lowest) / max(highest - lowest, 1e-300) * (sets.cost.shape[1] - 1)
    below = min(int(position), sets.cost.shape[1] - 2)
    rate = sets.cost[chosen, below] + (position - below) * (sets.cost[chosen, below + 1] - sets.cost[chosen, below])
    rate += plant.lost_load_price * max(short, 0.0) + plant.surplus_price * max(-short - available, 0.0)
    rate += plant.shortfall_cost * (plant.renewable_rating - used) ** 2 + plant.setpoint_cost * used
    rate += (
        plant.wear_cost * max(power, 0.0) + (plant.storage_energy_cost + plant.storage_quadratic_cost * power) * power
    )
    drain = power / plant.discharge_efficiency if power > 0 else power * plant.charge_efficiency
    drain += (plant.loss_quadratic * power + plant.loss_linear) * power + plant.loss_constant
    return generated, rate, plant.hours * drain


@njit(cache=True)
def outcomes(
    plant: Lumped,
    sets: Sets,
    chosen: int,
    levels: Levels,
    load: float,
    available: float,
    wish: float,
    value: np.ndarray,
    total: np.ndarray,
    detail: np.ndarray,
) -> None:
    """Write into `total`, for each level, the cost of one action plus the `value` of the energy that it leaves.

    `value` spans the storage's range evenly. If `detail` has rows, they get generator power, storage power and energy.
    """
    per_energy = (len(value) - 1) / max(plant.max_energy - plant.min_energy, 1e-300)
    # Never shed load to charge, and never discharge into a surplus.
    wish = min(max(wish, load - available - sets.highest[chosen]), load - sets.lowest[chosen])
    last_power, generated, rate, drained = np.inf, 0.0, 0.0, 0.0
    for level in range(len(levels.energy)):
        power = min(max(wish, levels.lowest[level]), levels.highest[level])
        if power != last_power:
            generated, rate, drained = _flows(plant, sets, chosen, load, available, power)
            last_power = power
        energy = plant.kept * levels.energy[level] - drained
        extra = plant.band_cost * max(plant.band_low - energy, energy - plant.band_high, 0.0)
        if plant.reserve > 0:
            headroom = sets.highest[chosen] - generated + levels.highest[level] - power
            extra += plant.reserve_price * max(plant.reserve - headroom, 0.0)
        total[level] = plant.hours * (rate + extra) + _interpolate(value, (energy - plant.min_energy) * per_energy)
        if len(detail):
            detail[level, 0], detail[level, 1], detail[level, 2] = generated, power, energy


@njit(cache=True)
def wishes(plant: Lumped, sets: Sets, chosen: int, net_load: float, levels: Levels, count: int) -> np.ndarray:
    """Generators at evenly spaced powers; storage idle; and, where charging has costs, storage charging less."""
    found = [net_load - sets.highest[chosen]]
    if sets.highest[chosen] > sets.lowest[chosen]:
        found.extend(net_load - np.linspace(sets.highest[chosen], sets.lowest[chosen], count)[1:])
    found.append(0.0)
    if plant.band_cost + plant.storage_quadratic_cost > 0:
        found.extend(np.linspace(levels.lowest.min(), 0.0, count))
    return np.array(found)


@njit(cache=True)
def least_costs(
    plant: Lumped, sets: Sets, levels: Levels, load: float, available: float, value: np.ndarray, actions: int
) -> tuple[np.ndarray, np.ndarray]:
    """For a known step: the least cost from each (set, level) given the `value` after it, and its wish."""
    best = np.full((len(value), len(levels.energy)), np.inf)
    best_wish, total, no_detail = np.zeros_like(best), np.empty(len(levels.energy)), np.empty((0, 3))
    for chosen in range(len(value)):
        for wish in wishes(plant, sets, chosen, load - available, levels, actions):
            outcomes(plant, sets, chosen, levels, load, available, wish, value[chosen], total, no_detail)
            for level in range(len(total)):
                if total[level] < best[chosen, level]:
                    best[chosen, level], best_wish[chosen, level] = total[level], wish
    return best, best_wish


@njit(cache=True)
def expected_costs(
    plant: Lumped,
    sets: Sets,
    levels: Levels,
    load: np.ndarray,
    available: np.ndarray,
    value: np.ndarray,
    transition: np.ndarray,
    peaks: np.ndarray,
    peak_costs: np.ndarray,
) -> np.ndarray:
    """For an uncertain step: the expected cost (class before, mode, set, level).

    Mode 0 runs the generators at their rating and mode 1 at their minimum, chosen before the step's class is known.
    `value` is (class, set, level) and `transition` (class before, class). Power that is lacking at one of the net loads
    in `peaks` (class before, peak) is charged at that peak's cost.
    """
    count = len(levels.energy)
    expected = np.zeros((len(transition), 2, len(sets.lowest), count))
    total, no_detail = np.empty(count), np.empty((0, 3))
    for chosen in range(len(sets.lowest)):
        for now in range(len(load)):
            for mode in range(2):
                generated = sets.lowest[chosen] if mode else sets.highest[chosen]
                if mode == 0 or sets.lowest[chosen] < sets.highest[chosen]:
                    wish = load[now] - available[now] - generated
                    outcomes(
                        plant,
                        sets,
                        chosen,
                        levels,
                        load[now],
                        available[now],
                        wish,
                        value[now, chosen],
                        total,
                        no_detail,
                    )
                for before in range(len(transition)):
                    chance = transition[before, now]
                    if chance > 0:
                        for level in range(count):
                            expected[before, mode, chosen, level] += chance * total[level]
        for before in range(len(transition)):
            for peak in range(len(peak_costs)):
                for level in range(count):
                    lacking = peaks[before, peak] - sets.highest[chosen] - levels.highest[level]
                    if lacking > 0:
                        expected[before, 0, chosen, level] += peak_costs[peak] * lacking
                        expected[before, 1, chosen, level] += peak_costs[peak] * lacking
    return expected


@njit(cache=True)
def values_along_chain(
    plant: Lumped,
    sets: Sets,
    levels: Levels,
    load: np.ndarray,
    available: np.ndarray,
    transition: np.ndarray,
    peaks: np.ndarray,
    peak_costs: np.ndarray,
    switching: np.ndarray,
    final_value: np.ndarray,
) -> np.ndarray:
    """The cost-to-go (lead, class, set, level) after each lead of a Markov chain. Arrays start with the lead."""
    leads, classes = load.shape
    value = np.full((leads, classes, len(switching), len(final_value)), np.inf)
    value[-1] = final_value
    for lead in range(leads - 1, 0, -1):
        expected = expected_costs(
            plant, sets, levels, load[lead], available[lead], value[lead], transition[lead], peaks[lead], peak_costs
        )
        for before in range(classes):
            for chosen in range(len(switching)):
                cost = np.minimum(expected[before, 0, chosen], expected[before, 1, chosen])
                for running in range(len(switching)):
                    row, switch = value[lead - 1, before, running], switching[running, chosen]
                    for level in range(len(cost)):
                        row[level] = min(row[level], cost[level] + switch)
    return value
