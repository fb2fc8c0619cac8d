"""DC power flow, and the zones that limited lines cut a network into.

With B the matrix of susceptances and p the power fed in at each bus, the voltage angles solve B @ angle = p, with the
first bus at zero. A line carries its susceptance times the difference of the angles at its ends.
"""

import numpy as np

from control.microgrid.grid import Microgrid

ZONE = np.dtype([("parent", int), ("limit", float), ("supply", float)])
"""A zone, and the limit of the line to its parent. `supply` is worked out anew at each use."""


def _buses(grid: Microgrid) -> list[str]:
    return sorted({bus for line in grid.lines.values() for bus in (line.from_bus, line.to_bus)})


def flow_factors(grid: Microgrid) -> np.ndarray:
    """(line, member): the flow for each unit of power that a member feeds in. It holds where the powers balance."""
    factors = np.zeros((len(grid.lines), len(grid.members)))
    if not grid.lines:
        return factors
    buses = _buses(grid)
    ends = [[buses.index(line.from_bus), buses.index(line.to_bus)] for line in grid.lines.values()]
    admittance = np.zeros((len(buses), len(buses)))
    for line, pair in zip(grid.lines.values(), ends, strict=True):
        admittance[np.ix_(pair, pair)] += line.susceptance * np.array([[1, -1], [-1, 1]])
    fed_in = np.array([[unit.bus == bus for unit in grid.members.values()] for bus in buses], dtype=float)
    angle = np.vstack([np.zeros(len(grid.members)), np.linalg.solve(admittance[1:, 1:], fed_in[1:])])
    for row, (line, (start, end)) in enumerate(zip(grid.lines.values(), ends, strict=True)):
        factors[row] = line.susceptance * (angle[start] - angle[end])
    return factors.round(12)


def zones_of(grid: Microgrid, factors: np.ndarray, root_member: int) -> tuple[np.ndarray, np.ndarray]:
    """The zones, each before its parent, and each member's zone. The last zone holds `root_member`.

    A line bounds a zone if it carries a fixed share of all that the members beyond it feed in: a radial line, or one
    of several in parallel. Other lines of a mesh bound none.
    """
    beyond: dict[frozenset[int], float] = {}
    for line, row in zip(grid.lines.values(), factors, strict=True):
        shares = (row - row[root_member]).round(9)
        if line.max_power and len(set(shares[shares != 0])) == 1:
            members = frozenset(np.flatnonzero(shares).tolist())
            beyond[members] = min(beyond.get(members, np.inf), line.max_power / np.abs(shares).max())
    nested: list[frozenset[int]] = []
    for members in sorted(beyond, key=len):
        if all(inner <= members or not inner & members for inner in nested):
            nested.append(members)
    nested.append(frozenset(range(len(grid.members))))

    def innermost(members: frozenset[int], after: int) -> int:
        return next((zone for zone in range(after + 1, len(nested)) if members <= nested[zone]), -1)

    zones = [(innermost(members, zone), beyond.get(members, np.inf), 0.0) for zone, members in enumerate(nested)]
    return np.array(zones, ZONE), np.array([innermost(frozenset([member]), -1) for member in sorted(nested[-1])])
