from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from control import (
    ControlError,
    ControlSettings,
    ConversionLoss,
    Line,
    Link,
    Load,
    Microgrid,
    Outlook,
    PowerLimits,
    Renewable,
    State,
    Storage,
    make_controller,
    replay,
    solve_hindsight,
    summarise,
)
from control.compiled import interpreted
from control.hindsight import backward
from control.hindsight.known import KnownPeriod
from control.loop import hindsight
from tests.control.plain_model import plain_optimum, random_plant
from tests.control.plants import (
    battery,
    generator,
    labelled,
    noisy_outlooks,
    paper_grid,
    random_fan,
    true_cost,
    village,
)

EXACT = ControlSettings(gap=1e-6, cost_tolerance=1e-4)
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
    "limits at both ends": village(
        storage={"battery": battery(inflow=3, power_limits=PowerLimits(upper=[(0.5, 0)], lower=[(0.4, -85)]))}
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
def test_dynamic_programming_agrees_with_the_mixed_integer_optimum(monkeypatch, site, seed):
    monkeypatch.setattr(hindsight, "WINDOW", 0)
    slack = 0.03 if "limits" in site else 1e-3  # Limits that depend on the energy are seen in bands.
    grid = SITES[site]
    values = period(grid, seed)
    results = solve_hindsight(grid, labelled(grid, values))
    figures = summarise(grid, results)
    assert results.attrs["method"] == "dynamic programming"
    assert figures["cost"] == pytest.approx(optimum(grid, values), rel=slack)
    assert (1 - 2 * slack) * figures["cost"] <= figures["bound"] <= optimum(grid, values) + 1e-6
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
    actual = labelled(grid, np.vstack([period(grid, seed, 70) for seed in range(4)]))
    whole = solve_hindsight(grid, actual)
    monkeypatch.setattr("control.hindsight.recursion.BLOCK_POINTS", 1)
    in_blocks = solve_hindsight(grid, actual)
    xr.testing.assert_allclose(in_blocks.drop_vars("seconds"), whole.drop_vars("seconds"), rtol=1e-5, atol=1e-6)


def test_a_band_needs_only_the_part_of_the_cost_to_go_that_it_can_reach(monkeypatch):
    grid = SITES["limits at both ends"]
    problem = KnownPeriod(grid, period(grid, 0), State.initial(grid), 1e-3).view(0, True)
    energies = np.linspace(*problem.stores[["min_energy", "max_energy"]][0].item(), 40)
    after = np.column_stack([energies, np.random.default_rng(0).uniform(0, 30, len(energies))])
    curve = np.array([[-40.0, 14.0], [0.0, 8.0], [30.0, 5.0]])
    with interpreted():
        quick = backward._through_bands(problem, 0, curve, after)
        monkeypatch.setattr(backward, "_exact_between", lambda f, low, high: f)
        whole = backward._through_bands(problem, 0, curve, after)
    everywhere = np.linspace(energies[0], energies[-1], 997)
    assert np.interp(everywhere, *quick.T) == pytest.approx(np.interp(everywhere, *whole.T), abs=1e-6)


def test_no_further_operation_is_sought_once_one_is_within_the_gap(monkeypatch):
    grid, runs, run = SITES["limits at both ends"], [], hindsight._run
    monkeypatch.setattr(hindsight, "WINDOW", 0)
    monkeypatch.setattr(hindsight, "_run", lambda *given: runs.append(given) or run(*given))
    for gap, tried in ((0.1, 1), (1e-9, 2)):
        runs.clear()
        solve_hindsight(grid, labelled(grid, period(grid, 0)), ControlSettings(gap=gap))
        assert len(runs) == tried


def test_simpler_functions_still_give_a_bound(monkeypatch):
    grid = SITES["two generators with minimum times"]
    actual = labelled(grid, period(grid, 3, 120))
    exact = solve_hindsight(grid, actual)
    monkeypatch.setattr("control.hindsight.recursion.POINTS", (8, 8))
    assert 0 < solve_hindsight(grid, actual).bound < exact.bound


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_of_every_kind_match_a_plain_model(monkeypatch, seed):
    grid, state, values = random_plant(seed)
    least, adjusted = (plain_optimum(grid, state, values, prices) for prices in (None, grid.stored_energy_prices))
    # Without a window, there is only the dynamic programme that long periods get.
    for window, slack in ((96, 2e-4), (0, 0.02)):
        monkeypatch.setattr(hindsight, "WINDOW", window)
        figures = summarise(grid, solve_hindsight(grid, labelled(grid, values), EXACT, state), state)
        penalty = grid.limit_price * figures["reserve_shortfall"]
        assert figures["cost"] + penalty == pytest.approx(least, abs=slack * (abs(least) + 10))
        assert figures["bound"] + penalty <= least + 1e-4
        assert figures["adjusted_bound"] + penalty <= adjusted + 1e-4
        assert figures["violations"] == 0
        if window:
            assert figures["adjusted_bound"] + penalty == pytest.approx(adjusted, rel=1e-3, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_no_controller_is_below_it(seed):
    """At two speeds, with a plant that is finer still, starts within its steps, and stores that lose energy."""
    rng = np.random.default_rng(seed)
    grid, state, values = random_plant(seed, 12, timed=False)
    losses = {"self_discharge": 0.01, "loss": ConversionLoss(quadratic=1e-3, constant=0.3)} if seed % 2 else {}
    start_time = timedelta(seconds=20 if seed in (1, 4) else 120)
    changes = {
        "generators": {n: u.model_copy(update={"start_time": start_time}) for n, u in grid.generators.items()},
        "storage": {name: unit.model_copy(update=losses) for name, unit in grid.storage.items()},
        "loads": {"load": Load(bus="town")},
        "renewables": {"wind": Renewable(max_power=160, bus="hill")},
    }
    grid = grid.model_copy(update=changes | {"spinning_reserve": 0, "reserve_largest_unit": False})
    grid = grid.model_copy(update={"dispatch_step": timedelta(minutes=10), "auto_start": seed < 4})
    actual = labelled(grid, values[:, None] * rng.uniform(0.85, 1.15, (len(values), 6, values.shape[1])))
    results = solve_hindsight(grid, actual, state=state)
    least = summarise(grid, results, state)
    assert results.sizes["time"] == 3 * len(values)
    assert least["bound"] <= least["cost"] and least["violations"] == 0
    for name in ("load-following", "cycle-charging", "prescient", "stochastic"):
        controller = make_controller(name, grid, ControlSettings(horizon=6 if name == "prescient" else None, gap=0.01))
        figures = summarise(grid, replay(grid, controller, actual, noisy_outlooks(grid, values, rng), state), state)
        assert figures["cost"] >= least["bound"] and figures["adjusted_cost"] >= least["adjusted_bound"]


def test_a_start_is_ordered_in_time_for_a_lull_within_a_step():
    grid = village(storage={}, generators={"diesel": generator(start_time="5min")}, dispatch_step="10min")
    values = np.tile([50.0, 100.0], (2, 3, 1))
    values[1, 1, 1] = 0
    results = solve_hindsight(grid, labelled(grid, values))
    assert results.power.sel(unit="diesel").values == pytest.approx([0, 0, 0, 0, 50, 0])
    assert results.starts.values[:, 0].tolist() == [0, 0, 0, 1, 0, 0]
    assert summarise(grid, results)["cost"] == pytest.approx(4 + 9 / 4 + 0.3 * 50 / 6)
    assert results.bound == pytest.approx(4 + 9 / 4 + 0.3 * 50 / 6)


def test_a_start_of_seconds_loses_only_seconds_of_load():
    grid = village(storage={}, generators={"diesel": generator(start_time="10s")})
    figures = summarise(
        grid, solve_hindsight(grid, labelled(grid, np.tile([50.0, 0], (4, 1))), state=State.initial(grid))
    )
    assert figures["unserved_energy"] == pytest.approx(50 / 360)
    assert 0.85 * figures["cost"] < figures["bound"] <= figures["cost"]


def test_a_large_fleet_gets_an_operation_and_a_bound():
    sizes = np.linspace(10, 48, 20)
    fleet = {
        f"g{size:g}": generator(
            min_power=size / 3, max_power=size, running_cost=size / 10, min_up_time="1h", start_cost=size / 25
        )
        for size in sizes
    }
    grid = village(generators=fleet)
    figures = summarise(grid, solve_hindsight(grid, labelled(grid, period(grid, 0, 100, 300.0))))
    assert 0.97 * figures["cost"] < figures["bound"] < figures["cost"]
    assert figures["violations"] == figures["unserved_energy"] == 0


def test_a_radial_line_is_kept_even_where_an_overload_would_save_a_start():
    grid = village(
        loads={"load": Load(bus="town")},
        renewables={"wind": Renewable(max_power=150, bus="hill")},
        generators={"diesel": generator(bus="town")},
        storage={},
        lines={"line": Line(from_bus="hill", to_bus="town", max_power=50)},
    )
    results = solve_hindsight(grid, labelled(grid, [[40.0, 100], [50.1, 100]]))
    assert results.on.values[:, 0].tolist() == [False, True]
    assert not results.violation.any()


def test_a_time_out_is_reported_and_the_operation_found_before_it_stands():
    grid = village(storage={"one": battery(), "two": battery(max_energy=90, charge_efficiency=0.8)})
    results = solve_hindsight(grid, labelled(grid, period(grid, 1)), ControlSettings(time_limit=1e-9))
    figures = summarise(grid, results)
    assert figures["time_outs"] == 1 and results.attrs["method"] == "dynamic programming"
    assert figures["bound"] <= optimum(grid, period(grid, 1)) <= figures["cost"] + 1e-6


def test_the_house_on_the_grid_costs_what_its_benchmark_publishes(shared):
    data = pd.read_csv(shared / "data" / "solarhome_30min.csv.gz", index_col=0, parse_dates=True)
    data = data.loc["2011-11-29":].iloc[: 30 * 48]
    grid = Microgrid(
        loads={"house": Load()},
        renewables={"roof": Renewable(max_power=10)},
        storage={"battery": Storage(max_charge=100, max_discharge=100, max_energy=8, initial_energy=4)},
        links={"grid": Link(max_import=3, import_price={"00:00": 0.1, "06:00": 0.2})},
    )
    figures = summarise(grid, solve_hindsight(grid, labelled(grid, data.to_numpy())))
    assert figures["cost"] / 30 == pytest.approx(0.3537, abs=5e-5)


@pytest.mark.parametrize("window", [96, 6])
def test_a_line_of_a_mesh_is_respected(monkeypatch, window):
    monkeypatch.setattr(hindsight, "WINDOW", window)
    grid = paper_grid(lost_load_cost=100)
    values = np.array([[0.5, 2.0]] * 4 + [[2.1, 2.0]] * 2 + [[2.3, 1.5]] * 2)
    results = solve_hindsight(grid, labelled(grid, values))
    assert np.abs(results.flow).max() == pytest.approx(1.3)
    assert results.bound <= summarise(grid, results)["cost"] == pytest.approx(optimum(grid, values), rel=5e-3)


def test_a_gap_is_refused_with_its_dates():
    grid = village()
    with pytest.raises(ControlError, match="missing between 2024-01-01T00:30"):
        solve_hindsight(grid, labelled(grid, [[1, 1], [np.nan, 1]]))
