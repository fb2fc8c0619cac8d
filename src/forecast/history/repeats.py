"""Rows that share an instant, and rows that lie far from all others."""

import numpy as np
import pandas as pd

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.notes import Notes, Places, count
from forecast.history.sources import FileSource
from forecast.history.times.clock import show
from forecast.history.times.stamps import DAY


def check_span(instants: np.ndarray, values: np.ndarray, places: Places) -> None:
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    rows = rows[np.argsort(instants[rows], kind="stable")]
    if len(rows) < 2 or instants[rows[0]] == instants[rows[-1]]:
        raise HistoryError(
            f"{places.labels[0]} has readings at only one time, so their interval is unknown. "
            "Give a longer file, or set `time_column` if the time of day is in a column of its own."
        )
    gaps = np.diff(instants[rows])
    before = int(gaps.argmax()) + 1
    too_long = instants[rows[-1]] - instants[rows[0]] > limits.MAX_SECONDS
    strays = min(before, len(rows) - before)
    if too_long or (gaps.max() > 300 * DAY and strays <= 3):
        row = rows[before - 1] if before == strays else rows[before]
        limit = f", and a history may span {limits.MAX_YEARS} years" if too_long else ""
        raise HistoryError(
            f"{places.of(row)}: {show(instants[row])} UTC is {gaps.max() // DAY:,} days from the other "
            f"readings{limit}. Correct the year or delete the line."
        )


def count_repeats(instants: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it have its instant."""
    return pd.Series(instants).groupby(instants, dropna=False).cumcount().to_numpy()


def merge_repeats(
    instants: np.ndarray,
    issues: np.ndarray,
    drift: np.ndarray,
    values: np.ndarray,
    places: Places,
    source: FileSource,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows to keep, and their values. `drift` is how far each stamp was moved to the whole minute."""
    keep = np.concatenate([[True], (np.diff(instants) != 0) | (np.diff(issues) != 0)])
    if keep.all():
        return keep, values
    shared = np.flatnonzero(~keep | np.append(~keep[1:], False))
    group = (np.cumsum(keep) - 1)[shared]
    frame = pd.DataFrame(values[shared])
    # Two samples a few seconds apart are two readings, not one reading given twice.
    same_stamp = frame.groupby([group, drift[shared]])
    clash = (same_stamp.transform("max") > same_stamp.transform("min")).to_numpy()
    if clash.any() and source.duplicates in ("refuse", "sum"):
        at, column = np.argwhere(clash & frame.notna().to_numpy())[0]
        row = shared[at]
        other = next(r for r in shared[group == group[at]] if abs(values[r, column] - values[row, column]) > 0)
        if source.duplicates == "sum":
            raise HistoryError(
                f"{places.of(row)} and {places.of(other)} give different readings of one meter for "
                f"{show(instants[row])} UTC. Correct one, or set `timezone` if the clock was turned back then."
            )
        if places.table[row] == places.table[other]:
            mend = (
                "If the clock was turned back then, set `timezone` to the logger's zone. "
                "If the time has more columns, list them in `time_column`. "
                "If the rows are of several series, pick one with `where`."
            )
        else:
            mend = "If these are different series, narrow `file` or set `sheet`."
        raise HistoryError(
            f"{places.of(row)} and {places.of(other)} give different readings, {values[row, column]:g} and "
            f"{values[other, column]:g}, for {show(instants[row])} UTC. {mend} Otherwise set "
            '`duplicates` to "first", "last" or "mean", or `duplicates = "sum"` for meters that add up.'
        )
    groups = frame.groupby(group)
    rule = "mean" if source.duplicates in ("refuse", "sum") else source.duplicates
    merged = groups.agg(rule).where(groups.max() > groups.min(), groups.first())
    values = values[keep]
    values[merged.index] = merged.to_numpy()
    outcome = f"; where they differ, the {rule} was taken" if clash.any() else ""
    notes.add(f"{count((~keep).sum(), 'repeated row')} merged{outcome}.")
    return keep, values
