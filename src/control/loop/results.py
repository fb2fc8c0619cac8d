"""The results of a replay: the arrays that the plant fills, and the Dataset that they become."""

from typing import Any

import numpy as np
import xarray as xr

from control.loop.measurements import Measurements
from control.memo import once_for_each
from control.microgrid.conditions import HIGHEST, NET_INFLOW
from control.microgrid.grid import Microgrid
from control.plant.arrays import LINE_RESULT, TOTALS, UNIT_RESULT, store_rows
from control.signals import State

FORMAT_VERSION = 1
DECIDED = np.dtype(
    [
        ("seconds", float),
        ("regret", float),
        ("unproven_gap", float),
        ("fallback", bool),
        ("timed_out", bool),
        ("decided", bool),
    ]
)


class ReplayRecord:
    """A row for each dispatch step."""

    def __init__(self, grid: Microgrid, rows: int) -> None:
        self.units = np.zeros((rows, len(grid.members)), UNIT_RESULT)
        self.lines = np.zeros((rows, len(grid.lines)), LINE_RESULT)
        self.totals = np.zeros(rows, TOTALS)
        self.decided = np.zeros(rows, DECIDED)
        self.decided["regret"] = np.nan

    def to_dataset(self, period: Measurements) -> xr.Dataset:
        """`period` is what the plant ran through."""
        grid = period.grid
        members, labels = list(grid.members), _labels(grid)

        def columns(dimension: str) -> slice:
            first = members.index(labels[dimension][0]) if labels[dimension] else 0
            return slice(first, first + len(labels[dimension]))

        def by(dimension: str, values: np.ndarray, units: str) -> tuple[Any, ...]:
            return ("time", dimension), np.ascontiguousarray(values), {"units": units}

        def of_units(dimension: str, field: str, units: str) -> tuple[Any, ...]:
            return by(dimension, self.units[field][:, columns(dimension)], units)

        def of_limits(field: str, units: str) -> tuple[Any, ...]:
            return by("limit", np.hstack([self.units[field][:, : store_rows(grid).stop], self.lines[field]]), units)

        def offered(dimension: str, field: int) -> np.ndarray:
            return period.mean_offered(labels[dimension], field)

        def each(table: np.ndarray, field: str, units: str | None = None) -> tuple[Any, ...]:
            return "time", table[field].copy(), {"units": units} if units else {}

        variables = {
            "power": of_units("unit", "power", "power"),
            "setpoint": of_units("unit", "setpoint", "power"),
            "held": of_units("unit", "held", "1"),
            "on": of_units("generator", "on", "1"),
            "starts": of_units("generator", "starts", "1"),
            "hours_since_switch": of_units("generator", "since", "h"),
            "running_hours": of_units("generator", "meter", "h"),
            "energy": of_units("storage", "energy", "power h"),
            "net_inflow": by("storage", offered("storage", NET_INFLOW), "power"),
            "spill": of_units("storage", "spill", "power"),
            "flow": by("line", self.lines["flow"], "power"),
            "excess": of_limits("excess", "power"),
            "excess_hours": of_limits("excess_hours", "h"),
            "demand": by("consumer", 0.0 - offered("consumer", HIGHEST), "power"),
            "available": by("renewable", offered("renewable", HIGHEST), "power"),
            **{field: each(self.totals, field, "power") for field in ("unserved", "surplus", "reserve_shortfall")},
            "operating_cost": each(self.totals, "operating_cost", "money"),
            "fuel": each(self.totals, "fuel", "L"),
            "violation_hours": each(self.totals, "violation_hours", "h"),
            "emergency_hours": each(self.totals, "emergency_hours", "h"),
            "target_shortfall": each(self.totals, "target_shortfall", "power h"),
            "event_penalty": each(self.totals, "event_penalty", "money"),
            "violation": ("time", (self.totals["violation_hours"] > 0) | self.units["overridden"].any(axis=1)),
            **{field: each(self.totals, field) for field in ("switches", "auto_starts", "missed_targets")},
            **{field: each(self.decided, field) for field in ("fallback", "timed_out", "seconds")},
            **{field: each(self.decided, field) for field in ("decided", "unproven_gap")},
            "regret": each(self.decided, "regret", "money"),
        }
        by_name, time = _coordinates(grid), xr.Coordinates({"time": period.labels})
        coords = xr.Coordinates({**by_name.variables, **time.variables}, {**by_name.xindexes, **time.xindexes})
        return xr.Dataset(variables, coords, attrs={"format_version": FORMAT_VERSION})


def _labels(grid: Microgrid) -> dict[str, list[str]]:
    return {
        "unit": list(grid.units),
        "generator": list(grid.generators),
        "storage": list(grid.storage),
        "renewable": list(grid.renewables),
        "consumer": list(grid.loads),
        "line": list(grid.lines),
        "limit": [*grid.generators, *grid.storage, *grid.lines],
    }


@once_for_each
def _coordinates(grid: Microgrid) -> xr.Coordinates:
    """They are kept, since making their indexes takes as long as replaying weeks under a rule."""
    return xr.Coordinates({dimension: np.array(names, dtype=str) for dimension, names in _labels(grid).items()})


def final_state(results: xr.Dataset) -> State:
    """The state after a replay's last step, without its time.

    Parameters
    ----------
    results
        What `replay` returned.
    """

    def last(variable: str, dimension: str) -> dict[str, Any]:
        if variable not in results:  # Older results have no hour meters.
            return {}
        return dict(
            zip(results[dimension].values.tolist(), results[variable].isel(time=-1).values.tolist(), strict=True)
        )

    return State(
        last("energy", "storage"),
        last("on", "generator"),
        last("hours_since_switch", "generator"),
        last("running_hours", "generator"),
    )
