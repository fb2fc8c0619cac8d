"""The Pyomo model for hindsight: it solves short periods exactly, and sees the lines of a mesh."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from control.hindsight.known import KnownOperation, KnownPeriod
from control.microgrid.grid import Microgrid
from control.model.formulation import Extension, Formulation
from control.plan import Plan
from control.plant.arrays import LINE_RESULT, TOTALS, UNIT_RESULT, state_of
from control.settings import ControlSettings
from control.signals import State
from control.solving.optimiser import NoPlan, Optimiser
from scenarios import ScenarioTree

# A limit on nodes, unlike one on time, gives the same answer on every machine.
SEARCH = {"mip_max_nodes": 300}


def _price_as_hindsight(grid: Microgrid, surplus_price: float, final_prices: np.ndarray, model: pyo.Block) -> None:
    for node in model.nodes:
        model.cost[node] += grid.hours * (surplus_price - grid.surplus_price) * model.surplus[node]
    for name, price in zip(grid.storage, final_prices.tolist(), strict=True):
        store, last = model.unit[name], model.nodes.last()
        model.cost[last] += price * (store.measured - store.energy[last])


def formulation_of(known: KnownPeriod, grid: Microgrid, final_prices: np.ndarray) -> Formulation:
    prices = Extension(partial(_price_as_hindsight, grid, known.surplus_price, final_prices))
    return Formulation("free", break_ties=False, cost_tolerance=known.cost_tolerance, extensions=(prices,))


class WindowedModel:
    """Mixed-integer programs over the period, or parts of it."""

    def __init__(self, known: KnownPeriod, settings: ControlSettings, final_prices: np.ndarray) -> None:
        self.known = known
        form = replace(formulation_of(known, known.grid, final_prices), loss_segments=max(settings.loss_segments, 8))
        settings = settings.model_copy(update={"solver": "highs", "warm_start": False})
        self.optimiser = Optimiser(known.grid, form, settings)
        self.timed_out: list[int] = []
        """The first steps of the windows whose time ran out."""
        self.bound = -np.inf
        """Known only once the whole period has been solved at once."""

    def solve(self, first: int, steps: int, state: State) -> Plan | None:
        known, began = self.known, time.monotonic()
        plan = self.optimiser.solve(
            state, ScenarioTree.from_paths(known.values[None, first : first + steps]), options=SEARCH
        )
        if plan.timed_out and time.monotonic() - began >= self.optimiser.settings.time_limit:
            self.timed_out.append(first)
        if isinstance(plan, NoPlan):
            return None
        stores, starts = known.plant.stores, known.plant.units["start_hours"] / known.grid.hours
        # The model is stricter than the plant with a store that loses energy, and with a start within a step.
        is_stricter = any(stores[loss].any() for loss in ("self_discharge", "loss_constant", "loss_quadratic"))
        is_stricter |= bool(known.plant.units["warm_up_hours"].any())
        if steps >= len(known.values) and not is_stricter and np.allclose(starts, starts.round()):
            self.bound = plan.bound - known.grid.hours * len(known.values) * known.chord_errors.sum()
        return plan

    def operation(self, window: int) -> KnownOperation | None:
        """Optimise a window, keep its first half, and move on."""
        known, grid, steps = self.known, self.known.grid, len(self.known.values)
        on, power = np.ones(known.offers.shape[:2], bool), np.zeros(known.offers.shape[:2])
        first, state = 0, known.state
        while first < steps:
            if (plan := self.solve(first, window, state)) is None:
                return None
            end = steps if first + window >= steps else first + window // 2
            for table, by_unit in ((on, plan.on), (power, plan.power)):
                for row, by_node in enumerate(by_unit.values()):
                    table[first:end, row] = by_node[1 : 1 + end - first]
            results = np.zeros((1, len(grid.members)), UNIT_RESULT), np.zeros((1, len(grid.lines)), LINE_RESULT)
            now = known.run(KnownOperation(on[:end], power[:end]), *results, np.zeros(1, TOTALS))
            first, state = end, state_of(grid, now, known.state.times(grid, end))
        return KnownOperation(on, power)
