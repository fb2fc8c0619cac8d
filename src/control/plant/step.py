"""One step of the plant under fixed setpoints."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from control.microgrid.grid import Microgrid
from control.plant.arrays import TOTALS, state_of
from control.plant.trials import try_decision
from control.signals import Decision, State


@dataclass(frozen=True)
class Outcome:
    """What one step of the plant did. Powers are means over the step, in the site's power unit.

    Parameters
    ----------
    state
        The state at the end of the step.
    power
        By unit, positive when fed in.
    flow
        By line, positive from its `from_bus`.
    unserved, surplus
        The load that was shed, and the power that no unit could take.
    reserve_shortfall
        The power by which the reserve was missed.
    operating_cost
        In the site's currency, without penalties.
    fuel
        In litres.
    excess, excess_hours
        By generator, store and line: the most power by which it would pass a limit that was to be kept, and the time
        for which it would.
    violation_hours
        The time in which any limit would be passed.
    overridden
        The generators that did not follow the decision: for a minimum time or number, `must_run` or an outage.
    auto_starts
        How many generators the plant started by itself.
    spill
        By store, the inflow that found no room.
    emergency_hours
        The running hours of generators that were `emergency_only`.
    target_shortfall, missed_targets
        The energy that was lacking of targets that fell due, and how many of them lacked over 1 % of their store.
    event_penalty
        What is charged for these two, in the site's currency.
    """

    state: State
    power: Mapping[str, float]
    flow: Mapping[str, float]
    unserved: float
    surplus: float
    reserve_shortfall: float
    operating_cost: float
    fuel: float
    excess: Mapping[str, float]
    excess_hours: Mapping[str, float]
    violation_hours: float
    overridden: tuple[str, ...]
    auto_starts: int = 0
    spill: Mapping[str, float] = field(default_factory=dict)
    emergency_hours: float = 0.0
    target_shortfall: float = 0.0
    missed_targets: int = 0
    event_penalty: float = 0.0


def run_plant(grid: Microgrid, state: State, decision: Decision, values: ArrayLike) -> Outcome:
    """Run the simulated plant under a decision for one step.

    Parameters
    ----------
    grid
        The plant. For one dispatch step, pass `grid.at_step(grid.dispatch_step)`.
    state
        The state at the start of the step.
    decision
        The commitment and the setpoints.
    values
        The loads, the available renewable powers and any other series, in the order of `grid.series` and in the site's
        power unit. With several rows, the plant runs that many finer steps.
    """
    rows = np.atleast_2d(np.asarray(values, dtype=float))
    trial = try_decision(grid, state, decision, rows[None, None])
    status, units, lines, totals = trial.status[0], trial.units[0, 0], trial.lines[0, 0], trial.totals[0]

    def by_unit(names: Mapping[str, object], column: str) -> dict[str, float]:
        return {name: value for name, value in zip(grid.units, units[column].tolist(), strict=False) if name in names}

    def by_line(column: str) -> dict[str, float]:
        return dict(zip(grid.lines, lines[column].tolist(), strict=True))

    limited = {**grid.generators, **grid.storage}
    summed = dict(zip(TOTALS.names or (), totals[0].item(), strict=True))
    del summed["switches"]
    return Outcome(
        state=state_of(grid, status, state.times(grid, 1)),
        power=by_unit(grid.units, "power"),
        flow=by_line("flow"),
        excess=by_unit(limited, "excess") | by_line("excess"),
        excess_hours=by_unit(limited, "excess_hours") | by_line("excess_hours"),
        overridden=tuple(name for name, did in by_unit(grid.generators, "overridden").items() if did),
        spill=by_unit(grid.storage, "spill"),
        **summed,
    )
