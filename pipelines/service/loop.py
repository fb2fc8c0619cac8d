"""The one loop: orders at each dispatch step and whenever the situation changes, and the upkeep in between."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace

from forecast.history.times.steps import Grid
from pipelines.engine.memory import return_freed_memory
from pipelines.errors import PipelineError
from pipelines.operation.reasons import Reason
from pipelines.service.advisor.advisor import Advisor
from pipelines.service.connections import Outlet
from pipelines.service.health import standing_alarms
from pipelines.service.readings import DAY, SECOND, clock_text, dispatch_millis, millis, needed_channels, timestamp
from pipelines.service.recent import SPAN
from pipelines.service.station import Station
from pipelines.service.supervisor.supervisor import SETTLING
from pipelines.service.troubles import OWN_RULE
from pipelines.service.upkeep import Upkeep

UPKEEP_SECONDS = 1.0
STALLED_SECONDS = 180
INHERITED_SECONDS = 60
"""Without orders, the alarms that the last service left are ended after so long."""
FRESH_ENOUGH = 5 * SECOND
"""On the wall clock, a plant that reports this often is not waited for."""


class Loop:
    """One thread, which takes the state from the supervisor to the advisor, and the orders to the outlet."""

    def __init__(self, station: Station, advisor: Advisor, upkeep: Upkeep, outlet: Outlet) -> None:
        self._station, self._advisor, self._upkeep, self._outlet = station, advisor, upkeep, outlet
        self._thread = threading.Thread(target=self._run, name="skerry-loop", daemon=True)
        self._stopping = threading.Event()
        self._started = self._last_upkeep = time.monotonic()
        self._restored = station.orders.advice
        self._settled: object = None
        """The last occasion that needs no further attempt."""
        self._noticed: tuple[object, float] = None, 0.0
        """The last occasion that was seen to come, and when."""
        self._lacked_readings = False
        """Whether the last orders cannot be written for want of readings, and so are made anew when those come."""

    def start(self) -> None:
        self._thread.start()

    def is_running(self) -> bool:
        return self._thread.is_alive() and self._station.loop_is_alive(STALLED_SECONDS)

    def close(self) -> None:
        self._stopping.set()
        self._advisor.close()
        self._station.wake()
        if self._thread.is_alive():
            self._thread.join()
        self._upkeep.close()
        self._advisor.close()  # The last pass may have started a process.

    def _run(self) -> None:
        station = self._station
        while not self._stopping.is_set():
            station.loop_seen, received = time.monotonic(), station.received
            pause = self._guarded(self._advise_if_due)
            if station.by_readings:  # Its time runs too fast for the upkeep to see every alarm.
                self._guarded(self._note_alarms)
            with station.changed:
                station.handled = received
                station.changed.notify_all()
            pause = min(pause, self._guarded(self._keep_up))
            with station.changed:
                if station.received == received and not self._stopping.is_set():
                    station.changed.wait(pause)
        with station.changed:
            station.loop_seen, station.handled = None, 2**62
            station.changed.notify_all()

    def _guarded(self, work: Callable[[], float | None]) -> float:
        """`work` returns the seconds until it wants to run again."""
        with self._station.alarms.catching_faults("There was a fault in Skerry."):
            return work() or 0.0
        return UPKEEP_SECONDS

    def _advise_if_due(self) -> float:
        """An occasion for orders is a new dispatch step, a trip, an action, a new site file or a glitch taken back."""
        station = self._station
        station.inbox.heed_clock()
        if self._advisor.poll() or (self._lacked_readings and station.inbox.allows_control()):
            self._settled = None
        with station.changed:
            site, now = station.site, station.now()
            length = dispatch_millis(site)
            start = now - (now - Grid.of(site.step, site.timezone).phase * SECOND) % length
            station.supervisor.watch(now, station.orders.advice, station.orders.mode)
            occasion = start, station.orders.situation(), station.recent.glitches, self._upkeep.site_changes
            is_settling = not station.by_readings and station.supervisor.is_settling(now)
        if occasion != self._settled:
            if (wait := self._seconds_to_wait(start, length, is_settling)) > 0:
                return min(wait, 0.2) if is_settling else wait
            if self._advise(start, now):
                self._settled = occasion
        return math.inf if station.by_readings else max(0, start + length - station.now()) / SECOND

    def _seconds_to_wait(self, start: int, length: int, is_settling: bool) -> float:
        """For the readings of the step's start, from those that reported during the step before."""
        station = self._station
        if self._noticed[0] != start:
            self._noticed = start, time.monotonic()
        left = self._noticed[1] + station.site.service.wait_for_readings.total_seconds() - time.monotonic()
        if is_settling:
            return left + SETTLING / SECOND
        latest, due = station.recent.latest, start - (0 if station.by_readings else FRESH_ENOUGH)
        channels = [each for each in needed_channels(station.site) if station.recent.limits().get(each[1]) != 0]
        stamps = [latest[each].time if each in latest else None for each in channels]
        # MQTT brings a moment's values one by one, so a plant that reports seldom is waited for too.
        advice = station.orders.advice
        since = min(start - length, advice.start) if advice and station.site.service.mqtt else start - length
        lacks = any(advice is None if stamp is None else since <= stamp < due for stamp in stamps)
        return left if lacks else 0

    def _advise(self, start: int, now: int) -> bool:
        """Give the orders for the dispatch step. Returns False if that must be tried again."""
        station, supervisor, began = self._station, self._station.supervisor, time.perf_counter()
        with station.changed:
            supervisor.review(now, station.orders.advice)
            site, state, is_fresh = station.site, supervisor.state(now), station.inbox.is_fresh()
            allow_control = station.inbox.allows_control()
            self._lacked_readings = site.service.mode == "control" and not allow_control
            doubts = [Reason(each.code, each.message) for each in supervisor.troubles(now) if each.severity != "info"]
            basis, unheard = station.orders.situation(), supervisor.unheard()
            basis |= {
                "given": now,
                "fresh": is_fresh,
                "energy": supervisor.meters.energy(now),
                "on": state.on if state else {},
            }
        if state is None:
            return self._no_orders(f"No orders can be given without the state of {', '.join(unheard) or 'the plant'}.")
        if timestamp(now) - state.time > site.plan.max_state_age:
            since = clock_text(millis(state.time), site, now)
            return self._no_orders(f"No orders can be given: the plant's state has been unknown since {since}.")
        if station.orders.advice is None and "no_orders" in station.alarms:  # They may have to wait for the compiler.
            station.alarms.set("no_orders", "The first orders are being worked out.", severity="info")
        try:
            advice, by = self._advisor.advise(site, start, now, state, doubts)
        except PipelineError as error:
            return self._no_orders("No orders could be worked out.", str(error))
        station.alarms.clear("no_orders")
        # After a restart, orders that still hold are better than the rule's while the models are being loaded.
        orders, last = station.orders, station.orders.advice
        still_hold = last and last is self._restored and orders.millis_left() > 0 and not orders.is_outdated(last)
        if self._stopping.is_set() or (by == "rule" and still_hold):
            return True
        orders.give(replace(advice, basis=basis, may_be_written=allow_control and advice.orders.passed))
        self._outlet.send()
        station.metrics.orders.labels(by).inc()
        station.metrics.seconds.labels(by).observe(time.perf_counter() - began)
        if by != "dispatch":  # A dispatch needs little memory, which the next one uses again.
            with station.changed:
                station.recent.forget_before(start - SPAN - DAY)
            return_freed_memory()
        return True

    def _no_orders(self, cause: str, detail: str = "") -> bool:
        self._station.alarms.set("no_orders", f"{cause} {OWN_RULE}", detail=detail)
        return False

    def _note_alarms(self) -> None:
        station = self._station
        standing_alarms(station)
        if station.orders.advice is not self._restored or time.monotonic() - self._started > INHERITED_SECONDS:
            station.alarms.end_inherited()
        station.journal.flush()

    def _keep_up(self) -> float:
        station = self._station
        self._advisor.look_ahead()
        if (left := self._last_upkeep + UPKEEP_SECONDS - time.monotonic()) > 0:
            return left
        self._last_upkeep = time.monotonic()
        self._note_alarms()
        if loaded := self._upkeep.poll():
            self._advisor.take_up(loaded)
            return 0
        while station.journal.tidy(station.now(), station.site.service):
            if time.monotonic() - self._last_upkeep > 0.02:
                break
        return UPKEEP_SECONDS
