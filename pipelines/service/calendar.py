"""The events that people have given the running service, beside those of the site file."""

from collections.abc import Iterator, Mapping

from control.microgrid.calendar import locate
from pipelines.errors import PipelineError
from pipelines.service.alarms import Trouble
from pipelines.service.journal.journal import Journal
from pipelines.service.journal.reader import LATEST
from pipelines.service.records import EnteredEvent
from pipelines.site import Site


def limits_set_by(settings: Mapping[str, bool | float], site: Site) -> Iterator[tuple[str, float]]:
    """From an event's `set`, each unit that it derates and to what power. That is 0 for one that it takes out."""
    for dotted, value in settings.items():
        unit, key = locate(site.grid, dotted)
        if key == "derated_to" or (key == "available" and not value):
            yield unit, float(value)


class Calendar:
    """Keeps the entered events, and the site with them added.

    Attributes
    ----------
    site
        The site file's site with every entered event that fits it.
    site_of_file
        The same without them.
    entries
        By number, the events that have not been removed.
    """

    def __init__(self, journal: Journal, site: Site) -> None:
        self._journal, self._last_id = journal, journal.last_id("event")
        self.entries = {entry.id: entry for entry in journal.events(since=LATEST)}
        self.take_up(site)

    def take_up(self, site: Site) -> None:
        """Apply the events to a site as its file describes it. Any that does not fit it is left out, with an alarm."""
        self.site_of_file, self._misfits = site, dict[int, str]()
        try:
            self.site = self._with(list(self.entries.values()))
        except PipelineError:
            self.site, fitting = site, list[EnteredEvent]()
            for entry in self.entries.values():
                try:
                    self.site = self._with([*fitting, entry])
                    fitting.append(entry)
                except PipelineError as error:
                    self._misfits[entry.id] = str(error)

    def add(self, entry: EnteredEvent, replacing: list[EnteredEvent]) -> EnteredEvent:
        """Give the entry its number. If it is refused, with `PipelineError`, nothing changes."""
        kept = [each for each in self.entries.values() if each.id not in self._misfits and each not in replacing]
        self.site = self._with([*kept, entry])
        for each in replacing:
            self._retire(each.id, entry.entered, entry.entered_by)
        self._last_id += 1
        self.entries[self._last_id] = entry = entry._replace(id=self._last_id)
        self._journal.put_event(entry)
        return entry

    def remove(self, number: int, time: int, person: str) -> EnteredEvent:
        removed = self._retire(number, time, person)
        self.take_up(self.site_of_file)
        return removed

    def troubles(self) -> Iterator[Trouble]:
        for number, cause in self._misfits.items():
            name = self.entries[number].event.get("name", number)
            message = f"The event {name!r} does not fit the site, and is not heeded. Remove it, and enter it again."
            yield Trouble("event_misfit", message, str(number), detail=cause)

    def _retire(self, number: int, time: int, person: str) -> EnteredEvent:
        self._misfits.pop(number, None)
        self._journal.put_event(removed := self.entries.pop(number)._replace(removed=time, removed_by=person))
        return removed

    def _with(self, entries: list[EnteredEvent]) -> Site:
        return self.site_of_file.with_events(entry.event for entry in entries) if entries else self.site_of_file
