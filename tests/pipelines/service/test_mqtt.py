import json
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, closing
from datetime import timedelta

import pytest
from paho.mqtt import client as paho

from pipelines import PipelineError
from pipelines.service.mqtt import Broker
from pipelines.service.payloads import reading_in
from pipelines.service.readings import Reading, millis
from pipelines.service.records import Advice
from pipelines.site.service import Subscription
from tests.pipelines.service.brokers import MOSQUITTO, Mosquitto
from tests.pipelines.service.plants import TEXT, free_port, now, orders_from, site_in, station_in, wait_for

needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto: apt-get install mosquitto")
TOPICS = """subscribe = [
    { topic = "load", to = "readings.town", scale = 0.001 },
    { topic = "bms", to = "storage.battery.state_of_charge", field = "pack.soc", time_field = "at" },
]"""


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def connect(stack, folder, port, keys=TOPICS):
    station = stack.enter_context(
        station_in(folder, f'{TEXT}[service.mqtt]\nhost = "127.0.0.1"\nport = {port}\n{keys}')
    )
    broker = stack.enter_context(closing(Broker(station, station.site, station.site.service.mqtt)))
    broker.start()
    return station, broker


def plant(stack, port):
    """A client, and the last payload that it has had on each of Skerry's topics."""
    client, heard = paho.Client(paho.CallbackAPIVersion.VERSION2), {}
    client.on_message = lambda _, __, message: heard.update({message.topic: message.payload.decode()})
    client.connect("127.0.0.1", port)
    client.subscribe("skerry/#")
    client.loop_start()
    stack.callback(client.loop_stop)
    stack.callback(client.disconnect)
    return client, heard


@needs_broker
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_readings_come_in_and_orders_go_out_also_after_the_broker_restarts(tmp_path, stack, protocol):
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port()).start()))
    client, heard = plant(stack, mosquitto.port)
    old = now() - timedelta(hours=3)
    client.publish("load", "99000", qos=1, retain=True)
    client.publish("bms", json.dumps({"pack": {"soc": 50}, "at": old.isoformat()}), 1, True).wait_for_publish(10)
    station, broker = connect(stack, tmp_path, mosquitto.port, f'protocol = "{protocol}"\n{TOPICS}')
    wait_for(lambda: station.recent.latest and heard.get("skerry/status") == "online")
    assert station.journal.latest() == [Reading("energy", "battery", millis(old), 150)]

    client.publish("load", "unavailable")
    client.publish("load", "80000")
    assert wait_for(lambda: station.recent.latest.get(("reading", "town"))).value == 80
    assert [alarm.code for alarm in station.alarms.standing()] == ["bad_message"]

    mosquitto.close()
    wait_for(lambda: "broker" in station.alarms)
    station.give(Advice(plan := orders_from(now())))
    broker.send()
    client, heard = plant(stack, mosquitto.start().port)
    order = json.loads(wait_for(lambda: heard.get("skerry/orders/diesel")))
    assert (order["run"], order["until"], "broker" in station.alarms) == (True, plan["until"], False)
    client.publish("load", "70000")
    wait_for(lambda: station.recent.latest["reading", "town"].value == 70)

    broker._client.socket().shutdown(socket.SHUT_RDWR)  # as when the process dies
    wait_for(lambda: heard["skerry/status"] == "offline")


@needs_broker
def test_the_broker_forgets_an_order_when_it_expires_and_a_name_stays_one_level(tmp_path, stack):
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port()).start()))
    station, broker = connect(stack, tmp_path, mosquitto.port)
    _, heard = plant(stack, mosquitto.port)
    wait_for(lambda: heard.get("skerry/status"))
    plan = orders_from(now(), minutes=2 / 60)
    plan["orders"]["storage"]["a/b #+"] = {"mode": "follow", "power": 0.0}
    station.give(Advice(plan))
    broker.send()
    wait_for(lambda: "skerry/orders/a%2Fb%20%23%2B" in heard)
    time.sleep(3)
    broker.send()
    client, heard = plant(stack, mosquitto.port)
    client.publish("skerry/end", "of what was retained")
    wait_for(lambda: "skerry/end" in heard)
    assert set(heard) == {"skerry/status", "skerry/end"}


@needs_broker
# paho leaves the socket of a failed handshake to the garbage collector.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl, to make a certificate")
@pytest.mark.parametrize(
    ("password", "trusted", "words"),
    [("right", True, None), ("wrong", True, "refuses"), ("right", False, "not trusted")],
)
def test_tls_and_a_password(tmp_path, stack, monkeypatch, password, trusted, words):
    certificate = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out ca.pem -subj /CN=test"
    )
    for command in (
        f"openssl {certificate} -addext subjectAltName=IP:127.0.0.1",
        "mosquitto_passwd -cb users me right",
    ):
        subprocess.run(command.replace("-cb", "-c -b").split(), cwd=tmp_path, check=True, capture_output=True)
    settings = f"certfile {tmp_path}/ca.pem\nkeyfile {tmp_path}/key.pem\npassword_file {tmp_path}/users"
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port(), settings).start()))
    monkeypatch.setenv("SKERRY_MQTT_PASSWORD", password)
    station, _ = connect(
        stack, tmp_path, mosquitto.port, 'tls = true\nusername = "me"\n' + 'ca_file = "ca.pem"' * trusted
    )
    wait_for(lambda: words in station.alarms.standing()[0].message if words else not station.alarms.standing())


@pytest.mark.parametrize(
    ("keys", "payload", "expected"),
    [
        ({"to": "readings.town"}, b' "1.5e2"\n', (5, 150)),
        ({"to": "generator.diesel.on"}, b"ON", (5, 1)),
        ({"to": "generator.diesel.on", "field": "run"}, b'{"run": false}', (5, 0)),
        ({"to": "readings.town", "field": "kw.1", "time_field": "t"}, b'{"kw": [1, 2], "t": 1.6e9}', (1.6e12, 2)),
        ({"to": "readings.town", "field": "kw", "time_field": "t"}, b'{"kw": 1, "t": 1600000000001}', (1.6e12 + 1, 1)),
        ({"to": "readings.town"}, b"nan", "should be a number"),
        ({"to": "readings.town"}, b"1,5", "should be a number"),
        ({"to": "readings.town"}, b"\xff", "should be a number"),
        ({"to": "readings.town", "field": "kw"}, b'{"kw": null}', "should be a number"),
        ({"to": "readings.town", "field": "kw"}, b"7", "no field 'kw'"),
        ({"to": "readings.town", "field": "kw", "time_field": "t"}, b'{"kw": 1, "t": 0}', "since 1970"),
        ({"to": "storage.battery.energy"}, b"65535", "no reading"),
        ({"to": "generator.diesel.on"}, b"2", "on or off"),
    ],
)
def test_payloads(tmp_path, keys, payload, expected):
    arguments = payload, Subscription(topic="t", **keys), site_in(tmp_path), 5
    if isinstance(expected, str):
        with pytest.raises(PipelineError, match=expected):
            reading_in(*arguments)
    else:
        assert reading_in(*arguments)[2:] == expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('password = "x"', "Unknown key 'password'"),
        ('subscribe = [{ topic = "a/#", to = "readings.town" }]', "not one topic"),
        ('subscribe = [{ topic = "a", to = "readings.twon" }]', "Did you mean 'town'"),
        ('subscribe = [{ topic = "a", to = "battery.soc" }]', "storage.NAME.energy"),
    ],
)
def test_mistakes_in_the_site_file_are_named(tmp_path, keys, words):
    with pytest.raises(PipelineError, match=words):
        site_in(tmp_path, f'{TEXT}[service.mqtt]\nhost = "127.0.0.1"\n{keys}')
