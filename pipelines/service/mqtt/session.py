"""One connection to a broker. Each is made with a new client, which has nothing left over to send late."""

import os
import ssl
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.site.service import MqttSettings

KEEP_ALIVE_SECONDS = 20
SESSION_SECONDS = 86_400
MAX_UNACKNOWLEDGED = 65_535


class BrokerError(PipelineError):
    """No connection was made. The message goes on from the broker's name."""


def new_client(settings: MqttSettings, tls: ssl.SSLContext | None, name: str, *, keeps: bool) -> paho.Client:
    """With `keeps`, the broker holds messages for the client of that name while it is away."""
    is_five = settings.protocol == "5"
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        name,
        clean_session=None if is_five else not keeps,
        protocol=paho.MQTTv5 if is_five else paho.MQTTv311,
        reconnect_on_failure=False,
        manual_ack=True,
    )
    if username := settings.username or os.environ.get("SKERRY_MQTT_USERNAME"):
        client.username_pw_set(username, os.environ.get("SKERRY_MQTT_PASSWORD"))
    if tls:
        client.tls_set_context(tls)
    client.suppress_exceptions = True  # A fault in one message must not end the connection's thread.
    client.enable_logger()
    return client


def connect(client: paho.Client, settings: MqttSettings, *, keeps: bool) -> None:
    """Open the socket, and start the client's thread. The broker's answer goes to `on_connect`."""
    session: dict[str, Any] = {"clean_start": not keeps, "properties": Properties(PacketTypes.CONNECT)}
    session["properties"].SessionExpiryInterval = SESSION_SECONDS if keeps else 0
    session["properties"].ReceiveMaximum = MAX_UNACKNOWLEDGED
    try:
        client.connect(
            settings.host, settings.port_in_use, KEEP_ALIVE_SECONDS, **(session if settings.protocol == "5" else {})
        )
    except ssl.SSLCertVerificationError as error:
        raise BrokerError(f"has a certificate that is not trusted ({error.verify_message.rstrip('.')})") from None
    except ssl.SSLError as error:
        raise BrokerError(f"makes no encrypted connection ({error.reason}). Check its port and `tls`") from None
    except (OSError, ValueError) as error:
        raise BrokerError(f"cannot be reached ({getattr(error, 'strerror', None) or error})") from None
    client.loop_start()


def tls_context(settings: MqttSettings, site: Site) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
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
    if settings.ca_file:
        # Python 3.13 wants extensions that a CA made by Mosquitto's recipe lacks. Chain and name are still checked.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
