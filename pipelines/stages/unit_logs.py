"""The logs of what a plant's units did: their power, the stores' charge and the engines' fuel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from control.calibration.log import SHARED_FUEL, runs
from control.microgrid.unit import POWER_LIMITS
from forecast.history import Fault, HistorySource
from forecast.history.units import get_unit
from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.site.units import UNIT_TABLES
from pipelines.stages.history import read_source

IMPOSSIBLE = 1.5
"""Times a unit's rating. If many readings lie above it, the unit or the rating is wrong, which is another matter."""
RARE = 0.02
LEAP = 0.15
"""Of the capacity: a gauge that jumps so far from the readings around it, and back, has misread."""
STUCK_FOR = timedelta(hours=6)
COARSE = 0.015
"""A meter that moves in steps of this share of the rating rests for hours by nature, so it gets four times as long."""


@dataclass(frozen=True)
class UnitLog:
    """One column of the plant's log, at the plant's step."""

    name: str
    """A unit's name for its power; else `STORE.charge`, `GENERATOR.fuel` or `fuel`."""
    unit: str
    """The unit that it belongs to; empty for a shared fuel meter."""
    kind: Literal["power", "charge", "fuel"]
    source: HistorySource
    history: xr.Dataset
    """As `read_history` gave it; a charge is a share of the capacity, and fuel is in litres an hour."""
    rating: float | None
    fault: np.ndarray
    """Each step's `Fault`."""

    @cached_property
    def sound(self) -> pd.Series:
        """The values, with spikes interpolated. A gauge has one for each of its readings, and none while stuck."""
        values = self.history["value"].to_numpy().copy()
        if self.kind == "charge":
            values[(self.fault > 0) | ~_read_at(self.history)] = np.nan
        elif (spikes := self.fault == Fault.SPIKE).any():
            values = interpolated(values, spikes)
        return pd.Series(values, self.history.indexes["time"])


UnitLogs = Mapping[str, UnitLog]


def log_sources(site: Site) -> Iterator[tuple[str, str, Literal["power", "charge", "fuel"], HistorySource]]:
    """Each log's column, unit, kind and source."""
    yield from ((name, name, "power", source) for name, source in site.logs.items())
    for name, store in site.storage.items():
        if store.charge_history:
            yield f"{name}.charge", name, "charge", store.charge_history
    for name, generator in site.generator.items():
        if generator.fuel_history:
            yield f"{name}.fuel", name, "fuel", generator.fuel_history
    if site.fuel_history:
        yield SHARED_FUEL, "", "fuel", site.fuel_history


def read_unit_logs(site: Site, workspace: Workspace) -> UnitLogs:
    """Read each log, and judge its readings."""
    logs, step = {}, site.finest_step
    for name, unit, kind, source in log_sources(site):
        key = "history" if kind == "power" else f"{kind}_history"
        place = f"{site.key_of(unit)}.{key}" if unit else key
        settings = {"step": step, "power_unit": site.power_unit} | ({"stored": True} if kind == "charge" else {})
        history = read_source(site, workspace, place, source, **settings)
        if kind == "charge" and get_unit(source.unit or "%").quantity != "share":
            capacity = site.capacities[unit]
            extremes = {each: history.attrs[each] / capacity for each in ("lowest_reading", "highest_reading")}
            history = history.assign(value=history["value"] / capacity).assign_attrs(extremes)
        history = history.assign_attrs(step_seconds=step.total_seconds())
        rating = 1.0 if kind == "charge" else _rating(site, unit) if kind == "power" else None
        logs[name] = UnitLog(name, unit, kind, source, history, rating, _judge(history, kind, rating))
    return logs


def interpolated(values: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """The values, with a line from the last sound one to the next in place of those that are faulty."""
    sound, mended = np.flatnonzero(~faulty & ~np.isnan(values)), values.copy()
    mended[faulty] = np.interp(np.flatnonzero(faulty), sound, values[sound]) if len(sound) else np.nan
    return mended


def _rating(site: Site, name: str) -> float | None:
    unit = next(getattr(site, table)[name] for table in UNIT_TABLES if name in getattr(site, table))
    limits = [getattr(unit, key, 0) for key in POWER_LIMITS]
    return max(limits) or None if all(isinstance(limit, int | float) for limit in limits) else None


def _read_at(history: xr.Dataset) -> np.ndarray:
    """The steps at which a reading begins, if each was held over several."""
    values = history["value"].to_numpy()
    held = max(int(history.attrs["source_step_seconds"] // history.attrs["step_seconds"]), 1)
    phase = np.bincount((np.flatnonzero(np.abs(np.diff(values)) > 0) + 1) % held, minlength=1).argmax()
    return (np.arange(len(values)) % held == phase) & ~history["bridged"].to_numpy() & ~np.isnan(values)


def _judge(history: xr.Dataset, kind: str, rating: float | None) -> np.ndarray:
    """Unlike a load, a unit may rightly stand at zero, leap to its rating, or hold a setpoint for hours."""
    values = history["value"].to_numpy()
    fault, size = np.zeros(len(values), dtype=np.int8), np.abs(values)
    if not np.nanmax(size, initial=0) > 0:
        return fault
    if kind == "charge":
        rows = np.flatnonzero(_read_at(history))
        read = pd.Series(values[rows])
        leaps = (read - read.rolling(5, center=True, min_periods=3).median()).abs() > np.maximum(
            LEAP, 3 * read.diff().abs().quantile(0.95)
        )
        spikes = (values > 1.1) | (values < -0.05)
        spikes[rows[leaps.to_numpy()]] = True
    else:
        spikes = size > (IMPOSSIBLE * rating if rating else 5 * np.quantile(size[size > 0], 0.99))
    if spikes.mean() < RARE:
        fault[spikes] = Fault.SPIKE
    if kind != "fuel":
        fault[_stuck(history, kind, rating or float(np.nanmax(size)))] = Fault.FROZEN
    if "trusted" in history:
        fault[history["trusted"].to_numpy()] = Fault.NONE
    return fault


def _stuck(history: xr.Dataset, kind: str, rating: float) -> np.ndarray:
    """One value for hours, and for four times as long as this log's values repeat on most days, at a level where the
    unit has no other long stay. Zero, and a gauge's highest reading, are where a unit rightly rests.
    """
    values, seconds = history["value"].to_numpy(), history.attrs["step_seconds"]
    resting = np.abs(values) < 0.02 * rating if kind == "power" else values > np.nanquantile(values, 0.995) - 0.01
    repeats = runs((np.abs(np.diff(values)) <= 1e-9 * rating) & ~resting[1:]) + np.array([0, 1])
    lengths, stuck = repeats[:, 1] - repeats[:, 0], np.zeros(len(values), dtype=bool)
    longest = np.zeros(int(len(values) * seconds // 86_400) + 1)
    np.maximum.at(longest, (repeats[:, 0] * seconds // 86_400).astype(int), lengths)
    least = max(STUCK_FOR.total_seconds(), 4 * history.attrs["source_step_seconds"]) / seconds
    moves = np.abs(np.diff(values))
    if kind == "power" and (moves > 0).any() and np.quantile(moves[moves > 0], 0.25) > COARSE * rating:
        least *= 4
    is_rare = lengths < np.count_nonzero(~resting & ~np.isnan(values)) / 2
    for first, end in repeats[is_rare & (lengths >= max(least, 4 * np.quantile(longest, 0.75)))].tolist():
        alike = np.abs(values[repeats[:, 0]] - values[first]) <= 1e-3 * rating
        stuck[first:end] = np.count_nonzero(alike & (lengths >= (end - first) / 6)) < 3
    return stuck


def reversed_sign(log: UnitLog) -> str:
    """What to tell a user whose log of a store or a link has the wrong sign."""
    return (
        "Its log is positive when the unit takes power, and Skerry counts power as positive when it is given. "
        f"Set `scale = {-log.source.scale:g}` in its `history`."
    )


def reader_warnings(site: Site, logs: UnitLogs) -> list[str]:
    """What the reader of the files found. Negative power is no fault in a unit that goes both ways, or in a sink."""
    return [
        f"{name}: {line}"
        for name, log in logs.items()
        for line in log.history.attrs.get("warnings", "").splitlines()
        if not ("negative reading" in line and log.kind == "power" and name not in site.generator)
    ]
