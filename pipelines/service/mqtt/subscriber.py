"""Readings from a broker, none of which is lost without a word."""

import math
import threading
import time
from collections import deque
from contextlib import suppress

from paho.mqtt import client as paho

from pipelines.errors import PipelineError
from pipelines.service.journal.journal import JournalError
from pipelines.service.mqtt.payloads import value_in
from pipelines.service.mqtt.session import MAX_UNACKNOWLEDGED
from pipelines.service.readings import SECOND, Reading, clock_text, dispatch_millis
from pipelines.service.signals.sums import RawValue, channel_of
from pipelines.service.signals.terms import MQTT, Term
from pipelines.service.station import Station
from pipelines.site.service import MqttSettings, Subscription

_KEEP_MORE = (
    "If the plant sent them, have the broker keep more: Mosquitto's max_queued_messages is 1,000 unless it is set."
)


class Subscriber:
    """Hands the messages of the site's topics to the inbox.

    Attributes
    ----------
    keeps
        Whether the broker is to keep messages while we are away. It may only if each says when it was measured.
    """

    def __init__(self, station: Station, settings: MqttSettings) -> None:
        self._station, self._is_five = station, settings.protocol == "5"
        self.keeps = all(each.time_field for each in settings.subscribe)
        self._by_topic: dict[str, list[tuple[Subscription, Term]]] = {}
        for subscription, term in zip(settings.subscribe, station.signals.terms_from(MQTT), strict=True):
            self._by_topic.setdefault(subscription.topic, []).append((subscription, term))
        self._lock = threading.Lock()
        self._unstored: deque[tuple[paho.Client, paho.MQTTMessage, list[Reading]]] = deque(maxlen=MAX_UNACKNOWLEDGED)
        """Messages that are in use, but not yet in the journal, and so not acknowledged."""
        self._catching_up: dict[Term, tuple[int, int | None]] = {}
        """The terms whose messages may be from before this connection, with the last one's time and interval."""
        self._connected_at = 0

    def subscribe(self, client: paho.Client, *, has_session: bool) -> None:
        """On each new connection. With `has_session`, the broker remembers us, and sends what it has kept."""
        station, self._connected_at = self._station, round(time.time() * SECOND)
        is_watched = has_session or not station.by_readings
        terms = [term for pairs in self._by_topic.values() for _, term in pairs if self.keeps and not term.lasts]
        latest = {term: station.recent.latest.get(channel_of(term.signal.target)) for term in terms}
        self._catching_up = {term: (last.time if last else 0, None) for term, last in latest.items() if is_watched}
        if self._by_topic:
            client.subscribe([(topic, 1) for topic in self._by_topic])

    def take(self, client: paho.Client, message: paho.MQTTMessage) -> None:
        """A message is acknowledged once it is in the journal, or is of no use."""
        station, unstored = self._station, []
        try:
            heard = [each for pair in self._by_topic.get(message.topic, ()) if (each := self._heard(message, *pair))]
            if readings := station.inbox.readings_in(heard):
                station.inbox.receive(readings, MQTT, is_retained=message.retain)
        except JournalError:  # The station has raised the alarm, and uses the readings all the same.
            # Under 3.1.1 the broker stops sending after a few that are not acknowledged. That is only worth it if
            # it keeps them.
            if message.qos and (self._is_five or self.keeps):
                unstored = [each for each in readings if not math.isnan(each.value)]
        except PipelineError as error:
            station.inbox.refuse(message.topic, str(error))
        finally:
            with self._lock:
                if unstored or self._unstored:  # Acknowledgements go in the order of the messages.
                    self._unstored.append((client, message, unstored))
                else:
                    client.ack(message.mid, message.qos)

    def store_again(self, connected: paho.Client) -> None:
        """Try the journal again with what it has refused, and acknowledge what came by the present connection."""
        with self._lock, suppress(JournalError):
            if self._unstored:
                self._station.journal.add([each for _, _, readings in self._unstored for each in readings])
            while self._unstored:
                client, message, _ = self._unstored.popleft()
                if client is connected:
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
        station, (before, interval), connected = self._station, self._catching_up.pop(term), self._connected_at
        if stamp < connected:
            self._catching_up[term] = (
                (stamp, stamp - before if before else None) if stamp > before else (before, interval)
            )
        if not before or (station.by_readings and not interval):  # That clock does not say for how long we were away.
            return
        if min(stamp, connected) - before > max(2 * dispatch_millis(station.site), 2 * (interval or 0)):
            since, until = (clock_text(each, station.site, station.now()) for each in (before, stamp))
            message = f"No readings came from the broker for the time from {since} to {until}, while Skerry was away."
            station.alarms.set("broker_gap", message, minutes=60, severity="info", detail=_KEEP_MORE)
