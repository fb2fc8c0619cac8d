"""Sum up a way of dispatching as levels of stored energy, for a plant that hears only from each plan.

The controller is asked what it would do at other charges: first at levels from the present charge to empty and to
full, and then by bisection between the last charge at which it keeps its generators and the first at which it does not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from control.microgrid.grid import Microgrid
from control.microgrid.roles import lead_stores
from control.signals import Decision, State, Trigger

SCANNED_LEVELS = 20
"""From empty to full."""
NEAR_LEVELS = 4
"""Beyond so many levels from the present charge, which a store seldom passes in a step, only every eighth is tried."""
PRECISION = 0.001
"""Of the usable energy."""


def find_triggers(
    grid: Microgrid, state: State, decision: Decision, dispatch: Callable[[State], Decision]
) -> list[Trigger]:
    """The nearest level below the present one at which `dispatch` adds power, and above it at which it sheds some."""
    names = lead_stores(grid)
    if not names or not grid.generators:
        return []
    empty, usable = np.array([(grid.storage[name].min_energy, grid.storage[name].usable_energy) for name in names]).T
    present = float(np.clip((sum(state.energy[name] for name in names) - empty.sum()) / usable.sum(), 0, 1))
    # By the time that a level is met, the decision has stood for a while.
    since = {
        name: grid.hours / 2 + (state.hours_since_switch.get(name, np.inf) if on == state.on[name] else 0.0)
        for name, on in decision.on.items()
    }

    def capacity(orders: Decision) -> float:
        return sum(unit.max_power for name, unit in grid.generators.items() if orders.on[name])

    def change_at(fill: float, side: int) -> Decision | None:
        energy = {**state.energy, **dict(zip(names, (empty + fill * usable).tolist(), strict=True))}
        then = dispatch(replace(state, energy=energy, on=decision.on, hours_since_switch=since))
        return then if side * (capacity(then) - capacity(decision)) < 0 else None

    triggers = []
    for side, end in ((-1, 0.0), (1, 1.0)):
        near, levels = present, np.linspace(present, end, 2 + int(SCANNED_LEVELS * abs(end - present)))[1:].tolist()
        for far in dict.fromkeys([*levels[:NEAR_LEVELS], *levels[7::8], end]):
            if then := change_at(far, side):
                while abs(far - near) > PRECISION:
                    middle = (near + far) / 2
                    near, far, then = (
                        (near, middle, found) if (found := change_at(middle, side)) else (middle, far, then)
                    )
                triggers.append(Trigger(tuple(names), float(empty.sum() + far * usable.sum()), side < 0, then))
                break
            near = far
    return triggers
