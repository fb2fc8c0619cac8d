"""Events as people keep them: the rows of a CSV file, or the entries of an iCalendar file."""

import csv
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from dateutil import parser
from pydantic import Field

from control.fields import Description
from control.microgrid.events import Start, dotted_items
from pipelines.errors import SiteError
from pipelines.record import note
from pipelines.site.document import read_small_text

MAX_BYTES = 20_000_000
COLUMNS = {
    "name": ("name", "subject", "summary", "title", "event"),
    "date": ("date", "day", "start date"),
    "start": ("start", "from", "begin", "start time"),
    "end date": ("end date",),
    "end": ("end", "to", "finish", "end time"),
    "all day": ("all day", "all day event"),
    "repeat": ("repeat",),
    "until": ("until",),
    "announced": ("announced",),
    "key": ("key",),
    "value": ("value",),
    "description": ("description", "set"),
}
"""What a CSV file's columns may be called, in any case. The names of Outlook's and Google's exports are among them."""
_KEY = re.compile(r"[a-z]+\.\S.*|spinning_reserve|min_generators_on")
_NUMERIC_DATE = re.compile(r"\s*(\d{1,2})([./-])(\d{1,2})\2\d{2,4}\b")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d)?\s*([ap]m)?", re.IGNORECASE)
_FLAGS = {"true": True, "yes": True, "false": False, "no": False}

Entry = dict[str, Any]
"""The keys of one event, not yet checked."""


class EventFile(Description):
    """An `[[event]]` that stands for the events in a file."""

    file: str
    """A CSV file, or an iCalendar file such as a calendar program exports."""
    name: str | None = None
    """The name of entries that have none; the file's name unless given."""
    match: str | None = None
    """Only the entries whose name holds this text, in any case, are taken."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Keys that each entry sets, unless the entry gives them itself."""
    announced: Start | None = None
    """For entries that do not say."""
    day_first: bool | None = None
    """Whether 01/02/2026 is the first of February. It is needed only if no date in the file tells."""


def read_event_file(source: EventFile, folder: Path) -> list[tuple[str, Entry]]:
    """The entries that `source` takes, each with its place in the file."""
    text = read_small_text(folder / source.file, "file of events", most=MAX_BYTES)
    note("inputs", {source.file: hashlib.sha256(text.encode()).hexdigest()})
    is_calendar = text.lstrip().upper().startswith("BEGIN:VCALENDAR")
    entries = list(_calendar_entries(source, text) if is_calendar else _table_entries(source, text))
    for _, entry in entries:
        entry["name"] = " ".join(entry["name"].split())[:200] or source.name or Path(source.file).stem
        entry["set"] = dict(dotted_items(source.set)) | entry["set"]
        if source.announced:
            entry.setdefault("announced", source.announced)
    taken = [(place, entry) for place, entry in entries if (source.match or "").lower() in entry["name"].lower()]
    if entries and not taken:
        names = ", ".join(list(dict.fromkeys(repr(entry["name"]) for _, entry in entries))[:8])
        raise SiteError(f"{source.file} has no entry whose name holds {source.match!r}. It has {names}.")
    for place, entry in taken:
        if not entry["set"]:
            raise SiteError(
                f"{place}: {entry['name']!r} sets no key. Give the [[event]] that names this file a `set`, or a "
                "`match` that leaves the entry out."
            )
    return taken


def _value(text: str) -> Any:
    text = text.strip().strip("\"'")
    if re.fullmatch(r"[-+]?\d+(\.\d*|,\d{1,2}|,\d{4,})?([eE][-+]?\d+)?|[-+]?0,\d+", text):
        return float(text.replace(",", "."))
    return _FLAGS.get(text.lower(), text)


def _described(text: str) -> Entry:
    """What the lines `KEY = VALUE` of a description set. Other lines are notes."""
    entry: Entry = {"set": {}}
    for line in re.split(r"\n|;|<br\s*/?>", text):
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals and key == "announced":
            entry[key] = value.strip("\"'")
        elif equals and _KEY.fullmatch(key := key.strip('"')) and not re.match(r"www\.|\S*/", key):
            entry["set"][key] = _value(value)
    return entry


def _table_entries(source: EventFile, text: str) -> Iterator[tuple[str, Entry]]:
    header = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=header.count))
    try:
        lines = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise SiteError(f"{source.file}, line {reader.line_num}: {error}. Save it as a CSV file.") from None
    meaning = {alias: column for column, aliases in COLUMNS.items() for alias in aliases}
    names = [meaning.get(cell.strip().lower().replace("_", " "), cell.strip()) for cell in lines[0][1]] if lines else []
    if not {"start", "date"} & set(names):
        raise SiteError(
            f"{source.file} has no column `start` or `date`. Its first row must name the columns, such as "
            "name, start, end, load.village.known_power."
        )
    if twice := [name for name in names if names.count(name) > 1 and (name in COLUMNS or _KEY.fullmatch(name))]:
        raise SiteError(f"{source.file} has two columns for `{twice[0]}`; keep one.")
    rows = [(line, {n: c.strip() for n, c in zip(names, row, strict=False) if c.strip()}) for line, row in lines[1:]]
    dated = ("date", "start", "end date", "end", "until", "announced")
    day_first = _day_comes_first(source, [row[name] for _, row in rows for name in dated if name in row])
    for (line, row), (_, cells) in zip(rows, lines[1:], strict=True):
        place = f"{source.file}, line {line}"
        try:
            if any(cell.strip() for cell in cells[len(names) :]):
                raise ValueError("it has more cells than there are columns; put quotes round text that holds a comma")
            yield place, _row_as_entry(row, day_first)
        except ValueError as error:
            raise SiteError(f"{place}: {error}.") from None


def _day_comes_first(source: EventFile, cells: list[str]) -> bool:
    dates = [match for cell in cells if (match := _NUMERIC_DATE.match(cell))]
    if source.day_first is not None or not dates:
        return bool(source.day_first)
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in dates)
    if day_first == any(int(match[3]) > 12 for match in dates):
        raise SiteError(
            f"{source.file}: its dates, such as {dates[0][0]}, do not tell whether the day or the month comes first. "
            "Give its [[event]] `day_first = true` or `false`."
        )
    return day_first


def _moment(text: str, day_first: bool) -> date | datetime | time:
    if text.startswith("24:00"):
        return time()
    numeric = _NUMERIC_DATE.match(text)
    with suppress(ValueError, OverflowError):
        # What the text leaves out comes from the default, so two defaults tell what it gives.
        one, other = (
            parser.parse(text, default=default, dayfirst=bool(numeric and day_first), tzinfos=_only_offsets)
            for default in (datetime(2001, 1, 1, 1), datetime(2003, 3, 3, 3))
        )
        if _TIME_OF_DAY.fullmatch(text):
            return one.time()
        is_swapped = numeric and one.day != int(numeric[1 if day_first else 3])
        if one.date() == other.date() and not is_swapped:
            return one if one.hour == other.hour else one.date()
    raise ValueError(f'{text!r} is not a date or a time; write it like "2026-03-11 06:00"')


def _only_offsets(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError(name)
    return offset


def _row_as_entry(row: dict[str, str], day_first: bool) -> Entry:
    entry: Entry = _described(row.get("description", "")) | {"name": row.get("name", "")}
    entry["set"] |= {name: _value(cell) for name, cell in row.items() if _KEY.fullmatch(name)}
    if "key" in row:
        entry["set"][row["key"]] = _value(row.get("value", ""))
    read: Entry = {name: _moment(row[name], day_first) for name in ("date", "start", "end date", "end") if name in row}
    if _value(row.get("all day", "")) is True:
        start, end = read.get("date"), read.get("end date")
        # Outlook ends a whole day at the next midnight, and Google on the day itself.
        end = end - timedelta(days=1) if isinstance(end, date) and read.get("end") == time() and end != start else end
        read = {"date": start or read["start"], **({"end date": end} if end else {})}
    for key, day in (("start", read.get("date")), ("end", read.get("end date"))):
        moment = read.get(key)
        if isinstance(day, date) and isinstance(moment, time):
            is_midnight_after = key == "end" and row["end"].startswith("24:00")
            entry[key] = datetime.combine(day + timedelta(days=is_midnight_after), moment)
        elif moment is not None or day is not None:
            entry[key] = day if moment is None else moment
    if "start" not in entry:
        raise ValueError("it has no start")
    if "end" not in entry and "date" in read and "start" not in read:
        entry["end"] = entry["start"]
    if "end" not in entry:
        raise ValueError("it has no end")
    entry |= {name: _moment(row[name], day_first) for name in ("until", "announced") if name in row}
    return entry | ({"repeat": row["repeat"]} if "repeat" in row else {})


def _calendar_entries(source: EventFile, text: str) -> Iterator[tuple[str, Entry]]:
    from icalendar import Calendar

    try:
        if not text.rstrip().upper().endswith("END:VCALENDAR"):
            raise ValueError("it is cut short")
        parts: list[Any] = [
            part for calendar in Calendar.from_ical(text, multiple=True) for part in calendar.walk("VEVENT")
        ]
    except ValueError as error:
        raise SiteError(f"{source.file} is not a whole iCalendar file ({error}). Export it again.") from None
    moved: dict[str, list[date]] = {}
    for part in parts:
        if "RECURRENCE-ID" in part:
            moved.setdefault(str(part.get("UID")), []).append(part["RECURRENCE-ID"].dt)
    for number, part in enumerate(parts, 1):
        place = f"{source.file}, entry {number}"
        if str(part.get("STATUS", "")).upper() == "CANCELLED":
            continue
        try:
            if part.errors:
                raise ValueError(" ".join(map(str, part.errors[0])))
            for entry in _part_as_entries(part, moved.get(str(part.get("UID")), [])):
                yield place, entry
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise SiteError(f"{place}: cannot read when {str(part.get('SUMMARY', ''))!r} occurs ({error}).") from None


def _part_as_entries(part: Any, moved: list[date]) -> Iterator[Entry]:
    """A calendar's entry, and each further date that it lists. `moved` are repeats that have an entry of their own."""

    def listed(key: str) -> list[Any]:
        lines = part.get(key, [])
        return [each.dt for line in (lines if isinstance(lines, list) else [lines]) for each in line.dts]

    def as_time(moment: date) -> datetime:
        return moment if isinstance(moment, datetime) else datetime.combine(moment, time())

    given = part["DTSTART"].dt
    start = as_time(given)
    if "DTEND" in part:
        end = as_time(part["DTEND"].dt)
    else:
        end = start + (part["DURATION"].dt if "DURATION" in part else timedelta(days=not isinstance(given, datetime)))
    common = _described(str(part.get("DESCRIPTION", ""))) | {"name": str(part.get("SUMMARY", ""))}
    entry = common | {"start": start, "end": end}
    if "RRULE" in part:
        left_out = [as_time(moment) for moment in (*listed("EXDATE"), *moved)]
        days = [(moment.astimezone(start.tzinfo) if moment.tzinfo and start.tzinfo else moment) for moment in left_out]
        entry |= {"repeat": part["RRULE"].to_ical().decode(), "skip": [moment.date() for moment in days]}
        entry["timezone"] = getattr(start.tzinfo, "key", None)
    yield entry
    for extra in listed("RDATE"):
        first, last = extra if isinstance(extra, tuple) else (as_time(extra), end - start)
        yield common | {"start": first, "end": first + last if isinstance(last, timedelta) else last}
