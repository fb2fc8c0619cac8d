"""The least cost of a whole period, for one who knows it in advance."""

import time

import numpy as np
import xarray as xr

from control.controllers.mpc import TreeMpc
from control.controllers.protocol import require_load_and_supply
from control.controllers.rules import balanced_setpoints
from control.dynamic.known_future import KnownFuture, is_exact_for
from control.errors import ControlError
from control.loop.replay import measured_values, run_loop
from control.loop.summary import summarise
from control.microgrid.grid import Microgrid
from control.model.formulation import Formulation
from control.model.lower_bound import proven_bound
from control.model.objective import tie_break_price
from control.model.optimiser import NoPlan
from control.model.plan import Plan
from control.settings import ControlSettings
from control.signals import Decision, State
from scenarios import ScenarioTree

WINDOW = 96
# A limit on nodes, unlike one on time, gives the same answer on every machine.
SEARCH = {"mip_max_nodes": 300}


def solve_hindsight(
    grid: Microgrid, actual: xr.DataArray, settings: ControlSettings | None = None, state: State | None = None
) -> xr.Dataset:
    """The results, as of `replay`, of the operation with the least `cost` that keeps the limits.

    Two more variables say how low any operation could get: `bound` for `cost`, and `adjusted_bound` for
    `adjusted_cost`, whose optimum is another. With at most one storage unit they come from dynamic programming.
    Otherwise the operation is optimised window by window, and the bounds are proven by the solver.
    """
    require_load_and_supply(grid)
    state = state or State.initial(grid)
    values = measured_values(grid, actual).mean(axis=1)
    if is_exact_for(grid):
        results, adjusted = (
            _by_dynamic_programming(grid, actual, values, state, price)
            for price in (tie_break_price(grid), grid.energy_price)
        )
        # The dynamic program does not see lines. If it overloads none, it has lost nothing by that.
        if not any(_overloads(grid, run) for run in (results, adjusted)):
            figures = [summarise(grid, run, state) for run in (results, adjusted)]
            best = (results, adjusted)[figures[1]["cost"] < figures[0]["cost"]]
            bounds = {
                "bound": min(f["cost"] for f in figures),
                "adjusted_bound": min(f["adjusted_cost"] for f in figures),
            }
            return best.assign(bounds).assign_attrs(method="dynamic programming")

    settings = (settings or ControlSettings()).model_copy(
        update={"discount": None, "binary_stages": None, "warm_start": False}
    )
    results = _by_windows(grid, actual, values, state, settings)
    search = SEARCH if len(values) <= WINDOW else None
    bounded = grid
    if results["reserve_shortfall"].values.max() > 1e-6 * grid.spinning_reserve or _overloads(grid, results):
        # The solver's bound would hold penalties that are no costs. A bound without these limits is still a bound.
        bounded = grid.model_copy(update={"lines": {}, "spinning_reserve": 0.0})
    bound, adjusted_bound = (
        proven_bound(bounded, state, values, settings, price, search) for price in (0, grid.energy_price)
    )
    return results.assign(bound=bound, adjusted_bound=adjusted_bound).assign_attrs(method="mixed-integer programming")


def _overloads(grid: Microgrid, results: xr.Dataset) -> bool:
    return bool(results["excess"].sel(limit=list(grid.lines)).values.any())


def _by_dynamic_programming(
    grid: Microgrid, actual: xr.DataArray, values: np.ndarray, state: State, final_price: float
) -> xr.Dataset:
    program = KnownFuture(grid, values, final_price)

    def decide(step: int, now: State) -> tuple[Decision, float]:
        began = time.perf_counter()
        on, generated, stored = program.decide(step, now)
        setpoints = balanced_setpoints(grid, on, values[step], generated, np.full(len(grid.storage), stored))
        return Decision(on, setpoints, saturating=True), time.perf_counter() - began

    return run_loop(grid, decide, actual, state)


def _by_windows(
    grid: Microgrid, actual: xr.DataArray, values: np.ndarray, state: State, settings: ControlSettings
) -> xr.Dataset:
    """Optimise a window, keep its first half, and move on."""
    mpc = TreeMpc(grid, settings, Formulation(droop="saturating"))
    planned: dict[int, tuple[Plan, int]] = {}

    def decide(step: int, now: State) -> tuple[Decision, float]:
        began = time.perf_counter()
        if step not in planned:
            window = values[None, step : step + WINDOW]
            plan = mpc.optimiser.solve(now, ScenarioTree.from_paths(window), options=SEARCH)
            if isinstance(plan, NoPlan):
                raise ControlError(f"hindsight cannot be worked out, because {plan.reason}; raise time_limit")
            kept = window.shape[1] if step + WINDOW >= len(values) else WINDOW // 2
            planned.update({step + lead: (plan, lead + 1) for lead in range(kept)})
        return mpc.decision_before(*planned.pop(step)), time.perf_counter() - began

    return run_loop(grid, decide, actual, state)
