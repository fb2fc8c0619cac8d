"""A store: its limits, losses and costs."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from control.fields import Description, Efficiency, NonNegative, Positive, require_order
from control.microgrid.unit import Given, Offer, Traits, Unit
from control.microgrid.varying import AMOUNT, LOWER_LIMIT, REQUIREMENT, UPPER_LIMIT, EventKey, Varying


class ConversionLoss(Description):
    """Power lost inside the unit: `quadratic p² + linear p + constant` (Gholami and Pisano 2022, eq. 12)."""

    quadratic: NonNegative = 0.0
    """[1/power] Times the square of the power."""
    linear: float = 0.0
    """[share] Times the power, which is negative while charging."""
    constant: NonNegative = 0.0
    """[power] Lost at all times."""


class PowerLimits(Description):
    """Lines `[slope, intercept]` in stored energy that bound the power (Gomez Anccas et al. 2025, eq. 5)."""

    upper: tuple[tuple[float, float], ...] = ()
    """[1/h and power] Lines that the power stays below."""
    lower: tuple[tuple[float, float], ...] = ()
    """[1/h and power] Lines that the power stays above. Charging is negative."""

    @property
    def signed(self) -> list[tuple[int, float, float]]:
        """Each line as `(side, slope, intercept)`, meaning `side * (slope * energy + intercept - power) >= 0`."""
        return [(1, *line) for line in self.upper] + [(-1, *line) for line in self.lower]


class Storage(Unit):
    """A battery, a reservoir, or a tank whose filling can wait."""

    max_charge: NonNegative
    """[power] The most that it takes, as a positive number. It is 0 for a reservoir without a pump."""
    max_discharge: NonNegative
    """[power] The most that it gives. It is 0 for a tank."""
    max_energy: Positive
    """[energy] The most that it may hold."""
    min_energy: NonNegative = 0.0
    """[energy] The least that it may hold."""
    initial_energy: NonNegative | None = None
    """[energy] Where a replay starts. Default: half-way between the limits."""
    inflow: Varying = 0.0
    """[power, varying] Energy an hour that enters by itself, as a river does. What finds no room is spilled."""
    outflow: Varying = 0.0
    """[power, varying] Energy an hour that is drawn from it, as from a water tank. What it cannot give is unserved
    load."""
    grid_forming: bool = False
    """It can hold voltage and frequency alone, so that all generators may stop."""
    charge_efficiency: Efficiency = 1.0
    """[share] Of the energy taken, what is stored."""
    discharge_efficiency: Efficiency = 1.0
    """[share] Of the energy drawn down, what is delivered."""
    self_discharge: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """[share per hour] Of the stored energy."""
    loss: ConversionLoss = ConversionLoss()
    """[table] Power lost at power p: `quadratic` p² + `linear` p + `constant`, in 1/power, 1 and power; each 0 unless
    given."""
    power_limits: PowerLimits = PowerLimits()
    """[table] `upper` and `lower`, each a list of lines `[slope, intercept]` in 1/h and power. Power stays below, or
    above, the slope times the stored energy, plus the intercept."""
    wear_cost: NonNegative = 0.0
    """[money per energy] On energy discharged."""
    energy_cost: NonNegative = 0.0
    """[money per energy] On energy discharged, and credited on energy charged."""
    quadratic_cost: NonNegative = 0.0
    """[money per hour and power²] On the square of its power."""
    preferred_min_energy: NonNegative | None = None
    """[energy] The bottom of a band to stay in. Default: `min_energy`."""
    preferred_max_energy: NonNegative | None = None
    """[energy] The top of that band. Default: `max_energy`."""
    band_cost: NonNegative = 0.0
    """[money per hour and energy] On the energy outside that band."""
    droop: Positive | None = None
    """[power] Share of an imbalance, relative to the other units. Default: the larger power limit."""

    event_keys: ClassVar[Mapping[str, EventKey]] = {
        **Unit.event_keys,
        "target_energy": REQUIREMENT,
        "max_charge": UPPER_LIMIT,
        "max_discharge": UPPER_LIMIT,
        "max_energy": UPPER_LIMIT,
        "min_energy": LOWER_LIMIT,
        "inflow": AMOUNT,
        "outflow": AMOUNT,
        "wear_cost": AMOUNT,
        "energy_cost": AMOUNT,
    }

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "min_energy", "initial_energy", "max_energy")
        require_order(self, "min_energy", "preferred_min_energy", "preferred_max_energy", "max_energy")
        if not self.max_discharge and not (self.max_charge and self.outflow):
            raise ValueError("max_discharge is 0, which suits only a tank; give it a max_charge and an outflow")
        if self.min_energy == self.max_energy:
            raise ValueError(f"min_energy equals max_energy ({self.max_energy:g}), so nothing can be stored")
        if self.charge_efficiency + self.loss.linear <= 2 * self.loss.quadratic * self.max_charge:
            raise ValueError("loss is so steep that charging harder would store less; check its units")
        for side, slope, intercept in self.power_limits.signed:
            for energy in (self.min_energy, self.max_energy):
                if side * (slope * energy + intercept) < -1e-9 * self.rating:
                    raise ValueError(
                        f"the line [{slope:g}, {intercept:g}] of power_limits forbids zero power at an energy of "
                        f"{energy:g}; upper lines must stay at or above zero, and lower lines at or below"
                    )
        return self

    @property
    def droop_gain(self) -> float:
        return self.rating if self.droop is None else self.droop

    @property
    def rating(self) -> float:
        return max(self.max_charge, self.max_discharge)

    @property
    def usable_energy(self) -> float:
        return self.max_energy - self.min_energy

    @property
    def has_flows(self) -> bool:
        return bool(self.inflow or self.outflow)

    @property
    def power_per_energy(self) -> float:
        """What a unit of stored energy stands for at the bus: what it delivers or, in a tank, what it takes."""
        return self.discharge_efficiency if self.max_discharge else 1 / self.charge_efficiency

    @property
    def preferred_band(self) -> tuple[float, float]:
        low, high = self.preferred_min_energy, self.preferred_max_energy
        return self.min_energy if low is None else low, self.max_energy if high is None else high

    @property
    def traits(self) -> Traits:
        return Traits(
            rating=self.max_discharge or self.max_charge,
            gain=self.droop_gain,
            is_firm=True,
            forms_grid=self.grid_forming,
        )

    def offer(self, given: Given) -> Offer:
        """The converter's range. The stored energy narrows it, as `storage_physics.py` works out."""
        return Offer(
            -given("max_charge"),
            given("max_discharge"),
            price_below=given("energy_cost"),
            price_above=given("energy_cost") + given("wear_cost"),
            net_inflow=given("inflow") - given("outflow"),
            curvature=self.quadratic_cost,
            min_energy=given("min_energy"),
            max_energy=given("max_energy"),
        )

    def check_setting(self, key: str, value: float) -> None:
        if key.endswith("_energy") and not self.min_energy <= value <= self.max_energy:
            raise ValueError(
                f"{value:g} cannot be met: the store holds from {self.min_energy:g} to {self.max_energy:g}"
            )
        if key in ("inflow", "outflow") and not getattr(self, key):
            raise ValueError(f"the store has no {key} at other times; give it one, however small")
