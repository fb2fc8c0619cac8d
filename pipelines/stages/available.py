"""The stage that estimates what wind and sun could have given while the plant held them back."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from forecast import SeriesSpec
from pipelines.engine.tasks import Stage
from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.stages.history import Histories
from pipelines.stages.unit_logs import UnitLogs

FULL = 0.015
"""A store is full within this share of its capacity of the highest level that it keeps reaching."""
COVERED = 0.9
"""While a store is full, the plant curtails only if its sources give at least this share of the load."""


def _estimate(measured: xr.DataArray, spec: SeriesSpec) -> xr.Dataset:
    from forecast.curtailment.available import estimate_available

    return estimate_available(measured, spec) or xr.Dataset()


AVAILABLE = Stage("available", _estimate, ("forecast",), ("scipy", "numba"))


def delivered_series(site: Site) -> list[str]:
    """The wind and solar units whose history is the power that they gave, and not what they could have given."""
    tables = {**site.wind, **site.solar}.items()
    return [
        name for name, unit in tables if unit.history and not unit.history.available and not site.spec(name).needs_curve
    ]


def full_store_times(site: Site, series: Mapping[str, xr.Dataset], logs: UnitLogs) -> pd.Series | None:
    """For each of the plant's steps, whether every store was full and nothing drew on it. None without every gauge."""
    gauges = [logs.get(f"{name}.charge") for name, store in site.storage.items() if store.max_discharge]
    if not gauges or not all(gauges) or not site.load:
        return None

    def total(names: list[str]) -> pd.Series:
        return sum(series[name]["value"].to_series() for name in names)

    load = total(list(site.load))
    full = pd.Series(True, load.index)
    for log in filter(None, gauges):
        charge = log.history["value"].to_series().where(log.fault == 0)
        # A store that has seldom been full reaches its highest level in a peak, and does not stay there.
        top = min(charge.quantile(0.99), site.storage[log.unit].max_energy / site.capacities[log.unit])
        is_high = top > 0.9 * site.storage[log.unit].max_energy / site.capacities[log.unit]
        full &= (charge.reindex(load.index) >= top - FULL) & is_high
    renewables = [name for name in (*site.wind, *site.solar) if name in delivered_series(site)]
    if renewables and len(renewables) == len(site.wind) + len(site.solar):
        engines = [logs[name].sound for name in site.generator if name in logs]
        if engines or not (site.min_generators_on or any(unit.must_run for unit in site.generator.values())):
            full &= sum(engines, total(renewables)).reindex(load.index) >= COVERED * load
    return full


def marked_as_curtailed(site: Site, series: Mapping[str, xr.Dataset], full: pd.Series | None) -> dict[str, xr.Dataset]:
    """The series, with the steps marked in which the stores were full, unless a series has a mark of its own."""
    marked = dict(series)
    if full is None or not full.any():
        return marked
    for name in delivered_series(site):
        if "curtailed" not in series[name]:
            times, step = series[name].indexes["time"], pd.Timedelta(seconds=series[name].attrs["step_seconds"])
            held = full.index[full.to_numpy()]
            steps = np.zeros(len(times), dtype=bool)
            steps[((held[(held >= times[0]) & (held < times[-1] + step)] - times[0]) // step).to_numpy()] = True
            marked[name] = series[name].assign_coords(curtailed=("time", steps))
    return marked


def estimates_of_available(site: Site, histories: Histories, workspace: Workspace) -> dict[str, xr.Dataset]:
    """By unit that was ever marked as curtailed: `expected`, `low` and `high` less the delivered power, at the site's
    step. A dataset without them means that too little was left uncurtailed to tell.
    """
    names = [name for name in delivered_series(site) if np.any(histories.series[name].get("curtailed", False))]
    ends = {name: histories.end(name, site.step) for name in names}
    measured = [histories.measured(name, known_by=ends[name]) for name in names]
    tasks = [AVAILABLE.task(measured=each, spec=site.spec(name)) for name, each in zip(names, measured, strict=True)]
    found = workspace.compute(tasks, here=True) if tasks else []
    return {
        name: (estimate - delivered.reset_coords(drop=True)).fillna(0.0).clip(min=0) if estimate else estimate
        for name, estimate, delivered in zip(names, found, measured, strict=True)
    }
