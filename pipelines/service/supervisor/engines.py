"""Whether each generator does as it is ordered, and burns what its fuel curve says."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from pipelines.formats import percent
from pipelines.service.alarms import Trouble
from pipelines.service.readings import MINUTE

GRACE = {"control": MINUTE, "advise": 10 * MINUTE}
"""Beyond a generator's start time: how long a plant's controller, or an operator, may take to carry out an order."""
FUEL_DRIFT, FUEL_HOURS = 0.15, 12
"""A fuel curve is wrong if the meter differs by this share, over the fuel of so many hours at full load."""

EngineFailure = Literal["", "did not start", "stopped by itself", "runs but gives no power"]


class EngineStatus(NamedTuple):
    """Whether a generator runs, since when if that is known, and when that was last heard."""

    on: bool
    since: int | None
    heard: int


@dataclass
class EngineWatch:
    """One generator against its orders. It is kept in the journal over a restart.

    Parameters
    ----------
    ordered, ordered_at
        Whether it is to run, and since when. None while no order stands.
    has_run
        Whether it has been seen running under that order.
    idle_since
        From when it has run without giving power.
    failure, failed_at
        What it last failed to do, until that is cleared.
    is_out
        Whether it is planned around. The last generator in service goes on being ordered until there is another.
    """

    ordered: bool | None = None
    ordered_at: int = 0
    has_run: bool = False
    idle_since: int | None = None
    failure: EngineFailure = ""
    failed_at: int = 0
    is_out: bool = False

    def order(self, run: bool | None, now: int) -> None:
        if run != self.ordered:
            self.ordered, self.ordered_at, self.has_run = run, now, False

    def fails(self, status: EngineStatus, grace: int) -> EngineFailure:
        """How the generator falls short of its order. `grace` is the time that a start may take."""
        self.has_run |= status.on
        if not self.ordered:
            return ""
        if status.on:
            is_idle = self.idle_since is not None and status.heard - max(self.idle_since, self.ordered_at) >= grace
            return "runs but gives no power" if is_idle else ""
        if self.has_run:
            return "stopped by itself"
        return "did not start" if status.heard - self.ordered_at >= grace else ""

    def has_recovered(self, status: EngineStatus) -> bool:
        if self.failure == "runs but gives no power":
            return status.on and self.idle_since is None
        return bool(self.failure) and status.on

    def clear(self) -> None:
        self.failure, self.is_out, self.ordered, self.idle_since = "", False, None, None

    def trouble(self, name: str, when: str, lack: str) -> Trouble:
        """`lack` says that the other generators are too small to take its place, or is empty."""
        todo = "Skerry plans without it. Check it, and then start it or return it to service."
        if not self.is_out:
            todo = "No other generator is in service. Check it, and start it by hand."
        elif lack:
            todo = f"{lack} {todo} Be ready to switch off load that can wait."
        return Trouble("generator_failed", f"{name} {self.failure} at {when}. {todo}", name, "critical")


@dataclass
class FuelWatch:
    """One fuel meter against the curves of the generators that it feeds. Volumes are in litres."""

    counter: float
    measured: float = 0.0
    expected: float = 0.0
    ratio: float | None = None
    """Measured over expected, if that is far from 1."""

    def read(self, counter: float, expected: float | None, full_load_rate: float) -> None:
        """Take in a period. `expected` is None where the generators' power is not known."""
        used, self.counter = counter - self.counter, counter
        if expected is None or not 0 <= used <= FUEL_HOURS * full_load_rate:  # or the counter was reset or replaced
            return
        self.measured, self.expected = self.measured + used, self.expected + expected
        if self.expected >= FUEL_HOURS * full_load_rate > 0:
            ratio, allowed = self.measured / self.expected, FUEL_DRIFT if self.ratio is None else FUEL_DRIFT / 2
            self.ratio = ratio if abs(ratio - 1) > allowed else None
            self.measured, self.expected = self.measured / 2, self.expected / 2

    def troubles(self, name: str) -> list[Trouble]:
        if self.ratio is None:
            return []
        message = (
            f"The fuel meter of {name or 'the generators'} shows {percent(self.ratio, 0)} of what the fuel curve "
            "gives. Check the meter and look for leaks, then ask your engineer to run skerry calibrate."
        )
        return [Trouble("fuel_drift", message, name, "info")]
