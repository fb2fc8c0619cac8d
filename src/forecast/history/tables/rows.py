"""Take the wanted rows out of one sheet: a stamp and its readings in each, still as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history.notes import Notes, quote
from forecast.history.sources import FileSource, HistorySource
from forecast.history.tables.columns import take_columns
from forecast.history.tables.day_rows import DayColumns, DayParts, day_columns
from forecast.history.tables.header import Header
from forecast.history.tables.layout import Layout, date_of_sheet
from forecast.history.tables.preamble import Preamble
from forecast.history.tables.selection import holds_one_of
from forecast.history.tables.sheets import Sheet
from forecast.history.tables.unfinished import first_doubtful_cell
from forecast.history.tables.untimed import ask_for_start, rows_that_count
from forecast.history.times.assembly import NoDatesError, assemble_stamps
from forecast.history.times.spelling import cell_kind
from forecast.history.units import UnitOfMeasure

# The columns of the rows that are gathered. Those of values, their units and the labels end in a number or a name.
STAMP, ISSUED, LINE, VALUE, UNIT, LABEL = "stamp", "issued", "line", "value ", "unit ", "label "


@dataclass(frozen=True)
class Table:
    """What one sheet's first rows say; `indices` are the wanted columns."""

    separator: str
    layout: Layout
    indices: list[int]
    preamble: Preamble
    unit_columns: list[int | None]
    label_columns: list[int]

    def unit(self, index: int) -> UnitOfMeasure | None:
        """The unit that is stated above the column."""
        return self.layout.header.unit(index) or self.preamble.unit(self.layout.header.name(index))


def rows_of(
    sheet: Sheet,
    table: Table,
    source: FileSource,
    issued: str | int | None,
    seen: dict[str, dict[str, None]],
    notes: Notes,
) -> pa.Table:
    """The wanted rows of a sheet, with a reading in each. What the columns of `where` hold is added to `seen`."""
    layout, header, roles = table.layout, table.layout.header, table.layout.time.roles
    if both := set(table.indices) & set(roles.values()):
        raise HistoryError(f"{sheet.label}: column {both.pop() + 1} holds the time. Correct `column`.")
    day = day_columns(layout, table.indices[0], source, sheet.label)
    if day and table.indices[0] not in day.indices:
        raise HistoryError(
            f"{sheet.label}: column {table.indices[0] + 1} is not among the day's readings, which start in column "
            f"{day.indices[0] + 1}. Correct `column`, or the file's header."
        )
    picking = {column: _where_column(layout, column, sheet.label) for column, _ in source.where}
    issue = [] if issued is None else [header.find(issued, layout.width, sheet.label, "issued")]
    needed = [*roles.values(), *(day.indices if day else table.indices), *issue, *picking.values()]
    beside = {f"{UNIT}{number}": index for number, index in enumerate(table.unit_columns) if index is not None}
    labels = [index for index in table.label_columns if index not in needed]
    labels += picking.values() if source.duplicates == "sum" else []
    beside |= {f"{LABEL}{header.name(index) or index + 1}": index for index in labels}
    others = [*beside.values(), *(range(layout.width) if source.start else [])]
    terms = [column for _, column in source.terms] if isinstance(source, HistorySource) else [""]
    by_name = any(isinstance(column, str) for column in terms)
    if isinstance(source, HistorySource) and not day:
        _check_terms(terms, table, sheet.label, notes)
    taken, lines = take_columns(sheet, layout, [*needed, *others], notes, by_name=by_name)
    for index in table.indices:
        _refuse_moved_column(taken[index], index, layout, sheet.label, lines)

    if source.interval:
        keep = rows_that_count(taken, lines, layout, source.interval, sheet.label, notes)
        columns = {STAMP: pa.repeat("", len(lines))}
    else:
        keep = _outside_other_tables(taken, layout, table.indices[0], sheet.label, lines, notes)
        parts = {role: taken[index] for role, index in roles.items()}
        if set(roles) == {"clock"}:
            parts["date"] = pa.chunked_array([pa.repeat(date_of_sheet(sheet, table.preamble), len(lines))])
            notes.add("The rows have only the time of day; the date is that in the file's name or title.")
        try:
            columns = {STAMP: assemble_stamps(parts, source, sheet.label, notes)}
        except NoDatesError as error:
            raise ask_for_start(sheet, source, error) from None
    doubtful = first_doubtful_cell(sheet.last_lines, sheet.separator)
    if doubtful is not None and doubtful <= max(needed) and len(lines):
        keep[-1] = False
        ending = quote(sheet.last_lines[-1][-30:])
        notes.warn(f"{sheet.label}, line {lines[-1]} ends in {ending} and looks half-written, so it was left out.")
    for column, texts in source.where:
        seen[column] |= dict.fromkeys(taken[picking[column]].unique()[:100].to_pylist())
        keep &= holds_one_of(taken[picking[column]], texts)

    if issue:
        columns[ISSUED] = assemble_stamps({"stamp": taken[issue[0]]}, source, sheet.label, notes)
    columns |= {f"{VALUE}{number}": taken[index] for number, index in enumerate(table.indices)}
    rows = pa.table(columns | {name: taken[index] for name, index in beside.items()} | {LINE: lines})
    if day:
        rows, keep = (
            _one_reading_a_row(rows, [taken[index] for index in day.indices], day),
            keep.repeat(len(day.indices)),
        )
    return rows if keep.all() else rows.filter(pa.array(keep))


def _check_terms(terms: Sequence[str | int], table: Table, label: str, notes: Notes) -> None:
    """No column may count twice in a sum, and a name should not stand for more columns than were read."""
    indices = table.indices[: len(terms)]
    if twice := [index for index in indices if indices.count(index) > 1]:
        raise HistoryError(f"{label}: column {twice[0] + 1} is named twice. Correct `column` or `subtract`.")
    if len(terms) == 1 and isinstance(terms[0], str) and len(under := table.layout.under_name(indices[0])) > 1:
        positions = [index + 1 for index in under]
        notes.warn(
            f"The name {quote(terms[0])} stands over {len(under)} columns, as over phases, but only the first was "
            f"read. Set `column = {positions}` for their sum, or `column = {positions[0]}` for the first alone."
        )


def _where_column(layout: Layout, column: str, label: str) -> int:
    by_position = column.isascii() and column.isdigit() and int(column[:9]) > 0 and not layout.header.matches(column)
    return layout.header.find(int(column[:9]) if by_position else column, layout.width, label, "where")


def _one_reading_a_row(days: pa.Table, columns: list[pa.ChunkedArray], day: DayColumns) -> pa.Table:
    size, rows = len(columns), np.arange(len(days))
    values = _chain(columns).take((rows[:, None] + len(days) * np.arange(size)).ravel())
    empty = pc.invert(pc.match_substring_regex(values, r"\d")).to_numpy().reshape(-1, size)
    parts = DayParts(
        into_day=np.tile(day.into_day, len(days)),
        row_length=(np.array(day.into_day) - day.into_day[0] + day.interval)[::-1][
            empty[:, ::-1].argmin(axis=1)
        ].repeat(size),
        is_blank=pc.invert(pc.match_substring_regex(values, "[1-9]")).to_numpy(),
    )
    repeated = days.take(rows.repeat(size))
    return pa.table({name: repeated[name] for name in days.column_names} | {f"{VALUE}0": values} | vars(parts))


def _outside_other_tables(
    taken: dict[int, pa.ChunkedArray], layout: Layout, index: int, label: str, lines: np.ndarray, notes: Notes
) -> np.ndarray:
    """The rows that are not under a header with other names, as daily sums below the hours are."""
    time, name = min(layout.time.roles.values()), layout.header.name(index)
    headers = pc.indices_nonzero(pc.equal(taken[time], layout.header.name(time) or "\n")).to_pylist()
    keep = np.ones(len(lines), dtype=bool)
    for row, end in pairwise([*headers, len(lines)]):
        if (other := taken[index][row].as_py()) and not Header([other], [], []).matches(name):
            keep[row:end] = False
            notes.warn(
                f"Another table starts at {label}, line {lines[row]}, with {quote(other)} in place of "
                f"{quote(name)}. It was skipped."
            )
    return keep


def _chain(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string())


def _refuse_moved_column(cells: pa.ChunkedArray, index: int, layout: Layout, label: str, lines: np.ndarray) -> None:
    """Exports pasted under each other repeat their header. That is harmless only if the columns stay in place."""
    others = [name for name in layout.header.names if name and name != layout.header.name(index)]
    names = pa.array([name for name in others if cell_kind(name) == "text" and len(name) > 1], pa.string())
    row = pc.index(pc.is_in(cells, names), True).as_py()
    if row >= 0:
        raise HistoryError(
            f"{label}, line {lines[row]}: a second header puts {cells[row].as_py()!r} where "
            f"{layout.header.name(index)!r} was. Split the file there, and give `file` a pattern for the parts."
        )
