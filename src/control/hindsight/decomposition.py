"""A bound and an operation by dynamic programming, for plants with any number of stores and generators.

The recursion follows one store. For the bound, each other store's energy balance is replaced by a price λ[t] on its
energy (a Lagrangian relaxation). Any prices give a true bound:

    bound = least cost of the one-store problem, with the other stores buying and selling at λ[t]
            + sum over those stores and t of min over e within its limits of (λ[t] - kept share * λ[t + 1]) * e
            - the worth of their first energy and their inflow

For the operation, the recursion follows each store in turn while the others keep their powers.
"""

from collections.abc import Iterator

import numpy as np

from control.hindsight.fleet import Fleet, fixed_fleet
from control.hindsight.known import KnownOperation, KnownPeriod
from control.hindsight.recursion import ExactRecursion, longest_hold
from control.hindsight.step_cost import OneStoreProblem
from control.microgrid.conditions import CURVATURE, EMERGENCY_COST, FIXED_COST, HIGHEST, LOWEST, NET_INFLOW, PRICE_ABOVE
from control.microgrid.roles import lead_stores

ROUNDS = 5


class Decomposition:
    """`bound` is on the cost with its penalties."""

    def __init__(self, known: KnownPeriod) -> None:
        self.known, stores = known, list(known.grid.storage)
        self.lead = stores.index(lead_stores(known.grid)[0]) if stores else 0
        self.others = [store for store in range(len(stores)) if store != self.lead]
        if self.others:
            from control.hindsight.coarse import CoarseProgram  # Pyomo is slow to import.

            self.coarse = CoarseProgram(known)
        self.relaxed, self.prices, self.bound = self._relax(np.zeros(len(stores)))

    def adjusted_bound(self, final_prices: np.ndarray) -> float:
        """The bound if energy that is drawn down from each store has these prices."""
        if not final_prices.any():
            return self.bound
        if self.others:
            return self._relax(final_prices)[2]
        return self.relaxed.least_cost_at(float(final_prices[0])) - self.known.prepaid

    def _relax(self, final_prices: np.ndarray) -> tuple[ExactRecursion, dict[int, np.ndarray], float]:
        known, fleet = self.known, self.known.fleet
        by_store = self.coarse.prices(final_prices).T if self.others else np.empty(0)
        prices = {store: by_store[store] for store in self.others}
        problem = known.view(self.lead, True, prices=prices)
        if not fleet.is_complete:
            problem, fleet = _without_commitment(problem, fleet)
        recursion = self._recursion(problem, fleet, self.lead, float(final_prices[self.lead]) if self.others else 0.0)
        held = sum(_cost_of_stock(known, store, prices[store], final_prices[store]) for store in self.others)
        return recursion, prices, recursion.least_cost + held - known.prepaid

    def _recursion(
        self, problem: OneStoreProblem, fleet: Fleet, store: int, final_price: float = 0.0
    ) -> ExactRecursion:
        energy = float(self.known.energy[store]) if self.known.grid.storage else 0.0
        return ExactRecursion(problem, fleet, energy, final_price)

    def operations(self) -> Iterator[KnownOperation]:
        """Operations that aim at the least cost. With several stores, each one starts from the last."""
        known, fleet, recursion = self.known, self.known.fleet, self.relaxed
        if len(known.plant.power_limits) and fleet.is_complete and not self.others:
            # Limits that depend on the energy are seen in bands, and either way of rounding them may do better.
            yield self._with_best_dispatch(known.view(self.lead, False), self.lead, *recursion.operation())
        if not (fleet.is_complete and (known.is_seen_exactly or self.others)):
            recursion = self._recursion(known.view(self.lead, False, prices=self.prices), fleet, self.lead)
        on, power = recursion.operation()
        if not self.others:
            yield self._with_best_dispatch(recursion.problem, self.lead, on, power)
        for _ in range(ROUNDS if self.others else 0):
            # One store at a time cannot hand work to another, so each round begins with a dispatch of all together.
            if (together := self.coarse.powers(on)) is not None:
                power = together
            for store in [self.lead, *self.others]:
                problem = known.view(store, False, fixed=power)
                on, power = self._recursion(problem, fleet, store).operation()
            yield self._with_best_dispatch(problem, store, on, power)

    def _with_best_dispatch(
        self, problem: OneStoreProblem, store: int, on: np.ndarray, power: np.ndarray
    ) -> KnownOperation:
        """Where the powers were chosen on a hopeful view, choose them again for the schedule as it is."""
        if longest_hold(self.known.fleet) > 1 or len(problem.power_limits):
            on, power = self._recursion(problem, fixed_fleet(self.known.fleet, on), store).operation()
        return self.known.ordered(on, power)


def _cost_of_stock(known: KnownPeriod, store: int, prices: np.ndarray, final_price: float) -> float:
    """The least that a store's stock and flows cost, if it holds energy only to gain from the changing price."""
    record, energy, hours = known.plant.stores[store], known.energy[store], known.grid.hours
    kept = (1 - record["self_discharge"]) ** hours
    lowest = 0.0 if record["self_discharge"] or record["loss_constant"] else min(record["min_energy"], energy)
    per_energy = prices - np.append(kept * prices[1:], final_price)
    held = np.minimum(per_energy * lowest, per_energy * max(record["max_energy"], energy)).sum()
    inflow = hours * prices @ known.offers[:, record["unit"], NET_INFLOW]
    return float(held + (final_price - kept * prices[0]) * energy - inflow)


def _without_commitment(problem: OneStoreProblem, fleet: Fleet) -> tuple[OneStoreProblem, Fleet]:
    """Each generator gives any power at its least cost per unit of energy, and starts for nothing."""
    economics, offers, units = problem.economics, problem.offers.copy(), problem.economics.units.copy()
    own = offers[:, : economics.generators]
    fixed, curvature = (own[..., FIXED_COST] + own[..., EMERGENCY_COST]).clip(0), own[..., CURVATURE]
    with np.errstate(divide="ignore", invalid="ignore"):
        best = np.fmin(np.sqrt(fixed / curvature), own[..., HIGHEST])
        own[..., PRICE_ABOVE] += np.where(best > 0, fixed / best + curvature * best, 0.0)
    own[..., [LOWEST, FIXED_COST, EMERGENCY_COST, CURVATURE]] = 0
    units["may_trip"][: economics.generators] = False
    relaxed = problem._replace(offers=offers, economics=economics._replace(units=units))
    return relaxed, fixed_fleet(fleet, offers[..., HIGHEST] > 0, fleet.members["row"] >= economics.generators)
