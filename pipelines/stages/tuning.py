"""The stage that finds the levels at which a rule costs least."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from control import ControlSettings, Microgrid, TuningPeriod, tune_rule
from pipelines.engine.tasks import Stage, Task
from pipelines.site import Site
from pipelines.stages.control import CONTROL_CODE, needs_fan, site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.known import grid_during
from pipelines.stages.meters import Meters
from pipelines.stages.packing import paths_of
from pipelines.stages.period import Period


def _tune(
    *fans: xr.Dataset,
    name: str,
    grid: Microgrid,
    settings: ControlSettings,
    measured: list[tuple[xr.DataArray, xr.DataArray, int]],
) -> xr.Dataset:
    """`measured` holds, for each period, `actual`, `seen`, and how many of the blocks of fans are its own."""
    remaining, periods = iter(fans), []
    for actual, seen, blocks in measured:
        paths = [paths_of(next(remaining).isel(lead=[0]))[:, :, 0] for _ in range(blocks)]
        periods.append(TuningPeriod(actual, seen, np.concatenate(paths) if paths else None))
    return xr.Dataset(attrs={"keys": json.dumps(tune_rule(name, grid, periods, settings))})


TUNING = Stage("tuning", _tune, CONTROL_CODE, ("numba",))


def tuning_task(site: Site, name: str, periods: Sequence[tuple[Period, xr.DataArray, Meters, Forecasts]]) -> Task:
    """Each period comes with its `actual`, and what a controller knows in it. The result's attribute `keys` is JSON."""
    rule, fans, measured = site_controller(site, name), [], []
    for period, actual, meters, forecasts in periods:
        seen = meters.seen(period.times)
        blocks = list(period.blocks(forecasts.block_steps(1))) if needs_fan(rule, seen) else []
        fans += [forecasts.fans(origins, 1) for origins in blocks]
        measured.append((actual[: len(period.times)], seen, len(blocks)))
    grid = grid_during(site.grid, min(p.start for p, *_ in periods), max(p.end for p, *_ in periods), site.step)
    return TUNING.task(*fans, name=name, grid=grid, settings=site.control, measured=measured)
