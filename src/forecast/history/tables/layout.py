"""Find the table in a sheet: where its data begin, and which columns tell the time."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.notes import quote
from forecast.history.sources import FileSource
from forecast.history.tables.header import Header, names_time, without_brackets, words
from forecast.history.tables.preamble import Preamble, names_zone
from forecast.history.tables.sheets import EmptyFileError, Sheet
from forecast.history.times.spelling import cell_kind, is_range

_PARTS = {
    "year": "year yr yyyy yy jahr année annee año ano anno år",
    "month": "month mon mo mm monat mois mes mês mese",
    "day": "day dy dd tag jour día dia giorno dag",
    "hour": "hour hr hh he hourending hourbeginning hourofday stunde heure heures hora ora uur time hhmm uhrzeit",
    "minute": "minute minutes min mi mn mm minuto",
    "second": "second seconds sec ss",
}
_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "beginn", "début", "debut", "desde", "fra"}
_START_WORDS |= {"van", "från", "dalle", "inicio", "início", "inizio"}
_END_WORDS = {"end", "ending", "ended", "to", "until", "bis", "ende", "fin", "hasta", "til", "he"}
_AFTER_CLOCK = re.compile(r"[+-]\d\d:\d\d|(UTC|GMT)( ?[+-]\d\d?(:?\d\d)?)?|[AP]M|[ECMP][SD]T|[CEW]ES?T")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:((?:19|20)\d\d)[-_. ]?([01]\d)[-_. ]?([0-3]\d)|(\d\d?)([-_./])(\d\d?)[-_./]((?:19|20)\d\d))(?!\d)"
)


class NoTableError(HistoryError):
    """The sheet, split into cells this way, has no column of times."""


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give the time, by role: "stamp", "date", "clock", "suffix" or one of `_PARTS`."""

    roles: dict[str, int]
    marks: Literal["start", "end"] | None = None  # what the header says of the stamps
    has_both_ends: bool = False


@dataclass(frozen=True)
class Layout:
    header: Header
    first_row: int
    data: list[list[str]]  # the first rows of data, all of one width
    time: TimeColumns

    @property
    def width(self) -> int:
        return len(self.data[0])

    def fits(self, head: list[list[str]]) -> bool:
        """Whether another sheet has this same header in the same rows, and then data."""
        rows = [[cell.lstrip("#% ") for cell in row] for row in head[: self.first_row] if any(row)]
        own = [self.header.names, *self.header.below]
        return bool(self.time.roles) and len(head) > self.first_row > 0 and rows[-len(own) :] == own

    def under_name(self, index: int) -> list[int]:
        """This column, and those after it that hold numbers but have no name: a merged cell is written once."""
        found = [index]
        for other in range(index + 1, min(self.width, len(self.header.names))):
            if self.header.name(other) or _column_kind([row[other] for row in self.data[:50]]) != "number":
                break
            found.append(other)
        return found if self.header.name(index) else found[:1]

    @property
    def time_title(self) -> str:
        """All that the header says above the columns of the time."""
        rows = [self.header.names, *self.header.below]
        return " ".join(row[index] for row in rows for index in self.time.roles.values() if index < len(row)).strip()


def find_layout(sheet: Sheet, source: FileSource, issued: str | int | None = None) -> Layout:
    named = source.time_column
    chosen = [] if named is None else list(named) if isinstance(named, tuple) else [named]
    first_row = _first_row_of_kind(sheet.head, ("stamp", "date"))
    if first_row is None and not source.time_format:
        timed = _first_row_of_kind(sheet.head, ("clock",))
        if timed is not None and date_of_sheet(sheet, Preamble(sheet.head[:timed])):
            first_row = timed
    if first_row is None:
        first_row = _first_row_under_names(sheet.head, chosen, bool(source.time_format))
    if first_row is None or all(len(row) < 2 for row in sheet.head[first_row:]):
        raise _no_table(sheet)

    body = [row for row in sheet.head[first_row:] if sum(bool(re.search(r"\d", cell)) for cell in row)]
    header = Header.among([row for row in sheet.head[:first_row] if any(row)], body)
    width = max(len(header.names), Counter(map(len, body)).most_common(1)[0][0])
    data = [(row + [""] * width)[:width] for row in body]
    kinds = [_column_kind([row[index] for row in data]) for index in range(width)]
    if sheet.separator == " " and len(header.names) == width - 1 and "clock" in kinds:
        at = kinds.index("clock")  # the space within each stamp has split it in two
        header = replace(header, names=[*header.names[:at], "", *header.names[at:]])

    if chosen:
        indices = [header.find(column, width, sheet.label, "time_column") for column in chosen]
    else:
        skip = None if issued is None else header.find(issued, width, sheet.label, "issued")
        indices = [index for index in range(width) if index != skip]
    if chosen and source.time_format:
        time = TimeColumns({f"field {number}": index for number, index in enumerate(indices)})
    else:
        time = _find_time(sheet, header, data, {index: kinds[index] for index in indices}, bool(chosen))
    return Layout(header, first_row, data, time)


def date_of_sheet(sheet: Sheet, above: Preamble) -> str:
    """The date of rows that have only the time of day: in the sheet's name, else the file's, else a title."""
    for text in [re.split(r"[/\\]", sheet.label)[-1], *above.lines]:
        if found := _DATE_IN_NAME.findall(text):
            year, month, day, first, mark, second, last_year = found[-1]
            return f"{year}-{month}-{day}" if year else ("." if mark == "." else "/").join((first, second, last_year))
    return ""


def _no_table(sheet: Sheet) -> HistoryError:
    lines = [(sheet.separator or ", ").join(row) for row in sheet.head if any(row)]
    numeric = sum(cell_kind(cell) not in ("text", "empty") for row in sheet.head[-20:] for cell in row)
    if len(sheet.head) >= limits.HEAD_ROWS and not numeric:
        return NoTableError(
            f"{sheet.label}: no table begins within the first {limits.HEAD_ROWS} rows, which is as far as one is "
            "looked for. If there is one further down, delete the titles above it."
        )
    if not any(re.search(r"\d\d", line) for line in lines[1:]):
        return EmptyFileError(f"{sheet.label} has no rows of data. Export it again.")
    return NoTableError(
        f"{sheet.label}: found no column of dates and times in rows such as {quote(lines[len(lines) // 2])}. "
        'Set `time_column` and `time_format` (such as "%d.%m.%Y %H:%M"), or `separator` if the columns are not split.'
    )


def _first_row_of_kind(head: list[list[str]], wanted: tuple[str, ...]) -> int | None:
    """The first row of the column that holds most dates, or times of day. A date in a title does not start the data."""
    kinds = [[cell_kind(cell) for cell in row] for row in head]
    dated = Counter(index for row in kinds for index, kind in enumerate(row) if kind in wanted)
    if not dated:
        return None
    column = dated.most_common(1)[0][0]
    filled = [number for number, row in enumerate(head) if any(row)]
    has_date = {number: "".join(kinds[number][column : column + 1]) in wanted for number in filled}
    for position, number in enumerate(filled):
        following = filled[position : position + 3]
        if has_date[number] and ("number" in kinds[number] or all(has_date[later] for later in following)):
            numeric = [later for later in filled[position:] if "number" in kinds[later]]
            timed = sum(has_date[later] or "clock" in kinds[later] for later in numeric)
            return number if timed >= len(numeric) / 2 else None
    return None


def _first_row_under_names(head: list[list[str]], chosen: list[str | int], any_spelling: bool) -> int | None:
    """Where times are numbers, or in a format of the user's, only the header can point to them."""

    def starts_data(row: list[str], index: int) -> bool:
        cell = row[index] if index < len(row) else ""
        return cell_kind(cell) == "number" or (any_spelling and bool(re.search(r"\d", cell)))

    if chosen and isinstance(position := chosen[0], int):
        return next((number for number, row in enumerate(head) if starts_data(row, position - 1)), None)
    for number, row in enumerate(head):
        if chosen:
            indices = Header(row, [], []).matches(str(chosen[0]))
        else:
            indices = [index for index, name in enumerate(row) if names_time(name) or _is_part(name, "year")]
            if any(_is_part(name, "day") for name in row):
                indices += [index for index, name in enumerate(row) if _is_part(name, "month")]
        for later in range(number + 1, min(number + 5, len(head))):
            numeric = any_spelling or sum(cell_kind(cell) == "text" for cell in head[later]) <= len(head[later]) / 2
            if len(row) > 1 and numeric and any(starts_data(head[later], index) for index in indices):
                return later
    return None


def _is_part(name: str, part: str) -> bool:
    return without_brackets(name) in _PARTS[part].split()


def _column_kind(cells: list[str]) -> str:
    kinds = Counter(cell_kind(cell) for cell in cells if cell)
    if kinds["stamp"] + kinds["date"] > kinds.total() / 2:
        timed = any(cell_kind(cell) == "stamp" and not re.search(r"[ T]0?0:00(:00)?(\.0+)?$", cell) for cell in cells)
        return "stamp" if timed else "date"
    if kinds and all(_AFTER_CLOCK.fullmatch(cell) for cell in cells if cell):
        return "suffix"
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _find_time(sheet: Sheet, header: Header, data: list[list[str]], kinds: dict[int, str], chosen: bool) -> TimeColumns:
    def of_kind(kind: str) -> list[int]:
        return [index for index in kinds if kinds[index] == kind]

    parts: dict[str, int] = {}
    for part in _PARTS:
        found = [i for i in of_kind("number") if _is_part(header.name(i), part) and i not in parts.values()]
        # Without a year or a day beside it, MM is the minute.
        if found and (part != "month" or "year" in parts or any(_is_part(name, "day") for name in header.names)):
            parts[part] = found[0]
    if chosen and len(kinds) > 1:  # the user has listed them from the largest unit to the smallest
        no_year = _is_part(header.name(next(iter(kinds))), "month")
        order = list(_PARTS)[3 if of_kind("date") else int(no_year) :]
        parts = dict(zip(order, of_kind("number"), strict=False))
    of_day: dict[str, int] = {
        part: parts[part] for part in ("hour", "minute", "second") if part in parts and "hour" in parts
    }

    # A meter's running total can pass for a compact date such as 20240131, but not for long.
    stamps = [i for i in of_kind("stamp") if names_time(header.name(i)) or not data[0][i].isdigit()] or of_kind("stamp")
    both_ends = False
    if stamps:
        index, both_ends = _choose(stamps, sheet, header, data)
        roles = {"stamp": index}
    elif of_kind("date") or {"month", "day"} <= set(parts):
        if of_kind("date"):
            index, both_ends = _choose(of_kind("date"), sheet, header, data)
            roles = {"date": index}
        else:
            roles = {part: parts[part] for part in ("year", "month", "day") if part in parts}
        if of_kind("clock"):
            roles["clock"], both_ends = _choose(of_kind("clock"), sheet, header, data)
        else:
            roles |= of_day
    elif of_kind("clock") and date_of_sheet(sheet, Preamble(header.above)):
        index, both_ends = _choose(of_kind("clock"), sheet, header, data)
        roles = {"clock": index}
    else:
        named = [i for i in kinds if kinds[i] in ("number", "text") and (chosen or names_time(header.name(i)))]
        if not named:
            raise _no_table(sheet)
        index, both_ends = _choose(named, sheet, header, data)
        roles = {"stamp": index}

    telling = next(roles[role] for role in ("stamp", "clock", "hour", "date", "day") if role in roles)
    both_ends = both_ends or any(is_range(row[telling]) for row in data[:5])
    beside = [index for index in of_kind("suffix") if index == telling + 1 or names_zone(header.name(index))]
    if beside and set(roles) != {"clock"} and not re.search(r"[A-Z]$|[+-]\d\d:?\d\d$", data[0][telling]):
        roles["suffix"] = beside[0]
    said = set(words(header.name(telling)))
    marks: Literal["start", "end"] | None = "start" if both_ends or said & _START_WORDS else None
    return TimeColumns(roles, marks or ("end" if said & _END_WORDS else None), both_ends)


def _choose(indices: list[int], sheet: Sheet, header: Header, data: list[list[str]]) -> tuple[int, bool]:
    """The one to read among several columns of times, and whether it opens an interval that another closes."""
    cells = {index: [row[index] for row in data] for index in indices}
    indices = [index for index in indices if len(set(cells[index])) > 1] or indices
    said = {index: set(words(header.name(index))) for index in indices}
    above = Preamble(header.above)
    absolute = [
        index
        for index in indices
        if said[index] & {"utc", "gmt"}
        or re.search(r":\d\d(Z|[+-]\d\d:?\d\d)$", cells[index][0])
        or above.said_of(header.name(index)) == "UTC"
    ]
    indices = absolute or indices
    starts = [index for index in indices if said[index] & _START_WORDS]
    if len(indices) > 1 and len(starts) == 1:
        return starts[0], True
    if all(cells[index] == cells[indices[0]] for index in indices):
        return indices[0], False
    if len(indices) == 2:
        left, right = (cells[index] for index in indices)
        oldest_first = sum(start == end for start, end in zip(left[1:], right, strict=False))
        newest_first = sum(start == end for start, end in zip(left, right[1:], strict=False))
        if max(oldest_first, newest_first) > len(data) / 2:
            return indices[0], True
    listed = " and ".join(quote(header.name(index) or index + 1) for index in indices)
    raise HistoryError(f"{sheet.label}: the columns {listed} all hold times. Set `time_column` to the one to read.")
