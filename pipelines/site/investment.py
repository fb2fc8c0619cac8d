"""The tables of a site file that `skerry invest` reads: `[economics]` and `[option.NAME]`."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from control.fields import Description, NonNegative, Positive
from pipelines.formats import counted
from pipelines.site.units import read_percentage

AS_IT_IS = "as-it-is"
"""The name under which the site without any change stands among the options."""
MAX_SIZES = 1000
MAX_PLAIN_RATE = 0.3
"""A larger number without a percent sign is more likely a percentage than a share."""
_MEASURES = {"year": "years", "y": "years", "hour": "hours", "h": "hours", "cycle": "cycles"}


def _share(given: object, largest_plain: float) -> object:
    if isinstance(given, str):
        if (share := read_percentage(given)) is None:
            raise ValueError(f'{given!r} is not a percentage; write it like "6%"')
        return share
    if isinstance(given, int | float) and not isinstance(given, bool) and abs(given) > largest_plain:
        raise ValueError(
            f'{given:g} would mean {100 * given:g} %; for a percentage, write "{given:g}%" with its quotes'
        )
    return given


Rate = Annotated[float, Field(gt=-0.5, le=1), BeforeValidator(lambda given: _share(given, MAX_PLAIN_RATE))]
Fade = Annotated[float, Field(ge=0, le=0.9), BeforeValidator(lambda given: _share(given, 0.9))]


def _amounts_of_use(given: object) -> object:
    """From `"12 years"` or `["15 years", "4000 cycles"]` to the amounts by measure."""
    if isinstance(given, Mapping):
        return given
    amounts = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, int | float) and not isinstance(item, bool) and item <= 100:
            item = f"{item} years"
        match = re.fullmatch(r"\s*(\d{1,3}(?:[, ]\d{3})+|\d+(?:\.\d+)?)\s*([a-z]+?)s?\s*", str(item).lower())
        if not match or match[2] not in _MEASURES:
            raise ValueError(f'{item!r} is not understood; write "12 years", "60000 hours" or "4000 cycles"')
        amounts[_MEASURES[match[2]]] = float(re.sub("[, ]", "", match[1]))
    return amounts


class Use(Description):
    """An amount of use, by any of three measures."""

    years: NonNegative | None = None
    """Calendar years."""
    hours: NonNegative | None = None
    """Running hours of a generator."""
    cycles: NonNegative | None = None
    """Full cycles of a store: the mean of the energy charged and discharged, divided by its capacity."""

    @property
    def given(self) -> dict[str, float]:
        return {measure: amount for measure, amount in self if amount is not None}

    def __str__(self) -> str:
        return " or ".join(f"{amount:,.10g} {measure}" for measure, amount in self.given.items())


class Equipment(Description):
    """What bought and owned equipment have in common."""

    name: Annotated[str, Field(min_length=1, max_length=200)]
    """What the report calls it."""
    unit: str | None = None
    """The unit of the plant that it is part of, whose hours or cycles wear it."""
    life: Annotated[Use, BeforeValidator(_amounts_of_use)] = Use()
    """Such as `"12 years"`, `"60000 hours"` or `["15 years", "4000 cycles"]`, whichever comes first."""
    upkeep: NonNegative = 0.0
    """Money a year."""
    fade: Fade = 0.0
    """For a store: the share of its capacity that is lost by the end of its life."""

    @model_validator(mode="after")
    def _check_life(self) -> Self:
        if not self.name.isprintable():
            raise ValueError(f"the name {self.name!r} holds a control character")
        if 0 in self.life.given.values():
            raise ValueError(f"{self.name!r} has a life of {self.life}; it must be above zero")
        if self.fade and not self.life.given:
            raise ValueError(f"{self.name!r} has a fade, which is reached at the end of its life; give it a `life`")
        return self


class OwnedEquipment(Equipment):
    """`economics.owned`: equipment that the plant has. It costs nothing now, but is kept up and replaced."""

    price: NonNegative
    """What it costs to replace."""
    age: Annotated[Use, BeforeValidator(_amounts_of_use)] = Use()
    """The use that it has had, written like `life`."""

    @model_validator(mode="after")
    def _check_age(self) -> Self:
        if others := self.age.given.keys() - self.life.given.keys():
            raise ValueError(f"{self.name!r} has an age in {min(others)}, but no `life` in {min(others)}")
        return self


def _listed_sizes(given: object) -> object:
    if not isinstance(given, Mapping):
        return given
    numbers = [given.get(key) for key in ("from", "to", "step")]
    if len(given) != 3 or not all(isinstance(number, int | float) and math.isfinite(number) for number in numbers):
        raise ValueError("write a list of sizes, or a range like { from = 500, to = 2000, step = 250 }")
    first, last, step = (float(given[key]) for key in ("from", "to", "step"))
    if step <= 0 or not 0 <= (last - first) / step < MAX_SIZES:
        raise ValueError(f"the range from {first:g} to {last:g} by {step:g} must hold from 1 to {MAX_SIZES:,} sizes")
    return [round(first + count * step, 9) for count in range(math.floor((last - first) / step + 1e-9) + 1)]


class Purchase(Equipment):
    """An entry of `option.NAME.buy`. With `sizes`, it is one dimension of a search."""

    price: NonNegative | None = None
    """What it costs to buy and install. With `sizes`, the part that does not depend on the size."""
    replacement_price: Positive | None = None
    """What each replacement costs, if not `price`. Only for a purchase without `sizes`."""
    sizes: Annotated[tuple[NonNegative, ...], BeforeValidator(_listed_sizes)] = ()
    """The values of `size_of` to try: a list, or `{ from = 500, to = 2000, step = 250 }`."""
    size_of: Annotated[tuple[str, ...], BeforeValidator(lambda keys: [keys] if isinstance(keys, str) else keys)] = ()
    """The key of the site file that is set to each size, or a list of keys of one unit."""
    price_per_size: NonNegative | None = None
    """Money for each kW or kWh beyond what the site has."""
    upkeep_per_size: NonNegative = 0.0
    """Money a year for each kW or kWh beyond what the site has."""

    @model_validator(mode="after")
    def _check_prices(self) -> Self:
        if self.size_of or self.sizes or self.price_per_size is not None or self.upkeep_per_size:
            for key, meaning in {
                "sizes": "the values to try",
                "size_of": 'the key that they are values of, such as "storage.battery.capacity"',
                "price_per_size": "the price of each kW or kWh that is added",
            }.items():
                if getattr(self, key) in (None, ()):
                    raise ValueError(f"{self.name!r} is priced by size, but has no `{key}`; give {meaning}")
            if self.replacement_price is not None:
                raise ValueError(f"{self.name!r} is priced by size, so it cannot have one `replacement_price`")
        elif self.price is None:
            raise ValueError(f"{self.name!r} has no `price`; give what it costs to buy and install, or 0")
        return self


class Option(Description):
    """`[option.NAME]`: a change to the plant, and what must be bought for it."""

    set: dict[str, Any] = Field(default_factory=dict)
    """Keys of the site file and their new values. A unit's table adds that unit, and `false` removes it."""
    buy: tuple[Purchase, ...]
    """The purchases. `[]` says that the change is free."""
    replaces: tuple[str, ...] = ()
    """Names from `economics.owned` that the option does away with."""

    @model_validator(mode="before")
    @classmethod
    def _has_a_price(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and table.keys() <= {"set", "replaces"}:
            raise ValueError(
                'it has no price; add one like buy = [{ name = "modules", price = 180000, life = "12 years" }], or '
                "buy = [] if it is free"
            )
        return table

    @field_validator("buy", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _check_purchases(self) -> Self:
        names = [item.name for item in self.buy]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"it buys {repeated[0]!r} twice; give each purchase its own name")
        if (count := math.prod(len(item.sizes) or 1 for item in self.buy)) > MAX_SIZES:
            raise ValueError(
                f"its sizes make {count:,} combinations, and the limit is {MAX_SIZES:,}; take larger steps"
            )
        return self


class EconomicsTable(Description):
    """`[economics]`: how money over the years is compared. Rates are real, that is, above inflation."""

    years: Annotated[int, Field(ge=1, le=100)] = 20
    """The years over which costs are counted."""
    discount_rate: Rate = 0.06
    """A sum that falls a year later is worth this much less."""
    fuel_price_growth: Rate = 0.0
    """The yearly rise in the price of fuel."""
    load_growth: Rate = 0.0
    """The yearly rise in every load."""
    credit_lost_load: bool = False
    """Whether serving load that the site as it is would shed earns `lost_load_cost`. Shedding more always costs it."""
    owned: tuple[OwnedEquipment, ...] = ()
    """Equipment that the plant has, and that wears out."""

    @property
    def in_words(self) -> str:
        """Such as "over 20 years at a discount rate of 6 %"."""
        return f"over {counted(self.years, 'year')} at a discount rate of {100 * self.discount_rate:.3g} %"
