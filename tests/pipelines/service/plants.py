"""The small site at two speeds, and what its plant would send."""

import re
import socket
import time
from contextlib import closing, contextmanager

import numpy as np
import pandas as pd
import xarray as xr

from pipelines import load_site
from pipelines.service.journal.journal import Journal
from pipelines.service.station import Station
from tests.pipelines.sites import SITE, measurements, write_site

TEXT = 'dispatch_step = "30min"\nauto_start = true\n' + SITE
HANDOVER = pd.Timestamp("2021-10-26T22:00Z")  # The files end here, at the site's midnight.
LOG = measurements()
TOKEN = {"Authorization": "Bearer secret"}


def site_in(folder, text=TEXT):
    return load_site(write_site(folder, LOG[LOG.index < HANDOVER], text))


def body(time=HANDOVER, energy=150.0, on=False, **readings):
    return {
        "time": time.isoformat(),
        "storage": {"battery": {"energy": energy}},
        "generator": {"diesel": {"on": on}},
        "readings": {"town": 90.0, "mill": 40.0} | readings,
    }


def logged(time):
    """The readings that end at the time."""
    row = LOG.loc[(time - pd.Timedelta("30min")).floor("1h")]
    return {"town": row["load"], "mill": row["wind"]}


def orders_from(start, minutes=30):
    """As much of a plan as the station reads."""
    tables = {"generator": {"diesel": {"run": True, "mode": "power", "power": 100.0}}, "storage": {}, "renewable": {}}
    return {
        "time": start.isoformat(),
        "until": (start + pd.Timedelta(minutes=minutes)).isoformat(),
        "on": {"diesel": True},
        "setpoints": {"diesel": 100.0},
        "power_unit": "kW",
        "orders": tables | {"sink": {}, "link": {}, "levels": [], "why": "Start `diesel` now."},
        "degraded": False,
        "reasons": [],
    }


@contextmanager
def station_in(folder, text=TEXT):
    """On the wall clock, and without a loop."""
    with closing(Journal(folder / "data")) as journal:
        yield Station(site_in(folder, text), journal, by_readings=False)


def now():
    return pd.Timestamp.now("UTC").floor("s")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fill_disk(journal):
    """SQLite then refuses every write, as on a full disk. Returns a function that makes room."""
    journal._db.execute("PRAGMA query_only = ON")
    return lambda: journal._db.execute("PRAGMA query_only = OFF")


def form_token(client):
    return re.search(r'name="form_token" value="(\w+)"', client.get("/sign-in").text)[1]


def sign_in(client, name="Ana", password="secret", **options):
    return client.post(
        "/sign-in", data={"form_token": form_token(client), "name": name, "password": password}, **options
    )


def submit(client, headers=None, **fields):
    """Send a form of the console, and return the page that it leads to."""
    fields = {"form_token": form_token(client)} | fields
    return client.post("/act", data=fields, headers=headers, follow_redirects=True)


def schedule_from(start, store="battery", unserved=(0, 0, 0)):
    """A day's schedule. `unserved` is the band of shed load in its last four hours."""
    bands = np.linspace(50, 200, 24)[:, None] + [-30, 0, 30]
    return xr.Dataset(
        {
            "energy": (("time", "storage", "band"), bands[:, None]),
            "net_load": (("time", "band"), bands - 100),
            "unserved": (("time", "band"), np.outer(np.arange(24) >= 20, unserved)),
            "on": (("time", "generator"), np.linspace(0, 1, 24)[:, None]),
        },
        {
            "time": pd.date_range(start.tz_convert(None), periods=24, freq="1h"),
            "storage": [store],
            "generator": ["diesel"],
        },
    )
