"""The stage that replays with forecasts that are exact, or whose bounds are given."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from control import Controller, ControlSettings, Decision, Microgrid, Outlook, State, replay
from control.microgrid.storage_physics import energy_after
from control.plant.arrays import plant_arrays
from pipelines.engine.tasks import Stage
from pipelines.stages.control import CONTROL_CODE, CONTROL_LIBRARIES, live_controller


@dataclass
class _PredictionErrors:
    """Wraps a controller. For each plan: the energy that the plant would store under its powers, less the planned."""

    controller: Controller
    plant: Microgrid
    errors: list[np.ndarray] = field(default_factory=list)
    leads = 0
    tree_recipe = None
    sees_future = True

    def decide(self, state: State, outlook: Outlook) -> Decision:
        decision = self.controller.decide(state, outlook)
        error = np.full(self.controller.leads, np.nan)
        if plan := decision.plan:
            (name,), (store,) = self.plant.storage, plant_arrays(self.plant).stores
            energy = state.energy[name]
            for lead, node in enumerate(plan.tree.scenarios[0]):
                energy, _ = energy_after(store, float(energy), plan.power[name][node], 0.0, self.plant.hours)
                error[lead] = energy - plan.energy[name][node]
        self.errors.append(error)
        return decision


def _replay(
    name: str,
    believed: Microgrid,
    plant: Microgrid,
    settings: ControlSettings,
    values: xr.DataArray,
    steps: int,
    substeps: int = 1,
    bounds: np.ndarray | None = None,
) -> xr.Dataset:
    """The controller plans for the microgrid `believed`. `values` and `bounds` go on beyond the `steps` replayed."""
    watched = _PredictionErrors(live_controller(name, believed, settings), plant)

    def outlook(step: int) -> Outlook:
        ahead = slice(step, step + watched.controller.leads)
        known = None if bounds is None else (bounds[0, ahead], bounds[1, ahead])
        return Outlook(values.values[None, ahead], bounds=known, actual=values.values[ahead])

    results = replay(plant, watched, values[:steps].expand_dims(substep=substeps), map(outlook, range(steps)))
    return results.assign(prediction_error=(("time", "lead"), np.array(watched.errors), {"units": "power h"}))


EXACT_FORECAST = Stage("control", _replay, CONTROL_CODE, CONTROL_LIBRARIES)
