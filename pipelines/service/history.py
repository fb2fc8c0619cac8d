"""Extend the histories of a site's files with what was received."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forecast.history.times.spans import overlap_periods
from forecast.history.times.zones import get_zone
from pipelines.engine.workspace import Workspace
from pipelines.service.journal.reader import FILE_NAME, LATEST, read_journal
from pipelines.service.readings import DAY, HOUR, MINUTE, SECOND, millis, timestamp
from pipelines.site import Site
from pipelines.stages.history import Histories, read_histories, read_series

# Fits need 430 days at most.
HELD = 730 * DAY
# A reading is judged by the four weeks before it.
JUDGED_BY = 30 * DAY


def step_means(minutes: np.ndarray, site: Site, step: timedelta, anchor: int) -> tuple[int, np.ndarray]:
    """The start of the first step, and the mean over each step, from rows of a minute's end, sum and count.

    A reading stands for the time since the one before it. After a gap, it stands only for the interval that the
    readings had before the gap. `anchor` is the start of any step.
    """
    ends, values = minutes[:, 0].astype(np.int64) // MINUTE, minutes[:, 1] / minutes[:, 2]
    finest, size = millis(site.finest_step) // MINUTE, millis(step) // MINUTE
    longest = max(HOUR, millis(site.step)) // MINUTE
    gaps = np.diff(ends, prepend=ends[0] - finest)
    usual = np.concatenate([[finest, longest], gaps[1:]])[: len(gaps)]
    lengths = np.minimum(gaps, usual.clip(finest, longest))
    owner = np.repeat(np.arange(len(ends)), lengths)
    steps = (np.arange(len(owner)) + (ends - np.cumsum(lengths))[owner] - anchor // MINUTE) // size
    counts = np.bincount(index := steps - steps[0])
    # Deviations from one of a step's values are summed, so that a constant step keeps exactly its value.
    base = np.full(len(counts), np.nan)
    base[index] = values[owner]
    means = base + np.bincount(index, values[owner] - base[index]) / counts.clip(1)
    return anchor + int(steps[0]) * size * MINUTE, means


def extended(history: xr.Dataset, name: str, minutes: np.ndarray, site: Site, step: timedelta, now: int) -> xr.Dataset:
    """The history as far as `now` at least, with the received minutes in place of what it had for their time.

    The first minutes may cover a step only in part, so they replace no step that has a value.
    """
    size, (first, last) = millis(step), history.variables["time"].values[[0, -1]].astype("M8[ms]").astype(int).tolist()
    present = now - (now - first) % size
    received = step_means(minutes, site, step, first) if len(minutes) else None
    start = max(min(first, present, received[0] if received else first), present - HELD // size * size)
    end = max(last, present)
    times = pd.date_range(timestamp(start), timestamp(end), freq=step, unit="ns", name="time")
    columns = {
        key: _placed(variable.values, (first - start) // size, len(times))
        for key, variable in history.variables.items()
        if key != "time"
    }
    attrs = dict(history.attrs)
    if received is not None:
        means = _placed(received[1], (received[0] - start) // size, len(times))
        had = ~np.isnan(columns["value"]) & ~columns["bridged"]
        had[max(0, -((start - int(minutes[0, 0])) // size)) :] = False  # from the first minute's end on
        new = ~np.isnan(means) & ~had
        for key, column in columns.items():
            column[new] = means[new] if key == "value" else False
        if (source := site.series[name].history) and source.trust:
            starts = times.values.astype("M8[s]").astype(np.int64)
            columns["trusted"] = overlap_periods(starts, starts + size // SECOND, source.trust, get_zone(site.timezone))
        until = max(pd.Timestamp(attrs["measured_until"]), timestamp(int(minutes[-1, 0])))
        attrs["measured_until"] = until.isoformat()
    series = {key: ("time", columns.pop(key), history.variables[key].attrs) for key in ("value", "bridged")}
    return xr.Dataset(series, {"time": times} | {key: ("time", marks) for key, marks in columns.items()}, attrs)


def marked(history: xr.Dataset, flags: np.ndarray, site: Site, step: timedelta) -> xr.Dataset:
    """The history with the steps marked as curtailed in any part of which the received flag was raised."""
    if not len(flags):
        return history
    first, length = millis(history.indexes["time"][0]), history.sizes["time"]
    start, shares = step_means(flags, site, step, first)
    raised = _placed(shares > 0, (start - first) // millis(step), length)
    return history.assign_coords(curtailed=("time", raised | history.get("curtailed", xr.DataArray(False)).values))


def _placed(values: np.ndarray, offset: int, length: int) -> np.ndarray:
    """The values from the position `offset` on, in an array that is otherwise missing or false."""
    placed = np.full(length, np.nan if values.dtype.kind == "f" else 0, values.dtype)
    low, high = max(offset, 0), min(offset + len(values), length)
    if low < high:
        placed[low:high] = values[low - offset : high - offset]
    return placed


@dataclass(frozen=True)
class Past:
    """A site's series at its step, with their weather, and at its finest step."""

    site: Site
    histories: Histories
    finest: Mapping[str, xr.Dataset]
    reversed_below: Mapping[str, float] = field(default_factory=dict)
    """For each load whose files show that it does not feed in: the value below which a reading has the wrong sign."""

    def extended(
        self, minutes: Mapping[str, np.ndarray], now: int, curtailed: Mapping[str, np.ndarray] | None = None
    ) -> Past:
        """With the received minutes, of the readings and of the flags for curtailment.

        A load with the wrong sign counts by its size, which is the cautious value.
        """
        site, minutes = self.site, dict(minutes)
        for name, lowest in self.reversed_below.items():
            ends, totals, counts = minutes[name].T
            minutes[name] = np.column_stack([ends, np.where(totals < lowest * counts, -totals, totals), counts])

        def at(series: Mapping[str, xr.Dataset], step: timedelta) -> dict[str, xr.Dataset]:
            longer = {name: extended(history, name, minutes[name], site, step, now) for name, history in series.items()}
            flags = {name: rows for name, rows in (curtailed or {}).items() if name in longer}
            return longer | {name: marked(longer[name], rows, site, step) for name, rows in flags.items()}

        coarse = at(self.histories.series, site.step)
        finest = coarse if coarse and site.finest_step == site.step else at(self.finest, site.finest_step)
        return replace(self, histories=Histories(coarse, self.histories.weather), finest=finest)

    def lately(self, now: int) -> Past:
        """As much of the finest series as a dispatch needs, which has no time to judge years of them."""
        edges = np.array([now - JUDGED_BY, now + 1], "M8[ms]").astype("M8[ns]")
        finest = {
            name: history.isel(time=slice(*np.searchsorted(history.indexes["time"].values, edges)))
            for name, history in self.finest.items()
        }
        return replace(self, histories=Histories({}, {}), finest=finest)


def read_past(site: Site, workspace: Workspace, data: Path, until: int = LATEST) -> Past:
    """The site's files, and the journal up to a time."""
    histories = read_histories(site, workspace)
    finest = histories.series if site.finest_step == site.step else read_series(site, workspace, site.finest_step)
    rows, flags = {}, {}
    if (file := data / FILE_NAME).is_file() and file.stat().st_size:  # On a full disk, none could be made.
        with read_journal(data) as journal:
            journal.require_unit(site.power_unit)
            rows = {name: journal.minutes(("reading", name), until=until) for name in site.series}
            flags = {name: np.array(journal.minutes(("curtailed", name), until=until)) for name in site.series}
    past = Past(site, histories, finest, _reversed_below(site, histories))
    if not (ends := [each[-1][0] for each in rows.values() if each]):
        return past
    return past.extended({name: np.array(each).reshape(-1, 3) for name, each in rows.items()}, max(ends), flags)


def _reversed_below(site: Site, histories: Histories) -> dict[str, float]:
    """A meter at rest may read a little below zero, and a load with panels behind its meter far below."""
    lowest = {}
    for name in site.load:
        values = histories.series[name]["value"].dropna("time").values
        if len(values) and np.quantile(values, 0.002) > (limit := -0.1 * float(np.abs(values).mean())):
            lowest[name] = limit
    return lowest
