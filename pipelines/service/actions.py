"""What an operator can do. Each action takes effect at once, outlives a restart, and is journalled with a name."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from pipelines.errors import PipelineError, suggest
from pipelines.service.alarms import log
from pipelines.service.journal.journal import JournalError
from pipelines.service.readings import clock_text, local_text, millis
from pipelines.service.records import Action, Alarm, EnteredEvent, EventKind, Mode
from pipelines.service.station import Station

MAX_ENTRIES = 1000
DECLINED_FOR = timedelta(hours=1)


class NotFoundError(PipelineError):
    """There is no event or alarm with that number."""


class Actions:
    """The actions of one person. Each returns when any orders that it calls for have been given.

    An action that cannot be done raises `PipelineError`, and changes nothing. One that the disk refuses raises
    `JournalError`: it has taken effect, and is written when there is room.
    """

    def __init__(self, station: Station, person: str) -> None:
        self._station, self._person = station, _plain(person, "The name", 100)

    def add_event(self, event: Mapping[str, Any]) -> EnteredEvent:
        """Enter an event, which has the keys of an `[[event]]` of the site file."""
        with self._acting():
            entry = self._enter("event", None, dict(event))
            self._record("add_event", f"Entered the event {event['name']}.")
        return entry

    def remove_event(self, number: int) -> EnteredEvent:
        """Remove an entered event, lock-out or derating."""
        station = self._station
        with self._acting():
            if number not in station.calendar.entries:
                raise NotFoundError(f"No entered event has the number {number}.")
            entry = station.calendar.remove(number, station.now(), self._person)
            self._record("remove_event", f"Removed the event {entry.event['name']}.")
        return entry

    def lock_out(self, unit: str, reason: str = "") -> EnteredEvent:
        """Plan without a unit until it is returned to service."""
        with self._acting():
            name = self._named(f"{unit} locked out", reason)
            entry = self._enter("lock-out", unit, {"name": name, "set": {self._key(unit, "available"): False}})
            self._record("lock_out", f"Locked {unit} out. {reason}")
        return entry

    def derate(self, unit: str, max_power: float, reason: str = "") -> EnteredEvent:
        """Hold a unit to a power, in the site's unit and either way, until it is returned to service."""
        with self._acting():
            key, power = self._key(unit, "derated_to"), f"{max_power:g} {self._station.site.power_unit}"
            name = self._named(f"{unit} derated to {power}", reason)
            entry = self._enter("derating", unit, {"name": name, "set": {key: max_power}})
            self._record("derate", f"Derated {unit} to {power}. {reason}")
        return entry

    def return_to_service(self, unit: str) -> None:
        """End a unit's lock-out, derating, declined order or failure. A trip ends only when the plant says so."""
        station = self._station
        with self._acting():
            entries, has_failed = self._entries_of(unit), unit in station.supervisor.fleet.failures()
            if not entries and not has_failed:
                raise NotFoundError(f"{unit[:200]} is not locked out or derated, and has not failed.")
            for entry in entries:
                station.calendar.remove(entry.id, station.now(), self._person)
            if has_failed:
                station.supervisor.fleet.generators[unit].clear()
                station.journal.put_setting("supervisor", station.supervisor.memory())
            self._record("return_to_service", f"Returned {unit} to service.")

    def decline(self, reason: str, duration: timedelta = DECLINED_FOR) -> list[EnteredEvent]:
        """Refuse the standing orders.

        Each generator that they start or stop is kept as it is for the duration, by an event, and Skerry plans around
        that. Orders that switch none are only withheld from the plant's controller, until they expire.
        """
        station, reason = self._station, _plain(reason, "The reason", 500)
        if not timedelta(minutes=1) <= duration <= timedelta(days=1):
            raise PipelineError("An order can be declined for a minute to a day. For longer, lock the unit out.")
        with self._acting():
            site, advice, now = station.site, station.orders.advice, station.now()
            if advice is None or station.orders.millis_left() <= 0:
                raise PipelineError("There are no valid orders to decline.")
            running, end = advice.basis.get("on", {}), now + millis(duration)
            switches = {name: run for name, run in advice.orders.on.items() if running.get(name, run) != run}
            entries = []
            for unit, run in switches.items():
                if unit in advice.basis.get("limits", {}) and not run:
                    continue
                held = {self._key(unit, "available"): False} if run else {self._key(unit, "must_run"): True}
                name = self._named(f"{'Start' if run else 'Stop'} of {unit} declined", reason)
                period = {"start": local_text(advice.start - millis(site.step), site), "end": local_text(end, site)}
                entries.append(self._enter("declined", unit, {"name": name, **period, "set": held}))
            if not entries:
                station.orders.declined_until = advice.until
                station.journal.put_setting("declined_until", advice.until)
            self._record("decline", f"Declined the orders of {clock_text(advice.start, site, now)}. {reason}")
        return entries

    def acknowledge(self, number: int) -> Alarm:
        """Say that an alarm has been seen. It stands until its cause is gone."""
        with self._acting():
            if (alarm := self._station.alarms.acknowledge(number, self._person)) is None:
                raise NotFoundError(f"No alarm has the number {number}.")
            self._record("acknowledge", f"Acknowledged: {alarm.message}")
        return alarm

    def switch_mode(self, mode: Mode) -> None:
        """Take the plant over, with "advise", or give it back to Skerry, with "control"."""
        station = self._station
        with self._acting():
            if mode not in ("advise", "control"):
                raise PipelineError('The mode is either "advise" or "control".')
            if mode == "control" and station.site.service.mode != "control":
                raise PipelineError("This site is set up for advice only. Ask your engineer to allow control.")
            station.orders.chosen_mode = mode
            station.journal.put_setting("mode", mode)
            self._record("switch_mode", f"Switched to {'control' if mode == 'control' else 'advice'}.")

    @contextmanager
    def _acting(self) -> Iterator[None]:
        station = self._station
        with station.changed:
            yield
            station.supervisor.take_up(station.site)
        is_kept = station.journal.flush()
        seconds = station.site.service.wait_for_solver.total_seconds() + 5
        station.announce(seconds)
        if not is_kept:
            raise JournalError(station.journal.trouble)

    def _enter(self, kind: EventKind, unit: str | None, event: dict[str, Any]) -> EnteredEvent:
        """A unit has one lock-out, one derating and one declined order at most, so a new one replaces the last."""
        station = self._station
        if kind == "event" and len(station.calendar.entries) >= MAX_ENTRIES:
            raise PipelineError(f"{MAX_ENTRIES:,} events are entered already. Remove some, or put them in a file.")
        replaced = [each for each in self._entries_of(unit) if each.kind in (kind, "declined")] if unit else []
        return station.calendar.add(EnteredEvent(0, kind, unit, event, station.now(), self._person), replaced)

    def _entries_of(self, unit: str) -> list[EnteredEvent]:
        return [entry for entry in self._station.calendar.entries.values() if entry.unit == unit]

    def _key(self, unit: str, key: str) -> str:
        site = self._station.site
        if unit not in site.grid.units:
            raise PipelineError(f"The site has no unit {unit[:200]!r}. {suggest(unit[:200], site.grid.units)}")
        return f"{site.key_of(unit)}.{key}"

    def _named(self, what: str, reason: str) -> str:
        return f"{what} by {self._person}{': ' + _plain(reason, 'The reason', 500) if reason.strip() else ''}"[:200]

    def _record(self, kind: str, text: str) -> None:
        text = " ".join(text.split())
        log.info("%s: %s", self._person, text)
        self._station.journal.add_action(Action(self._station.now(), self._person, kind, text))


def _plain(text: str, what: str, longest: int) -> str:
    if not 0 < len(text := " ".join(text.split())) <= longest or not text.isprintable():
        raise PipelineError(f"{what} must be a text of 1 to {longest} printable characters.")
    return text
