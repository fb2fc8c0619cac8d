import json
import math
import shutil
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from types import SimpleNamespace

import pytest
from paho.mqtt import client as paho

from pipelines import PipelineError
from pipelines.service.mqtt.broker import Broker
from pipelines.service.mqtt.payloads import value_in
from pipelines.service.mqtt.session import tls_context
from pipelines.service.probe import probe_site
from pipelines.service.readings import Reading, millis
from pipelines.service.records import Advice
from pipelines.service.signals.signals import PlantSignals
from pipelines.service.signals.sums import RawValue
from tests.pipelines.service.brokers import MOSQUITTO, Mosquitto
from tests.pipelines.service.plants import TEXT, fill_disk, free_port, now, orders_from, site_in, station_in, wait_for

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
    broker = stack.enter_context(closing(Broker(station, station.site)))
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
    client.publish("load", "broken")
    client.publish("load", "80000")
    assert wait_for(lambda: station.recent.latest.get(("reading", "town"))).value == 80
    assert [alarm.code for alarm in station.alarms.standing()] == ["bad_message"]

    mosquitto.close()
    wait_for(lambda: "broker" in station.alarms)
    station.orders.give(Advice(plan := orders_from(now())))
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
    station.orders.give(Advice(plan))
    broker.send()
    wait_for(lambda: "skerry/orders/a%2Fb%20%23%2B" in heard)
    time.sleep(3)
    broker.send()
    client, heard = plant(stack, mosquitto.port)
    client.publish("skerry/end", "of what was retained")
    wait_for(lambda: "skerry/end" in heard)
    assert set(heard) == {"skerry/status", "skerry/end"}


@needs_broker
def test_control_does_not_begin_on_what_a_dead_logger_has_left_retained(tmp_path, stack):
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port()).start()))
    client, _ = plant(stack, mosquitto.port)
    targets = ["readings.town", "readings.mill", "storage.battery.energy", "generator.diesel.on"]

    def publish():
        for topic, payload in zip(targets, (90, 40, 150, 1), strict=True):
            client.publish(topic, payload, qos=1, retain=True).wait_for_publish(10)

    publish()
    signals = ", ".join(f'{{ topic = "{to}", to = "{to}", on_change = true }}' for to in targets)
    station, _ = connect(stack, tmp_path, mosquitto.port, f"subscribe = [{signals}]")
    wait_for(lambda: station.received == len(targets), 30)
    assert station.inbox.is_fresh() and not station.inbox.allows_control()
    station.now = lambda clock=station.now: clock() + 60_000  # A series that lasts is given by the minute.
    publish()
    wait_for(station.inbox.allows_control, 30)


STAMPED = 'subscribe = [{ topic = "load", to = "readings.town", field = "kw", time_field = "t" }]'


def publish_load(client, minutes_ago):
    stamp = now().floor("min") - timedelta(minutes=minutes_ago)
    client.publish("load", json.dumps({"kw": 80, "t": stamp.isoformat()}), qos=1).wait_for_publish(10)


def message_of(station, code):
    return next((alarm.message for alarm in station.alarms.standing() if alarm.code == code), "")


@needs_broker
def test_orders_that_the_access_list_forbids_raise_an_alarm(tmp_path, stack):
    (tmp_path / "acl").write_text("topic read #\ntopic write skerry/status\n")
    settings = f"allow_anonymous true\nacl_file {tmp_path}/acl"
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port(), settings).start()))
    station, broker = connect(stack, tmp_path, mosquitto.port)
    _, heard = plant(stack, mosquitto.port)
    wait_for(lambda: heard.get("skerry/status"))
    assert not station.alarms.standing()
    station.orders.give(Advice(orders_from(now())))
    broker.send()
    assert "Not authorized" in wait_for(lambda: message_of(station, "orders_refused"), 30)


@needs_broker
@pytest.mark.parametrize(
    "access", ["readwrite skerry/#", "write skerry/#", "read skerry/#"], ids=["sound", "write-only", "read-only"]
)
def test_under_version_3_orders_that_never_come_back_raise_one_passing_notice(tmp_path, stack, monkeypatch, access):
    monkeypatch.setattr("pipelines.service.mqtt.broker.TICK_SECONDS", 0.02)
    (tmp_path / "acl").write_text(f"topic readwrite skerry/status\ntopic readwrite skerry/plan\ntopic {access}\n")
    settings = f"allow_anonymous true\nacl_file {tmp_path}/acl"
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port(), settings).start()))
    station, broker = connect(stack, tmp_path, mosquitto.port, 'protocol = "3.1.1"\n')
    _, heard = plant(stack, mosquitto.port)
    wait_for(lambda: heard.get("skerry/status"))
    station.orders.give(Advice(orders_from(now())))
    awaited, lost = broker._echoes.awaited, set() if "readwrite" in access else {"skerry/orders/diesel"}

    def after_the_wait(topics):
        awaited.update(dict.fromkeys(topics, -math.inf))
        wait_for(lambda: not awaited, 30)

    broker.send()
    wait_for(lambda: awaited.keys() == lost, 30)
    assert not station.alarms.standing()
    after_the_wait(lost)
    if lost:
        (notice,) = wait_for(station.alarms.standing, 30)
        assert (notice.severity, "skerry/orders/diesel has not come back" in notice.message) == ("info", True)
        with monkeypatch.context() as patch:
            patch.setattr("pipelines.service.alarms.time", SimpleNamespace(monotonic=lambda: time.monotonic() + 3601))
            assert not station.alarms.standing()
        after_the_wait(lost)
    # The plan has come back before, so its loss is a fault. That is the next alarm, and the first since the notice.
    after_the_wait(["skerry/plan"])
    (alarm,) = wait_for(lambda: [each for each in station.alarms.standing() if "stopped coming" in each.message], 30)
    assert (alarm.severity, alarm.first_message) == ("warning", alarm.message)


@needs_broker
def test_a_reading_is_acknowledged_only_when_it_is_stored_and_a_full_queue_is_noticed(tmp_path, stack):
    settings = "allow_anonymous true\nmax_queued_messages 2\nmax_inflight_messages 1"
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port(), settings).start()))
    client, heard = plant(stack, mosquitto.port)
    with ExitStack() as first:
        station, _ = connect(first, tmp_path, mosquitto.port, STAMPED)
        wait_for(lambda: heard.get("skerry/status"))
        make_room = fill_disk(station.journal)
        for minutes_ago in (630, 620, 610):
            publish_load(client, minutes_ago)
        wait_for(lambda: len(station.recent.minutes("town", 0)) == 3, 30)
        make_room()
        wait_for(lambda: station.journal.count == 3, 30)
        make_room = fill_disk(station.journal)
        publish_load(client, 600)
        wait_for(lambda: len(station.recent.minutes("town", 0)) == 4, 30)
    for minutes_ago in range(570, 0, -30):
        publish_load(client, minutes_ago)
    station, _ = connect(stack, tmp_path, mosquitto.port, STAMPED)
    wait_for(lambda: station.journal.count >= 5, 30)
    ends = [end for end, _, _ in station.journal.minutes(("reading", "town"))]
    assert ends[3] - ends[2] <= 11 * 60_000  # The one that the full disk had refused came again.
    assert not message_of(station, "broker_gap")
    publish_load(client, 0)
    assert "max_queued_messages" in wait_for(lambda: message_of(station, "broker_gap"), 30)


@needs_broker
def test_a_retained_trip_is_heeded_a_keep_alive_is_sent_and_the_probe_is_silent(tmp_path, stack):
    mosquitto = stack.enter_context(closing(Mosquitto(tmp_path, free_port()).start()))
    client, heard = plant(stack, mosquitto.port)
    client.subscribe("R/#")
    client.publish("fault", "1", qos=1, retain=True).wait_for_publish(10)
    keys = (
        'subscribe = [{ topic = "fault", to = "generator.diesel.tripped" }]\nkeep_alive = { topic = "R/0/keepalive" }'
    )
    site = site_in(tmp_path, f'{TEXT}[service.mqtt]\nhost = "127.0.0.1"\nport = {mosquitto.port}\n{keys}')
    probe = probe_site(site, 30)
    assert (probe.signals[0].value, probe.problems, heard) == (1, [], {})
    station, _ = connect(stack, tmp_path, mosquitto.port, keys)
    wait_for(lambda: station.recent.limits() == {"diesel": 0} and "R/0/keepalive" in heard, 30)


def test_a_ca_of_ones_own_is_not_held_to_the_strict_profile(tmp_path, monkeypatch):
    def strict(**_):  # as Python 3.13 makes it
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    site = site_in(tmp_path, f'{TEXT}[service.mqtt]\nhost = "127.0.0.1"\ntls = true\nca_file = "ca.pem"')
    context = tls_context(site.service.mqtt, site)
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT
    assert context.check_hostname and context.verify_mode == ssl.CERT_REQUIRED


@needs_broker
# paho leaves the socket of a failed handshake to the garbage collector.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl, to make a certificate")
@pytest.mark.parametrize(
    ("password", "trusted", "words"),
    [("right", True, None), ("wrong", True, "refuses"), ("right", False, "not trusted (self")],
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
        ({"to": "readings.town"}, b"inf", "should be a number"),
        ({"to": "readings.town"}, b"1_000", "should be a number"),
        ({"to": "readings.town"}, b"1,5", "should be a number"),
        ({"to": "readings.town"}, b"\xff", "should be a number"),
        ({"to": "readings.town", "field": "kw"}, b'{"kw": true}', "should be a number"),
        ({"to": "readings.town", "field": "kw", "empty_means": 0}, b'{"kw": null}', (5, 0)),
        ({"to": "readings.town", "field": "kw"}, b"7", "no field 'kw'"),
        ({"to": "readings.town", "field": "kw", "time_field": "t"}, b'{"kw": 1, "t": 0}', "since 1970"),
        ({"to": "storage.battery.energy"}, b"65535", "no reading"),
        ({"to": "generator.diesel.on"}, b"2", "on or off"),
    ],
)
def test_payloads(tmp_path, keys, payload, expected):
    site = site_in(tmp_path).with_keys({"service.mqtt": {"host": "127.0.0.1", "subscribe": [{"topic": "t"} | keys]}})
    signals = PlantSignals(site)
    (term,) = signals.terms_from("mqtt")
    try:
        raw, stamp = value_in(payload, term.signal, site.timezone, 5)
        readings, refused = signals.sums.readings([RawValue(term, raw, stamp or 5)])
    except PipelineError as error:
        refused = [(term, str(error))]
    assert expected in refused[0][1] if isinstance(expected, str) else readings[0][2:] == expected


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
