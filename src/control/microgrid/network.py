"""Lines between buses, and the check that they form one network."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from control.fields import Description, Positive


class Line(Description):
    """A line whose flow is positive from `from_bus` to `to_bus`."""

    from_bus: str
    """The bus from which flow counts as positive."""
    to_bus: str
    """The bus at its other end."""
    susceptance: Positive = 1.0
    """[any, the same for all lines] Parallel ways share a flow in proportion to it."""
    max_power: Positive | None = None
    """[power] Its limit, in either direction. Default: no limit."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"from_bus and to_bus are both {self.to_bus!r}; a line joins two different buses")
        return self


def check_connected(bus_of: Mapping[str, str | None], lines: Mapping[str, Line]) -> None:
    """Raise unless every unit and every bus can reach every other."""
    if lines and (unplaced := [name for name, bus in bus_of.items() if bus is None]):
        raise ValueError(f"the microgrid has lines, so every unit needs a bus; give one to {', '.join(unplaced)}")
    links = [{line.from_bus, line.to_bus} for line in lines.values()]
    buses = {bus for bus in bus_of.values() if bus is not None}.union(*links)
    reached = set(sorted(buses)[:1])
    while grown := [link for link in links if len(link & reached) == 1]:
        reached.update(*grown)
    if cut_off := buses - reached:
        raise ValueError(
            f"the network is disconnected: no line joins bus {', '.join(sorted(cut_off))} to bus "
            f"{', '.join(sorted(reached))}; add a line or check the spelling of the buses"
        )
