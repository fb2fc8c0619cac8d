"""A cable to another grid."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import PRICE, SERIES, Blend, EventKey, Varying, VaryingPrice, daily_mean, known_values


class Link(Unit):
    """A cable over which power is bought and sold."""

    max_import: Varying = 0.0
    """[power, varying] The most that it brings in."""
    max_export: Varying = 0.0
    """[power, varying] The most that it sends out, as a positive number."""
    import_price: VaryingPrice = 0.0
    """[money per energy, varying] Paid for energy bought. Default: required with `max_import`."""
    export_price: VaryingPrice = 0.0
    """[money per energy, varying] Earned for energy sold."""
    grid_forming: bool = True
    """The other grid holds voltage and frequency, so that all generators may stop."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        **Unit.event_keys,
        "max_import": EventKey(Blend.LEAST),
        "max_export": EventKey(Blend.LEAST),
        "import_price": PRICE,
        "export_price": PRICE,
    }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.max_import or self.max_export):
            raise ValueError("max_import and max_export are both 0, so it carries nothing; give one of them")
        if self.max_import and "import_price" not in self.model_fields_set:
            raise ValueError("it has a max_import but no import_price; give one, which may be 0")
        return self

    @property
    def supply_cost(self) -> float | None:
        """The day's mean price."""
        if not self.max_import or self.import_price == SERIES:
            return None
        price = self.import_price
        return max(float(daily_mean(price) if isinstance(price, dict) else price), 0.0)

    @property
    def traits(self) -> Traits:
        rating = max([*known_values(self.max_import), *known_values(self.max_export)], default=0.0)
        return Traits(rating=rating, is_firm=True, may_trip=True, forms_grid=self.grid_forming)

    def offer(self, given: Given) -> Offer:
        exported, imported = np.maximum(given("max_export"), 0.0), np.maximum(given("max_import"), 0.0)
        return Offer(-exported, imported, given("export_price"), given("import_price"))
