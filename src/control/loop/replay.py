"""The closed loop."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from control.controllers.protocol import Controller
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.plant.step import Outcome, run_plant
from control.signals import Decision, Outlook, State

FORMAT_VERSION = 1


def replay(
    grid: Microgrid,
    controller: Controller,
    actual: xr.DataArray,
    outlooks: Iterable[Outlook],
    state: State | None = None,
) -> xr.Dataset:
    """Let a controller decide every step from its outlook, and the plant follow under the measured values.

    `actual` is (time, series), or (time, substep, series) for a plant that runs at a finer step. Results of
    consecutive periods join along `time`, and `final_state` gives the state to go on from.
    """
    remaining = iter(outlooks)

    def decide(step: int, now: State) -> tuple[Decision, float]:
        if (outlook := next(remaining, None)) is None:
            raise ControlError(f"there are {actual.sizes['time']} steps to replay, but only {step} outlooks")
        began = time.perf_counter()
        return controller.decide(now, outlook), time.perf_counter() - began

    return run_loop(grid, decide, actual, state)


def measured_values(grid: Microgrid, actual: xr.DataArray) -> np.ndarray:
    """(time, substep, series), with the series in the microgrid's order."""
    if not {"time", "series"} <= set(actual.dims) <= {"time", "substep", "series"} or not actual.sizes["time"]:
        raise ControlError(
            f"measurements need the dimensions time and series, and a step; they have {dict(actual.sizes)}"
        )
    if "series" in actual.coords:
        if lacking := set(grid.series) - set(actual["series"].values):
            raise ControlError(f"the measurements lack the series {', '.join(sorted(lacking))}")
        actual = actual.sel(series=list(grid.series))
    if "substep" not in actual.dims:
        actual = actual.expand_dims("substep")
    values = actual.transpose("time", "substep", "series").values.astype(float)
    if (gaps := actual["time"].values[~np.isfinite(values).all(axis=(1, 2))]).size:
        raise ControlError(f"measurements are missing between {gaps[0]} and {gaps[-1]}, so that cannot be replayed")
    return values


def run_loop(
    grid: Microgrid,
    decide: Callable[[int, State], tuple[Decision, float]],
    actual: xr.DataArray,
    state: State | None,
) -> xr.Dataset:
    values = measured_values(grid, actual)
    now = state or State.initial(grid)
    decisions, outcomes, seconds, switches = [], [], [], []
    for step, rows in enumerate(values):
        decision, elapsed = decide(step, now)
        outcome = run_plant(grid, now, decision, rows)
        decisions.append(replace(decision, plan=None, policy=None))
        outcomes.append(outcome)
        seconds.append(elapsed)
        switches.append(sum(outcome.state.on[name] != now.on[name] for name in grid.generators))
        now = outcome.state
    results = _tabulate(grid, values, decisions, outcomes)
    return results.assign(seconds=("time", seconds), switches=("time", switches)).assign_coords(
        time=actual["time"].values
    )


def _tabulate(grid: Microgrid, values: np.ndarray, decisions: list[Decision], outcomes: list[Outcome]) -> xr.Dataset:
    names = {
        "unit": list(grid.units),
        "generator": list(grid.generators),
        "storage": list(grid.storage),
        "renewable": list(grid.renewables),
        "consumer": list(grid.loads),
        "line": list(grid.lines),
        "limit": [*grid.generators, *grid.storage, *grid.lines],
    }

    def by(dimension: str, rows: Sequence[Mapping[str, Any]], units: str, kind: type = float) -> tuple[Any, ...]:
        table: np.ndarray = np.array([[row[name] for name in names[dimension]] for row in rows], dtype=kind)
        return ("time", dimension), table.reshape(len(rows), len(names[dimension])), {"units": units}

    def each(field: str, units: str) -> tuple[Any, ...]:
        return "time", np.array([getattr(outcome, field) for outcome in outcomes], dtype=float), {"units": units}

    ratings = [unit.max_power for unit in grid.renewables.values()]
    variables = {
        "power": by("unit", [outcome.power for outcome in outcomes], "power"),
        "setpoint": by("unit", [decision.setpoints for decision in decisions], "power"),
        "on": by("generator", [outcome.state.on for outcome in outcomes], "1", bool),
        "hours_since_switch": by("generator", [outcome.state.hours_since_switch for outcome in outcomes], "h"),
        "energy": by("storage", [outcome.state.energy for outcome in outcomes], "power h"),
        "flow": by("line", [outcome.flow for outcome in outcomes], "power"),
        "excess": by("limit", [outcome.excess for outcome in outcomes], "power"),
        "excess_hours": by("limit", [outcome.excess_hours for outcome in outcomes], "h"),
        "demand": (("time", "consumer"), values[..., : len(grid.loads)].mean(axis=1), {"units": "power"}),
        "available": (
            ("time", "renewable"),
            values[..., len(grid.loads) :].clip(0, ratings).mean(axis=1),
            {"units": "power"},
        ),
        **{field: each(field, "power") for field in ("unserved", "surplus", "reserve_shortfall")},
        "operating_cost": each("operating_cost", "money"),
        "fuel": each("fuel", "L"),
        "violation_hours": each("violation_hours", "h"),
        "violation": ("time", [outcome.violation_hours > 0 or bool(outcome.overridden) for outcome in outcomes]),
        "fallback": ("time", [decision.fallback is not None for decision in decisions]),
        "timed_out": ("time", [decision.timed_out for decision in decisions]),
        "regret": ("time", np.array([decision.regret for decision in decisions], dtype=float), {"units": "money"}),
    }
    coords = {dimension: np.array(labels, dtype=str) for dimension, labels in names.items()}
    return xr.Dataset(variables, coords, attrs={"format_version": FORMAT_VERSION})


def final_state(results: xr.Dataset) -> State:
    """The state after a replay's last step."""

    def last(variable: str, dimension: str) -> dict[str, Any]:
        return dict(
            zip(results[dimension].values.tolist(), results[variable].isel(time=-1).values.tolist(), strict=True)
        )

    return State(last("energy", "storage"), last("on", "generator"), last("hours_since_switch", "generator"))
