"""Numbers, times and notes for people to read."""

import math
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Any

import pandas as pd

MISSING = "-"


def number(value: float | None, digits: int = 4, *, signed: bool = False) -> str:
    """So many significant digits, with separators for thousands; whole numbers keep all their digits."""
    if value is None or not math.isfinite(value):
        return MISSING
    sign = "+" if signed else ""
    if isinstance(value, int):
        return f"{value:{sign},}"
    if abs(value) < 5e-7:
        return "0"
    decimals = min(6, max(0, digits - 1 - math.floor(math.log10(abs(value)))))
    return f"{value:{sign},.{decimals}f}"


def rounded(value: float | None, digits: int = 3) -> str:
    """An estimate, with no more digits than it can bear: 12,300 or 0.84. What is below a hundredth is 0."""
    if value is None or not math.isfinite(value):
        return MISSING
    if abs(value) < 0.005:
        return "0"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{min(2, max(0, decimals))}f}"


def percent(share: float | None, decimals: int = 1) -> str:
    return MISSING if share is None or not math.isfinite(share) else f"{100 * share:z.{decimals}f} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = list(words) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def local_stamps(times: Any, timezone: str) -> list[str]:
    """Zone-naive UTC times as ISO 8601 on the site's clock, with their offsets."""
    return [time.isoformat() for time in pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(timezone)]


def money(value: float | str | None, currency: str | None, digits: int = 3, *, signed: bool = False) -> str:
    """A sum with its currency, so that it is never taken for an energy or a size."""
    text = value if isinstance(value, str) else number(value, digits, signed=signed)
    return f"{text}\N{NO-BREAK SPACE}{currency_of(currency)}" if text != MISSING else text


def currency_of(currency: str | None) -> str:
    """The site's currency, or words for a site that names none."""
    return currency or "money units"


def compact(value: float) -> str:
    """At most about five characters, for an axis or a calendar: 0.25, 850, 12k, 1.3M."""
    size, letter = next((unit for unit in ((1e9, "G"), (1e6, "M"), (1e4, "k")) if abs(value) >= unit[0]), (1, ""))
    value /= 1e3 if letter == "k" else size
    return f"{value:z.0f}{letter}" if abs(value) >= 100 else f"{round(value, 6):z.3g}{letter}"


def duration(length: timedelta) -> str:
    """Such as "5 minutes", "1 hour" or "7 days"."""
    minutes = round(length.total_seconds() / 60)
    size, noun = next(unit for unit in ((1440, "day"), (60, "hour"), (1, "minute")) if minutes % unit[0] == 0)
    return counted(minutes // size, noun)


def day_span(first: date, last: date | None = None, *, year: bool = True) -> str:
    """Such as "3 Apr 2017" or "3 to 9 Apr 2017"."""
    last = last or first
    end = f"{last.day} {last:%b}" + (f" {last.year}" if year else "")
    if first == last:
        return end
    month = "" if (first.year, first.month) == (last.year, last.month) else f" {first:%b}"
    return f"{first.day}{month}{f' {first.year}' if year and first.year != last.year else ''} to {end}"


def merged(notes: Iterable[str]) -> list[str]:
    """Where several series have the same note, it is said once."""
    subjects: dict[str, list[str]] = {}
    for subject, colon, text in (note.partition(": ") for note in notes):
        subjects.setdefault(colon + text if text else subject, []).append(subject if text else "")
    return [", ".join(names) + text for text, names in subjects.items()]
