"""The unit of each reading, wherever the file puts it: in the cell, in a column of its own, or in the header."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history.notes import Notes, Places, count
from forecast.history.tables.header import words
from forecast.history.tables.layout import Layout
from forecast.history.units import UnitOfMeasure, unit_in_name, unit_of_cell

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "eenheid", "unité", "unite", "unidad", "unidade", "unità", "enhet"}


@dataclass(frozen=True)
class RowUnits:
    units: list[UnitOfMeasure]
    index: np.ndarray  # into `units` for each row; -1 where the row states none

    @classmethod
    def none(cls, rows: int) -> "RowUnits":
        return cls([], np.full(rows, -1, dtype=np.int8))

    def or_else(self, other: "RowUnits") -> "RowUnits":
        if not self.units or not other.units:
            return self if self.units else other
        units = list(dict.fromkeys([*self.units, *other.units]))
        own, others = (np.array([*map(units.index, r.units), -1], dtype=np.int8)[r.index] for r in (self, other))
        return RowUnits(units, np.where(own < 0, others, own))


def read_units(cells: pa.Array | pa.ChunkedArray) -> RowUnits:
    known = {text: unit for text in cells.unique().drop_null().to_pylist() if (unit := unit_of_cell(text))}
    units = list(dict.fromkeys(known.values()))
    spelling = pc.fill_null(pc.index_in(cells, pa.array(list(known), pa.string())), -1).to_numpy()
    return RowUnits(units, np.array([*map(units.index, known.values()), -1], dtype=np.int8)[spelling])


def find_unit_column(layout: Layout, index: int) -> int | None:
    """The column that gives the unit of the one at `index`: the next to it, or the only one in the table."""

    def is_named(other: int) -> bool:
        return bool(_UNIT_WORDS & set(words(layout.header.name(other))))

    def holds_units(other: int) -> bool:
        texts = {row[other] for row in layout.data} - {""}
        known = [unit_of_cell(text) is not None for text in texts]
        of_measure = is_named(other) and bool(texts) and not any(text[-1].isdigit() for text in texts)
        return bool(texts) and (all(known) or of_measure or (is_named(other) and any(known)))

    if index + 1 < layout.width and holds_units(index + 1):
        return index + 1
    if layout.header.unit(index) or unit_in_name(layout.header.name(index)):
        return None
    named = [other for other in range(layout.width) if other != index and is_named(other) and holds_units(other)]
    # "Wind unit" belongs to the column "Wind".
    own = set(words(layout.header.name(index))) | _UNIT_WORDS | {"of", "measure", "measurement", "attributes"}
    fitting = [other for other in named if set(words(layout.header.name(other))) <= own]
    return fitting[0] if len(fitting) == 1 else None


def to_one_unit(
    values: np.ndarray,
    of_rows: RowUnits,
    of_tables: RowUnits,
    wanted: UnitOfMeasure | None,
    name: str,
    places: Places,
    notes: Notes,
) -> UnitOfMeasure | None:
    """Convert `values` in place where their units differ, and return the unit that the file then states.

    A unit that is given with each reading is beyond doubt, so it is converted to `wanted` too. One in the header
    is left for the caller to compare.
    """
    stated = of_rows.or_else(of_tables)
    if not stated.units:
        return None
    index = np.where(np.isnan(values) | (values == 0), -1, stated.index)
    used = [unit for number, unit in enumerate(stated.units) if (index == number).any()] or stated.units[:1]
    if other := next((unit for unit in used if not unit.is_like(used[0])), None):
        raise HistoryError(
            f"{places.first(index == stated.units.index(other))}: the column {name!r} is given in both "
            f"{used[0].name} and {other.name}. Pick the rows of one with `where`, or convert it to one unit."
        )
    if len(used) == 1 and not of_rows.units:
        return used[0]
    target = wanted if wanted and wanted.is_like(used[0]) else used[0]
    if used != [target]:
        factors = [unit.factor / target.factor for unit in stated.units]
        # A bare number among readings of one unit has that unit too.
        values *= np.array([*factors, used[0].factor / target.factor if len(used) == 1 else 1.0])[stated.index]
        notes.add(f"Readings in {' and '.join(unit.name for unit in used)} were converted to {target.name}.")
    if len(used) > 1 and (bare := (stated.index < 0) & (np.abs(values) > 0)).any():
        notes.warn(
            f"{count(bare.sum(), 'reading')} without a unit read as {target.name}, first at {places.first(bare)}."
        )
    return target
