"""The link to a broker: it stays connected, publishes the orders, and hands what comes in to the `Subscriber`."""

import json
import math
import threading
import time
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from pipelines.engine.keys import digest
from pipelines.service.alarms import log
from pipelines.service.health import standing_plan
from pipelines.service.mqtt.echoes import Echoes
from pipelines.service.mqtt.session import BrokerError, connect, new_client, tls_context
from pipelines.service.mqtt.subscriber import Subscriber
from pipelines.service.readings import MINUTE, SECOND, dispatch_millis
from pipelines.service.station import Station
from pipelines.site import Site

MAX_RECONNECT_SECONDS = 10
TICK_SECONDS = 0.5
_UNCONFIRMED = (
    "Skerry cannot tell whether the broker passes its orders on. If the plant gets them, all is well. "
    "This notice ends in an hour."
)


class Broker:
    """A source and an outlet, which connects again whenever it is cut off. Its state shows as the alarm `broker`."""

    def __init__(self, station: Station, site: Site) -> None:
        settings = site.service.mqtt
        assert settings is not None
        self._station, self._settings, self._tls = station, settings, tls_context(settings, site)
        self._is_five, self._subscriber = settings.protocol == "5", Subscriber(station, settings)
        self._status = f"{settings.prefix}/status"
        self._client: paho.Client | None = None
        self._stop, self._lost = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="skerry-mqtt", daemon=True)
        self._has_connected = False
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
            self._has_connected = False
            try:
                self._hold_connection()
            except BrokerError as error:
                self._complain(str(error))
            except Exception as error:  # A fault of ours must not end the thread unnoticed.
                log.exception("MQTT failed.")
                self._complain(f"was left because of a fault in Skerry ({error!r})")
            pause = min(2 * pause, MAX_RECONNECT_SECONDS) if pause and not self._has_connected else 1.0

    def _hold_connection(self) -> None:
        settings, keeps = self._settings, self._subscriber.keeps
        self._lost.clear()
        client = new_client(settings, self._tls, f"skerry{digest(settings.prefix)[:16]}", keeps=keeps)
        client.will_set(self._status, "offline", qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._connected, self._disconnected
        client.on_subscribe, client.on_message, client.on_publish = self._subscribed, self._received, self._published
        self._client = client
        connect(client, settings, keeps=keeps)
        due = dict.fromkeys(settings.keep_alive, 0.0)
        try:
            while not self._stop.is_set() and not self._lost.wait(TICK_SECONDS):
                self._subscriber.store_again(client)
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
            self._lost.set()
            return
        self._station.alarms.clear("broker")
        self._has_connected = True
        self._subscriber.subscribe(client, has_session=flags.session_present)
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
                cause = f"What was sent to {topic} has not come back. The broker forbids writing it, or only reading."
                self._station.alarms.set("orders_refused", _UNCONFIRMED, 60, severity="info", detail=f"{cause} {cure}")

    def _doubt_delivery(self, what: str, cause: str) -> None:
        message = f"The broker {what} Skerry's messages, so orders may not reach the plant. Tell your engineer."
        minutes = 2 * dispatch_millis(self._station.site) / MINUTE
        self._station.alarms.set("orders_refused", message, minutes, detail=cause)

    def _disconnected(self, *_: object) -> None:
        if not self._lost.is_set():  # Otherwise we are closing, or a refusal has said more than this would.
            unanswered = "has closed the connection without an answer. Check `tls`, the certificates and `protocol`"
            self._complain("has been lost" if self._has_connected else unanswered)
        self._lost.set()

    def _complain(self, what: str) -> None:
        cause = f"The broker at {self._settings.host}:{self._settings.port_in_use} {what}."
        self._station.alarms.set("broker", "There is no link to the MQTT broker. Check it.", detail=cause)

    def _received(self, client: paho.Client, _: object, message: paho.MQTTMessage) -> None:
        if self._echoes:
            self._echoes.note_heard(message.topic)
        self._subscriber.take(client, message)


def _by_unit(plan: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables = (table for table in plan["orders"].values() if isinstance(table, dict))
    return {name: order for table in tables for name, order in table.items()}
