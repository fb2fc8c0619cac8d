"""A decision as orders that a plant's own controller accepts, and a plant that follows nothing else."""

from dataclasses import replace
from typing import Any

import numpy as np

from control.controllers.protocol import Controller, check_inputs
from control.microgrid.conditions import HIGHEST, LOWEST
from control.microgrid.grid import KINDS, Microgrid
from control.microgrid.roles import lead_stores
from control.orders.reasons import explain
from control.plant.step import run_plant
from control.signals import Decision, Outlook, Readings, State

Orders = dict[str, Any]
NUDGE = 0.05
"""The change of load, as a share, by which the unit that moves first is found."""


def orders_for(grid: Microgrid, state: State, outlook: Outlook, decision: Decision) -> Orders:
    """Plain values by kind and unit, with every power within its unit's limits. The manual gives the keys.

    `levels` says at which stored energy to start or stop generators until the next plan, and `why` is a sentence.
    """
    outlook = check_inputs(grid, state, outlook)
    reacts = grid.dispatches > 1 and outlook.readings is not None
    expected = outlook.readings.values[-1] if outlook.readings and reacts else outlook.fan[:, 0].mean(axis=0)
    levels = []
    for trigger in decision.triggers() if decision.triggers else ():
        stored = sum(state.energy[name] for name in trigger.storage)
        levels.append(
            {
                "storage": list(trigger.storage),
                "when": "below" if trigger.falling else "above",
                "energy": trigger.energy,
                "start": [name for name, on in trigger.then.on.items() if on and not decision.on[name]],
                "stop": [name for name, on in trigger.then.on.items() if decision.on[name] and not on],
                "then": _by_unit(
                    grid, _shifted(grid, state, trigger.storage, trigger.energy - stored), trigger.then, expected
                ),
            }
        )
    why = explain(grid, state, outlook, decision)
    return {**_by_unit(grid, state, decision, expected), "levels": levels, "why": why}


def _shifted(grid: Microgrid, state: State, names: tuple[str, ...], change: float) -> State:
    usable = sum(grid.storage[name].usable_energy for name in names)
    moved = {name: state.energy[name] + change * grid.storage[name].usable_energy / usable for name in names}
    return replace(state, energy={**state.energy, **moved})


def _by_unit(grid: Microgrid, state: State, decision: Decision, expected: np.ndarray) -> Orders:
    """Each power is the one at which the unit would settle if the series came as expected."""
    steady = grid.at_step(grid.dispatch_step or grid.step).model_copy(update={"auto_start": False})
    ready, nudge = replace(state, on=decision.on, hours_since_switch={}), 1 + NUDGE * (grid.net_load_signs > 0)
    settled, higher, lower = (run_plant(steady, ready, decision, expected * nudge**side).power for side in (0, 1, -1))
    limits = dict(zip(grid.members, steady.conditions(expected, state.time).offers(), strict=True))
    moved = {name: higher[name] - lower[name] for name, unit in grid.units.items() if not unit.traits.is_capped}
    following = _following(grid, decision, moved)

    def order(name: str) -> dict[str, Any]:
        unit, mode = grid.units[name], "follow" if name in following else "power"
        if unit.traits.is_capped:
            cap = unit.traits.rating if unit.droop_gain and name not in decision.held else decision.setpoints[name]
            return {"cap": float(np.clip(cap, 0, unit.traits.rating))}
        power = float(np.clip(settled[name], limits[name][LOWEST], limits[name][HIGHEST])) + 0.0
        if name in grid.generators:
            return {"run": True, "mode": mode, "power": power} if decision.on[name] else {"run": False, "power": 0.0}
        return {"mode": mode, "power": power}

    return {_table(kind): {name: order(name) for name in getattr(grid, kind)} for kind in KINDS}


def _following(grid: Microgrid, decision: Decision, moved: dict[str, float]) -> list[str]:
    """The units that take the swings. Where all are held, a plant is told of the one that would move first."""
    running = [name for name in grid.generators if decision.on[name]]
    movers = [name for name in grid.units if name in moved and moved[name] == max(moved.values()) > 0]
    candidates = (
        [name for name in grid.storage if name not in decision.held],
        [name for name in running if name not in decision.held],
        running if set(movers) & set(running) else movers,
        running,
        lead_stores(grid),
    )
    return next((names for names in candidates if names), [])


def _table(kind: str) -> str:
    return kind.removesuffix("s")


def decision_from(grid: Microgrid, orders: Orders) -> Decision:
    """What a plant makes of orders. When the units that follow are at their limits, the others help, cheapest first."""
    by_name = {name: order for kind in KINDS for name, order in orders[_table(kind)].items()}
    return Decision(
        {name: by_name[name]["run"] for name in grid.generators},
        {name: order.get("cap", order.get("power")) for name, order in by_name.items()},
        saturating=grid.saturating_droop,
        held=frozenset(name for name, order in by_name.items() if order.get("mode") != "follow"),
        relieves_lines=True,
    )


class OrdersOnly:
    """A plant that hears from a controller once a step, and in between acts only on the levels in its orders."""

    def __init__(self, grid: Microgrid, controller: Controller) -> None:
        self.grid, self.controller = grid, controller
        self.leads, self.tree_recipe = controller.leads, controller.tree_recipe
        self.sees_future = controller.sees_future

    def decide(self, state: State, outlook: Outlook) -> Decision:
        orders = orders_for(self.grid, state, outlook, self.controller.decide(state, outlook))
        standing, waiting = decision_from(self.grid, orders), list(orders["levels"])

        def dispatch(now: State, readings: Readings, elapsed: int) -> Decision:
            nonlocal standing
            standing = standing.keeping_automatic_starts(self.grid, now)
            for level in waiting:
                side = -1 if level["when"] == "below" else 1
                if side * (sum(now.energy[name] for name in level["storage"]) - level["energy"]) >= -1e-9:
                    then = decision_from(self.grid, level["then"])
                    if all(now.forced(self.grid, name) in (None, on) for name, on in then.on.items()):
                        standing = then
                        waiting.clear()
            return standing

        return replace(standing, dispatch=dispatch)
