"""From the time on a local clock to UTC, across both changes of clock."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from forecast.history.notes import KeyNeededError, Notes, Places, count
from forecast.history.times.zones import offset_name, winter_offset


def show(seconds: float) -> str:
    return f"{pd.Timestamp(int(seconds), unit='s'):%Y-%m-%d %H:%M}"


def snap_to_minutes(wall: np.ndarray, notes: Notes) -> np.ndarray:
    """Move stamps that are a few seconds off, by up to a twentieth of the interval, to the whole minute."""
    gaps = np.diff(np.unique(wall[:100]))
    interval = np.median(gaps) if len(gaps) else 0
    if interval < 55:
        return wall
    nearest = np.round(wall / 60) * 60
    moved = (nearest != wall) & (np.abs(nearest - wall) <= min(interval / 20, 29))
    if moved.any():
        notes.add(f"{count(moved.sum(), 'stamp')} a few seconds off moved to the whole minute.")
    return np.where(moved, nearest, wall)


def mend_midnights(wall: np.ndarray, notes: Notes) -> np.ndarray:
    """Some meters close a day with 00:00 under that same day's date, after 23:30, and mean 24:00."""
    gaps = np.diff(wall)
    rows = 2 + np.flatnonzero(
        (wall[2:] % 86_400 == 0) & (gaps[1:] < 0) & (gaps[1:] + 86_400 == gaps[:-1]) & (gaps[:-1] > 0)
    )
    # A day that is merely given twice starts over from its 00:00.
    rows = rows[np.append(gaps, np.inf)[rows] > 86_400]
    midnights, counts = np.unique(wall[wall % 86_400 == 0], return_counts=True)
    rows = rows[np.isin(wall[rows], midnights[counts == 1])]
    if not len(rows):
        return wall
    notes.warn(f"00:00 after the last row of a day was read as 24:00 of that day, {count(len(rows), 'time')}.")
    mended = wall.copy()
    mended[rows] += 86_400
    return mended


def candidates(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant at which the clock showed each time; NaN where it never did."""
    # Clocks change on a quarter of an hour, so one look-up serves all the stamps within it.
    index, quarters = pd.factorize(wall // 900 * 900)
    local = pd.DatetimeIndex(quarters.astype("datetime64[s]"))
    shifts = []
    for summer in (True, False):
        aware = local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        shifts.append((aware.tz_convert(None) - local).total_seconds().to_numpy())
    return wall + np.minimum(*shifts)[index], wall + np.maximum(*shifts)[index]


def localize(
    wall: np.ndarray,
    values: np.ndarray,
    zone: tzinfo,
    *,
    closing: np.ndarray,
    runs: np.ndarray,
    places: Places,
    drop_skipped: bool,
    notes: Notes,
) -> np.ndarray:
    """UTC seconds for each row, or NaN for a row that has no place in time.

    `closing` marks stamps that may name the moment of a change by the clock that ends there, as "hour ending 02:00"
    does. The repeated hour is sorted out separately within each of the `runs`: a file, or an issue of a forecast.
    """
    early, late = candidates(wall, zone)
    at_change = np.zeros(len(wall), dtype=bool)
    rows = np.flatnonzero(closing)
    on_old_clock = candidates(wall[rows] - 1, zone)[0] + 1
    at_change[rows] = on_old_clock < early[rows]
    early[rows] = np.fmin(early[rows], on_old_clock)

    skipped = np.isnan(early) & ~np.isnan(values).all(axis=1)
    if skipped.any() and not drop_skipped:
        raise KeyNeededError(
            f"{places.first(skipped)}: there is a reading at {show(wall[skipped][0])}, a time that the clocks of "
            f"{zone} skipped. If the logger keeps one time all year, set the history's `timezone` to it, such as "
            f'"{offset_name(winter_offset(zone))}". If such rows are only padding, set `skipped_hour = "drop"`.',
            timezone=offset_name(winter_offset(zone)),
        )
    if skipped.any():
        notes.add(f"{count(skipped.sum(), 'reading')} in the hour skipped in spring dropped.")

    twice = np.flatnonzero(late > early)
    instants = early.copy()
    if len(twice):
        nights = pd.DataFrame({"run": runs[twice], "night": (wall[twice] - 43_200) // 86_400})
        for members in nights.groupby(["run", "night"]).indices.values():
            rows = twice[members]
            direction = _direction(wall, runs, rows)
            rows = rows[::-1] if direction < 0 else rows
            edge, inside = rows[at_change[rows]], rows[~at_change[rows]]
            if len(edge):
                # Of the hour's two ends, only one is written twice. If it is the start, the end is no repeat.
                opening = int((wall[inside] == wall[edge[0]] - late[edge[0]] + early[edge[0]]).sum())
                cut_short = len(edge) == 1 and not (wall[runs == runs[edge[0]]] > wall[edge[0]]).any()
                if len(edge) <= max(opening, 1) and rows[-1] == edge[-1] and not (cut_short and opening < 2):
                    instants[edge], rows = late[edge], inside
            if len(rows) and direction:
                second = _second_pass(rows, wall, values, notes)
                instants[second] = late[second]
            elif len(rows):
                instants[rows] = np.nan
                notes.warn(
                    f"The rows are in no order, so the hour repeated on {show(wall[rows[0]])[:10]} was left out."
                )
    return instants


def _direction(wall: np.ndarray, runs: np.ndarray, rows: np.ndarray) -> int:
    """1 where the file runs forwards around these rows, -1 where newest first, 0 where it is in no order."""
    around = slice(max(rows[0] - 24, 0), rows[-1] + 25)
    moves = np.sign(np.diff(wall[around][runs[around] == runs[rows[0]]]))
    trend = moves[moves != 0].mean() if moves.any() else 1.0
    return int(np.sign(trend)) if abs(trend) > 0.5 else 0


def _second_pass(rows: np.ndarray, wall: np.ndarray, values: np.ndarray, notes: Notes) -> list[int]:
    """Those of `rows`, given oldest first, that were written after the clock was turned back."""
    passes: dict[float, list[int]] = {}
    # A logger may write further rows, for other columns, under one stamp. They belong to the pass of their neighbour.
    beside: dict[int, int] = {}
    if len(rows) > 2:
        empty = np.isnan(values[rows]).all(axis=1)
        for stretch in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(wall[rows])) + 1):
            if len(filled := stretch[~empty[stretch]]):
                beside |= {rows[at]: rows[filled[np.abs(filled - at).argmin()]] for at in stretch[empty[stretch]]}
    for row in rows:
        if row not in beside:
            passes.setdefault(wall[row], []).append(row)
    turned_back = dict(zip(rows, wall[rows] < np.maximum.accumulate(wall[rows]), strict=True))
    second = []
    for same in passes.values():
        differing = [row for row in same if not np.array_equal(values[row], values[same[0]], equal_nan=True)]
        second += differing or same[1:][-1:] or [row for row in same if turned_back[row]]
    second += [row for row, neighbour in beside.items() if neighbour in second]
    outcome = "was told apart by the order of the rows" if second else "is there once, and was taken as the first"
    notes.add(f"The hour repeated on {show(wall[rows[0]])[:10]} {outcome}.")
    return second
