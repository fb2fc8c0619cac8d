"""A whole microgrid."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Annotated, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import Field, model_validator

from control.errors import ControlError
from control.fields import HOUR, Description, Duration, NonNegative, Positive
from control.memo import once_for_each
from control.microgrid.conditions import Conditions
from control.microgrid.conflicts import check_conflicts
from control.microgrid.generator import Generator
from control.microgrid.link import Link
from control.microgrid.load import Load
from control.microgrid.network import Line, check_connected
from control.microgrid.outages import Outage
from control.microgrid.renewable import Renewable
from control.microgrid.sink import Sink
from control.microgrid.storage import Storage
from control.microgrid.unit import Unit

LOST_LOAD_FACTOR = 100.0
LIMIT_PRICE_SHARE = 0.9
SURPLUS_PRICE_SHARE = 0.1


class Units(Description):
    """The kinds that take setpoints, in the order that arrays hold them. A new kind is one more line at the end."""

    generators: dict[str, Generator] = Field(default_factory=dict)
    storage: dict[str, Storage] = Field(default_factory=dict)
    renewables: dict[str, Renewable] = Field(default_factory=dict)
    sinks: dict[str, Sink] = Field(default_factory=dict)
    links: dict[str, Link] = Field(default_factory=dict)


KINDS = tuple(Units.model_fields)


class Microgrid(Units):
    """Any number of units of each kind, by name, and the step at which they get a new plan."""

    step: Duration = timedelta(minutes=30)
    dispatch_step: Duration | None = None
    """How often a controller that reacts to readings may change its orders. It divides `step`, its default."""
    auto_start: bool = False
    """Whether the plant starts further generators by itself, rather than shed load."""
    loads: dict[str, Load] = Field(default_factory=dict)
    lines: dict[str, Line] = Field(default_factory=dict)
    lost_load_cost: Positive | None = None
    """Per unit of unserved energy; 100 times the dearest supply's cost unless given."""
    stored_energy_value: NonNegative | None = None
    """What energy that storage can deliver is worth at the end of a replay; the cheapest supply's cost unless given."""
    spinning_reserve: NonNegative = 0.0
    """Power that the running units must be able to add, besides the `reserve_share` of loads and renewables."""
    reserve_largest_unit: bool = False
    """Whether the reserve must also make up for the loss of any one generator or link."""
    min_generators_on: Annotated[int, Field(ge=0)] = 0
    """The least number that run, unless a unit that forms the grid is in service."""
    saturating_droop: bool = True
    """Whether units may be given setpoints beyond their limits, and hold at the limits by themselves."""
    timezone: str = "UTC"
    """The clock of outages and of values by time of day."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.step:
            raise ValueError("step is zero; it must be a positive duration")
        if self.dispatch_step is not None and (not self.dispatch_step or self.step % self.dispatch_step):
            raise ValueError(f"dispatch_step ({self.dispatch_step}) must divide step ({self.step})")
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"timezone {self.timezone!r} is not known; give a name such as 'Atlantic/Canary'"
            ) from None
        names = Counter(name for kind in (*KINDS, "loads", "lines") for name in getattr(self, kind))
        if repeated := [name for name, count in (names | Counter(self.series)).items() if count > 1]:
            raise ValueError(f"the name {repeated[0]!r} is used twice; names must be unique across kinds")
        check_connected(self.bus_of, self.lines)
        check_conflicts(self)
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
        return {name: unit for kind in KINDS for name, unit in getattr(self, kind).items()}

    @property
    def members(self) -> dict[str, Unit]:
        """The units, then the loads."""
        return self.units | self.loads

    @property
    def bus_of(self) -> dict[str, str | None]:
        return {name: unit.bus for name, unit in (self.loads | self.units).items()}

    @property
    def net_load_signs(self) -> np.ndarray:
        """`values @ net_load_signs` is load less available renewable power."""
        signs = [1.0] * len(self.loads) + [-1.0] * len(self.renewables)
        return np.array(signs + [0.0] * (len(self.series) - len(signs)))

    @property
    def like_generators(self) -> list[list[str]]:
        """The generators in groups that differ by nothing but their hour meters and outages."""
        groups: dict[Generator, list[str]] = {}
        for name, unit in self.generators.items():
            groups.setdefault(unit.model_copy(update={"running_hours": 0.0, "outages": ()}), []).append(name)
        return list(groups.values())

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
        if self.lost_load_cost is not None:
            return self.lost_load_cost
        costs = [unit.full_load_cost for unit in self.generators.values()]
        costs += [unit.supply_cost or 0.0 for unit in self.units.values()]
        return LOST_LOAD_FACTOR * (max(costs, default=0) or 1)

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

    def conditions(
        self, values: np.ndarray, times: np.ndarray | datetime | None = None, hours: float | None = None
    ) -> Conditions:
        """The units' keys where the series have these values, in steps of so many hours that start at these times."""
        return Conditions(self, values, None if times is None else np.asarray(times, "M8[s]"), hours or self.hours)

    def impaired(self, max_power: Mapping[str, float]) -> Self:
        """The plant with units derated to a power. Zero means that the unit has tripped, and is out until mended."""
        kinds = {kind: dict(getattr(self, kind)) for kind in KINDS}
        for name, limit in max_power.items():
            if name not in self.units:
                raise ControlError(f"there is no unit {name!r}; the units are {', '.join(self.units)}")
            units = next(units for units in kinds.values() if name in units)
            lasting = (Outage(start=datetime(1900, 1, 2)),)
            units[name] = (
                units[name].derated(name, limit) if limit else units[name].model_copy(update={"outages": lasting})
            )
        return self.model_copy(update=kinds)
