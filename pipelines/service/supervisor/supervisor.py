"""The supervisor: it turns the latest readings into the state that is planned from, and says what it doubts."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from control import State
from pipelines.formats import number
from pipelines.operation.state_file import Measurement
from pipelines.service.alarms import Trouble
from pipelines.service.following import switched_by_levels
from pipelines.service.readings import DAY, HOUR, MINUTE, SECOND, clock_text, dispatch_millis, millis, timestamp
from pipelines.service.recent import SPAN, Recent
from pipelines.service.records import Advice, Mode
from pipelines.service.supervisor.balance import BalanceWatch, excess_of
from pipelines.service.supervisor.engines import GRACE, EngineStatus, EngineWatch, FuelWatch
from pipelines.service.supervisor.flows import Flows, Range, measure_flows
from pipelines.service.supervisor.gauges import GaugeWatch, energy_change
from pipelines.service.supervisor.loads import LoadWatch
from pipelines.site import Site

MEMORY_VERSION = 1
SETTLING = 2 * SECOND
"""A new status is not acted on for so long, in case it is taken back."""
OWN_RULE_REMEMBERED = 7 * DAY
BELOW_FLOOR = 0.02
"""A plant's own rule may start a generator this share of the capacity below a store's floor."""
DAYLIGHT = 0.02
"""A solar unit that gives this share of its rating shows that it is day."""
METER_ERROR, METER_OFFSET = 0.05, 0.01
"""Of a counted power: a share of the powers that it comes from, and of the store's rating."""


class Supervisor:
    """`watch` is quick, and is called at each reading. `review` is called at each dispatch step, before `state`.

    Parameters
    ----------
    memory
        What `memory()` gave before the last restart.

    Attributes
    ----------
    flows
        The powers in the last period that was reviewed.
    reversed_below
        By load, the value below which a reading has the wrong sign.
    """

    def __init__(self, site: Site, recent: Recent, memory: Mapping[str, Any] | None, *, by_readings: bool) -> None:
        self.recent, self._by_readings = recent, by_readings
        memory = memory if memory and memory["version"] == MEMORY_VERSION else {}
        self._reviewed: int | None = memory.get("reviewed")
        self._own_rule_until: int = memory.get("own_rule_until", 0)
        self._gauges = {
            name: GaugeWatch(**each | {"change": Range(*each["change"])})
            for name, each in memory.get("gauges", {}).items()
        }
        self._engines = {name: EngineWatch(**each) for name, each in memory.get("engines", {}).items()}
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
        self._gauges = {name: each for name, each in self._gauges.items() if self._capacity.get(name) == before[name]}
        self._engines = {name: self._engines.get(name, EngineWatch()) for name in site.generator}
        self._loads = {name: self._loads.get(name, LoadWatch()) for name in site.load}

    def memory(self) -> dict[str, Any]:
        """All that must outlive a restart, as JSON."""
        watches: dict[str, Mapping[str, Any]] = {
            "gauges": self._gauges,
            "engines": self._engines,
            "fuel": self._fuel,
            "loads": self._loads,
        }
        return {key: {name: asdict(each) for name, each in table.items()} for key, table in watches.items()} | {
            "version": MEMORY_VERSION,
            "reviewed": self._reviewed,
            "own_rule_until": self._own_rule_until,
            "balance": asdict(self._balance),
            "capacity": self._capacity,
        }

    def start_afresh(self, recent: Recent) -> None:
        """After the clock was set, no time that was noted can be compared with a new one."""
        self.recent, self._reviewed, self._gauges = recent, None, {}
        for engine in self._engines.values():
            engine.order(None, 0)

    # What is believed

    def state(self, now: int) -> Measurement | None:
        """The state to plan from, as old as its oldest part. None until every unit has been heard from."""
        site, latest, limits = self._site, self.recent.latest, self.limits()
        statuses = self.statuses(now)
        if self.unheard() or self.recent.time is None:
            return None
        times = [each.heard for each in statuses.values()]
        times += [self._gauges[name].time for name in site.storage if limits.get(name) != 0]
        # The energy of a store that is out plays no part in the plan, which needs a number all the same.
        energy = {name: store.min_energy for name, store in site.storage.items()} | self.energy(now)
        return Measurement(
            "The state",
            timestamp(min(times, default=self.recent.time)),
            energy,
            {name: each.on and limits.get(name) != 0 for name, each in statuses.items()},
            {name: timestamp(each.since) for name, each in statuses.items() if each.since is not None},
            {name: meter.value for name in site.generator if (meter := latest.get(("running_hours", name)))},
            limits,
        )

    def unheard(self) -> list[str]:
        """The units whose state is needed, and has never come."""
        stores = [name for name in self._site.storage if name not in self._gauges and self.limits().get(name) != 0]
        return [*stores, *(name for name in self._site.generator if ("on", name) not in self.recent.latest)]

    def energy(self, now: int) -> dict[str, float]:
        """What each store is believed to hold. One whose gauge was never read is left out."""
        length = dispatch_millis(self._site)
        return {name: each.energy(is_late=now - each.time >= length) for name, each in self._gauges.items()}

    def status(self, name: str, now: int) -> EngineStatus | None:
        """A generator's status without its glitches. The switch is when the plant says, unless a later was seen."""
        if (heard := self.recent.latest.get(("on", name))) is None:
            return None
        switch = self.recent.switches[name][-2 if self._is_settling(name, now) else -1]
        said = self.recent.latest.get(("since", name))
        since = int(said.value) if said and (switch.time is None or said.time >= switch.time) else switch.time
        return EngineStatus(switch.on, since, heard.time)

    def statuses(self, now: int) -> dict[str, EngineStatus]:
        """The `status` of each generator that has been heard from."""
        return {name: status for name in self._engines if (status := self.status(name, now))}

    def is_settling(self, now: int) -> bool:
        return any(self._is_settling(name, now) for name in self._engines)

    def limits(self) -> dict[str, float]:
        """The power to which units are held by a trip, a derating or a failure. It is 0 for one that is out."""
        reported = {name: limit for name, limit in self.recent.limits().items() if name in self._grid.units}
        return reported | {name: 0.0 for name, engine in self._engines.items() if engine.is_out}

    def failures(self) -> dict[str, str]:
        """By generator, how it has failed."""
        return {name: engine.failure for name, engine in self._engines.items() if engine.failure}

    def is_start_enough(self, now: int, advice: Advice) -> bool:
        """Whether a generator is to start or has just started, and nothing else shows that power may run short.

        A plant's own rule waits for the stores' floor before it starts one. Power does run short if the stores are
        drawn below that or have cut off, if they cannot carry the load during the start, or if the generators in
        service are too small for it.
        """
        statuses = self.statuses(now)
        lately = now - 2 * dispatch_millis(self._site)  # The state that is planned from may be so old.
        starting = {
            name: status
            for name, status in statuses.items()
            if advice.orders.on.get(name)
            and (not status.on or (status.since or 0) + millis(self._grid.generators[name].start_time) >= lately)
        }
        if not starting or self._is_in_need(starting, now) or self._lack_of_spares(now):
            return False
        return self._can_carry_load(statuses, now)

    def troubles(self, now: int) -> Iterator[Trouble]:
        site = self._site
        for name, limit in self.recent.limits().items():
            if name in self._grid.units:
                what = f"is derated to {limit:g} {site.power_unit}" if limit else "has tripped"
                todo = f"Skerry plans {'with that' if limit else 'without it'} until the plant reports it sound."
                yield Trouble("impaired", f"{name} {what}. {todo} Check it.", name, "warning" if limit else "critical")
        for name, engine in self._engines.items():
            if engine.failure:
                yield engine.trouble(name, clock_text(engine.failed_at, site, now), self._lack_of_spares(now))
        for name, gauge in self._gauges.items():
            yield from gauge.troubles(name, self._capacity[name])
        for name, load in self._loads.items():
            yield from load.troubles(name, site, now)
        yield from self._balance.troubles(site.power_unit, is_corrected=self._corrects_suspect())
        for name, meter in self._fuel.items():
            yield from meter.troubles(name)

    # Generators against their orders

    def note_orders(self, advice: Advice, now: int) -> None:
        for name, engine in self._engines.items():
            engine.order(advice.orders.on.get(name), now)

    def clear_failure(self, name: str) -> None:
        self._engines[name].clear()

    def watch(self, now: int, advice: Advice | None, mode: Mode) -> None:
        """Find the generators that have failed, and those that have recovered.

        Advice binds nobody. So once a plant has shown that it runs by its own rule, a generator that stands still has
        failed only if no rule would leave it so: when the stores are empty and no other runs.
        """
        statuses = self.statuses(now)
        stands = advice is not None and advice.start <= now <= advice.until + MINUTE and _binds(advice, mode)
        by_level = switched_by_levels(advice, self.energy(now), self._capacity) if advice else set()
        for name, status in statuses.items():
            engine, unit = self._engines[name], self._grid.generators[name]
            grace = millis(unit.start_time) + GRACE[mode]
            if engine.has_recovered(status):
                if mode == "advise" and status.heard - engine.failed_at > 3 * grace:
                    self._own_rule_until = now + OWN_RULE_REMEMBERED
                engine.clear()
            if not stands or name in by_level or self.recent.limits().get(name) == 0:
                engine.has_run &= status.on
                if not stands or not status.on:
                    engine.order(None, now)
                continue
            if mode == "advise" and engine.ordered is False and status.on:
                has_started = (status.since or 0) > engine.ordered_at
                if (has_started and not self._grid.auto_start) or status.heard - engine.ordered_at > 2 * grace:
                    self._own_rule_until = now + OWN_RULE_REMEMBERED
            if mode == "advise" and now < self._own_rule_until and not self._is_in_need(statuses, now):
                engine.ordered_at, engine.has_run = now if engine.ordered else engine.ordered_at, False
            elif (failure := engine.fails(status, grace)) and not engine.failure:
                engine.failure, engine.failed_at = failure, now
        # A spare may come into service long after the failure. What is out stays so, since somebody may work on it.
        for name in self.failures():
            self._engines[name].is_out = self._engines[name].is_out or self._spare_power(now) > 0

    def _is_settling(self, name: str, now: int) -> bool:
        if len(switches := self.recent.switches[name]) < 2 or switches[-1].on == self._engines[name].ordered:
            return False
        return 0 <= now - (switches[-1].time or 0) < SETTLING and (switches[-1].is_watched or not self._by_readings)

    def _is_in_need(self, statuses: Mapping[str, EngineStatus], now: int) -> bool:
        """Whether none of these runs although the stores are drawn below their floor, or have cut off at it."""
        flows, stores, energy = self.flows, self._grid.storage, self.energy(now)
        if flows is None or any(status.on for status in statuses.values()):
            return False
        drawn = Range.sum(map(flows.left_for, stores)).likely
        is_dark = flows.throughput <= METER_OFFSET * sum(store.rating for store in stores.values())
        margins = {
            name: 0.0 if is_dark else min(BELOW_FLOOR * self._capacity[name], stores[name].min_energy)
            for name in energy
        }
        return drawn >= 0 and all(energy[name] <= stores[name].min_energy - margins[name] for name in energy)

    def _can_carry_load(self, statuses: Mapping[str, EngineStatus], now: int) -> bool:
        """Whether the stores in service and the running generators have the power that wind and sun leave to them."""
        if self.flows is None:
            return False
        grid = self._grid
        most = sum(self._most_power(name, "max_discharge", now) for name in grid.storage)
        most += sum(self._most_power(name, "max_power", now) for name, status in statuses.items() if status.on)
        series = {*grid.loads, *grid.renewables}
        net_load = -sum(each.likely for name, each in self.flows.power.items() if name in series)
        return most >= net_load

    def _spare_power(self, now: int) -> float:
        """The most that the generators in service can give, without those that have failed."""
        off = State(on=dict.fromkeys(self._engines, False), time=timestamp(now).to_pydatetime())
        sound = [name for name, engine in self._engines.items() if not engine.failure]
        in_service = [name for name in sound if off.forced(self._grid, name) is not False]
        return sum(self._most_power(name, "max_power", now) for name in in_service)

    def _most_power(self, name: str, key: str, now: int) -> float:
        """A unit's limit of power at this moment, under events, deratings and trips."""
        time = np.datetime64(now, "ms")
        then = self._grid.conditions(np.empty(0), time, known_at=time)
        return min(float(then.value(name, key) * then.in_service(name)), self.limits().get(name, np.inf))

    def _lack_of_spares(self, now: int) -> str:
        """In words, that the generators that are left could not carry the present load. Empty if they could."""
        powers = self.flows.power if self.flows else {}
        load = -sum(power.likely for name, power in powers.items() if name in self._loads)
        if (left := self._spare_power(now)) >= load:
            return ""
        if not left:
            return "No other generator is in service."
        unit = self._site.power_unit
        return f"The generators that are left give {number(left, 3)} {unit}, and the load is {number(load, 3)} {unit}."

    # Meters and gauges against each other

    def review(self, now: int, advice: Advice | None) -> None:
        """Take in the period since the last review. `advice` are the orders that stood in it."""
        site, grid = self._site, self._grid
        since = now - dispatch_millis(site) if self._reviewed is None else min(self._reviewed, now)
        flows = measure_flows(site, grid, self.recent, (since, now), advice, self.energy(since), self.reversed_below)
        self._reviewed = now
        by_gauge = dict(pair for name in grid.storage for pair in self._review_store(name, flows))
        if now - since < MINUTE / 2:  # Too few meters have been read again.
            return
        before, self.flows = self.flows, flows
        self._review_loads(flows, since, now)
        statuses = self.statuses(now)
        # A generator that has switched in the period has run for some of it.
        on = {name: status.on or (status.since or 0) > since for name, status in statuses.items()}
        self._balance.read(flows, grid, now, on, by_gauge, dict(self._daylight(since, now)))
        if self._corrects_suspect():
            self._correct(flows, now)
            if before:  # An imbalance is an alarm only in its second period.
                self._correct(before, since)
        self._review_idling(flows, statuses, now)
        self._review_fuel(flows, statuses)
        for gauge in self._gauges.values() if self._balance.excess else ():
            gauge.discharged = gauge.fallen = 0.0  # While a meter is wrong, the count says nothing of the capacity.

    def _corrects_suspect(self) -> bool:
        """Whether a load seems to read too low, or wind or sun too high. To plan from that would shed load."""
        name = self._balance.suspect
        is_series = name in self._grid.loads or name in self._grid.renewables
        return self._balance.excess > 0 and is_series and self._site.spec(name).quantity == "power"

    def _correct(self, flows: Flows, until: int) -> None:
        """Plan from the power that the other meters leave for the suspect, where that is the more cautious."""
        name, excess = self._balance.suspect, Range.sum(flows.power.values()).distance(0.0)
        if excess > 0 and name in flows.metered:
            left = flows.power[name].likely - excess
            value = -left if name in self._grid.loads else max(left, 0.0)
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
        store, capacity = self._grid.storage[name], self._capacity[name]
        if (reading := self.recent.latest.get(("energy", name))) is None:
            return
        if (gauge := self._gauges.get(name)) is None:
            self._gauges[name] = GaugeWatch.begin(reading, store, capacity)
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

    def _review_idling(self, flows: Flows, statuses: Mapping[str, EngineStatus], now: int) -> None:
        """A generator's meter at zero is true only if all other units are metered, and balance without it."""
        is_certain = all(name in flows.metered for name in self._grid.members if name not in self._grid.generators)
        for name, status in statuses.items():
            engine, least = self._engines[name], self._grid.generators[name].min_power
            if not status.on:
                continue
            is_idle = abs(flows.metered.get(name, least)) < 0.1 * least
            if is_idle and is_certain and flows.left_for(name).likely < 0.5 * least:
                engine.idle_since = engine.idle_since or now
            elif not (is_idle and engine.failure):
                engine.idle_since = None

    def _review_fuel(self, flows: Flows, statuses: Mapping[str, EngineStatus]) -> None:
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


def _binds(advice: Advice, mode: Mode) -> bool:
    """The plant goes by its own rule while readings are old, and in control whenever orders are not written."""
    return advice.may_be_written if mode == "control" else advice.basis.get("fresh", True)
