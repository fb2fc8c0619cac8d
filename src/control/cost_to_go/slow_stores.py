"""What the energy of a store is worth that outlasts the look-ahead, or that the recursion does not follow.

Each such store gets a recursion of its own, on a plant without the other stores whose generators give any power at
their full-load cost. Its value at the end of the look-ahead is learnt by running that recursion through the history:

    final(e) = mean over all times t of the history of (V[t](e) - V[t](empty))

A store that is not followed enters the merit order like a link, at the price that the slope of its V gives.
"""

from datetime import datetime, timedelta

import numpy as np
import xarray as xr

from control.cost_to_go.chain import MarkovChain
from control.cost_to_go.recursion import Recursion
from control.errors import ControlError
from control.microgrid.calendar import PLANT
from control.microgrid.generator import Generator
from control.microgrid.grid import Microgrid

SLOW_HOURS = 12
LOST_LOAD_SHARE = 0.5
"""Lost load costs less here than it does, so that no store is ever worth more than the load that it could serve."""
LEAST_HISTORY = timedelta(days=7)


def is_slow(grid: Microgrid, names: list[str]) -> bool:
    """Whether the energy of these stores at the end of the look-ahead needs a learnt value."""
    stores = [grid.storage[name] for name in names]
    return any(store.has_flows or store.usable_energy > SLOW_HOURS * store.rating for store in stores)


class StoreValue:
    """The cost-to-go of one store, or of a group that runs as one, on a plant without the other stores."""

    def __init__(self, grid: Microgrid, names: list[str]) -> None:
        smooth = {
            name: Generator(
                max_power=unit.max_power, energy_cost=unit.full_load_cost, bus=unit.bus, outages=unit.outages
            )
            for name, unit in grid.generators.items()
            if unit.available
        }
        left_out = {PLANT, *grid.generators, *grid.storage} - set(names)

        def is_kept(unit: str, key: str) -> bool:
            return key in ("available", "derated_to", "max_power") if unit in smooth else unit not in left_out

        self.alone = grid.model_copy(
            update={
                "generators": smooth,
                "storage": {name: grid.storage[name] for name in names},
                "events": grid.events_on(is_kept),
                "dispatch_step": None,
                "auto_start": True,
                "lost_load_cost": LOST_LOAD_SHARE * grid.lost_load_price,
                "reserve_largest_unit": False,
                "min_generators_on": 0,
            }
        )
        self._recursion = Recursion(self.alone)
        self.energy = self._recursion.energies(0)
        """The levels at which its values are tabulated."""
        self._series, self._columns = grid.series, [grid.series.index(name) for name in self.alone.series]
        self._unlearnt = -grid.energy_price * grid.storage[names[0]].power_per_energy * self.energy
        self._learnt: tuple[xr.DataArray, np.ndarray] | None = None

    def along(
        self, chain: MarkovChain, times: np.ndarray | None, now: datetime | None, history: xr.DataArray | None
    ) -> np.ndarray:
        """V (lead, class, level) along a chain whose leads start at these times."""
        offers = self._recursion.offers(chain.values[..., self._columns], times, self.alone.hours, now)
        return self._solve(offers, chain.chances, self.final(history))

    def final(self, history: xr.DataArray | None) -> np.ndarray:
        """V by level, at no time in particular. Without a week of history, energy has a fixed price."""
        if history is None or len(history) * self.alone.step < LEAST_HISTORY:
            return self._unlearnt
        if self._learnt is None or not (self._learnt[0] is history or self._learnt[0].equals(history)):
            self._learnt = history, self._learn(history)
        self._learnt = history, self._learnt[1]
        return self._learnt[1]

    def worth(self, value: np.ndarray, energy: float) -> np.ndarray:
        """What a unit of stored energy saves, about that level. `value` is (..., level)."""
        spacing = self.energy[1] - self.energy[0]
        middles = self.energy[1:] - spacing / 2
        weights = np.maximum(1 - np.abs(middles - min(max(energy, middles[0]), middles[-1])) / spacing, 0)
        return np.maximum((value[..., :-1] - value[..., 1:]) @ weights, 0) / spacing

    def _learn(self, history: xr.DataArray) -> np.ndarray:
        """The history is run through twice, as if it repeated, so that its own end does not count."""
        if set(history.dims) != {"time", "series"}:
            raise ControlError(f"the history needs the dimensions time and series, but has {history.dims}")
        if "series" in history.indexes:
            if lacking := set(self._series) - set(history["series"].values):
                raise ControlError(f"the history lacks the series {', '.join(sorted(lacking))}")
            history = history.sel(series=list(self._series))
        history = history.transpose("time", "series").dropna("time")
        if not len(history):
            return self._unlearnt
        times = history["time"].values[:, None] if history["time"].dtype.kind == "M" else None
        values = history.values[:, None, self._columns].astype(float)
        offers, certain = self._recursion.offers(values, times, self.alone.hours, None), np.ones((len(values), 1, 1))
        value = self._solve(offers, certain, self._solve(offers, certain, self._unlearnt)[0, 0])[:, 0]
        return (value - value[:, :1]).mean(axis=0)

    def _solve(self, offers: np.ndarray, chances: np.ndarray, final: np.ndarray) -> np.ndarray:
        hours = np.full(len(offers), self.alone.hours)
        stages = self._recursion.chain_stages(offers, chances, hours.cumsum() - hours, hours)
        running = np.ones((1, len(self.alone.generators)), dtype=bool)
        return self._recursion.solve_chain(stages, running, final)[:, :, 0]
