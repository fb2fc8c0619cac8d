"""The part of the service's line between its sources and its journal."""

import threading
from collections.abc import Iterable, Mapping, Sequence

from pipelines.service.alarms import Trouble
from pipelines.service.readings import Channel, Reading
from pipelines.service.signals.silences import Silences
from pipelines.service.signals.sums import Sums
from pipelines.service.signals.terms import Term, devices_of, terms_of
from pipelines.site import Site
from pipelines.stages.history import Histories


class PlantSignals:
    """What is remembered of the site's topics and registers. Its methods may be called from any thread."""

    def __init__(self, site: Site) -> None:
        self._lock, self._silences = threading.Lock(), Silences()
        self.sums, self._terms = Sums(), list[Term]()
        self.take_up(site)

    def take_up(self, site: Site) -> None:
        """Go on with a changed site file. The terms that it leaves as they were keep their last values."""
        kept = {term: term for term in self._terms}
        self._terms = [kept.get(term, term) for term in terms_of(site, devices_of(site))]
        with self._lock:
            self.sums.take_up(site, self._terms)
            self._silences.take_up(site, self._terms)

    def terms_from(self, source: str) -> list[Term]:
        return [term for term in self._terms if term.source == source]

    def learn_nights(self, site: Site, histories: Histories) -> None:
        solar = {name: histories.series[name]["value"].to_series() for name in site.solar}
        with self._lock:
            self._silences.learn_nights(solar)

    def completed(
        self, readings: Sequence[Reading], source: str, now: int, latest: Mapping[Channel, Reading]
    ) -> list[Reading]:
        """See `Silences.completed`."""
        with self._lock:
            return self._silences.completed(readings, source, now, latest)

    def troubles(self) -> Iterable[Trouble]:
        with self._lock:
            return list(self._silences.troubles())
