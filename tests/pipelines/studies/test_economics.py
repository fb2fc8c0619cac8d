"""Cash flows against numpy-financial and hand calculations, and a year from some of its days."""

from datetime import date

import numpy as np
import numpy_financial as npf
import pandas as pd
import pytest

from pipelines import PipelineError
from pipelines.site.investment import EconomicsTable
from pipelines.studies.economics import Asset, CashFlow, Payment, age_asset, asset_payments
from pipelines.studies.seasons import SeasonalWeights


def flow_of(amounts, rate=0.06):
    payments = [Payment(year, amount, "plant", "operation") for year, amount in enumerate(amounts)]
    return CashFlow(payments, EconomicsTable(years=len(amounts) - 1, discount_rate=f"{100 * rate:.6f}%"))


@pytest.mark.parametrize("seed", range(20))
def test_present_value_and_rate_of_return_are_those_of_numpy_financial(seed):
    rng = np.random.default_rng(seed)
    amounts, rate = np.append(-rng.uniform(50, 400), rng.uniform(5, 40, rng.integers(3, 30))), rng.integers(0, 15) / 100
    amounts[len(amounts) // 2] -= rng.uniform(0, 100)  # a replacement
    flow = flow_of(amounts, rate)
    assert flow.present_value() == pytest.approx(npf.npv(rate, amounts))
    assert flow.rate_of_return() == pytest.approx(npf.irr(amounts), abs=1e-8)


def test_what_only_costs_has_no_rate_of_return_and_never_pays_back():
    flow = flow_of([-100, -5, -5])
    assert flow.rate_of_return() is None and flow.discounted_payback() is None


def test_payback_is_the_last_time_that_the_sum_turns_positive():
    assert flow_of([-100, 55, 121], 0.1).discounted_payback() == pytest.approx(1.5)
    assert flow_of([-100, 150, -80, 60], 0).discounted_payback() == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("life", "age", "replacements", "worn"),
    [
        ({"years": 10}, {}, [10], 1),
        ({"years": 8}, {}, [8, 16], 0.5),
        ({"years": 8}, {"years": 6}, [2, 10, 18], 0.25),
        ({"years": 8}, {"years": 30}, [0, 8, 16], 0.5),
        ({"years": 15, "cycles": 1200}, {}, [11, 17], 0.5),  # 100 a year, and 200 from the tenth on
        ({"years": 7, "cycles": 1200}, {}, [7, 14], 1),
    ],
)
def test_the_first_limit_ends_a_life(life, age, replacements, worn):
    ageing = age_asset(Asset("cells", 1, 1, life=life, age=age), {"cycles": np.repeat([100.0, 200.0], 10)}, 20)
    assert ageing.replacements == pytest.approx(replacements) and ageing.worn_at_end == pytest.approx(worn)


def test_an_asset_is_bought_replaced_kept_up_and_salvaged():
    asset, economics = Asset("cells", 1000, 800, 10, {"years": 8}), EconomicsTable(years=10, discount_rate="5%")
    ageing = age_asset(asset, {}, 10)
    costs = CashFlow(asset_payments(asset, ageing, 10), economics).by_component().loc["cells"]
    by_hand = [1000, 800 / 1.05**8, -npf.pv(0.05, 10, 10), -600 / 1.05**10]
    assert costs[["purchase", "replacement", "upkeep", "salvage"]].tolist() == pytest.approx(by_hand)
    assert ageing.worn_by_year[[0, 7, 8]] == pytest.approx([0.5 / 8, 7.5 / 8, 0.5 / 8])


def test_a_life_in_the_wrong_measure_is_refused():
    with pytest.raises(PipelineError, match="Check its `life`"):
        age_asset(Asset("engine", 1, 1, life={"hours": 15}), {"hours": np.full(20, 5000.0)}, 20)


def days(first, last):
    return list(pd.date_range(first, last).date)


def test_a_whole_year_has_equal_weights():
    weights = SeasonalWeights(days("2021-03-10", "2022-03-09"))
    assert weights.by_day == pytest.approx(np.ones(365)) and not weights.guessed_months


def test_a_log_that_is_mostly_summer_is_no_year_of_summers():
    logged = [*days("2021-01-01", "2021-01-31"), *days("2021-04-01", "2021-10-31")]
    sun = np.array([1 - np.cos(2 * np.pi * (day - date(2020, 12, 21)).days / 365) for day in logged])
    weights = SeasonalWeights(logged)
    assert weights.guessed_months == ["February", "March", "November", "December"]
    assert 0 < weights.yearly(sun).mean - 365 < (365 * sun.mean() - 365) / 4


def test_the_interval_of_a_year_holds_the_truth_about_as_often_as_it_claims():
    weights, rng = (
        SeasonalWeights([*days("2021-01-01", "2021-01-20"), *days("2021-05-01", "2021-08-31")]),
        np.random.default_rng(0),
    )
    years = [weights.yearly(rng.normal(10, 4, len(weights.by_day))) for _ in range(400)]
    assert 0.88 < np.mean([year.low < 3650 < year.high for year in years]) < 0.99
