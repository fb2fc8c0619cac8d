"""What every controller offers, and what each may ask of a site."""

from typing import Protocol

from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.signals import Decision, Outlook, State
from scenarios import TreeRecipe


class Controller(Protocol):
    """What a controller must have. It need not inherit from this class.

    `decide` is called once a step. To act between plans too, it gives its decisions a `dispatch`.

    Two further attributes are optional. `needs_fan = False` says that readings are all that it uses, and
    `wants_history = True` asks for `Outlook.history`.
    """

    @property
    def leads(self) -> int:
        """How many steps of the fan it looks at. A shorter fan shortens its horizon."""

    @property
    def tree_recipe(self) -> TreeRecipe | None:
        """How it reduces a fan, so that trees can be built ahead; None if it does not."""

    @property
    def sees_future(self) -> bool:
        """Whether it reads `Outlook.actual`."""

    def decide(self, state: State, outlook: Outlook) -> Decision:
        """The next step's commitment and setpoints, from the arguments alone.

        Parameters
        ----------
        state
            What is measured now.
        outlook
            The forecast and the latest readings, in the site's power unit.
        """


def require_load_and_supply(grid: Microgrid) -> None:
    if not grid.loads:
        raise ControlError("the site has no load, so there is nothing to control; add one")
    if not grid.units:
        raise ControlError("the site has no generator, storage or renewable unit to serve its load; add one")


def require_saturating_droop(grid: Microgrid) -> None:
    if not grid.saturating_droop:
        raise ControlError("its setpoints rely on units that saturate, but the site has saturating_droop = false")


def check_inputs(grid: Microgrid, state: State, outlook: Outlook) -> Outlook:
    """Returns the outlook with its series in the microgrid's order."""
    state.check(grid)
    return outlook.matched(grid)
