"""A wind or solar unit."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from control.fields import NonNegative, Positive
from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import REQUIREMENT, UPPER_LIMIT, EventKey


class Renewable(Unit):
    """A wind or solar unit. Without droop, its setpoint is a cap."""

    max_power: Positive
    """[power] The rating. Default: required."""
    droop: NonNegative = 0.0
    """[power] Share of an imbalance, relative to the other units. At 0, the setpoint is a cap."""
    shortfall_cost: NonNegative = 0.0
    """[money per hour and power²] On the square of the rating less the power used."""
    setpoint_cost: NonNegative = 0.0
    """[money per hour and power] On the setpoint, held within the unit's range."""
    reserve_share: NonNegative = 0.0
    """[share] Reserve to keep for the power that it gives. In a site file it is `reserve.wind` or `reserve.solar`
    unless given."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        **Unit.event_keys,
        "max_power": UPPER_LIMIT,
        "reserve_share": REQUIREMENT,
    }

    @property
    def droop_gain(self) -> float:
        return self.droop

    @property
    def traits(self) -> Traits:
        return Traits(
            rating=self.max_power,
            gain=self.droop,
            setpoint_cost=self.setpoint_cost,
            is_capped=True,
        )

    def offer(self, given: Given) -> Offer:
        available = np.minimum(np.maximum(given("power"), 0.0), given("max_power"))
        return Offer(
            0.0,
            available,
            price_above=-2 * self.shortfall_cost * self.max_power,
            fixed_cost=self.shortfall_cost * self.max_power**2,
            curvature=self.shortfall_cost,
            reserve_share=given("reserve_share"),
        )
