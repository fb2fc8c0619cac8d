"""A plant's programs, written against the first release with a service. They know only its routes and topics."""

import json
import os
import queue
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import httpx
import pandas as pd
from paho.mqtt import client as paho

from tests.pipelines.service.brokers import Mosquitto
from tests.promises.usage import keys_of

TOKEN = "a-token-that-is-long-enough-for-the-test"
FIRST_READING = pd.Timestamp("2021-06-21T00:00Z")
TOPICS = {"skerry/status", "skerry/plan", "skerry/orders/diesel", "skerry/orders/battery", "skerry/orders/mill"}
SERVICE = """keep_readings = "20h"  # so that a journal of 30 hours holds means too

[service.mqtt]
host = "127.0.0.1"
port = {port}
subscribe = [{{ topic = "meter", to = "readings.town", field = "w", time_field = "time", scale = 0.001 }}]
"""


def copy_site(inputs, folder, more=""):
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(inputs / "log.csv", folder)
    (folder / "live.toml").write_text((inputs / "live.toml").read_text("utf-8") + more, "utf-8")
    return folder / "live.toml"


@contextmanager
def serving(site):
    """A client of `skerry serve`, which keeps its journal in the folder `data` beside the site file."""
    command = [sys.executable, "-m", "pipelines.serve", site.name, "--port", "0", "--clock", "readings"]
    command += ["--data", "data", "--cache", "cache"]
    environment = os.environ | {"SKERRY_TOKEN": TOKEN}
    with subprocess.Popen(command, cwd=site.parent, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split()[-1]
            headers = {"Authorization": f"Bearer {TOKEN}"}
            with httpx.Client(base_url=address, headers=headers, timeout=600, trust_env=False) as client:
                yield client
        finally:
            process.terminate()


def body(hour):
    """The readings of a plant whose diesel follows the load."""
    load, wind = 100.0 + hour % 24, 20.0 + hour % 5
    return {
        "time": (FIRST_READING + pd.Timedelta(hours=hour)).isoformat(),
        "storage": {"battery": {"energy": 60.0 + hour}},
        "generator": {"diesel": {"on": True}},
        "readings": {"town": load, "mill": wind, "diesel": load - wind + 1, "battery": -1.0},
    }


@contextmanager
def listening(folder):
    """The port of a new broker, a client of it, and the queue of what Skerry publishes there."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with closing(Mosquitto(folder, port).start()):
        messages = queue.Queue()
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.on_message = lambda client, data, message: messages.put(message)
        client.connect("127.0.0.1", port)
        client.subscribe("skerry/#")
        client.loop_start()
        try:
            yield port, client, messages
        finally:
            client.disconnect()
            client.loop_stop()


def raise_alarm(broker, http):
    for _ in range(100):  # The service may not have subscribed yet.
        broker.publish("meter", "no number", qos=1).wait_for_publish(60)
        time.sleep(0.1)
        if "bad_message" in [alarm["code"] for alarm in http.get("/health").json()["alarms"]]:
            return
    raise AssertionError("An unreadable message raised no alarm.")


def describe_service(inputs, folder, hours=2):
    """Send some hours of readings, and describe what the routes and the topics give."""
    folder.mkdir(exist_ok=True)
    with (
        listening(folder) as (port, broker, messages),
        serving(copy_site(inputs, folder, SERVICE.format(port=port))) as http,
    ):
        while messages.get(timeout=600).payload != b"online":
            pass
        for hour in range(hours):
            receipt = http.post("/v1/readings", json=body(hour)).raise_for_status().json()
            if hour in (0, hours - 1):  # One alarm comes and goes, and one stands at the end.
                raise_alarm(broker, http)
        topics = {"skerry/status": {}}
        while not topics.keys() >= TOPICS:
            message = messages.get(timeout=60)
            if message.topic != "skerry/status":
                topics[message.topic] = keys_of(json.loads(message.payload))
        refusals = {
            "no token": http.post("/v1/readings", json=body(0), headers={"Authorization": "Bearer wrong"}),
            "no JSON": http.post("/v1/readings", content="{"),
            "wrong field": http.post("/v1/readings", json=body(0) | {"readings": {"nobody": 1}}),
        }
        metrics = [
            line.split()[2] for line in http.get("/metrics").text.splitlines() if line.startswith("# TYPE skerry")
        ]
        paths = http.get("/openapi.json").json()["paths"]
        return {
            "POST /v1/readings": keys_of(receipt),
            "GET /v1/plan": keys_of(http.get("/v1/plan").json()),
            "GET /health": keys_of(http.get("/health").json()),
            "GET /metrics": {name: {} for name in metrics if not name.endswith("_created")},
            "GET /": {"status": http.get("/").status_code},
            "GET /openapi.json": {path: {method: {} for method in methods} for path, methods in paths.items()},
            "refusals": {name: {"status": each.status_code} | keys_of(each.json()) for name, each in refusals.items()},
            "topics": topics,
        }
