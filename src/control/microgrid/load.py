"""A load."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import field_validator

from control.fields import NonNegative
from control.microgrid.events import Outage
from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import AMOUNT, REQUIREMENT, EventKey


class Load(Unit):
    """A demand that cannot be controlled."""

    reserve_share: NonNegative = 0.0
    """[share] Reserve to keep for this load. In a site file it is `reserve.load` unless given."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {"known_power": AMOUNT, "reserve_share": REQUIREMENT}

    @field_validator("outages")
    @classmethod
    def _none(cls, outages: tuple[Outage, ...]) -> tuple[Outage, ...]:
        if outages:
            raise ValueError("a load has no outages, since its history says what it drew; remove the key")
        return outages

    @property
    def traits(self) -> Traits:
        return Traits()

    def offer(self, given: Given) -> Offer:
        drawn = -given("power")
        return Offer(drawn, drawn, reserve_share=given("reserve_share"))
