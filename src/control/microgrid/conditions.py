"""What the keys of a microgrid stand at, for given times and values of its series."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from control.compiled import compiled
from control.errors import ControlError
from control.microgrid.calendar import PLANT, TARGET_DUE, Timeline
from control.microgrid.unit import POWER_LIMITS, Offer, Values
from control.microgrid.varying import SERIES

if TYPE_CHECKING:
    from control.microgrid.grid import Microgrid, Times

# The last dimension of `Conditions.offers`. `Offer` explains each.
(
    LOWEST,
    HIGHEST,
    PRICE_BELOW,
    PRICE_ABOVE,
    NET_INFLOW,
    FIXED_COST,
    CURVATURE,
    MUST_RUN,
    EMERGENCY_COST,
    MIN_ENERGY,
    MAX_ENERGY,
    TARGET_ENERGY,
    TARGET_PRICE,
    RESERVE_SHARE,
    SPINNING_RESERVE,
    COVER_LARGEST_UNIT,
    LEAST_GENERATORS,
) = range(len(Offer._fields))


class SparseOffers(NamedTuple):
    """Offers (step, part, member, field), of which only the entries that change are held for each step and part."""

    usual: np.ndarray
    """(member, field)."""
    places: np.ndarray
    """By entry: its member and its field."""
    values: np.ndarray
    """(entry, step, part)."""


@compiled(forceinline=True)
def unpack(sparse: SparseOffers, step: int, part: int, offers: np.ndarray) -> None:
    """Make `offers` (member, field), which began as a copy of `sparse.usual`, those of one part of a step."""
    for entry in range(len(sparse.places)):
        offers[sparse.places[entry, 0], sparse.places[entry, 1]] = sparse.values[entry, step, part]


class Conditions:
    """The limits and prices that hold in some steps. `Microgrid.conditions` makes it, and explains its arguments."""

    def __init__(
        self, grid: Microgrid, values: np.ndarray, times: Times | None, hours: Values, known_at: Times | None
    ) -> None:
        self._grid, self._values, self._times, self._hours, self._known_at = grid, values, times, hours, known_at
        self._units, self._series, self._calendar = grid.members, grid.series, grid.calendar
        self._found: dict[tuple[str, str], Values] = {}

    def value(self, name: str, key: str) -> Values:
        """A key of a unit, or of the `PLANT`. The key `power` gives the series of a load or a renewable unit.

        The result broadcasts to the steps. A key that is true or false gives 1 or 0. Limits of power heed deratings,
        but not outages.
        """
        if (name, key) not in self._found:
            value = self._usual(name, key)
            if timeline := self._calendar.timelines.get((name, key)):
                value = self._over(timeline, value)
            if key in POWER_LIMITS and (name, "derated_to") in self._calendar.timelines:
                value = np.minimum(value, self.value(name, "derated_to"))
            self._found[name, key] = value
        return self._found[name, key]

    def in_service(self, name: str) -> bool | np.ndarray:
        """False in a step that an outage, a trip or a lock-out touches."""
        return name in self._grid.loads or self.value(name, "available") > 0

    def must_run(self, name: str) -> Values:
        """1 where a generator must run. Of `must_run` and `emergency_only`, the one that an event sets prevails."""
        must = self.value(name, "must_run") * self.in_service(name)
        return must * (1 - self.value(name, "emergency_only")) if self._grid.generators[name].must_run else must

    def emergency_cost(self, name: str) -> Values:
        """What optimisers charge for each hour that a generator runs: zero, unless it is kept for emergencies."""
        is_kept = self.value(name, "emergency_only") * (1 - self.must_run(name))
        return is_kept * self._grid.emergency_price * self._grid.generators[name].max_power

    def target(self, name: str) -> tuple[Values, Values]:
        """A store's target energy, and the price of each unit that it lacks at the step's end: zero unless due."""
        due = self.value(name, TARGET_DUE)
        return np.where(due > 0, due, self.value(name, "target_energy")), (due > 0) * self._grid.target_price

    def least_generators(self) -> Values:
        """How many generators must run.

        That is `min_generators_on`, but none while a unit that forms the grid holds the frequency. It is at least one
        while no unit could hold the frequency in a generator's place.
        """
        least = self.value(PLANT, "min_generators_on")
        for name in self._grid.grid_formers if np.any(least) else ():
            least = np.where(self.holds_frequency(name), 0.0, least)
        if holders := self._grid.fallible_frequency_holders:
            least = np.maximum(least, sum(map(self.holds_frequency, holders)) == 0)
        return least

    def holds_frequency(self, name: str) -> bool | np.ndarray:
        """Whether a firm unit could hold the frequency alone.

        It must be able to give power, so a store that may only charge cannot. A link can if it has `grid_forming` and
        carries power either way, since it is the other grid that holds the frequency.
        """
        offer = self.offer(name)
        if name in self._grid.links:
            return (offer.highest > offer.lowest) & (name in self._grid.grid_formers)
        return offer.highest > 0

    def offers(self) -> np.ndarray:
        """Every member's `Offer`: (..., member, field), with the members in the order of `Microgrid.members`."""
        usual = self._grid.usual_offers[0]
        offers = np.empty((*self._values.shape[:-1], *usual.shape))
        offers[...] = usual
        for (row, field), values in self._changes():
            offers[..., row, field] = values
        return offers

    def sparse_offers(self) -> SparseOffers:
        """The same offers in a small part of the memory, for the long periods that rules are replayed over."""
        usual, changes = self._grid.usual_offers[0], dict(self._changes())
        values = np.empty((len(changes), *self._values.shape[:-1]))
        for entry, its_values in enumerate(changes.values()):
            values[entry] = its_values
        return SparseOffers(usual, np.array(list(changes), dtype=int).reshape(-1, 2), values)

    def _changes(self) -> Iterator[tuple[tuple[int, int], Values]]:
        """What `usual_offers` leaves out: the (member, field) and the values of each entry that is not always zero.

        Those are the offers of the members that change, and the plant's own fields, which stand in the first member's.
        """
        reserve = (self.value(PLANT, key) for key in ("spinning_reserve", "reserve_largest_unit"))
        parts = [(row, 0, self.offer(name)) for row, name in self._grid.usual_offers[1]]
        for row, first, fields in (*parts, (0, SPINNING_RESERVE, (*reserve, self.least_generators()))):
            for field, values in enumerate(fields, first):
                if isinstance(values, np.ndarray) or values:
                    yield (row, field), values

    def offer(self, name: str) -> Offer:
        """One member's offer, without the fields of the whole plant."""
        offer, varying = self._units[name].offer(partial(self.value, name)), self._calendar.varying.get(name, ())
        if name in self._grid.generators:
            offer = offer._replace(must_run=self.must_run(name), emergency_cost=self.emergency_cost(name))
        if "target_energy" in varying:
            energy, price = self.target(name)
            offer = offer._replace(target_energy=energy, target_price=price)
        if (serving := self.in_service(name)) is not True:
            offer = offer._replace(lowest=offer.lowest * serving, highest=offer.highest * serving)
        return offer

    def _usual(self, name: str, key: str) -> Values:
        """A key's value where no event sets it."""
        if key == "power":
            return self._values[..., self._series.index(name)]
        if table := self._calendar.tables.get((name, key)):
            return self._over(table, 0.0)
        value: Any = getattr(self._grid, key) if name == PLANT else self._units[name].usual(key)
        return self._values[..., self._series.index(f"{name}.{key}")] if value == SERIES else float(value)

    def _over(self, timeline: Timeline, usual: Values) -> Values:
        if self._times is None and timeline.needs_time:
            raise ControlError(
                "the microgrid has events, outages or values by time of day, so it needs the time: give the state a "
                "`time`, or the measurements a time coordinate"
            )
        starts, seconds, known_at = self._in_seconds
        return timeline.over(starts, seconds, usual, known_at)

    @cached_property
    def _in_seconds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The steps' starts and lengths, and `known_at`. A plant without events or tables never needs them."""
        starts, known_at = (
            None if t is None else np.asarray(t, "M8[s]").astype(np.int64) for t in (self._times, self._known_at)
        )
        seconds = np.rint(np.multiply(3600, self._hours)).astype(np.int64)
        return np.zeros((), np.int64) if starts is None else starts, seconds, known_at


def usual_offers(grid: Microgrid) -> tuple[np.ndarray, list[tuple[int, str]]]:
    """The offers (member, field) of the members that never change, and the row and name of each other, left at zero."""
    offers, changing = np.zeros((len(grid.members), len(Offer._fields))), []
    timeless = Conditions(grid, np.zeros(len(grid.series)), None, grid.hours, None)
    for row, (name, unit) in enumerate(grid.members.items()):
        if name in grid.series or unit.series_keys or grid.varies(name):
            changing.append((row, name))
        else:
            offers[row] = timeless.offer(name)
    return offers, changing
