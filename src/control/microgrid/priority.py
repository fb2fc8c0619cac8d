"""Constant setpoints that make saturating droop use the units in order of priority."""

from control.microgrid.grid import Microgrid


def constant_setpoints(grid: Microgrid, generators_first: bool = False) -> dict[str, float]:
    """Setpoints that use renewables first, then storage, then generators (Pratap et al. 2026, eq. 11).

    Units without droop, such as sinks and links, stand at zero until they are needed.

    Parameters
    ----------
    grid
        The microgrid.
    generators_first
        Whether running generators stay at their rating until the storage can take no more.
    """
    lowest = min((-unit.max_charge / unit.droop_gain for unit in grid.storage.values()), default=0.0)
    highest = max((unit.max_discharge / unit.droop_gain for unit in grid.storage.values()), default=0.0)
    generators, setpoints = grid.generators.items(), dict.fromkeys(grid.units, 0.0)
    if generators_first:
        setpoints |= {name: unit.max_power - lowest * unit.droop_gain for name, unit in generators}
        lowest -= max(((unit.max_power - unit.min_power) / unit.droop_gain for _, unit in generators), default=0.0)
    else:
        setpoints |= {name: unit.min_power - highest * unit.droop_gain for name, unit in generators}
    return setpoints | {name: unit.max_power - lowest * unit.droop for name, unit in grid.renewables.items()}
