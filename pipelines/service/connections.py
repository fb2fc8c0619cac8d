"""The ends of the line: what brings readings in, and what takes orders out.

A source calls `station.inbox.receive` from a thread of its own. An outlet reads `health.standing_plan` or, if it
writes to a plant, `station.orders.to_write()`. One object may be both. To add one, add a line to `CONNECTORS`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from pipelines.service.modbus.devices import Devices
from pipelines.service.modbus.link import open_links
from pipelines.service.mqtt.broker import Broker
from pipelines.service.mqtt.session import tls_context
from pipelines.service.signals.terms import MQTT, devices_of, terms_of
from pipelines.service.station import Station
from pipelines.site import Site


@runtime_checkable
class Source(Protocol):
    """Anything with a thread or a socket of its own."""

    def start(self) -> None: ...

    def close(self) -> None: ...


@runtime_checkable
class Outlet(Protocol):
    def send(self) -> None:
        """New orders stand. The loop's thread calls this, so it must not wait."""


class Connector(NamedTuple):
    """How one kind of source or outlet is made from a site file.

    Parameters
    ----------
    settings
        Its part of the site, which is empty if it is not wanted. Whenever that changes, it is made anew.
    make
        Called with the station and the site.
    check
        Raises `PipelineError` for a changed site file that it could not be made from.
    """

    settings: Callable[[Site], object]
    make: Callable[[Station, Site], Source | Outlet]
    check: Callable[[Site], object]


def _mqtt_of(site: Site) -> object:
    """The terms are part of it, since they depend on other tables too."""
    return site.service.mqtt and (site.service.mqtt, [term for term in terms_of(site, {}) if term.source == MQTT])


def _modbus_of(site: Site) -> object:
    devices = devices_of(site)
    return devices and (devices, [term for term in terms_of(site, devices) if term.source != MQTT])


CONNECTORS = (
    Connector(_mqtt_of, Broker, lambda site: site.service.mqtt and tls_context(site.service.mqtt, site)),
    Connector(_modbus_of, Devices, lambda site: open_links(site.service.modbus)),
)


class Connections:
    """All sources and outlets of a site, as one outlet."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._open: dict[Connector, tuple[object, Source | Outlet]] = {}

    def check(self, site: Site) -> None:
        for connector in CONNECTORS:
            if connector.settings(site):
                connector.check(site)

    def take_up(self, site: Site) -> None:
        """Open what the site asks for, and close what it does not."""
        for connector in CONNECTORS:
            settings = connector.settings(site)
            if connector in self._open and self._open[connector][0] != settings:
                self._close(connector)
            if settings and connector not in self._open:
                self._open[connector] = settings, (made := connector.make(self._station, site))
                if isinstance(made, Source):
                    made.start()

    def send(self) -> None:
        for _, each in self._open.values():
            if isinstance(each, Outlet):
                with self._station.alarms.catching_faults("A fault in Skerry kept orders from going out."):
                    each.send()

    def close(self) -> None:
        for connector in list(self._open):
            self._close(connector)

    def _close(self, connector: Connector) -> None:
        if isinstance(each := self._open.pop(connector)[1], Source):
            with self._station.nobody_waiting():  # Its thread may be waiting for the loop, which is calling this.
                each.close()
