"""Readings from a broker, and orders to it."""

import json
import math
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from pipelines.engine.keys import digest
from pipelines.errors import PipelineError
from pipelines.reports.operator.words import FOR_THE_ENGINEER
from pipelines.service.alarms import log
from pipelines.service.health import standing_plan
from pipelines.service.journal import JournalError
from pipelines.service.mqtt.echoes import Echoes
from pipelines.service.mqtt.payloads import value_in
from pipelines.service.mqtt.session import MAX_UNACKNOWLEDGED, BrokerError, connect, new_client, tls_context
from pipelines.service.readings import MINUTE, SECOND, Reading, clock_text, dispatch_millis
from pipelines.service.signals.sums import RawValue, channel_of
from pipelines.service.signals.terms import MQTT, Term
from pipelines.service.station import Station
from pipelines.site import Site
from pipelines.site.service import MqttSettings, Subscription

MAX_RECONNECT_SECONDS = 10
TICK_SECONDS = 0.5


class Broker:
    """A source and an outlet, which connects again whenever it is cut off. Its state shows as the alarm `broker`."""

    def __init__(self, station: Station, site: Site, settings: MqttSettings) -> None:
        self._station, self._settings, self._tls = station, settings, tls_context(settings, site)
        self._is_five = settings.protocol == "5"
        self._by_topic: dict[str, list[tuple[Subscription, Term]]] = {}
        for subscription, term in zip(settings.subscribe, station.signals.terms_from(MQTT), strict=True):
            self._by_topic.setdefault(subscription.topic, []).append((subscription, term))
        # The broker may keep messages while we are away only if each says when it was measured.
        self._keeps = all(each.time_field for each in settings.subscribe)
        self._status = f"{settings.prefix}/status"
        self._client: paho.Client | None = None
        self._stop, self._lost = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="skerry-mqtt", daemon=True)
        self._lock = threading.Lock()
        self._unstored: deque[tuple[paho.Client, paho.MQTTMessage, list[Reading]]] = deque(maxlen=MAX_UNACKNOWLEDGED)
        """Messages that are in use, but not yet in the journal, and so not acknowledged."""
        self._catching_up: dict[Term, tuple[int, int | None]] = {}
        """The terms whose messages may be from before this connection, with the last one's time and interval."""
        self._connected_at: int | None = None
        # On the readings' clock an echo may wait behind any number of readings.
        self._echoes = None if self._is_five or station.by_readings else Echoes()
        self._echo_subscription: int | None = None

    def start(self) -> None:
        self._complain("is not connected yet")
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._lost.set()
        if self._thread.is_alive():
            self._thread.join()
        self._station.alarms.clear("broker")
        self._station.alarms.clear("orders_refused")

    def send(self) -> None:
        """The standing orders, if they are valid. Nothing is queued, because it could arrive after its time."""
        client, plan, left = self._client, standing_plan(self._station), self._station.orders.millis_left()
        if plan is None or left <= 0 or client is None or not client.is_connected():
            return
        properties = Properties(PacketTypes.PUBLISH)
        properties.MessageExpiryInterval = max(1, math.floor(left / SECOND))
        validity = {key: plan[key] for key in ("time", "until", "degraded")}
        messages = {"plan": {key: value for key, value in plan.items() if key != "provenance"}}
        for name, order in _by_unit(plan).items():
            messages[f"orders/{quote(name, safe='')}"] = order | validity
        # Only version 5 can refuse a message of QoS 1, or let it expire in a subscriber's queue.
        options: dict[str, Any] = {"qos": 1, "retain": True, "properties": properties} if self._is_five else {}
        for ending, content in messages.items():
            topic = f"{self._settings.prefix}/{ending}"
            if self._echoes:
                self._echoes.note_sent(topic)
            client.publish(topic, json.dumps(content), **options)

    # The connection

    def _run(self) -> None:
        pause = 0.0
        while not self._stop.wait(pause):
            self._connected_at = None
            try:
                self._hold_connection()
            except BrokerError as error:
                self._complain(str(error))
            except Exception as error:  # A fault of ours must not end the thread unnoticed.
                log.exception("MQTT failed.")
                self._complain(f"was left because of a fault in Skerry ({error!r})")
            pause = min(2 * pause, MAX_RECONNECT_SECONDS) if self._connected_at is None and pause else 1.0

    def _hold_connection(self) -> None:
        settings = self._settings
        self._lost.clear()
        client = new_client(settings, self._tls, f"skerry{digest(settings.prefix)[:16]}", keeps=self._keeps)
        client.will_set(self._status, "offline", qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._connected, self._disconnected
        client.on_subscribe, client.on_message, client.on_publish = self._subscribed, self._received, self._published
        self._client = client
        connect(client, settings, keeps=self._keeps)
        due = dict.fromkeys(settings.keep_alive, 0.0)
        try:
            while not self._stop.is_set() and not self._lost.wait(TICK_SECONDS):
                self._store_again()
                self._miss_echoes()
                for message in [each for each in due if due[each] <= time.monotonic() and client.is_connected()]:
                    client.publish(message.topic, message.payload, qos=1)
                    due[message] = time.monotonic() + message.every.total_seconds()
        finally:
            if client.is_connected():
                with suppress(RuntimeError):
                    client.publish(self._status, "offline", qos=1, retain=True).wait_for_publish(2)
            client.disconnect()
            client.loop_stop()

    def _connected(self, client: paho.Client, _: object, flags: Any, reason: Any, properties: object) -> None:
        if reason.is_failure:
            self._complain(f"refuses the connection ({reason})")
            return
        station = self._station
        station.alarms.clear("broker")
        self._connected_at = round(time.time() * SECOND)
        is_watched = flags.session_present or not station.by_readings
        terms = [term for pairs in self._by_topic.values() for _, term in pairs if self._keeps and not term.lasts]
        latest = {term: station.recent.latest.get(channel_of(term.signal.target)) for term in terms}
        self._catching_up = {term: (last.time if last else 0, None) for term, last in latest.items() if is_watched}
        if self._by_topic:
            client.subscribe([(topic, 1) for topic in self._by_topic])
        if self._echoes:
            self._echoes.awaited.clear()
            own = [(f"{self._settings.prefix}/{ending}", 0) for ending in ("plan", "orders/+")]
            self._echo_subscription = client.subscribe(own)[1]
        client.publish(self._status, "online", qos=1, retain=True)
        self.send()

    def _subscribed(self, client: object, _: object, number: int, reasons: list[Any], properties: object) -> None:
        refusals = [reason for reason in reasons if reason.is_failure]
        if refusals and number != self._echo_subscription:
            self._complain(f"refuses a subscription ({refusals[0]})")

    def _published(self, client: object, _: object, number: int, reason: Any, properties: object) -> None:
        if reason.is_failure:
            topics = [f"{self._settings.prefix}/#", *(each.topic for each in self._settings.keep_alive)]
            cause = f"It says: {reason}. Let its access list allow writing to {', '.join(topics)}."
            self._doubt_delivery("refuses", cause)

    def _miss_echoes(self) -> None:
        cure = f"Let its access list allow both writing to and reading {self._settings.prefix}/#, or use `protocol` 5."
        match self._echoes and self._echoes.overdue():
            case "dropped", topic:
                self._doubt_delivery("seems to drop", f"What was sent to {topic} has stopped coming back. {cure}")
            case "unconfirmed", topic:
                message = (
                    "Skerry cannot tell whether the broker passes its orders on. If the plant gets them, all is well. "
                    f"This notice ends in an hour.{FOR_THE_ENGINEER}What was sent to {topic} has not come back, so "
                    f"Skerry may not write it, or only may not read it. {cure}"
                )
                self._station.alarms.set("orders_refused", message, minutes=60, severity="info")

    def _doubt_delivery(self, what: str, cause: str) -> None:
        message = f"The broker {what} Skerry's messages, so orders may not reach the plant. Tell your engineer."
        minutes = 2 * dispatch_millis(self._station.site) / MINUTE
        self._station.alarms.set("orders_refused", f"{message}{FOR_THE_ENGINEER}{cause}", minutes=minutes)

    def _disconnected(self, *_: object) -> None:
        standing = [alarm.message for alarm in self._station.alarms.standing() if alarm.code == "broker"]
        if not any("refuses the connection" in message for message in standing):  # That says more than its sequel.
            unanswered = "has closed the connection without an answer. Check `tls`, the certificates and `protocol`"
            if not self._stop.is_set():
                self._complain(unanswered if self._connected_at is None else "has been lost")
        self._lost.set()

    def _complain(self, what: str) -> None:
        cause = f"The broker at {self._settings.host}:{self._settings.port_in_use} {what}."
        self._station.alarms.set("broker", f"There is no link to the MQTT broker. Check it.{FOR_THE_ENGINEER}{cause}")

    # Readings

    def _received(self, client: paho.Client, _: object, message: paho.MQTTMessage) -> None:
        """A message is acknowledged once it is in the journal, or is of no use."""
        station, unstored = self._station, []
        if self._echoes:
            self._echoes.note_heard(message.topic)
        try:
            heard = [each for pair in self._by_topic.get(message.topic, ()) if (each := self._heard(message, *pair))]
            if readings := station.inbox.readings_in(heard):
                station.inbox.receive(readings, MQTT, is_retained=message.retain)
        except JournalError:  # The station has raised the alarm, and uses the readings all the same.
            # Under 3.1.1 the broker stops sending after a few that are not acknowledged. That is only worth it if
            # it keeps them.
            if message.qos and (self._is_five or self._keeps):
                unstored = [each for each in readings if not math.isnan(each.value)]
        except PipelineError as error:
            station.inbox.refuse(message.topic, str(error))
        finally:
            with self._lock:
                if unstored or self._unstored:  # Acknowledgements go in the order of the messages.
                    self._unstored.append((client, message, unstored))
                else:
                    client.ack(message.mid, message.qos)

    def _store_again(self) -> None:
        with self._lock, suppress(JournalError):
            if self._unstored:
                self._station.journal.add([each for _, _, readings in self._unstored for each in readings])
            while self._unstored:
                client, message, _ = self._unstored.popleft()
                if client is self._client:
                    client.ack(message.mid, message.qos)

    def _heard(self, message: paho.MQTTMessage, subscription: Subscription, term: Term) -> RawValue | None:
        station = self._station
        if message.retain and not subscription.time_field and (not term.lasts or station.by_readings):
            station.inbox.count("retained")  # Nothing says how old it is.
            return None
        try:
            raw, stamp = value_in(bytes(message.payload), subscription, station.site.timezone, station.now())
            if stamp is None and station.by_readings:
                raise PipelineError("With --clock readings, a message needs a `time_field`.")
            station.inbox.check_time(stamp := station.now() if stamp is None else stamp)
        except PipelineError as error:
            station.inbox.refuse(message.topic, str(error))
            return None
        if term in self._catching_up and not message.retain:
            self._look_for_gap(term, stamp)
        return RawValue(term, raw, stamp)

    def _look_for_gap(self, term: Term, stamp: int) -> None:
        """A broker whose queue is full drops messages without a word. That shows as a leap in their times."""
        station, (before, interval), connected = self._station, self._catching_up.pop(term), self._connected_at or 0
        if stamp < connected:
            self._catching_up[term] = (
                (stamp, stamp - before if before else None) if stamp > before else (before, interval)
            )
        if not before or (station.by_readings and not interval):  # That clock does not say for how long we were away.
            return
        if min(stamp, connected) - before > max(2 * dispatch_millis(station.site), 2 * (interval or 0)):
            since, until = (clock_text(each, station.site, station.now()) for each in (before, stamp))
            message = (
                f"No readings came from the broker for the time from {since} to {until}, while Skerry was away."
                f"{FOR_THE_ENGINEER}If the plant sent them, have the broker keep more: Mosquitto's "
                "max_queued_messages is 1,000 unless it is set."
            )
            station.alarms.set("broker_gap", message, minutes=60, severity="info")


def _by_unit(plan: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables = (table for table in plan["orders"].values() if isinstance(table, dict))
    return {name: order for table in tables for name, order in table.items()}
