import numpy as np
import pytest
from pydantic import ValidationError

from control import ControlError, Line, Load, PowerLimits, fit_conversion_loss, fit_power_limits, make_controller
from control.microgrid.dispatch import economic_dispatch
from tests.control.plants import battery, generator, paper_grid, village


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: generator(min_power=120), r"min_power \(120\) is above max_power \(100\)"),
        (lambda: generator(min_up_time=2), "write it with its unit"),
        (lambda: generator(must_run=True, available=False), "cannot be both"),
        (lambda: generator(fuel_curve=[(30, 10), (100, 30)]), "fuel_price"),
        (lambda: generator(fuel_curve=[(30, 30), (60, 5), (100, 30)], fuel_price=1), "check the points"),
        (lambda: battery(initial_energy=300), r"initial_energy \(300\) is above max_energy"),
        (lambda: battery(charge_efficiency=95), "less than or equal to 1"),
        (lambda: battery(loss={"quadratic": 0.09}), "check its units"),
        (lambda: battery(power_limits=PowerLimits(upper=[(1, -50)])), "forbids zero power"),
        (lambda: village(loads={"wind": Load()}), "'wind' is used twice"),
        (lambda: village(lines={"a": Line(from_bus="x", to_bus="y")}), "every unit needs a bus"),
        (lambda: paper_grid(loads={"load": Load(bus="twon")}), "disconnected: no line joins bus twon"),
    ],
)
def test_impossible_descriptions_are_named(make, cause):
    with pytest.raises(ValidationError, match=cause):
        make()


def test_an_unknown_controller_suggests_the_nearest():
    with pytest.raises(ControlError, match="Did you mean 'stochastic'"):
        make_controller("stocastic", village())


def test_dispatch_equalises_marginal_costs():
    units = [generator(quadratic_cost=0.001), generator(quadratic_cost=0.002), generator(energy_cost=0.9)]
    powers = economic_dispatch(units, np.array([0, 150, 280, 400]))
    np.testing.assert_allclose(powers, [[30, 30, 30], [80, 40, 30], [100, 100, 80], [100, 100, 100]], atol=1e-4)


def test_the_loss_is_recovered_from_noisy_measurements_with_gaps():
    rng = np.random.default_rng(0)
    power = rng.uniform(-1, 1, 2000)
    energy = np.r_[3, 3 - np.cumsum(0.5 * (power + 0.09 * power**2 + 0.01))] + rng.normal(0, 1e-3, 2001)
    energy[50:60] = np.nan
    loss = fit_conversion_loss(power, energy, 0.5)
    assert (loss.quadratic, loss.linear, loss.constant) == pytest.approx((0.09, 0, 0.01), abs=5e-4)
    with pytest.raises(ControlError, match="discharging is positive"):
        fit_conversion_loss(-power, energy, 0.5)


def test_a_polytope_is_recovered_from_its_own_limits():
    energy = np.linspace(12, 86, 75)
    upper, lower = np.minimum(0.66 * energy - 4.81, 15), np.maximum(0.28 * energy - 25.77, -0.01 * energy - 5.21)
    limits = fit_power_limits(energy, upper, lower)
    np.testing.assert_allclose(limits.upper, [(0.66, -4.81), (0, 15)], atol=0.01)
    np.testing.assert_allclose(limits.lower, [(-0.01, -5.21), (0.28, -25.77)], rtol=2e-3)


def test_a_fit_may_be_held_inside_limits_that_are_not_convex():
    energy = np.linspace(0, 100, 60)
    measured = np.select([energy < 20, energy < 45], [3.0, 9.0], 15.0)

    def overshoot(inside):
        lines = fit_power_limits(energy, measured, inside=inside).upper
        return np.min([slope * energy + intercept for slope, intercept in lines], axis=0) - measured

    assert overshoot(False).max() > 1
    assert overshoot(True).max() == pytest.approx(0, abs=1e-6)
    assert (overshoot(False) ** 2).sum() < (overshoot(True) ** 2).sum()
