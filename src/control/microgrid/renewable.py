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
    droop: NonNegative = 0.0
    shortfall_cost: NonNegative = 0.0
    """Per hour, times the square of the rating less the power used."""
    setpoint_cost: NonNegative = 0.0
    """Per hour, times the setpoint held within the unit's range."""
    reserve_share: NonNegative = 0.0
    """Reserve to keep for each unit of power that it gives."""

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
