"""What the energy of a store is worth that holds days or months, or that stands beside the lead stores.

Each gets a dynamic program of its own, on a plant without the other stores whose generators give any power at their
full-load cost. Its value at the end of the look-ahead is learnt by running that program through the history.
"""

from datetime import timedelta

import numpy as np
import xarray as xr

from control.cost_to_go.backward import Stages
from control.cost_to_go.chain import Chain
from control.cost_to_go.program import Program
from control.errors import ControlError
from control.microgrid.calendar import PLANT
from control.microgrid.generator import Generator
from control.microgrid.grid import Microgrid

LEVELS = 41
SLOW_HOURS = 12
LOST_LOAD_SHARE = 0.5
"""Lost load costs less here than it does, so that no store is ever worth more than the load that it could serve."""
LEAST_HISTORY = timedelta(days=7)


def is_slow(grid: Microgrid, names: list[str]) -> bool:
    stores = [grid.storage[name] for name in names]
    return any(store.has_flows or store.usable_energy > SLOW_HOURS * store.rating for store in stores)


class StoreValue:
    """For one store, or for lead stores that run as one."""

    def __init__(self, grid: Microgrid, names: list[str]) -> None:
        smooth = {
            name: Generator(
                max_power=unit.max_power, energy_cost=unit.full_load_cost, bus=unit.bus, outages=unit.outages
            )
            for name, unit in grid.generators.items()
            if unit.available
        }
        left_out = {PLANT, *grid.generators, *grid.storage} - set(names)
        self.alone = grid.model_copy(
            update={
                "generators": smooth,
                "storage": {name: grid.storage[name] for name in names},
                "events": grid.events_on(
                    lambda unit, key: (
                        key in ("available", "derated_to", "max_power") if unit in smooth else unit not in left_out
                    )
                ),
                "dispatch_step": None,
                "auto_start": True,
                "lost_load_cost": LOST_LOAD_SHARE * grid.lost_load_price,
                "reserve_largest_unit": False,
                "min_generators_on": 0,
            }
        )
        self.program = Program(self.alone, grid.hours, LEVELS)
        self._series, self._columns = grid.series, [grid.series.index(name) for name in self.alone.series]
        self._running = np.ones((1, len(smooth)), dtype=bool)
        self._unlearnt = -grid.energy_price * grid.storage[names[0]].power_per_energy * self.program.energy
        self._learnt: tuple[xr.DataArray, np.ndarray] | None = None

    def along(self, chain: Chain, times: np.ndarray | None, history: xr.DataArray | None) -> np.ndarray:
        """The cost to come (lead, class, level)."""
        offers = self.alone.conditions(chain.values[..., self._columns], times).offers()
        return self._solve(offers, chain.transition, self.final(history))

    def final(self, history: xr.DataArray | None) -> np.ndarray:
        """The cost to come by level, at no time in particular. Without a week of history, energy has a fixed price."""
        if history is None or len(history) * self.alone.step < LEAST_HISTORY:
            return self._unlearnt
        if self._learnt is None or not (self._learnt[0] is history or self._learnt[0].equals(history)):
            self._learnt = history, self._learn(history)
        self._learnt = history, self._learnt[1]
        return self._learnt[1]

    def _learn(self, history: xr.DataArray) -> np.ndarray:
        """The mean over all moments of the history, which is taken to repeat."""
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
        offers = self.alone.conditions(history.values[:, None, self._columns].astype(float), times).offers()
        certain = np.ones((len(offers), 1, 1))
        value = self._solve(offers, certain, self._solve(offers, certain, self._unlearnt)[0, 0])[:, 0]
        return (value - value[:, :1]).mean(axis=0)

    def _solve(self, offers: np.ndarray, transition: np.ndarray, final: np.ndarray) -> np.ndarray:
        nothing = np.zeros((*offers.shape[:2], 0))
        stages = Stages(offers, transition, np.ones((len(offers), 1), dtype=bool), nothing, nothing)
        return self.program.values(stages, self._running, np.zeros((1, 1)), final)[:, :, 0]
