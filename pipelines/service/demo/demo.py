"""Run a simulated plant beside the service, at a pace that a visitor can follow."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice

import uvicorn

from pipelines.service.alarms import log
from pipelines.service.chores import Folders
from pipelines.service.demo.controller import SimulatedController
from pipelines.service.demo.plant import SimulatedPlant, disconnected
from pipelines.service.health import standing_plan
from pipelines.service.history import read_past
from pipelines.service.readings import parse_readings
from pipelines.service.station import Station
from pipelines.site import Site

STEP_SECONDS = 1.0
WATCHDOG = timedelta(seconds=30)
START_SECONDS = 900  # The first orders may have to compile.
_DRIVERS = {"skerry": "follows Skerry's orders, over Modbus", "own rule": "runs the plant by its own rule"}


class Demo:
    """The plant is advised directly or, `over_modbus`, controlled through a simulated controller.

    Attributes
    ----------
    adapt
        Gives a site with the simulated plant as its only connection.
    """

    def __init__(self, site: Site, folders: Folders, *, over_modbus: bool) -> None:
        self._plant, self._stop = SimulatedPlant(read_past(site, folders.workspace(), folders.data)), threading.Event()
        self._controller = SimulatedController(site, self._plant, WATCHDOG) if over_modbus else None
        self.adapt = self._controller.adapt if self._controller else disconnected

    def close(self) -> None:
        if self._controller:
            self._controller.close()

    @contextmanager
    def running(self, station: Station, steps: int | None, server: uvicorn.Server) -> Iterator[None]:
        """Meanwhile the plant runs. After so many dispatch steps, or at the history's end, it ends the server."""
        station.demo_running = running = threading.Event()
        running.set()
        course = self._controlled(station, self._controller) if self._controller else self._advised(station)

        def live() -> None:
            for _ in islice(course, steps):
                # Wait while paused, or while the page's schedule is worked out, for which a real plant leaves minutes.
                while (station.looking_ahead or not running.is_set()) and not self._stop.wait(0.05):
                    pass
            server.should_exit = True

        threading.Thread(target=live, daemon=True).start()
        try:
            yield
        finally:
            self._stop.set()

    def _advised(self, station: Station) -> Iterator[None]:
        """Report, yield and then follow, so that orders that change meanwhile are followed."""
        plant = self._plant
        while plant.time < plant.end and not self._stop.is_set():
            began = time.monotonic()
            station.inbox.receive(parse_readings(plant.body(), station.site))
            self._stop.wait(began + STEP_SECONDS - time.monotonic())
            yield
            if (plan := standing_plan(station)) is None:
                return
            plant.follow(plan)

    def _controlled(self, station: Station, controller: SimulatedController) -> Iterator[None]:
        """Say whenever the controller changes over. It holds back readings, which would break off the schedule."""
        last = None
        for driver in controller.steps(self._stop, STEP_SECONDS, START_SECONDS, lambda: station.looking_ahead):
            if driver in _DRIVERS and driver != last:
                log.info("The simulated controller %s.", _DRIVERS[last := driver])
            yield
