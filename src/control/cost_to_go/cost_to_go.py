"""What commitment and stored energy are worth at the end of a short tree, judged over a long fan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from control.cost_to_go.backward import Stages
from control.cost_to_go.chain import Chain, chain_of
from control.cost_to_go.fleet import Fleet, allowed_after
from control.cost_to_go.program import Program, jumps_from
from control.cost_to_go.slow_stores import StoreValue, is_slow
from control.microgrid.conditions import HIGHEST, LOWEST, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.grid import Microgrid
from control.microgrid.roles import lead_stores
from control.microgrid.storage_physics import power_range
from control.signals import State

LEVELS = 41
FINER = 2
"""Dispatch steps move less energy, so their levels lie closer by this factor."""
SUSTAINED_HOURS = 2.0
"""In the look-ahead, a store beside the lead stores offers the power that it could hold for so long from now."""


class CostToGo:
    """The parts of the dynamic programs that are the same at every step."""

    def __init__(self, grid: Microgrid) -> None:
        self.grid, self.fleet, self.leads = grid, Fleet(grid), lead_stores(grid)
        self.program = Program(grid, grid.hours, LEVELS)
        is_finer = grid.dispatches > 1
        self.dispatch_program = (
            Program(grid, grid.dispatch_hours, FINER * (LEVELS - 1) + 1) if is_finer else self.program
        )
        coarse, fine = (np.linspace(0, 1, len(program.energy)) for program in (self.program, self.dispatch_program))
        self.refinement = np.array([np.interp(fine, coarse, row) for row in np.eye(len(coarse))])
        self.others = {name: StoreValue(grid, [name]) for name in grid.storage if name not in self.leads}
        self.slow_lead = StoreValue(grid, self.leads) if is_slow(grid, self.leads) else None

    @property
    def wants_history(self) -> bool:
        return bool(self.others or self.slow_lead)

    def solve(self, state: State, fan: np.ndarray, elapsed: int = 0, history: xr.DataArray | None = None) -> "Values":
        """`elapsed` dispatch steps of the fan's first lead are over."""
        grid, program, chain = self.grid, self.program, chain_of(self.grid, fan)
        steps_ahead = np.arange(len(chain.values)) - elapsed / grid.dispatches
        times = state.times(grid, steps_ahead[:, None])
        others = {name: store.along(chain, times, history) for name, store in self.others.items()}
        offers = grid.conditions(chain.values, times).offers()
        self.price_other_stores(offers, state, others, max(SUSTAINED_HOURS, grid.hours))

        commitments = self.fleet.commitments(state)
        switching = program.switching_costs(commitments, commitments)
        peaks = chain.peaks - chain.net_load[:, -1:, None]
        free = np.ones((len(offers), len(commitments)), dtype=bool)
        stages = Stages(offers, chain.transition, free, peaks, jumps_from(chain.rises))
        value = program.values(stages, commitments, switching, self._final_value(offers, history))
        if self.fleet.has_minimum_times:
            self._bind(state, stages, commitments, switching, value, steps_ahead * grid.hours)
        return Values(self, chain, stages, commitments, switching, value, others)

    def _final_value(self, offers: np.ndarray, history: xr.DataArray | None) -> np.ndarray:
        """What is learnt for a slow store. Else energy is worth the fuel or the import that it would replace."""
        if self.slow_lead:
            return self.slow_lead.final(history)
        units = self.program.plant.units
        supplies = (units["is_firm"] & (units["store"] < 0)) & (offers[..., HIGHEST] > 0)
        price = max(offers[..., PRICE_ABOVE][supplies].min(), 0.0) if supplies.any() else 0.0
        return -price * (self.grid.storage[self.leads[0]].power_per_energy if self.leads else 0) * self.program.energy

    def _bind(
        self,
        state: State,
        stages: Stages,
        commitments: np.ndarray,
        switching: np.ndarray,
        value: np.ndarray,
        hours: np.ndarray,
    ) -> None:
        """Work out each commitment's value after the first lead again, under the minimum times that it entails."""
        locks = self.fleet.locks(state, commitments)
        for first in np.flatnonzero(self.fleet.allowed_now(state, commitments)).tolist():
            if (bound := int((hours < locks[first].max() - 1e-9).sum())) > 1:
                allowed = allowed_after(commitments, first, locks[first], hours[:bound])
                shorter = Stages(*(part[:bound] for part in stages))._replace(allowed=allowed)
                value[0, :, first] = self.program.values(shorter, commitments, switching, value[bound - 1])[0, :, first]

    def price_other_stores(self, offers: np.ndarray, state: State, values: dict[str, np.ndarray], hours: float) -> None:
        """Turn each store that does not lead into an offer, at what its energy is worth. `values` end in the level."""
        plant = self.program.plant
        for name, value in values.items():
            store, energy = plant.stores[list(self.grid.storage).index(name)], state.energy[name]
            offer, worth = offers[..., store["unit"], :], self.others[name].program.worth(value, energy)
            usual = offer.reshape(-1, offer.shape[-1])[: offer.shape[-2]].mean(axis=0)
            lowest, highest = power_range(store, plant.power_limits, float(energy), usual, hours)
            offer[..., LOWEST] = np.maximum(offer[..., LOWEST], lowest)
            offer[..., HIGHEST] = np.maximum(np.minimum(offer[..., HIGHEST], highest), offer[..., LOWEST])
            offer[..., PRICE_BELOW] += worth * store["charge_efficiency"]
            offer[..., PRICE_ABOVE] += worth / store["discharge_efficiency"]


@dataclass(frozen=True)
class Values:
    """The solved dynamic programs."""

    source: CostToGo
    chain: Chain
    stages: Stages
    commitments: np.ndarray
    switching: np.ndarray
    value: np.ndarray
    """The cost still to come after a lead: (lead, class, commitment, level)."""
    others: dict[str, np.ndarray]
    """The same for each store that does not lead: (lead, class, level)."""

    def after(self, lead: int, net_load: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The cost to come (net load, commitment, level) if a lead brings these net loads, and the other stores'."""
        blend, value = self.chain.blend(lead, net_load), self.value[lead]
        blended = (blend @ value.reshape(len(value), -1)).reshape(len(blend), *value.shape[1:])
        return blended, {name: blend @ other[lead] for name, other in self.others.items()}

    @cached_property
    def holds(self) -> np.ndarray:
        """(commitment, commitment): whether the second runs all that the first does, and more."""
        sets = self.commitments
        return (sets[:, None] <= sets).all(axis=2) & ~np.eye(len(sets), dtype=bool)
