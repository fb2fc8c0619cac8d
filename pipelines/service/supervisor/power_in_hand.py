"""The power in hand: whether the stores and the generators in service could carry the present load."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from control import State
from pipelines.formats import number
from pipelines.service.readings import dispatch_millis, millis, timestamp
from pipelines.service.supervisor.flows import METER_OFFSET, Flows, Range
from pipelines.service.supervisor.generators import GeneratorStatus
from pipelines.site import Site

BELOW_FLOOR = 0.02
"""A plant's own rule may start a generator this share of the capacity below a store's floor."""


@dataclass(frozen=True)
class PowerInHand:
    """The plant as it is believed to be at the moment `now`.

    Parameters
    ----------
    statuses, energy, limits
        As the `Supervisor` gives them.
    failed
        The generators that have failed.
    flows
        The powers in the last period that was reviewed, if there was one.
    """

    site: Site
    now: int
    statuses: Mapping[str, GeneratorStatus]
    energy: Mapping[str, float]
    limits: Mapping[str, float]
    failed: Collection[str]
    flows: Flows | None

    def is_start_enough(self, on: Mapping[str, bool]) -> bool:
        """Whether a generator is to start or has just started, and nothing else shows that power may run short.

        A plant's own rule waits for the stores' floor before it starts one. Power does run short if the stores are
        drawn below that or have cut off, if they cannot carry the load during the start, or if the generators in
        service are too small for it. `on` says which generators are ordered to run.
        """
        lately = self.now - 2 * dispatch_millis(self.site)  # The state that is planned from may be so old.
        starting = [
            status
            for name, status in self.statuses.items()
            if on.get(name)
            and (not status.on or (status.since or 0) + millis(self.site.generator[name].start_time) >= lately)
        ]
        is_too_late = not any(status.on for status in starting) and self.are_stores_spent()
        return bool(starting) and not is_too_late and not self.lack_of_spares() and self._can_carry_load()

    def are_stores_spent(self) -> bool:
        """Whether the stores are drawn below their floor, or have cut off at it."""
        if (flows := self.flows) is None:
            return False
        stores = self.site.storage
        is_dark = flows.throughput <= METER_OFFSET * sum(store.rating for store in stores.values())
        for name, energy in self.energy.items():
            floor = stores[name].min_energy
            if energy > (floor if is_dark else max(floor - BELOW_FLOOR * stores[name].full_energy, 0.0)):
                return False
        return Range.sum(map(flows.left_for, stores)).likely >= 0

    def spare_power(self) -> float:
        """The most that the generators in service can give, without those that have failed."""
        grid = self.site.grid
        off = State(on=dict.fromkeys(grid.generators, False), time=timestamp(self.now).to_pydatetime())
        sound = [name for name in grid.generators if name not in self.failed]
        return self._most_power([name for name in sound if off.forced(grid, name) is not False], "max_power")

    def lack_of_spares(self) -> str:
        """In words, that the generators that are left could not carry the present load. Empty if they could."""
        load, left, unit = self._drawn_by(self.site.load), self.spare_power(), self.site.power_unit
        if left >= load:
            return ""
        if not left:
            return "No other generator is in service."
        return f"The generators that are left give {number(left, 3)} {unit}, and the load is {number(load, 3)} {unit}."

    def _can_carry_load(self) -> bool:
        """Whether the stores in service and the running generators have the power that wind and sun leave to them."""
        grid, running = self.site.grid, [name for name, status in self.statuses.items() if status.on]
        most = self._most_power(grid.storage, "max_discharge") + self._most_power(running, "max_power")
        return self.flows is not None and most >= self._drawn_by([*grid.loads, *grid.renewables])

    def _drawn_by(self, names: Collection[str]) -> float:
        """The likely power that these take together."""
        return -sum(power.likely for name, power in self.flows.power.items() if name in names) if self.flows else 0.0

    def _most_power(self, names: Iterable[str], key: str) -> float:
        """The sum of these units' limits of power at this moment, under events, deratings and trips."""
        time = np.datetime64(self.now, "ms")
        then = self.site.grid.conditions(np.empty(0), time, known_at=time)
        return sum(
            min(float(then.value(name, key) * then.in_service(name)), self.limits.get(name, np.inf)) for name in names
        )
