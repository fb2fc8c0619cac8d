"""A whole microgrid."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from control.errors import ControlError
from control.fields import HOUR, Description, Duration, NonNegative, Positive, TimeZone
from control.memo import once_for_each
from control.microgrid.calendar import PLANT, EventCalendar, dotted_key, locate
from control.microgrid.conditions import Conditions, usual_offers
from control.microgrid.conflicts import check_conflicts, check_events
from control.microgrid.events import FOREVER, Event, Occurrence
from control.microgrid.generator import Generator
from control.microgrid.link import Link
from control.microgrid.load import Load
from control.microgrid.network import Line, check_connected
from control.microgrid.renewable import Renewable
from control.microgrid.sink import Sink
from control.microgrid.storage import Storage
from control.microgrid.unit import Unit, Values
from control.microgrid.varying import FLAG, REQUIREMENT, SERIES, Blend, EventKey, known_values

LOST_LOAD_FACTOR = 100.0
LIMIT_PRICE_SHARE = 0.9
SURPLUS_PRICE_SHARE = 0.1
EMERGENCY_FACTOR = 10.0
TARGET_PRICE_SHARE = 0.8

Times = np.ndarray | np.datetime64 | datetime
"""In UTC, without a zone."""


class Units(Description):
    """The kinds that take setpoints, in the order that arrays hold them. A new kind is one more line at the end."""

    generators: dict[str, Generator] = Field(default_factory=dict)
    """The generators, by name."""
    storage: dict[str, Storage] = Field(default_factory=dict)
    """The stores, by name."""
    renewables: dict[str, Renewable] = Field(default_factory=dict)
    """The wind and solar units, by name."""
    sinks: dict[str, Sink] = Field(default_factory=dict)
    """The sinks, by name."""
    links: dict[str, Link] = Field(default_factory=dict)
    """The cables to other grids, by name."""


KINDS = tuple(Units.model_fields)


class Microgrid(Units):
    """Any number of units of each kind, by name, and the step at which they get a new plan.

    Power is in one unit throughout, such as kW. Energy is in that unit times hours, and money in one currency.
    """

    step: Duration = timedelta(minutes=30)
    """Time between plans: whole minutes that divide a day."""
    dispatch_step: Duration | None = None
    """Time between looks at the meters, at which a controller may change its orders. It divides `step`. Default:
    `step`."""
    auto_start: bool = False
    """The plant starts the cheapest further generators by itself rather than shed load. Each such start is counted and
    paid for."""
    loads: dict[str, Load] = Field(default_factory=dict)
    """The loads, by name."""
    lines: dict[str, Line] = Field(default_factory=dict)
    """The lines, by name. Without any, all units stand at one bus."""
    lost_load_cost: Positive | None = None
    """[money per energy] Price of unserved load. Default: 100 times the dearest generator's cost at full load."""
    stored_energy_value: NonNegative | None = None
    """[money per energy] What the energy that storage can still deliver is worth at the end of a replay. Default: the
    cheapest generator's cost at full load, or a link's mean price if lower."""
    spinning_reserve: NonNegative = 0.0
    """[power] Reserve to keep at all times, besides the `reserve_share` of loads and renewables."""
    reserve_largest_unit: bool = False
    """Whether the reserve must also make up for the loss of any one generator or link."""
    min_generators_on: Annotated[int, Field(ge=0)] = 0
    """The least number running, unless a store or link with `grid_forming` is in service."""
    saturating_droop: bool = True
    """Units accept setpoints beyond their limits and hold at the limits. With `false`, setpoints stay within limits."""
    timezone: TimeZone = "UTC"
    """The site's clock, by its IANA name. Days, events, daily patterns and reports follow it."""
    events: tuple[Event, ...] = ()
    """What is known ahead: keys that take other values for a period. See [Events](events.md)."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        "spinning_reserve": REQUIREMENT,
        "reserve_largest_unit": FLAG,
        "min_generators_on": EventKey(Blend.MOST, int),
    }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.step:
            raise ValueError("step is zero; it must be a positive duration")
        if self.dispatch_step is not None and (not self.dispatch_step or self.step % self.dispatch_step):
            raise ValueError(f"dispatch_step ({self.dispatch_step}) must divide step ({self.step})")
        names = Counter(name for kind in (*KINDS, "loads", "lines") for name in getattr(self, kind))
        if repeated := [name for name, count in (names | Counter(self.series)).items() if count > 1]:
            raise ValueError(f"the name {repeated[0]!r} is used twice; names must be unique across kinds")
        check_connected(self.bus_of, self.lines)
        check_conflicts(self)
        check_events(self)
        return self

    @property
    def hours(self) -> float:
        """The length of a step."""
        return self.step / HOUR

    @property
    def dispatches(self) -> int:
        """How many dispatch steps a step has."""
        return self.step // (self.dispatch_step or self.step)

    @property
    def dispatch_hours(self) -> float:
        return (self.dispatch_step or self.step) / HOUR

    @property
    def can_react(self) -> bool:
        """Whether a generator can be started within a step."""
        return self.auto_start or self.dispatches > 1

    @property
    @once_for_each
    def series(self) -> tuple[str, ...]:
        """The uncertain inputs in the order that arrays hold them: loads, renewable units, then any `UNIT.KEY`."""
        keys = [f"{name}.{key}" for name, unit in self.units.items() for key in unit.series_keys]
        return (*self.loads, *self.renewables, *keys)

    @property
    def units(self) -> dict[str, Unit]:
        """Everything that takes a setpoint."""
        return dict(self._units)

    @property
    @once_for_each
    def _units(self) -> dict[str, Unit]:
        return {name: unit for kind in KINDS for name, unit in getattr(self, kind).items()}

    @property
    def members(self) -> dict[str, Unit]:
        """The units, then the loads."""
        return self._units | self.loads

    @property
    def bus_of(self) -> dict[str, str | None]:
        return {name: unit.bus for name, unit in (self.loads | self.units).items()}

    @property
    def net_load_signs(self) -> np.ndarray:
        """`values @ net_load_signs` is load less available renewable power."""
        signs = [1.0] * len(self.loads) + [-1.0] * len(self.renewables)
        return np.array(signs + [0.0] * (len(self.series) - len(signs)))

    @property
    @once_for_each
    def like_generators(self) -> list[list[str]]:
        """The generators in groups that differ by nothing but their hour meters, and have the same events."""
        groups: dict[object, list[str]] = {}
        own_history = "running_hours", "initially_on", "outages", "service_every", "last_service"
        for name, unit in self.generators.items():
            alike = unit.model_copy(update=dict.fromkeys(own_history))
            groups.setdefault((alike, self.calendar.signature(name)), []).append(name)
        return list(groups.values())

    @property
    @once_for_each
    def grid_formers(self) -> list[str]:
        """The stores and links with `grid_forming`."""
        return [name for name, unit in self.units.items() if unit.traits.forms_grid]

    @property
    @once_for_each
    def fallible_frequency_holders(self) -> list[str]:
        """The stores and links that hold the frequency while no generator runs, if each of them fails at times."""
        stores = [name for name, store in self.storage.items() if store.max_discharge]
        links = [name for name in self.grid_formers if name in self.links]
        holders = [*stores, *links] if stores and self.generators else []
        keys = "available", "max_discharge", "max_import", "max_export"
        return holders if all(self.varies(name, *keys) for name in holders) else []

    @property
    @once_for_each
    def energy_price(self) -> float:
        """What a unit of energy at the bus is worth: the cheapest generator's full-load cost, or a link's price."""
        if self.stored_energy_value is not None:
            return self.stored_energy_value
        return min((cost for unit in self.units.values() if (cost := unit.supply_cost) is not None), default=0.0)

    @property
    def stored_energy_prices(self) -> np.ndarray:
        """For each store, what a unit of its energy is worth, by what it can deliver."""
        return self.energy_price * np.array([unit.power_per_energy for unit in self.storage.values()])

    @property
    @once_for_each
    def lost_load_price(self) -> float:
        """What a unit of unserved energy costs."""
        return LOST_LOAD_FACTOR * self._dearest_supply if self.lost_load_cost is None else self.lost_load_cost

    @property
    def _dearest_supply(self) -> float:
        costs = [unit.full_load_cost for unit in self.generators.values()]
        costs += [unit.supply_cost or 0.0 for unit in self.units.values()]
        return max(costs, default=0) or 1

    @property
    @once_for_each
    def emergency_price(self) -> float:
        """What optimisers charge while an `emergency_only` generator runs, for each hour and unit of its rating.

        It is far above the cost of any supply, and below that of lost load.
        """
        return min(EMERGENCY_FACTOR * self._dearest_supply, self.lost_load_price / 2)

    @property
    def target_price(self) -> float:
        """What optimisers charge for each unit of energy below a `target_energy`. It breaks no quiet hours."""
        return TARGET_PRICE_SHARE * self.emergency_price

    @property
    def limit_price(self) -> float:
        """What optimisers charge per unit of energy for overloaded lines and missing reserve.

        It is below the price of lost load, because the plant never sheds load to avoid these.
        """
        return LIMIT_PRICE_SHARE * self.lost_load_price

    @property
    def surplus_price(self) -> float:
        """What optimisers charge per unit of energy dumped. It is low enough that dumping beats a blackout."""
        return SURPLUS_PRICE_SHARE * self.lost_load_price

    def steps_in(self, duration: timedelta) -> int:
        """How many whole steps cover the duration."""
        return -(-duration // self.step)

    def at_step(self, step: timedelta) -> Self:
        """The same plant, planned and dispatched at another step."""
        return self.model_copy(update={"step": step, "dispatch_step": None})

    @property
    @once_for_each
    def calendar(self) -> EventCalendar:
        """Its events, outages and tables by time of day, by the key that they set."""
        return EventCalendar(self)

    @property
    @once_for_each
    def usual_offers(self) -> tuple[np.ndarray, list[tuple[int, str]]]:
        """The part of `Conditions.offers` that is the same at all times."""
        return usual_offers(self)

    def varies(self, name: str, *keys: str) -> bool:
        """Whether events, outages or tables by time of day change any of these keys of a unit; without keys, any."""
        varying = self.calendar.varying.get(name, set())
        return bool(varying.intersection(keys) if keys else varying)

    def key_range(self, name: str, key: str) -> tuple[float, float]:
        """The least and the most that a key of a unit is ever given; infinite for a series."""
        usual = getattr(self, key) if name == PLANT else self.members[name].usual(key)
        if usual == SERIES:
            return -math.inf, math.inf
        values = [*known_values(usual), *(setting.value for setting in self.calendar.settings(name, key))]
        return min(values), max(values)

    @property
    def event_outline(self) -> tuple[object, ...]:
        """What its events do, but not when: the range of each key that varies, and which generators stay alike."""
        keys = sorted(self.calendar.timelines)
        values = [[setting.value for setting in self.calendar.settings(*key)] for key in keys]
        return keys, [(min(each), max(each)) for each in values], self.like_generators

    def conditions(
        self, values: np.ndarray, times: Times | None = None, hours: Values | None = None, known_at: Times | None = None
    ) -> Conditions:
        """The limits and prices that hold in some steps.

        Parameters
        ----------
        values
            (..., series): the series in each step, in the order of `series`.
        times
            The starts of the steps, in UTC. They broadcast to the other dimensions of `values`.
        hours
            The length of each step; `step` unless given. It may be an array that broadcasts as `times` does.
        known_at
            Events that are announced after this time are left out, as they must be for a controller. It may be an
            array that broadcasts as `times` does.
        """
        return Conditions(self, values, times, self.hours if hours is None else hours, known_at)

    def known_loads(
        self, times: Times | None, hours: Values | None = None, known_at: Times | None = None
    ) -> np.ndarray:
        """The `known_power` of each series, (..., series), as a mean over each step. See `conditions`."""
        conditions = self.conditions(np.empty(0), times, hours, known_at)
        known = np.zeros((*np.shape(times), len(self.series)))  # type: ignore[arg-type]
        for column, name in enumerate(self.loads):
            known[..., column] = conditions.value(name, "known_power")
        return known

    def occurrences(self, first: Times, last: Times, known_at: Times | None = None) -> list[Occurrence]:
        """The occurrences of events, outages and trips that touch a period, in order of their starts.

        Parameters
        ----------
        first, last
            The period's start and end, in UTC.
        known_at
            Events that are announced after this time are left out.
        """
        moments = np.array([first, last, FOREVER if known_at is None else known_at], "M8[s]")
        return self.calendar.occurrences(*moments)

    def with_events(self, events: Iterable[Event]) -> Self:
        """The same plant with further events. Raises a `ControlError` that names any that does not suit it."""
        grid = self.model_copy(update={"events": (*self.events, *events)})
        try:
            check_events(grid)
        except ValueError as error:
            raise ControlError(str(error)) from None
        return grid

    def events_on(self, is_kept: Callable[[str, str], bool]) -> tuple[Event, ...]:
        """Its events with only the keys for which `is_kept(unit, key)`, for a simplified copy of the plant."""
        kept = ({key: to for key, to in event.set.items() if is_kept(*locate(self, key))} for event in self.events)
        return tuple(event.model_copy(update={"set": its}) for event, its in zip(self.events, kept, strict=True) if its)

    def impaired(self, max_power: Mapping[str, float]) -> Self:
        """The same plant with units derated until further notice.

        Parameters
        ----------
        max_power
            By unit, the most power that it can give or take. Zero means that it has tripped.
        """
        events = []
        for name, limit in max_power.items():
            if name not in self.units:
                raise ControlError(f"there is no unit {name!r}; the units are {', '.join(self.units)}")
            if 0 < limit < (least := getattr(self.units[name], "min_power", 0.0)):
                raise ControlError(
                    f"{name} cannot be derated to {limit:g}, which is below its least power of {least:g}"
                )
            what, key, value = ("Derating", "derated_to", limit) if limit else ("Trip", "available", False)
            events.append(Event(name=f"{what} of {name}"[:200], set={dotted_key(self, name, key): value}))
        return self.with_events(events) if events else self
