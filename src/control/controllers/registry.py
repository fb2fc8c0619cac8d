"""Controllers by name: built in, registered by an installed package, or `module:Class`."""

from collections.abc import Callable
from difflib import get_close_matches
from inspect import signature

from control.controllers.hans import CertaintyEquivalent, Minimax, Prescient, Smpc2015
from control.controllers.pratap import MinimumRegret, RobustCommitment, SaturatingMinimax
from control.controllers.protocol import Controller, require_load_and_supply
from control.controllers.rules import CycleCharging, LoadFollowing
from control.controllers.stochastic import Stochastic
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.settings import ControlSettings
from scenarios.plugins import known_names, load_plugin

ENTRY_POINTS = "skerry.controllers"
CONTROLLERS: dict[str, Callable[[Microgrid, ControlSettings], Controller]] = {
    "stochastic": Stochastic,
    "smpc-2015": Smpc2015,
    "certainty-equivalent": CertaintyEquivalent,
    "prescient": Prescient,
    "minimax": Minimax,
    "saturating-minimax": SaturatingMinimax,
    "robust-commitment": RobustCommitment,
    "minimum-regret": MinimumRegret,
    "load-following": LoadFollowing,
    "cycle-charging": CycleCharging,
}
BUILT_IN = dict(CONTROLLERS)


def controller_names() -> list[str]:
    """The controllers that are built in or registered. No plug-in is imported."""
    return known_names(CONTROLLERS, ENTRY_POINTS)


def is_controller_name(name: str) -> bool:
    """Whether a name can stand for a controller. No plug-in is imported."""
    return name in CONTROLLERS or ":" in name or name in controller_names()


def make_controller(name: str, grid: Microgrid, settings: ControlSettings | None = None) -> Controller:
    """The named controller for a microgrid, or an error that says why it cannot serve it.

    Parameters
    ----------
    name
        A key of `CONTROLLERS`, a name that an installed package registered, or `module:Class`, which is imported from
        the working folder and built as `Class(grid, settings)`.
    grid
        The plant.
    settings
        Each controller reads those that apply to it.
    """
    settings = settings or ControlSettings()
    if not is_controller_name(name):
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, controller_names(), 1))
        raise ControlError(f"there is no controller {name!r}; choose from {', '.join(controller_names())}.{hint}")
    factory = CONTROLLERS.get(name) or _plugin(name)
    if unknown := set(settings.error_bounds) - set(grid.series):
        raise ControlError(
            f"error_bounds names {', '.join(sorted(unknown))}, but the series are {', '.join(grid.series)}"
        )
    try:
        require_load_and_supply(grid)
        controller = factory(grid, settings)
    except ControlError as error:
        raise ControlError(f"{name} cannot serve this site: {error}") from None
    if lacking := [part for part in ("leads", "tree_recipe", "sees_future", "decide") if not hasattr(controller, part)]:
        raise ControlError(f"{name} is no controller: it lacks {', '.join(lacking)}")
    return controller


def _plugin(name: str) -> Callable[[Microgrid, ControlSettings], Controller]:
    factory = load_plugin(name, ENTRY_POINTS, ControlError)
    try:
        signature(factory).bind("grid", "settings")
    except (TypeError, ValueError):
        raise ControlError(
            f"{name} must be a class that is built from two arguments: def __init__(self, grid, settings)"
        ) from None
    return factory
