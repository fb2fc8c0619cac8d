"""A stand-in for Open-Meteo on loopback. Its replies have the form of recorded ones, with made-up weather."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest

from pipelines.downloads import allowance, client, update

UNITS = {"wind_speed": "km/h", "wind_direction": "°", "radiation": "W/m²", "temperature": "°C", "precipitation": "mm"}


def wind_speed(times):
    hours = np.asarray((times - pd.Timestamp("2025-01-01")) / pd.Timedelta("1h"))
    return 8 + 3 * np.sin(hours / 5.3) + 2.5 * np.sin(hours / 13.7) + 1.5 * np.sin(hours / 2.9)


def reply(query, now):
    """It answers in km/h whatever was asked, as a reader of `hourly_units` must allow for."""
    first = pd.Timestamp(query["run"]) if "run" in query else now.normalize()
    times = pd.date_range(first, periods=24 * int(query["forecast_days"]), freq="h")
    hourly, units = {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}, {"time": "iso8601"}
    for name in query["hourly"].split(","):
        units[name] = next((unit for word, unit in UNITS.items() if word in name), "%")
        values = 3.6 * wind_speed(times) if "wind_speed" in name else 10.0 * times.hour + float(query["latitude"])
        hourly[name] = np.round(values, 1).tolist()
    return {"latitude": 1.0, "utc_offset_seconds": 0, "timezone": "GMT", "hourly_units": units, "hourly": hourly}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        service, query = self.server.service, dict(parse_qsl(urlsplit(self.path).query))
        service.queries.append(query)
        status, body, headers = service.interfere(query) or (200, reply(query, service.now), {})
        if status is None:  # the connection drops
            return
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def open_meteo(monkeypatch):
    """Has the `queries` so far and the `sleeps` taken. `interfere(query)` may give another status, body and headers."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.service = service = SimpleNamespace(
        url=f"http://127.0.0.1:{server.server_port}/v1/forecast",
        now=pd.Timestamp("2025-03-01T09:20"),
        queries=[],
        sleeps=[],
        interfere=lambda query: None,
        wind_speed=wind_speed,
        reply=reply,
    )

    def seconds():
        return service.now.timestamp() + sum(service.sleeps)

    clock = SimpleNamespace(time=seconds, monotonic=seconds, sleep=service.sleeps.append)
    for module in (allowance, client):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(update, "_now", lambda: service.now)
    monkeypatch.delenv("OPEN_METEO_KEY", raising=False)
    monkeypatch.setenv("OPEN_METEO_URL", service.url)
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    yield service
    server.shutdown()
    server.server_close()


@pytest.fixture
def service(monkeypatch):
    with open_meteo(monkeypatch) as service:
        yield service
