"""The true costs of operation: no chords, no discount and no solver penalties."""

from collections.abc import Mapping

from control.microgrid.grid import Microgrid


def switching_cost(grid: Microgrid, before: Mapping[str, bool], after: Mapping[str, bool]) -> float:
    return sum(
        unit.start_cost if after[name] else unit.stop_cost
        for name, unit in grid.generators.items()
        if after[name] != before[name]
    )


def cost_rate(
    grid: Microgrid,
    on: Mapping[str, bool],
    setpoints: Mapping[str, float],
    power: Mapping[str, float],
    energy: Mapping[str, float],
) -> float:
    """Money per hour (Gholami and Pisano 2022, eqs. 33, 35 and 36; Pratap et al. 2026, eq. 7)."""
    rate = sum((unit.cost_rate.at(power[name]) for name, unit in grid.generators.items() if on[name]), 0.0)
    for name, store in grid.storage.items():
        low, high = store.preferred_band
        rate += store.wear_cost * max(power[name], 0) + store.energy_cost * power[name]
        rate += store.quadratic_cost * power[name] ** 2
        rate += store.band_cost * max(low - energy[name], energy[name] - high, 0)
    for name, unit in grid.renewables.items():
        rate += unit.shortfall_cost * (unit.max_power - power[name]) ** 2
        rate += unit.setpoint_cost * min(max(setpoints[name], 0), unit.max_power)
    return rate


def fuel_rate(grid: Microgrid, on: Mapping[str, bool], power: Mapping[str, float]) -> float:
    """Litres per hour, of the generators that have a fuel curve."""
    return sum((unit.fuel_rate.at(power[name]) for name, unit in grid.generators.items() if on[name]), 0.0)
