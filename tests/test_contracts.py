"""The exported contract suites pass our own classes, and each of their checks catches a fault."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from control import ControlError, Decision, Readings, State, constant_setpoints
from control.contract import check_controller
from control.loop.two_speeds import TwoSpeeds
from forecast.contract import check_forecaster
from forecast.forecasters.protocol import Fan
from scenarios import REDUCTIONS, TreeRecipe, check_reduction
from tests.control.plants import village


@pytest.mark.parametrize("name", REDUCTIONS)
def test_our_reduction_methods_pass(name):
    check_reduction(name)


@pytest.mark.parametrize("name", ["stochastic", "prescient", "cycle-charging"])
def test_our_controllers_pass(name):
    check_controller(name)


@pytest.mark.parametrize("name", ["default", "sarima-2015"])
def test_our_forecasters_pass(name):
    check_forecaster(name, kinds=("wind",))


@pytest.mark.parametrize(
    ("select", "check"),
    [
        (lambda points, count, weights: np.arange(count), "chooses_rows"),
        (lambda points, count, weights: np.random.default_rng().permutation(len(points))[:count], "arguments_alone"),
        (lambda points, count, weights: [0], "gives_trees"),
    ],
)
def test_a_faulty_reduction_method_is_caught(select, check):
    with pytest.raises(AssertionError, match=check):
        check_reduction(type("Faulty", (), {"select": staticmethod(select)}))


class Steady:
    """A right controller, until `fault` moves its setpoints."""

    leads, tree_recipe, sees_future = 2, TreeRecipe((2,)), False
    calls = 0

    def __init__(self, grid, settings):
        self.grid = grid

    def fault(self, state, outlook):
        return 0

    def wanted(self, state, name):
        return state.forced(self.grid, name) is not False

    def decide(self, state, outlook):
        self.calls += 1
        setpoints = {name: value + self.fault(state, outlook) for name, value in constant_setpoints(self.grid).items()}
        return Decision({name: self.wanted(state, name) for name in self.grid.generators}, setpoints, saturating=True)


@pytest.mark.parametrize(
    ("members", "check"),
    [
        ({"sees_future": "no"}, "has_the_members"),
        ({"fault": lambda self, state, outlook: 0 * state.energy["battery"]}, "no storage, KeyError"),
        ({"fault": lambda self, state, outlook: self.calls}, "arguments_alone"),
        ({"fault": lambda self, state, outlook: 0 if outlook.actual is None else outlook.actual[0, 0]}, "the_future"),
        ({"fault": lambda self, state, outlook: outlook.fan.mean()}, "no_further"),
        ({"fault": lambda self, state, outlook: outlook.fan[0, 1, 0]}, "short_fan"),
        ({"fault": lambda self, state, outlook: outlook.tree is None}, "its own tree"),
        ({"fault": lambda self, state, outlook: 1 / state.energy.get("battery", 1)}, "beyond_its_limits"),
        ({"wanted": lambda self, state, name: True}, "minimum_times"),
    ],
)
def test_a_faulty_controller_is_caught(members, check):
    with pytest.raises(AssertionError, match=check):
        check_controller(type("Faulty", (Steady,), members))


class Forgetful(Steady):
    def decide(self, state, outlook):
        return replace(super().decide(state, outlook), dispatch=self.dispatch)

    def dispatch(self, state, readings, elapsed):
        return None


class Counting(Forgetful):
    def fault(self, state, outlook):
        return self.calls if outlook is None else 0

    def dispatch(self, state, readings, elapsed):
        return Steady.decide(self, state, None)


@pytest.mark.parametrize(("faulty", "cause"), [(Forgetful, "returned a NoneType"), (Counting, "on earlier calls")])
def test_a_faulty_dispatch_is_caught(faulty, cause):
    with pytest.raises(AssertionError, match=cause):
        check_controller(faulty)


def test_a_replay_names_a_dispatch_that_returns_nothing():
    grid = village(dispatch_step="5min")
    loop, state = TwoSpeeds(grid, Forgetful(grid, None)), State.initial(grid)
    loop.plan(state, None)
    with pytest.raises(ControlError, match="dispatch of Forgetful returned a NoneType"):
        loop.dispatch(state, Readings(np.ones((1, 2)), 1 / 12), 1)


class LastReading:
    name = "last"

    def fit(self, training):
        return xr.Dataset({"spread": np.nanstd(np.diff(training.values))}, attrs={"description": "last"})

    def known(self, series, origin):
        return series.values[:origin][~np.isnan(series.values[:origin])]

    def noise(self, request, origin):
        return request.rng(origin).normal(size=(request.horizon, request.paths)).T

    def fan(self, level, noise, parameters):
        return Fan(level + float(parameters["spread"]) * noise, np.full(noise.shape[1], level))

    def forecast(self, parameters, series, request):
        for origin in request.origins:
            yield self.fan(self.known(series, origin)[-1], self.noise(request, origin), parameters)


def remembering_fit(self, training):
    self.parameters = LastReading.fit(self, training)
    return self.parameters


@pytest.mark.parametrize(
    ("members", "check"),
    [
        ({"known": lambda self, series, origin: series.values[:origin]}, "finite_despite_gaps"),
        ({"known": lambda self, series, origin: LastReading.known(self, series, origin + 1)}, "from_its_origin_on"),
        ({"noise": lambda self, request, origin: LastReading.noise(self, request, request.origins[0])}, "any_block"),
        ({"noise": lambda self, request, at: request.rng(at).normal(size=(request.paths, request.horizon))}, "horizon"),
        ({"fan": lambda *given: replace(fan := LastReading.fan(*given), point=fan.paths[0])}, "the_seed"),
        ({"fit": lambda *given: LastReading.fit(*given).assign_attrs(extra={})}, "survives_netcdf"),
        (
            {"fit": remembering_fit, "fan": lambda self, a, b, _: LastReading.fan(self, a, b, self.parameters)},
            "keep no",
        ),
    ],
)
def test_a_faulty_forecaster_is_caught(members, check):
    with pytest.raises(AssertionError, match=check):
        check_forecaster(type("Faulty", (LastReading,), members), kinds=("load",))


def test_the_classes_without_their_faults_pass():
    check_controller(Steady)
    check_forecaster(LastReading)
