"""The measurements of a site, for a plant that differs from it."""

from datetime import timedelta

import xarray as xr

from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.stages.history import Histories, describe_series, read_histories
from pipelines.stages.meters import Meters
from pipelines.studies.replay.inputs import ReplayInputs


def for_plant(measured: ReplayInputs, plant: Site, workspace: Workspace, load_factor: float = 1.0) -> ReplayInputs:
    """The inputs of another plant under the same load and weather.

    A series that keeps its `history` is that of the measured site, scaled: wind and sun with their `max_power`, and
    loads by `load_factor`. Any other is read from the plant's own `history`.
    """
    site = measured.site
    kept = {
        name
        for name, table in plant.series.items()
        if name in site.series and table.history == site.series[name].history
    }
    histories, meters = measured.histories, measured.meters
    if plant.series.keys() - kept or any(plant.weather_sources(name) != site.weather_sources(name) for name in kept):
        histories = read_histories(plant, workspace)
        meters = Meters.of(plant, histories, workspace)

    def factor(name: str) -> float:
        if name in plant.load:
            return load_factor
        is_rated = name in kept and plant.kind_of(name) in ("wind", "solar") and plant.spec(name).quantity == "power"
        return (plant.spec(name).max_power or 1.0) / (site.spec(name).max_power or 1.0) if is_rated else 1.0

    def scaled(of_site: Histories, of_plant: Histories, step: timedelta) -> dict[str, xr.Dataset]:
        series = {name: (of_site if name in kept else of_plant).series[name] for name in plant.series}
        return {
            name: describe_series(
                plant, name, data.assign(value=data["value"].copy(data=data["value"].values * factor(name))), step
            )
            for name, data in series.items()
        }

    weather = {name: table for name, table in histories.weather.items() if name in plant.series}
    at_the_step = Histories(scaled(measured.histories, histories, site.step), weather)
    finer = scaled(measured.meters.finer, meters.finer, site.finest_step)
    return ReplayInputs.over_period(plant, at_the_step, Meters(plant, at_the_step, finer), measured.period)
