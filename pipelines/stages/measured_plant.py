"""The plant as it was measured, at its finest step: what every replay and every calibration runs on.

power of a series = its reading, unless that is impossible
                    + for wind and sun, the estimate of what was curtailed
                    + for loads, the plant's own use and the energy that its log does not explain
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from control.calibration.log import runs
from control.fields import HOUR
from control.loop.logged import RUNNING_SHARE
from control.microgrid.station import StationUse
from forecast.history import Fault
from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.stages.available import delivered_series, estimates_of_available, full_store_times, marked_as_curtailed
from pipelines.stages.history import Histories, describe_series, read_histories, read_series
from pipelines.stages.known import grid_during
from pipelines.stages.logged import LOGGED
from pipelines.stages.period import Clock, Period
from pipelines.stages.unit_logs import UnitLogs, interpolated, read_unit_logs

IMPOSSIBLE, UNLIKELY = 4.0, 1.5
"""Times the highest sound reading of a whole history. A spike that is only unlikely is replaced if it is `BRIEF`."""
BRIEF = timedelta(minutes=5)


@dataclass(frozen=True, eq=False)
class MeasuredPlant:
    """`histories` has the series at the site's step, and `finer` at the plant's. Both mark what was curtailed."""

    site: Site
    histories: Histories
    finer: Histories
    logs: UnitLogs
    curtailed: Mapping[str, xr.Dataset]
    """As from `estimates_of_available`."""
    full: pd.Series | None
    """As from `full_store_times`."""
    workspace: Workspace
    as_built: MeasuredPlant | None = None
    """If the site is a variant, such as one with a larger battery: the plant that wrote the logs."""
    load_factor: float = 1.0

    @classmethod
    def read(cls, site: Site, workspace: Workspace, as_built: MeasuredPlant | None = None) -> MeasuredPlant:
        histories = read_histories(site, workspace)
        is_finer = site.finest_step < site.step
        fine = read_series(site, workspace, site.finest_step) if is_finer else histories.series
        logs = {} if as_built else read_unit_logs(site, workspace)
        full = as_built.full if as_built else full_store_times(site, fine, logs)
        histories = Histories(marked_as_curtailed(site, histories.series, full), histories.weather)
        finer = Histories(marked_as_curtailed(site, fine, full), {}) if is_finer else histories
        histories, finer = histories.with_known_loads(site), finer.with_known_loads(site, site.finest_step)
        curtailed = estimates_of_available(site, histories, workspace)
        return cls(site, histories, finer, logs, curtailed, full, workspace, as_built)

    def resized(self, site: Site, load_factor: float) -> MeasuredPlant:
        """Another plant under the same load and weather.

        A series that keeps its `history` is scaled: wind and sun with their `max_power`, and loads by `load_factor`.
        Any other is read from the other plant's own `history`.
        """
        own, as_built = self.site, self.as_built or self
        kept = {
            name
            for name, table in site.series.items()
            if name in own.series and table.history == own.series[name].history
        }
        is_all_kept = kept == site.series.keys() and all(
            site.weather_sources(n) == own.weather_sources(n) for n in kept
        )
        other = self if is_all_kept else self.read(site, self.workspace, as_built)
        origin = {name: self if name in kept else other for name in site.series}

        def factor(name: str) -> float:
            if name in site.load:
                return load_factor
            is_rated = name in kept and site.kind_of(name) in ("wind", "solar") and not site.spec(name).needs_curve
            return (site.spec(name).max_power or 1.0) / (own.spec(name).max_power or 1.0) if is_rated else 1.0

        def scaled(name: str, history: xr.Dataset, step: timedelta) -> xr.Dataset:
            values = history["value"].copy(data=factor(name) * history["value"].values)
            return describe_series(site, name, history.assign(value=values), step)

        coarse = {name: scaled(name, plant.histories.series[name], site.step) for name, plant in origin.items()}
        fine = {name: scaled(name, plant.finer.series[name], site.finest_step) for name, plant in origin.items()}
        weather = {name: table for name, table in other.histories.weather.items() if name in site.series}
        curtailed = {
            name: factor(name) * plant.curtailed[name] for name, plant in origin.items() if name in plant.curtailed
        }
        histories = Histories(coarse, weather)
        finer = Histories(fine, {}) if site.finest_step < site.step else histories
        histories, finer = histories.with_known_loads(site), finer.with_known_loads(site, site.finest_step)
        return MeasuredPlant(site, histories, finer, {}, curtailed, self.full, self.workspace, as_built, load_factor)

    @cached_property
    def clock(self) -> Clock:
        return Clock.of(self.site, self.histories)

    def times_of(self, period: Period) -> pd.DatetimeIndex:
        """The plant's steps."""
        return pd.date_range(period.start, period.end, freq=self.site.finest_step, inclusive="left", unit="ns")

    @property
    def has_log(self) -> bool:
        """Whether it is logged how the plant was run, which takes the power of a generator or a link."""
        return any(name in self.logs for name in (*self.site.generator, *self.site.grid.links))

    def logged_power(self, period: Period) -> dict[str, np.ndarray]:
        """By unit, (step, substep) with NaN in gaps. Empty without `has_log`."""
        logs = {name: log for name, log in self.logs.items() if log.kind == "power" and self.has_log}
        times = self.times_of(period)
        return {name: log.sound.reindex(times).to_numpy().reshape(len(period.times), -1) for name, log in logs.items()}

    def starting_keys(self, period: Period) -> dict[str, str | bool]:
        """The keys that make the plant begin a period as its log shows.

        A generator is as in the last step before the period. A gauge must be read within an hour of its start.
        """
        keys: dict[str, str | bool] = {}
        for name, unit in self.site.generator.items():
            log = self.logs.get(name)
            if log and np.isfinite(power := log.sound.get(period.start - self.site.finest_step, np.nan)):
                keys[f"{self.site.key_of(name)}.initially_on"] = bool(power > RUNNING_SHARE * unit.max_power)
        for name, store in self.site.storage.items():
            if (log := self.logs.get(f"{name}.charge")) is not None:
                near = log.sound[period.start - HOUR : period.start + HOUR].dropna()
                if len(near):
                    share = near.iloc[np.abs(near.index - period.start).argmin()]
                    least, most = (energy / store.full_energy for energy in (store.min_energy, store.max_energy))
                    keys[f"{self.site.key_of(name)}.initial_energy"] = (
                        f"{np.clip(share, least + 1e-8, most - 1e-8):.7%}"
                    )
        return keys

    def driven(self, period: Period) -> xr.Dataset | None:
        """The model driven with the log, as the stage `log` gives it. None unless the log covers the period."""
        if (key := (period.first_day, period.days)) not in self._driven:
            self._driven[key] = None
            table = self.log_table(self.times_of(period)) if self.has_log else pd.DataFrame([np.nan])
            readings = [name for name, log in self.logs.items() if log.kind != "power" and name in table]
            if not table.drop(columns=readings).isna().any(axis=None):
                site = self.site.changed(keys) if (keys := self.starting_keys(period)) else self.site
                log = xr.Dataset(
                    {"table": (("row", "column"), table.to_numpy())}, {"row": table.index.values, "column": list(table)}
                )
                task = LOGGED.task(
                    grid=grid_during(site.grid, period.start, period.end),
                    log=log,
                    station=StationUse(**dict(site.station)),
                    capacity=site.capacities,
                )
                self._driven[key] = self.workspace.compute([task], here=True)[0]
        return self._driven[key]

    def unexplained(self, period: Period) -> pd.Series:
        """At each of the plant's steps, the power that the log does not explain. It is zero without a log."""
        writer, times = self.as_built or self, self.times_of(period)
        logged = replace(period, clock=writer.clock)
        if not self.site.load or (driven := writer.driven(logged)) is None:
            return pd.Series(0.0, times)
        # A variant may run at another step than the plant that wrote the log.
        edges = [
            (each.append(pd.DatetimeIndex([end])) - period.start) / HOUR
            for each, end in ((times, period.end), (writer.times_of(logged), logged.end))
        ]
        energy = np.append(0.0, np.cumsum(driven["unexplained"].values * np.diff(edges[1])))
        return pd.Series(self.load_factor * np.diff(np.interp(edges[0], edges[1], energy)) / np.diff(edges[0]), times)

    @cached_property
    def _driven(self) -> dict[tuple[date, int], xr.Dataset | None]:
        return {}

    def spikes_beyond(self, name: str, factor: float) -> np.ndarray:
        """The spikes of a series, at the plant's step, that are so many times its highest sound reading."""
        size, fault = np.abs(self.finer.series[name]["value"].to_numpy()), self.finer.judgement(name).fault
        spikes = fault == Fault.SPIKE
        return spikes & (size > factor * np.nanmax(size[fault == 0], initial=0.0)) if spikes.any() else spikes

    def impossible(self, name: str) -> np.ndarray:
        """Which readings of a series are replaced by a line between their neighbours."""
        impossible = self.spikes_beyond(name, IMPOSSIBLE)
        for first, end in runs(self.spikes_beyond(name, UNLIKELY)).tolist():
            impossible[first:end] |= (end - first) * self.site.finest_step <= BRIEF
        return impossible

    def delivered(self, times: pd.DatetimeIndex) -> np.ndarray:
        """(time, series): the measured power in these steps of the plant, with NaN in gaps."""
        return self._delivered.reindex(times).to_numpy()

    def added(self, times: pd.DatetimeIndex) -> np.ndarray:
        """(time, series): the estimate of what was curtailed."""
        return self._added.reindex(index=times, columns=list(self.site.series)).fillna(0.0).to_numpy(dtype=float)

    def log_table(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """These steps of the whole log, with the columns that `control.calibrate` takes."""
        site, delivered = self.site, delivered_series(self.site)
        table = pd.DataFrame(self.delivered(times), times, list(site.series))
        available = table + self.added(times)
        for name in (*site.wind, *site.solar):
            if name in self.curtailed or name not in delivered:
                table[f"{name}.available"] = available[name]
            if name not in delivered:
                del table[name]
        for name, log in self.logs.items():
            table[name] = log.sound.reindex(times)
        # Loggers write what a sink takes as positive, and our own files as negative.
        for name in site.grid.sinks.keys() & self.logs.keys():
            table[name] = -table[name].abs()
        return table

    @cached_property
    def _delivered(self) -> pd.DataFrame:
        site, columns = self.site, {}
        for name in site.series:
            coarse, fine = self.histories.series[name]["value"], self.finer.series[name]["value"]
            values = pd.Series(interpolated(fine.to_numpy(), self.impossible(name)), fine.indexes["time"])
            # A step that was measured only in part keeps its mean for the rest.
            means = self._held(coarse)
            power = site.spec(name).to_power(values.reindex(means.index).fillna(means).to_numpy())
            columns[name] = pd.Series(power, means.index)
        return pd.DataFrame(columns)

    @cached_property
    def _added(self) -> pd.DataFrame:
        """A step's estimate goes to those of its parts that were curtailed."""
        columns, parts = {}, self.site.step // self.site.finest_step
        for name, estimate in self.curtailed.items():
            if estimate:
                mean = self._held(estimate["expected"])
                marks = self.finer.series[name]["curtailed"].to_series().reindex(mean.index, fill_value=False)
                share = marks.to_numpy().reshape(-1, parts).mean(axis=1).repeat(parts)
                room = self.site.grid.renewables[name].max_power - self._delivered[name].reindex(mean.index)
                columns[name] = np.minimum(mean * marks / np.maximum(share, 1 / parts), room)
        return pd.DataFrame(columns, index=None if columns else pd.DatetimeIndex([], dtype="M8[ns]"))

    def _held(self, by_step: xr.DataArray) -> pd.Series:
        fine, parts = self.site.finest_step, self.site.step // self.site.finest_step
        times = pd.date_range(by_step.indexes["time"][0], periods=parts * len(by_step), freq=fine, unit="ns")
        return pd.Series(by_step.to_numpy().repeat(parts), times)
