"""The errors that `[actual]` puts on what controllers read."""

import zlib

import numpy as np
import pandas as pd
import xarray as xr

from control.loop.gauges import Gauge
from pipelines.site import Site
from pipelines.site.actual import ReadingError
from pipelines.stages.history import Histories


def gauges_of(told: Site, plant: Site) -> dict[str, Gauge]:
    """Those of the stores that are not what the controllers are told, or whose readings are wrong."""
    gauges = {}
    for name, believed in told.capacities.items():
        bias, noise = told.actual.readings.get(name, ReadingError()).sizes(believed)
        gauge = Gauge(believed, believed / plant.capacities[name], bias, noise, told.actual.seed)
        if gauge.scale != 1 or bias or noise:
            gauges[name] = gauge
    return gauges


def misread(told: Site, histories: Histories, finer: Histories) -> tuple[Histories, Histories]:
    """The series as the meters show them, at the site's step and at the plant's. A step has their mean error."""
    if not (names := [name for name in told.actual.readings if name in histories.series]):
        return histories, finer
    coarse, fine = dict(histories.series), dict(finer.series)
    for name in names:
        values = fine[name]["value"]
        times = values.indexes["time"]
        bias, noise = told.actual.readings[name].sizes(values.to_numpy())
        draws = np.random.default_rng([told.actual.seed, zlib.crc32(name.encode())]).standard_normal(len(times))
        errors, steps = pd.Series(bias + noise * draws, times), coarse[name].indexes["time"]
        means = errors.groupby(times - (times - steps[0]) % told.step).mean().reindex(steps).fillna(0.0)
        fine[name], coarse[name] = _plus(fine[name], errors), _plus(coarse[name], means)
    return Histories(coarse, histories.weather), Histories(fine, {})


def _plus(history: xr.Dataset, errors: pd.Series) -> xr.Dataset:
    return history.assign(value=history["value"].copy(data=history["value"].to_numpy() + errors.to_numpy()))
