"""A site's series as power at the plant's step: what a controller may know of them."""

import copy
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from control import Readings
from control.fields import HOUR
from control.loop.measurements import latest_readings
from control.settings import READINGS_SPAN
from pipelines.site import Site
from pipelines.stages.history import Histories
from pipelines.stages.period import DAY, Clock

HISTORY_SPAN = timedelta(days=365)
A_MONDAY = date(2001, 1, 1)


class Meters:
    """What a controller may know of a site's series, as power and with the plant's own use."""

    def __init__(self, site: Site, histories: Histories, finer: Histories | Mapping[str, xr.Dataset]) -> None:
        """`finer` holds the series at the plant's step."""
        self._site, self._histories = site, histories.with_known_loads(site)
        finer = finer if isinstance(finer, Histories) else Histories(finer, {})
        self.finer = finer.with_known_loads(site, site.finest_step)
        self.clock = Clock.of(site, histories)
        self._offsets = np.arange(site.step // site.finest_step) * np.timedelta64(site.finest_step)
        self._history_until: dict[pd.Timestamp, xr.DataArray] = {}
        self._added: Callable[[pd.DatetimeIndex], np.ndarray] | None = None

    def with_added(self, added: Callable[[pd.DatetimeIndex], np.ndarray]) -> "Meters":
        """For a replay, whose plant runs on more power than was measured: `added` gives it as (time, series)."""
        _ = self._trusted
        other = copy.copy(self)
        other._added = added
        return other

    def seen(self, origins: pd.DatetimeIndex) -> xr.DataArray:
        """(time, substep, series) for a controller, over these steps and the hours before. Nothing is interpolated."""
        step = self._site.step
        times = self.clock.steps(origins[0] - self._site.grid.steps_in(READINGS_SPAN) * step, origins[-1] + step)
        values = self._trusted_at((times.values[:, None] + self._offsets).ravel())
        return self._labelled(values.reshape(len(times), len(self._offsets), -1), times)

    def readings(self, time: pd.Timestamp) -> Readings | None:
        """What a controller has at the start of a dispatch step."""
        fine = self._site.finest_step
        count = self._site.grid.steps_in(READINGS_SPAN) * len(self._offsets)
        values = self._trusted_at(time.to_numpy() - np.arange(count, 0, -1) * np.timedelta64(fine))
        return latest_readings(values, fine / HOUR, len(self._offsets))

    def history_for(self, controller: object, time: pd.Timestamp) -> xr.DataArray | None:
        """For a controller that learns from it: the year before this week, so that it learns once a week."""
        if not getattr(controller, "wants_history", False):
            return None
        day = self.clock.day_of(time)
        until = self.clock.start_of(day - (day - A_MONDAY).days % 7 * DAY)
        if until not in self._history_until:
            times = self.clock.steps(until - HISTORY_SPAN, until)
            columns = []
            for name in self._site.series:
                whole = self._histories.series[name]["value"].copy(data=self._histories.believed(name)[0])
                columns.append(self._site.spec(name).to_power(whole.reindex(time=times).values))
            history = xr.DataArray(
                self._supplied(np.stack(columns, axis=-1)), {"time": times, "series": list(self._site.series)}
            )
            self._history_until[until] = history.dropna("time")
        return self._history_until[until]

    @cached_property
    def _trusted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each series, the times and the powers of the readings that a controller may see."""
        trusted = []
        for name in self._site.series:
            times, (values, _) = self.finer.series[name].indexes["time"].values, self.finer.believed(name)
            trusted.append((times[~np.isnan(values)], self._site.spec(name).to_power(values[~np.isnan(values)])))
        return trusted

    def _trusted_at(self, times: np.ndarray) -> np.ndarray:
        """(time, series), with gaps. A gap at the first time takes the last reading before it."""
        values = np.full((len(times), len(self._trusted)), np.nan)
        for column, (known, power) in enumerate(self._trusted):
            if len(known):
                latest = np.searchsorted(known, times.astype(known.dtype), side="right") - 1
                present = (latest >= 0) & ((known[latest] == times) | (np.arange(len(times)) == 0))
                values[present, column] = power[latest[present]]
        values = self._supplied(values)
        return values if self._added is None else values + self._added(pd.DatetimeIndex(times))

    def _supplied(self, values: np.ndarray) -> np.ndarray:
        return self._site.station.added_to(values, len(self._site.load))

    def _labelled(self, values: np.ndarray, times: pd.DatetimeIndex) -> xr.DataArray:
        return xr.DataArray(values, {"time": times, "series": list(self._site.series)}, ("time", "substep", "series"))
