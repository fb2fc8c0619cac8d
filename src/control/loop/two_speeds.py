"""A controller at two speeds: a plan each step, and dispatch in between. Replays and a live plant share it."""

from dataclasses import replace

from control.controllers.protocol import Controller
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.signals import Decision, Outlook, Readings, State


class TwoSpeeds:
    """Keeps a step's plan, and gives the decision for each of its dispatch steps.

    Parameters
    ----------
    grid
        The plant, whose `step` and `dispatch_step` are the two speeds.
    controller
        What decides. If its decisions have no `dispatch`, each stands for its whole step.
    """

    def __init__(self, grid: Microgrid, controller: Controller) -> None:
        self.grid, self.controller = grid, controller
        self._planned: Decision | None = None
        self._standing: Decision | None = None

    def plan(self, state: State, outlook: Outlook) -> Decision:
        """Begin a step, or join one of which `outlook.elapsed` dispatch steps are over.

        Parameters
        ----------
        state, outlook
            As for `Controller.decide`.
        """
        self._planned = self._standing = self.controller.decide(state, outlook)
        return self._planned

    def dispatch(self, state: State, readings: Readings | None, elapsed: int) -> Decision:
        """The decision for a later dispatch step of the planned step.

        Parameters
        ----------
        state
            What is measured now.
        readings
            The latest of every series. Without any, the last decision stands.
        elapsed
            How many dispatch steps of the step are over.
        """
        plan = self._planned
        if plan is None or self._standing is None:
            raise ControlError("there is nothing to dispatch before the first plan")
        if (dispatch := plan.dispatch) is None or readings is None:
            self._standing = self._standing.keeping_automatic_starts(self.grid, state)
            return self._standing
        if not isinstance(decision := dispatch(state, readings, elapsed), Decision):
            raise ControlError(
                f"the dispatch of {type(self.controller).__name__} returned a {type(decision).__name__}. It must "
                "return a Decision at every call, also when nothing changes."
            )
        self._standing = decision
        # What the plan expects of later steps still holds, and gives orders their next start or stop.
        return replace(self._standing, policy=self._standing.policy or plan.policy)
