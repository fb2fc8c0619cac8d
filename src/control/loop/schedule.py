"""What to expect after a decision, and whether it is fit to give out."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import xarray as xr

from control.controllers.rules import LoadFollowing
from control.microgrid.grid import Microgrid
from control.plant.arrays import state_of, store_rows
from control.plant.trials import try_decision
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State

SCHEDULE_PATHS = 60
CHECKED_PATHS = 25
BAND = (0.05, 0.95)
FAULTS = (
    "up to {:.4g} of load may go unserved",
    "a limit may be passed by up to {:.4g}",
    "the reserve may be missed by up to {:.4g}",
    "there may be a surplus of up to {:.4g} that no unit can take",
)


def _spread_over(order: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    return order[np.unique(np.round(np.linspace(low, high, count) * (len(order) - 1)).astype(int))]


def _whole_steps(grid: Microgrid) -> Microgrid:
    """The fan has nothing finer than a step. There, a start at once stands in for what dispatch would do in time."""
    if not grid.can_react:
        return grid
    ready = {name: unit.model_copy(update={"start_time": timedelta(0)}) for name, unit in grid.generators.items()}
    return grid.model_copy(update={"auto_start": True, "generators": ready})


def _run_paths(
    grid: Microgrid, state: State, outlook: Outlook, decision: Decision, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The plant's records of its units and its totals, by (path, lead)."""
    plant, leads = _whole_steps(grid), paths.shape[1]
    rest_of_step = plant.at_step(grid.step * (1 - outlook.elapsed / grid.dispatches))
    first = try_decision(rest_of_step, state, decision, paths[:, :1, None])
    units, totals = first.units.repeat(leads, axis=1), first.totals.repeat(leads, axis=1)
    if leads == 1:
        return units, totals
    policy = decision.policy or LoadFollowing(grid, ControlSettings()).decide(state, outlook).policy
    assert policy is not None
    for row, path in enumerate(paths):
        then = state_of(grid, first.status[row], state.times(rest_of_step, 1))
        for lead in range(1, leads):
            step = try_decision(plant, then, policy(then, path[:lead]), path[None, None, None, lead])
            units[row, lead], totals[row, lead] = step.units[0, 0], step.totals[0, 0]
            then = state_of(grid, step.status[0], then.times(grid, 1))
    return units, totals


def expected_schedule(grid: Microgrid, state: State, outlook: Outlook, decision: Decision, steps: int) -> xr.Dataset:
    """Run paths of the fan through the plant: first under the decision, then as its controller expects to go on.

    Bands are the 5 % quantile, the mean and the 95 % quantile. `on` is a probability.
    """
    outlook = outlook.matched(grid)
    fan = outlook.fan[:, :steps]
    net_load = fan @ grid.net_load_signs
    half_gap = 0.5 / SCHEDULE_PATHS
    paths = fan[_spread_over(np.argsort(net_load.sum(axis=1), kind="stable"), half_gap, 1 - half_gap, SCHEDULE_PATHS)]
    units, totals = _run_paths(grid, state, outlook, decision, paths)

    def bands(values: np.ndarray) -> np.ndarray:
        low, high = np.quantile(values, BAND, axis=0) if values.size else (values[0], values[0])
        return np.stack([low, values.mean(axis=0), high], axis=-1)

    variables = {
        "power": (("lead", "unit", "band"), bands(units["power"][..., : len(grid.units)])),
        "energy": (("lead", "storage", "band"), bands(units["energy"][..., store_rows(grid)])),
        **{name: (("lead", "band"), bands(totals[name])) for name in ("unserved", "surplus", "reserve_shortfall")},
        "net_load": (("lead", "band"), bands(net_load)),
        "on": (("lead", "generator"), units["on"][..., : len(grid.generators)].mean(axis=0)),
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
    outlook = outlook.matched(grid)
    plant, trials = grid.at_step(grid.dispatch_step or grid.step), _trials(grid, outlook)

    def faults(candidate: Decision) -> tuple[float, ...]:
        units, lines, totals, _ = try_decision(plant, state, candidate, trials[:, None, None])
        excess = np.append(units["excess"][..., : len(grid.generators) + len(grid.storage)], lines["excess"])
        found = totals["unserved"], excess, totals["reserve_shortfall"], totals["surplus"]
        return int(units["overridden"][0].sum()), *(float(amounts.max(initial=0.0)) for amounts in found)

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
    for amount, fault in zip(found[1:], FAULTS, strict=True):
        if amount > 0:
            reasons.append(f"{fault.format(amount)} within the forecast's 90 % band")
    return decision, reasons


def _trials(grid: Microgrid, outlook: Outlook) -> np.ndarray:
    """Series over the likely range of the time that the decision stands for."""
    paths = outlook.fan[:, 0]
    trials = paths[_spread_over(np.argsort(paths @ grid.net_load_signs, kind="stable"), *BAND, CHECKED_PATHS)]
    if grid.dispatches == 1 or outlook.readings is None:
        return trials
    latest, stale, mean = outlook.readings.values[-1], outlook.readings.stale, paths.mean(axis=0)
    near = np.maximum(latest + (trials - mean) / grid.dispatches**0.5, np.minimum(paths.min(axis=0), 0))
    return near if stale is None else np.where(stale, trials, near)
