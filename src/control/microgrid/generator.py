"""A generator: its range, fuel curve, costs and times."""

from collections.abc import Mapping
from datetime import timedelta
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from control.fields import HOUR, Duration, NonNegative, Positive, require_order
from control.microgrid.unit import Given, Offer, Quadratic, Traits, Unit
from control.microgrid.varying import AMOUNT, FLAG, LOWER_LIMIT, UPPER_LIMIT, EventKey

FUEL_FIT_TOLERANCE = 0.05


class Generator(Unit):
    """A unit that burns fuel and can be switched on and off."""

    max_power: Positive
    """[power] The rating."""
    min_power: NonNegative = 0.0
    """[power] Least power while running."""
    running_cost: NonNegative = 0.0
    """[money per hour on] What an hour of running costs, whatever the power."""
    energy_cost: NonNegative = 0.0
    """[money per energy] What each unit of energy that it gives costs."""
    quadratic_cost: NonNegative = 0.0
    """[money per hour and power²] On the square of its power."""
    start_cost: NonNegative = 0.0
    """[money] For each start."""
    stop_cost: NonNegative = 0.0
    """[money] For each stop."""
    fuel_curve: tuple[tuple[NonNegative, NonNegative], ...] = ()
    """[`[[power, litres per hour], ...]`] A convex parabola is fitted to the points. With one on every generator,
    reports give litres."""
    fuel_price: NonNegative | None = None
    """[money per litre] Goes with `fuel_curve`. Fuel adds to the other costs."""
    min_up_time: Duration = timedelta(0)
    """Least time on after a start."""
    min_down_time: Duration = timedelta(0)
    """Least time off after a stop."""
    start_time: Duration = timedelta(0)
    """From the order to start until it takes load. Meanwhile it costs what it does without load."""
    warm_up_time: Duration = timedelta(0)
    """For so long after it takes load, it gives at most `warm_up_power`."""
    warm_up_power: Positive | None = None
    """[power] The most that it gives while it warms up. Default: half of `max_power`, and at least `min_power`."""
    cool_down_time: Duration = timedelta(0)
    """After each stop it runs on for so long without load, which burns fuel and adds to its hour meter."""
    service_every: Positive | None = None
    """[running hours] The time between services."""
    last_service: NonNegative | None = None
    """[running hours] Its hour meter at the last service. Default: the last multiple of `service_every`."""
    running_hours: NonNegative = 0.0
    """[hours] Its hour meter at the start. Of like generators, the one that has run least starts first."""
    initially_on: bool = False
    """Whether it is running when a replay begins. Where its power is logged, the log decides."""
    must_run: bool = False
    """Always on."""
    available: bool = True
    """With `false`, always off."""
    emergency_only: bool = False
    """It starts only rather than let load be shed: a standby set, or [quiet hours](events.md#quiet-hours)."""
    droop: Positive | None = None
    """[power] Share of an imbalance, relative to the other units. Default: `max_power`."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        **Unit.event_keys,
        "must_run": FLAG,
        "emergency_only": FLAG,
        "max_power": UPPER_LIMIT,
        "min_power": LOWER_LIMIT,
        "fuel_price": AMOUNT,
        "running_cost": AMOUNT,
        "energy_cost": AMOUNT,
    }

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "min_power", "warm_up_power", "max_power")
        if self.warm_up_power is not None and not self.warm_up_time:
            raise ValueError("it has a warm_up_power but no warm_up_time; give one")
        if self.last_service is not None and self.service_every is None:
            raise ValueError("it has a last_service but no service_every; give the running hours between services")
        if self.must_run and not self.available:
            raise ValueError("must_run is true and available is false; a unit cannot be both")
        if self.must_run and self.emergency_only:
            raise ValueError("must_run and emergency_only are both true; a unit cannot be both")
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
    def stopping_cost(self) -> float:
        """Money for each stop, the cool-down included."""
        return self.stop_cost + self.cool_down_time / HOUR * self.cost_rate.constant

    @property
    def power_when_cold(self) -> float:
        """The most that it gives just after it takes load."""
        return (self.warm_up_power or max(self.max_power / 2, self.min_power)) if self.warm_up_time else self.max_power

    def hours_to_service(self, meter: float) -> float | None:
        """The running hours until its next service, at a reading of its hour meter; negative if that is overdue."""
        if self.service_every is None:
            return None
        if self.last_service is None:
            return self.service_every - meter % self.service_every
        return self.last_service + self.service_every - meter

    @property
    def full_load_cost(self) -> float:
        """Money per unit of energy at the rating."""
        return self.cost_rate.at(self.max_power) / self.max_power

    @property
    def supply_cost(self) -> float | None:
        return self.full_load_cost if self.available else None

    @property
    def traits(self) -> Traits:
        fuel = self.fuel_rate
        return Traits(
            rating=self.max_power,
            gain=self.droop_gain,
            is_firm=True,
            may_trip=True,
            start_cost=self.start_cost,
            stop_cost=self.stopping_cost,
            start_hours=self.start_time / HOUR,
            warm_up_hours=self.warm_up_time / HOUR,
            warm_up_power=self.power_when_cold,
            cool_down_hours=self.cool_down_time / HOUR,
            min_up_hours=self.min_up_time / HOUR,
            min_down_hours=self.min_down_time / HOUR,
            fuel_constant=fuel.constant,
            fuel_linear=fuel.linear,
            fuel_quadratic=fuel.quadratic,
        )

    def offer(self, given: Given) -> Offer:
        """What it can give once it runs."""
        highest, fuel, price = given("max_power"), self.fuel_rate, given("fuel_price")
        return Offer(
            np.minimum(given("min_power"), highest),
            highest,
            price_above=given("energy_cost") + price * fuel.linear,
            fixed_cost=given("running_cost") + price * fuel.constant,
            curvature=self.quadratic_cost + price * fuel.quadratic,
        )

    def check_setting(self, key: str, value: float) -> None:
        if key in ("max_power", "derated_to") and 0 < value < self.min_power:
            raise ValueError(f"it cannot be derated to {value:g}, which is below its least power of {self.min_power:g}")
        if key == "min_power" and value > self.max_power:
            raise ValueError(f"{value:g} is above its max_power of {self.max_power:g}")
        if key == "fuel_price" and not self.fuel_curve:
            raise ValueError("it has no fuel_curve; give it one, or set its energy_cost")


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
    scaled = np.linalg.lstsq(design, litres)[0]
    if scaled.min() < 1e-9 * scaled.max():
        from scipy.optimize import nnls  # It takes half a second to import, and few curves need it.

        scaled = nnls(design, litres)[0]
    miss = np.abs(design @ scaled - litres)
    if miss.max() > FUEL_FIT_TOLERANCE * litres.max():
        worst = int(miss.argmax())
        raise ValueError(
            f"fuel_curve is not close to a rising convex curve: the best one misses the point "
            f"[{power[worst]:g}, {litres[worst]:g}] by {miss[worst]:.3g} litres per hour; check the points"
        )
    return Quadratic(*np.pad(scaled / power.max() ** np.arange(terms), (0, 3 - terms)).tolist())
