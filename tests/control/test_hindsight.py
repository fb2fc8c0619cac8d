import numpy as np
import pytest
import xarray as xr

from control import (
    ControlError,
    ControlSettings,
    Outlook,
    PowerLimits,
    Renewable,
    State,
    make_controller,
    solve_hindsight,
    summarise,
)
from control.loop import hindsight
from tests.control.plants import battery, generator, labelled, paper_grid, random_fan, true_cost, village

SITES = {
    "plain": village(),
    "two generators with minimum times": village(
        generators={
            "small": generator(min_power=10, max_power=40, running_cost=4, min_up_time="90min", quadratic_cost=1e-3),
            "large": generator(min_down_time="2h", stop_cost=1),
        }
    ),
    "wear and limits": village(
        storage={"battery": battery(wear_cost=0.03, quadratic_cost=2e-4, power_limits=PowerLimits(upper=[(0.5, 0)]))},
        renewables={"wind": Renewable(max_power=150, shortfall_cost=2e-4)},
    ),
    "no storage": village(storage={}),
}


def period(grid, seed, steps=16, load=60.0):
    values = random_fan(grid, np.random.default_rng(seed), 1, steps, load)[0]
    return values * np.where(grid.net_load_signs > 0, 1, np.linspace(0.1, 1, steps)[:, None])


def optimum(grid, values, state=None):
    settings = ControlSettings(horizon=len(values), discount=1, gap=1e-6, cost_tolerance=1e-4)
    decision = make_controller("prescient", grid, settings).decide(
        state or State.initial(grid), Outlook(values[None], actual=values)
    )
    return true_cost(grid, decision.plan)


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("seed", range(2))
def test_dynamic_programming_agrees_with_the_mixed_integer_optimum(site, seed):
    grid = SITES[site]
    values = period(grid, seed)
    results = solve_hindsight(grid, labelled(grid, values))
    figures = summarise(grid, results)
    assert results.attrs["method"] == "dynamic programming"
    assert figures["cost"] == pytest.approx(optimum(grid, values), rel=2e-3)
    assert figures["violations"] == 0
    assert figures["adjusted_bound"] <= figures["adjusted_cost"]


def test_a_minimum_time_that_began_earlier_is_kept():
    grid = village(generators={"diesel": generator(min_up_time="2h")})
    state = State({"battery": 100.0}, {"diesel": True}, {"diesel": 0.75})
    results = solve_hindsight(grid, labelled(grid, np.tile([50.0, 100.0], (5, 1))), state=state)
    assert results.on.values[:, 0].tolist() == [True, True, True, False, False]
    assert not results.violation.any()


def test_checkpoints_change_nothing(monkeypatch):
    grid = SITES["plain"]
    actual = labelled(grid, period(grid, 3))
    whole = solve_hindsight(grid, actual)
    monkeypatch.setattr("control.dynamic.known_future.BLOCK", 5)
    xr.testing.assert_identical(solve_hindsight(grid, actual).drop_vars("seconds"), whole.drop_vars("seconds"))


@pytest.mark.parametrize(("window", "slack"), [(96, 0.003), (8, 0.5)])
def test_two_storage_units_get_a_solution_with_a_proven_bound(monkeypatch, window, slack):
    monkeypatch.setattr(hindsight, "WINDOW", window)
    grid = village(storage={"one": battery(), "two": battery(max_energy=90, charge_efficiency=0.8)})
    values = period(grid, 1)
    figures, least = summarise(grid, solve_hindsight(grid, labelled(grid, values))), optimum(grid, values)
    assert (1 - slack) * least <= figures["bound"] <= least <= figures["cost"] + 1e-6 <= (1 + slack) * least


def test_a_line_that_binds_is_respected():
    grid = paper_grid(lost_load_cost=100)
    results = solve_hindsight(grid, labelled(grid, np.tile([2.1, 2.0], (4, 1))))
    assert results.attrs["method"] == "mixed-integer programming"
    assert np.abs(results.flow).max() == pytest.approx(1.3)


def test_a_gap_is_refused_with_its_dates():
    grid = village()
    with pytest.raises(ControlError, match="missing between 2024-01-01T00:30"):
        solve_hindsight(grid, labelled(grid, [[1, 1], [np.nan, 1]]))
