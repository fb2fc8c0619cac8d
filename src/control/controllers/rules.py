"""The rules that diesel plants run today."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from control.controllers.protocol import check_inputs
from control.dynamic.chain import totals
from control.dynamic.cost_to_go import feasible_now
from control.dynamic.lumped import generator_sets, level_at
from control.microgrid.commitments import all_commitments, always_forced
from control.microgrid.dispatch import economic_dispatch
from control.microgrid.grid import Microgrid
from control.microgrid.priority import constant_setpoints
from control.plant.battery import power_range
from control.settings import ControlSettings
from control.signals import Decision, Outlook, State


class LoadFollowing:
    """Run the cheapest set that covers what the storage may not, as low as it can go."""

    leads = 1
    tree_recipe = None
    sees_future = False
    runs_full = False

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        self.grid, self.settings = grid, settings
        self.commitments = all_commitments(always_forced(grid))
        self.sets = generator_sets(grid, self.commitments)

    def decide(self, state: State, outlook: Outlook) -> Decision:
        check_inputs(self.grid, state, outlook)
        decision = self._decide(state, outlook.fan[:, 0])
        return replace(decision, policy=partial(self.continuation, outlook.fan))

    def continuation(self, fan: np.ndarray, state: State, seen: np.ndarray) -> Decision:
        """A later decision, with the tenth of the fan that is nearest to what was last seen as its forecast."""
        apart = np.abs(fan[:, len(seen) - 1] - seen[-1]).sum(axis=1)
        return self._decide(state, fan[apart <= np.quantile(apart, 0.1), len(seen)])

    def _decide(self, state: State, next_step: np.ndarray) -> Decision:
        grid = self.grid
        load, available = totals(grid, next_step)
        expected = float((load - available).mean())
        from_storage = level_at(grid, dict(state.energy)).highest[0]
        needed = np.quantile(load - available, self.settings.reserve_quantile) + grid.spinning_reserve - from_storage
        allowed, present = feasible_now(grid, state, self.commitments)
        covers = allowed & (self.sets.highest >= min(needed, self.sets.highest[allowed].max()))
        if covers[present] and self._keeps_running(state, expected):
            covers = np.arange(len(covers)) == present
        # Among sets of equal cost, as of identical generators, the one with the fewest switches wins.
        switches = (self.commitments != self.commitments[present]).sum(axis=1)
        cost = self._cost_rates(needed)
        cost += 1e-9 * (1 + cost.max()) * switches
        on = dict(zip(grid.generators, self.commitments[np.where(covers, cost, np.inf).argmin()].tolist(), strict=True))
        return prioritised(grid, state, on, next_step.mean(axis=0), self.runs_full)

    def _cost_rates(self, power: float) -> np.ndarray:
        sets = self.sets
        share = np.clip((power - sets.lowest) / np.maximum(sets.highest - sets.lowest, 1e-300), 0, 1)
        return sets.cost[np.arange(len(share)), np.round(share * (sets.cost.shape[1] - 1)).astype(int)]

    def _keeps_running(self, state: State, net_load: float) -> bool:
        return False


class CycleCharging(LoadFollowing):
    """Once started, run at full power until the storage reaches a set level or renewables cover the load."""

    runs_full = True

    def _keeps_running(self, state: State, net_load: float) -> bool:
        stores = self.grid.storage
        usable = sum(unit.max_energy - unit.min_energy for unit in stores.values())
        stored = sum(state.energy[name] - unit.min_energy for name, unit in stores.items())
        return net_load > 0 and stored < self.settings.charge_level * usable * (1 - 1e-9)


def prioritised(
    grid: Microgrid, state: State, on: dict[str, bool], expected: np.ndarray, generators_first: bool
) -> Decision:
    """Setpoints that run the generators as high, or as low, as the storage allows."""
    if grid.saturating_droop:
        setpoints = constant_setpoints(grid, generators_first)
        return Decision(on, setpoints | {name: 0.0 for name, runs in on.items() if not runs}, saturating=True)

    # Units that cannot saturate get the powers that they would settle at for the expected load and weather.
    running = list(compress(grid.generators.values(), on.values()))
    load, available = totals(grid, expected)
    lowest, highest = sum(unit.min_power for unit in running), sum(unit.max_power for unit in running)
    ranges = np.reshape(
        [power_range(unit, state.energy[name], grid.hours) for name, unit in grid.storage.items()], (-1, 2)
    )
    stored = np.clip(load - available - (highest if generators_first else lowest), *ranges.sum(axis=0))
    generated = np.clip(load - available - stored, lowest, highest)
    return Decision(on, balanced_setpoints(grid, on, expected, generated, stored * _shares(ranges[:, int(stored > 0)])))


def balanced_setpoints(
    grid: Microgrid, on: dict[str, bool], values: np.ndarray, generated: float, stored: np.ndarray
) -> dict[str, float]:
    """Setpoints for the generators' total and each storage unit's power. Renewables are capped to give the rest."""
    running = list(compress(on, on.values()))
    powers = economic_dispatch([grid.generators[name] for name in running], np.array([generated]))[0]
    setpoints = dict.fromkeys(grid.generators, 0.0) | dict(zip(running, powers.tolist(), strict=True))
    setpoints |= dict(zip(grid.storage, stored.tolist(), strict=True))
    available = values[len(grid.loads) :].clip(0, [unit.max_power for unit in grid.renewables.values()])
    used = np.clip(values[: len(grid.loads)].sum() - generated - stored.sum(), 0, available.sum())
    return setpoints | dict(zip(grid.renewables, (used * _shares(available)).tolist(), strict=True))


def _shares(sizes: np.ndarray) -> np.ndarray:
    return sizes / sizes.sum() if sizes.any() else sizes
