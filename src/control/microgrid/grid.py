"""A whole microgrid."""

from collections import Counter
from datetime import timedelta
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from control.microgrid.fields import Description, Duration, NonNegative, Positive
from control.microgrid.network import Line, check_connected
from control.microgrid.storage import Storage
from control.microgrid.units import Generator, Load, Renewable

LOST_LOAD_FACTOR = 100.0
LIMIT_PRICE_SHARE = 0.9
SURPLUS_PRICE_SHARE = 0.1


class Microgrid(Description):
    """Any number of units of each kind, by name, and the step at which they get new setpoints."""

    step: Duration = timedelta(minutes=30)
    loads: dict[str, Load] = Field(default_factory=dict)
    renewables: dict[str, Renewable] = Field(default_factory=dict)
    generators: dict[str, Generator] = Field(default_factory=dict)
    storage: dict[str, Storage] = Field(default_factory=dict)
    lines: dict[str, Line] = Field(default_factory=dict)
    lost_load_cost: Positive | None = None
    """Per unit of unserved energy; 100 times the dearest generator's full-load cost unless given."""
    spinning_reserve: NonNegative = 0.0
    """Power that running generators and storage must be able to add for a whole step."""
    saturating_droop: bool = True
    """Whether units may be given setpoints beyond their limits, and hold at the limits by themselves."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.step:
            raise ValueError("step is zero; it must be a positive duration")
        names = Counter([*self.loads, *self.renewables, *self.generators, *self.storage, *self.lines])
        if repeated := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"the name {repeated[0]!r} is used twice; names must be unique across kinds")
        check_connected(self.bus_of, self.lines)
        for name, store in self.storage.items():
            steepest = 1 / store.discharge_efficiency + store.loss.linear
            steepest += 2 * store.loss.quadratic * store.max_discharge
            if any(slope * self.hours * steepest <= -1 for _, slope, _ in store.power_limits.signed):
                raise ValueError(f"a line in the power_limits of {name} falls too steeply with energy for this step")
        return self

    @property
    def hours(self) -> float:
        """The length of a step."""
        return self.step / timedelta(hours=1)

    @property
    def series(self) -> tuple[str, ...]:
        """The uncertain inputs in the order that arrays hold them: loads, then renewable units."""
        return (*self.loads, *self.renewables)

    @property
    def units(self) -> dict[str, Generator | Storage | Renewable]:
        """Everything that takes a setpoint."""
        return {**self.generators, **self.storage, **self.renewables}

    @property
    def bus_of(self) -> dict[str, str | None]:
        return {name: load.bus for name, load in self.loads.items()} | {n: u.bus for n, u in self.units.items()}

    @property
    def net_load_signs(self) -> np.ndarray:
        """`values @ net_load_signs` is load less available renewable power."""
        return np.array([1.0] * len(self.loads) + [-1.0] * len(self.renewables))

    @property
    def energy_price(self) -> float:
        """What a unit of stored energy is worth: the cheapest generator's full-load cost."""
        return min((unit.full_load_cost for unit in self.generators.values() if unit.available), default=0.0)

    @property
    def lost_load_price(self) -> float:
        if self.lost_load_cost is not None:
            return self.lost_load_cost
        return LOST_LOAD_FACTOR * (max((unit.full_load_cost for unit in self.generators.values()), default=0) or 1)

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
