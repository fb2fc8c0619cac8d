"""Charts of how a plant ran: which unit served the load, and how full the storage was."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.formats import duration
from pipelines.reports.charts import Chart, Trace, chart, extent, stacked, time_ticks
from pipelines.reports.colours import INK, NOT_SERVED, UNUSED, unit_layers
from pipelines.reports.events import SHADE, occurrences, shaded_columns, shading_sentence
from pipelines.reports.page import Key, Report
from pipelines.site import Site

OVERVIEW_COLUMNS = 400
BYTES_PER_POINT = 6
_ROUND_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 10_080)


class _Run(NamedTuple):
    """Each holds columns by time. `given` and `taken` have one for each area of the charts."""

    given: np.ndarray
    taken: np.ndarray
    load: np.ndarray
    charge: np.ndarray


class OperationCharts:
    """The results of some replays of one period, by label, ready to be drawn for any part of it on one scale."""

    def __init__(self, site: Site, runs: Mapping[str, xr.Dataset]) -> None:
        self._site, self._layers = site, unit_layers(site)
        self._stores = [layer for layer in self._layers if layer.units[0] in site.storage]
        self._step = pd.Timedelta(site.dispatch_step or site.step)
        known = next(iter(runs.values())).indexes["time"]
        self._times = pd.date_range(known[0], known[-1], freq=self._step)
        self._runs = {label: self._prepared(results) for label, results in runs.items()}
        self._events = occurrences(site, known[0], known[-1] + self._step)
        self._areas = [Key(layer.label, layer.colour) for layer in self._layers]
        self._areas += [
            Key("load not served, marked \N{BLACK DOWN-POINTING TRIANGLE}", NOT_SERVED),
            Key("curtailed or dumped", UNUSED),
        ]

    @cached_property
    def key(self) -> list[Key]:
        used = np.sum([np.nansum(run.given - run.taken, axis=0) for run in self._runs.values()], axis=0)
        shown = (np.arange(len(self._areas)) < len(self._layers)) | (used > 1e-6 * np.sum(used))
        shown[len(self._layers)] = used[len(self._layers)] > 1e-9
        key = [*(area for area, show in zip(self._areas, shown, strict=True) if show), Key("load", INK, True)]
        return key + [Key("events", SHADE)] * bool(self._events)

    @property
    def bytes_per_column(self) -> int:
        """About the most that the charts of all runs take."""
        return BYTES_PER_POINT * len(self._runs) * (len(self._layers) + 2 + 2 * len(self._stores))

    def column_length(self, span: pd.Timedelta, max_columns: float) -> pd.Timedelta:
        """The shortest round time of which so many cover the span."""
        lengths = [self._step, *(pd.Timedelta(minutes=minutes) for minutes in _ROUND_MINUTES)]
        fitting = (length for length in lengths if not length % self._step and span / length <= max_columns)
        return next(fitting, lengths[-1])

    def charts(self, start: pd.Timestamp, end: pd.Timestamp, column: pd.Timedelta) -> list[Chart]:
        first, last = self._times.searchsorted([start, end])
        size = column // self._step
        columns = -(-(last - first) // size)
        times = time_ticks(self._times[first], self._times[first] + columns * column, self._site.timezone)
        runs = {label: _Run(*(_means(values[first:last], size) for values in run)) for label, run in self._runs.items()}
        powers = {label: self._power_traces(run) for label, run in runs.items()}
        span = extent([trace for traces in powers.values() for trace in traces])
        charts, is_shaded = [], shaded_columns(self._events, self._times[first], column, columns)

        def shade(low: float, high: float) -> list[Trace]:
            return [Trace(np.where(is_shaded, high, low), SHADE, floor=np.full(columns, low))] * bool(is_shaded.any())

        for label, run in runs.items():
            title = f"{label}: power, {self._site.power_unit}" if label else f"Power, {self._site.power_unit}"
            shed = 100 * (np.flatnonzero(run.given[:, len(self._layers)] > 1e-9) + 0.5) / columns
            charts.append(
                chart(title, shade(*span) + powers[label], times, span)._replace(
                    marks=tuple(np.unique(shed.round()).tolist())
                )
            )
            if levels := [Trace(run.charge[:, n], layer.colour, "steps") for n, layer in enumerate(self._stores)]:
                charts.append(chart("State of charge, %", shade(0, 100) + levels, times, (0, 100), is_low=True))
        return charts

    def add_charts(
        self, report: Report, start: pd.Timestamp, end: pd.Timestamp, column: pd.Timedelta, caption: str
    ) -> None:
        """The charts of a period, with its events named after the caption."""
        shaded = shading_sentence(self._events, start, end, self._site.timezone)
        report.charts(self.charts(start, end, column), self.key, f"{caption} {shaded}".strip())

    def add_overview(self, report: Report, caption: str = "") -> None:
        start, end = self._times[0], self._times[-1] + self._step
        column = self.column_length(end - start, OVERVIEW_COLUMNS)
        if column > pd.Timedelta(hours=1):  # The daily swings would run together.
            column = max(column, pd.Timedelta(days=1))
        reading = f"Means over {duration(column)}. Below zero is what storage, sinks and cables take."
        self.add_charts(report, start, end, column, f"{caption} {reading}")

    def _power_traces(self, run: _Run) -> list[Trace]:
        colours = [area.colour for area in self._areas]
        return [*stacked(run.given, colours), *stacked(run.taken, colours), Trace(run.load[:, 0], INK, "steps")]

    def _prepared(self, results: xr.Dataset) -> _Run:
        power, energy = (pd.DataFrame(results[name].to_pandas()) for name in ("power", "energy"))
        curtailed = results["available"].values.sum(axis=1) - power[list(results["renewable"].values)].sum(axis=1)
        given = [power[layer.units].clip(lower=0).sum(axis=1) for layer in self._layers]
        taken = [power[layer.units].clip(upper=0).sum(axis=1) for layer in self._layers]
        charge = [
            100 * energy[layer.units].sum(axis=1) / sum(self._site.storage[name].full_energy for name in layer.units)
            for layer in self._stores
        ]
        parts = (
            [*given, results["unserved"].values, curtailed.clip(lower=0)],
            [*taken, np.zeros(len(power)), -results["surplus"].values],
            [results["demand"].values.sum(axis=1)],
            charge,
        )
        tables = (pd.DataFrame(dict(enumerate(columns)), power.index, dtype=float) for columns in parts)
        return _Run(*(table.reindex(self._times).to_numpy() for table in tables))


def _means(values: np.ndarray, size: int) -> np.ndarray:
    """Over so many rows at a time, of those that are known."""
    starts = np.arange(0, len(values), size)
    counts = np.add.reduceat(np.isfinite(values), starts, dtype=int)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts, counts, np.nan)
