"""Times, alarms and events in an operator's words. Times are milliseconds since 1970, UTC."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from control.microgrid.calendar import locate
from pipelines.formats import listed, number, percent
from pipelines.site import Site

SEVERITY_WORDS = {"critical": "Act now", "warning": "Look into it", "info": "For information"}
FOR_THE_ENGINEER = " For the engineer: "
"""What follows this in an alarm may name keys and files. The console folds it away, and notices leave it out."""

_NEAR_DAYS = {-1: "yesterday", 0: "today", 1: "tomorrow"}


class SiteClock(NamedTuple):
    """Puts times on the site's clock, as seen from `now`."""

    timezone: str
    now: int

    def local(self, time: int) -> datetime:
        return datetime.fromtimestamp(time // 1000, ZoneInfo(self.timezone))

    def time(self, time: int) -> str:
        """Such as "14:20"."""
        return f"{self.local(time):%H:%M}"

    def date(self, time: int) -> str:
        """Such as "Tue 3 Mar", with the year if that is another."""
        local = self.local(time)
        return f"{local:%a} {local.day} {local:%b}" + f" {local.year}" * (local.year != self.local(self.now).year)

    def with_day(self, time: int) -> str:
        """Such as "14:20 today" or "14:20 on Tue 3 Mar"."""
        days = (self.local(time).date() - self.local(self.now).date()).days
        return f"{self.time(time)} {_NEAR_DAYS.get(days) or f'on {self.date(time)}'}"

    def brief(self, time: int) -> str:
        """The time of day, with the day unless that is today."""
        return self.with_day(time).removesuffix(" today")


def age(seconds: float | None) -> str:
    if seconds is None:
        return "never"
    units = (86_400, "days"), (3600, "h"), (60, "min")
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds / size:.0f} {unit} ago"


def split_message(message: str) -> tuple[str, str]:
    """An alarm's words for the operator, and those for the engineer."""
    words, _, detail = message.partition(FOR_THE_ENGINEER)
    return words, detail


def effect_of(settings: Mapping[str, bool | float], site: Site) -> str:
    """What an event does, such as "diesel: out of service"."""
    units: dict[str, list[str]] = {}
    for dotted, value in settings.items():
        unit, key = locate(site.grid, dotted)
        units.setdefault(setting_words(unit, key, value, site), []).append(unit or "the plant")
    return "; ".join(f"{listed(names)}: {words}" for words, names in units.items())


def setting_words(unit: str, key: str, value: bool | float, site: Site) -> str:
    """What it means for a unit that an event sets one of its keys."""
    power = f"{value:,g}\N{NO-BREAK SPACE}{site.power_unit}"
    match key:
        case "available":
            return "in service" if value else "out of service"
        case "emergency_only" if value:
            return "to start only in an emergency"
        case "must_run" if value:
            return "to keep running"
        case "derated_to":
            return f"at most {power}"
        case "known_power":
            return f"a known load of {power}"
        case "target_energy":
            return f"to be charged to {percent(value / site.storage[unit].full_energy, 0)} by the end"
    return f"{key.replace('_', ' ')} {('yes' if value else 'no') if isinstance(value, bool) else number(value, 3)}"
