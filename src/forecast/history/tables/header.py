"""The rows above the data: which of them names the columns, and which column a name means."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from forecast.errors import HistoryError
from forecast.history.notes import quote
from forecast.history.times.spelling import cell_kind
from forecast.history.units import UnitOfMeasure, find_unit, unit_in_brackets

TIME_WORDS = re.compile(r"time|date|stamp|epoch|unix|datum|zeit|fecha|hora|heure|tijd|dato|^(ts|t|tid|data|utc)$")

# Loggers describe each column in further rows: by the kind of its value, and the time by its format.
_NO_NAME = re.compile(r"(?i)-|analog|counter|digital|avg|smp|[dmy]{2,4}([-./][dmy]{2,4}){2}( hh:mm(:ss)?)?")


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def names_time(name: str) -> bool:
    return bool(TIME_WORDS.search(fold(name))) and "zone" not in fold(name)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))


def without_brackets(name: str) -> str:
    return _letters(re.sub(r"[(\[].*?[)\]]", "", fold(name)))


@dataclass(frozen=True)
class Header:
    names: list[str]  # empty if the table has no header
    above: list[list[str]]  # titles and names of groups
    below: list[list[str]]  # units and the like

    @classmethod
    def among(cls, rows: list[list[str]], data: list[list[str]]) -> "Header":
        """Choose, from the `rows` above the `data`, the one that names most of its columns."""
        cells = Counter(index for row in data for index, cell in enumerate(row) if cell)
        filled = {index for index, rows in cells.items() if rows > 1 or len(data) < 10}  # a footer makes no column
        width = max(map(len, data))

        def merit(number: int) -> tuple[float, int]:
            row = rows[number]
            named = {cell for index, cell in enumerate(row) if index in filled and cell_kind(cell) in ("text", "clock")}
            score = sum(0.5 if find_unit(cell) or _NO_NAME.fullmatch(cell) else 1 for cell in named)
            timed = any((names_time(cell) and len(cell) > 2) or fold(cell) in ("year", "month") for cell in named)
            return score + 0.75 * timed - 2 * any(row[width:]), number

        candidates = [number for number, row in enumerate(rows) if len(row) > 1 and any(row[1:])]
        if not candidates:
            return cls([], rows, [])
        best = max(candidates, key=merit)
        return cls([rows[best][0].lstrip("#% "), *rows[best][1:]], rows[:best], rows[best + 1 :])

    def name(self, index: int) -> str:
        return self.names[index] if index < len(self.names) else ""

    def unit(self, index: int) -> UnitOfMeasure | None:
        """The unit that the header states for a column: in brackets after its name, or in a row of units."""
        # A row above that holds numbers describes the site, and its cells are not in line with the columns.
        above = [row for row in self.above[-1:] if "number" not in map(cell_kind, row)]
        cells = [row[index] for row in [*self.below, *above] if index < len(row)]
        return unit_in_brackets(self.name(index)) or next(filter(None, map(find_unit, cells)), None)

    def matches(self, wanted: str) -> list[int]:
        """The columns that answer to `wanted`, under the strictest comparison that finds any."""
        comparisons: list[Callable[[str], str]] = [str, fold, _letters]
        for row in [self.names, *self._two_row_names(), *self.below, *self.above[-1:]]:
            for plain in comparisons:
                if found := [index for index, name in enumerate(row) if plain(name) == plain(wanted) != ""]:
                    return found
        # Rows further up count only if they are in line with the columns, which a title is not.
        for row in [self.names, *(row for row in self.above[::-1] if len(row) == len(self.names) and not row[0])]:
            if found := [index for index, name in enumerate(row) if without_brackets(name) == _letters(wanted) != ""]:
                return found
        return []

    def _two_row_names(self) -> list[list[str]]:
        joined = [[f"{name} {cell}" for name, cell in zip(self.names, row, strict=False)] for row in self.below]
        for row in self.above[-1:]:
            group, names = "", []
            for index, name in enumerate(self.names):
                group = row[index] if index < len(row) and row[index] else group  # a merged cell is written once
                names.append(f"{group} {name}")
            joined.append(names)
        return joined

    def find(self, wanted: str | int, width: int, label: str, setting: str) -> int:
        if isinstance(wanted, int):
            if wanted > width:
                raise ColumnNotFoundError(f"{label} has {width} columns, not {wanted}. Correct `{setting}`.")
            return wanted - 1
        found = self.matches(wanted)
        if len(found) > 1:
            positions = " and ".join(str(index + 1) for index in found)
            raise HistoryError(
                f"{label}: columns {positions} are all called {wanted!r}. "
                f"Set `{setting}` to the position of the right one."
            )
        if found:
            return found[0]
        if not self.names:
            raise ColumnNotFoundError(
                f"{label} has no row of names, so no column {wanted!r}. Set `{setting}` to a position, counted from 1."
            )
        names = {fold(name): name for name in self.names if name}
        near = difflib.get_close_matches(fold(wanted), names, n=1)
        listed = ", ".join(map(quote, list(names.values())[:20])) + (", ..." if len(names) > 20 else "")
        hint = f" Did you mean {names[near[0]]!r}?" if near else ""
        garbled = " If they look garbled, set `encoding`." if not listed.isascii() else ""
        raise ColumnNotFoundError(
            f"{label} has no column {wanted!r}.{hint} Set `{setting}` to one of {listed}.{garbled}"
        )


class ColumnNotFoundError(HistoryError):
    """This sheet lacks the column; another sheet of the workbook may have it."""
