"""One step of the plant under fixed setpoints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.plant.battery import energy_after, power_range
from control.plant.costs import cost_rate, fuel_rate, switching_cost
from control.plant.droop import share
from control.plant.flow import line_flows
from control.signals import Decision, State

# Passing a limit by less than this share of the rating is the solver's rounding.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Outcome:
    """What a step did. Powers are means over the step."""

    state: State
    power: Mapping[str, float]
    flow: Mapping[str, float]
    unserved: float
    surplus: float
    reserve_shortfall: float
    operating_cost: float
    fuel: float
    excess: Mapping[str, float]
    """By generator, storage unit and line: the most power by which it would pass a limit that was to be kept."""
    excess_hours: Mapping[str, float]
    violation_hours: float
    """The time in which any limit would be passed."""
    overridden: tuple[str, ...]
    """Generators that did not follow the commitment, because of a minimum time, must-run or an outage."""


@dataclass(frozen=True)
class _Instant:
    power: dict[str, float]
    flow: dict[str, float]
    excess: dict[str, float]
    unserved: float
    surplus: float
    headroom: float


def run_plant(grid: Microgrid, state: State, decision: Decision, values: ArrayLike) -> Outcome:
    """Apply a decision for one step.

    `values` holds the loads and the available renewable powers in the order of `grid.series`. With several rows,
    the plant runs that many finer steps.
    """
    rows = np.atleast_2d(np.asarray(values, dtype=float))
    _check(grid, state, decision, rows)
    forced = {name: state.forced(grid, name) for name in grid.generators}
    on = {name: bool(decision.on[name] if must is None else must) for name, must in forced.items()}
    hours = grid.hours / len(rows)
    energy, cost, fuel, instants = dict(state.energy), switching_cost(grid, state.on, on), 0.0, []
    for row in rows.tolist():
        now = _balance(grid, energy, on, decision, dict(zip(grid.series, row, strict=True)), hours)
        energy = {name: energy_after(unit, energy[name], now.power[name], hours) for name, unit in grid.storage.items()}
        cost += hours * cost_rate(grid, on, decision.setpoints, now.power, energy)
        fuel += hours * fuel_rate(grid, on, now.power)
        instants.append(now)

    since = {
        name: grid.hours + (state.hours_since_switch.get(name, math.inf) if on[name] == state.on[name] else 0.0)
        for name in on
    }
    count, first = len(instants), instants[0]
    return Outcome(
        state=State(energy, on, since),
        power={name: sum(now.power[name] for now in instants) / count for name in first.power},
        flow={name: sum(now.flow[name] for now in instants) / count for name in first.flow},
        unserved=sum(now.unserved for now in instants) / count,
        surplus=sum(now.surplus for now in instants) / count,
        reserve_shortfall=sum(max(grid.spinning_reserve - now.headroom, 0.0) for now in instants) / count,
        operating_cost=cost,
        fuel=fuel,
        excess={name: max(now.excess[name] for now in instants) for name in first.excess},
        excess_hours={name: hours * sum(now.excess[name] > 0 for now in instants) for name in first.excess},
        violation_hours=hours * sum(any(now.excess.values()) for now in instants),
        overridden=tuple(name for name in on if on[name] != decision.on[name]),
    )


def _check(grid: Microgrid, state: State, decision: Decision, rows: np.ndarray) -> None:
    state.check(grid)
    if rows.ndim != 2 or rows.shape[1] != len(grid.series) or not np.isfinite(rows).all():
        raise ControlError(f"the plant needs finite values for {', '.join(grid.series)}, but got {rows.tolist()}")
    lacking = [name for name in grid.units if not math.isfinite(decision.setpoints.get(name, math.nan))]
    if lacking := lacking + [name for name in grid.generators if name not in decision.on]:
        raise ControlError(f"the decision lacks a finite setpoint or a commitment for {', '.join(lacking)}")


def _balance(
    grid: Microgrid,
    energy: Mapping[str, float],
    on: Mapping[str, bool],
    decision: Decision,
    given: Mapping[str, float],
    hours: float,
) -> _Instant:
    """Share the load among the units at one instant (Pratap et al. 2026, eqs. 2 to 5)."""
    # One row a unit: droop gain, lowest and highest power, rating.
    table = [
        (unit.droop_gain, unit.min_power, unit.max_power, unit.max_power) if on[name] else (0, 0, 0, unit.max_power)
        for name, unit in grid.generators.items()
    ]
    table += [
        (unit.droop_gain, *power_range(unit, energy[name], hours), unit.max_discharge)
        for name, unit in grid.storage.items()
    ]
    forming = len(table)
    table += [
        (unit.droop, 0, min(max(given[name], 0), unit.max_power), unit.max_power)
        for name, unit in grid.renewables.items()
    ]
    gain, lowest, highest, rating = np.array(table, dtype=float).reshape(-1, 4).T
    names = list(grid.units)
    setpoint = np.array([decision.setpoints[name] for name in names], dtype=float)
    demand = sum(given[name] for name in grid.loads)

    power = share(setpoint, gain, lowest, highest, demand)
    rounding = 1e-9 * (rating.sum() + abs(demand))
    renewable = power[forming:].sum()
    if renewable > 0 and power.sum() > demand + rounding:
        power[forming:] *= max(1 - (power.sum() - demand) / renewable, 0)
    missing = float(demand - power.sum()) if abs(demand - power.sum()) > rounding else 0.0

    beyond = np.zeros(len(names))
    if not decision.saturating:
        slack = np.where((np.arange(len(names)) < forming) & (gain > 0), 1e3 * (rating.sum() + abs(demand)), 0)
        unsaturated = share(setpoint, gain, lowest - slack, highest + slack, demand)
        beyond = np.abs(unsaturated - np.clip(unsaturated, lowest, highest))
    excess = dict(zip(names[:forming], np.where(beyond > TOLERANCE * rating, beyond, 0).tolist(), strict=False))

    by_unit = dict(zip(names, power.tolist(), strict=True))
    # Shedding, and the dumping of a surplus, fall on the loads in proportion.
    weight = {name: abs(given[name]) + 1e-12 for name in grid.loads}
    drawn = {name: given[name] - missing * weight[name] / sum(weight.values()) for name in grid.loads}
    flow = line_flows(grid, by_unit | {name: -value for name, value in drawn.items()})
    for name, line in grid.lines.items():
        limit = line.max_power or math.inf
        excess[name] = abs(flow[name]) - limit if abs(flow[name]) > limit * (1 + TOLERANCE) else 0.0
    headroom = float((highest - power)[:forming].sum())
    return _Instant(by_unit, flow, excess, max(missing, 0.0), max(-missing, 0.0), headroom)
