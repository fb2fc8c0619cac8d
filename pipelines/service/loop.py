"""The one loop: an order at each dispatch step, and the upkeep in between."""

import math
import threading
import time
from collections.abc import Callable

from forecast.history.times.steps import Grid
from pipelines.errors import PipelineError
from pipelines.operation.reasons import hours
from pipelines.service.advisor import Advisor
from pipelines.service.alarms import log
from pipelines.service.mqtt import Broker
from pipelines.service.readings import DAY, SECOND, label, millis, needed_channels, state_channels, timestamp
from pipelines.service.recent import SPAN
from pipelines.service.station import CONDITIONS, LONGEST_WAIT_SECONDS, Station
from pipelines.service.upkeep import Upkeep
from pipelines.site import Site

UPKEEP_SECONDS = 1.0
STALLED_SECONDS = 180  # The rule's first order may have to compile.
# On the wall clock, a plant that reports this often is not waited for.
FRESH_ENOUGH = 5 * SECOND


class Loop:
    def __init__(self, station: Station, advisor: Advisor, upkeep: Upkeep, *, publish: bool) -> None:
        self._station, self._advisor, self._upkeep, self._publish = station, advisor, upkeep, publish
        self._broker = self._broker_of(station.site)
        self._thread = threading.Thread(target=self._run, name="skerry-loop", daemon=True)
        self._stopping = False
        self._last_pass = self._last_upkeep = time.monotonic()
        self._settled: int | None = None
        """The start of the last dispatch step that needs no further attempt."""
        self._limits = station.recent.limits()
        self._restored = station.advice
        self._noticed = (-1, 0.0)
        """The last dispatch step that was seen to begin, and when."""

    def start(self) -> None:
        if self._broker:
            self._broker.start()
        self._thread.start()

    def is_running(self) -> bool:
        patience = self._station.site.service.wait_for_solver.total_seconds() + STALLED_SECONDS
        limit = LONGEST_WAIT_SECONDS if self._station.by_readings else patience
        return self._thread.is_alive() and time.monotonic() - self._last_pass < limit

    def close(self) -> None:
        self._stopping = True
        self._advisor.close()
        self._station.wake()
        if self._thread.is_alive():
            self._thread.join()
        self._upkeep.close()
        self._advisor.close()  # The last pass may have started a process.
        if self._broker:
            self._broker.close()

    def _run(self) -> None:
        station = self._station
        self._guarded(self._advisor.rehearse_rule)
        while not self._stopping:
            self._last_pass, received = time.monotonic(), station.received
            pause = self._guarded(self._advise_if_due)
            with station.changed:
                station.handled = received
                station.changed.notify_all()
            pause = min(pause, self._guarded(self._keep_up))
            with station.changed:
                if station.received == received and not self._stopping:
                    station.changed.wait(pause)
        with station.changed:
            station.handled = 2**62
            station.changed.notify_all()

    def _guarded(self, work: Callable[[], float | None]) -> float:
        """A fault of ours must not end the service. `work` returns the seconds until it wants to run again."""
        try:
            return work() or 0.0
        except Exception as error:
            if "internal" not in self._station.alarms:
                log.exception("A pass of the loop failed.")
            self._station.alarms.set("internal", f"A fault in Skerry: {error!r}. See its log.", minutes=10)
            return UPKEEP_SECONDS

    def _advise_if_due(self) -> float:
        station, site = self._station, self._station.site
        now, length = station.now(), millis(site.dispatch_step or site.step)
        start = now - (now - Grid.of(site.step, site.timezone).phase * SECOND) % length
        with station.changed:
            limits = station.recent.limits()
        if self._advisor.poll() or limits != self._limits:  # A trip does not wait for the next dispatch step.
            self._settled, self._limits = None, limits
        if start != self._settled:
            if (wait := self._seconds_to_wait(start, length)) > 0:
                return wait
            self._advise(start, now)
        return math.inf if station.by_readings else max(0, start + length - station.now()) / SECOND

    def _seconds_to_wait(self, start: int, length: int) -> float:
        """For the readings of the step's start, from those that reported during the step before."""
        station = self._station
        if self._noticed[0] != start:
            self._noticed = start, time.monotonic()
        latest, due = station.recent.latest, start - (0 if station.by_readings else FRESH_ENOUGH)
        stamps = [latest[each].time if each in latest else None for each in needed_channels(station.site)]
        if not any(station.advice is None if stamp is None else start - length <= stamp < due for stamp in stamps):
            return 0
        return self._noticed[1] + station.site.service.wait_for_readings.total_seconds() - time.monotonic()

    def _advise(self, start: int, now: int) -> None:
        station, site, began = self._station, self._station.site, time.perf_counter()
        with station.changed:
            state = station.recent.state(site)
            unheard = [label(each) for each in state_channels(site) if each not in station.recent.latest]
        if state is None:
            station.alarms.set("no_orders", f"No orders can be given without {', '.join(unheard) or 'a reading'}.")
            return
        if (age := timestamp(now) - state.time) > site.plan.max_state_age:
            limit = f"plan.max_state_age is {hours(site.plan.max_state_age)}"
            station.alarms.set("no_orders", f"No orders can be given from a state that is {hours(age)} old ({limit}).")
            return
        self._settled = start
        if station.advice is None and "no_orders" in station.alarms:  # They may have to wait for the compiler.
            station.alarms.set("no_orders", "The first orders are being worked out.")
        try:
            plan, by = self._advisor.advise(start, now, state)
        except PipelineError as error:
            self._settled = None
            station.alarms.set("no_orders", str(error))
            return
        station.alarms.clear("no_orders")
        # After a restart, orders that still hold are better than the rule's while the models are being loaded.
        still_hold = station.advice is self._restored and station.millis_left() > 0 and not state.max_power
        if self._stopping or (by == "rule" and still_hold):
            return
        station.give(plan, state.on)
        if self._broker:
            self._broker.publish()
        station.metrics.orders.labels(by).inc()
        station.metrics.seconds.labels(by).observe(time.perf_counter() - began)
        with station.changed:
            station.recent.forget_before(start - SPAN - DAY)

    def _keep_up(self) -> float:
        station = self._station
        self._advisor.look_ahead()
        if (left := self._last_upkeep + UPKEEP_SECONDS - time.monotonic()) > 0:
            return left
        self._last_upkeep = time.monotonic()
        station.alarms.update(CONDITIONS, station.standing_alarms())
        station.alarms.write(station.journal)
        if loaded := self._upkeep.poll():
            self._take_up(loaded.past.site)
            self._advisor.take_up(loaded)
            return 0
        while station.journal.tidy(station.now(), station.site.service):
            if time.monotonic() - self._last_upkeep > 0.02:
                break
        return UPKEEP_SECONDS

    def _take_up(self, site: Site) -> None:
        station, before = self._station, self._station.site
        station.site = site
        if site.model_dump() != before.model_dump():
            self._settled = station.schedule = None
        if site.service.mqtt != before.service.mqtt:
            if self._broker:
                # The broker's thread may be waiting for this one to deal with its last reading.
                with station.changed:
                    station.handled = 2**62
                    station.changed.notify_all()
                self._broker.close()
            self._broker = self._broker_of(site)
            if self._broker:
                self._broker.start()

    def _broker_of(self, site: Site) -> Broker | None:
        return Broker(self._station, site, site.service.mqtt) if site.service.mqtt and self._publish else None
