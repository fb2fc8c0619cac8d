"""What the parts of the service share, and how its threads wake the loop and wait for it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pipelines.service.alarms import Alarms
from pipelines.service.calendar import Calendar
from pipelines.service.history import Past
from pipelines.service.inbox import Inbox
from pipelines.service.journal.journal import Journal
from pipelines.service.metrics import Metrics
from pipelines.service.readings import SECOND
from pipelines.service.recent import Recent
from pipelines.service.signals.signals import PlantSignals
from pipelines.service.standing_orders import StandingOrders
from pipelines.service.supervisor import Supervisor
from pipelines.site import Site

LONGEST_WAIT_SECONDS = 900
LOOP_SLACK_SECONDS = 5
"""The loop comes round each second, unless it is waiting for the solver."""


class Station:
    """Its methods may be called from any thread. Times are milliseconds since 1970, UTC.

    Parameters
    ----------
    by_readings
        Whether the time is that of the latest reading, rather than the computer's.

    Attributes
    ----------
    inbox, orders
        Where sources hand readings in, and where outlets find the orders.
    changed
        Guards `recent`, `supervisor`, `calendar` and `orders`, and wakes the loop.
    received, handled
        How many batches of readings and actions have come, and how many of them the loop has dealt with.
    loop_seen
        When the loop last came round, by `time.monotonic`. None until it starts.
    viewed, looking_ahead
        Whether somebody waits for a schedule, and whether one is being worked out.
    demo_running
        None beside a real plant. In a demo it is set, unless a visitor has paused the simulated plant.
    """

    def __init__(self, site: Site, journal: Journal, by_readings: bool) -> None:
        journal.require_unit(site.power_unit)
        if journal.setting("power_unit") is None:
            journal.put_setting("power_unit", site.power_unit)
        self.journal, self.by_readings = journal, by_readings
        self.changed = threading.Condition()
        self.calendar, self.recent = Calendar(journal, site), Recent(journal)
        self.signals = PlantSignals(site)
        self.supervisor = Supervisor(self.site, self.recent, journal.setting("supervisor"), by_readings=by_readings)
        self.alarms, self.metrics = Alarms(journal, self.now), Metrics()
        self.inbox, self.orders = Inbox(self), StandingOrders(self)
        self.received = self.handled = 0
        self.loop_seen: float | None = None
        self.viewed = self.looking_ahead = False
        self.demo_running: threading.Event | None = None
        self._may_wait = True
        self.inbox.heed_clock()
        journal.flush()

    @property
    def site(self) -> Site:
        """The site file's site, with the events that were entered."""
        return self.calendar.site

    def take_up(self, site: Site) -> None:
        """Go on with a changed site file."""
        with self.changed:
            self.signals.take_up(site)
            self.calendar.take_up(site)
            self.supervisor.take_up(self.site)

    def learn_from(self, past: Past) -> None:
        """The histories show which loads never feed in, and when the sun gives nothing."""
        self.supervisor.meters.reversed_below = past.reversed_below
        solar = {name: past.histories.series[name]["value"].to_series() for name in past.site.solar}
        self.signals.silences.learn_nights(solar)

    def now(self) -> int:
        return (self.recent.time or 0) if self.by_readings else round(time.time() * SECOND)

    # Between the loop and the other threads

    def wake(self) -> None:
        with self.changed:
            self.changed.notify_all()

    def announce(self, seconds: float) -> None:
        """Tell the loop of readings or an action, and wait so long for it to deal with them.

        On the readings' clock it waits for as long as that takes, so that no sender runs ahead of the service.
        """
        seconds = LONGEST_WAIT_SECONDS if self.by_readings else seconds
        with self.changed:
            self.received = number = self.received + 1
            self.changed.notify_all()
            if self.loop_seen is not None:
                self.changed.wait_for(lambda: self.handled >= number or not self._may_wait, seconds)

    @contextmanager
    def nobody_waiting(self) -> Iterator[None]:
        """Meanwhile `announce` returns at once."""
        self._may_wait = False
        self.wake()
        try:
            yield
        finally:
            self._may_wait = True

    def loop_is_alive(self, slack: float = LOOP_SLACK_SECONDS) -> bool:
        patience = self.site.service.wait_for_solver.total_seconds() + slack
        limit = LONGEST_WAIT_SECONDS if self.by_readings else patience
        return self.loop_seen is not None and time.monotonic() - self.loop_seen < limit
