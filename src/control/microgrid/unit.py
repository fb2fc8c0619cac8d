"""What every kind of unit tells the plant, the rules and dynamic programming, which know no kinds.

Power is in the site's unit and positive when fed in; energy is in that unit times hours. Costs are per hour or per
unit of energy.
"""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from control.errors import ControlError
from control.fields import Description
from control.microgrid.events import Outage
from control.microgrid.varying import SERIES, Blend, EventKey, Profile

POWER_LIMITS = ("max_power", "max_charge", "max_discharge", "max_import", "max_export")

Values = float | np.ndarray

Given = Callable[[str], Values]
"""The values of one of the unit's keys at the times in question. The key `power` is a load's or renewable's series."""


class Quadratic(NamedTuple):
    """A rate per hour as a function of power."""

    constant: float
    linear: float
    quadratic: float

    def at(self, power: float) -> float:
        return self.constant + self.linear * power + self.quadratic * power**2


class Offer(NamedTuple):
    """The powers that a unit can hold at some time, and its prices then.

    Its cost per hour is `fixed_cost + price * power + curvature * power²`, with the price on that side of zero.
    """

    lowest: Values
    highest: Values
    price_below: Values = 0.0
    price_above: Values = 0.0
    net_inflow: Values = 0.0
    """Of a store: energy an hour that enters it, less what leaves it, other than through the bus."""
    fixed_cost: Values = 0.0
    curvature: Values = 0.0
    must_run: Values = 0.0
    """Of a generator: 1 or 0."""
    emergency_cost: Values = 0.0
    """Of a generator that is kept for emergencies: what optimisers charge for each hour that it runs. Else zero."""
    min_energy: Values = 0.0
    max_energy: Values = 0.0
    """A store that is beyond these limits goes no further, and is not forced back."""
    target_energy: Values = 0.0
    """What a store is to hold by the end of an event, all through that event. Else zero."""
    target_price: Values = 0.0
    """What optimisers charge for each unit of energy below the target at this step's end. Zero unless it is due."""
    reserve_share: Values = 0.0
    """Reserve to keep for each unit of its power."""
    spinning_reserve: Values = 0.0
    """This and the next two hold for the whole plant, and stand in the first member's offer."""
    cover_largest_unit: Values = 0.0
    least_generators: Values = 0.0
    """From `Conditions.least_generators`."""


class Traits(NamedTuple):
    """What is the same about a unit at all times."""

    rating: float = 0.0
    gain: float = 0.0
    """Its droop. A unit without any holds its setpoint until those with droop are at their limits."""
    setpoint_cost: float = 0.0
    is_capped: bool = False
    """Its setpoint is the most that it gives, and it is cut further only when nothing else can take a surplus."""
    is_firm: bool = False
    """What it could add counts as reserve."""
    may_trip: bool = False
    """Its loss is covered under `reserve_largest_unit`."""
    forms_grid: bool = False
    start_cost: float = 0.0
    stop_cost: float = 0.0
    """With the cost of the cool-down."""
    start_hours: float = 0.0
    warm_up_hours: float = 0.0
    warm_up_power: float = 0.0
    cool_down_hours: float = 0.0
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    fuel_constant: float = 0.0
    fuel_linear: float = 0.0
    fuel_quadratic: float = 0.0


class Unit(Description):
    """A kind gives `traits` and `offer`. Its block of the model is in `control/model`, in a file of its name."""

    bus: str | None = None
    """Where it is connected, if the site has lines."""
    outages: tuple[Outage, ...] = ()
    """Periods out of service, each with a `start`, an `end` or both. Loads have none."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        "available": EventKey(Blend.LEAST, bool, usual=1.0),
        "derated_to": EventKey(Blend.LEAST, usual=math.inf),
    }
    """The keys that events may set. `derated_to` caps each of its `POWER_LIMITS`, however that is given."""

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def offer(self, given: Given) -> Offer:
        """Outages aside, which the microgrid applies."""
        raise NotImplementedError

    def usual(self, key: str) -> Profile:
        """A key's value where no event sets it."""
        value = self.__dict__.get(key)
        return value if value is not None else self.event_keys[key].usual if key in self.event_keys else 0.0

    def check_setting(self, key: str, value: float) -> None:
        """Raise a `ValueError` if an event's value for a key does not go with the unit's other keys."""

    def derated(self, name: str, limit: float) -> Self:
        """A smaller unit, whose own limits of power are held to `limit` both ways. `name` is for the error's message.

        A limit that is a series stays as it is. `Microgrid.impaired` caps that too.
        """
        if limit < (least := getattr(self, "min_power", 0.0)):
            raise ControlError(f"{name} cannot be derated to {limit:g}, which is below its least power of {least:g}")
        capped = {
            key: {time: min(each, limit) for time, each in own.items()} if isinstance(own, dict) else min(own, limit)
            for key, own in self
            if key in (*POWER_LIMITS, "warm_up_power") and isinstance(own, float | dict)
        }
        return self.model_copy(update=capped)

    @property
    def follows_calendar(self) -> bool:
        """Whether it has outages or tables by time of day. `Microgrid.varies` knows of events too."""
        return bool(self.outages) or any(isinstance(value, dict) for _, value in self)

    @property
    def droop_gain(self) -> float:
        return 0.0

    @property
    def supply_cost(self) -> float | None:
        """What a unit of energy from it costs, if it can supply for any length of time."""
        return None

    @property
    def series_keys(self) -> list[str]:
        """Its keys that are measured and forecast."""
        return [key for key, value in self if key != "bus" and value == SERIES]
