"""The constants of Bellman's recursion for one microgrid, and the inputs that it takes from that microgrid."""

import numpy as np

from control.cost_to_go.bellman import Locks, Setup, Stages, run_backwards
from control.cost_to_go.followed_stores import followed_groups, followed_stores
from control.cost_to_go.strategies import SPLITS, STORAGE_IDLE
from control.economics.adequacy import needs_reserve
from control.economics.merit_order import economics_of, most_segments
from control.microgrid.conditions import HIGHEST, PRICE_ABOVE, PRICE_BELOW
from control.microgrid.grid import Microgrid, Times
from control.microgrid.roles import needs_held_units

LEVELS = 41
JOINT_LEVELS = (11, 7)
"""For the lead stores and a second group."""


class Recursion:
    """Bellman's recursion for one microgrid.

    Attributes
    ----------
    groups
        The names of the lead stores, and of the second group that is followed. Either may be empty.
    full_span
        (group, low and high): each group's limits of energy.
    """

    def __init__(self, grid: Microgrid) -> None:
        self.grid, self.groups = grid, followed_groups(grid)
        economics = economics_of(grid, [name for group in self.groups for name in group])
        stores, units = followed_stores(grid, self.groups), economics.units
        self.full_span = np.column_stack([stores.lumped["min_energy"], stores.lumped["max_energy"]])
        self.sizes = np.array(JOINT_LEVELS if self.groups[1] else (LEVELS if grid.storage else 2, 1))
        self._energies = [
            np.linspace(self.full_span[group, 0], self.full_span[group, 1], self.sizes[group]) for group in range(2)
        ]
        priced = (units["is_firm"] & ~economics.is_followed)[economics.generators :]
        # Under droop alone, storage cannot be kept idle for a whole step.
        can_idle = grid.can_react or needs_held_units(grid) or not grid.saturating_droop
        targets = STORAGE_IDLE + can_idle + 2 * int(priced.sum())
        # A warm-up withholds as much energy as a longer start would.
        cold = 1 - units["warm_up_power"] / np.maximum(units["rating"], 1e-9)
        start_hours = float((units["start_hours"] + cold * units["warm_up_hours"]).max())
        unnoticed = grid.dispatch_hours if grid.can_react and not grid.auto_start else 0.0
        self.setup = Setup(
            economics,
            stores,
            self.sizes,
            targets,
            strategies=targets * (SPLITS if self.groups[1] else 1),
            most_segments=most_segments(economics, units["rating"]),
            reacts=grid.can_react,
            auto_start=grid.auto_start,
            dispatch_hours=grid.dispatch_hours,
            start_hours=start_hours,
            exposure_hours=start_hours + unnoticed if grid.generators else 0.0,
        )
        self.no_locks = Locks(np.zeros(economics.generators), np.zeros(economics.generators, dtype=bool))
        self.has_risks = bool(self.setup.exposure_hours) or not grid.can_react
        """Whether sudden rises of the net load cost anything, besides a missed reserve."""
        self.levels, self.signs = int(self.sizes.prod()), grid.net_load_signs
        self._adjusts_prices = bool(units["setpoint_cost"].any() or priced.any())

    def offers(
        self, values: np.ndarray, times: Times | None, hours: float | np.ndarray, known_at: Times | None
    ) -> np.ndarray:
        """The microgrid's offers (..., member, field), with prices that the merit order can sort."""
        offers = self.grid.conditions(values, times, hours, known_at).offers()
        if self._adjusts_prices:
            above, below = offers[..., PRICE_ABOVE], offers[..., PRICE_BELOW]
            above += self.setup.economics.units["setpoint_cost"]
            # Selling above the price of buying would not be convex.
            np.minimum(below, above, out=below, where=offers[..., HIGHEST] > 0)
        return offers

    def energies(self, group: int) -> np.ndarray:
        """A group's levels of energy, from empty to full."""
        return self._energies[group]

    def chain_stages(
        self,
        offers: np.ndarray,
        chances: np.ndarray,
        starts: np.ndarray,
        hours: np.ndarray,
        net_load: np.ndarray | None = None,
    ) -> Stages:
        """A Markov chain's stages, without rises. `starts` and `hours` are by stage, the others by (stage, class)."""
        grid, (count, classes) = self.grid, offers.shape[:2]
        nodes = count * classes
        return Stages(
            np.arange(count + 1) * classes,
            starts,
            hours,
            self.full_span[None].repeat(count, axis=0),
            offers.reshape(nodes, *offers.shape[2:]),
            np.zeros(nodes) if net_load is None else net_load.reshape(nodes),
            chances.reshape(nodes, classes),
            np.zeros((nodes, 0)),
            margin_offers=offers[:0, 0].copy(),
            # Where peaks carry the price of lost load, a class's mean carries only a generator's.
            shortfall_price=float(min(grid.lost_load_price, np.inf if grid.can_react else grid.energy_price)),
            has_reserve=needs_reserve(offers[:, 0]),
            is_oversized=np.zeros(0, dtype=bool),
        )

    def solve_chain(self, stages: Stages, commitments: np.ndarray, final: np.ndarray) -> np.ndarray:
        """V (stage, class, commitment, level), given the `final` value by level."""
        value = np.empty((len(stages.hours), stages.chances.shape[1], len(commitments), self.levels))
        value[-1] = final
        by_node = value.reshape(-1, *value.shape[2:])
        run_backwards(self.setup, stages, commitments, self.no_locks, by_node, 0, len(value) - 1)
        return value
