"""The review of the meters: at each dispatch step, every meter and gauge is held against the others."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from pipelines.service.alarms import Trouble
from pipelines.service.readings import DAY, HOUR, MINUTE, dispatch_millis
from pipelines.service.recent import SPAN, Recent
from pipelines.service.records import Advice
from pipelines.service.supervisor.balance import BalanceWatch, excess_of
from pipelines.service.supervisor.flows import METER_ERROR, METER_OFFSET, Flows, Range, measure_flows, ratings_of
from pipelines.service.supervisor.fuel import FuelWatch
from pipelines.service.supervisor.gauges import GaugeWatch, energy_change
from pipelines.service.supervisor.generators import GeneratorStatus
from pipelines.service.supervisor.loads import LoadWatch
from pipelines.site import Site

DAYLIGHT = 0.02
"""A solar unit that gives this share of its rating shows that it is day."""


class MeterReview:
    """Hands each period's powers to the watches of the gauges, the loads, the balance and the fuel.

    Parameters
    ----------
    memory
        What `memory()` gave before the last restart.

    Attributes
    ----------
    gauges
        By store, once its gauge has been read.
    flows
        The powers in the last period that was reviewed.
    reversed_below
        By load, the value below which a reading has the wrong sign.
    """

    def __init__(self, site: Site, recent: Recent, memory: Mapping[str, Any]) -> None:
        self.recent = recent
        self._reviewed: int | None = memory.get("reviewed")
        self.gauges = {
            name: GaugeWatch(**each | {"change": Range(*each["change"])})
            for name, each in memory.get("gauges", {}).items()
        }
        self._fuel = {name: FuelWatch(**each) for name, each in memory.get("fuel", {}).items()}
        self._balance = BalanceWatch(**memory.get("balance", {}))
        self._loads = {name: LoadWatch(**each) for name, each in memory.get("loads", {}).items()}
        self._store_power: dict[str, Range] = {}
        self.flows: Flows | None = None
        self.reversed_below: Mapping[str, float] = {}
        self._capacity: dict[str, float] = memory.get("capacity", {})
        self.take_up(site)

    def take_up(self, site: Site) -> None:
        """Go on with a changed site. What was counted for a store of another capacity is dropped."""
        self._site, self._grid = site, site.grid
        before, self._capacity = self._capacity, {name: store.full_energy for name, store in site.storage.items()}
        self.gauges = {name: each for name, each in self.gauges.items() if self._capacity.get(name) == before[name]}
        self._loads = {name: self._loads.get(name, LoadWatch()) for name in site.load}

    def memory(self) -> dict[str, Any]:
        watches: dict[str, Mapping[str, Any]] = {"gauges": self.gauges, "fuel": self._fuel, "loads": self._loads}
        tables = {key: {name: asdict(each) for name, each in table.items()} for key, table in watches.items()}
        return tables | {"reviewed": self._reviewed, "balance": asdict(self._balance), "capacity": self._capacity}

    def start_afresh(self, recent: Recent) -> None:
        self.recent, self._reviewed, self.gauges = recent, None, {}

    def energy(self, now: int) -> dict[str, float]:
        """What each store is believed to hold. One whose gauge was never read is left out."""
        length = dispatch_millis(self._site)
        return {name: each.energy(is_late=now - each.time >= length) for name, each in self.gauges.items()}

    def measure(self, since: int, now: int, advice: Advice | None, energy: Mapping[str, float]) -> Flows:
        return measure_flows(self._site, self._grid, self.recent, (since, now), advice, energy, self.reversed_below)

    def review(self, now: int, advice: Advice | None, statuses: Mapping[str, GeneratorStatus]) -> Flows | None:
        """Take in the period since the last review, and return its powers. None if it is too short to judge."""
        grid = self._grid
        since = now - dispatch_millis(self._site) if self._reviewed is None else min(self._reviewed, now)
        flows, self._reviewed = self.measure(since, now, advice, self.energy(since)), now
        by_gauge = dict(pair for name in grid.storage for pair in self._review_store(name, flows))
        if now - since < MINUTE / 2:  # Too few meters have been read again.
            return None
        before, self.flows = self.flows, flows
        self._review_loads(flows, since, now)
        # A generator that has switched in the period has run for some of it.
        on = {name: status.on or (status.since or 0) > since for name, status in statuses.items()}
        self._balance.read(flows, grid, now, on, by_gauge, dict(self._daylight(since, now)))
        if self._corrects_suspect():
            self._correct(flows, now)
            if before:  # An imbalance is an alarm only in its second period.
                self._correct(before, since)
        self._review_fuel(flows, statuses)
        for gauge in self.gauges.values() if self._balance.excess else ():
            gauge.discharged = gauge.fallen = 0.0  # While a meter is wrong, the count says nothing of the capacity.
        return flows

    def troubles(self, now: int) -> Iterator[Trouble]:
        site = self._site
        for name, gauge in self.gauges.items():
            yield from gauge.troubles(name, self._capacity[name])
        for name, load in self._loads.items():
            yield from load.troubles(name, site, now)
        yield from self._balance.troubles(site.power_unit, is_corrected=self._corrects_suspect())
        for name, meter in self._fuel.items():
            yield from meter.troubles(name)

    def _corrects_suspect(self) -> bool:
        """Whether a load seems to read too low, or wind or sun too high. To plan from that would shed load."""
        name = self._balance.suspect
        is_series = name in self._grid.loads or name in self._grid.renewables
        return self._balance.excess > 0 and is_series and self._site.spec(name).quantity == "power"

    def _correct(self, flows: Flows, until: int) -> None:
        """Plan from the power that the other meters leave for the suspect, where that is the more cautious.

        Another meter may be wrong too. So a load is raised no further than to what the units have fed in, with each
        counted at no more than its rating.
        """
        name, excess = self._balance.suspect, Range.sum(flows.power.values()).distance(0.0)
        if excess <= 0 or name not in flows.metered:
            return
        power = flows.power[name].likely
        if name in self._grid.loads:
            fed_in = sum(flows.power[unit].clipped(0.0, most).high for unit, most in ratings_of(self._grid).items())
            value = max(min(excess - power, fed_in), -power)
        else:
            value = max(power - excess, 0.0)
        self.recent.correct(name, until - round(flows.hours * HOUR), until, value)

    def _daylight(self, since: int, now: int) -> Iterator[tuple[str, bool]]:
        """For each solar unit with readings from this time of the last days, whether it gave power in any of them."""
        for name in self._site.solar:
            means = (self.recent.mean(name, since - back, now - back) for back in range(DAY, SPAN + 1, DAY))
            if known := [mean for mean in means if mean is not None]:
                power = self._site.spec(name).to_power(np.array([max(known)]))[0]
                yield name, bool(power > DAYLIGHT * self._grid.units[name].traits.rating)

    def _review_store(self, name: str, flows: Flows) -> Iterator[tuple[str, Range]]:
        """Count, and judge the gauge. Yields the store's power as its gauge shows it, if that is sound."""
        store, capacity = self._grid.storage[name], self._site.storage[name].full_energy
        if (reading := self.recent.latest.get(("energy", name))) is None:
            return
        if (gauge := self.gauges.get(name)) is None:
            self.gauges[name] = GaugeWatch.begin(reading, store, capacity)
            return
        by_others = flows.left_for(name).widened(METER_ERROR * flows.throughput)
        if name not in flows.metered:
            power = by_others
        else:
            power = flows.power[name].widened(METER_ERROR * abs(flows.metered[name]))
            if excess_of(flows, self._grid):  # Some meter is wrong, and it may be the store's own.
                power = power.including(by_others)
        if name not in flows.metered and self.recent.limits().get(name) == 0:
            power = Range.exactly(0.0)
        power = power.clipped(-store.max_charge, store.max_discharge)
        # A reading may be a sample rather than a mean, so the power may have been anywhere between two of them.
        between = power.including(Range.exactly(self._store_power.get(name, power).likely))
        self._store_power[name] = power
        between = between.widened(METER_OFFSET * store.rating)
        gauge.count(energy_change(store, between, flows.hours, gauge.counted, capacity), store)
        if reading.time == gauge.time:
            return
        hours, fall, was_sound = abs(reading.time - gauge.time) / HOUR, gauge.gauge - reading.value, not gauge.doubt
        gauge.read(reading, store, capacity, 0.25 * store.rating * hours)
        if was_sound and not gauge.doubt and not store.has_flows:
            shown = fall / hours * (store.discharge_efficiency if fall > 0 else 1 / store.charge_efficiency)
            is_coarse = not round(100 * fall / capacity, 6) % 1  # It may count in whole percent.
            rounding = max(gauge.step, 0.01 * capacity) if is_coarse else 0.002 * capacity
            yield name, Range.exactly(shown).widened(0.1 * abs(shown) + rounding / hours)

    def _review_loads(self, flows: Flows, since: int, now: int) -> None:
        start = np.datetime64(since, "ms")
        known = self._grid.known_loads(start, flows.hours, start) if self._grid.events else np.zeros(len(self._loads))
        for (name, load), power in zip(self._loads.items(), known.tolist(), strict=False):
            if name in flows.metered:
                load.read(flows.metered[name], power, (since, now), self.reversed_below.get(name))

    def _review_fuel(self, flows: Flows, statuses: Mapping[str, GeneratorStatus]) -> None:
        for meter in ("", *self._grid.generators):
            if (reading := self.recent.latest.get(("fuel", meter))) is None:
                continue
            fed = {name: unit for name, unit in self._grid.generators.items() if meter in ("", name)}
            running = [name for name in fed if name not in statuses or statuses[name].on]
            expected = None
            if flows.metered and not self._balance.excess and all(name in flows.metered for name in running):
                expected = flows.hours * sum(fed[name].fuel_rate.at(flows.metered[name]) for name in running)
            full_load_rate = max((unit.fuel_rate.at(unit.max_power) for unit in fed.values()), default=0.0)
            self._fuel.setdefault(meter, FuelWatch(reading.value)).read(reading.value, expected, full_load_rate)
