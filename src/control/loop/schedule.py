"""What to expect after a decision, and whether it is fit to give out."""

from dataclasses import replace

import numpy as np
import xarray as xr

from control.controllers.rules import LoadFollowing
from control.microgrid.grid import Microgrid
from control.plant.step import run_plant
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State

SCHEDULE_PATHS = 60
CHECKED_PATHS = 25
BAND = (0.05, 0.95)


def _spread_over(order: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    return order[np.unique(np.round(np.linspace(low, high, count) * (len(order) - 1)).astype(int))]


def expected_schedule(grid: Microgrid, state: State, outlook: Outlook, decision: Decision, steps: int) -> xr.Dataset:
    """Run paths of the fan through the plant: first under the decision, then as its controller expects to go on.

    Bands are the 5 % quantile, the mean and the 95 % quantile. `on` is a probability.
    """
    fan = outlook.fan[:, :steps]
    net_load = fan @ grid.net_load_signs
    half_gap = 0.5 / SCHEDULE_PATHS
    paths = fan[_spread_over(np.argsort(net_load.sum(axis=1), kind="stable"), half_gap, 1 - half_gap, SCHEDULE_PATHS)]
    policy = decision.policy or LoadFollowing(grid, ControlSettings()).decide(state, outlook).policy
    assert policy is not None
    runs = []
    for path in paths:
        run = [run_plant(grid, state, decision, path[0])]
        for lead in range(1, len(path)):
            run.append(run_plant(grid, run[-1].state, policy(run[-1].state, path[:lead]), path[lead]))
        runs.append(run)

    def bands(by_path: object) -> np.ndarray:
        values = np.asarray(by_path, dtype=float)
        low, high = np.quantile(values, BAND, axis=0) if values.size else (values[0], values[0])
        return np.stack([low, values.mean(axis=0), high], axis=-1)

    on = np.array([[list(step.state.on.values()) for step in run] for run in runs], dtype=float)
    variables = {
        "power": (("lead", "unit", "band"), bands([[list(step.power.values()) for step in run] for run in runs])),
        "energy": (
            ("lead", "storage", "band"),
            bands([[list(step.state.energy.values()) for step in run] for run in runs]),
        ),
        "unserved": (("lead", "band"), bands([[step.unserved for step in run] for run in runs])),
        "net_load": (("lead", "band"), bands(net_load)),
        "on": (("lead", "generator"), on.mean(axis=0)),
    }
    names = {
        "unit": [*grid.units],
        "storage": [*grid.storage],
        "generator": [*grid.generators],
        "band": ["low", "mean", "high"],
    }
    coords = {dimension: np.array(labels, dtype=str) for dimension, labels in names.items()}
    return xr.Dataset(variables, {**coords, "lead": np.arange(fan.shape[1])})


def verify_decision(
    grid: Microgrid, state: State, outlook: Outlook, decision: Decision, settings: ControlSettings | None = None
) -> tuple[Decision, list[str]]:
    """Try a decision on the plant over the next step's likely range. Returns the one to give out, and what is amiss.

    An optimiser's decision stands, as it would in a replay, unless it is a time-out's or breaks a minimum time, and
    load following then does better.
    """
    settings = settings or ControlSettings()
    next_step = outlook.fan[:, 0]
    order = np.argsort(next_step @ grid.net_load_signs, kind="stable")
    trials = next_step[_spread_over(order, *BAND, CHECKED_PATHS)]

    def faults(candidate: Decision) -> tuple[int, float, float]:
        outcomes = [run_plant(grid, state, candidate, values) for values in trials]
        passed = max(max(outcome.excess.values(), default=0.0) for outcome in outcomes)
        return len(outcomes[0].overridden), max(outcome.unserved for outcome in outcomes), passed

    reasons = []
    for name, unit in grid.storage.items():
        margin = 1e-6 * unit.max_energy
        if not unit.min_energy - margin <= state.energy[name] <= unit.max_energy + margin:
            limits = f"{unit.min_energy:g} to {unit.max_energy:g}"
            reasons.append(f"the stored energy of {name}, {state.energy[name]:g}, is outside its limits of {limits}")
    if decision.fallback:
        reasons.append(f"load following took the step, because {decision.fallback}")
    elif decision.timed_out:
        reasons.append("the solver timed out, so this is the best solution that it had found")

    found = faults(decision)
    if any(found) and (decision.timed_out or found[0]):
        rule = LoadFollowing(grid, settings).decide(state, outlook)
        if (with_rule := faults(rule)) < found:
            reasons.append("the optimiser's decision failed on the plant, so load following took the step")
            decision, found = replace(rule, fallback=reasons[-1], timed_out=decision.timed_out), with_rule
    _, unserved, passed = found
    if unserved > 0:
        reasons.append(f"up to {unserved:.4g} of load may go unserved within the forecast's 90 % band")
    if passed > 0:
        reasons.append(f"a limit may be passed by up to {passed:.4g} within the forecast's 90 % band")
    return decision, reasons
