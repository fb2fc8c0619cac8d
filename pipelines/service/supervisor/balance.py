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
from pipelines.service.supervisor.flows import Flows, Range

SHARE, OFFSET = 0.12, 0.02
PERIODS = 2
"""An imbalance is an alarm once it has lasted for so many periods, since meters are not read at one instant."""
HELD = HOUR
"""The alarm outlasts the imbalance by this, so that a fault that shows only at some powers makes one alarm."""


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
    balanced, previous
        The meters when they last balanced, and in the period before this one.
    excess, suspect, cause, seen
        Of the alarm that stands: its size, the likely unit, why that one, and when it last showed.
    """

    periods: int = 0
    balanced: dict[str, float] = field(default_factory=dict)
    previous: dict[str, float] = field(default_factory=dict)
    excess: float = 0.0
    suspect: str = ""
    cause: str = ""
    seen: int = 0

    def read(
        self, flows: Flows, grid: Microgrid, now: int, on: Mapping[str, bool], by_gauge: Mapping[str, Range]
    ) -> None:
        """Take in a period. `by_gauge` is the power of each store that the moves of its sound gauge show."""
        if excess := excess_of(flows, grid):
            self.periods += 1
            if self.periods >= PERIODS:
                self.excess, self.seen = excess, now
                suspect, cause = self._blame(flows, grid, excess, on, by_gauge)
                if cause or self.periods == PERIODS:  # A guess does not replace what was found before.
                    self.suspect, self.cause = suspect, cause or "has changed by about as much"
        else:
            self.periods, self.balanced = 0, {name: each.likely for name, each in flows.power.items()}
            self.excess = self.excess if 0 <= now - self.seen < HELD else 0.0
        self.previous = dict(flows.metered)

    def troubles(self, power_unit: str) -> list[Trouble]:
        if not self.excess:
            return []
        what = "more generated than used" if self.excess > 0 else "more used than generated"
        message = f"The powers do not balance: the meters show {number(abs(self.excess), 3)} {power_unit} {what}."
        if not self.suspect:
            return [Trouble("imbalance", f"{message} Compare each meter with its unit's own display.")]
        todo = f"The likely cause is {self.suspect}, whose reading {self.cause}. Check its meter."
        return [Trouble("imbalance", f"{message} {todo}", self.suspect)]

    def _blame(
        self, flows: Flows, grid: Microgrid, excess: float, on: Mapping[str, bool], by_gauge: Mapping[str, Range]
    ) -> tuple[str, str]:
        """The likely unit, and the evidence against it, which is empty for a guess. The strongest is tried first."""
        allowed, meters = allowance(flows, grid), flows.metered
        power = {name: flows.power[name].likely for name in meters}
        ratings = {name: unit.traits.rating for name, unit in grid.units.items()}
        could_be = [name for name in meters if self._could_explain(name, flows, grid, by_gauge, allowed)]
        for name in meters:
            if abs(power[name]) > 1.5 * (ratings.get(name) or sum(ratings.values())):
                return name, "is beyond its rating, as if in another unit"
            if name in grid.generators and not on.get(name) and abs(power[name]) > allowed:
                return name, "shows power although it is off"
            if name in by_gauge and name in could_be and abs(by_gauge[name].distance(power[name])) > allowed / 2:
                is_reversed = abs(flows.left_for(name).distance(-power[name])) < allowed / 2
                return name, "seems to have the wrong sign" if is_reversed else "does not fit its state of charge"
        for name in could_be:
            is_reversed = abs(flows.left_for(name).distance(-power[name])) < allowed / 4 < abs(power[name])
            if is_reversed and name not in grid.loads and (power[name] < 0 or name in grid.storage | grid.links):
                return name, "seems to have the wrong sign"
            if not meters[name] and (name in grid.loads or (on.get(name) and grid.generators[name].min_power)):
                return name, "is zero"
        jumps = {name: abs(power[name] - self.balanced[name] - excess) for name in could_be if name in self.balanced}
        # A store whose meter fits its gauge is suspected last.
        vouched = {name for name in jumps if name in by_gauge and not by_gauge[name].distance(power[name])}
        is_sudden = min(jumps.values(), default=abs(excess)) < 0.25 * abs(excess)
        for name in () if is_sudden else could_be:
            # A generator may rightly hold one power, and the sun is rightly zero.
            is_free = name in grid.renewables or name in grid.storage
            varies = name in grid.loads or (is_free and 0 < abs(power[name]) < ratings[name])
            if varies and meters[name] == self.previous.get(name):
                return name, "does not change"
        return min(jumps, key=lambda name: (name in vouched, jumps[name]), default=""), ""

    @staticmethod
    def _could_explain(name: str, flows: Flows, grid: Microgrid, by_gauge: Mapping[str, Range], allowed: float) -> bool:
        """Whether the power that would restore the balance is one that this unit could have had."""
        needed = flows.left_for(name).widened(allowed / 2)
        if name in grid.loads:
            return needed.low < 0
        rating = grid.units[name].traits.rating
        one_way = name in grid.generators or name in grid.renewables
        possible = by_gauge.get(name, Range(0.0 if one_way else -rating, 0.0, 0.0 if name in grid.sinks else rating))
        return needed.low <= possible.high and possible.low <= needed.high
