"""The ways that one date or one time of day is written."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

CellKind = Literal["stamp", "date", "clock", "number", "text", "empty"]

_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
_UNTIL = "(?: *[\u2013\u2014~] *| +(?:-|to|bis) +)"
# Each rule turns one spelling into "date hh:mm...". They are valid for both Python's and Arrow's regular expressions.
RANGE_RULES = [
    (rf"^(.*?\d[:h.]\d\d.*?){_UNTIL}.*\d[:h.]\d\d.*$", r"\1"),
    (r"^(\d{1,2}:\d\d)-\d{1,2}:\d\d$", r"\1"),
    (rf"^({_DATE}[ T][\d:.]+(?:Z|[+-]\d\d:?\d\d)?) ?[-/] ?{_DATE}[ T].*$", r"\1"),
]
RULES = [
    (r'^="(.*)"$', r"\1"),  # a formula, which keeps a spreadsheet from reformatting the text
    *RANGE_RULES,
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _:-]?([0-2]\d)([0-5]\d)([0-5]\d)(Z|[+-][\d:]+)?$", r"\1-\2-\3 \4:\5:\6\7"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _:-]?([0-2]\d)([0-5]\d)(Z|[+-][\d:]+)?$", r"\1-\2-\3 \4:\5\6"),
    (r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _:]?([0-2]\d)$", r"\1-\2-\3 \4:00"),
    (rf"^({_DATE}[ T_]+\d{{1,2}})[.-](\d\d)[.-](\d\d)$", r"\1:\2:\3"),
    (rf"^({_DATE}[ T_]+\d{{1,2}})[.h]?(\d\d)$", r"\1:\2"),
    (rf"^({_DATE}[ T_]+\d{{1,2}})h?( ?[AaPp][Mm]|Z)?$", r"\1:00\2"),
    (r"^(\d{1,2})h(\d\d)$", r"\1:\2"),
    (r"^([^:]* )?(\d{1,2}) ?([AaPp][Mm])$", r"\1\2:00 \3"),
    (rf"^(\d{{1,2}}:[\d:]+(?: ?[AaPp][Mm])?),? +({_DATE})$", r"\2 \1"),
    (r"^(?:[A-Za-z]{3} )?([A-Za-z]{3} +\d{1,2}) (\d\d:[\d:]+(?: [A-Z]+)?) (\d{4})$", r"\1 \3 \2"),
]
_COMPILED_RULES = [(re.compile(pattern), replacement) for pattern, replacement in RULES]

# English, German, French, Spanish, Portuguese, Italian, Dutch and the Nordic languages, without accents.
_MONTH_PREFIXES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mag mei maj|jun juin giu|jul juil lug|"
    "aug aou ago|sep set|oct okt out ott|nov|dec dez dic des"
)
_MONTHS = [tuple(prefixes.split()) for prefixes in _MONTH_PREFIXES.split("|")]
_NUMERIC_DATE = re.compile(r"(?:[^\W\d]+\.?,? +)?(\d{1,4})([-/. \u5e74])\s?(\d{1,2})[-/. \u6708]\s?(\d{1,4})[.\u65e5]?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_DAY_FIRST = re.compile(r"(?:[a-z]+\.?,? +)?(\d{1,4})(?:st|nd|rd|th)?[-/. ]*([a-z]{3,10})[-/., ]*(\d{1,4})")
_MONTH_FIRST = re.compile(r"(?:[a-z]+\.?,? +)?([a-z]{3,10})[-/. ]+(\d{1,2})(?:st|nd|rd|th)?[-/, ]+(\d{4}|\d\d)")
_DATE_AND_HOUR = re.compile(r"(?:(.*?)[\sT_,:-]+)?(\d{1,2})")
_AFTER_HOUR = re.compile(
    r"([0-5]\d)(?::([0-5]\d)([.,]\d+)?)?\s*(?:([ap])\.? ?m\b\.?)?\s*(?:uhr|h\b)?\s*"
    r"\(?((?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|[a-z]{1,5}(?:/[a-z]{3,5})?|\*)?\)?(?: utc| ?\[[\w/]+\])?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+\u2212(]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?[-)]?(?: ?[A-Za-z/%]{1,5}[2\u00b2]?)?")


@lru_cache(maxsize=65536)
def date_fields(text: str) -> tuple[int, int, int, str] | None:
    """A date's three numbers as written, and the orders, such as "DMY MDY", that its spelling allows."""
    text = text.strip(" ,")
    if match := _COMPACT_DATE.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3]), "YMD"
    if match := _NUMERIC_DATE.fullmatch(text):
        first, mark, middle, last = match.groups()
        if len(first) == 4 and len(last) <= 2:
            orders = "YMD"
        elif len(first) <= 2 and len(last) == 4:
            orders = "DMY MDY"
        elif len(first) <= 2 and len(last) == 2 and mark != " ":
            orders = "DMY MDY YMD"
        else:
            return None
        return int(first), int(middle), int(last), orders + (" dotted" if mark == "." else "")
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower().replace(" de ", " ")
    if (match := _DAY_FIRST.fullmatch(plain)) and (month := _month(match[2])):
        return int(match[1]), month, int(match[3]), "YMD" if len(match[1]) == 4 else "DMY"
    if (match := _MONTH_FIRST.fullmatch(plain)) and (month := _month(match[1])):
        return month, int(match[2]), int(match[3]), "MDY"
    return None


def _month(name: str) -> int | None:
    return next((number for number, prefixes in enumerate(_MONTHS, 1) if name.startswith(prefixes)), None)


def split_hour(text: str) -> tuple[str, int] | None:
    """The date and the hour in what stands before a stamp's first colon."""
    match = _DATE_AND_HOUR.fullmatch(text)
    return (match[1] or "", int(match[2])) if match else None


def split_rest(text: str) -> tuple[int, str, str] | None:
    """Seconds past the hour, "a" or "p" on a 12-hour clock, and the zone, in what follows the first colon."""
    match = _AFTER_HOUR.fullmatch(text)
    if not match:
        return None
    minute, second, fraction, half, zone = match.groups("")
    return int(minute) * 60 + int(second or 0) + (fraction[1:2] >= "5"), half.lower(), zone.strip().upper()


def is_range(cell: str) -> bool:
    return any(pattern.match(cell) for pattern, _ in _COMPILED_RULES[1 : 1 + len(RANGE_RULES)])


def respell(cell: str) -> str:
    for pattern, replacement in _COMPILED_RULES:
        cell = pattern.sub(replacement, cell)
    return cell


@lru_cache(maxsize=65536)
def cell_kind(cell: str) -> CellKind:
    if not cell:
        return "empty"
    if len(cell) > 100 or not re.search(r"\d", cell):
        return "text"
    before, colon, after = respell(cell).partition(":")
    if colon and (start := split_hour(before)) and split_rest(after):
        return "clock" if not start[0] else "stamp" if date_fields(start[0]) else "text"
    if date_fields(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"
