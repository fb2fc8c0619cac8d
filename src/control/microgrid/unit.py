"""What every kind of unit tells the plant, the rules and dynamic programming, which know no kinds.

Power is in the site's unit and positive when fed in; energy is in that unit times hours. Costs are per hour or per
unit of energy.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from control.errors import ControlError
from control.fields import Description
from control.microgrid.outages import Outage
from control.microgrid.varying import SERIES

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

    Its cost per hour is `constant + price * power + curvature * power²`, with the price on that side of zero.
    """

    lowest: Values
    highest: Values
    price_below: Values = 0.0
    price_above: Values = 0.0
    net_inflow: Values = 0.0
    """Of a store: energy an hour that enters it, less what leaves it, other than through the bus."""


class Traits(NamedTuple):
    """What is the same about a unit at all times."""

    rating: float = 0.0
    gain: float = 0.0
    """Its droop. A unit without any holds its setpoint until those with droop are at their limits."""
    constant: float = 0.0
    curvature: float = 0.0
    setpoint_cost: float = 0.0
    is_capped: bool = False
    """Its setpoint is the most that it gives, and it is cut further only when nothing else can take a surplus."""
    is_firm: bool = False
    """What it could add counts as reserve."""
    reserve_share: float = 0.0
    may_trip: bool = False
    """Its loss is covered under `reserve_largest_unit`."""
    forms_grid: bool = False
    start_cost: float = 0.0
    stop_cost: float = 0.0
    start_hours: float = 0.0
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    must_run: bool = False
    fuel_constant: float = 0.0
    fuel_linear: float = 0.0
    fuel_quadratic: float = 0.0


class Unit(Description):
    """A kind gives `traits` and `offer`. Its block of the model is in `model.py`, beside its description."""

    bus: str | None = None
    outages: tuple[Outage, ...] = ()

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def offer(self, given: Given) -> Offer:
        """Outages aside, which the microgrid applies."""
        raise NotImplementedError

    def derated(self, name: str, limit: float) -> Self:
        """The unit with its power held to the limit, both ways."""
        if limit < (least := getattr(self, "min_power", 0.0)):
            raise ControlError(f"{name} cannot be derated to {limit:g}, which is below its least power of {least:g}")
        keys = [key for key in POWER_LIMITS if isinstance(getattr(self, key, None), float)]
        return self.model_copy(update={key: min(getattr(self, key), limit) for key in keys})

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

    @property
    def follows_calendar(self) -> bool:
        return bool(self.outages) or any(isinstance(value, dict) for _, value in self)
