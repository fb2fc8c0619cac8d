"""Lifetime economics, for `invest` and for `sweep --price`.

With a discount rate r, a payment c at t years from the start has the present value c / (1 + r)^t. Purchases fall at
t = 0, each year's operation and upkeep at its end, a replacement at the moment when the equipment is worn out, and its
salvage at the end of the last year, N:

    net present cost = purchases + replacements + upkeep + operation - salvage, each at its present value
    salvage          = replacement price * the share of its life that is left at N
    cost of energy   = net present cost / present value of the energy served
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipelines.errors import PipelineError
from pipelines.site.investment import EconomicsTable

KINDS_OF_COST = ("purchase", "replacement", "upkeep", "fuel", "operation", "lost_load", "salvage")
MAX_REPLACEMENTS = 500
_SAME_MOMENT = 1e-9


class Payment(NamedTuple):
    time: float
    """In years from the start."""
    amount: float
    """Negative for an income."""
    component: str
    kind: str


@dataclass(frozen=True)
class Asset:
    """Equipment that is bought at the start for `price`, and again for `replacement_price` whenever it is worn out."""

    name: str
    price: float
    replacement_price: float
    upkeep: float = 0.0
    life: Mapping[str, float] = field(default_factory=dict)
    """By measure of use, the amount that wears it out. With none, it lasts to the end and is then worth nothing."""
    age: Mapping[str, float] = field(default_factory=dict)
    """By measure, the use that it has had at the start."""


class Ageing(NamedTuple):
    replacements: list[float]
    """When it is replaced, in years from the start."""
    worn_by_year: np.ndarray
    """The share of its life that it has used, on average over each year."""
    worn_at_end: float


def age_asset(asset: Asset, use: Mapping[str, np.ndarray], years: int) -> Ageing:
    """`use` gives each year's hours or cycles. The measure that first reaches its `life` ends it."""
    if not asset.life:
        return Ageing([], np.zeros(years), 1.0)
    ends = np.arange(years + 1.0)
    yearly = [(np.ones(years) if measure == "years" else use[measure]) / life for measure, life in asset.life.items()]
    # The lives that each measure has used up, by the end of each year
    used = np.hstack([np.zeros((len(yearly), 1)), np.cumsum(yearly, axis=1)])

    def used_by(time: float) -> np.ndarray:
        return np.array([np.interp(time, ends, row) for row in used])

    installed = [0.0]
    used_when_new = [-np.array([asset.age.get(measure, 0.0) / life for measure, life in asset.life.items()])]
    while (used[:, -1] - used_when_new[-1]).max() > 1 + _SAME_MOMENT:
        limits = zip(used, used_when_new[-1] + 1, strict=True)
        installed.append(min(float(np.interp(limit, row, ends)) for row, limit in limits if limit < row[-1]))
        used_when_new.append(used_by(installed[-1]))
        if len(installed) > MAX_REPLACEMENTS:
            raise PipelineError(f"{asset.name!r} would be replaced over {MAX_REPLACEMENTS} times. Check its `life`.")

    def worn_at(time: float) -> float:
        return float((used_by(time) - used_when_new[np.searchsorted(installed, time, "right") - 1]).max())

    by_month = np.reshape([worn_at((month + 0.5) / 12) for month in range(12 * years)], (years, 12))
    return Ageing(installed[1:], by_month.mean(axis=1), min(worn_at(years), 1.0))


def asset_payments(asset: Asset, ageing: Ageing, years: int) -> list[Payment]:
    return [
        Payment(0.0, asset.price, asset.name, "purchase"),
        *(Payment(time, asset.replacement_price, asset.name, "replacement") for time in ageing.replacements),
        *yearly_payments(np.full(years, asset.upkeep), asset.name, "upkeep"),
        Payment(years, -asset.replacement_price * (1 - ageing.worn_at_end), asset.name, "salvage"),
    ]


def yearly_payments(amounts: np.ndarray, component: str, kind: str) -> list[Payment]:
    return [Payment(year, amount, component, kind) for year, amount in enumerate(amounts.tolist(), start=1)]


def growth(rate: float, years: int) -> np.ndarray:
    """The factor of each year. The first is like the log."""
    return (1 + rate) ** np.arange(years)


def discount_factors(economics: EconomicsTable) -> np.ndarray:
    """Of the end of each year."""
    return (1 + economics.discount_rate) ** -np.arange(1.0, economics.years + 1)


class CashFlow:
    """Payments over the years. `option.saved_against(base)` is what an investment returns."""

    def __init__(self, payments: Iterable[Payment], economics: EconomicsTable) -> None:
        self._economics = economics
        table = pd.DataFrame([payment for payment in payments if payment.amount], columns=Payment._fields)
        self._table = table = table.astype({"time": float, "amount": float})
        table["present_value"] = table["amount"] / (1 + economics.discount_rate) ** table["time"]
        table["year"] = np.ceil(table["time"] - _SAME_MOMENT).astype(int)

    def saved_against(self, base: CashFlow) -> CashFlow:
        """What `base` pays and this does not. Here a positive amount is a gain."""
        theirs, ours = (flow._table[list(Payment._fields)].itertuples(index=False) for flow in (base, self))
        negated = (Payment(time, -amount, component, kind) for time, amount, component, kind in ours)
        return CashFlow([*(Payment(*row) for row in theirs), *negated], self._economics)

    def present_value(self, *kinds: str) -> float:
        """Of the given kinds of payment, or of all."""
        return float(self._table["present_value"][self._table["kind"].isin(kinds or KINDS_OF_COST)].sum())

    def by_component(self) -> pd.DataFrame:
        """Present values, with a row for each component and a column for each kind."""
        sums = self._table.groupby(["component", "kind"], sort=False)["present_value"].sum().unstack(fill_value=0.0)
        return sums.reindex(self._table["component"].unique(), columns=list(KINDS_OF_COST), fill_value=0.0)

    def by_year(self) -> pd.DataFrame:
        """From year 0: the amounts of each kind, their `total`, its `present_value`, and that `so_far`."""
        years = range(self._economics.years + 1)
        sums = self._table.groupby(["year", "kind"])["amount"].sum().unstack(fill_value=0.0)
        sums = sums.reindex(years, columns=list(KINDS_OF_COST), fill_value=0.0).astype(float)
        present = self._table.groupby("year")["present_value"].sum().reindex(years, fill_value=0.0)
        return sums.assign(total=sums.sum(axis=1), present_value=present, so_far=present.cumsum())

    def discounted_payback(self) -> float | None:
        """The years after which the present value so far stays at or above zero. None if it ends below."""
        so_far = self.by_year()["so_far"].to_numpy()
        if not (behind := np.flatnonzero(so_far < 0)).size:
            return 0.0
        if (last := int(behind[-1])) == self._economics.years:
            return None
        return last + float(so_far[last] / (so_far[last] - so_far[last + 1]))

    def rate_of_return(self) -> float | None:
        """The discount rate at which the present value is zero; of several, the nearest to zero. None if none is."""
        from scipy.optimize import brentq

        net = self._table.groupby("time")["amount"].sum()
        times, amounts = net.index.to_numpy(), net.to_numpy()

        def value(log_growth: float) -> float:
            return float(amounts @ np.exp(-log_growth * times))

        tried = np.linspace(math.log(0.01), math.log(100), 2001)
        signs = np.sign(np.exp(-np.outer(tried, times)) @ amounts)
        crossings = np.flatnonzero((signs[:-1] != signs[1:]) & (signs[:-1] != 0))
        rates = [math.expm1(brentq(value, tried[at], tried[at + 1], xtol=1e-14)) for at in crossings]
        return min(rates, key=abs, default=None)


def counted_lost_load(own: np.ndarray, of_base: np.ndarray, economics: EconomicsTable) -> np.ndarray:
    """The cost of lost load that a plant is charged, given its own and that of the plant it is compared with.

    A blackout of the simulated plant may be one that the real plant would have avoided, so by default preventing it
    earns nothing. More lost load is always charged, or a plant that serves less would seem to save fuel.
    """
    return own if economics.credit_lost_load else np.maximum(own - of_base, 0.0)


def simple_payback(price: float, yearly_saving: float | None) -> float | None:
    """In years, without interest. None if nothing is saved."""
    return price / yearly_saving if yearly_saving is not None and yearly_saving > 0 else None
