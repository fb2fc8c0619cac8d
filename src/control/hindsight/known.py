"""A known period at its finest step: the views of it that dynamic programming takes, and the plant that runs it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from control.compiled import compiled
from control.economics.adequacy import needs_reserve
from control.economics.merit_order import Economics, most_segments
from control.hindsight.fleet import describe_fleet
from control.hindsight.step_cost import OneStoreProblem
from control.microgrid.conditions import (
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LOWEST,
    MAX_ENERGY,
    NET_INFLOW,
    PRICE_ABOVE,
    PRICE_BELOW,
    RESERVE_SHARE,
)
from control.microgrid.grid import Microgrid
from control.microgrid.storage_physics import STORE, energy_after, power_range
from control.plant.arrays import PlantArrays, blank_commands, plant_arrays, status_of
from control.plant.kernel import follow_commands
from control.plant.network import zones_of
from control.signals import State

LOSS_CHORDS = 12
# Shares of what a step at full load costs.
TOLERANCE = 1e-5
TIE_BREAK = 1e-7
# An operation does not pass a line's limit to save a start: where there are lines, failures cost it this much more.
STRICT = 1e3


@dataclass(frozen=True)
class KnownOperation:
    """Each is (step, member). A generator is `on` from the order to start."""

    on: np.ndarray
    power: np.ndarray


class KnownPeriod:
    """`grid` has the finest step as its own, and `values` (step, series) a row for each."""

    def __init__(self, grid: Microgrid, values: np.ndarray, state: State, cost_tolerance: float) -> None:
        self.grid, self.values, self.state, self.cost_tolerance = grid, values, state, cost_tolerance
        self.plant = plant = plant_arrays(grid)
        self.offers = offers = grid.conditions(values, state.times(grid, np.arange(len(values)))).offers()
        self.energy = np.array([state.energy[name] for name in grid.storage], float)
        lowest, highest = offers[..., LOWEST], offers[..., HIGHEST]
        self._curvature = curvature = offers[..., CURVATURE].max(axis=0)
        self.is_two_way = ((offers[..., PRICE_BELOW] > offers[..., PRICE_ABOVE]) & (lowest < 0) & (highest > 0)).max(0)
        two_way = np.flatnonzero(self.is_two_way).tolist()
        self.fleet, self.prepaid, self._may_be_on = describe_fleet(grid, state, offers, two_way)

        self._reach = np.maximum(np.maximum(-lowest, highest).max(axis=0), plant.units["rating"])
        cost_range = np.abs(offers[..., PRICE_ABOVE].max(axis=0) + curvature * self._reach) * self._reach
        self.chord_errors = np.where(curvature > 0, cost_tolerance * cost_range, 0.0)
        """By member: the most, an hour, by which chords overstate its cost."""
        cheapest = np.minimum(offers[..., PRICE_BELOW] + 2 * curvature * lowest, offers[..., PRICE_ABOVE])
        self._price = grid.energy_price or grid.lost_load_price / 100
        self.surplus_price = float(-cheapest[:, plant.units["store"] < 0].min(initial=0.0)) + TIE_BREAK * self._price
        """A surplus is free, but the plant dumps none while any unit could give less, even one that is paid to give."""

    def view(
        self,
        store: int,
        is_optimistic: bool,
        fixed: np.ndarray | None = None,
        prices: Mapping[int, np.ndarray] | None = None,
    ) -> OneStoreProblem:
        """The period with one store followed. The others keep the `fixed` powers, or their energy has `prices`.

        An optimistic view rounds what cannot be had exactly in the plant's favour, as a bound needs.
        """
        grid, plant, offers, units = self.grid, self.plant, self.offers.copy(), self.plant.units.copy()
        # A unit with droop can give power at a setpoint of zero.
        offers[..., PRICE_ABOVE] += units["setpoint_cost"] * ~(is_optimistic & (units["gain"] > 0))
        offers[..., FIXED_COST] -= self.chord_errors
        for member in () if is_optimistic else self.fleet.members:
            # To take load just as quiet hours end, a generator would have to start within them.
            charge = offers[:, member["row"], EMERGENCY_COST]
            for _ in range(member["start_steps"]):
                charge[1:] = np.maximum(charge[1:], charge[:-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            chords = np.where(self.chord_errors > 0, 2 * np.sqrt(self.chord_errors / self._curvature), np.inf)
        headroom = np.zeros(len(offers))
        for other, record in enumerate(plant.stores):
            offer = offers[:, record["unit"]]
            if prices and other in prices:
                offer[:, PRICE_BELOW] += prices[other] * (record["charge_efficiency"] + record["loss_linear"])
                offer[:, PRICE_ABOVE] += prices[other] * (1 / record["discharge_efficiency"] + record["loss_linear"])
            elif fixed is not None and other != store:
                power = fixed[:, record["unit"]].copy()
                headroom += _hold_store(plant, other, self.energy[other], offer, power, grid.hours)
                offer[:, LOWEST] = offer[:, HIGHEST] = power

        stores = plant.stores[[store, store]] if grid.storage else _no_store()
        stores["min_energy"][1], stores["max_energy"][1] = -1e6 * stores["max_energy"][0], 1e6 * stores["max_energy"][0]
        record, row = stores[0], int(stores["unit"][0])
        if grid.storage:
            is_usual = offers[:, row, MAX_ENERGY] == record["max_energy"]
            offers[is_usual, row, MAX_ENERGY] = record["max_energy"] = max(record["max_energy"], self.energy[store])
            if record["loss_quadratic"]:
                chords[row] = min(chords[row], self._reach[row] / LOSS_CHORDS)
                record["loss_constant"] -= is_optimistic * record["loss_quadratic"] * chords[row] ** 2 / 4
            offers[:, -1, FIXED_COST] -= self.chord_errors[row]  # The store is in no merit order, but the load is.
        zones, units["zone"] = zones_of(grid, plant.flow_factors, row % len(units))
        strict = STRICT if len(zones) > 1 and not is_optimistic else 1.0
        economics = Economics(
            units,
            zones,
            plant.generators,
            is_followed=np.arange(len(units)) == row,
            is_two_way=self.is_two_way,
            chord_widths=chords,
            lost_load_price=strict * grid.lost_load_price,
            limit_price=strict * grid.limit_price,
            surplus_price=self.surplus_price,
        )
        load = -offers[:, units["is_load"], LOWEST].sum(axis=1).mean()
        return OneStoreProblem(
            economics,
            offers,
            grid.hours,
            stores,
            store_offers=offers[:, row] * (row >= 0),
            power_limits=plant.power_limits,
            other_headroom=headroom,
            has_reserve=needs_reserve(offers),
            is_optimistic=is_optimistic,
            tolerance=TOLERANCE * grid.hours * self._price * max(abs(load), 0.01 * self._reach.max()),
            most_segments=most_segments(economics, self._reach),
        )

    @property
    def is_seen_exactly(self) -> bool:
        """Whether the optimistic view of it and the cautious one are the same."""
        units, stores = self.plant.units, self.plant.stores
        differ = (units["setpoint_cost"] * units["gain"]).any() or stores["loss_quadratic"].any()
        shares = self.offers[:, units["is_capped"], RESERVE_SHARE]
        differ |= self.offers[..., EMERGENCY_COST].any() and self.fleet.members["start_steps"].any()
        return (
            len(stores) <= 1
            and (shares == shares[:, :1]).all()
            and not (differ or len(self.plant.power_limits) or len(self.plant.zones) > 1)
        )

    def ordered(self, giving: np.ndarray, power: np.ndarray) -> KnownOperation:
        """With each start ordered its start time before the generator is to take load."""
        on = giving.copy()
        for member in self.fleet.members:
            for ahead in range(1, member["start_steps"] + 1):
                on[:-ahead, member["row"]] |= giving[ahead:, member["row"]]
        on[:, : self.plant.generators] &= self._may_be_on
        on[:, self.plant.generators :] = True
        return KnownOperation(on, power)

    def run(self, operation: KnownOperation, units: np.ndarray, lines: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Let the plant follow the operation. Each row of results sums up equally many steps. Returns its status."""
        now, steps = status_of(self.grid, self.state), len(operation.on)
        orders = np.tile(blank_commands(self.grid), (steps, 1))
        orders["on"], orders["setpoint"], orders["held"] = operation.on, operation.power, True
        orders["energy_value"][:, self.plant.stores["unit"]] = self.grid.stored_energy_prices
        plant, hours, merged = self.plant._replace(auto_start=False), self.grid.hours, steps // len(totals)
        for step in range(steps):
            results = units[step // merged], lines[step // merged], totals[step // merged]
            follow_commands(plant, now, orders[step], True, True, self.offers[step : step + 1], hours, *results)
        if merged > 1:
            means = (units, "power spill"), (lines, "flow"), (totals, "unserved surplus reserve_shortfall")
            for table, fields in means:
                for field in fields.split():
                    table[field] /= merged
            units["setpoint"] = operation.power.reshape(len(totals), merged, -1).mean(axis=1)
        return now


def _no_store() -> np.ndarray:
    stores = np.zeros(2, STORE)
    stores["max_energy"] = stores["band_high"] = stores["charge_efficiency"] = stores["discharge_efficiency"] = 1
    stores["unit"] = -1
    return stores


@compiled
def _hold_store(
    plant: PlantArrays, store: int, energy: float, offers: np.ndarray, power: np.ndarray, hours: float
) -> np.ndarray:
    """Cut a store's powers, in place, to those that it can hold. Returns its headroom."""
    headroom = np.empty(len(power))
    for step in range(len(power)):
        low, high = power_range(plant.stores[store], plant.power_limits, energy, offers[step], hours)
        power[step] = min(max(power[step], low), max(high, 0.0))
        headroom[step] = max(high - power[step], 0.0)
        energy, _ = energy_after(plant.stores[store], energy, power[step], offers[step, NET_INFLOW], hours)
    return headroom
