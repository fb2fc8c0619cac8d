"""What the lines above a table say of its clock and its units, in general words or as the weather archives do."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from forecast.history.tables.header import fold, without_brackets
from forecast.history.times.zones import offset_name
from forecast.history.units import UnitOfMeasure, find_unit, get_unit

STANDARD_TIME = "local standard time"  # the site's clock without daylight saving

_ZONE = (
    r"(?:(?i:utc|gmt)(?: ?[+-] ?\d{1,2}(?::?\d\d)?)?|(?:[A-Z][A-Za-z]+/)+[A-Z][\w+-]+"
    r"|(?i:local standard time)|LST|UT"
    r"|[CEW]ES?T|MES?Z|(?!TEST|LAST|BEST|LIST|COST|PAST|[EW]AST)[A-Z]{1,2}[SD]T)(?![\w/])"
)
_ZONE_KEY = re.compile(
    r"(data|logger|station)?(timezone|tz|utcoffset|offsetfromutc|gmtoffset|zeitzone|fuseauhoraire|zonahoraria"
    r"|tijdzone|fusoorario|timestandard|timereference|timebase)(hours|h|name)?"
)
_TIMES_ARE = re.compile(
    r"(?i:\b(?:times?|time ?stamps?|stamps|dates?|clock|hours|data|zeit(?:en|angaben|stempel)?)\b"
    rf"(?: (?:are|is|given|shown|reported|recorded|expressed|in|on|sind|use|uses))*[ :=(]+)({_ZONE})"
)
_PERIOD_IS = re.compile(rf"(?i:\b(?:dates?|times?|period|from|through)\b).{{0,80}}\d,? (?i:in),? ({_ZONE})")
_ABOUT_THE_EXPORT = re.compile(r"(?i)(export|creat|generat|download|print|erstell)\w*[ _](date|time|at|on|am)\b")
_HOURS = r"[+-]?\d{1,2}(?:[.,]\d+)?(?:[eE][-+]0?[01])?"
_PVGIS_UNITS = {"P": "W", "WS10m": "m/s"}


def names_zone(name: str) -> bool:
    return bool(_ZONE_KEY.fullmatch(without_brackets(name)))


@dataclass(frozen=True)
class Preamble:
    rows: list[list[str]]

    @cached_property
    def lines(self) -> list[str]:
        return [", ".join(filter(None, row)).replace("\t", " ").lstrip("#% ")[:2000] for row in self.rows]

    @cached_property
    def facts(self) -> dict[str, str]:
        """Values by the letters of their names: `Name: value`, a name and a value in a row, or in two rows."""
        facts: dict[str, str] = {}
        worded = [(row, line) for row, line in zip(self.rows, self.lines, strict=True) if re.search(r"\w", line)]
        for (row, line), (below, _) in pairwise([*worded, ([], "")]):
            filled = [cell for cell in row if cell]
            if len(filled) > 2 and len(below) > 2 and not any(re.match(r"[-+]?\d|.*:", cell) for cell in filled):
                pairs = list(zip(row, below, strict=False))
            else:
                pairs = [(filled[0], filled[1])] if len(filled) > 1 else []
                pairs += re.findall(r"(?:^|[,;] )([^:=,;]{1,40})[:=][, ]*([^,;]+)", line)
            for name, value in pairs:
                facts.setdefault(without_brackets(name), value.strip())
        return facts

    @property
    def archive(self) -> str | None:
        text = " ".join(self.lines)
        if "utcoffsetseconds" in self.facts:
            return "Open-Meteo"
        if self.rows and self.rows[0][:1] == ["TOA5"]:
            return "TOA5"
        if "latitude (decimal degrees)" in text.lower() or "PVGIS" in text:
            return "PVGIS"
        return next((name for name in ("NASA/POWER", "PVWatts") if name in text), None)

    def said_of(self, column: str) -> str | None:
        """What a list such as "Units: time in UTC, electricity in kW" says of a column."""
        pattern = rf"(?i)(?:^|[:,;] ?){re.escape(column)} in ([^,;]+)"
        return next((m[1].strip() for line in self.lines if column and (m := re.search(pattern, line))), None)

    def clock(self, column: str) -> str | None:
        """The clock of the stamps in `column`, in the file's words: a zone, an offset, or `STANDARD_TIME`."""
        if (said := self.said_of(column)) and (match := re.match(_ZONE, said)):
            return match[0]
        # One offset holds for the whole of Open-Meteo's reply, whatever zone it names.
        if seconds := self.facts.get("utcoffsetseconds"):
            plain = re.sub(r"^(-?\d\d?)[.,'\s](\d{3})$", r"\1\2", seconds).replace(",", ".")
            is_offset = re.fullmatch(r"-?\d{1,5}(\.\d+)?(E\+0\d)?", plain) and not float(plain) % 900
            return _zone_in(f"{float(plain) / 3600:.2f}") if is_offset else f"an offset of {seconds} s"
        if self.archive == "NASA/POWER":
            return self._nasa_clock()
        for name, value in self.facts.items():
            if _ZONE_KEY.fullmatch(name) and (zone := _zone_in(value)):
                return zone
        for line in self.lines:
            if (match := _TIMES_ARE.search(line)) and not _ABOUT_THE_EXPORT.search(line[: match.start(1)][-25:]):
                return _zone_in(match[1])
            if (match := _PERIOD_IS.search(line)) and not _ABOUT_THE_EXPORT.search(line):
                return _zone_in(match[1])
        if self.rows and _is_tmy3_station(self.rows[0]):
            return _zone_in(self.rows[0][3])
        return {"PVGIS": "UTC", "PVWatts": STANDARD_TIME}.get(self.archive or "")

    def _nasa_clock(self) -> str:
        """UTC if it was asked for; else "local solar time", the whole hour that is nearest to the longitude's."""
        text = " ".join(self.lines)
        if re.search(r"\bin,? UTC\b", text):
            return "UTC"
        longitude = re.search(r"(?i)longitude[ ,]+(-?\d{1,3}(?:\.\d+)?)", text)
        if not longitude or abs(float(longitude[1])) > 180:
            return "local solar time"
        return offset_name(3600 * round(float(longitude[1]) / 15))

    def unit(self, column: str) -> UnitOfMeasure | None:
        if not column or not self.rows:
            return None
        if self.archive == "PVGIS":  # which explains its columns below the table
            name = "W/m2" if re.fullmatch(r"G[bdr]?\([a-z]\)", column) else _PVGIS_UNITS.get(column)
            return get_unit(name) if name else None
        legend = re.compile(rf"{re.escape(column)}[ :,]+\S.*[(\[]([^()\[\]]+)[)\]]$")
        stated = [
            self.said_of(column),
            *(self.facts.get(without_brackets(column) + word) for word in ("units", "unit")),
            *(match[1].replace("MJ/hr", "MJ/m2") for line in self.lines if (match := legend.match(line))),
            *(
                self.facts.get(word)
                for word in ("unit", "units", "uom", "unitofmeasure", "einheit", "unité", "unite", "unidad")
            ),
        ]
        return next(filter(None, map(find_unit, filter(None, stated))), None)


def _zone_in(text: str) -> str | None:
    if re.fullmatch(_HOURS, text):
        hours = float(text.replace(",", "."))
        return offset_name(round(hours * 60) * 60) if abs(hours) <= 14 else text
    if fold(text) in ("", "-", "local", "local time"):
        return None
    if fold(text) in ("lst", STANDARD_TIME):
        return STANDARD_TIME
    # Windows names a zone by its offset in winter and some cities, which is no fixed offset.
    if re.match(r"\((UTC|GMT)[^)]*\) \w", text) and "universal" not in fold(text):
        return text
    zones = re.findall(rf"(?<![\w/]){_ZONE}", text)
    zone = max(zones, key=lambda zone: ("/" in zone, zone[-1].isdigit()), default=text)
    return "UTC" if zone == "UT" else zone.replace(" ", "") if zone[:3].upper() in ("UTC", "GMT") else zone


def _is_tmy3_station(row: list[str]) -> bool:
    """Number, name, state, offset in hours, latitude, longitude and height."""
    cells = [cell for cell in row if cell]
    return (
        len(cells) == 7
        and row[:7] == cells
        and bool(re.fullmatch(r"\d{6}", row[0]))
        and all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in row[3:7])
    )
