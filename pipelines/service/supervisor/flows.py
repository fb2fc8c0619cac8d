"""The power of every unit and load over the time since the last review, as far as it is known.

Each is a range, positive when fed in. A meter gives a point. A unit without one gives all that it could have done,
with its order as the likely value. Since the powers sum to zero, any one of them also follows from the others:

    p[i] = -(sum of p[j] over j != i)
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from control import Microgrid
from pipelines.service.readings import HOUR, dispatch_millis, millis
from pipelines.service.recent import Recent
from pipelines.service.records import Advice
from pipelines.site import Site

NEARLY_FULL = 0.9
"""From this share of its energy or of its charging power, a store may leave wind and sun to be curtailed."""
CURVE_ERROR, CURVE_OFFSET = 0.3, 0.1
"""How far a unit may be from the curve for its wind speed or irradiance: shares of that power, and of its rating."""
METER_ERROR, METER_OFFSET = 0.05, 0.01
"""Of a counted power: a share of the powers that it comes from, and of the store's rating."""


class Range(NamedTuple):
    low: float
    likely: float
    high: float

    @classmethod
    def exactly(cls, value: float) -> Range:
        return cls(value, value, value)

    @classmethod
    def sum(cls, ranges: Iterable[Range]) -> Range:
        return cls(*map(sum, zip(cls.exactly(0.0), *ranges, strict=True)))

    def negated(self) -> Range:
        return Range(-self.high, -self.likely, -self.low)

    def widened(self, by: float) -> Range:
        return Range(self.low - by, self.likely, self.high + by)

    def including(self, other: Range) -> Range:
        return Range(min(self.low, other.low), self.likely, max(self.high, other.high))

    def clipped(self, lowest: float, highest: float) -> Range:
        return Range(*(min(max(value, lowest), highest) for value in self))

    def distance(self, value: float) -> float:
        """By how much the range lies above the value, or below it if negative. Zero if it holds the value."""
        return max(self.low - value, 0.0) + min(self.high - value, 0.0)


@dataclass(frozen=True)
class Flows:
    """The powers over some `hours`.

    Parameters
    ----------
    power
        By unit and load, and under "" for the station's own use.
    metered
        The meters' means as they were sent, in which a load is positive.
    """

    hours: float
    power: Mapping[str, Range]
    metered: Mapping[str, float]

    @property
    def throughput(self) -> float:
        """The power that is generated, which is also the power that is used."""
        return sum(abs(each.likely) for each in self.power.values()) / 2

    def left_for(self, name: str) -> Range:
        """The power that all the others leave for this unit."""
        return Range.sum(each for other, each in self.power.items() if other != name).negated()


def ratings_of(grid: Microgrid) -> dict[str, float]:
    """By unit. One that has none, such as a link whose limit is a history, is given that of the whole plant."""
    ratings = {name: unit.traits.rating for name, unit in grid.units.items()}
    return {name: rating or sum(ratings.values()) for name, rating in ratings.items()}


def measure_flows(
    site: Site,
    grid: Microgrid,
    recent: Recent,
    period: tuple[int, int],
    advice: Advice | None,
    energy: Mapping[str, float],
    reversed_below: Mapping[str, float],
) -> Flows:
    """The flows over a period. `advice` are the orders that stood, and `energy` is what the stores held."""
    since, now = period
    overdue = 2 * dispatch_millis(site)
    ordered = advice.orders.units if advice else {}
    # As in the histories, a reading stands for the time since the one before it, but not for a long gap.
    is_gap = now - since > max(HOUR, millis(site.step), overdue)

    def meter(name: str) -> float | None:
        if is_gap or (last := recent.latest.get(("reading", name))) is None or now - last.time > overdue:
            return None
        return last.value if (mean := recent.mean(name, since, now)) is None else mean

    def unmetered(name: str, lowest: float, highest: float) -> Range:
        return Range(lowest, min(max(ordered[name].power if name in ordered else 0.0, lowest), highest), highest)

    metered = {name: value for name in grid.members if (value := meter(name)) is not None}
    power, limits = {}, recent.limits()
    plant_size = sum(unit.traits.rating for unit in grid.units.values())
    for name in grid.loads:
        if (value := metered.get(name)) is None:
            last = recent.latest.get(("reading", name))
            power[name] = Range(-plant_size, -abs(last.value) if last else 0.0, 0.0)
        else:
            power[name] = Range.exactly(value if value < reversed_below.get(name, -np.inf) else -value)
    load = Range.sum(power.values())
    power[""] = Range.exactly(site.station.load_share * load.likely - site.station.constant)
    stores_take_no_more = all(
        energy.get(name, store.max_energy) >= NEARLY_FULL * store.max_energy
        or metered.get(name, 0.0) <= -NEARLY_FULL * store.max_charge
        or name in limits
        for name, store in grid.storage.items()
    )
    for name, unit in grid.units.items():
        rating, value = unit.traits.rating, metered.get(name)
        if name in grid.renewables and value is not None:
            spec, flag = site.spec(name), recent.latest.get(("curtailed", name))
            value = value if spec.quantity == "power" else float(spec.to_power(np.array([value]))[0])
            error = 0.0 if spec.quantity == "power" else CURVE_ERROR * value + CURVE_OFFSET * rating
            # The reading may be of what was available, of which less was used.
            cap = rating if name not in ordered or ordered[name].cap is None else ordered[name].cap or 0.0
            is_held = stores_take_no_more or name in limits or bool(flag and flag.value)
            least = 0.0 if is_held else max(min(value - error, cap), 0.0)
            power[name] = Range(min(least, value), value, value + error)
        elif value is not None:
            power[name] = Range.exactly(value)
        elif name in grid.generators:
            status, switches = recent.latest.get(("on", name)), recent.switches[name]
            if status is None or is_gap or now - status.time > overdue or (switches[-1].time or since) > since:
                power[name] = unmetered(name, 0.0, rating)
            elif status.value:
                power[name] = unmetered(name, grid.generators[name].min_power, rating)._replace(low=0.0)
            else:
                power[name] = Range.exactly(0.0)
        elif name in grid.storage:
            power[name] = unmetered(name, -grid.storage[name].max_charge, grid.storage[name].max_discharge)
        else:
            lowest = 0.0 if name in grid.renewables else -(rating or plant_size)
            power[name] = unmetered(name, lowest, 0.0 if name in grid.sinks else rating or plant_size)
    return Flows((now - since) / HOUR, power, metered)
