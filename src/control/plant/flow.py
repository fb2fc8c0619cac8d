"""DC power flow, from the buses' voltage angles."""

from collections.abc import Mapping

import numpy as np

from control.microgrid.grid import Microgrid


def line_flows(grid: Microgrid, injection: Mapping[str, float]) -> dict[str, float]:
    """The flow on each line, given what each unit and load feeds in."""
    if not grid.lines:
        return {}
    buses = sorted({bus for line in grid.lines.values() for bus in (line.from_bus, line.to_bus)})
    admittance = np.zeros((len(buses), len(buses)))
    for line in grid.lines.values():
        ends = [buses.index(line.from_bus), buses.index(line.to_bus)]
        admittance[np.ix_(ends, ends)] += line.susceptance * np.array([[1, -1], [-1, 1]])
    fed_in = [sum(injection[name] for name, at in grid.bus_of.items() if at == bus) for bus in buses]
    angle = dict(zip(buses, [0.0, *np.linalg.solve(admittance[1:, 1:], fed_in[1:])], strict=True))
    return {name: line.susceptance * (angle[line.from_bus] - angle[line.to_bus]) for name, line in grid.lines.items()}
