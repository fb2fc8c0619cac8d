"""Whether the powers balance and, if they do not, which meter is the likely cause.

The excess is the distance from zero of the range of the powers' sum. It is an imbalance if

    |excess| > SHARE * throughput + OFFSET * largest rating
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from control import Microgrid
from pipelines.formats import number
from pipelines.service.alarms import Trouble
from pipelines.service.readings import HOUR
from pipelines.service.supervisor.blame import UnbalancedPeriod, suspicion_of
from pipelines.service.supervisor.flows import Flows, Range

SHARE, OFFSET = 0.12, 0.02
PERIODS = 2
"""An imbalance is an alarm once it has lasted for so many periods, since meters are not read at one instant."""
HELD = HOUR
"""The alarm outlasts the imbalance by this, so that a fault that shows only at some powers makes one alarm."""
MOST_PERIODS = 24
"""The blame is worked out from so many of the last periods that did not balance."""
CLEARLY = 1.0
"""The blame moves to another meter only if that one's cost is less by this."""


def excess_of(flows: Flows, grid: Microgrid) -> float:
    """The power that is generated beyond what is used, or lacks if negative. It is zero within the meters' error."""
    excess = Range.sum(flows.power.values()).distance(0.0)
    return excess if abs(excess) > allowance(flows, grid) else 0.0


def allowance(flows: Flows, grid: Microgrid) -> float:
    return SHARE * flows.throughput + OFFSET * max(unit.traits.rating for unit in grid.units.values())


@dataclass
class BalanceWatch:
    """The balance over the last periods. It is kept in the journal over a restart.

    Parameters
    ----------
    periods
        For how many in a row the powers have not balanced.
    balanced
        The powers just before the periods from which the blame is worked out. Empty if those did not balance.
    excess, suspect, cause, seen
        Of the alarm that stands: its size, the likely unit, why that one, and when it last showed.
    """

    periods: int = 0
    balanced: dict[str, float] = field(default_factory=dict)
    excess: float = 0.0
    suspect: str = ""
    cause: str = ""
    seen: int = 0

    def __post_init__(self) -> None:
        self._evidence: list[UnbalancedPeriod] = []

    def read(
        self,
        flows: Flows,
        grid: Microgrid,
        now: int,
        on: Mapping[str, bool],
        by_gauge: Mapping[str, Range],
        is_daylight: Mapping[str, bool],
    ) -> None:
        """Take in a period. The last three arguments are as in `UnbalancedPeriod`."""
        if not 0 <= now - self.seen < HELD:
            self.excess, self.suspect = 0.0, ""
        if not (excess := excess_of(flows, grid)):
            self.periods = 0
            if not self.excess:
                self.balanced, self._evidence = {name: each.likely for name, each in flows.power.items()}, []
            return
        self.periods += 1
        period = UnbalancedPeriod(flows, allowance(flows, grid), on, by_gauge, is_daylight, self.periods == 1)
        self._evidence.append(period)
        if len(self._evidence) > MOST_PERIODS:
            del self._evidence[0]
            self.balanced = {}
        if self.periods >= PERIODS:
            self.excess, self.seen = excess, now
            self._blame(grid)

    def troubles(self, power_unit: str, *, is_corrected: bool) -> list[Trouble]:
        if not self.excess:
            return []
        what = "more generated than used" if self.excess > 0 else "more used than generated"
        message = f"The powers do not balance: the meters show {number(abs(self.excess), 3)} {power_unit} {what}."
        if not self.suspect:
            return [Trouble("imbalance", f"{message} Compare each meter with its unit's own display.")]
        plans = " Skerry plans with what the other meters leave for it." if is_corrected else ""
        todo = f"The likely cause is {self.suspect}, whose reading {self.cause}.{plans} Check its meter."
        return [Trouble("imbalance", f"{message} {todo}", self.suspect)]

    def _blame(self, grid: Microgrid) -> None:
        found = {
            name: suspicion_of(name, self._evidence, self.balanced, grid) for name in self._evidence[-1].flows.metered
        }
        best = min(found, key=lambda name: found[name].cost, default="")
        if self.suspect not in found or found[best].cost < found[self.suspect].cost - CLEARLY:
            self.suspect = best
        self.cause = found[self.suspect].cause if found else ""
