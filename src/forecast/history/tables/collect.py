"""Gather the wanted columns from all the files and sheets of a source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.notes import Notes, Places, count
from forecast.history.sources import FileSource
from forecast.history.tables.columns import take_columns
from forecast.history.tables.header import ColumnNotFoundError
from forecast.history.tables.layout import Layout, NoTableError, find_layout
from forecast.history.tables.sheets import EmptyFileError, Sheet, open_sheets, unpacked_size
from forecast.history.times.assembly import assemble_stamps
from forecast.history.times.spelling import cell_kind


@dataclass(frozen=True)
class Table:
    """What one sheet's first rows say; `indices` are the wanted columns."""

    separator: str
    layout: Layout
    indices: list[int]


@dataclass(frozen=True)
class Cells:
    """The rows of all tables, one after another, still as text."""

    tables: list[Table]
    places: Places
    stamps: pa.ChunkedArray
    issued: pa.ChunkedArray | None
    values: list[pa.ChunkedArray]


def find_tables(
    path: Path,
    source: FileSource,
    columns: Sequence[str | int],
    issued: str | int | None = None,
    like: Table | None = None,
) -> Iterator[tuple[Sheet, Table]]:
    """The sheets of a file that hold these columns. A sheet can be read only until the next is asked for.

    A sheet with the header of `like` takes its layout, which spares a logger's thousands of daily files the search.
    """
    failures: list[HistoryError] = []
    found = False
    for splittings in open_sheets(path, source, [column for column in columns if isinstance(column, str)]):
        for sheet in splittings:
            try:
                layout = like.layout if like and like.layout.fits(sheet.head) else find_layout(sheet, source, issued)
                indices = [layout.header.find(column, layout.width, sheet.label, "column") for column in columns]
            except (NoTableError, EmptyFileError, ColumnNotFoundError) as failure:
                failures.append(failure)
                continue
            found = True
            yield sheet, Table(sheet.separator, layout, indices)
            break
    if not found:
        raise next((failure for failure in failures if isinstance(failure, ColumnNotFoundError)), failures[0])


def collect_cells(
    source: FileSource, folder: Path, columns: Sequence[str | int], issued: str | int | None, notes: Notes
) -> Cells:
    paths = source.paths(folder)
    size = sum(map(unpacked_size, paths))
    if size > limits.MAX_BYTES:
        raise HistoryError(
            f"{folder / source.file} holds {size / 1e9:.1f} GB; the limit is {limits.MAX_BYTES / 1e9:g} GB. "
            "Export fewer columns or a shorter period."
        )
    tables: list[Table] = []
    labels, lines, stamps, issues, values = [], [], [], [], []
    empty = []
    for path in paths:
        try:
            for sheet, table in find_tables(path, source, columns, issued, tables[-1] if tables else None):
                layout, roles = table.layout, table.layout.time.roles
                if both := set(table.indices) & set(roles.values()):
                    raise HistoryError(f"{sheet.label}: column {both.pop() + 1} holds the time. Correct `column`.")
                extra = [] if issued is None else [layout.header.find(issued, layout.width, sheet.label, "issued")]
                by_name = all(isinstance(column, str) for column in columns)
                taken, numbers = take_columns(
                    sheet, layout, [*roles.values(), *table.indices, *extra], notes, by_name=by_name
                )
                for index in table.indices:
                    _refuse_moved_column(taken[index], index, layout, sheet.label, numbers)
                parts = {role: taken[index] for role, index in roles.items()}
                stamps.append(assemble_stamps(parts, source.time_format, sheet.label, notes))
                issues += [assemble_stamps({"stamp": taken[i]}, source.time_format, sheet.label, notes) for i in extra]
                values.append([taken[index] for index in table.indices])
                tables.append(table if not tables else _without_sample(table))
                labels.append(sheet.label)
                lines.append(numbers)
        except EmptyFileError as error:
            # A logger's newest file has no rows yet.
            empty.append(error)
        if sum(map(len, lines)) > limits.MAX_ROWS:
            raise HistoryError(f"{folder / source.file} has more than {limits.MAX_ROWS:,} rows. Narrow `file`.")
    if not tables:
        raise empty[0]
    if empty:
        notes.warn(f"{count(len(empty), 'file')} without data skipped. {empty[0]}")
    if len(tables) > 1:
        notes.add(f"{len(tables):,} tables were joined, from {labels[0]} to {labels[-1]}.")
    owner = np.repeat(np.arange(len(lines), dtype=np.int32), [len(numbers) for numbers in lines])
    return Cells(
        tables,
        Places(labels, owner, np.concatenate(lines)),
        _chain(stamps),
        _chain(issues) if issues else None,
        [_chain(parts) for parts in zip(*values, strict=True)],
    )


def _without_sample(table: Table) -> Table:
    return replace(table, layout=replace(table.layout, data=table.layout.data[:1]))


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
