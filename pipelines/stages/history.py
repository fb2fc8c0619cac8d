"""The first stage: read a site's files. It runs in the command's own process, where the files are."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forecast import HistoryError
from forecast.history import HistorySource, WeatherSource, read_history, read_weather
from pipelines.engine.keys import file_digest
from pipelines.engine.tasks import Stage
from pipelines.engine.workspace import Workspace
from pipelines.errors import SiteError
from pipelines.site import Site


def _read(source: HistorySource | WeatherSource, **settings: Any) -> xr.Dataset:
    return read_history(source, **settings) if isinstance(source, HistorySource) else read_weather(source, **settings)


HISTORY = Stage("history", _read, ("forecast.history",), ("charset-normalizer", "openpyxl", "pyarrow", "tzdata"))


@dataclass(frozen=True)
class Histories:
    """What `read_history` and `read_weather` gave, by series. `weather` lacks the series that have none."""

    series: Mapping[str, xr.Dataset]
    weather: Mapping[str, xr.Dataset]

    def measured(self, name: str) -> xr.DataArray:
        """What a forecaster may see. Bridged gaps are missing again, because interpolation looks ahead."""
        history = self.series[name]
        return history["value"].where(~history["bridged"])

    def end(self, name: str, step: timedelta) -> pd.Timestamp:
        """The end of the last step that was measured for more than half of its length."""
        history = self.series[name]
        last = history.indexes["time"][-1]
        return last + step if pd.Timestamp(history.attrs["measured_until"]) > last + step / 2 else last

    def weather_known(
        self, name: str, since: pd.Timestamp, now: pd.Timestamp, until: pd.Timestamp
    ) -> xr.Dataset | None:
        """The weather issued from `since` to before `now`; without issue times, that for `since` to `until`."""
        if name not in self.weather:
            return None
        table = self.weather[name]
        column, end = ("time", until) if np.isnat(table["issued"].values[:1]).all() else ("issued", now)
        # The table is sorted by that column, and a slice shares its memory.
        return table.isel(row=slice(*np.searchsorted(table[column].values, [since.to_numpy(), end.to_numpy()])))

    @property
    def warnings(self) -> list[str]:
        """What a person should know about the reading of the files."""
        tables = [*self.series.items(), *((f"Weather of {name}", table) for name, table in self.weather.items())]
        return [f"{name}: {line}" for name, table in tables for line in table.attrs.get("warnings", "").splitlines()]


def read_histories(site: Site, workspace: Workspace) -> Histories:
    """All series of the site and their weather, at the site's step."""
    series = read_series(site, workspace, site.step)
    sources = {name: source for name in site.series if (source := site.weather_of(name))}
    weather = {
        name: _read_source(site, workspace, f"the weather of {site.key_of(name)}", source, step=site.step)
        for name, source in sources.items()
    }
    return Histories(series, weather)


def read_series(site: Site, workspace: Workspace, step: timedelta) -> dict[str, xr.Dataset]:
    if not site.series:
        raise SiteError(f"{site.path}: the site has no history. Add a table such as [load.NAME] with a `history`.")
    return {
        name: _read_source(
            site, workspace, f"{site.key_of(name)}.history", table.history, step=step, power_unit=site.power_unit
        )
        for name, table in site.series.items()
    }


def _read_source(
    site: Site, workspace: Workspace, place: str, source: HistorySource | WeatherSource, **settings: Any
) -> xr.Dataset:
    settings |= {"source": source, "timezone": site.timezone}
    try:
        contents = [(path.name, file_digest(path)) for path in source.paths(site.folder)]
        task = HISTORY.task(identity=(settings, contents), folder=site.folder, **settings)
        return workspace.compute([task], here=True)[0]
    except HistoryError as error:
        raise HistoryError(f"{site.path}, {place}: {error}") from None
