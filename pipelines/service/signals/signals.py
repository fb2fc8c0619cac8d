"""The part of the service's line between its sources and its journal."""

import math

from pipelines.service.readings import MINUTE, Channel, millis
from pipelines.service.signals.silences import Silences
from pipelines.service.signals.sums import Sums, channel_of
from pipelines.service.signals.terms import Term, devices_of, terms_of
from pipelines.site import Site


class PlantSignals:
    """What is remembered of the site's topics and registers. Its methods may be called from any thread."""

    def __init__(self, site: Site) -> None:
        self.sums, self.silences, self._terms = Sums(), Silences(), list[Term]()
        self.take_up(site)

    def take_up(self, site: Site) -> None:
        """Go on with a changed site file. The terms that it leaves as they were keep their last values."""
        kept = {term: term for term in self._terms}
        devices = devices_of(site)
        self._terms = [kept.get(term, term) for term in terms_of(site, devices)]
        # A device with a clock gives readings only as often as that moves.
        polls = {f"modbus.{name}": millis(device.every) for name, device in devices.items() if not device.clock}
        silences: dict[Channel, float] = {}
        for term in self._terms:
            channel = channel_of(term.signal.target)
            silence = 2 * polls.get(term.source, math.inf) + (2 if term.signal.cumulative else 1) * MINUTE
            silences[channel] = max(silence, silences.get(channel, 0))
        self._longest_silences = silences
        self.sums.take_up(site, self._terms)
        self.silences.take_up(site, self._terms)

    def terms_from(self, source: str) -> list[Term]:
        return [term for term in self._terms if term.source == source]

    def longest_silence(self, channel: Channel) -> float:
        """The milliseconds after which a value that is polled has surely stopped. Infinite for any other."""
        return self._longest_silences.get(channel, math.inf)
