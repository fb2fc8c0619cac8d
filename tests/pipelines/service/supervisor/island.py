"""A plant that is worked out by hand: a house, a roof, two engines and a battery of 40 kWh."""

from datetime import timedelta

import numpy as np
import pandas as pd

from pipelines import load_site
from pipelines.service.health import standing_alarms
from pipelines.service.journal.journal import Journal
from pipelines.service.readings import millis, parse_readings
from pipelines.service.records import Advice
from pipelines.service.station import Station

SITE = """
dispatch_step = "5min"
[load.house]
history = { file = "log.csv", column = "load" }
[solar.roof]
max_power = 10
history = { file = "log.csv", column = "sun" }
[generator.diesel]
min_power = 3
max_power = 12
fuel_curve = [[3, 1.5], [12, 4.2]]
fuel_price = 1.5
min_down_time = "1h"
[generator.spare]
min_power = 3
max_power = 12
[storage.battery]
max_charge = 8
max_discharge = 8
min_energy = 6
max_energy = 40
"""
START = pd.Timestamp("2025-05-21T19:00Z")


class Island:
    """Each `step` is five minutes of a lossless plant, whose readings may be falsified, and the orders that follow."""

    def __init__(self, folder, mode="advise", percent=80.0):
        (folder / "site.toml").write_text(f'{SITE}[service]\nmode = "{mode}"\n')
        self.folder, self.site, self.time, self.percent = folder, load_site(folder / "site.toml"), START, percent
        self.rng, self.capacity = np.random.default_rng(0), 40.0
        self.restart()

    def restart(self):
        if hasattr(self, "station"):
            self.close()
        self.station = Station(self.site, Journal(self.folder / "data"), by_readings=True)
        self.station.supervisor.meters.reversed_below = {"house": -0.5}

    def close(self):
        self.station.journal.close()

    def step(self, count=1, *, load=4.8, sun=0.0, diesel=0.0, order=(), levels=(), gauge=None, false=None, sent="all"):
        for _ in range(count):
            house = load * self.rng.uniform(0.95, 1.05)
            power = {"house": house, "roof": sun, "diesel": diesel, "spare": 0.0, "battery": house - sun - diesel}
            self.time += timedelta(minutes=5)
            self.percent -= 100 * power["battery"] / 12 / self.capacity
            power |= {name: change(power[name]) for name, change in (false or {}).items()}
            body = {
                "time": self.time.isoformat(),
                "storage": {"battery": {"soc": self.percent if gauge is None else gauge(self.percent)}},
                "generator": {"diesel": {"on": diesel > 0}, "spare": {"on": False}},
                "readings": power if sent == "all" else {name: power[name] for name in ("house", "roof")},
            }
            self.station.inbox.receive(parse_readings(body, self.site))
            self.decide(order, levels)
        return self.alarms()

    def decide(self, order=(), levels=()):
        station, now = self.station, millis(self.time)
        station.supervisor.watch(now, station.orders.advice, station.orders.mode)
        station.supervisor.review(now, station.orders.advice)
        generators = {name: {"run": name in order, "power": 6.0 * (name in order)} for name in self.site.generator}
        orders = {"generator": generators, "storage": {"battery": {"power": 4.8}}, "levels": list(levels)}
        period = {"time": self.time.isoformat(), "until": (self.time + timedelta(minutes=5)).isoformat()}
        is_fresh = station.inbox.is_fresh()
        basis = station.orders.situation() | {"energy": station.supervisor.meters.energy(now), "fresh": is_fresh}
        station.orders.give(Advice(period | {"orders": orders, "reasons": [], "degraded": False}, basis, is_fresh))

    def alarms(self):
        return {(alarm.code, alarm.subject): alarm.message for alarm in standing_alarms(self.station)}

    def state(self):
        return self.station.supervisor.state(self.station.now())

    def believed(self):
        return 100 * self.state().energy["battery"] / 40
