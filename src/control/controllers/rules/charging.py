"""When a rule charges on purpose: to `quiet_level` before quiet hours begin, and to a `target_energy`.

A goal is an energy that a store is to hold in so many hours. A rule has no forecast, so it leaves the work to wind and
sun for as long as it can. With the net load as it is now,

    needed   = (goal - energy) / charge efficiency / hours left
    possible = the least of the store's charging limit and what the generators and links can spare

It starts to charge when needed >= 0.8 possible. Once a generator runs, it goes on while needed >= 0.4 possible.
"""

import numpy as np

from control.compiled import compiled
from control.microgrid.conditions import EMERGENCY_COST, HIGHEST, LOWEST
from control.microgrid.grid import Microgrid
from control.microgrid.roles import lead_stores
from control.microgrid.storage_physics import power_range
from control.plant.arrays import PlantArrays

START_SHARE, GO_ON_SHARE = 0.8, 0.4
LEAST_SHARE = 0.03
"""Before quiet hours, no generator is started for less than this share of the usable energy."""
HOLD_HOURS = 0.5
"""So long before a target is due, a running generator is not stopped."""
SEEN_AHEAD = np.timedelta64(24, "h")

GOAL = np.dtype([("store", int), ("energy", float), ("hours", float), ("is_target", bool)], align=True)
"""`hours` is the time until the energy is due, and infinite if none is."""


def charge_goals(grid: Microgrid, quiet_level: float, times: np.ndarray | None, steps: int) -> np.ndarray:
    """Records of `GOAL` (step, goal) for dispatch steps that start at these times, by the events known at each."""
    stores, has_quiet = list(grid.storage), any(grid.varies(name, "emergency_only") for name in grid.generators)
    for_quiet = lead_stores(grid) if has_quiet and quiet_level else []
    with_target = [name for name in stores if grid.varies(name, "target_energy")]
    goals = np.zeros((steps, len(for_quiet) + len(with_target)), GOAL)
    if not goals.size or times is None:
        return goals[:, :0]
    times = times.astype("M8[s]")
    goals["store"] = [stores.index(name) for name in (*for_quiet, *with_target)]
    goals["hours"], goals["is_target"] = np.inf, np.arange(goals.shape[1]) >= len(for_quiet)

    def enter(goal: np.ndarray, due: np.datetime64, known_from: np.datetime64, energy: float) -> None:
        before = slice(*np.searchsorted(times, [max(due - SEEN_AHEAD, known_from), due]))
        hours = (due - times[before]) / np.timedelta64(1, "h")
        is_sooner = hours < goal["hours"][before]
        goal["hours"][before][is_sooner], goal["energy"][before][is_sooner] = hours[is_sooner], energy

    for due, known_from in _quiet_starts(grid, times) if for_quiet else ():
        for column, store in enumerate(map(grid.storage.__getitem__, for_quiet)):
            enter(goals[:, column], due, known_from, store.min_energy + quiet_level * store.usable_energy)
    for column, name in enumerate(with_target, len(for_quiet)):
        for event, energy in grid.calendar.settings(name, "target_energy"):
            for _, due in event.spans(grid.timezone, times[0], times[-1] + SEEN_AHEAD):
                enter(goals[:, column], due, event.known_from(grid.timezone), energy)
    return goals


def _quiet_starts(grid: Microgrid, times: np.ndarray) -> list[tuple[np.datetime64, np.datetime64]]:
    """Each moment from which no generator is free to run, and when that becomes known."""
    events = [event for name in grid.generators for event, _ in grid.calendar.settings(name, "emergency_only")]
    found = {
        (start, event.known_from(grid.timezone))
        for event in events
        for start, _ in event.spans(grid.timezone, times[0], times[-1] + SEEN_AHEAD)
    }
    if not found:
        return []
    starts, known_from = np.array(sorted(found)).T
    around = starts - np.array([[1], [0]], "m8[s]")
    conditions = grid.conditions(np.empty(0), around, 1 / 3600, np.maximum(known_from, starts - SEEN_AHEAD))
    is_free = np.zeros(around.shape, dtype=bool)
    for name in grid.generators:
        is_free |= conditions.in_service(name) & (np.asarray(conditions.emergency_cost(name)) == 0)
    begins = is_free[0] & ~is_free[1]
    return list(zip(starts[begins], known_from[begins], strict=True))


@compiled
def set_charging(
    plant: PlantArrays,
    now: np.ndarray,
    goals: np.ndarray,
    offers: np.ndarray,
    hours: float,
    start_hours: float,
    charging: np.ndarray,
) -> bool:
    """Fill `charging` with the power that each member is to take for these goals. Returns whether to hold or charge."""
    for row in range(len(charging)):
        charging[row] = 0.0
    net_load = largest = together = imported = 0.0
    runs = False
    for row, traits in enumerate(plant.units):
        if row < plant.generators:
            if not offers[row, EMERGENCY_COST]:
                largest, together = max(largest, offers[row, HIGHEST]), together + offers[row, HIGHEST]
                runs |= now[row].on
        elif not traits.is_firm:
            net_load -= offers[row, HIGHEST]
        elif traits.store < 0:
            imported += offers[row, HIGHEST]
    # One generator is enough if it has much to spare. That saves starts.
    spare = max(largest + imported - net_load, (together + imported - net_load) / 2)

    is_due = False
    for goal in goals:
        store = plant.stores[goal.store]
        energy, offer = now[store.unit].energy, offers[store.unit]
        lacking = goal.energy - energy
        if goal.is_target:  # What the store would give before a generator could take over is lacking too.
            lacking += max(net_load, 0.0) * min(hours + start_hours, goal.hours) / store.discharge_efficiency
        elif not runs and lacking < LEAST_SHARE * (store.max_energy - store.min_energy):
            continue
        is_due |= runs and goal.is_target and goal.hours <= HOLD_HOURS and net_load > 0
        if lacking <= 0 or goal.hours == np.inf or offer[LOWEST] >= 0:
            continue
        # A battery takes less as it fills, so its limit is taken at two thirds of the way.
        later = min(energy + 2 / 3 * lacking, store.max_energy - 1e-6 * store.max_energy)
        possible = min(-power_range(store, plant.power_limits, later, offer, 1e-9)[0], spare)
        needed = lacking / store.charge_efficiency / max(goal.hours - (0.0 if runs else start_hours), hours)
        is_late = needed >= (GO_ON_SHARE if runs else START_SHARE) * possible or goal.hours <= hours + start_hours
        if (is_late or (runs and goal.hours <= HOLD_HOURS)) and possible > 0:
            charging[store.unit], is_due = max(charging[store.unit], min(needed, -offer[LOWEST])), True
    return is_due
