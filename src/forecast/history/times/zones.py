"""Time zones by name or by offset."""

import difflib
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from forecast.errors import HistoryError

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)


def parse_offset(text: str) -> int | None:
    """Seconds east of Greenwich for `Z`, `UTC`, `+01:00` or `GMT-8`; None for anything else."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2]) > 14:
        return None
    return (int(match[2]) * 3600 + int(match[3] or 0) * 60) * (1 if match[1] == "+" else -1)


def get_zone(name: str) -> tzinfo:
    offset = parse_offset(name)
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        near = difflib.get_close_matches(name.title(), sorted(available_timezones()), n=1)
        example = near[0] if near else "Atlantic/Canary"
        raise HistoryError(
            f"{name!r} is not a known time zone. Give a name such as {example!r}, or an offset such as 'UTC-07:00'."
        ) from None


def offset_at(zone: tzinfo, instant: int) -> int:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=instant)
    return int((moment.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def seasonal_offsets(zone: tzinfo, year: int) -> dict[str | None, int]:
    """The zone's offsets in that year by abbreviation, such as CET and CEST."""
    moments = [datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    return {moment.tzname(): offset_at(zone, int(moment.timestamp())) for moment in moments}


def winter_offset(zone: tzinfo) -> int:
    """The offset without daylight saving. The year is fixed so that all series of a site share one grid."""
    return min(seasonal_offsets(zone, 2025).values())


def offset_name(seconds: int) -> str:
    return str(timezone(timedelta(seconds=seconds)))
