"""From the files of a source to numbers at instants: sorted, in UTC, and each instant once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.notes import Notes, Places, count, quote
from forecast.history.numbers import parse_numbers
from forecast.history.sources import FileSource
from forecast.history.tables.collect import Cells, collect_cells
from forecast.history.times.clock import candidates, localize, mend_midnights, show, snap_to_minutes
from forecast.history.times.stamps import DAY, Stamps, parse_stamps
from forecast.history.times.zones import get_zone, parse_offset, seasonal_offsets
from forecast.history.units import Unit

_YEAR = 366 * DAY
_STATED_OFFSET = re.compile(r"(?i:(?<![a-z])(?:utc|gmt)(?![a-z/]))(?: ?[+-]\d{1,2}(?::?\d\d)?)?|(?<=[a-z])UTC\b")
_ZONE_ABBREVIATION = re.compile(r"\b(?:[CEW]ES?T|(?:[ECMPAH]|AK|A[ECW]|NZ)[SD]T|BST)\b")


@dataclass(frozen=True)
class Readings:
    label: str
    instants: np.ndarray  # UTC seconds, sorted within each issue
    issued: np.ndarray  # UTC seconds; zero throughout if the source has no times of issue
    values: np.ndarray  # (row, column); NaN where a row has no reading
    stamp_at_end: bool
    names: list[str]
    units: list[set[Unit]]  # what the files state for each column


def read_readings(
    source: FileSource,
    columns: Sequence[str | int],
    *,
    timezone: str,
    folder: Path,
    notes: Notes,
    issued: str | int | None = None,
) -> Readings:
    cells = collect_cells(source, folder, columns, issued, notes)
    label = str(folder / source.file)
    zone = _clock_of(cells, source, timezone, notes)
    stamps = parse_stamps(cells.stamps, cells.places, source, zone, notes)
    dated = ~np.isnan(stamps.wall)
    _account_for_undated(cells, dated, notes)
    places, offset = cells.places[dated], stamps.offset[dated]
    written = stamps.wall[dated] if issued else mend_midnights(stamps.wall[dated], notes)
    by_time = np.argsort(written, kind="stable")

    first = cells.tables[0]
    nearby = [cell for row in first.layout.data for cell in row]
    values, units = np.empty((len(places.line), len(columns))), []
    for number, column in enumerate(cells.values):
        values[:, number], typed = parse_numbers(
            column.filter(pa.array(dated)),
            places,
            source,
            notes,
            separator=first.separator,
            nearby=nearby,
            by_time=by_time,
        )
        stated = (table.layout.header.unit(table.indices[number]) for table in cells.tables)
        units.append(typed | set(filter(None, stated)))
        if np.isnan(values[:, number]).all():
            raise HistoryError(f"{label}: the column {columns[number]!r} holds no numbers. Choose another `column`.")

    at_end = _stamps_are_at_end(cells, stamps, source, notes)
    issues = _issue_times(cells, dated, source, zone, notes)
    names = [first.layout.header.name(index) for index in first.indices]
    del cells  # the text is most of the memory in use

    wall = snap_to_minutes(written, notes)
    instants = wall - offset
    if (local := np.isnan(offset)).any():
        notes.add(f"Stamps without an offset were read on the clock of {zone}.")
        instants[local] = localize(
            wall[local],
            values[local],
            zone,
            closing=(at_end | (written < wall))[local],
            runs=(places.table if issued is None else issues)[local],
            places=places[local],
            drop_skipped=source.skipped_hour == "drop",
            notes=notes,
        )
    if (np.diff(instants) < 0).any() and issued is None:
        notes.add("The rows were sorted by time.")
    order = np.lexsort((instants, issues))
    order = order[~np.isnan(instants[order])]
    instants, issues, values, places = instants[order].astype(np.int64), issues[order], values[order], places[order]
    _check_span(instants, values, places)
    keep, values = _merge_repeats(instants, issues, written[order] - wall[order], values, places, source, notes)
    return Readings(label, instants[keep], issues[keep], values, at_end, names, units)


def _clock_of(cells: Cells, source: FileSource, timezone: str, notes: Notes) -> tzinfo:
    """The source's own zone, else one that the header states, as in "Time (UTC)", else the site's."""
    titles = {table.layout.time_title for table in cells.tables}
    matches = map(_STATED_OFFSET.search, titles)
    stated = {match[0].upper() if match and parse_offset(match[0]) is not None else None for match in matches}
    if source.timezone:
        if len(stated) == 1 and (name := stated.pop()) and get_zone(name) != get_zone(source.timezone):
            notes.warn(f"The header says {name}, but `timezone` says {source.timezone}, which was followed.")
        return get_zone(source.timezone)
    if len(stated) > 1:
        raise HistoryError(
            f"{cells.places.labels[0]} and the other tables of {source.file} name different clocks in their headers. "
            "Set `timezone` if they share one, or else bring them onto one."
        )
    zone = get_zone(stated.pop() or timezone)
    abbreviations = set(_ZONE_ABBREVIATION.findall(" ".join(titles)))
    if abbreviations and not abbreviations & set(seasonal_offsets(zone, 2025)):
        notes.warn(
            f"The header says {min(abbreviations)}, but stamps were read in {zone}. Set the history's `timezone`."
        )
    return zone


def _account_for_undated(cells: Cells, dated: np.ndarray, notes: Notes) -> None:
    """Footers and repeated headers are skipped. So is a rare damaged stamp, but many mean that we misread them."""
    rows = np.flatnonzero(~dated)
    stamps, values = cells.stamps.take(rows), cells.values[0].take(rows)

    def matches(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(column, pattern).to_numpy()

    has_number = matches(values, r"^[-+]?[\d.,]*\d")
    inside = rows < np.flatnonzero(dated).max(initial=0)
    like_stamp = matches(stamps, r"^\d|\d.*\d:\d\d|^#+$") | (matches(stamps, "^$") & (inside | (has_number.sum() > 5)))
    damaged = has_number & like_stamp
    if damaged.any() or not dated.any():
        row = int(rows[damaged.argmax()])
        problem = f"{cells.places.of(row)}: {quote(cells.stamps[row].as_py())} is not a date and time"
        if damaged.sum() > len(dated) / 100 or not dated.any():
            raise HistoryError(
                f"{problem}. Correct the line, or say how to read it with `time_column` and `time_format`."
            )
        notes.warn(f"{count(damaged.sum(), 'reading')} with a damaged stamp left out. {problem}.")
    other = ~damaged & (matches(stamps, ".") | matches(values, "."))
    if other.any():
        notes.add(f"{count(other.sum(), 'line')} without a time skipped, first at {cells.places.of(rows[other][0])}.")


def _stamps_are_at_end(cells: Cells, stamps: Stamps, source: FileSource, notes: Notes) -> bool:
    time = cells.tables[0].layout.time
    kinds = [(table.layout.time.marks == "end", table.layout.time.has_both_ends) for table in cells.tables]
    at_end = [not both_ends and (source.stamp == "end" if source.stamp else said_end) for said_end, both_ends in kinds]
    if len(set(at_end)) > 1:
        start, end = (cells.places.labels[at_end.index(which)] for which in (False, True))
        raise HistoryError(f"{start} seems to stamp the start of an interval, and {end} the end. Export both alike.")
    if time.has_both_ends:
        notes.add("Rows give both ends of their interval; the start was read.")
        return False
    if source.stamp:
        return source.stamp == "end"
    if time.marks == "end" or (stamps.counts_to_24 and "hour" in time.roles and time.marks is None):
        cause = "the header says" if time.marks else "hours that count to 24 imply"
        notes.warn(f'Stamps were read as the end of their interval, as {cause}. Set `stamp = "end"` to confirm it.')
        return True
    if stamps.counts_to_24:
        notes.warn(
            "Stamps were read as the start of their interval, but a file that writes 24:00 usually stamps the end. "
            'Set `stamp = "end"` or `stamp = "start"`.'
        )
    return False


def _issue_times(cells: Cells, dated: np.ndarray, source: FileSource, zone: tzinfo, notes: Notes) -> np.ndarray:
    if cells.issued is None:
        return np.zeros(np.count_nonzero(dated), dtype=np.int8)
    places = cells.places[dated]
    stamps = parse_stamps(cells.issued.filter(pa.array(dated)), places, source, zone, notes)
    instants = stamps.wall - stamps.offset
    local = np.isnan(stamps.offset) & ~np.isnan(stamps.wall)
    # In the repeated hour take the later instant, so that no forecast is used before it existed.
    instants[local] = candidates(stamps.wall[local], zone)[1]
    if (unknown := np.isnan(instants)).any():
        raise HistoryError(
            f"{places.first(unknown)}: the time of issue is not a time in {zone}. Correct it or `issued`."
        )
    return instants.astype(np.int64)


def _check_span(instants: np.ndarray, values: np.ndarray, places: Places) -> None:
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    rows = rows[np.argsort(instants[rows], kind="stable")]
    if len(rows) < 2 or instants[rows[0]] == instants[rows[-1]]:
        raise HistoryError(
            f"{places.labels[0]} has readings at only one time, so their interval is unknown. "
            "Give a longer file, or set `time_column` if the time of day is in a column of its own."
        )
    gaps = np.diff(instants[rows])
    before = int(gaps.argmax()) + 1
    too_long = instants[rows[-1]] - instants[rows[0]] > limits.MAX_YEARS * _YEAR
    strays = min(before, len(rows) - before)
    if too_long or (gaps.max() > 300 * DAY and strays <= 3):
        row = rows[before - 1] if before == strays else rows[before]
        limit = f", and a history may span {limits.MAX_YEARS} years" if too_long else ""
        raise HistoryError(
            f"{places.of(row)}: {show(instants[row])} UTC is {gaps.max() // DAY:,} days from the other "
            f"readings{limit}. Correct the year or delete the line."
        )


def _merge_repeats(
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
    if clash.any() and source.duplicates == "refuse":
        at, column = np.argwhere(clash & frame.notna().to_numpy())[0]
        row = shared[at]
        other = next(r for r in shared[group == group[at]] if abs(values[r, column] - values[row, column]) > 0)
        if places.table[row] == places.table[other]:
            mend = (
                "If the clock was turned back then, set `timezone` to the logger's zone. "
                "If the time has more columns, list them in `time_column`."
            )
        else:
            mend = "If these are different series, narrow `file` or set `sheet`."
        raise HistoryError(
            f"{places.of(row)} and {places.of(other)} give different readings, {values[row, column]:g} and "
            f"{values[other, column]:g}, for {show(instants[row])} UTC. {mend} Otherwise set "
            '`duplicates` to "first", "last" or "mean".'
        )
    groups = frame.groupby(group)
    rule = "mean" if source.duplicates == "refuse" else source.duplicates
    merged = groups.agg(rule).where(groups.max() > groups.min(), groups.first())
    values = values[keep]
    values[merged.index] = merged.to_numpy()
    outcome = f"; where they differ, the {rule} was taken" if clash.any() else ""
    notes.add(f"{count((~keep).sum(), 'repeated row')} merged{outcome}.")
    return keep, values
