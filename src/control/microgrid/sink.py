"""A sink."""

from control.fields import Positive
from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import Varying


class Sink(Unit):
    """A dump load, boiler or electrolyser. It takes any power up to its limit, and can be cut at once."""

    max_power: Positive
    value: Varying = 0.0
    """What a unit of energy is worth there, such as the heating oil that it saves. It is credited to the cost."""

    @property
    def traits(self) -> Traits:
        return Traits(rating=self.max_power, is_firm=True)

    def offer(self, given: Given) -> Offer:
        return Offer(-self.max_power, 0.0, given("value"))
