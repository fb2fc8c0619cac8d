"""Which clock a file's stamps are on: the one that the source, the header or the lines above it name."""

import re
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo

from forecast.errors import HistoryError
from forecast.history.notes import Notes
from forecast.history.tables.preamble import STANDARD_TIME, names_zone
from forecast.history.tables.rows import Table
from forecast.history.times.zones import get_zone, parse_offset, seasonal_offsets, winter_offset

_OFFSET = re.compile(r"(?i:(?<![a-z])(?:utc|gmt)(?![a-z/]))(?: ?[+-]\d{1,2}(?::?\d\d)?)?|(?<=[a-z])UTC\b")
_ZONE_NAME = re.compile(r"\b(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/-]+")
_ABBREVIATION = re.compile(r"\b(?:[CEW]ES?T|(?:[ECMPAH]|AK|A[ECW]|NZ)[SD]T|BST)\b")


def find_clock(tables: Sequence[Table], label: str, own: str | None, of_site: str, notes: Notes) -> tzinfo:
    """The source's `own` zone, else one that the files state, else the site's."""
    site = get_zone(of_site)
    statements = {_statement(table) for table in tables}
    zones = {text: _zone_named(text, site) if text else None for text in statements}
    if own:
        zone = get_zone(own)
        for text, stated in zones.items():
            if len(zones) == 1 and stated and text != STANDARD_TIME and _offsets(stated) != _offsets(zone):
                notes.warn(f"The header says {text}, but `timezone` says {own}, which was followed.")
        return zone
    if len({stated and _offsets(stated) for stated in zones.values()}) > 1:
        raise HistoryError(
            f"The tables of {label} name different clocks in their headers. "
            "Set `timezone` if they share one, or else bring them onto one."
        )
    for text, stated in zones.items():
        if stated:
            notes.add(f"The file states its clock: {text}.")
            return stated
        if text and not _may_be(text, site):
            notes.warn(f"The header says {text[:60]}, but stamps were read in {site}. Set the history's `timezone`.")
    return site


def _statement(table: Table) -> str | None:
    layout = table.layout
    if (match := _OFFSET.search(layout.time_title)) and parse_offset(match[0]) is not None:
        return match[0].upper()
    if match := _ZONE_NAME.search(layout.time_title):
        return match[0]
    if abbreviations := _ABBREVIATION.findall(layout.time_title):
        return "/".join(abbreviations)
    for index, name in enumerate(layout.header.names[: layout.width]):
        cell = layout.data[0][index]
        if names_zone(name) and index not in layout.time.roles.values() and cell:
            return cell if not re.fullmatch(r"[-+\d.,]+", cell) else f"{cell} under {name!r}"
    column = layout.header.name(next(iter(layout.time.roles.values()), layout.width))
    if "local" in column.lower() and not table.preamble.said_of(column):
        return None  # what is said of the times in general is not meant for this column
    return table.preamble.clock(column)


def _zone_named(text: str, site: tzinfo) -> tzinfo | None:
    if text == STANDARD_TIME:
        return timezone(timedelta(seconds=winter_offset(site)))
    # Files say CET or EST whether or not they follow daylight saving.
    if _ABBREVIATION.match(text):
        return None
    try:
        return get_zone(text)
    except HistoryError:
        return None


def _may_be(text: str, site: tzinfo) -> bool:
    """Whether these words, which name no zone for certain, fit the site's clock."""
    if match := _OFFSET.search(text):
        return parse_offset(match[0]) == winter_offset(site)
    return bool(set(_ABBREVIATION.findall(text)) & set(seasonal_offsets(site, 2025)))


def _offsets(zone: tzinfo) -> frozenset[int]:
    return frozenset(seasonal_offsets(zone, 2025).values())
