"""What is believed of the plant: the state that is planned from, and the doubts about it."""

from collections.abc import Iterator, Mapping
from typing import Any

from pipelines.operation.state_file import Measurement
from pipelines.service.alarms import Trouble
from pipelines.service.following import switched_by_levels
from pipelines.service.readings import SECOND, clock_text, timestamp
from pipelines.service.recent import Recent
from pipelines.service.records import Advice, Mode
from pipelines.service.supervisor.generators import FleetWatch, GeneratorStatus
from pipelines.service.supervisor.meters import MeterReview
from pipelines.service.supervisor.power_in_hand import PowerInHand
from pipelines.site import Site

MEMORY_VERSION = 1
SETTLING = 2 * SECOND
"""A new status is not acted on for so long, in case it is taken back."""


class Supervisor:
    """`watch` is quick, and is called at each reading. `review` is called at each dispatch step, before `state`.

    Parameters
    ----------
    memory
        What `memory()` gave before the last restart.

    Attributes
    ----------
    meters
        The meters and gauges against each other.
    fleet
        The generators against their orders.
    """

    def __init__(self, site: Site, recent: Recent, memory: Mapping[str, Any] | None, *, by_readings: bool) -> None:
        self._site, self._recent, self._by_readings = site, recent, by_readings
        memory = memory if memory and memory["version"] == MEMORY_VERSION else {}
        self.meters, self.fleet = MeterReview(site, recent, memory), FleetWatch(site, memory)

    def take_up(self, site: Site) -> None:
        """Go on with a changed site."""
        self._site = site
        self.meters.take_up(site)
        self.fleet.take_up(site)

    def memory(self) -> dict[str, Any]:
        """All that must outlive a restart, as JSON."""
        return {"version": MEMORY_VERSION} | self.meters.memory() | self.fleet.memory()

    def start_afresh(self, recent: Recent) -> None:
        """After the clock was set, no time that was noted can be compared with a new one."""
        self._recent = recent
        self.meters.start_afresh(recent)
        self.fleet.note_orders({}, 0)

    def watch(self, now: int, advice: Advice | None, mode: Mode) -> None:
        """Find the generators that have failed under these orders, and those that have recovered."""
        plant = self.power_in_hand(now)
        excused = {name for name, limit in self._recent.limits().items() if limit == 0}
        excused |= switched_by_levels(advice, plant.energy, self._site) if advice else set()
        self.fleet.check(plant.statuses, now, advice, mode, excused=excused, are_stores_spent=plant.are_stores_spent())
        # A spare may come into service long after the failure. What is out stays so, since somebody may work on it.
        for watch in self.fleet.generators.values():
            if watch.failure and not watch.is_out:
                watch.is_out = self.power_in_hand(now).spare_power() > 0

    def review(self, now: int, advice: Advice | None) -> None:
        """Take in the period since the last review. `advice` are the orders that stood in it."""
        statuses = self.statuses(now)
        if flows := self.meters.review(now, advice, statuses):
            self.fleet.review_idling(flows, statuses, now)

    def state(self, now: int) -> Measurement | None:
        """The state to plan from, as old as its oldest part. None until every unit has been heard from."""
        site, latest, limits = self._site, self._recent.latest, self.limits()
        statuses = self.statuses(now)
        if self.unheard() or self._recent.time is None:
            return None
        times = [each.heard for each in statuses.values()]
        times += [self.meters.gauges[name].time for name in site.storage if limits.get(name) != 0]
        # The energy of a store that is out plays no part in the plan, which needs a number all the same.
        energy = {name: store.min_energy for name, store in site.storage.items()} | self.meters.energy(now)
        return Measurement(
            "The state",
            timestamp(min(times, default=self._recent.time)),
            energy,
            {name: each.on and limits.get(name) != 0 for name, each in statuses.items()},
            {name: timestamp(each.since) for name, each in statuses.items() if each.since is not None},
            {name: meter.value for name in site.generator if (meter := latest.get(("running_hours", name)))},
            limits,
        )

    def unheard(self) -> list[str]:
        """The units whose state is needed, and has never come."""
        stores = [
            name for name in self._site.storage if name not in self.meters.gauges and self.limits().get(name) != 0
        ]
        return [*stores, *(name for name in self._site.generator if ("on", name) not in self._recent.latest)]

    def statuses(self, now: int) -> dict[str, GeneratorStatus]:
        """Of each generator that has been heard from, without glitches.

        The time of its switch is what the plant says, unless a later one was seen.
        """
        latest, statuses = self._recent.latest, {}
        for name in self._site.generator:
            if heard := latest.get(("on", name)):
                switch = self._recent.switches[name][-2 if self._is_settling(name, now) else -1]
                said = latest.get(("since", name))
                since = int(said.value) if said and (switch.time is None or said.time >= switch.time) else switch.time
                statuses[name] = GeneratorStatus(switch.on, since, heard.time)
        return statuses

    def is_settling(self, now: int) -> bool:
        return any(self._is_settling(name, now) for name in self.fleet.generators)

    def limits(self) -> dict[str, float]:
        """The power to which units are held by a trip, a derating or a failure. It is 0 for one that is out."""
        reported = {name: limit for name, limit in self._recent.limits().items() if name in self._site.grid.units}
        return reported | {name: 0.0 for name, watch in self.fleet.generators.items() if watch.is_out}

    def power_in_hand(self, now: int) -> PowerInHand:
        energy, failed = self.meters.energy(now), self.fleet.failures()
        return PowerInHand(self._site, now, self.statuses(now), energy, self.limits(), failed, self.meters.flows)

    def troubles(self, now: int) -> Iterator[Trouble]:
        site = self._site
        for name, limit in self._recent.limits().items():
            if name in self._site.grid.units:
                what = f"is derated to {limit:g} {site.power_unit}" if limit else "has tripped"
                todo = f"Skerry plans {'with that' if limit else 'without it'} until the plant reports it sound."
                yield Trouble("impaired", f"{name} {what}. {todo} Check it.", name, "warning" if limit else "critical")
        for name, watch in self.fleet.generators.items():
            if watch.failure:
                lack = self.power_in_hand(now).lack_of_spares()
                yield watch.trouble(name, clock_text(watch.failed_at, site, now), lack)
        yield from self.meters.troubles(now)

    def _is_settling(self, name: str, now: int) -> bool:
        if len(switches := self._recent.switches[name]) < 2 or switches[-1].on == self.fleet.generators[name].ordered:
            return False
        return 0 <= now - (switches[-1].time or 0) < SETTLING and (switches[-1].is_watched or not self._by_readings)
