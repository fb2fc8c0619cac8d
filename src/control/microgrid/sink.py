"""A sink."""

from collections.abc import Mapping
from typing import ClassVar

from control.fields import Positive
from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import AMOUNT, UPPER_LIMIT, EventKey, Varying


class Sink(Unit):
    """A dump load, boiler or electrolyser. It takes any power up to its limit, and can be cut at once."""

    max_power: Positive
    """[power] The most that it takes."""
    value: Varying = 0.0
    """[money per energy, varying] What the energy is worth there, such as the heating oil that it saves. It is
    credited to the cost."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {**Unit.event_keys, "max_power": UPPER_LIMIT, "value": AMOUNT}

    @property
    def traits(self) -> Traits:
        return Traits(rating=self.max_power, is_firm=True)

    def offer(self, given: Given) -> Offer:
        return Offer(-given("max_power"), 0.0, given("value"))
