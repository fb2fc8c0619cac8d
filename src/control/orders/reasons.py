"""A sentence on why generators start, stop or stay as they are."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from control.microgrid.grid import Microgrid
from control.microgrid.priority import constant_setpoints
from control.plant.arrays import store_rows
from control.plant.trials import try_decision
from control.signals import Decision, Outlook, State

ROUNDED_TO = "5min"


def explain(grid: Microgrid, state: State, outlook: Outlook, decision: Decision) -> str:
    started = [name for name, on in decision.on.items() if on and not state.on[name]]
    stopped = [name for name, on in decision.on.items() if state.on[name] and not on]
    running = [name for name, on in decision.on.items() if on]
    if not grid.generators:
        return f"There is no generator to switch: {_lasting(grid, state, outlook, [])}."
    if started:
        action = f"Start {_listed(started)} now" + (f", and stop {_listed(stopped)}" if stopped else "")
        if stopped and any(grid.generators[name].start_time for name in started):
            action += f" once {_listed(started)} can take load"
        if all(state.forced(grid, name) for name in started):
            return f"{action}: {'it' if len(started) == 1 else 'they'} must always run."
        before = [name for name, on in state.on.items() if on and state.forced(grid, name) is not False]
        if len(before) < len(running) <= grid.min_generators_on:
            return f"{action}: at least {grid.min_generators_on} must run."
        if shortage := _shortage(grid, state, outlook, before):
            return f"{action}: {shortage}."
        return f"{action}: {'that costs less' if stopped else 'that keeps power in hand, or costs less than waiting'}."
    if stopped:
        if all(state.forced(grid, name) is False for name in stopped):
            return f"Stop {_listed(stopped)} now, for an outage."
        return f"Stop {_listed(stopped)} now: {_lasting(grid, state, outlook, running)}."
    if not running:
        return f"Keep the generators off: {_lasting(grid, state, outlook, [])}."
    if all(state.forced(grid, name) for name in running):
        return f"Keep {_listed(running)} running: a stop is not allowed now."
    shortage = _shortage(grid, state, outlook, [name for name in running if state.forced(grid, name)])
    return f"Keep {_listed(running)} running: {shortage or 'that keeps power in hand, or saves a start later'}."


def _listed(names: list[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def _shortage(grid: Microgrid, state: State, outlook: Outlook, running: list[str]) -> str | None:
    found = _first_shortage(grid, state, outlook, running)
    return found and f"otherwise {found[1]} {_when(grid, state, found[0])}"


def _lasting(grid: Microgrid, state: State, outlook: Outlook, running: list[str]) -> str:
    if found := _first_shortage(grid, state, outlook, running):
        return f"more power will be needed {_when(grid, state, found[0])}"
    return f"the other units should carry the load as far as the forecast reaches, {_ahead(grid, outlook):g} h"


def _ahead(grid: Microgrid, outlook: Outlook) -> float:
    return round(outlook.fan.shape[1] * grid.hours - outlook.elapsed * grid.dispatch_hours, 1)


def _first_shortage(grid: Microgrid, state: State, outlook: Outlook, running: list[str]) -> tuple[float, str] | None:
    """In how many hours what goes wrong, with these generators at full power and the forecast's mean."""
    plant = grid.model_copy(update={"auto_start": False, "min_generators_on": 0})
    on = {name: name in running for name in grid.generators}
    orders = Decision(on, constant_setpoints(grid, generators_first=True), saturating=True, relieves_lines=True)
    ready, mean = replace(state, on=on, hours_since_switch={}), outlook.fan.mean(axis=0)
    trial = try_decision(plant, ready, orders, mean[None, :, None])
    totals = trial.totals[0]
    wrong = np.flatnonzero(totals["unserved"] + totals["reserve_shortfall"] + totals["violation_hours"])
    if not len(wrong):
        return None
    lead = int(wrong[0])
    hours, unserved = lead * grid.hours - outlook.elapsed * grid.dispatch_hours, float(totals["unserved"][lead])
    if not unserved:
        is_overloaded = totals["violation_hours"][lead]
        return hours, "a line would be overloaded" if is_overloaded else "the reserve would fall short"
    empty = {
        name: max(float(result["power"]), 0.0)
        for (name, unit), result in zip(grid.storage.items(), trial.units[0, lead, store_rows(grid)], strict=True)
        if unit.max_discharge and result["energy"] <= unit.min_energy + 1e-6 * unit.max_energy
    }
    hours = max(hours, 0.0) + grid.hours * sum(empty.values()) / (sum(empty.values()) + unserved)
    if not empty:
        return hours, "load would go unserved"
    return hours, f"{_listed(list(empty))} would reach {'its floor' if len(empty) == 1 else 'their floors'}"


def _when(grid: Microgrid, state: State, hours: float) -> str:
    if hours < 0.05:
        return "at once"
    if state.time is None:
        return f"in about {hours:.1f} hours"
    moment = pd.Timestamp(state.time + timedelta(hours=hours), tz="UTC").round(ROUNDED_TO)
    return f"at about {moment.tz_convert(grid.timezone):%H:%M}"
