"""What one plant costs over the years under one control, and what it returns against the site as it is.

The log gives the first year. Later years differ by the load's growth and by faded storage. Their effect is measured
under the plant's rule, which is quick, at three loads and with new and worn-out storage, and is interpolated:

    totals(year) = totals(first year) + rule(load(year), fade(year)) - rule(first year)
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pipelines.site.investment import EconomicsTable
from pipelines.studies.economics import (
    Ageing,
    CashFlow,
    Payment,
    age_asset,
    asset_payments,
    counted_lost_load,
    discount_factors,
    growth,
    yearly_payments,
)
from pipelines.studies.intervals import Difference
from pipelines.studies.investment.candidates import Candidate, UnitAsset
from pipelines.studies.seasons import SeasonalWeights

OTHER_OPERATION = "Other operation"
LOST_LOAD = "Lost load and missed reserve"
MAX_BREAK_EVEN_FACTOR = 100.0
"""No price changes by more. A larger factor comes from dividing by a saving that is only rounding."""


class Control(NamedTuple):
    """A controller, with any keys of `[control]` that were tuned for it."""

    name: str
    keys: dict[str, Any]


def load_factors(economics: EconomicsTable) -> list[float]:
    """The loads at which the rule is replayed: those of the first, the middle and the last year."""
    factors = growth(economics.load_growth, economics.years)
    return sorted({float(factors[year]) for year in (0, len(factors) // 2, -1)})


def capacity_lost(assets: tuple[UnitAsset, ...]) -> dict[str, float]:
    """By store, the energy that it has lost when all of its cells are worn out."""
    lost: dict[str, float] = {}
    for asset in assets:
        if asset.unit and asset.fade * asset.capacity:
            lost[asset.unit] = lost.get(asset.unit, 0.0) + asset.fade * asset.capacity
    return lost


@dataclass(frozen=True, eq=False)
class Lifetime:
    """A plant under a control. `later` is the rule's yearly totals along `load` and `faded`, less its first year's."""

    candidate: Candidate
    control: Control
    days: xr.Dataset
    later: xr.Dataset
    weights: SeasonalWeights
    economics: EconomicsTable

    @cached_property
    def first_year(self) -> xr.Dataset:
        return weighted(self.days, self.weights.by_day)

    @cached_property
    def ageing(self) -> list[Ageing]:
        """Of each asset, by its use in a plant whose storage has not faded."""
        plant, totals = self.candidate.site, self._totals(np.zeros(self.economics.years))

        def use(unit: str | None) -> dict[str, np.ndarray]:
            if unit in plant.generator:
                return {"hours": totals["running_hours"].sel(generator=unit).values.clip(0)}
            if unit in plant.storage:
                return {
                    "cycles": totals["throughput"].sel(storage=unit).values.clip(0) / plant.storage[unit].full_energy
                }
            return {}

        return [age_asset(asset, use(asset.unit), self.economics.years) for asset in self.candidate.assets]

    @cached_property
    def years(self) -> xr.Dataset:
        """The totals of each year."""
        assets, lost = self.candidate.assets, np.zeros(self.economics.years)
        for asset, ageing in zip(assets, self.ageing, strict=True):
            lost += asset.fade * asset.capacity * ageing.worn_by_year
        return self._totals(lost / (sum(capacity_lost(assets).values()) or 1.0))

    def equipment_payments(self, *, bought_only: bool = False) -> list[Payment]:
        pairs = zip(self.candidate.assets, self.ageing, strict=True)
        chosen = [(asset, ageing) for asset, ageing in pairs if asset.price or not bought_only]
        return [payment for pair in chosen for payment in asset_payments(*pair, self.economics.years)]

    def wear_in_replacements(self, store: str) -> float:
        """The share of a store whose cells have a `life`. Their replacement is counted, so their `wear_cost` is not."""
        cells = [asset for asset in self.candidate.assets if asset.unit == store and asset.life]
        bought, owned = (max((a.capacity for a in cells if bool(a.price) is new), default=0) for new in (True, False))
        return min(1.0, (bought + owned) / self.candidate.site.storage[store].full_energy)

    def costs(self, base: Lifetime) -> CashFlow:
        """All that it pays. Lost load is judged against `base`."""
        years, plant, payments = self.years, self.candidate.site, self.equipment_payments()
        dearer = growth(self.economics.fuel_price_growth, self.economics.years)
        for name in plant.generator:
            payments += yearly_payments(dearer * years["fuel_cost"].sel(generator=name).values, name, "fuel")
            payments += yearly_payments(years["running_cost"].sel(generator=name).values, name, "operation")
        for name in plant.storage:
            wear = years["wear_cost"].sel(storage=name).values * (1 - self.wear_in_replacements(name))
            payments += yearly_payments(wear, name, "operation")
        of_units = (years["fuel_cost"] + years["running_cost"]).sum("generator") + years["wear_cost"].sum("storage")
        payments += yearly_payments((years["operating_cost"] - of_units).values, OTHER_OPERATION, "operation")
        own, of_base = (each.years["lost_load_cost"].values.clip(0) for each in (self, base))
        payments += yearly_payments(counted_lost_load(own, of_base, self.economics), LOST_LOAD, "lost_load")
        return CashFlow(payments, self.economics)

    def _totals(self, faded: np.ndarray) -> xr.Dataset:
        """By year, given how far the storage has faded in each, from 0 to 1."""
        wanted = {"load": growth(self.economics.load_growth, self.economics.years), "faded": faded}
        load, fade = (_interpolation(self.later[name], values) for name, values in wanted.items())
        return (self.first_year + (self.later * (load * fade)).sum(["load", "faded"])).transpose("year", ...)


def weighted(days: xr.Dataset, weights: np.ndarray) -> xr.Dataset:
    return (days * xr.DataArray(weights, dims="day")).sum("day")


def _interpolation(known: xr.DataArray, by_year: np.ndarray) -> xr.DataArray:
    """The weight (known, year) of each known point in a linear interpolation."""
    shares = [np.interp(by_year, known.values, point) for point in np.eye(known.size)]
    return xr.DataArray(shares, dims=(known.name, "year"))


@dataclass(frozen=True, eq=False)
class Appraisal:
    """A plant against the site as it is, both under the same kind of control."""

    own: Lifetime
    base: Lifetime

    @cached_property
    def costs(self) -> CashFlow:
        return self.own.costs(self.base)

    @cached_property
    def returns(self) -> CashFlow:
        return self.costs.saved_against(self.base.costs(self.base))

    def yearly(self, total: str) -> Difference:
        """How much less of one of the daily totals it has in the first year."""
        return self.own.weights.yearly(self._saved(total))

    @cached_property
    def net_present_value(self) -> Difference:
        """Its interval is the weather's. Each year is taken to be like the log, so their errors add up in full."""
        return self._with_interval(self.returns.present_value(), self._worth_by_day)

    def lead_over(self, other: Appraisal) -> Difference:
        """By how much its net present value is above another's, with the interval of that difference."""
        lead = self.net_present_value.mean - other.net_present_value.mean
        return self._with_interval(lead, self._worth_by_day - other._worth_by_day)

    @cached_property
    def _worth_by_day(self) -> np.ndarray:
        """The present value of each logged day's saving, if it came again every year."""
        economics = self.own.economics
        factors = discount_factors(economics) * growth(economics.load_growth, economics.years)
        for_dearer_fuel = factors @ (growth(economics.fuel_price_growth, economics.years) - 1)
        daily = factors.sum() * self._saved("operating_cost") + for_dearer_fuel * self._saved("fuel_cost")
        if self.returns.present_value("lost_load"):
            daily += factors.sum() * self._saved("lost_load_cost")
        return daily

    def _with_interval(self, value: float, daily: np.ndarray) -> Difference:
        mean, low, high, over = self.own.weights.yearly(daily)
        if low is None or high is None:
            return Difference(value)
        return Difference(value, value + low - mean, value + high - mean, over)

    @property
    def cost_of_energy(self) -> float | None:
        served = discount_factors(self.own.economics) @ self.own.years["served_energy"].values
        return self.costs.present_value() / served if served > 0 else None

    @property
    def fuel_saved(self) -> float:
        """The present value of the fuel that it saves: by so much its value rises if fuel costs twice as much."""
        return self.returns.present_value("fuel")

    @property
    def capital(self) -> float:
        """The present value of its purchases, with their replacements and salvage."""
        flow = CashFlow(self.own.equipment_payments(bought_only=True), self.own.economics)
        return flow.present_value("purchase", "replacement", "salvage")

    @property
    def break_even_price_factor(self) -> float | None:
        """The factor on the prices of its purchases at which its net present value is zero."""
        return _positive_root(self.net_present_value.mean, -self.capital)

    @property
    def break_even_fuel_factor(self) -> float | None:
        """The same for the price of fuel, with the plant run as it is at today's price."""
        return _positive_root(self.net_present_value.mean, self.fuel_saved)

    def _saved(self, total: str) -> np.ndarray:
        theirs, ours = (each.days[total].values for each in (self.base, self.own))
        return theirs.reshape(len(theirs), -1).sum(axis=1) - ours.reshape(len(ours), -1).sum(axis=1)


def _positive_root(value: float, slope: float) -> float | None:
    """The factor f above zero, if any, with value + (f - 1) * slope = 0."""
    return factor if slope and 0 < (factor := 1 - value / slope) <= MAX_BREAK_EVEN_FACTOR else None
