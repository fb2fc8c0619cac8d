"""Whether each generator does as it is ordered.

One that does not start, stops by itself or gives no power has failed, and is planned around until it runs again or an
operator returns it to service. The last one in service goes on being ordered, since nothing could take its place.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from pipelines.service.alarms import Trouble
from pipelines.service.readings import DAY, MINUTE, millis
from pipelines.service.records import Advice, Mode
from pipelines.service.supervisor.flows import Flows
from pipelines.site import Site

GRACE = {"control": MINUTE, "advise": 10 * MINUTE}
"""Beyond a generator's start time: how long a plant's controller, or an operator, may take to carry out an order."""
OWN_RULE_REMEMBERED = 7 * DAY
"""For so long after it last showed, a plant that is only advised is taken to run by its own rule."""

GeneratorFailure = Literal["", "did not start", "stopped by itself", "runs but gives no power"]


class GeneratorStatus(NamedTuple):
    """Whether a generator runs, since when if that is known, and when that was last heard."""

    on: bool
    since: int | None
    heard: int


@dataclass
class GeneratorWatch:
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
    failure: GeneratorFailure = ""
    failed_at: int = 0
    is_out: bool = False

    def order(self, run: bool | None, now: int) -> None:
        if run != self.ordered:
            self.ordered, self.ordered_at, self.has_run = run, now, False

    def fails(self, status: GeneratorStatus, grace: int) -> GeneratorFailure:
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

    def has_recovered(self, status: GeneratorStatus) -> bool:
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


class FleetWatch:
    """All generators against their orders.

    Advice binds nobody. So once a plant has shown that it runs by its own rule, a generator that stands still has
    failed only if no rule would leave it so: when the stores are empty and no other runs.

    Parameters
    ----------
    memory
        What `memory()` gave before the last restart.

    Attributes
    ----------
    generators
        By name, the watch of each.
    """

    def __init__(self, site: Site, memory: Mapping[str, Any]) -> None:
        self.generators = {name: GeneratorWatch(**each) for name, each in memory.get("engines", {}).items()}
        self._own_rule_until: int = memory.get("own_rule_until", 0)
        self.take_up(site)

    def take_up(self, site: Site) -> None:
        self._grid = site.grid
        self.generators = {name: self.generators.get(name, GeneratorWatch()) for name in site.generator}

    def memory(self) -> dict[str, Any]:
        watches = {name: asdict(each) for name, each in self.generators.items()}
        return {"engines": watches, "own_rule_until": self._own_rule_until}

    def failures(self) -> dict[str, str]:
        """By generator, how it has failed."""
        return {name: watch.failure for name, watch in self.generators.items() if watch.failure}

    def note_orders(self, on: Mapping[str, bool], now: int) -> None:
        """`on` says which generators are to run. For one that it lacks, no order stands."""
        for name, watch in self.generators.items():
            watch.order(on.get(name), now)

    def check(
        self,
        statuses: Mapping[str, GeneratorStatus],
        now: int,
        advice: Advice | None,
        mode: Mode,
        *,
        excused: Collection[str],
        are_stores_spent: bool,
    ) -> None:
        """Find the generators that have failed, and those that have recovered.

        `excused` are those that have tripped, or that a level in the orders allows to have switched.
        """
        stands = advice is not None and _binds(advice, mode, now)
        is_needed = are_stores_spent and not any(status.on for status in statuses.values())
        for name, status in statuses.items():
            watch, grace = self.generators[name], millis(self._grid.generators[name].start_time) + GRACE[mode]
            if watch.has_recovered(status):
                if mode == "advise" and status.heard - watch.failed_at > 3 * grace:  # It only started in its own time.
                    self._own_rule_until = now + OWN_RULE_REMEMBERED
                watch.clear()
            if not stands or name in excused:
                watch.has_run &= status.on
                if not stands or not status.on:
                    watch.order(None, now)
                continue
            if mode == "advise" and self._runs_against_order(watch, status, grace):
                self._own_rule_until = now + OWN_RULE_REMEMBERED
            if mode == "advise" and now < self._own_rule_until and not is_needed:  # The time for a start begins anew.
                watch.ordered_at, watch.has_run = now if watch.ordered else watch.ordered_at, False
            elif (failure := watch.fails(status, grace)) and not watch.failure:
                watch.failure, watch.failed_at = failure, now

    def review_idling(self, flows: Flows, statuses: Mapping[str, GeneratorStatus], now: int) -> None:
        """A generator's meter at zero is true only if all other units are metered, and balance without it."""
        is_certain = all(name in flows.metered for name in self._grid.members if name not in self._grid.generators)
        for name, status in statuses.items():
            watch, least = self.generators[name], self._grid.generators[name].min_power
            if not status.on:
                continue
            is_idle = abs(flows.metered.get(name, least)) < 0.1 * least
            if is_idle and is_certain and flows.left_for(name).likely < 0.5 * least:
                watch.idle_since = watch.idle_since or now
            elif not (is_idle and watch.failure):
                watch.idle_since = None

    def _runs_against_order(self, watch: GeneratorWatch, status: GeneratorStatus, grace: int) -> bool:
        """Whether it was started although it is to be off, or runs on long after the order to stop."""
        if watch.ordered is not False or not status.on:
            return False
        has_started = (status.since or 0) > watch.ordered_at
        return (has_started and not self._grid.auto_start) or status.heard - watch.ordered_at > 2 * grace


def _binds(advice: Advice, mode: Mode, now: int) -> bool:
    """The plant goes by its own rule while readings are old, and in control whenever orders are not written."""
    if not advice.start <= now <= advice.until + MINUTE:
        return False
    return advice.may_be_written if mode == "control" else advice.basis.get("fresh", True)
