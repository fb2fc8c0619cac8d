"""List the columns of numbers in a file, for someone who has not yet said which to read."""

from dataclasses import dataclass
from pathlib import Path

from forecast.history.sources import FileSource
from forecast.history.tables.collect import find_tables
from forecast.history.times.spelling import cell_kind
from forecast.history.units import Unit, unit_in_suffix


@dataclass(frozen=True)
class ColumnFound:
    name: str
    key: str | int  # the `column` that selects it: its name, or its position if the name is blank or shared
    unit: Unit | None  # what the header states or the name suggests


def survey_columns(source: FileSource, folder: Path = Path()) -> list[ColumnFound]:
    """The columns that hold numbers in the first rows of the source's first file, the time aside."""
    found: dict[str | int, ColumnFound] = {}
    for _, table in find_tables(source.paths(folder)[0], source, []):
        layout, header = table.layout, table.layout.header
        for index in range(layout.width):
            name = header.name(index)
            unit = header.unit(index) or unit_in_suffix(name)
            numeric = any(cell_kind(row[index]) == "number" for row in layout.data)
            if index not in layout.time.roles.values() and (numeric or unit):
                key = name if header.matches(name) == [index] else index + 1
                found.setdefault(key, ColumnFound(name, key, unit))
    return list(found.values())
