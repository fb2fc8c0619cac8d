"""The cost-to-go over the look-ahead: Bellman's recursion along the fan's Markov chain.

At the end of the look-ahead, stored energy is worth the fuel or the import that it would replace:

    V[last](c, u, e) = -(the cheapest price of supply) * (what a unit of stored energy delivers) * e

A slow store has a learnt value instead.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from control.cost_to_go.bellman import JUMP_SCALES, Stages
from control.cost_to_go.chain import MarkovChain, chain_of
from control.cost_to_go.commitments import find_oversized, is_listed, list_commitments
from control.cost_to_go.recursion import Recursion
from control.cost_to_go.slow_stores import StoreValue, is_slow
from control.microgrid.conditions import HIGHEST, LOWEST, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.grid import Microgrid
from control.microgrid.storage_physics import power_range
from control.signals import Readings, State

SUSTAINED_HOURS = 2.0
"""In the look-ahead, a store that is not followed offers the power that it could hold for so long from now."""
LINE_MARGIN = 4.0
"""A line must be able to carry each load at so many standard deviations of the next step's forecast above its mean."""
SWING_RISES = np.array([0.5, 1.6, 2.6, 3.7])
"""The reserve must hold at every moment, and a fan of step means knows nothing of the load's swings within a step. So
where there is a reserve, the chain's rises are at least these multiples of the swing that the meters show."""


class Lookahead:
    """Works out the cost-to-go of a microgrid from a fan.

    Parameters
    ----------
    grid
        The microgrid.
    keeps_line_margin
        Whether commitments must leave limited lines a margin for their loads.
    """

    def __init__(self, grid: Microgrid, keeps_line_margin: bool = False) -> None:
        self.grid, self.recursion = grid, Recursion(grid)
        groups = self.recursion.groups
        self.keeps_line_margin = keeps_line_margin and len(self.recursion.setup.economics.zones) > 1
        self.slow_groups = {
            index: StoreValue(grid, group) for index, group in enumerate(groups) if is_slow(grid, group)
        }
        self.priced = {name: StoreValue(grid, [name]) for name in grid.storage if name not in groups[0] + groups[1]}
        """The stores that the recursion does not follow."""

    @property
    def wants_history(self) -> bool:
        return bool(self.slow_groups or self.priced)

    def solve(
        self,
        state: State,
        fan: np.ndarray,
        elapsed: int = 0,
        history: xr.DataArray | None = None,
        readings: Readings | None = None,
    ) -> "CostToGo":
        """The cost-to-go along a fan (path, lead, series), of whose first lead `elapsed` dispatch steps are over."""
        grid, recursion, chain = self.grid, self.recursion, chain_of(self.grid, fan)
        steps_ahead = np.arange(len(chain.values)) - elapsed / grid.dispatches
        times = state.times(grid, steps_ahead[:, None])
        offers = recursion.offers(chain.values, times, grid.hours, state.time)
        priced = {name: store.along(chain, times, state.time, history) for name, store in self.priced.items()}
        for name, value in priced.items():
            self.price_store(name, offers, value, state.energy[name], max(SUSTAINED_HOURS, grid.hours))
        hours = np.full(len(offers), grid.hours)
        stages = recursion.chain_stages(offers, chain.chances, steps_ahead * hours, hours, chain.net_load)
        if recursion.has_risks or stages.has_reserve:
            rises = chain.rises()
            if readings is not None and grid.can_react and stages.has_reserve:
                rises = np.maximum(rises, SWING_RISES * self._load_swing(readings))
            stages = stages._replace(rises=rises.reshape(-1, rises.shape[-1]))
        margin = None
        if self.keeps_line_margin:
            margin = LINE_MARGIN * fan[:, 0].std(axis=0) * (grid.net_load_signs > 0)
            raised = fan.mean(axis=0) + margin
            starts = state.times(grid, steps_ahead)
            stages = stages._replace(margin_offers=recursion.offers(raised, starts, grid.hours, state.time))
        commitments, oversized_up_to = list_commitments(grid, state, offers[:, 0]), math.inf
        if not stages.has_reserve:
            jump = JUMP_SCALES.max() * stages.rises.max(initial=0.0)
            is_oversized, carried = find_oversized(grid, commitments, offers[:, 0], chain.net_load.max() + jump)
            stages, oversized_up_to = stages._replace(is_oversized=is_oversized), carried - jump
        value = recursion.solve_chain(stages, commitments, self.final_value(offers, history))
        solved = SolvedChain(stages, commitments, value.reshape(-1, *value.shape[2:]))
        return CostToGo(self, chain, solved, priced, margin, oversized_up_to)

    def _load_swing(self, readings: Readings) -> float:
        """The root mean square of the load's recent changes over a dispatch step."""
        load, apart = (
            readings.values[:, : len(self.grid.loads)].sum(axis=1),
            readings.count_in(self.grid.dispatch_hours),
        )
        return float(np.sqrt(np.square(load[apart:] - load[:-apart]).mean())) if len(load) > apart else 0.0

    def final_value(self, offers: np.ndarray, history: xr.DataArray | None) -> np.ndarray:
        """V by level at the end of a look-ahead with these offers."""
        recursion = self.recursion
        units = recursion.setup.economics.units
        supplies = (units["is_firm"] & (units["store"] < 0)) & (offers[..., HIGHEST] > 0)
        price = max(offers[..., PRICE_ABOVE][supplies].min(), 0.0) if supplies.any() else 0.0
        by_group = []
        for index, group in enumerate(recursion.groups):
            energy = recursion.energies(index)
            if slow := self.slow_groups.get(index):
                by_group.append(np.interp(energy, slow.energy, slow.final(history)))
            else:
                by_group.append(-price * (self.grid.storage[group[0]].power_per_energy if group else 0.0) * energy)
        return (by_group[0] + by_group[1][:, None]).ravel()

    def price_store(self, name: str, offers: np.ndarray, value: np.ndarray, energy: float, hours: float) -> None:
        """Let a store that is not followed offer what it can hold for so many hours, at what its energy is worth.

        `offers` (..., member, field) are changed in place, and `value` is that store's V (..., level).
        """
        stores = self.recursion.setup.stores
        store = stores.records[list(self.grid.storage).index(name)]
        offer, worth = offers[..., store["unit"], :], self.priced[name].worth(value, energy)
        # The first few offers give the usual inflow. Later outages must not count, nor be lifted.
        flat = offer.reshape(-1, offer.shape[-1])
        usual = flat[: offer.shape[-2]].mean(axis=0)
        usual[LOWEST], usual[HIGHEST] = flat[:, LOWEST].min(), flat[:, HIGHEST].max()
        lowest, highest = power_range(store, stores.power_limits, float(energy), usual, hours)
        offer[..., LOWEST] = np.maximum(offer[..., LOWEST], lowest)
        offer[..., HIGHEST] = np.maximum(np.minimum(offer[..., HIGHEST], highest), offer[..., LOWEST])
        offer[..., PRICE_BELOW] += worth * store["charge_efficiency"]
        offer[..., PRICE_ABOVE] += worth / store["discharge_efficiency"]


class SolvedChain(NamedTuple):
    """A chain with its V, as compiled code takes it. Each class of each lead is a node."""

    stages: Stages
    commitments: np.ndarray
    """(commitment, generator)."""
    value: np.ndarray
    """V after each node: (node, commitment, level). No minimum time binds it."""


@dataclass(frozen=True)
class CostToGo:
    """The solved look-ahead."""

    source: Lookahead
    chain: MarkovChain
    solved: SolvedChain
    priced: dict[str, np.ndarray]
    """V of each store that is not followed: (lead, class, level)."""
    line_margin: np.ndarray | None
    """By series: the power above its expected value that the lines must be able to carry."""
    oversized_up_to: float = math.inf
    """The net load above which a commitment that counts as oversized may be needed after all."""

    def underrates(self, values: np.ndarray) -> bool:
        """Whether any of these readings (..., series) lies above `oversized_up_to`, which the fan did not foresee."""
        return bool((values @ self.source.recursion.signs).max() > self.oversized_up_to)

    def with_all_commitments(self) -> "CostToGo":
        """The same values, for a tree in which no commitment counts as oversized."""
        stages = self.solved.stages._replace(is_oversized=np.zeros(0, dtype=bool))
        return replace(self, solved=self.solved._replace(stages=stages), oversized_up_to=math.inf)

    def lists(self, state: State) -> bool:
        """Whether the state's commitment is among those that it was worked out for."""
        running = np.array([state.on[name] for name in self.source.grid.generators], dtype=bool)
        return is_listed(running, self.solved.commitments)
