"""A microgrid, its state and a decision as the plain arrays that compiled functions take.

The plant's functions share these arguments. Each array has a row for each member, in the order of `Microgrid.members`:
the generators first, then the stores and the other units, and the loads last.

    plant      `PlantArrays`: what never changes
    status     records of `STATUS`: the state, which the functions move on
    commands   records of `COMMAND`: the decision
    offers     (member, field): the limits and prices of the moment, from `Microgrid.conditions`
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


def _record(*fields: tuple[str, type]) -> np.dtype:
    return np.dtype(list(fields), align=True)


UNIT = _record(
    *Traits.__annotations__.items(),
    ("zone", int),  # its row in `PlantArrays.zones`
    ("store", int),  # its row in `PlantArrays.stores`, or -1
    ("like", int),  # the first generator that is like it
    ("is_load", bool),
    ("is_lead", bool),  # one of the stores that take the swings (`lead_stores`)
)

STATUS = _record(
    # The state.
    ("energy", float),
    ("since", float),  # hours since a generator last switched
    ("meter", float),  # its running hours
    ("on", bool),
    # Worked out anew in each plant step.
    ("low", float),
    ("high", float),
    ("setpoint", float),
    ("gain", float),  # of its droop; zero while it is held
    ("power", float),
    ("beyond", float),  # how far droop would drive it past a limit
    ("fixed", bool),
    # Worked out anew whenever generators are chosen.
    ("out", bool),  # out of service
    ("must_run", bool),
    ("free", bool),  # allowed to switch
    ("chosen", bool),  # to run
    ("best", bool),  # in the best set that has been tried
    ("stopping", bool),  # to stop once the starting generators take load
    ("automatic", bool),  # started by the plant
)

COMMAND = _record(("setpoint", float), ("energy_value", float), ("on", bool), ("held", bool), ("fixed", bool))
"""One unit's part of a `Decision`, which explains the fields."""

# What a dispatch step did. Powers are means over the step, and the state is that at its end. `Outcome` says more.
UNIT_RESULT = _record(
    *((name, float) for name in ("power", "setpoint", "energy", "since", "meter", "excess", "excess_hours", "spill")),
    ("starts", int),
    *((name, bool) for name in ("on", "held", "overridden")),
)
LINE_RESULT = _record(("flow", float), ("excess", float), ("excess_hours", float), ("now", float))
TOTALS = _record(
    *((name, float) for name in ("unserved", "surplus", "reserve_shortfall", "operating_cost", "fuel")),
    ("violation_hours", float),
    *((name, float) for name in ("emergency_hours", "target_shortfall", "event_penalty")),
    ("missed_targets", int),
    ("switches", int),
    ("auto_starts", int),
)


class PlantArrays(NamedTuple):
    """What never changes about a microgrid."""

    units: np.ndarray
    """A record of `UNIT` for each member."""
    stores: np.ndarray
    power_limits: np.ndarray
    """This and `stores` come from `store_arrays`."""
    zones: np.ndarray
    flow_factors: np.ndarray
    """This and `zones` come from `network.py`."""
    line_limits: np.ndarray
    generators: int
    """How many there are."""
    auto_start: bool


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
        grid.auto_start,
    )


def store_rows(grid: Microgrid) -> slice:
    """Where the stores stand among the members."""
    return slice(len(grid.generators), len(grid.generators) + len(grid.storage))


def status_of(grid: Microgrid, state: State) -> np.ndarray:
    """A state as records of `STATUS`."""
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
    """Records of `STATUS` as the state at a time."""

    def by_generator(field: str) -> dict:
        return dict(zip(grid.generators, status[field].tolist(), strict=False))

    energy = dict(zip(grid.storage, status["energy"][store_rows(grid)].tolist(), strict=True))
    moment = None if time is None else time.astype("M8[us]").item()
    return State(energy, by_generator("on"), by_generator("since"), by_generator("meter"), moment)


def blank_commands(grid: Microgrid) -> np.ndarray:
    commands = np.zeros(len(plant_arrays(grid).units), COMMAND)
    commands["on"] = True
    return commands


def commands_of(grid: Microgrid, decision: Decision) -> np.ndarray:
    """A decision as records of `COMMAND`."""
    names = list(grid.units)
    setpoints = [decision.setpoints.get(name, math.nan) for name in names]
    lacking = [name for name, setpoint in zip(names, setpoints, strict=True) if not math.isfinite(setpoint)]
    if lacking := lacking + [name for name in grid.generators if name not in decision.on]:
        raise ControlError(f"the decision lacks a finite setpoint or a commitment for {', '.join(lacking)}")
    commands = blank_commands(grid)
    commands["setpoint"][: len(names)] = setpoints
    commands["on"][: len(grid.generators)] = [decision.on[name] for name in grid.generators]
    if decision.held:
        commands["held"][: len(names)] = [name in decision.held for name in names]
    if decision.fixed:
        commands["fixed"][: len(names)] = [name in decision.fixed for name in names]
    if grid.storage:
        values = decision.energy_values
        commands["energy_value"][store_rows(grid)] = (
            [values.get(name, 0.0) for name in grid.storage] if values else grid.stored_energy_prices
        )
    return commands


def decision_of(grid: Microgrid, commands: np.ndarray) -> Decision:
    """Records of `COMMAND` as a decision, under which the plant watches its lines, and saturates if the site may."""
    names = list(grid.units)
    return Decision(
        dict(zip(grid.generators, commands["on"].tolist(), strict=False)),
        dict(zip(names, commands["setpoint"].tolist(), strict=False)),
        saturating=grid.saturating_droop,
        held=frozenset(name for name, held in zip(names, commands["held"].tolist(), strict=False) if held),
        energy_values=dict(zip(grid.storage, commands["energy_value"][store_rows(grid)].tolist(), strict=True)),
        relieves_lines=True,
    )
