"""The figures of a plant that a calibration changes, and how an estimate enters them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from control.calibration.estimate import Estimate, kept
from control.microgrid.grid import Microgrid
from control.microgrid.station import StationUse
from control.microgrid.storage import Storage
from control.settings import ControlSettings

ENERGY_KEYS = ("min_energy", "max_energy", "initial_energy", "preferred_min_energy", "preferred_max_energy")

Described = TypeVar("Described", bound=BaseModel)


@dataclass(frozen=True)
class PlantModel:
    """All that is believed of a plant.

    Parameters
    ----------
    grid
        Its units.
    station
        Its own use.
    capacity
        By store, the energy at a state of charge of 100 %.
    settings
        The rule that it follows, and that rule's keys.
    """

    grid: Microgrid
    station: StationUse
    capacity: Mapping[str, float]
    settings: ControlSettings

    def with_estimates(self, estimates: Iterable[Estimate]) -> tuple["PlantModel", list[Estimate]]:
        """The model with the fitted values, and the estimates. One that would make no valid unit is kept as given."""
        model, taken = self, []
        for estimate in (each.rounded() for each in estimates):
            try:
                model = model._with(estimate) if estimate.fitted else model
                taken.append(estimate)
            except ValidationError as error:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                taken.append(kept(estimate.path, estimate.given, f"The log's value does not suit the others: {cause}."))
        return model, taken

    def _with(self, estimate: Estimate) -> "PlantModel":
        table, key, value = estimate.path[0], estimate.path[-1], estimate.value
        if table == "station":
            return replace(self, station=_changed(self.station, {key: value}))
        if table == "control":
            return replace(self, settings=_changed(self.settings, {key: value}))
        if len(estimate.path) == 1:
            return replace(self, grid=self.grid.model_copy(update={key: value}))
        if key == "round_trip":
            return self
        name, kind = estimate.path[1], "storage" if table == "storage" else "generators"
        units, capacity, changes = getattr(self.grid, kind), self.capacity, {key: value}
        if key == "capacity":
            changes, capacity = _rescaled(units[name], value / capacity[name]), {**capacity, name: value}
        elif key in ("min_energy", "max_energy"):
            changes |= _within(units[name], **changes)
        elif key == "fuel_curve" and units[name].fuel_price is None:
            changes["fuel_price"] = 0.0  # Its costs stay as they were described.
        grid = self.grid.model_copy(update={kind: units | {name: _changed(units[name], changes)}})
        return replace(self, grid=grid, capacity=capacity)


def _changed(described: Described, changes: Mapping[str, Any]) -> Described:
    given = {key: getattr(described, key) for key in described.model_fields_set}
    return type(described).model_validate(given | dict(changes))


def _rescaled(store: Storage, factor: float) -> dict[str, Any]:
    """The keys that keep each level of a store at its state of charge, when its capacity changes by a factor."""
    changes: dict[str, Any] = {key: factor * energy for key in ENERGY_KEYS if (energy := getattr(store, key))}
    if store.power_limits.signed:
        lines = store.power_limits.model_dump()
        changes["power_limits"] = {side: [(a / factor, b) for a, b in each] for side, each in lines.items()}
    return changes


def _within(store: Storage, min_energy: float = 0.0, max_energy: float = float("inf")) -> dict[str, float]:
    """The other levels of a store, held within a new limit."""
    levels = {key: getattr(store, key) for key in ENERGY_KEYS[2:] if getattr(store, key) is not None}
    return {key: min(max(energy, min_energy), max_energy) for key, energy in levels.items()}
