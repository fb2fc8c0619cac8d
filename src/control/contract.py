"""What every controller must do, as checks that users can run on their own."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from control.controllers.protocol import Controller
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.settings import ControlSettings
from control.signals import Decision, Outlook, Readings, State
from scenarios import TreeRecipe
from scenarios.contract import require, run_checks

Build = Callable[[Microgrid], Controller]

_STEPS = 4
_DIESEL = {"min_power": 30, "max_power": 100, "running_cost": 8, "energy_cost": 0.3, "start_cost": 2}
_BATTERY = {"max_charge": 80, "max_discharge": 80, "min_energy": 20, "max_energy": 200}
_PLANTS: dict[str, dict[str, Any]] = {
    "one of each unit": {},
    "no storage": {"storage": {}},
    "no generator": {"generators": {}},
    "no renewables": {"renewables": {}},
    "two of each unit": {
        "loads": {"east": {}, "west": {}},
        "renewables": {"wind": {"max_power": 80}, "sun": {"max_power": 50}},
        "generators": {"small": _DIESEL | {"min_power": 10, "max_power": 40}, "large": _DIESEL},
        "storage": {"battery": _BATTERY, "flywheel": _BATTERY | {"max_energy": 70}},
    },
}


def _plant(**changes: Any) -> Microgrid:
    units = {"renewables": {"wind": {"max_power": 150}}, "generators": {"diesel": _DIESEL}}
    return Microgrid.model_validate({"loads": {"town": {}}, **units, "storage": {"battery": _BATTERY}} | changes)


def _outlook(grid: Microgrid, controller: Controller, seed: int = 0) -> Outlook:
    rng = np.random.default_rng(seed)
    level = rng.uniform(10, 90, len(grid.series)) / len(grid.loads)
    noise = rng.normal(0, 4, (controller.leads, 21, len(grid.series))).cumsum(axis=0)
    paths = np.clip(level + noise.transpose(1, 0, 2), 0, 100)
    return Outlook(paths[1:], actual=paths[0])


def _situations(grid: Microgrid, controller: Controller) -> Iterator[tuple[State, Outlook]]:
    """From empty stores to full ones, with the generators off and on."""
    for step, share in enumerate(np.linspace(0, 1, _STEPS)):
        energy = {n: float(u.min_energy + share * (u.max_energy - u.min_energy)) for n, u in grid.storage.items()}
        yield State(energy, dict.fromkeys(grid.generators, step % 2 == 1)), _outlook(grid, controller, step)


def _require_complete(grid: Microgrid, decision: Decision) -> None:
    require(isinstance(decision, Decision), f"it returned a {type(decision).__name__}, not a Decision")
    require(set(decision.on) == set(grid.generators), f"`on` must name exactly {list(grid.generators)}")
    require(set(decision.setpoints) == set(grid.units), f"`setpoints` must name exactly {list(grid.units)}")
    require(np.isfinite(list(decision.setpoints.values())).all(), "a setpoint is not finite")


def _require_same(first: Decision, second: Decision, otherwise: str) -> None:
    near = all(np.isclose(value, second.setpoints[name], atol=1e-6) for name, value in first.setpoints.items())
    require(dict(first.on) == dict(second.on) and near, otherwise)


def has_the_members_of_a_controller(build: Build) -> None:
    controller = build(_plant())
    require(isinstance(controller.leads, int) and controller.leads >= 1, "leads must be a whole number from 1")
    require(isinstance(controller.tree_recipe, TreeRecipe | None), "tree_recipe must be a TreeRecipe or None")
    require(isinstance(controller.sees_future, bool), "sees_future must be True or False")


def runs_each_plant_or_refuses_it_when_built(build: Build) -> None:
    from control.loop.replay import replay

    for description, changes in _PLANTS.items():
        grid = _plant(**changes)
        try:
            controller = build(grid)
        except ControlError:
            require(changes, f"it refuses a plant with {description}")
            continue
        try:
            outlooks = [_outlook(grid, controller, step) for step in range(2)]
            _require_complete(grid, controller.decide(State.initial(grid), outlooks[0]))
            actual = xr.DataArray([outlook.fan[0, 0] for outlook in outlooks], dims=("time", "series"))
            replay(grid, controller, actual, outlooks)
        except Exception as error:
            raise AssertionError(f"on a plant with {description}, {type(error).__name__}: {error}") from error


def decides_from_its_arguments_alone(build: Build) -> None:
    grid = _plant()
    controller = build(grid)
    for state, outlook in [*_situations(grid, controller)] * 2:
        kept_state, kept_fan = deepcopy(state), outlook.fan.copy()
        decision = controller.decide(state, outlook)
        require(state == kept_state and np.array_equal(outlook.fan, kept_fan), "decide changed its arguments")
        _require_same(
            decision,
            build(grid).decide(state, outlook),
            "a new controller decides otherwise, so a replay would depend on where it is cut into blocks",
        )


def reads_the_future_only_if_it_says_so(build: Build) -> None:
    grid = _plant()
    if (controller := build(grid)).sees_future:
        return
    for state, outlook in _situations(grid, controller):
        blind = controller.decide(state, replace(outlook, actual=None))
        for future in ([100.0, 0.0], [0.0, 150.0]):
            told = controller.decide(state, replace(outlook, actual=np.tile(future, (controller.leads, 1))))
            _require_same(blind, told, "its decision depends on Outlook.actual, but sees_future is False")


def looks_no_further_than_its_leads(build: Build) -> None:
    grid = _plant()
    controller = build(grid)
    for state, outlook in _situations(grid, controller):
        storm = np.broadcast_to([100.0, 0.0], (len(outlook.fan), 6, 2))
        longer = replace(outlook, fan=np.concatenate([outlook.fan, storm], axis=1))
        _require_same(
            controller.decide(state, outlook),
            controller.decide(state, longer),
            "a longer fan changes its decision, so plan and daily would differ; use fan[:, : self.leads]",
        )


def takes_a_short_fan_and_a_tree_built_ahead(build: Build) -> None:
    grid = _plant()
    controller, state = build(grid), State.initial(grid)
    outlook = _outlook(grid, controller)
    _require_complete(grid, controller.decide(state, Outlook(outlook.fan[:, :1], actual=outlook.fan[0, :1])))
    if controller.tree_recipe is not None:
        ahead = replace(outlook, tree=controller.tree_recipe.build(outlook.fan))
        _require_same(controller.decide(state, outlook), controller.decide(state, ahead), "its own tree changes it")


def takes_stored_energy_beyond_its_limits(build: Build) -> None:
    grid = _plant()
    controller = build(grid)
    for energy in (0.0, 230.0):
        state = replace(State.initial(grid), energy={"battery": energy})
        _require_complete(grid, controller.decide(state, _outlook(grid, controller)))


def keeps_minimum_times_and_leaves_broken_units_off(build: Build) -> None:
    slow = _DIESEL | {"min_up_time": "2h", "min_down_time": "2h"}
    grid = _plant(generators={"diesel": slow, "broken": _DIESEL | {"available": False}})
    try:
        controller = build(grid)
    except ControlError:
        return
    for on, values, energy in ((True, [40.0, 150.0], 190.0), (False, [90.0, 0.0], 20.0)):
        fan = np.tile(values, (3, controller.leads, 1))
        state = State({"battery": energy}, {"diesel": on, "broken": False}, {"diesel": 0.5})
        decision = controller.decide(state, Outlook(fan, actual=fan[0]))
        require(decision.on["diesel"] == on, "it switches a generator within its minimum time; see State.forced")
        require(not decision.on["broken"], "it starts a generator that is not available; see State.forced")


def dispatches_from_its_arguments_alone(build: Build) -> None:
    grid = _plant(dispatch_step="5min")
    try:
        controller = build(grid)
    except ControlError:
        return
    situations = [
        (state, replace(outlook, readings=Readings(outlook.fan[:, 0], grid.dispatch_hours)))
        for state, outlook in _situations(grid, controller)
    ]
    if (used := controller.decide(*situations[0]).dispatch) is None:
        return
    for elapsed, (state, outlook) in enumerate(situations, 1):
        assert outlook.readings is not None
        decision = used(state, outlook.readings, elapsed)
        _require_complete(grid, decision)
        fresh = build(grid).decide(*situations[0]).dispatch or used
        _require_same(
            decision,
            fresh(state, outlook.readings, elapsed),
            "its dispatch depends on earlier calls, so a plant that misses one would be run otherwise than a replay",
        )


CHECKS: dict[str, Callable[[Build], None]] = {
    check.__name__: check
    for check in (
        has_the_members_of_a_controller,
        runs_each_plant_or_refuses_it_when_built,
        decides_from_its_arguments_alone,
        reads_the_future_only_if_it_says_so,
        looks_no_further_than_its_leads,
        takes_a_short_fan_and_a_tree_built_ahead,
        takes_stored_energy_beyond_its_limits,
        keeps_minimum_times_and_leaves_broken_units_off,
        dispatches_from_its_arguments_alone,
    )
}


def check_controller(
    controller: str | Callable[[Microgrid, ControlSettings], Controller], settings: ControlSettings | None = None
) -> None:
    """Run `CHECKS` on a controller, on small plants. Raises an AssertionError that lists what failed.

    Parameters
    ----------
    controller
        A name for `make_controller`, or a class that is built as `Class(grid, settings)`.
    settings
        By default they have a short horizon, so that an optimiser takes seconds.
    """
    from control.controllers.registry import make_controller

    short = {"horizon": 3, "branching": (2,), "lookahead": "3h", "regret_scenarios": 2}
    chosen = settings or ControlSettings.model_validate(short)
    factory = partial(make_controller, controller) if isinstance(controller, str) else controller
    run_checks(CHECKS, lambda grid: factory(grid, chosen))
