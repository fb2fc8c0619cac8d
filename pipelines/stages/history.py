"""The first stage: read a site's files. It runs in the command's own process, where the files are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forecast import HistoryError, join_weather
from forecast.history import HistorySource, Judgement, WeatherSource, judge, read_history, read_weather
from forecast.history.curtailment import follows_load
from pipelines.engine.keys import file_digest
from pipelines.engine.tasks import Stage
from pipelines.engine.workspace import Workspace
from pipelines.errors import SiteError
from pipelines.formats import percent
from pipelines.record import note
from pipelines.site import Site


def _read(source: HistorySource | WeatherSource, **settings: Any) -> xr.Dataset:
    return read_history(source, **settings) if isinstance(source, HistorySource) else read_weather(source, **settings)


HISTORY = Stage("history", _read, ("forecast.history",), ("charset-normalizer", "openpyxl", "pyarrow", "tzdata"))


# Of the steps in which wind and sun give power. Chance stays well below this.
_LIKELY_CURTAILED = 0.05


@dataclass(frozen=True)
class Histories:
    """What `read_history` and `read_weather` gave, by series. `weather` lacks the series that have none.

    `read_series` adds the attributes `kind`, `step_seconds` and `rating`, by which the readings are judged.
    """

    series: Mapping[str, xr.Dataset]
    weather: Mapping[str, xr.Dataset]
    known: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)
    """For each load with events that set it, its `known_power` in every step of its history."""
    _judgements: dict[str, Judgement] = field(default_factory=dict, init=False, repr=False, compare=False)

    def with_known_loads(self, site: Site, step: timedelta | None = None) -> "Histories":
        """The same histories, with the site's events telling which part of each load is known."""
        found = {name: known_power(site, name, data, step or site.step) for name, data in self.series.items()}
        known = {name: power for name, power in found.items() if power is not None}
        if known.keys() == self.known.keys() and all(np.array_equal(known[name], self.known[name]) for name in known):
            return self
        return Histories(self.series, self.weather, known)

    def judgement(self, name: str) -> Judgement:
        """The one verdict on each reading of the series, for `check`, fits, replays and `plan`."""
        if name not in self._judgements:
            self._judgements[name] = judge_history(self.series[name], self.known.get(name))
        return self._judgements[name]

    def measured(self, name: str, known_by: pd.Timestamp | None = None) -> xr.DataArray:
        """What a forecaster may see: not the readings that were suspect at once, whose fault is a coordinate.

        For a fit, `known_by` also hides those that had turned out to be faulty by that time. Bridged gaps are
        missing again, because interpolation looks ahead. A load's `known_power` is taken out.
        """
        values, fault = self.believed(name, known_by)
        if name in self.known:
            values = np.maximum(values - self.known[name], np.minimum(values, 0))
        return self.series[name]["value"].copy(deep=False, data=values).assign_coords(fault=("time", fault))

    def believed(self, name: str, known_by: pd.Timestamp | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The values and the faults of `measured` as plain arrays, with known loads left in."""
        history, judgement = self.series[name], self.judgement(name)
        values = np.where(history.variables["bridged"].values, np.nan, history.variables["value"].values)
        if known_by is None:
            fault = judgement.at_once()
        else:
            steps = int(history.indexes["time"].searchsorted(known_by))
            fault = judgement.after(steps)
            if np.isnan(values[:steps][fault[:steps] == 0]).all():  # a unit that has yet to give any power
                fault = np.zeros_like(fault)
        return np.where(fault > 0, np.nan, values), fault

    def has_history(self, name: str) -> bool:
        """False for a new unit, which is forecast from the weather alone."""
        return "no_history" not in self.series[name].attrs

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
        lines = [f"{name}: {line}" for name, table in tables for line in table.attrs.get("warnings", "").splitlines()]
        return [*lines, *self._curtailment_warnings]

    @cached_property
    def _curtailment_warnings(self) -> tuple[str, ...]:
        return tuple(self.likely_curtailment())

    def likely_curtailment(self) -> Iterator[str]:
        """A warning for each unit whose power follows the load, although nothing marks it as curtailed."""

        def in_power(*kinds: str) -> list[str]:
            own = {name: data.attrs for name, data in self.series.items() if self.has_history(name)}
            return [name for name, attrs in own.items() if attrs.get("kind") in kinds and attrs["quantity"] == "power"]

        loads, units = in_power("load"), in_power("wind", "solar")
        unmarked = [
            name for name in units if "curtailed" not in (own := self.series[name]) and "available" not in own.attrs
        ]
        if not loads or not unmarked:
            return
        table = pd.DataFrame({name: self.series[name]["value"].to_series() for name in (*loads, *units)}).dropna()
        load, output = (table[names].to_numpy().sum(axis=1) for names in (loads, units))
        held = follows_load(output, load)
        for name in unmarked:
            producing = table[name].to_numpy() > 0.1 * load
            if (steps := np.count_nonzero(held & producing)) >= max(_LIKELY_CURTAILED * producing.sum(), 12):
                yield (
                    f"{name}: Its power follows the load in {percent(steps / producing.sum(), 0)} of the steps in "
                    "which it gives any, so it was probably curtailed, and forecasts and replays will count on too "
                    'little. Name the column that marks curtailment, as in `curtailed = "limited"` or '
                    '`curtailed = { column = "soc", above = 98 }`, or give a wind speed or an irradiance instead.'
                )


def known_power(site: Site, name: str, history: xr.Dataset, step: timedelta) -> np.ndarray | None:
    """A load's `known_power` in each step of its history, as announced by that step's end; None if no event sets it."""
    if name not in site.load or not site.events or not site.grid.varies(name, "known_power"):
        return None
    times = history["time"].values
    known = site.grid.known_loads(times, step / timedelta(hours=1), known_at=times + np.timedelta64(step))
    return known[:, site.grid.series.index(name)]


def judge_history(history: xr.Dataset, known: np.ndarray | None = None) -> Judgement:
    """Judge the readings of one of `read_series`' results. `known` is a load's `known_power` in each step."""
    attrs, unread, values = history.attrs, history.variables["bridged"].values, history.variables["value"].values
    if known is not None:  # A known load may come, or fail to, without the meter being at fault.
        values, unread = values - known, unread | ((known > 0) & (values <= 2 * known))
    if "curtailed" in history:  # held power is rightly flat, or zero
        unread = unread | history["curtailed"].values
    # Flows and prices may be zero, constant or sudden by nature.
    judged = attrs.get("kind") in ("load", "wind", "solar")
    return judge(
        np.where(unread | (not judged), np.nan, values),
        step=timedelta(seconds=attrs.get("step_seconds", 1)),
        kind=attrs.get("kind", "load"),
        max_value=attrs.get("rating") or None,
        quantity=attrs["quantity"],
        trusted=history["trusted"].values if "trusted" in history else None,
    )


def read_histories(site: Site, workspace: Workspace, now: pd.Timestamp | None = None) -> Histories:
    """All series of the site and their weather, at the site's step. A plan says what time it is `now`."""
    series, weather = read_series(site, workspace, site.step, now), {}
    for name in site.series:
        if sources := site.weather_sources(name):
            place = f"the weather of {site.key_of(name)}"
            weather[name] = join_weather([read_source(site, workspace, place, s, step=site.step) for s in sources])
    return Histories(series, weather).with_known_loads(site)


def read_series(
    site: Site, workspace: Workspace, step: timedelta, now: pd.Timestamp | None = None
) -> dict[str, xr.Dataset]:
    read = {}
    for name, table in site.series.items():
        if source := table.history:
            solar = site.kind_of(name) == "solar"
            # Only these can be silent and well, so only their cache entries depend on the time.
            settings = {"solar": solar, "now": now if solar or source.on_change else None}
            place = site.key_of(name) + ".history" * (site.kind_of(name) in ("load", "wind", "solar"))
            read[name] = read_source(site, workspace, place, source, step=step, power_unit=site.power_unit, **settings)
    if not read:
        raise SiteError(f"{site.path}: the site has no history. Add a table such as [load.NAME] with a `history`.")
    series = {}
    for name in site.series:
        history = read[name] if name in read else _without_readings(list(read.values()), step, site.power_unit)
        series[name] = describe_series(site, name, history, step)
    return series


def describe_series(site: Site, name: str, history: xr.Dataset, step: timedelta) -> xr.Dataset:
    """The history with what the site file knows of it."""
    rating = getattr(site.series[name], "max_power", None) if history.attrs["quantity"] == "power" else None
    if (source := site.series[name].history) and source.available:
        history = history.assign_attrs(available=1)
    return history.assign_attrs(kind=site.kind_of(name), step_seconds=step.total_seconds(), rating=rating or 0.0)


def _without_readings(others: list[xr.Dataset], step: timedelta, power_unit: str) -> xr.Dataset:
    """The history of a new unit: gaps, for as long as the others run."""
    spans = [history.indexes["time"] for history in others]
    times = pd.date_range(min(s[0] for s in spans), max(s[-1] for s in spans), freq=step, unit="ns", name="time")
    return xr.Dataset(
        {"value": ("time", np.full(len(times), np.nan)), "bridged": ("time", np.zeros(len(times), dtype=bool))},
        coords={"time": times},
        attrs={
            "no_history": 1,
            "quantity": "power",
            "units": power_unit,
            "source_step_seconds": int(step.total_seconds()),
            "measured_until": (times[-1] + step).isoformat(),
            "notes": "",
            "warnings": "",
        },
    )


def read_source(
    site: Site, workspace: Workspace, place: str, source: HistorySource | WeatherSource, **settings: Any
) -> xr.Dataset:
    """One history or table of weather, through the cache. `place` names its key in messages."""
    settings |= {"source": source, "timezone": site.timezone}
    try:
        digests = {path: file_digest(path) for path in source.paths(site.folder)}
        note("inputs", {_name_of(path, site.folder): digest for path, digest in digests.items()})
        contents = [(path.name, digest) for path, digest in digests.items()]
        task = HISTORY.task(identity=(settings, contents), folder=site.folder, **settings)
        return workspace.compute([task], here=True)[0]
    except HistoryError as error:
        raise HistoryError(f"{site.path}, {place}: {error}") from None


def _name_of(path: Path, folder: Path) -> str:
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()
