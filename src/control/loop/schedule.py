"""What to expect after a decision."""

import numpy as np
import xarray as xr

from control.controllers.rules import LoadFollowing
from control.loop.start import with_instant_starts
from control.microgrid.grid import Microgrid
from control.orders.situation import BAND, spread_over
from control.plant.arrays import state_of, store_rows
from control.plant.trials import try_decision
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State

SCHEDULE_PATHS = 60


def _run_paths(
    grid: Microgrid, state: State, outlook: Outlook, decision: Decision, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The plant's records of its units and its totals, by (path, lead)."""
    # The fan has nothing finer than a step. There, a start at once stands in for what dispatch would do in time.
    plant, leads = with_instant_starts(grid) if grid.can_react else grid, paths.shape[1]
    rest_of_step = plant.at_step(grid.step * (1 - outlook.elapsed / grid.dispatches))
    first = try_decision(rest_of_step, state, decision, paths[:, :1, None], foresees=False)
    units, totals = first.units.repeat(leads, axis=1), first.totals.repeat(leads, axis=1)
    if leads == 1:
        return units, totals
    policy = decision.policy or LoadFollowing(grid, ControlSettings()).decide(state, outlook).policy
    assert policy is not None
    for row, path in enumerate(paths):
        then = state_of(grid, first.status[row], state.times(rest_of_step, 1))
        for lead in range(1, leads):
            step = try_decision(plant, then, policy(then, path[:lead]), path[None, None, None, lead], foresees=False)
            units[row, lead], totals[row, lead] = step.units[0, 0], step.totals[0, 0]
            then = state_of(grid, step.status[0], then.times(grid, 1))
    return units, totals


def expected_schedule(grid: Microgrid, state: State, outlook: Outlook, decision: Decision, steps: int) -> xr.Dataset:
    """Run paths of the fan through the plant: first under the decision, then as its controller expects to go on.

    Parameters
    ----------
    grid, state, outlook
        What the controller decided from.
    decision
        What it decided. Without a `policy`, load following takes the later steps.
    steps
        How many steps to look ahead.

    Returns
    -------
    By `lead`: each unit's `power`, each store's `energy`, `net_load`, `unserved`, `surplus` and `reserve_shortfall`, in
    the site's units. Their `band` is the 5 % quantile, the mean and the 95 % quantile. `on` is a probability.
    """
    outlook = outlook.matched(grid)
    fan = outlook.fan[:, :steps]
    net_load = fan @ grid.net_load_signs
    half_gap = 0.5 / SCHEDULE_PATHS
    paths = fan[spread_over(np.argsort(net_load.sum(axis=1), kind="stable"), half_gap, 1 - half_gap, SCHEDULE_PATHS)]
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
