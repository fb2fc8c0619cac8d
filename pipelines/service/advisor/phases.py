"""The advisor's state machine: what the planner's process holds or is doing. `docs/architecture.md` draws it."""

from enum import Enum


class Phase(Enum):
    NO_PLAN = "It holds no plan"
    NO_MODEL = "It cannot plan until a fit has finished"
    ASKED = "It is working on a plan or a dispatch, and the loop waits"
    LATE = "It has not answered in time, so the rule gives the orders"
    ANSWERED = "Its late answer has come, and new orders are due"
    PLANNED = "It holds the plan of a step, and can dispatch"
    LOOKING_AHEAD = "It holds that plan, and is working out the coming day"


NEXT_PHASES = {
    Phase.NO_PLAN: {Phase.ASKED, Phase.NO_MODEL},
    Phase.NO_MODEL: set(),
    Phase.ASKED: {Phase.PLANNED, Phase.LATE},
    Phase.LATE: {Phase.ANSWERED},
    Phase.ANSWERED: {Phase.PLANNED},
    Phase.PLANNED: {Phase.ASKED, Phase.LOOKING_AHEAD},
    Phase.LOOKING_AHEAD: {Phase.PLANNED, Phase.ASKED},
}
"""Any phase may also go to NO_PLAN: at a new step, a changed plant, a failure or a restart of the process."""
