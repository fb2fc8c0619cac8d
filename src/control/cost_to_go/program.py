"""One dynamic program over the lead stores of a microgrid: its constants, and the calls into compiled code."""

from functools import cached_property

import numpy as np

from control.cost_to_go.backward import STORAGE_IDLE, Hazards, Room, Stages, first_step_costs, values_along_chain
from control.cost_to_go.chain import PEAK_CHANCES
from control.cost_to_go.tables import LEVEL, Terms, empty_table, lump_lead_stores
from control.microgrid.grid import Microgrid
from control.microgrid.roles import needs_held_units
from control.plant.arrays import plant_arrays

CHORDS = 3
BELOW_FLOOR_FACTOR = 2.0
"""Energy that is missing below the floor costs so many times the price of energy, so that it is put back."""
# Jumps of the net load within a dispatch step, as multiples of the rises from one step to the next, with their chances.
JUMP_SCALES = np.array([0.6, 0.6, 0.7, 0.8, 1.5])
JUMP_CHANCES = np.array([*PEAK_CHANCES, 0.005])


class Program:
    """Steps last `hours`, which is the microgrid's step or its dispatch step."""

    def __init__(self, grid: Microgrid, hours: float, levels: int) -> None:
        self.grid, self.plant = grid, plant_arrays(grid)
        self._lumped, lost = lump_lead_stores(grid), grid.lost_load_price
        self.energy = np.linspace(
            self._lumped["min_energy"][0], self._lumped["max_energy"][0], levels if grid.storage else 2
        )
        self.terms = Terms(hours, lost, lost, grid.limit_price, grid.surplus_price, CHORDS)
        # Where peaks carry the price of lost load, a class's mean carries only a generator's.
        mean_price = lost if grid.can_react else min(grid.energy_price, lost)
        self._chain_terms = self.terms._replace(lost_load_price=mean_price)
        self.price_below = BELOW_FLOOR_FACTOR * grid.energy_price
        self.start_hours = float(self.plant.units["start_hours"].max())
        unnoticed = 0.0 if grid.auto_start or not grid.can_react else grid.dispatch_hours
        exposure = self.start_hours + unnoticed if grid.generators else 0.0
        # The first entry is no jump at all: what is lacking anyway goes unserved while a generator starts.
        jump_costs = lost * np.append(self.start_hours, JUMP_CHANCES * exposure * hours / grid.dispatch_hours)
        self.hazards = Hazards(grid.can_react, PEAK_CHANCES * hours * lost, jump_costs, exposure, self.price_below)
        self._rooms: dict[tuple[int, int], Room] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_rooms": {}}

    @cached_property
    def modes(self) -> int:
        grid = self.grid
        if grid.saturating_droop and not (grid.can_react or needs_held_units(grid)):
            return STORAGE_IDLE  # Under droop alone, storage cannot be kept idle for a whole step.
        others = self.plant.units[self.plant.generators :]
        return STORAGE_IDLE + 1 + 2 * int((others["is_firm"] & ~others["is_lead"]).sum())

    def _room(self, classes: int, commitments: int) -> Room:
        if (classes, commitments) not in self._rooms:
            levels = len(self.energy)
            self._rooms[classes, commitments] = Room(
                empty_table(self.plant, CHORDS),
                np.zeros(levels, LEVEL),
                np.zeros(levels, LEVEL),
                np.zeros(self.modes),
                np.zeros(levels),
                np.zeros((classes, self.modes, commitments, levels)),
                np.zeros((classes, self.modes, commitments, levels)),
                np.zeros((classes, commitments, levels)),
                np.zeros(commitments),
            )
        return self._rooms[classes, commitments]

    def switching_costs(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """From each commitment of `before` to each of `after`. A start includes idling until it takes load."""
        units = self.plant.units[: self.plant.generators]
        start = units["start_cost"] + units["start_hours"] * units["constant"]
        return (~before * start) @ after.T + (before * units["stop_cost"]) @ ~after.T

    def values(self, stages: Stages, commitments: np.ndarray, switching: np.ndarray, final: np.ndarray) -> np.ndarray:
        """The cost to come (lead, class, commitment, level) after each lead, given that after the last."""
        value = np.empty((*stages.offers.shape[:2], len(commitments), len(self.energy)))
        value[-1] = final
        room, store = self._room(*value.shape[1:3]), self._lumped[0]
        values_along_chain(
            self.plant, store, self._chain_terms, self.hazards, stages, commitments, switching, value, room
        )
        return value

    def first_step(
        self, status: np.ndarray, offers: np.ndarray, commitments: np.ndarray, after: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `first_step_costs`, given the cost to come (scenario, commitment, level)."""
        found, short = np.empty((*after.shape[:2], self.modes, 3)), np.empty((*after.shape[:2], 2))
        constants, room = (self.plant, self._lumped[0], self.terms, self.price_below), self._room(*after.shape[:2])
        first_step_costs(*constants, status, offers, commitments, after, room, found, short)
        return found, short

    def interpolate(self, value: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """`value` is (..., level) and `energy` (..., point)."""
        empty, spacing = self.energy[0], max(self.energy[1] - self.energy[0], 1e-300)
        position = ((energy - empty) / spacing).clip(0, len(self.energy) - 1)
        below = np.minimum(position.astype(int), len(self.energy) - 2)
        low, high = np.take_along_axis(value, below, axis=-1), np.take_along_axis(value, below + 1, axis=-1)
        return low + (position - below) * (high - low) + self.price_below * np.maximum(empty - energy, 0)

    def worth(self, value: np.ndarray, energy: float) -> np.ndarray:
        """What a unit of stored energy saves, about that level. `value` is (..., level)."""
        spacing = max(self.energy[1] - self.energy[0], 1e-300)
        middle = min(max(energy, self.energy[0] + spacing / 2), self.energy[-1] - spacing / 2)
        ends = self.interpolate(
            value, np.broadcast_to([middle - spacing / 2, middle + spacing / 2], (*value.shape[:-1], 2))
        )
        return np.maximum(ends[..., 0] - ends[..., 1], 0) / spacing


def jumps_from(rises: np.ndarray) -> np.ndarray:
    """From `Chain.rises`, in the order of `Hazards.jump_costs`."""
    return np.concatenate([np.zeros((*rises.shape[:-1], 1)), rises[..., [0, 1, 2, 3, 3]] * JUMP_SCALES], axis=-1)
