"""The units' roles in sharing the load: which stores lead, and the setpoints that put all units in order.

The *lead stores* take the swings of load and weather by droop, and are planned as one store. Any other store is kept
for longer needs, and is held at a power.
"""

import numpy as np

from control.microgrid.grid import Microgrid
from control.microgrid.storage import Storage

SWING_HOURS = 4
SEASONAL_HOURS = 48
LIKE_PROPORTIONS = 0.15
LIKE_ROUND_TRIP = 0.05


def _duration(store: Storage) -> float:
    return store.usable_energy / store.rating


def _proportions(store: Storage) -> np.ndarray:
    return np.array([store.max_charge, store.max_discharge, store.droop_gain]) / store.usable_energy


def _round_trip(store: Storage) -> float:
    return store.charge_efficiency * store.discharge_efficiency


def _fitness(store: Storage) -> float:
    """sqrt(power * energy) * round trip, with at most `SWING_HOURS` of energy counted.

    A store that holds days comes last, since its energy has a steady value.
    """
    swing = (store.max_discharge * min(store.usable_energy, SWING_HOURS * store.max_discharge)) ** 0.5
    return swing * _round_trip(store) * (0.01 if _duration(store) > SEASONAL_HOURS else 1)


def lead_stores(grid: Microgrid) -> list[str]:
    """The fittest store for the swings, and those so like it that droop keeps them about equally full."""
    if not grid.storage:
        return []
    first = max(grid.storage, key=lambda name: _fitness(grid.storage[name]))
    lead = grid.storage[first]

    def is_like(name: str, store: Storage) -> bool:
        return (
            store.bus == lead.bus
            and not (store.has_flows or lead.has_flows or grid.varies(name) or grid.varies(first))
            and np.allclose(_proportions(store), _proportions(lead), rtol=LIKE_PROPORTIONS, atol=0)
            and abs(_round_trip(store) - _round_trip(lead)) <= LIKE_ROUND_TRIP
        )

    return [name for name, store in grid.storage.items() if name == first or is_like(name, store)]


def needs_held_units(grid: Microgrid) -> bool:
    """Whether droop alone cannot put the units in order of cost, so that some must hold a fixed power."""
    without_droop = any(not (unit.droop_gain or unit.traits.is_capped) for unit in grid.units.values())
    limited = any(line.max_power for line in grid.lines.values())
    has_flows = any(store.has_flows for store in grid.storage.values())
    return without_droop or limited or has_flows or len(lead_stores(grid)) < len(grid.storage)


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
