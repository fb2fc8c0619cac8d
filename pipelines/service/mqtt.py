"""Readings from a broker, and orders to it."""

import json
import math
import os
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from pipelines.engine.keys import digest
from pipelines.errors import PipelineError
from pipelines.service.journal import JournalError
from pipelines.service.payloads import reading_in
from pipelines.service.readings import SECOND
from pipelines.service.station import Station
from pipelines.site import Site
from pipelines.site.service import MqttSettings

KEEP_ALIVE_SECONDS = 20
SESSION_SECONDS = 86_400
MAX_RECONNECT_SECONDS = 10


class Broker:
    """A connection that makes itself again whenever it is lost. Its state shows as the alarm `broker`."""

    def __init__(self, station: Station, site: Site, settings: MqttSettings) -> None:
        self._station, self._settings = station, settings
        self._port = settings.port or (8883 if settings.tls else 1883)
        self._is_five = settings.protocol == "5"
        # The broker may keep messages while we are away only if each says when it was measured.
        self._keeps = all(each.time_field for each in settings.subscribe)
        self._status = f"{settings.prefix}/status"
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            f"skerry{digest(settings.prefix)[:16]}",
            clean_session=None if self._is_five else not self._keeps,
            protocol=paho.MQTTv5 if self._is_five else paho.MQTTv311,
        )
        if username := settings.username or os.environ.get("SKERRY_MQTT_USERNAME"):
            client.username_pw_set(username, os.environ.get("SKERRY_MQTT_PASSWORD"))
        if settings.tls:
            client.tls_set_context(tls_context(settings, site))
        client.will_set(self._status, "offline", qos=1, retain=True)
        client.reconnect_delay_set(1, MAX_RECONNECT_SECONDS)
        client.suppress_exceptions = True  # A fault in one message must not end the connection's thread.
        client.enable_logger()
        client.on_connect, client.on_message, client.on_subscribe = self._connected, self._received, self._subscribed
        client.on_connect_fail = self._complaint("cannot be reached, or its certificate is not trusted")
        client.on_disconnect = self._lost

    def start(self) -> None:
        self._complaint("is not connected yet")()
        session: dict[str, Any] = {"clean_start": not self._keeps, "properties": Properties(PacketTypes.CONNECT)}
        session["properties"].SessionExpiryInterval = SESSION_SECONDS if self._keeps else 0
        self._client.connect_async(
            self._settings.host, self._port, KEEP_ALIVE_SECONDS, **(session if self._is_five else {})
        )
        self._client.loop_start()

    def close(self) -> None:
        if self._client.is_connected():
            with suppress(RuntimeError):
                self._client.publish(self._status, "offline", qos=1, retain=True).wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()
        self._station.alarms.clear("broker")

    def send(self) -> None:
        """The standing orders, if they are valid. Nothing is queued, because it could arrive after its time."""
        plan, left = self._station.plan(), self._station.millis_left()
        if plan is None or left <= 0 or not self._client.is_connected():
            return
        properties = Properties(PacketTypes.PUBLISH)
        properties.MessageExpiryInterval = max(1, math.floor(left / SECOND))
        validity = {key: plan[key] for key in ("time", "until", "degraded")}
        messages = {"plan": {key: value for key, value in plan.items() if key != "provenance"}}
        for name, order in _by_unit(plan).items():
            messages[f"orders/{quote(name, safe='')}"] = order | validity
        for topic, content in messages.items():
            self._client.publish(
                f"{self._settings.prefix}/{topic}",
                json.dumps(content),
                retain=self._is_five,
                properties=properties if self._is_five else None,
            )

    def _connected(self, client: paho.Client, _: object, flags: object, reason: Any, properties: object) -> None:
        if reason.is_failure:
            self._complaint(f"refuses the connection ({reason})")()
            return
        self._station.alarms.clear("broker")
        if topics := dict.fromkeys(each.topic for each in self._settings.subscribe):
            client.subscribe([(topic, 1) for topic in topics])
        client.publish(self._status, "online", qos=1, retain=True)
        self.send()

    def _subscribed(self, client: object, _: object, number: int, reasons: list[Any], properties: object) -> None:
        if refusals := [reason for reason in reasons if reason.is_failure]:
            self._complaint(f"refuses a subscription ({refusals[0]})")()

    def _lost(self, *_: object) -> None:
        if "broker" not in self._station.alarms:  # A refusal says more than the loss that follows it.
            self._complaint("has been lost")()

    def _complaint(self, what: str) -> Callable[..., None]:
        return lambda *_: self._station.alarms.set(
            "broker", f"The broker at {self._settings.host}:{self._port} {what}."
        )

    def _received(self, client: object, _: object, message: paho.MQTTMessage) -> None:
        """The client acknowledges a message when this returns, by which time it is in the journal."""
        station, readings = self._station, []
        for subscription in self._settings.subscribe:
            if subscription.topic != message.topic:
                continue
            if message.retain and not subscription.time_field:  # Nothing says how old it is.
                station.count("retained")
                continue
            try:
                arrival = None if station.by_readings else station.now()
                reading = reading_in(bytes(message.payload), subscription, station.site, arrival)
                station.check_time(reading.time)
            except PipelineError as error:
                station.refuse(message.topic, str(error))
            else:
                readings.append(reading)
        if readings:
            with suppress(JournalError):  # The station has raised the alarm, and uses the readings all the same.
                station.receive(readings)


def _by_unit(plan: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables = (table for table in plan["orders"].values() if isinstance(table, dict))
    return {name: order for table in tables for name, order in table.items()}


def check_certificates(site: Site) -> None:
    if site.service.mqtt and site.service.mqtt.tls:
        tls_context(site.service.mqtt, site)


def tls_context(settings: MqttSettings, site: Site) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file and site.folder / settings.ca_file)
        if settings.certificate_file:
            key = settings.key_file and site.folder / settings.key_file
            # Without a password, OpenSSL would ask for one on the terminal.
            password = os.environ.get("SKERRY_MQTT_KEY_PASSWORD", "")
            context.load_cert_chain(site.folder / settings.certificate_file, key, password)
    except OSError as error:
        raise PipelineError(
            f"{site.path}, service.mqtt: ca_file, certificate_file or key_file cannot be used ({error.strerror})."
        ) from None
    return context
