"""The stage that drives the model with a plant's own log, and costs that log."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from control import Microgrid
from control.microgrid.station import StationUse
from pipelines.engine.tasks import Stage


def _drive(grid: Microgrid, log: xr.Dataset, station: StationUse, capacity: Mapping[str, float]) -> xr.Dataset:
    """The log's results, like a replay's, and the `unexplained` power at the plant's step.

    The attribute `findings` is JSON: the `share` and `unchecked` of `Unexplained`; by store, its `ChargeFit` as
    `charge`; by meter, the logged and the modelled litres as `fuel`; and the units whose sign is `reversed`.
    """
    from control.calibration.balance import compare_charge, drive, find_unexplained, has_reversed_sign
    from control.calibration.fuel import compare_fuel
    from control.calibration.log import PlantLog

    plant = PlantLog(grid, pd.DataFrame(log["table"].values, log.indexes["row"], log["column"].values.tolist()))
    unexplained = find_unexplained(plant, station, capacity)
    findings = {
        "share": unexplained.share,
        "unchecked": unexplained.unchecked,
        "charge": {name: fit._asdict() for name, fit in compare_charge(plant, station, capacity).items()},
        "fuel": compare_fuel(plant),
        "reversed": [name for name in (*grid.storage, *grid.links) if name in plant and has_reversed_sign(plant, name)],
    }
    results = drive(plant, station, unexplained.power)
    return results.assign(unexplained=("row", np.asarray(unexplained.power))).assign_attrs(
        findings=json.dumps(findings)
    )


LOGGED = Stage("log", _drive, ("control",), ("numba", "scipy"))
