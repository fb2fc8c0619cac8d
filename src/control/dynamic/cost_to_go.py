"""What commitment and stored energy are worth at the end of a short tree, judged over a long fan."""

from dataclasses import dataclass

import numpy as np

from control.dynamic.chain import PEAK_CHANCES, Chain, chain_of, totals
from control.dynamic.kernels import expected_costs, values_along_chain
from control.dynamic.lumped import Sets, energy_levels, generator_sets, level_at, lump, switching_costs
from control.microgrid.commitments import all_commitments, always_forced
from control.microgrid.grid import Microgrid
from control.signals import State

LEVELS = 41
MAX_COMMITMENTS = 12


class CostToGo:
    """The parts of the dynamic program that are the same at every step."""

    def __init__(self, grid: Microgrid) -> None:
        self.grid = grid
        plant = lump(grid)
        # A class's mean hides its peaks, so those carry the price of lost load, and the mean only a generator's.
        self.plant = plant._replace(lost_load_price=min(grid.energy_price, plant.lost_load_price))
        self.peak_costs = PEAK_CHANCES * grid.hours * plant.lost_load_price
        self.levels = energy_levels(grid, LEVELS)
        self.commitments = all_commitments(always_forced(grid))
        self.sets = generator_sets(grid, self.commitments)
        fuel = min((unit.cost_rate.linear for unit in grid.generators.values() if unit.available), default=0.0)
        self.final_value = -fuel * plant.discharge_efficiency * self.levels.energy

    def solve(self, state: State, fan: np.ndarray) -> "Values":
        kept = self._worth_considering(state, fan)
        commitments, sets = self.commitments[kept], Sets(*(column[kept] for column in self.sets))
        chain = chain_of(self.grid, fan)
        value = values_along_chain(
            self.plant,
            sets,
            self.levels,
            chain.load,
            chain.available,
            chain.transition,
            chain.peaks,
            self.peak_costs,
            switching_costs(self.grid, commitments, commitments),
            self.final_value,
        )
        return Values(self, chain, commitments, sets, value)

    def _worth_considering(self, state: State, fan: np.ndarray) -> np.ndarray:
        """All commitments if they are few. Else the present one, and good ones over the range of power in the fan."""
        if len(self.commitments) <= MAX_COMMITMENTS:
            return np.arange(len(self.commitments))
        allowed, present = feasible_now(self.grid, state, self.commitments)
        switching = switching_costs(self.grid, self.commitments[[present]], self.commitments)[0]
        capacity = self.sets.highest
        # A switch is spread over some four hours of running.
        rate = self.sets.cost[:, -1] + switching / 4
        per_energy = rate / np.maximum(capacity, 1e-300)
        load, available = totals(self.grid, fan)
        net_load = load - available
        peak = max(net_load.max() + self.grid.spinning_reserve, 0.0)

        def cheapest_to_cover(power: float, among: np.ndarray) -> int:
            covers = among & (capacity >= min(power, capacity[among].max()))
            return int(np.where(covers, rate, np.inf).argmin())

        everywhere = np.ones_like(allowed)
        one_switch = allowed & ((self.commitments != self.commitments[present]).sum(axis=1) == 1)
        kept = [present, cheapest_to_cover(0, allowed), cheapest_to_cover(0, everywhere)]
        kept += [cheapest_to_cover(net_load[:, 0].max() + self.grid.spinning_reserve, allowed)]
        kept += [cheapest_to_cover(peak, everywhere)]
        for neighbours in (one_switch & (capacity < capacity[present]), one_switch & (capacity > capacity[present])):
            if neighbours.any():
                kept.append(int(np.where(neighbours, per_energy, np.inf).argmin()))
        for share in (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875):
            kept.append(cheapest_to_cover(share * peak, allowed))
        return np.array(list(dict.fromkeys(kept))[:MAX_COMMITMENTS])


def feasible_now(
    grid: Microgrid, state: State, commitments: np.ndarray, steps_ahead: int = 0
) -> tuple[np.ndarray, int]:
    """Which commitments keep the minimum times, and which of them is nearest to the present one."""
    allowed = np.ones(len(commitments), dtype=bool)
    for column, name in enumerate(grid.generators):
        if (must := state.forced(grid, name, steps_ahead)) is not None:
            allowed &= commitments[:, column] == must
    changes = (commitments != [state.on[name] for name in grid.generators]).sum(axis=1)
    return allowed, int(np.where(allowed, changes, len(grid.generators) + 1).argmin())


@dataclass(frozen=True)
class Values:
    """The solved dynamic program."""

    program: CostToGo
    chain: Chain
    commitments: np.ndarray
    sets: Sets
    value: np.ndarray
    """The cost still to come after a lead: (lead, class, commitment, level)."""

    def after(self, lead: int, net_load: np.ndarray) -> np.ndarray:
        """The cost to come (net load, commitment, level) if a lead brings these net loads."""
        return np.einsum("nk,kcl->ncl", self.chain.blend(lead, net_load), self.value[lead])

    def choices(
        self,
        state: State,
        lead: int,
        load: np.ndarray,
        available: np.ndarray,
        chances: np.ndarray,
        peaks: np.ndarray,
        peak_costs: np.ndarray,
    ) -> np.ndarray:
        """The expected cost (mode, commitment) of deciding a lead that has these outcomes; infinite where forbidden."""
        grid = self.program.grid
        expected = expected_costs(
            self.program.plant,
            self.sets,
            level_at(grid, dict(state.energy)),
            load,
            available,
            self.after(lead, load - available),
            chances[None],
            peaks[None],
            peak_costs,
        )[0, :, :, 0]
        running = np.array([[state.on[name] for name in grid.generators]], dtype=bool)
        allowed, _ = feasible_now(grid, state, self.commitments)
        return np.where(allowed, expected + switching_costs(grid, running, self.commitments), np.inf)
