"""The cheapest operation of a period that is known in advance, by dynamic programming."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from control.dynamic.chain import totals
from control.dynamic.kernels import least_costs, outcomes
from control.dynamic.lumped import energy_levels, generator_sets, level_at, lump
from control.microgrid.grid import Microgrid
from control.microgrid.units import Generator
from control.signals import State

MAX_STATES = 1024
LEVELS = (401, 4001)
ACTIONS = (9, 65)
# Short periods get more levels and actions, up to about this many evaluations.
WORK = 3e8
BLOCK = 96


class _Clock:
    """A generator's states: on or off, and for how many steps, counted as far as its minimum times."""

    def __init__(self, grid: Microgrid, unit: Generator) -> None:
        self.longest = {True: max(grid.steps_in(unit.min_up_time), 1), False: max(grid.steps_in(unit.min_down_time), 1)}
        possible = [on for on in (False, True) if (unit.available if on else not unit.must_run)]
        self.states = [(on, age) for on in possible for age in range(1, self.longest[on] + 1)]
        self.unit = unit
        self.stay = [self.states.index((on, min(age + 1, self.longest[on]))) for on, age in self.states]
        self.switch = [self.states.index((not on, 1)) if len(possible) == 2 else 0 for on, _ in self.states]
        self.switch_cost = np.array(
            [
                self.cost_to_leave(on) if len(possible) == 2 and age == self.longest[on] else np.inf
                for on, age in self.states
            ]
        )

    def cost_to_leave(self, on: bool) -> float:
        return self.unit.stop_cost if on else self.unit.start_cost

    def costs_from(self, grid: Microgrid, state: State, name: str) -> np.ndarray:
        """The cost of being in each state after the next step; infinite where that cannot be."""
        on, costs = state.on[name], np.full(len(self.states), np.inf)
        steps_held = 0
        while steps_held < self.longest[on] and state.forced(grid, name, steps_held) == on:
            steps_held += 1
        if state.forced(grid, name) != (not on):
            costs[self.states.index((on, min(self.longest[on] - steps_held + 1, self.longest[on])))] = 0.0
        if state.forced(grid, name) != on:
            costs[self.states.index((not on, 1))] = self.cost_to_leave(on)
        return costs


def is_exact_for(grid: Microgrid) -> bool:
    """Whether the lumped microgrid is the real one, lines aside, and has few enough states."""
    priced = any(unit.shortfall_cost or unit.setpoint_cost for unit in grid.renewables.values())
    states = math.prod(len(_Clock(grid, unit).states) for unit in grid.generators.values())
    return len(grid.storage) <= 1 and not (priced and len(grid.renewables) > 1) and states <= MAX_STATES


class KnownFuture:
    """Decides the steps of a period in order. Energy left at its end earns `final_price`."""

    def __init__(self, grid: Microgrid, values: np.ndarray, final_price: float) -> None:
        self.grid = grid
        self.load, self.available = totals(grid, values)
        # A surplus costs nothing in the results, so here it may cost only enough to lose a tie.
        self.plant = lump(grid)._replace(surplus_price=1e-6 * grid.surplus_price)
        self.clocks = [_Clock(grid, unit) for unit in grid.generators.values()]
        self.shape = [len(clock.states) for clock in self.clocks]
        states = list(product(*(clock.states for clock in self.clocks)))
        self.commitments = np.array([[on for on, _ in row] for row in states], dtype=bool).reshape(len(states), -1)
        self.sets = generator_sets(grid, self.commitments)
        scale = math.sqrt(WORK / (len(values) * len(states) * LEVELS[0] * ACTIONS[0]))
        self.levels = energy_levels(grid, int(np.clip(scale * LEVELS[0], *LEVELS)))
        self.actions = int(np.clip(scale * ACTIONS[0], *ACTIONS))
        self._values = self._values_in_order(np.tile(-final_price * self.levels.energy, (len(states), 1)))

    def _back(self, step: int, after: np.ndarray) -> np.ndarray:
        """The cost to come (state, level) before a step, from that after it."""
        best, _ = least_costs(
            self.plant, self.sets, self.levels, self.load[step], self.available[step], after, self.actions
        )
        value = best.reshape(*self.shape, -1)
        # Switching costs add up over generators, so each one's choice can be made in turn.
        for axis, clock in enumerate(self.clocks):
            cost = clock.switch_cost.reshape(-1, *[1] * (value.ndim - axis - 1))
            value = np.minimum(value.take(clock.stay, axis), value.take(clock.switch, axis) + cost)
        return value.reshape(after.shape)

    def _values_in_order(self, final: np.ndarray) -> Iterator[np.ndarray]:
        """The cost to come after each step. Only one value a block is kept, and the rest are worked out again."""
        steps = len(self.load)
        after_block, value = {(steps - 1) // BLOCK: final}, final
        for step in range(steps - 1, BLOCK - 1, -1):
            value = self._back(step, value)
            if step % BLOCK == 0:
                after_block[step // BLOCK - 1] = value
        for block in range(len(after_block)):
            values = [after_block.pop(block)]
            for step in range(min((block + 1) * BLOCK, steps) - 1, block * BLOCK, -1):
                values.append(self._back(step, values[-1]))
            yield from reversed(values)

    def decide(self, step: int, state: State) -> tuple[dict[str, bool], float, float]:
        """The commitment, the generators' total power and the storage's power."""
        after, now = next(self._values), level_at(self.grid, dict(state.energy))
        load, available = self.load[step], self.available[step]
        costs, wishes = least_costs(self.plant, self.sets, now, load, available, after, 4 * self.actions - 3)
        switching = np.zeros(())
        for clock, name in zip(self.clocks, self.grid.generators, strict=True):
            switching = np.add.outer(switching, clock.costs_from(self.grid, state, name))
        chosen = int((costs[:, 0] + switching.ravel()).argmin())
        detail = np.empty((1, 3))
        outcomes(
            self.plant, self.sets, chosen, now, load, available, wishes[chosen, 0], after[chosen], np.empty(1), detail
        )
        on = dict(zip(self.grid.generators, self.commitments[chosen].tolist(), strict=True))
        return on, float(detail[0, 0]), float(detail[0, 1])
