"""Whether a dearer setting pays: its saving in a year, its payback time and its net present value."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pipelines.errors import PipelineError, suggest
from pipelines.site.investment import EconomicsTable
from pipelines.studies.economics import CashFlow, Payment, counted_lost_load, simple_payback, yearly_payments
from pipelines.studies.seasons import SeasonalWeights


class DailyCosts(NamedTuple):
    """By setting and day."""

    operation: np.ndarray
    lost_load: np.ndarray
    weights: SeasonalWeights


def check_prices(prices: Mapping[str, Sequence[Any]], values: Mapping[str, Sequence[Any]]) -> None:
    for key, listed in prices.items():
        if key not in values:
            raise PipelineError(f"There are prices for {key}, but no values. {suggest(key, values)}")
        if len(listed) != len(values[key]):
            raise PipelineError(
                f"{key} has {len(values[key])} values, but {len(listed)} prices. Give one price for each value, in "
                "the same order and without separators of thousands; what the plant already has costs 0."
            )
        for price in listed:
            if isinstance(price, bool) or not isinstance(price, int | float | np.number) or not math.isfinite(price):
                raise PipelineError(f"The price {price!r} for {key} is not a number.")


def with_payback(
    comparison: list[dict[str, Any]],
    daily: DailyCosts,
    values: Mapping[str, Sequence[Any]],
    prices: Mapping[str, Sequence[float]],
    economics: EconomicsTable,
) -> list[dict[str, Any]]:
    """Set each row against the one of least price that has the same values of the keys without a price."""
    groups: dict[str, list[int]] = {}
    rows = []
    for place, row in enumerate(comparison):
        settings = row["settings"]
        price = sum(listed[list(values[key]).index(settings[key])] for key, listed in prices.items())
        rows.append(row | {"price": float(price)})
        unpriced = [value for key, value in settings.items() if key not in prices]
        groups.setdefault(json.dumps(unpriced, default=str), []).append(place)
    for places in groups.values():
        base = min(places, key=lambda place: rows[place]["price"])
        yearly_cost = (daily.operation[base] + daily.lost_load[base]) @ daily.weights.by_day
        cost_of_base = -_net_present_value(rows[base]["price"], -yearly_cost, economics)
        for place in places:
            saving = daily.weights.yearly(_daily_saving(daily, place, base, economics), len(rows) - len(groups))
            outlay = rows[place]["price"] - rows[base]["price"]
            worth = [None if each is None else _net_present_value(outlay, each, economics) for each in saving[:3]]
            rows[place] |= {
                "baseline": rows[base]["settings"],
                "extra_price": outlay,
                "yearly_saving": saving._asdict(),
                "payback_years": simple_payback(outlay, saving.mean),
                "payback_years_low": simple_payback(outlay, saving.high),
                "payback_years_high": simple_payback(outlay, saving.low),
                "net_present_value": dict(zip(saving._fields, [*worth, saving.over], strict=True)),
                "net_present_cost": cost_of_base - _net_present_value(outlay, saving.mean, economics),
            }
    return rows


def _daily_saving(daily: DailyCosts, place: int, base: int, economics: EconomicsTable) -> np.ndarray:
    own, of_base = daily.lost_load[[place, base]] @ daily.weights.by_day
    is_counted = counted_lost_load(own, of_base, economics) != counted_lost_load(of_base, of_base, economics)
    costs = daily.operation + is_counted * daily.lost_load
    return costs[base] - costs[place]


def _net_present_value(outlay: float, yearly_saving: float, economics: EconomicsTable) -> float:
    """Of a purchase that lasts for the years of `economics`, and saves the same in each."""
    savings = yearly_payments(np.full(economics.years, yearly_saving), "", "operation")
    return CashFlow([Payment(0.0, -outlay, "", "purchase"), *savings], economics).present_value()
