"""Controllers by name."""

from collections.abc import Callable
from difflib import get_close_matches

from control.controllers.hans import CertaintyEquivalent, Minimax, Prescient, Smpc2015
from control.controllers.pratap import MinimumRegret, RobustCommitment, SaturatingMinimax
from control.controllers.protocol import Controller, require_load_and_supply
from control.controllers.rules import CycleCharging, LoadFollowing
from control.controllers.stochastic import Stochastic
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.settings import ControlSettings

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


def make_controller(name: str, grid: Microgrid, settings: ControlSettings | None = None) -> Controller:
    """The named controller for a microgrid, or an error that says why it cannot serve it."""
    settings = settings or ControlSettings()
    if name not in CONTROLLERS:
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, CONTROLLERS, 1))
        raise ControlError(f"there is no controller {name!r}; choose from {', '.join(CONTROLLERS)}.{hint}")
    if unknown := set(settings.error_bounds) - set(grid.series):
        raise ControlError(
            f"error_bounds names {', '.join(sorted(unknown))}, but the series are {', '.join(grid.series)}"
        )
    try:
        require_load_and_supply(grid)
        return CONTROLLERS[name](grid, settings)
    except ControlError as error:
        raise ControlError(f"{name} cannot serve this site: {error}") from None
