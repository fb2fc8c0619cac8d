"""Read weather forecasts onto the site's steps, issue by issue."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from forecast.history.notes import Notes
from forecast.history.readings import FileReadings, read_readings
from forecast.history.sources import WeatherSource
from forecast.history.times.steps import Grid, find_sampling, weighted_means

_DIRECTION = re.compile(r"direction|bearing|azimuth|(?<![a-z])(w(ind)?_?dir|dir|deg(rees)?|from|wd|dd)(?![a-z])")


def read_weather(source: WeatherSource, *, step: timedelta, timezone: str = "UTC", folder: Path = Path()) -> xr.Dataset:
    """Read weather forecasts as a long table along `row`, sorted by issue and then by time.

    `time` is the start of a step and `issued` the time of issue, both in UTC; `issued` is NaT if the source has
    none. Each column becomes a variable, in the file's own unit, averaged or held to `step`. Gaps are not bridged.

    Parameters
    ----------
    source
        The file and its columns.
    step
        The length of a step.
    timezone
        The site's clock, by its IANA name.
    folder
        What the source's `file` is relative to.
    """
    grid, notes = Grid.of(step, timezone), Notes()
    readings = read_readings(
        source, source.columns, timezone=timezone, folder=Path(folder), notes=notes, issued=source.issued
    )
    if source.issued is None:
        length = find_sampling(readings.instants, stamp_at_end=readings.stamp_at_end, amounts=False).length
    else:
        length = _lengths_within_issues(readings)
    start = readings.instants - length if readings.stamp_at_end else readings.instants
    grid.check_size(int(length.sum()) // grid.seconds, readings.label)
    owner, index, seconds = grid.overlaps(start, start + length)

    issues = readings.issued[owner]
    opens_row = np.concatenate([[True], (np.diff(index) != 0) | (np.diff(issues) != 0)])
    rows = np.cumsum(opens_row) - 1
    columns = zip(source.columns, readings.values.T, strict=True)
    means = np.array([_means(name, rows, seconds, column[owner]) for name, column in columns])
    known = ~np.isnan(means).all(axis=0)
    issued = issues[opens_row][known].astype("datetime64[s]").astype("datetime64[ns]")
    if source.issued is None:
        issued[:] = np.datetime64("NaT", "ns")
    return xr.Dataset(
        {name: ("row", column[known]) for name, column in zip(source.columns, means, strict=True)},
        coords={"time": ("row", grid.times(index[opens_row][known])), "issued": ("row", issued)},
        attrs=notes.as_attrs(),
    )


def _means(name: str, rows: np.ndarray, seconds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean in each row. That of the directions 350 and 10 is north."""
    means = weighted_means(rows, seconds, values, rows[-1] + 1)
    if _DIRECTION.search(name.lower()) and np.nanmin(values) >= 0 and np.nanmax(values) <= 360:
        east, north = (weighted_means(rows, seconds, part(np.radians(values)), len(means)) for part in (np.sin, np.cos))
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        across_north = np.fmax.reduceat(values, firsts) - np.fmin.reduceat(values, firsts) > 180
        means[across_north] = np.degrees(np.arctan2(east, north))[across_north].round(9) % 360
    return means


def _lengths_within_issues(readings: FileReadings) -> np.ndarray:
    """How long each value stands. Weather models widen their interval with the lead, so it is judged row by row."""
    gaps = np.where(np.diff(readings.issued) == 0, np.diff(readings.instants), np.nan)
    padded = np.pad(gaps, 2, constant_values=np.nan)
    two_before, before, after, two_after = (padded[shift : shift + len(gaps) + 1] for shift in range(4))
    own, other, beyond = (before, after, two_before) if readings.stamp_at_end else (after, before, two_after)
    # A gap wider than both of its neighbours is a missing row.
    length = np.fmin(own, np.fmax(other, beyond))
    lone = np.diff(np.unique(readings.instants)[:25]).min()
    return np.where(np.isnan(length), lone, length).astype(np.int64)
