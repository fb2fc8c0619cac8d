"""List the series in a file, for someone who has not yet said which to read."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.history.notes import KeyNeededError, Notes
from forecast.history.row_units import find_unit_column, read_units
from forecast.history.sources import FileSource
from forecast.history.tables.collect import find_tables
from forecast.history.tables.columns import take_columns
from forecast.history.tables.day_rows import first_day_column, has_only_dates
from forecast.history.tables.rows import Table
from forecast.history.tables.selection import names_a_series
from forecast.history.tables.sheets import Sheet
from forecast.history.times.spelling import cell_kind
from forecast.history.units import UnitOfMeasure, find_unit, unit_in_name

_MAX_SERIES = 200


@dataclass(frozen=True)
class ColumnFound:
    name: str
    key: str | int | tuple[str | int, ...]  # its `column`: its name, or its position if that is blank or shared
    unit: UnitOfMeasure | None  # what the file states or the name suggests
    where: tuple[tuple[str, str], ...] = ()  # the rows that hold it, if the column holds several series
    archive: str | None = None
    is_day_per_row: bool = False
    header: tuple[str, ...] = ()  # all names of its table
    first_sum: float = field(default=0.0, compare=False)  # of its first rows, to tell a total from its parts


def survey_columns(source: FileSource, folder: Path = Path()) -> list[ColumnFound]:
    """The columns that hold numbers in the first rows of the source's first file, the time aside."""
    found: dict[Any, ColumnFound] = {}
    try:
        for sheet, table in find_tables(source.paths(folder)[0], source, []):
            for column in _columns_of(sheet, table):
                found.setdefault((column.key, column.where), column)
    except KeyNeededError as error:
        if "start" not in error.likely:
            raise
        return survey_columns(FileSource(**source.model_dump() | error.likely), folder)
    return list(found.values())


def _columns_of(sheet: Sheet, table: Table) -> Iterator[ColumnFound]:
    layout, header = table.layout, table.layout.header
    indices = [index for index in range(layout.width) if index not in layout.time.roles.values()]
    first = first_day_column(layout) if has_only_dates(layout) else None
    if first is not None:
        indices = [first]
    sensors = next((index for index in table.label_columns if names_a_series(header.name(index))), None)
    merged = {other: under for index in indices if len(under := layout.under_name(index)) > 1 for other in under}
    for index in indices:
        name, named = header.name(index), merged.get(index, [index])[0]
        unit = table.unit(named) or unit_in_name(header.name(named))
        is_label = names_a_series(name) and index in table.label_columns
        if is_label or not (unit or any(cell_kind(row[index]) == "number" for row in layout.data)):
            continue
        key = name if header.matches(name) == [index] and index not in merged else index + 1
        if index in merged:  # the last row of the header tells them apart
            name = " ".join([header.name(named), *(row[index] for row in header.below[-1:] if index < len(row))])
        beside = find_unit_column(layout, index)
        sample = pa.array([row[index if beside is None else beside] for row in layout.data], pa.string())
        whole = ColumnFound(name, key, _unit_in(sample) or unit, (), table.preamble.archive, first is not None)
        whole = replace(whole, header=tuple(header.names), first_sum=_sum_of([row[index] for row in layout.data]))
        yield from (_by_sensor(sheet, table, whole, index, sensors, beside) if sensors is not None else []) or [whole]


def _sum_of(cells: list[str]) -> float:
    total = 0.0
    for cell in cells:
        with suppress(ValueError):
            total += np.nan_to_num(float(cell.replace(",", ".")), posinf=0, neginf=0)
    return total


def _unit_in(cells: pa.Array | pa.ChunkedArray) -> UnitOfMeasure | None:
    """The first unit that these cells end in, of those that a key can name."""
    units = read_units(pc.replace_substring_regex(cells[:400], r"^[-+\d.,\s]+", "")).units
    return next((unit for unit in units if find_unit(unit.name) == unit), None)


def _by_sensor(
    sheet: Sheet, table: Table, whole: ColumnFound, index: int, sensors: int, beside: int | None
) -> list[ColumnFound]:
    """A series for each sensor that has numbers in the column; none if there is only one sensor."""
    indices = [index, sensors, index if beside is None else beside]
    taken, _ = take_columns(sheet, table.layout, indices, Notes(), by_name=False)
    numeric = pc.match_substring_regex(taken[index], r"^[-+]?[\d.,]*\d( ?[A-Za-z/]+2?)?$")
    labels = taken[sensors].filter(numeric).unique().to_pylist()
    if len(taken[sensors].unique()) < 2 or not (column := table.layout.header.name(sensors)):
        return []
    found = []
    for label in labels[:_MAX_SERIES]:
        rows = np.flatnonzero(pc.equal(taken[sensors], label).to_numpy())[:400]
        unit = _unit_in(taken[indices[2]].take(rows)) or unit_in_name(label) or (whole.unit if beside is None else None)
        found.append(replace(whole, name=f"{label} {whole.name}", unit=unit, where=((column, label),)))
    return found
