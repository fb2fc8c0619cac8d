"""A plant's controller as docs/connecting.md describes it, for the demo: Modbus registers, a watchdog and a rule.

It runs a `SimulatedPlant`, whose time stands still until there are orders for it or the watchdog has run out. The
watchdog goes by the computer's clock.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, Literal

from control import Decision
from control.orders.audit import as_decision
from control.orders.orders import UnitOrder
from pipelines.service.demo.plant import SimulatedPlant, disconnected
from pipelines.service.modbus.registers import decode, encode
from pipelines.service.modbus.server import RegisterServer
from pipelines.service.readings import SECOND, logged_units, millis
from pipelines.site import Site
from pipelines.site.document import join_key, split_key
from pipelines.site.modbus import ORDER_KEYS, DeviceSettings, Register

Driver = Literal["skerry", "last orders", "own rule"]
SCAN_SECONDS = 0.02


def register_map(site: Site) -> dict[str, Any]:
    """The site file's table for the simulated controller, but for its port. Readings come first, and then orders."""
    sources = [["readings", name] for name in (*site.series, *logged_units(site))]
    sources += [["storage", name, "energy"] for name in site.storage]
    sources += [["generator", name, key] for name in site.generator for key in ("on", "running_hours")]
    orders = [[table, name, key] for table, keys in ORDER_KEYS.items() for name in getattr(site, table) for key in keys]
    addresses = iter(range(2, 60_000, 2))
    return {
        "host": "127.0.0.1",
        "every": "20ms",
        "clock": {"address": 0, "type": "u32"},
        "read": [{"address": next(addresses), "type": "f32", "to": join_key(key)} for key in sources],
        "write": [
            *({"address": next(addresses), "type": "f32", "from": join_key(key)} for key in orders),
            {"address": next(addresses), "type": "u32", "from": "until"},
        ],
        "heartbeat": {"address": next(addresses), "every": "1s"},
        "permit": {"address": next(addresses)},
    }


class SimulatedController:
    """It listens from the start, and runs the plant while `steps` is iterated.

    Parameters
    ----------
    timeout
        For how long the heartbeat may stand still before the controller returns to its own rule.

    Attributes
    ----------
    timeout
        In seconds.
    table
        What the site file needs under `service.modbus.NAME`.
    last_beat, took_over
        When the heartbeat last moved, and when the watchdog last ran out, by `time.monotonic`.
    """

    def __init__(self, site: Site, plant: SimulatedPlant, timeout: timedelta) -> None:
        self._plant, self.timeout, self.table = plant, timeout.total_seconds(), register_map(site)
        self._map = registers = DeviceSettings.model_validate(self.table)
        assert registers.clock and registers.heartbeat and registers.permit
        self._clock, self._heartbeat, self._permit = registers.clock, registers.heartbeat, registers.permit
        self.last_beat: float | None = None
        self.took_over: float | None = None
        self._count = 0
        self._first_poll: float | None = None
        self._orders: dict[str, float] | None = None
        self._server = RegisterServer(self._permit.address + 1, self._on_request)
        self._changed = threading.Condition(self._server.lock)
        self.table["port"] = self._server.port
        self.permit(True)
        self._show_plant()

    def adapt(self, site: Site) -> Site:
        """The site in the mode "control", with this controller as its only connection."""
        return disconnected(site).changed({"service.mode": "control", "service.modbus": {"simulated": self.table}})

    def close(self) -> None:
        self._server.close()

    def permit(self, allowed: bool) -> None:
        """The operator's switch."""
        with self._changed:
            self._put(self._permit, allowed)
            self._orders = self._orders if allowed else None

    def steps(
        self, stop: threading.Event, seconds: float, patience: float = 0.0, is_held: Callable[[], bool] = lambda: False
    ) -> Iterator[Driver]:
        """Run the plant, a dispatch step in so many seconds or more, and say after each who has run it.

        The first step waits `patience` seconds for Skerry to start. The next readings wait while `is_held()`.
        """
        plant = self._plant
        while plant.time < plant.end and not stop.is_set():
            began = time.monotonic()
            driver, decision = self._await_orders(stop, began + patience)
            plant.run(decision or plant.own_rule())
            patience = 0.0
            stop.wait(began + seconds - time.monotonic())
            while is_held() and not stop.wait(SCAN_SECONDS):
                pass
            self._show_plant()
            yield driver

    def _await_orders(self, stop: threading.Event, earliest: float) -> tuple[Driver, Decision | None]:
        now = millis(self._plant.time) // SECOND
        earliest = max(earliest, time.monotonic() + self.timeout / 10)
        with self._changed:
            while not stop.is_set():
                orders, clock = self._orders, time.monotonic()
                if orders and self.last_beat and clock - self.last_beat >= self.timeout:
                    # A real plant has run on these orders meanwhile. This one does so for a whole dispatch step.
                    self._orders, self.took_over = None, clock
                    return "last orders", _decision(orders)
                if orders and orders["until"] > now:
                    return "skerry", _decision(orders)
                # A Skerry that is reading again is given the time that a real plant would give it.
                if not orders and clock > max(earliest, (self._first_poll or 0.0) + self.timeout):
                    break
                self._changed.wait(SCAN_SECONDS)
        return "own rule", None

    def _on_request(self, address: int, written: Sequence[int] | None) -> None:
        if address == self._clock.address and self._first_poll is None:
            self._first_poll = time.monotonic()
        if written and (count := int(self._get(self._heartbeat))) != self._count:
            self._count = count
            if self._get(self._permit):
                self._orders = {each.source: self._get(each) for each in self._map.write}
                self.last_beat = time.monotonic()
                self._changed.notify_all()

    def _show_plant(self) -> None:
        body = self._plant.body()
        with self._changed:
            self._first_poll = None
            self._put(self._clock, millis(self._plant.time) // SECOND)
            for register in self._map.read:
                table, name, key = register.target
                self._put(register, (body[table][name][key] if key else body[table].get(name)) or 0.0)

    def _get(self, register: Register) -> float:
        return decode(self._server.words[register.address : register.address + register.size], register)

    def _put(self, register: Register, value: float) -> None:
        self._server.words[register.address : register.address + register.size] = encode(value, register)


def _decision(registers: dict[str, float]) -> Decision:
    """From the registers alone, as a real controller must."""
    keys: dict[tuple[str, str], dict[str, float]] = {}
    for source, value in registers.items():
        if source != "until":
            table, name, key = split_key(source)
            keys.setdefault((table, name), {})[key] = value
    return as_decision(
        {
            name: UnitOrder(
                table,
                "follow" if own["mode"] else "power",
                own.get("power", own.get("cap", 0.0)),
                run=bool(own["run"]) if "run" in own else None,
                cap=own.get("cap"),
                backup=bool(own.get("backup")),
            )
            for (table, name), own in keys.items()
        }
    )
