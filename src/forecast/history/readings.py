"""From the files of a source to numbers at instants: sorted, in UTC, and each instant once."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.notes import Notes, count, quote
from forecast.history.numbers import parse_codes, parse_numbers
from forecast.history.repeats import check_span, count_repeats, merge_repeats
from forecast.history.row_units import RowUnits, read_units, to_one_unit
from forecast.history.sources import CurtailmentMark, FileSource
from forecast.history.tables.collect import Cells, collect_cells
from forecast.history.tables.day_rows import place_in_days
from forecast.history.tables.rows import ISSUED, UNIT
from forecast.history.tables.selection import find_meters, refuse_mixed_series, warn_of_bad_quality
from forecast.history.times.clock import candidates, localize, mend_midnights, snap_to_minutes
from forecast.history.times.spans import on_clock
from forecast.history.times.stamps import DAY, Stamps, parse_stamps
from forecast.history.times.stated import find_clock
from forecast.history.units import UnitOfMeasure


@dataclass(frozen=True)
class FileReadings:
    label: str
    instants: np.ndarray  # UTC seconds, sorted within each issue
    issued: np.ndarray  # UTC seconds; or the meter's number, where the rows are of several; else zero throughout
    values: np.ndarray  # (row, column); NaN where a row has no reading
    stamp_at_end: bool
    names: list[str]
    units: list[UnitOfMeasure | None]  # what the files state for each column
    zone: tzinfo
    time_title: str
    blank_beside_readings: list[bool]  # for each column: it has empty cells, and not just in wholly empty rows


def read_readings(
    source: FileSource,
    columns: Sequence[str | int],
    *,
    timezone: str,
    folder: Path,
    notes: Notes,
    issued: str | int | None = None,
    unit: UnitOfMeasure | None = None,
    mark: CurtailmentMark | None = None,
    on_change: bool = False,
) -> FileReadings:
    """Readings that state a unit each are converted to `unit`. A `mark` adds a last column of ones and zeros."""
    cells = collect_cells(source, folder, [*columns, *([mark.column] if mark else [])], issued, notes)
    label = str(folder / source.file)
    zone = find_clock(cells.tables, label, source.timezone, timezone, notes)
    cells, stamps = _dated_rows(cells, source, zone, notes)
    places, offset = cells.places, stamps.offset
    summed = source.duplicates == "sum"
    if summed:
        meters, labelled = find_meters(cells.labels, stamps.wall)
    else:
        refuse_mixed_series(cells.labels, stamps.wall, cells.values(0), source, label, notes)
    warn_of_bad_quality(cells.labels, source, notes)
    written = stamps.wall if issued or on_change else mend_midnights(stamps.wall, notes)
    by_time = np.argsort(written, kind="stable")

    values, units = np.empty((len(written), len(columns) + bool(mark))), []
    for number, column in enumerate(columns):
        values[:, number], stated = _read_column(cells, number, by_time, unit, source, notes)
        units.append(stated)
        if np.isnan(values[:, number]).all():
            raise HistoryError(f"{label}: the column {column!r} holds no numbers. Choose another `column`.")
    if mark:
        values[:, -1] = np.nan_to_num(parse_codes(cells.values(len(columns)), mark, places))

    at_end = not on_change and _stamps_are_at_end(cells, stamps, source, notes)
    issues = meters if summed else _issue_times(cells, source, zone, notes)
    runs = places.table * (issues.max() + 1) + issues if summed else issues if issued else places.table
    blank = [_is_blank_beside_readings(cells, number) for number in range(len(columns))]
    first = cells.tables[0]
    names = [first.layout.header.name(index) for index in first.indices]
    del cells  # the text is most of the memory in use

    wall = written if on_change else snap_to_minutes(written, notes)
    instants = wall - offset
    if (local := np.isnan(offset)).any():
        notes.add(f"Stamps without an offset were read on the clock of {zone}.")
        rows = slice(None) if local.all() else local
        instants[rows] = localize(
            wall[rows],
            values[rows, : len(columns)],
            zone,
            closing=(at_end | (written < wall))[rows],
            runs=runs[rows],
            places=places[rows],
            drop_skipped=source.skipped_hour == "drop",
            notes=notes,
        )
    if summed and not labelled:
        issues = count_repeats(instants)
    drift, moves = written - wall, np.diff(instants)
    if issued or summed or not (moves >= 0).all() or np.isnan(instants[0]):
        if (moves < 0).any() and issued is None and not summed:
            notes.add("The rows were sorted by time.")
        order = np.lexsort((instants, issues))
        order = order[~np.isnan(instants[order])]
        instants, issues, values, drift = (part[order] for part in (instants, issues, values, drift))
        places = places[order]
    instants = instants.astype(np.int64)
    check_span(instants, values[:, : len(columns)], places)
    if on_change and source.duplicates in ("refuse", "sum"):  # of several changes within a second, the last stands
        keep = np.append((np.diff(instants) != 0) | (np.diff(issues) != 0), True)
        values = values[keep]
    else:
        keep, values = merge_repeats(instants, issues, drift, values, places, source, notes)
    title = first.layout.time_title
    return FileReadings(label, instants[keep], issues[keep], values, at_end, names, units, zone, title, blank)


def _is_blank_beside_readings(cells: Cells, number: int) -> bool:
    """A logger that fails leaves whole rows empty. Only the file's first rows are at hand to show that."""
    if np.mean(pc.equal(cells.values(number), "").to_numpy()) < 0.1:
        return False
    layout, index = cells.tables[0].layout, cells.tables[0].indices[number]
    others = [other for other in range(layout.width) if other != index and other not in layout.time.roles.values()]
    beside = [any(row[other][-1:].isdigit() for other in others) for row in layout.data if not row[index]]
    return not others or not beside or 2 * sum(beside) > len(beside)


def _dated_rows(cells: Cells, source: FileSource, zone: tzinfo, notes: Notes) -> tuple[Cells, Stamps]:
    """The rows that have a place in time, and their stamps."""
    if source.start and source.interval:
        start, rows = on_clock(source.start, zone), np.arange(len(cells.rows))
        ahead = (start.utcoffset() or timedelta()).total_seconds()
        wall = start.timestamp() + ahead + rows * source.interval.total_seconds()
        if wall[-1] - wall[0] > limits.MAX_SECONDS:
            raise HistoryError(
                f"{cells.places.labels[0]}: {len(rows):,} rows would span more than {limits.MAX_YEARS} years. "
                "Correct `interval`."
            )
        return cells, Stamps(wall, np.full(len(rows), ahead), False)
    stamps = parse_stamps(cells.stamps, cells.places, source, zone, notes)
    keep = ~np.isnan(stamps.wall)
    _account_for_undated(cells, keep, notes)
    if parts := cells.day_parts:
        stamps, within = place_in_days(stamps, parts, zone, cells.places)
        keep &= within
    return cells[keep], stamps if keep.all() else Stamps(stamps.wall[keep], stamps.offset[keep], stamps.counts_to_24)


def _read_column(
    cells: Cells, number: int, by_time: np.ndarray, wanted: UnitOfMeasure | None, source: FileSource, notes: Notes
) -> tuple[np.ndarray, UnitOfMeasure | None]:
    """A column's numbers, all in one unit, and that unit if the file states it."""
    first, places = cells.tables[0], cells.places
    nearby = [cell for row in first.layout.data for cell in row]
    stated = [table.unit(table.indices[number]) for table in cells.tables]
    values, of_rows = parse_numbers(
        cells.values(number),
        places,
        source,
        notes,
        separator=first.separator,
        nearby=nearby,
        by_time=by_time,
        unit=stated[0],
    )
    name = first.layout.header.name(first.indices[number])
    if (beside := cells.column(UNIT, number)) is not None:
        of_rows = of_rows.or_else(read_units(beside))
        unknown = (of_rows.index < 0) & ~np.isnan(values) & pc.not_equal(beside, "").to_numpy()
        if unknown.any() and (wanted or of_rows.units):
            problem = f"{places.first(unknown)} gives the unit as {quote(beside[int(unknown.argmax())].as_py())}"
            if of_rows.units:
                raise HistoryError(f"{problem}, and other rows as {of_rows.units[0].name}. Pick the rows with `where`.")
            notes.warn(f"{problem}, which is no unit of power, energy, speed or irradiance. Check `column`.")
    units = list(dict.fromkeys(filter(None, stated)))
    of_tables = RowUnits(units, np.array([units.index(u) if u else -1 for u in stated], dtype=np.int8)[places.table])
    return values, to_one_unit(values, of_rows, of_tables, wanted, name, places, notes)


def _account_for_undated(cells: Cells, dated: np.ndarray, notes: Notes) -> None:
    """Footers and repeated headers are skipped. So is a rare damaged stamp, but many mean that we misread them."""
    if dated.all():
        return
    rows = np.flatnonzero(~dated)
    stamps, values = cells.stamps.take(rows), cells.values(0).take(rows)

    def matches(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(column, pattern).to_numpy()

    has_number = matches(values, r"^[-+]?[\d.,]*\d")
    inside = rows < np.flatnonzero(dated).max(initial=0)
    like_stamp = matches(stamps, r"^\d|\d.*\d:\d\d|^#+$") | (matches(stamps, "^$") & (inside | (has_number.sum() > 5)))
    damaged = has_number & like_stamp & ~matches(stamps, "(?i)^(total|sum)")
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
    if cells.day_parts:
        return False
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
        notes.warn(
            f'Stamps were read as the end of their interval, as {cause}. Set `stamp = "end"` to confirm it.',
            stamp="end",
        )
        return True
    first = cells.tables[0]
    if first.preamble.archive == "TOA5":
        # Programs that convert to this format keep the stamps that they are given, so it is no proof.
        notes.warn(
            "Stamps were read as the start of their interval, but Campbell Scientific's loggers, whose format this "
            'is, stamp the end. Set `stamp = "end"` or `stamp = "start"`.',
            stamp="end",
        )
    if set(time.roles) == {"clock"} and stamps.wall[0] % DAY and stamps.wall[cells.places.table == 0][-1] % DAY == 0:
        notes.warn(
            "Stamps were read as the end of their interval, since a day's rows begin after midnight and end on it. "
            'Set `stamp = "end"` to confirm it.',
            stamp="end",
        )
        return True
    if first.preamble.archive == "Open-Meteo":
        names = [first.layout.header.name(index) for index in first.indices]
        if any("radia" in name and "instant" not in name for name in names):
            notes.warn(
                "Stamps were read as the start of their interval, but Open-Meteo gives radiation as the mean of the "
                'interval before its stamp. Set `stamp = "end"` or `stamp = "start"`.'
            )
    if stamps.counts_to_24:
        notes.warn(
            "Stamps were read as the start of their interval, but a file that writes 24:00 usually stamps the end. "
            'Set `stamp = "end"` or `stamp = "start"`.'
        )
    return False


def _issue_times(cells: Cells, source: FileSource, zone: tzinfo, notes: Notes) -> np.ndarray:
    places, issued = cells.places, cells.column(ISSUED)
    if issued is None:
        return np.zeros(len(cells.rows), dtype=np.int8)
    stamps = parse_stamps(issued, places, source, zone, notes)
    instants = stamps.wall - stamps.offset
    local = np.isnan(stamps.offset) & ~np.isnan(stamps.wall)
    # In the repeated hour take the later instant, so that no forecast is used before it existed.
    instants[local] = candidates(stamps.wall[local], zone)[1]
    if (unknown := np.isnan(instants)).any():
        raise HistoryError(
            f"{places.first(unknown)}: the time of issue is not a time in {zone}. Correct it or `issued`."
        )
    return instants.astype(np.int64)
