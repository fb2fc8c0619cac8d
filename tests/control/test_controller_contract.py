"""What every controller must do, on every kind of site."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from control import (
    CONTROLLERS,
    ControlError,
    ControlSettings,
    ConversionLoss,
    Line,
    Load,
    Outlook,
    PowerLimits,
    Renewable,
    State,
    expected_schedule,
    final_state,
    make_controller,
    replay,
    run_plant,
    solve_hindsight,
    summarise,
)
from tests.control.plants import battery, generator, labelled, noisy_outlooks, random_fan, village

SETTINGS = ControlSettings(horizon=3, branching=(2,), lookahead="3h", regret_scenarios=2)
SITES = {
    "plain": village(),
    "no storage": village(storage={}),
    "no generator": village(generators={}),
    "no renewables": village(renewables={}),
    "renewables only": village(storage={}, generators={}),
    "two of each": village(
        loads={"east": Load(), "west": Load()},
        renewables={"wind": Renewable(max_power=80), "sun": Renewable(max_power=50, droop=50)},
        generators={"small": generator(min_power=10, max_power=40, running_cost=4), "large": generator()},
        storage={"battery": battery(), "flywheel": battery(max_energy=70, charge_efficiency=0.9)},
    ),
    "every option": village(
        loads={"load": Load(bus="town")},
        renewables={"wind": Renewable(max_power=150, bus="hill", shortfall_cost=1e-4, setpoint_cost=1e-4)},
        generators={
            "diesel": generator(
                bus="town", min_up_time="1h", min_down_time="1h", fuel_curve=[(30, 11), (100, 30)], fuel_price=0.1
            ),
            "base": generator(bus="town", min_power=5, max_power=20, must_run=True),
            "broken": generator(bus="town", available=False),
        },
        storage={
            "battery": battery(
                bus="town",
                loss=ConversionLoss(quadratic=5e-4, constant=0.2),
                self_discharge=0.002,
                wear_cost=0.02,
                power_limits=PowerLimits(upper=[(0.8, 0)], lower=[(0.5, -110)]),
                preferred_min_energy=40,
                band_cost=0.01,
            )
        },
        lines={"cable": Line(from_bus="hill", to_bus="town", max_power=120)},
        spinning_reserve=10,
    ),
}
STEPS = 4

every_controller = pytest.mark.parametrize("name", CONTROLLERS)


def period(grid):
    rng = np.random.default_rng(3)
    values = random_fan(grid, rng, paths=1, leads=STEPS)[0]
    return labelled(grid, values), list(noisy_outlooks(grid, values, rng))


@every_controller
@pytest.mark.parametrize("site", SITES)
def test_replay_is_physical_and_no_cheaper_than_hindsight(name, site):
    grid = SITES[site]
    actual, outlooks = period(grid)
    results = replay(grid, make_controller(name, grid, SETTINGS), actual, outlooks)

    supplied = results.power.sum("unit") + results.unserved - results.surplus
    np.testing.assert_allclose(supplied, results.demand.sum("consumer"), atol=1e-6)
    for unit_name, unit in grid.generators.items():
        on, power = results.on.sel(generator=unit_name), results.power.sel(unit=unit_name)
        assert ((power >= unit.min_power * on - 1e-9) & (power <= unit.max_power * on + 1e-9)).all()
        assert on.all() or not unit.must_run
        assert unit.available or not on.any()
    assert (results.power.sel(unit=list(grid.renewables)).values <= results.available.values + 1e-9).all()

    figures, ideal = summarise(grid, results), hindsight_of(site)
    assert figures["fallbacks"] == 0
    assert figures["cost"] >= ideal["bound"] - 1e-3 * abs(ideal["bound"])
    assert figures["adjusted_cost"] >= ideal["adjusted_bound"] - 1e-3 * abs(ideal["adjusted_bound"])
    if grid.generators and name != "certainty-equivalent":
        assert figures["unserved_energy"] < 0.01 * figures["load_energy"]


def hindsight_of(site, known={}):  # noqa: B006
    if site not in known:
        known[site] = summarise(SITES[site], solve_hindsight(SITES[site], period(SITES[site])[0]))
    return known[site]


@every_controller
def test_a_replay_cut_in_two_gives_the_same_results(name):
    grid = SITES["plain"]
    actual, outlooks = period(grid)
    controller = make_controller(name, grid, SETTINGS)
    whole = replay(grid, controller, actual, outlooks)
    first = replay(grid, controller, actual[:2], outlooks[:2])
    second = replay(grid, pickle.loads(pickle.dumps(controller)), actual[2:], outlooks[2:], final_state(first))
    xr.testing.assert_identical(xr.concat([first, second], "time").drop_vars("seconds"), whole.drop_vars("seconds"))


@every_controller
def test_only_prescient_reads_the_future(name):
    grid = SITES["plain"]
    outlook, state = period(grid)[1][0], State.initial(grid)
    controller = make_controller(name, grid, SETTINGS)
    changed = controller.decide(state, replace(outlook, actual=outlook.actual * [1.5, 0]))
    assert (changed != controller.decide(state, outlook)) == controller.sees_future == (name == "prescient")


@every_controller
@pytest.mark.parametrize("energy", [0.0, 230.0])
def test_energy_outside_its_limits_still_gives_a_decision_that_serves_the_load(name, energy):
    grid = SITES["every option"]
    values = np.tile([70.0, 10.0], (6, 1))
    state = replace(State.initial(grid), energy={"battery": energy})
    decision = make_controller(name, grid, SETTINGS).decide(state, Outlook(np.stack([values] * 5), actual=values))
    outcome = run_plant(grid, state, decision, values[0])
    assert decision.fallback is None
    assert outcome.unserved < 1e-6
    assert not outcome.overridden


@every_controller
def test_minimum_times_carry_over_from_earlier_steps(name):
    grid = village(generators={"diesel": generator(min_up_time="2h", min_down_time="2h")})
    controller = make_controller(name, grid, SETTINGS)
    for on, values in ((True, [40.0, 150.0]), (False, [90.0, 0.0])):
        outlook = Outlook(np.tile(values, (3, 6, 1)), actual=np.tile(values, (6, 1)))
        energy = {"battery": 150.0 if on else 20.0}
        assert controller.decide(State(energy, {"diesel": on}, {"diesel": 1.5}), outlook).on["diesel"] == on
        assert controller.decide(State(energy, {"diesel": on}, {"diesel": 2.0}), outlook).on["diesel"] != on


@every_controller
def test_units_that_cannot_saturate_get_setpoints_within_limits_or_a_reason(name):
    grid = village(saturating_droop=False)
    if name in ("saturating-minimax", "robust-commitment", "minimum-regret"):
        with pytest.raises(ControlError, match=f"{name} cannot serve this site.*saturating_droop"):
            make_controller(name, grid, SETTINGS)
        return
    results = replay(grid, make_controller(name, grid, SETTINGS), *period(grid))
    setpoint, on = results.setpoint.values, results.on.values[:, 0]
    assert (setpoint >= np.c_[30 * on, [-80] * STEPS, [0] * STEPS] - 1e-6).all()
    assert (setpoint <= np.c_[100 * on, [80] * STEPS, [150] * STEPS] + 1e-6).all()


@every_controller
def test_a_site_without_load_is_refused_with_the_reason(name):
    with pytest.raises(ControlError, match="no load"):
        make_controller(name, village(loads={}))


@every_controller
def test_the_schedule_starts_with_the_decision_and_balances(name):
    grid = SITES["plain"]
    outlook, state = period(grid)[1][0], State.initial(grid)
    outlook = replace(outlook, fan=outlook.fan[:8])
    decision = make_controller(name, grid, SETTINGS).decide(state, outlook)
    schedule = expected_schedule(grid, state, outlook, decision, 5)
    assert schedule.on[0].item() == decision.on["diesel"]
    supplied = (schedule.power.sum("unit") + schedule.unserved).sel(band="mean")
    np.testing.assert_allclose(supplied, outlook.fan[:, :5, 0].mean(axis=0), rtol=1e-6)
    assert (schedule.energy.sel(band="low") <= schedule.energy.sel(band="high")).all()
