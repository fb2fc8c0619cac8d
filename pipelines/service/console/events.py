"""Events as an operator enters and reads them: by their kind and unit, never by a key."""

from collections.abc import Iterator, Mapping
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from control import Event
from control.microgrid.events import FOREVER
from pipelines.errors import PipelineError
from pipelines.reports.operator.words import SiteClock, effect_of
from pipelines.service.readings import DAY
from pipelines.service.station import Station
from pipelines.site import Site
from pipelines.site.events import as_event

ALL_UNITS = " "
"""The choice of every unit. No name is blank."""
MOST_FROM_THE_FILE = 10
_REPEATS = {"daily": "Every day", "weekdays": "Monday to Friday", "weekly": "Every week"}


class EventForm(NamedTuple):
    """A kind of event. It is offered for every unit that has its `key`. If it `is_daily`, it takes times of day."""

    code: str
    name: str
    heading: str
    meaning: str
    key: str
    unit_label: str
    end_label: str = "Until"
    is_daily: bool = False

    def units(self, site: Site) -> list[str]:
        return [name for name, unit in site.grid.members.items() if self.key in unit.event_keys]

    def choices(self, site: Site) -> list[tuple[str, str]]:
        names = self.units(site)
        return [(ALL_UNITS, "All of them")] * (self.is_daily and len(names) > 1) + [(name, name) for name in names]


EVENT_FORMS = {
    form.code: form
    for form in (
        EventForm(
            "quiet-hours",
            "Quiet hours",
            "Enter quiet hours",
            "The generator is kept off, unless load would be shed. Skerry charges the battery beforehand.",
            "emergency_only",
            "Generator",
            is_daily=True,
        ),
        EventForm(
            "known-load",
            "",
            "Enter a known load",
            "A large load that you know is coming, such as an ice plant or a ship on shore power.",
            "known_power",
            "Part of the load",
        ),
        EventForm(
            "full-charge",
            "Full charge",
            "Enter a full charge",
            "The store is to be full by the end, as before a storm or to balance its cells.",
            "target_energy",
            "Store",
            "Full by",
        ),
        EventForm(
            "outage",
            "Maintenance",
            "Enter an outage",
            "Skerry plans without the unit for this time, and then uses it again. For work on it, also lock it out.",
            "available",
            "Unit",
        ),
        EventForm(
            "test-run",
            "Test run",
            "Enter a test run",
            "The generator is to run for this time, whether or not it is needed.",
            "must_run",
            "Generator",
        ),
    )
}


class ListedEvent(NamedTuple):
    """An event in words. `id` is None for one of the site file, which the console cannot remove."""

    id: int | None
    name: str
    when: str
    effect: str
    source: str


def event_from(form: EventForm, fields: Mapping[str, str], site: Site, now: int) -> dict[str, Any]:
    """The `[[event]]` that a form's fields describe. Raises `PipelineError`, in an operator's words."""
    chosen, repeat, name = fields.get("unit", ""), fields.get("repeat", "once"), fields.get("name", "").strip()
    if chosen not in dict(form.choices(site)):
        raise PipelineError(f"Choose the {form.unit_label.lower()}.")
    if not 0 < len(name) <= 200 or not name.isprintable():
        raise PipelineError("Give the event a name, of 200 letters at most.")
    if repeat not in ("once", *_REPEATS):
        raise PipelineError("Choose whether it repeats.")
    present = SiteClock(site.timezone, now).local(now).replace(tzinfo=None)
    start, end = _period(form, fields, present)
    if repeat == "once" and end <= present:
        raise PipelineError(f"That is over already: it is {present:%H:%M} on {present.day} {present:%B %Y}.")
    if repeat != "once" and end - start > timedelta(days=7 if repeat == "weekly" else 1):
        raise PipelineError("It would still last when it repeats. Give the start and the end of the first time only.")
    settings: dict[str, bool | float] = {}
    for unit in form.units(site) if chosen == ALL_UNITS else [chosen]:
        value: bool | float = form.key != "available"
        if form.key == "known_power":
            value = power_from(fields)
        elif form.key == "target_energy":
            value = site.grid.storage[unit].max_energy
        settings[f"{site.key_of(unit)}.{form.key}"] = value
    period = {"start": f"{start:%Y-%m-%d %H:%M}", "end": f"{end:%Y-%m-%d %H:%M}"}
    return {"name": name, **period, **({} if repeat == "once" else {"repeat": repeat}), "set": settings}


def power_from(fields: Mapping[str, str]) -> float:
    try:
        if 0 < (power := float(fields.get("power", ""))) < 1e9:
            return power
    except ValueError:
        pass
    raise PipelineError("Give the power as a number above zero.")


def _period(form: EventForm, fields: Mapping[str, str], present: datetime) -> tuple[datetime, datetime]:
    """The first occurrence on the site's clock. For times of day, it is the first that has not ended."""
    texts = fields.get("start", ""), fields.get("end", "")
    try:
        if form.is_daily:
            start, end = (datetime.combine(present, time.fromisoformat(text), None) for text in texts)
            length = (end - start) % timedelta(days=1)
            end += timedelta(days=end <= present)
            start = end - length
        else:
            start, end = (datetime.fromisoformat(text).replace(tzinfo=None) for text in texts)
    except ValueError:
        raise PipelineError("Give the start and the end.") from None
    if end <= start:
        raise PipelineError("The end must be after the start.")
    if max(abs(each.year - present.year) for each in (start, end)) > 10:
        raise PipelineError("Check the year: it is more than ten years from now.")
    return start, end


def listed_events(station: Station) -> Iterator[ListedEvent]:
    """The entered events but for lock-outs and deratings, and then the site file's that come within a week."""
    with station.changed:
        site, now, entries = station.site, station.now(), list(station.calendar.entries.values())
        of_file = station.calendar.site_of_file.events
    clock = SiteClock(site.timezone, now)
    for entry in entries:
        source = f"Entered by {entry.entered_by} at {clock.with_day(entry.entered)}."
        try:
            event = as_event(site, entry.event)
            effect, when = effect_of(event.set, site), _when(event, clock, 400 * DAY)
        except ValueError:
            yield ListedEvent(entry.id, entry.event["name"], "It does not fit the plant, and is not heeded", "", source)
        else:
            if entry.kind == "event" or (entry.kind == "declined" and when):
                yield ListedEvent(entry.id, event.name, when or "It is over", effect, source)
    coming = [(event, when) for event in of_file if (when := _when(event, clock, 7 * DAY))]
    for event, when in coming[:MOST_FROM_THE_FILE]:
        yield ListedEvent(None, event.name, when, effect_of(event.set, site), "Only your engineer can change it.")


def _when(event: Event, clock: SiteClock, ahead: int) -> str:
    """Its present or next occurrence, and how it repeats. Empty if none comes within `ahead`."""
    spans = event.spans(clock.timezone, *np.array([clock.now, clock.now + ahead], "M8[ms]").astype("M8[s]"))
    if not len(spans):
        return ""
    start, end = spans[0].astype("M8[ms]").astype(int).tolist()
    begins = "now" if start <= clock.now else f"from {clock.with_day(start)}"
    words = f"{begins}, until {'it is removed' if spans[0, 1] >= FOREVER else clock.with_day(end)}"
    if event.rule is None:
        return words[0].upper() + words[1:]
    return f"{_REPEATS.get(event.repeat or 'daily', 'It repeats')}; {'next ' * (start > clock.now)}{words}"
