"""Which generators may switch, how many must run, and what switching costs.

A *commitment* says for each generator whether it is on. A generator is on from the order to start.
"""

from typing import Any

import numpy as np

from control.compiled import compiled
from control.economics.merit_order import Economics
from control.fields import MOMENT
from control.microgrid.conditions import FIXED_COST, HIGHEST, LEAST_GENERATORS, MUST_RUN

Record = Any
"""One entry of a structured array."""

OFF, FREE, ON = -1, 0, 1


@compiled
def forced_by_offer(offer: np.ndarray) -> int:
    """OFF for a generator that is out of service in a step, ON if it must run, and otherwise FREE."""
    return OFF if offer[HIGHEST] <= 0 else ON if offer[MUST_RUN] else FREE


@compiled
def hours_bound(traits: Record, on: bool, hours_since_switch: float) -> float:
    """For how much longer its minimum up or down time keeps a generator as it is."""
    return max((traits.min_up_hours if on else traits.min_down_hours) - hours_since_switch - MOMENT, 0.0)


@compiled
def forced(traits: Record, offer: np.ndarray, on: bool, hours_since_switch: float) -> int:
    """OFF, FREE or ON. An outage and `must_run` come before a minimum time."""
    must = forced_by_offer(offer)
    if must == FREE and hours_bound(traits, on, hours_since_switch):
        return ON if on else OFF
    return must


@compiled(forceinline=True)
def generators_lacking(economics: Economics, offers: np.ndarray, on: np.ndarray) -> int:
    """By how many a commitment misses the least number."""
    lacking = int(offers[0, LEAST_GENERATORS])
    for row in range(economics.generators):
        lacking -= on[row]
    return max(lacking, 0)


@compiled(forceinline=True)
def switching_cost(economics: Economics, offers: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """From one commitment to another. A start includes idling until the generator takes load."""
    cost = 0.0
    for row in range(economics.generators):
        traits = economics.units[row]
        if after[row] and not before[row]:
            cost += traits.start_cost + traits.start_hours * offers[row, FIXED_COST]
        elif before[row] and not after[row]:
            cost += traits.stop_cost
    return cost
