"""The least cost of a whole period, for one who knows it in advance."""

import math
import time
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import xarray as xr

from control.controllers.protocol import require_load_and_supply
from control.hindsight.decomposition import Decomposition
from control.hindsight.known import STRICT, KnownOperation, KnownPeriod
from control.loop.measurements import Measurements, measured_values
from control.loop.results import ReplayRecord
from control.loop.start import starting_state
from control.microgrid.grid import Microgrid
from control.settings import ControlSettings
from control.signals import State

WINDOW = 96
ROUNDING = 1e-9
# A start that takes effect within a substep is a reason to cut each into parts, but none shorter than this.
SHORTEST_CUT = timedelta(minutes=1)


class _TriedOperation(NamedTuple):
    """An operation as the plant ran it."""

    objective: float
    penalty: float
    """The part of the objective that is for missed limits, and so is no cost."""
    rank: float
    """The objective with lines put first."""
    record: ReplayRecord
    method: str


def solve_hindsight(
    grid: Microgrid, actual: xr.DataArray, settings: ControlSettings | None = None, state: State | None = None
) -> xr.Dataset:
    """The results, as of `replay`, of the cheapest operation found that keeps the limits. It may act at every substep.

    Two more variables are proven: no operation that keeps the reserve and the lines' limits as well as this one has
    a `cost` below `bound`, or an `adjusted_cost` below `adjusted_bound`.

    Parameters
    ----------
    grid, actual, state
        As for `replay`.
    settings
        Of these, `gap`, `cost_tolerance`, `solver` and `time_limit` apply.
    """
    began, settings, state = time.perf_counter(), settings or ControlSettings(), state or starting_state(grid, actual)
    require_load_and_supply(grid)
    state.check(grid)
    period = Measurements(grid, actual, state)
    if period.times is not None:
        state = replace(state, time=period.times[0].astype("M8[us]").item())
    known = _at_finest_step(grid, measured_values(grid, actual), state, settings)

    final_prices = np.zeros(len(grid.storage)), grid.stored_energy_prices
    decomposition = Decomposition(known)
    best = None
    for operation in decomposition.operations():
        run, last = _run(known, operation, period.rows, "dynamic programming"), best
        best = run if best is None or run.rank < best.rank else best
        has_stalled = last is not None and last.rank - run.rank <= settings.gap * abs(run.objective)
        if has_stalled or best.rank - decomposition.bound <= settings.gap * abs(best.objective):
            break
    assert best is not None
    bounds = [decomposition.bound, decomposition.adjusted_bound(final_prices[1])]

    timed_out, is_short = [], len(known.values) <= WINDOW
    unproven = best.objective - bounds[0] - known.grid.hours * len(known.values) * known.chord_errors.sum()
    if unproven > settings.gap * abs(best.objective) and (is_short or _is_bound_by_mesh(known, best.record)):
        from control.hindsight.mixed_integer import WindowedModel  # Pyomo is slow to import.

        windows, adjusted = (WindowedModel(known, settings, prices) for prices in final_prices)
        if found := windows.operation(WINDOW):
            run = _run(known, found, period.rows, "mixed-integer programming")
            best = run if run.rank < best.rank else best
        if is_short and final_prices[1].any():
            adjusted.solve(0, WINDOW, state)
        bounds = [max(bounds[0], windows.bound), max(bounds[1], (adjusted if final_prices[1].any() else windows).bound)]
        timed_out = windows.timed_out + adjusted.timed_out

    decided = best.record.decided
    decided["timed_out"][[step * period.rows // len(known.values) for step in timed_out]] = True
    decided["seconds"] = (time.perf_counter() - began) / period.rows
    results = best.record.to_dataset(period)
    bounds[0] = min(bounds[0], best.objective)  # Rounding may leave it a trace above what was reached.
    bound, adjusted_bound = (value - best.penalty - ROUNDING * abs(value) for value in bounds)
    results = results.assign(bound=bound, adjusted_bound=adjusted_bound)
    return results.assign_attrs(method=best.method)


def _at_finest_step(grid: Microgrid, values: np.ndarray, state: State, settings: ControlSettings) -> KnownPeriod:
    """At the substep, or at the part of it that divides every start time."""
    substep, tick = grid.step / values.shape[1], timedelta(microseconds=1)
    common = math.gcd(substep // tick, *(unit.start_time // tick for unit in grid.generators.values()))
    cuts = min(substep // tick // common, max(substep // SHORTEST_CUT, 1))
    by_step = values.reshape(-1, values.shape[2]).repeat(cuts, axis=0)
    all_known = tuple(event.model_copy(update={"announced": None}) for event in grid.events)
    grid = grid.model_copy(update={"events": all_known})
    return KnownPeriod(grid.at_step(substep / cuts), by_step, state, settings.cost_tolerance / 4)


def _run(known: KnownPeriod, operation: KnownOperation, rows: int, method: str) -> _TriedOperation:
    grid, record = known.grid, ReplayRecord(known.grid, rows)
    known.run(operation, record.units, record.lines, record.totals)
    hours = grid.hours * len(known.values) / rows
    unserved, surplus, reserve = (
        hours * record.totals[name].sum() for name in ("unserved", "surplus", "reserve_shortfall")
    )
    overload = (record.lines["excess"] * record.lines["excess_hours"]).sum()
    penalty = grid.limit_price * (reserve + overload) + known.surplus_price * surplus
    cost = record.totals["operating_cost"].sum() + grid.lost_load_price * unserved
    cost += record.totals["event_penalty"].sum()
    return _TriedOperation(
        float(cost + penalty),
        float(penalty),
        float(cost + penalty + STRICT * grid.limit_price * overload),
        record,
        method,
    )


def _is_bound_by_mesh(known: KnownPeriod, record: ReplayRecord) -> bool:
    """Dynamic programming sees only the lines that cut the network in two."""
    limits = known.plant.line_limits
    is_at_limit = (np.abs(record.lines["flow"]) >= 0.999 * limits) | (np.abs(record.lines["now"]) >= 0.999 * limits)
    return bool(is_at_limit.any()) and len(known.plant.zones) - 1 < np.isfinite(limits).sum()
