"""Read every signal of a site for a few seconds, to see that it is wired rightly. Nothing is written or published."""

import math
import secrets
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from pipelines.errors import PipelineError
from pipelines.formats import number
from pipelines.service.modbus.link import DeviceError, ModbusLink, open_links
from pipelines.service.modbus.reader import NO_VALUE, Reader
from pipelines.service.mqtt.payloads import value_in
from pipelines.service.mqtt.session import BrokerError, connect, new_client, tls_context
from pipelines.service.readings import SECOND, Channel, dispatch_millis, label, logged_units, needed_channels
from pipelines.service.signals.sums import RawValue, Sums, channel_of, value_of
from pipelines.service.signals.terms import MQTT, Term, devices_of, terms_of, unit_at
from pipelines.site import Site
from pipelines.site.modbus import DeviceSettings
from pipelines.site.service import MqttSettings

BALANCE_TOLERANCE = 0.1
"""Of the load. It leaves room for the plant's own use, its losses, and meters that are read at different moments."""


@dataclass
class Probed:
    """What one topic or register gave. `value` is in `unit`, and `age_seconds` is None where nothing tells it."""

    source: str
    place: str
    to: str
    unit: str
    raw: object = None
    value: float | None = None
    age_seconds: float | None = None
    remark: str = ""


@dataclass
class Probe:
    """`totals` are by `to`, for those with several terms. `balance` is a sentence, and `problems` need mending."""

    signals: list[Probed]
    totals: dict[str, float] = field(default_factory=dict)
    imbalance: float | None = None
    balance: str = ""
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _now() -> int:
    return round(time.time() * SECOND)


def probe_site(site: Site, seconds: float) -> Probe:
    """Poll each Modbus device once, and listen to the broker until every topic was heard, or for so long."""
    devices = devices_of(site)
    if not (terms := terms_of(site, devices)):
        raise PipelineError(
            f"{site.path} names no topic and no register. Add [service.modbus.NAME] or [service.mqtt]; "
            "docs/connecting.md shows how."
        )
    heard: dict[Term, tuple[object, int | None]] = {}
    refused: dict[Term, str] = {}
    links = open_links(devices)

    def of(source: str) -> list[Term]:
        return [term for term in terms if term.source == source]

    with ThreadPoolExecutor(len(devices) + 1) as pool:
        jobs = [pool.submit(_poll, name, devices[name], links[name], of(f"modbus.{name}"), heard) for name in devices]
        if site.service.mqtt and of(MQTT):
            jobs.append(pool.submit(_listen, site, site.service.mqtt, of(MQTT), seconds, heard, refused))
    for link in links.values():
        link.close()
    probe = Probe([], problems=[problem for job in jobs for problem in job.result()])
    _convert(probe, site, terms, heard, refused)
    targets = {channel_of(term.signal.target) for term in terms}
    if lacking := [label(channel) for channel in needed_channels(site) if channel not in targets]:
        probe.notes.append(f"No signal goes to {', '.join(lacking)}. The service needs them, so send them by HTTP.")
    if site.service.mqtt and site.service.mqtt.keep_alive and any(term not in heard for term in of(MQTT)):
        probe.notes.append("The probe publishes no `keep_alive`, so a device that waits for one stays silent.")
    return probe


def _poll(
    name: str, device: DeviceSettings, link: ModbusLink, terms: Sequence[Term], heard: dict[Term, Any]
) -> list[str]:
    try:
        poll = Reader(link, device).poll()
    except DeviceError as error:
        return [f"The device {name} at {device.place} {error}."]
    stamp = _now() if poll.clock is None else round(poll.clock * SECOND)
    heard |= {term: (poll.values.get(term.number, NO_VALUE), stamp) for term in terms}
    return [f"The device {name} {refusal}." for refusal in poll.refusals]


def _listen(
    site: Site,
    settings: MqttSettings,
    terms: Sequence[Term],
    seconds: float,
    heard: dict[Term, Any],
    refused: dict[Term, str],
) -> list[str]:
    """Under a name of its own, so that a running service keeps its connection and its queue."""
    done, problems = threading.Event(), []
    client = new_client(settings, tls_context(settings, site), f"skerryprobe{secrets.token_hex(6)}", keeps=False)

    def connected(_client: object, _data: object, _flags: object, reason: Any, _properties: object) -> None:
        if reason.is_failure:
            problems.append(f"refuses the connection ({reason})")
            done.set()
        else:
            client.subscribe([(topic, 0) for topic in {each.topic for each in settings.subscribe}])

    def received(_client: object, _data: object, message: Any) -> None:
        for subscription, term in zip(settings.subscribe, terms, strict=True):
            if subscription.topic == message.topic:
                try:
                    raw, stamp = value_in(bytes(message.payload), subscription, site.timezone, _now())
                    heard[term] = raw, stamp or (None if message.retain else _now())
                except PipelineError as error:
                    refused[term] = str(error)
        if all(term in refused or (term in heard and (heard[term][1] or term.lasts)) for term in terms):
            done.set()

    client.on_connect, client.on_message = connected, received
    try:
        connect(client, settings, keeps=False)
    except BrokerError as error:
        problems.append(str(error))
    else:
        done.wait(seconds)
        client.disconnect()
        client.loop_stop()
    return [f"The broker at {settings.host}:{settings.port_in_use} {problem}." for problem in problems]


def _convert(
    probe: Probe, site: Site, terms: Sequence[Term], heard: Mapping[Term, Any], refused: dict[Term, str]
) -> None:
    """By the service's own code, as if all had come at one moment."""
    sums, now = Sums(), _now()
    sums.take_up(site, terms)
    readings, refusals = sums.readings(RawValue(term, raw, now) for term, (raw, _) in heard.items())
    refused |= dict(refusals)
    for term in terms:
        signal, (raw, stamp) = term.signal, heard.get(term, (None, None))
        unit = site.energy_unit if signal.cumulative else unit_at(signal, site)
        shown = Probed(term.source, term.label, signal.to, unit, None if raw is NO_VALUE else raw)
        shown.age_seconds = None if stamp is None else (now - stamp) / SECOND
        shown.value = None if term in refused or term not in heard else value_of(term, raw)
        if term in refused:
            shown.remark = refused[term]
        elif shown.value is None:
            shown.remark = "no value" if term in heard else "not heard"
        elif stamp is None and not term.lasts:
            shown.remark = "only retained, which the service ignores without a time_field"
        elif stamp is not None and (
            stamp - now > 60 * SECOND or (now - stamp > 2 * dispatch_millis(site) and not term.lasts)
        ):
            shown.remark = "its time is far from this computer's"
        probe.signals.append(shown)
    if faulty := [each for each in probe.signals if each.remark]:
        probe.problems.append(f"{len(faulty)} of {len(terms)} signals give no usable value; see their remarks.")
    by_target: dict[str, list[float | None]] = {}
    for each, term in zip(probe.signals, terms, strict=True):
        by_target.setdefault(each.to, []).extend([] if term.signal.target.is_status else [each.value])
    probe.totals = {to: sum(filter(None, own)) for to, own in by_target.items() if own[1:] and None not in own}
    _judge_balance(probe, site, {each.channel: each.value for each in readings if not math.isnan(each.value)})


def _judge_balance(probe: Probe, site: Site, values: Mapping[Channel, float]) -> None:
    """What is fed in should be what the loads take. A store that charges, or a sink, feeds in a negative power."""
    feeders = [*site.wind, *site.solar, *logged_units(site)]
    power = {name: values.get(("reading", name)) for name in (*site.load, *feeders)}
    power |= {name: 0.0 for name in site.generator if power[name] is None and values.get(("on", name)) == 0}
    if unknown := [name for name, value in power.items() if value is None]:
        probe.balance = f"The balance cannot be checked without the power of {', '.join(unknown)}."
        return
    known = {name: value or 0.0 for name, value in power.items()}
    if weather := [name for name in (*site.wind, *site.solar) if site.spec(name).quantity != "power"]:
        probe.balance = f"The balance cannot be checked, since {' and '.join(weather)} give the weather, and no power."
        return
    known |= {name: -known[name] for name in site.load}
    load, fed = -sum(known[name] for name in site.load), sum(known[name] for name in feeders)
    probe.imbalance, unit = fed - load, site.power_unit
    largest = max((each.max_power for each in site.generator.values()), default=0.0)
    slack = max(BALANCE_TOLERANCE * abs(load), 0.01 * largest)
    sums = f"the units feed in {number(fed)} {unit}, and the loads take {number(load)} {unit}"
    if abs(fed - load) <= slack:
        probe.balance = f"The powers balance: {sums}."
        return
    probe.balance = " ".join([f"The powers do not balance: {sums}.", *_likely_causes(known)])
    probe.problems.append(probe.balance)


def _likely_causes(fed_in: Mapping[str, float]) -> Iterator[str]:
    """Each single slip of a sign or a decimal point that would explain an imbalance."""
    for name, factor in product(fed_in, (-1, 0.001, 0.1, 10, 1000)):
        mended = [power * factor if other == name else power for other, power in fed_in.items()]
        if abs(sum(mended)) < BALANCE_TOLERANCE * sum(map(abs, mended)) / 2:
            yield f"They would if the `scale` of {name} were multiplied by {factor:g}."
