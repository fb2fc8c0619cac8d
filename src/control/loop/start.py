"""The state in which a replay begins, if none is given."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import xarray as xr

from control.loop.measurements import measured_values
from control.microgrid.grid import Microgrid
from control.microgrid.roles import constant_setpoints
from control.plant.step import run_plant
from control.signals import Decision, State


def with_instant_starts(grid: Microgrid) -> Microgrid:
    """The plant, if it started generators by itself and they took load at once."""
    ready = {name: unit.model_copy(update={"start_time": timedelta(0)}) for name, unit in grid.generators.items()}
    return grid.model_copy(update={"auto_start": True, "generators": ready})


def starting_state(grid: Microgrid, actual: xr.DataArray, state: State | None = None) -> State:
    """A state in which the plant can carry its first load.

    A generator with a `start_time` cannot take load at once, so a plant that began with too few would shed load
    whatever its controller did. The cheapest further generators that cover the first dispatch step are therefore
    running already.

    Parameters
    ----------
    grid
        The plant.
    actual
        The measurements of the period, as for `replay`.
    state
        What to begin from. By default, `State.initial`.
    """
    state = state or State.initial(grid)
    if not any(unit.start_time for unit in grid.generators.values()):
        return state
    first, times = measured_values(grid, actual[{"time": slice(1)}])[0], actual["time"].values
    time = times[0].astype("M8[us]").item() if np.issubdtype(times.dtype, np.datetime64) else state.time
    plant = with_instant_starts(grid).at_step(grid.dispatch_step or grid.step)
    as_it_is = Decision(state.on, constant_setpoints(grid), saturating=True, relieves_lines=True)
    needed = run_plant(plant, replace(state, time=time), as_it_is, first[: len(first) // grid.dispatches]).state.on
    return replace(state, on=needed)
