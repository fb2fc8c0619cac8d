"""The site's topics and registers as one list. Each is a term of the sum that goes to its target."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

from forecast import HistoryError
from forecast.history.units import conversion, get_unit
from pipelines.errors import SiteError
from pipelines.site import Site
from pipelines.site.modbus import DeviceSettings, with_map
from pipelines.site.signals import LiveSignal, check_targets

MQTT = "mqtt"
_OTHER_UNITS = {
    "running_hours": {"h": 1.0, "min": 1 / 60, "s": 1 / 3600},
    "fuel": {"l": 1.0, "m3": 1000.0, "gal": 3.785411784},
    "state_of_charge": {"%": 1.0},
}


@dataclass(frozen=True)
class Term:
    """One topic or register.

    Attributes
    ----------
    source
        "mqtt", or "modbus.NAME" for a device.
    number
        Its position among the terms of that source.
    label
        The topic or the address, for people.
    factor
        From the signal's `unit` to the site's.
    lasts
        Whether silence means that the value has not changed.
    """

    source: str
    number: int
    label: str = field(hash=False)
    signal: LiveSignal = field(hash=False)
    factor: float = field(hash=False)
    lasts: bool = field(hash=False)

    @property
    def name(self) -> str:
        """For an alarm: the topic, or the device and the address."""
        return self.label if self.source == MQTT else f"{self.source.removeprefix('modbus.')}, {self.label}"


def devices_of(site: Site) -> dict[str, DeviceSettings]:
    """The site's Modbus devices, with their maps read."""
    units = {kind: list(getattr(site, kind)) for kind in ("load", "wind", "solar", "generator", "storage")}
    devices = {name: with_map(name, each, units, site.folder) for name, each in site.service.modbus.items()}
    # Two inverters of one make add up. A map of the whole system and that of one of its parts would count it twice.
    read_by: dict[object, str] = {}
    for name, device in devices.items():
        for register in device.read[: len(device.read) - len(site.service.modbus[name].read)]:
            other = read_by.setdefault(register.target, name)
            if devices[other].map != device.map:
                raise SiteError(
                    f"service.modbus: the maps of {other} and {name} both read {register.to}, which would count "
                    "twice. Leave it out of one, as in `names = { generator = false }`."
                )
    return devices


def terms_of(site: Site, devices: Mapping[str, DeviceSettings]) -> list[Term]:
    """In the order of the site file: the subscriptions, then each device's `read`."""
    found: list[tuple[str, str, LiveSignal]] = []
    for each in site.service.mqtt.subscribe if site.service.mqtt else ():
        found.append((MQTT, f"{each.topic} ({each.field})" if each.field else each.topic, each))
    found += [(f"modbus.{name}", each.label, each) for name, device in devices.items() for each in device.read]
    terms, counters = [], defaultdict[str, Iterator[int]](count)
    try:
        check_targets([(f"service.{source}, {label},", signal) for source, label, signal in found], site.target_names)
    except ValueError as error:
        raise SiteError(f"{site.path}: {error}") from None
    for source, label, signal in found:
        try:
            lasts = source == MQTT and _lasts(signal, site)
            terms.append(Term(source, next(counters[source]), label, signal, _factor(signal, site), lasts))
        except HistoryError as error:
            raise SiteError(f"{site.path}: service.{source}, {label}: {error}") from None
    return terms


def _lasts(signal: LiveSignal, site: Site) -> bool:
    """Without `on_change`, a status lasts, and a series does as its history says."""
    _, name, key = signal.target
    if signal.on_change is not None or signal.cumulative:
        return bool(signal.on_change) and not signal.cumulative
    history = site.series[name].history if not key and name in site.series else None
    return signal.target.is_status or bool(history and history.on_change)


def unit_at(signal: LiveSignal, site: Site) -> str:
    """The unit in which the service keeps the signal's target. A status has none."""
    _, name, key = signal.target
    if key:
        return site.energy_unit if key == "energy" else next(iter(_OTHER_UNITS.get(key, [""])))
    history = site.series[name].history if name in site.series else None
    unit = get_unit((history and history.unit) or site.power_unit)
    return site.unit_of(name) if unit.quantity == "price" else conversion(unit, site.power_unit)[1]


def _factor(signal: LiveSignal, site: Site) -> float:
    _, name, key = signal.target
    if signal.unit is None:
        return 1.0
    if known := _OTHER_UNITS.get(key):
        if signal.unit not in known:
            raise HistoryError(f"the unit of {signal.to} is one of {', '.join(known)}, not {signal.unit!r}.")
        return known[signal.unit]
    unit, wanted = get_unit(signal.unit), site.power_unit if key else unit_at(signal, site)
    factor, given = conversion(unit, site.power_unit)
    is_price = name in site.series and site.kind_of(name) == "price"
    if unit.quantity != "price" if is_price and not key else given != wanted:
        raise HistoryError(
            f"it is in {unit.name}, but {signal.to} is kept in {unit_at(signal, site)}, like its history. Send it "
            "there in that kind of unit, or leave it out; for a map, with `names = { solar = false }` or the like."
        )
    if unit.per_interval != (signal.cumulative or key == "energy"):
        mend = "Set `cumulative = true` if it is a meter's running total" if unit.per_interval else "Give an energy"
        raise HistoryError(f"{unit.name} does not fit {signal.to}. {mend}.")
    return factor
