"""Loads, renewable units and generators.

Power is in the site's unit, energy in that unit times hours, and costs are per hour or per unit of energy.
"""

from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator
from scipy.optimize import nnls

from control.microgrid.fields import Description, Duration, NonNegative, Positive, require_order

FUEL_FIT_TOLERANCE = 0.05


class Quadratic(NamedTuple):
    """A rate per hour as a function of power."""

    constant: float
    linear: float
    quadratic: float

    def at(self, power: float) -> float:
        return self.constant + self.linear * power + self.quadratic * power**2


class Load(Description):
    """A demand that cannot be controlled."""

    bus: str | None = None


class Renewable(Description):
    """A wind or solar unit. Without droop, its setpoint is a cap."""

    max_power: Positive
    droop: NonNegative = 0.0
    bus: str | None = None
    shortfall_cost: NonNegative = 0.0
    """Per hour, times the square of the rating less the power used."""
    setpoint_cost: NonNegative = 0.0
    """Per hour, times the setpoint held within the unit's range."""

    @property
    def droop_gain(self) -> float:
        return self.droop


class Generator(Description):
    """A unit that burns fuel and can be switched on and off."""

    max_power: Positive
    min_power: NonNegative = 0.0
    running_cost: NonNegative = 0.0
    energy_cost: NonNegative = 0.0
    quadratic_cost: NonNegative = 0.0
    start_cost: NonNegative = 0.0
    stop_cost: NonNegative = 0.0
    fuel_curve: tuple[tuple[NonNegative, NonNegative], ...] = ()
    """Points of power and litres per hour, as on a data sheet."""
    fuel_price: NonNegative | None = None
    min_up_time: Duration = timedelta(0)
    min_down_time: Duration = timedelta(0)
    must_run: bool = False
    available: bool = True
    droop: Positive | None = None
    bus: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "min_power", "max_power")
        if self.must_run and not self.available:
            raise ValueError("must_run is true and available is false; a unit cannot be both")
        if bool(self.fuel_curve) != (self.fuel_price is not None):
            raise ValueError("fuel_curve and fuel_price go together; give both (the price may be 0) or neither")
        _fit_fuel_curve(self.fuel_curve)
        return self

    @property
    def droop_gain(self) -> float:
        return self.max_power if self.droop is None else self.droop

    @property
    def fuel_rate(self) -> Quadratic:
        """Litres per hour while running."""
        return _fit_fuel_curve(self.fuel_curve)

    @property
    def cost_rate(self) -> Quadratic:
        """Money per hour while running, fuel included."""
        fuel, price = self.fuel_rate, self.fuel_price or 0.0
        return Quadratic(
            self.running_cost + price * fuel.constant,
            self.energy_cost + price * fuel.linear,
            self.quadratic_cost + price * fuel.quadratic,
        )

    @property
    def full_load_cost(self) -> float:
        """Money per unit of energy at the rating."""
        return self.cost_rate.at(self.max_power) / self.max_power


@lru_cache(maxsize=256)
def _fit_fuel_curve(points: tuple[tuple[float, float], ...]) -> Quadratic:
    """The convex parabola nearest to the points, or the line through two."""
    if not points:
        return Quadratic(0.0, 0.0, 0.0)
    power, litres = np.array(points, dtype=float).T
    terms = min(len(set(power)), 3)
    if terms < 2:
        raise ValueError("fuel_curve needs at least two points [power, litres per hour] at different powers")
    design = np.vander(power / power.max(), terms, increasing=True)
    scaled = nnls(design, litres)[0]
    miss = np.abs(design @ scaled - litres)
    if miss.max() > FUEL_FIT_TOLERANCE * litres.max():
        worst = int(miss.argmax())
        raise ValueError(
            f"fuel_curve is not close to a rising convex curve: the best one misses the point "
            f"[{power[worst]:g}, {litres[worst]:g}] by {miss[worst]:.3g} litres per hour; check the points"
        )
    return Quadratic(*np.pad(scaled / power.max() ** np.arange(terms), (0, 3 - terms)).tolist())
