"""A microgrid, its state and its orders as the plain arrays that compiled loops take.

Members are in the order of `Microgrid.members`, so the generators come first and the loads last.
"""

import math
from typing import NamedTuple

import numpy as np

from control.errors import ControlError
from control.memo import once_for_each
from control.microgrid.grid import Microgrid
from control.microgrid.roles import lead_stores
from control.microgrid.storage_physics import store_arrays
from control.microgrid.unit import Traits
from control.plant.network import flow_factors, zones_of
from control.signals import Decision, State


def _record(**kinds: str) -> list[tuple[str, type]]:
    types = {"floats": float, "integers": int, "flags": bool}
    return [(name, types[kind]) for kind, names in kinds.items() for name in names.split()]


UNIT = np.dtype(
    [*Traits.__annotations__.items(), *_record(integers="zone store like", flags="is_load is_lead")], align=True
)
"""A member's traits. `store` is its row among the stores or -1, and `like` the first generator that is like it."""

STATUS = np.dtype(
    _record(floats="energy since meter", flags="on")
    # The rest is room to work in.
    + _record(floats="low high setpoint gain power beyond", flags="fixed out stopping automatic chosen best free"),
    align=True,
)

ORDER = np.dtype(_record(floats="setpoint energy_value", flags="on held fixed"), align=True)

UNIT_RESULT = np.dtype(
    _record(
        floats="power setpoint energy since meter excess excess_hours spill",
        integers="starts",
        flags="on held overridden",
    ),
    align=True,
)
LINE_RESULT = np.dtype(_record(floats="flow excess excess_hours now"))
TOTALS = np.dtype(
    _record(
        floats="unserved surplus reserve_shortfall operating_cost fuel violation_hours",
        integers="switches auto_starts",
    )
)


class PlantArrays(NamedTuple):
    units: np.ndarray
    stores: np.ndarray
    power_limits: np.ndarray
    zones: np.ndarray
    flow_factors: np.ndarray
    line_limits: np.ndarray
    generators: int
    min_generators_on: int
    auto_start: bool
    reserve: float
    reserve_largest_unit: bool


@once_for_each
def plant_arrays(grid: Microgrid) -> PlantArrays:
    names, leads = list(grid.members), lead_stores(grid)
    factors = flow_factors(grid)
    zones, zone_of = zones_of(grid, factors, names.index(leads[0]) if leads else len(names) - 1)
    like = {name: names.index(group[0]) for group in grid.like_generators for name in group}
    store_of = {name: row for row, name in enumerate(grid.storage)}
    units = [
        (*unit.traits, zone_of[row], store_of.get(name, -1), like.get(name, row), name in grid.loads, name in leads)
        for row, (name, unit) in enumerate(grid.members.items())
    ]
    return PlantArrays(
        np.array(units, UNIT),
        *store_arrays(list(grid.storage.values()), len(grid.generators)),
        zones,
        factors,
        np.array([line.max_power or math.inf for line in grid.lines.values()]),
        len(grid.generators),
        grid.min_generators_on,
        grid.auto_start,
        float(grid.spinning_reserve),
        grid.reserve_largest_unit,
    )


def store_rows(grid: Microgrid) -> slice:
    return slice(len(grid.generators), len(grid.generators) + len(grid.storage))


def status_of(grid: Microgrid, state: State) -> np.ndarray:
    status, generators = np.zeros(len(plant_arrays(grid).units), STATUS), slice(len(grid.generators))
    status["on"] = True
    status["on"][generators] = [state.on[name] for name in grid.generators]
    status["since"][generators] = [state.hours_since_switch.get(name, math.inf) for name in grid.generators]
    status["meter"][generators] = [
        state.running_hours.get(n, unit.running_hours) for n, unit in grid.generators.items()
    ]
    status["energy"][store_rows(grid)] = [state.energy[name] for name in grid.storage]
    return status


def state_of(grid: Microgrid, status: np.ndarray, time: np.datetime64 | np.ndarray | None) -> State:
    def by_generator(field: str) -> dict:
        return dict(zip(grid.generators, status[field].tolist(), strict=False))

    energy = dict(zip(grid.storage, status["energy"][store_rows(grid)].tolist(), strict=True))
    moment = None if time is None else time.astype("M8[us]").item()
    return State(energy, by_generator("on"), by_generator("since"), by_generator("meter"), moment)


def blank_orders(grid: Microgrid) -> np.ndarray:
    orders = np.zeros(len(plant_arrays(grid).units), ORDER)
    orders["on"] = True
    return orders


def orders_of(grid: Microgrid, decision: Decision) -> np.ndarray:
    names = list(grid.units)
    setpoints = [decision.setpoints.get(name, math.nan) for name in names]
    lacking = [name for name, setpoint in zip(names, setpoints, strict=True) if not math.isfinite(setpoint)]
    if lacking := lacking + [name for name in grid.generators if name not in decision.on]:
        raise ControlError(f"the decision lacks a finite setpoint or a commitment for {', '.join(lacking)}")
    orders = blank_orders(grid)
    orders["setpoint"][: len(names)] = setpoints
    orders["on"][: len(grid.generators)] = [decision.on[name] for name in grid.generators]
    if decision.held:
        orders["held"][: len(names)] = [name in decision.held for name in names]
    if decision.fixed:
        orders["fixed"][: len(names)] = [name in decision.fixed for name in names]
    if grid.storage:
        values = decision.energy_values
        orders["energy_value"][store_rows(grid)] = (
            [values.get(name, 0.0) for name in grid.storage] if values else grid.stored_energy_prices
        )
    return orders


def decision_of(grid: Microgrid, orders: np.ndarray) -> Decision:
    """For orders that let the plant hold its units and lines at their limits, as far as the site allows."""
    names = list(grid.units)
    return Decision(
        dict(zip(grid.generators, orders["on"].tolist(), strict=False)),
        dict(zip(names, orders["setpoint"].tolist(), strict=False)),
        saturating=grid.saturating_droop,
        held=frozenset(name for name, held in zip(names, orders["held"].tolist(), strict=False) if held),
        energy_values=dict(zip(grid.storage, orders["energy_value"][store_rows(grid)].tolist(), strict=True)),
        relieves_lines=True,
    )
