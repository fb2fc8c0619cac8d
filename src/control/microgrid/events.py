"""Events, which set keys of a microgrid for a period, and when they occur.

People write times on the site's clock. An occurrence is in UTC: where the clock repeats an hour the first is meant,
and a time that the clock skips moves to the end of the gap. A repeat keeps its times of day across such changes.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil.rrule import rrule, rrulestr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from control.fields import Description, TimeZone

ALWAYS, FOREVER = np.datetime64("1900-01-01", "s"), np.datetime64("2200-01-01", "s")
"""The start and the end of a period that has none."""
DAY = timedelta(days=1)
NAMED_REPEATS = {"daily": "FREQ=DAILY", "weekdays": "FREQ=WEEKLY;BYDAY=MO,TU,WE,TH,FR", "weekly": "FREQ=WEEKLY"}


def _read_time(given: object, day_ends: bool = False) -> object:
    """A date stands for its start or, with `day_ends`, for its end."""
    if isinstance(given, str):
        with suppress(ValueError):
            text = given.strip()
            given = (date if len(text) <= 10 else datetime).fromisoformat(text)
    if not isinstance(given, date):
        raise ValueError(f'{given!r} is not a date or a time; write it like "2025-05-01" or "2025-05-01 08:00"')
    return (
        given if isinstance(given, datetime) else datetime.combine(min(given, date.max - DAY) + day_ends * DAY, time())
    )


def _read_time_or_time_of_day(given: object, day_ends: bool = False) -> object:
    if isinstance(given, str) and (match := re.fullmatch(r"\s*([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?\s*", given)):
        return time(int(match[1]) % 24, int(match[2]))
    return given.replace(tzinfo=None) if isinstance(given, time) else _read_time(given, day_ends)


Start = Annotated[datetime, BeforeValidator(lambda given: _read_time(given))]
End = Annotated[datetime, BeforeValidator(lambda given: _read_time(given, day_ends=True))]
DailyStart = Annotated[datetime | time, BeforeValidator(lambda given: _read_time_or_time_of_day(given))]
DailyEnd = Annotated[datetime | time, BeforeValidator(lambda given: _read_time_or_time_of_day(given, day_ends=True))]


class Outage(Description):
    """A period in which a unit is out of service: short for an event that sets its `available` to false."""

    start: Start | None = None
    """On the site's clock, unless it has an offset. Without it, the outage has always been."""
    end: End | None = None
    """A date includes that day. Without it, the outage lasts."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is None and self.end is None:
            raise ValueError("an outage needs a start, an end or both")
        _require_end_after_start(self.start, self.end)
        return self

    def span(self, timezone: str) -> tuple[np.datetime64, np.datetime64]:
        """Its start and end in UTC, given the site's time zone."""
        return _utc(self.start, timezone, ALWAYS), _utc(self.end, timezone, FOREVER)


def dotted_items(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The keys and values of `set`. TOML reads a dotted key without quotes as nested tables, so those are joined."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value and prefix.count(".") < 8:
            yield from dotted_items(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _read_settings(given: object) -> dict[str, bool | float]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError('it must give at least one key and its value, as in { "load.village.known_power" = 90 }')
    settings: dict[str, bool | float] = {}
    for key, value in dotted_items(given):
        if isinstance(value, bool | np.bool_):
            settings[key] = bool(value)
        elif isinstance(value, int | float | np.number) and -1e15 < value < 1e15:
            settings[key] = float(value)
        else:
            raise ValueError(f"{key} is {value!r}, but must be a number, true or false")
    return settings


def _check_name(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError("it is blank or holds a control character")
    return name.strip()


class Event(Description):
    """Keys of the microgrid that take other values for a period, once or repeatedly.

    Examples
    --------
    >>> quiet = Event(name="Quiet hours", start="22:00", end="06:00", set={"generator.diesel.emergency_only": True})
    >>> lock_out = Event(name="Oil leak", set={"generator.diesel.available": False})
    """

    name: Annotated[str, Field(max_length=200), AfterValidator(_check_name)]
    """What messages, reasons and charts call it."""
    start: DailyStart | None = None
    """A date and time on the site's clock, unless it has an offset; or a time of day, for every day. Default:
    it has always been."""
    end: DailyEnd | None = None
    """The end of the first occurrence. A date includes that day, and a time of day is the next such time. Default: it
    lasts until it is removed."""
    repeat: str | None = None
    """`"daily"`, `"weekdays"`, `"weekly"`, or an iCalendar rule such as `"FREQ=MONTHLY;BYDAY=1SU"`."""
    until: End | None = None
    """No repeat starts at or after this time. A date includes that day."""
    skip: tuple[date, ...] = ()
    """Days on which no repeat starts."""
    announced: Start | None = None
    """No controller knows of the event before this time. Default: always known."""
    timezone: TimeZone | None = None
    """The event's clock. Default: the site's."""
    set: Annotated[dict[str, bool | float], BeforeValidator(_read_settings)]
    """The keys and their values, such as `{ "generator.diesel.max_power" = 100 }`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            self._check_period()
            if self.rule:
                _parse_rule(self.rule, datetime(2001, 1, 1), "UTC")
        except ValueError as error:
            raise ValueError(f"the event {self.name!r}: {error}") from None
        return self

    def _check_period(self) -> None:
        if isinstance(self.start, time):
            if not isinstance(self.end, time):
                raise ValueError("its start is a time of day, so its end must be one too")
            if re.search("INTERVAL|COUNT", self.rule or "") or not re.search("FREQ=DAILY|BY", self.rule or ""):
                raise ValueError(f"repeat is {self.repeat!r}, which counts from a first day; give its start a date")
        elif isinstance(self.end, time):
            if self.start is None:
                raise ValueError("its end is a time of day, so it needs a start")
        else:
            _require_end_after_start(self.start, self.end)
        if self.repeat and (self.start is None or self.end is None):
            raise ValueError("it repeats, so it needs a start and an end")
        dated = [moment for moment in (self.start, self.end) if isinstance(moment, datetime)]
        if (self.rule or isinstance(self.end, time)) and not all(1900 < moment.year < 2200 for moment in dated):
            raise ValueError("its first occurrence must lie between the years 1901 and 2199")
        if not self.rule and (self.until or self.skip):
            raise ValueError("until and skip limit a repeat, but it has none; give repeat, or use end")

    @property
    def rule(self) -> str | None:
        """How it repeats, as an iCalendar rule."""
        repeat = (self.repeat or ("daily" if isinstance(self.start, time) else "")).strip()
        return NAMED_REPEATS.get(repeat.lower(), repeat.upper().removeprefix("RRULE:")) or None

    @property
    def timing(self) -> tuple[object, ...]:
        """Equal for events that occur, and become known, at the same times."""
        return self.start, self.end, self.rule, self.until, self.skip, self.announced, self.timezone

    def known_from(self, timezone: str) -> np.datetime64:
        """When it is announced, in UTC, given the site's time zone."""
        return _utc(self.announced, self.timezone or timezone, ALWAYS)

    def spans(self, timezone: str, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """The occurrences that touch a period.

        Parameters
        ----------
        timezone
            The site's.
        first, last
            The period's start and end, in UTC.

        Returns
        -------
        numpy.ndarray
            (occurrence, 2): the start and the end of each, in UTC.
        """
        zone = self.timezone or timezone
        if self.rule is None:
            assert not isinstance(self.start, time)
            end = self.end
            if isinstance(end, time):
                start, length = self._first_on_clock(zone)
                end = _anchor(start, 2001) + length
            spans = np.array([[_utc(self.start, zone, ALWAYS), _utc(end, zone, FOREVER)]])
        else:
            start, length = self._first_on_clock(zone)
            until = self.until and _on_clock(self.until, zone)
            years = range((_as_datetime(first) - length - DAY).year, (_as_datetime(last) + DAY).year + 1)
            spans = np.concatenate([_repeats(self.rule, start, length, until, self.skip, zone, year) for year in years])
        return spans[(spans[:, 0] < last) & (spans[:, 1] > first) & (spans[:, 0] < spans[:, 1])]

    def first_start(self, timezone: str) -> np.datetime64 | None:
        """When it first occurs, in UTC, or None if it never does. A time of day is taken to count from 2001."""
        zone = self.timezone or timezone
        if self.rule is None:
            return next(iter(self.spans(timezone, ALWAYS, FOREVER)[:, 0]), None)
        start, until = self._first_on_clock(zone)[0], self.until and _on_clock(self.until, zone)
        if not _has_dates(self.rule, _anchor(start, 2001)):
            return None
        for moment in _parse_rule(self.rule, _anchor(start, 2001), zone):
            if moment >= (until or _as_datetime(FOREVER)):
                break
            if moment.date() not in self.skip:
                return _utc(moment, zone, ALWAYS)
        return None

    def _first_on_clock(self, zone: str) -> tuple[datetime | time, timedelta]:
        """The first start, and by how much the clock moves on until the end."""
        assert self.start is not None
        assert self.end is not None
        start = self.start if isinstance(self.start, time) else _on_clock(self.start, zone)
        begins = _anchor(start, 2001)
        if isinstance(self.end, time):
            return start, (datetime.combine(begins, self.end) - begins) % DAY or DAY
        return start, _on_clock(self.end, zone) - begins


class Occurrence(NamedTuple):
    """One period in which an event holds. Its times are in UTC, without a zone."""

    name: str
    start: np.datetime64
    end: np.datetime64
    set: Mapping[str, bool | float]

    @property
    def lasts(self) -> bool:
        """Whether it has no end."""
        return bool(self.end >= FOREVER)


def _require_end_after_start(start: datetime | None, end: datetime | None) -> None:
    if start and end:
        both_have_offsets = start.tzinfo and end.tzinfo
        if end <= start if both_have_offsets else end.replace(tzinfo=None) <= start.replace(tzinfo=None):
            raise ValueError(f"its end ({end}) is not after its start ({start})")


def _parse_rule(rule: str, start: datetime, zone: str) -> rrule:
    """The starts on the clock, without a zone."""
    parts = dict(part.partition("=")[::2] for part in rule.split(";") if part)
    if parts.get("FREQ") in ("SECONDLY", "MINUTELY"):
        raise ValueError("it may repeat every hour at most")
    try:
        if parts.get("UNTIL", "").endswith("Z"):
            parts["UNTIL"] = f"{_on_clock(datetime.fromisoformat(parts['UNTIL']), zone):%Y%m%dT%H%M%S}"
        elif len(parts.get("UNTIL", "")) == 8:
            parts["UNTIL"] += "T235959"
        is_sound = re.fullmatch(r"[A-Z0-9=;,+-]+", rule) and int(parts.get("INTERVAL", 1)) > 0
        if is_sound and not {"COUNT", "UNTIL"} <= set(parts):
            parsed = rrulestr(";".join(f"{key}={value}" for key, value in parts.items()), dtstart=start)
            assert isinstance(parsed, rrule)
            return parsed
    except (ValueError, TypeError, OverflowError):
        pass
    raise ValueError(
        f'repeat is {rule!r}; write "daily", "weekdays", "weekly", or an iCalendar rule such as "FREQ=WEEKLY;BYDAY=SA"'
    )


@lru_cache(maxsize=1024)
def _has_dates(rule: str, start: datetime) -> bool:
    """False for such as the 30th of February.

    dateutil would search until the year 9999. The calendar repeats every 400 years, so begin 19 such cycles later.
    """
    endless = re.sub(r"(UNTIL|COUNT)=\w*", "", rule)
    return next(iter(_parse_rule(endless, start.replace(year=start.year + 7600), "UTC")), None) is not None


@lru_cache(maxsize=1024)
def _repeats(
    rule: str,
    start: datetime | time,
    length: timedelta,
    until: datetime | None,
    skip: tuple[date, ...],
    zone: str,
    year: int,
) -> np.ndarray:
    """(occurrence, 2), for those that start in a year of the clock."""
    first, last = datetime(year, 1, 1), min(datetime(year + 1, 1, 1), until or datetime.max)
    found = _parse_rule(rule, _anchor(start, year), zone).between(first, last, inc=True)
    starts = np.array([moment for moment in found if moment < last and moment.date() not in skip], "M8[s]")
    on_clock = pd.DatetimeIndex(np.column_stack([starts, starts + np.timedelta64(length)]).ravel())
    in_zone = on_clock.tz_localize(zone, ambiguous=np.ones(len(on_clock), bool), nonexistent="shift_forward")
    return in_zone.tz_convert(None).to_numpy().astype("M8[s]").reshape(-1, 2)


def _anchor(start: datetime | time, year: int) -> datetime:
    return datetime.combine(date(year, 1, 1), start) if isinstance(start, time) else start


def _on_clock(moment: datetime, zone: str) -> datetime:
    return (
        moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None)
        if moment.tzinfo and 1 < moment.year < 9999
        else moment.replace(tzinfo=None)
    )


def _as_datetime(moment: np.datetime64) -> datetime:
    return moment.astype("M8[s]").item()


@lru_cache(maxsize=65_536)
def _utc(moment: datetime | None, zone: str, otherwise: np.datetime64) -> np.datetime64:
    if moment is None:
        return otherwise
    if not 1900 < moment.year < 2200:
        return ALWAYS if moment.year <= 1900 else FOREVER
    stamp = pd.Timestamp(moment)
    if stamp.tzinfo is None:
        stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return stamp.tz_convert(None).to_datetime64().astype("M8[s]")
