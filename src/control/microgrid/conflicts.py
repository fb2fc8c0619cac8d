"""Keys that are each right, but cannot hold together."""

from __future__ import annotations

from typing import TYPE_CHECKING

from control.microgrid.varying import SERIES, known_values

if TYPE_CHECKING:
    from control.microgrid.grid import Microgrid


def check_conflicts(grid: Microgrid) -> None:
    _check_stores(grid)
    usable = [name for name, unit in grid.generators.items() if unit.available]
    if grid.min_generators_on > len(usable):
        raise ValueError(
            f"min_generators_on is {grid.min_generators_on}, but only {len(usable)} generators are available; "
            "lower it, add a generator, or set `available = true` on one"
        )
    firm = {name: unit for name, unit in grid.units.items() if unit.traits.is_firm and getattr(unit, "available", True)}
    if grid.reserve_largest_unit and len(firm) == 1 and any(unit.traits.may_trip for unit in firm.values()):
        raise ValueError(
            f"reserve_largest_unit is true, but nothing could stand in for {next(iter(firm))}; "
            "add a generator or storage, or set it to false"
        )


def _check_stores(grid: Microgrid) -> None:
    for name, store in grid.storage.items():
        steepest = 1 / store.discharge_efficiency + store.loss.linear
        steepest += 2 * store.loss.quadratic * store.max_discharge
        if any(slope * grid.hours * steepest <= -1 for _, slope, _ in store.power_limits.signed):
            raise ValueError(f"a line in the power_limits of {name} falls too steeply with energy for this step")
        if SERIES not in (store.inflow, store.outflow):
            drawn = min(known_values(store.outflow))
            refilled = store.max_charge * store.charge_efficiency + max(known_values(store.inflow))
            if drawn > refilled:
                raise ValueError(
                    f"the outflow of {name} ({drawn:g}) is above what its max_charge, charge_efficiency and inflow "
                    f"can replace ({refilled:g}), so it must run dry"
                )
