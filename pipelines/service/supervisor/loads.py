"""Whether each load reads as it should: with the right sign, and with the known part that an event announces."""

from dataclasses import dataclass, field

from pipelines.service.alarms import Trouble
from pipelines.service.readings import HOUR, clock_text
from pipelines.site import Site

VISIBLE = 0.15
"""A known load is looked for only if it adds this share to the rest of the load."""
PERIODS = 2


@dataclass
class LoadWatch:
    """One load. It is kept in the journal over a restart.

    A known load has come once the reading has risen by half of it, from the least that the rest of the load was in
    the hour before.

    Parameters
    ----------
    reversed_since
        From when the reading has had the wrong sign.
    rest
        The times and the powers, over the last hour, of the load without the known part that has come.
    arrived
        That known part.
    awaited, due, periods
        The known power that has not come, from when it was due, and for how many periods it has been missing.
    """

    reversed_since: int | None = None
    rest: list[tuple[int, float]] = field(default_factory=list)
    arrived: float = 0.0
    awaited: float = 0.0
    due: int = 0
    periods: int = 0

    def read(self, power: float, known: float, period: tuple[int, int], reversed_below: float | None) -> None:
        """Take in a period's mean reading, and the power that events say is known in it."""
        since, now = period
        if reversed_below is not None and power < reversed_below:
            self.reversed_since, power = self.reversed_since or now, -power
        elif power > -(reversed_below or 0.0):
            self.reversed_since = None
        rest, rise = min((each for _, each in self.rest), default=0.0), known - self.arrived
        if rise > VISIBLE * abs(rest) and power < rest + self.arrived + rise / 2:
            self.awaited, self.due, self.periods = rise, self.due if self.periods else since, self.periods + 1
            if self.periods >= PERIODS:  # While it stays away, the rest of the load moves on.
                self._note_rest(now, power - self.arrived)
        else:
            self.arrived, self.periods = known, 0
            self._note_rest(now, power - known)

    def troubles(self, name: str, site: Site, now: int) -> list[Trouble]:
        found = []
        if self.reversed_since is not None:
            message = (
                f"The load {name} has read negative since {clock_text(self.reversed_since, site, now)}, so its sign is "
                "probably reversed. Skerry plans with its size. Check the direction of its meter, and the logger."
            )
            found.append(Trouble("load_sign", message, name))
        if self.periods >= PERIODS:
            message = (
                f"A further {self.awaited:.4g} {site.power_unit} of {name} was expected from "
                f"{clock_text(self.due, site, now)}, and has not come. Ask whether it will. If not, have its event "
                "removed, or Skerry will go on preparing for it."
            )
            found.append(Trouble("known_load", message, name))
        return found

    def _note_rest(self, now: int, power: float) -> None:
        self.rest = [*((time, each) for time, each in self.rest if 0 <= now - time < HOUR), (now, power)]
