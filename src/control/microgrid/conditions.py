"""What the keys of a microgrid's units stand at, for given times and values of its series."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from control.errors import ControlError
from control.microgrid.unit import Offer, Values
from control.microgrid.varying import SERIES, mean_by_time_of_day

if TYPE_CHECKING:
    from control.microgrid.grid import Microgrid

LOWEST, HIGHEST, PRICE_BELOW, PRICE_ABOVE, NET_INFLOW = range(len(Offer._fields))


class Conditions:
    """`values` ends in the dimension of the series. `times` are starts of steps in UTC, and broadcast over the rest."""

    def __init__(self, grid: Microgrid, values: np.ndarray, times: np.ndarray | None, hours: float) -> None:
        self._grid, self._values, self._times, self._hours = grid, values, times, hours
        self._units, self._series = grid.members, grid.series

    def value(self, name: str, key: str) -> Values:
        """A key's value. The key `power` gives the series of a load or a renewable unit."""
        if key == "power":
            return self._values[..., self._series.index(name)]
        profile = getattr(self._units[name], key)
        if profile == SERIES:
            return self._values[..., self._series.index(f"{name}.{key}")]
        return mean_by_time_of_day(profile, self._hour_of_day, self._hours) if isinstance(profile, dict) else profile

    def in_service(self, name: str) -> bool | np.ndarray:
        """False in a step that an outage touches."""
        serving: bool | np.ndarray = True
        for outage in self._units[name].outages:
            start, end = outage.span(self._grid.timezone)
            serving = serving & ((self._starts >= end) | (self._starts + self._length <= start))
        return serving

    def offers(self) -> np.ndarray:
        """Every unit's `Offer`: (..., unit, field), with the units in the order of `Microgrid.members`."""
        offers = np.empty((*self._values.shape[:-1], len(self._units), len(Offer._fields)))
        for row, (name, unit) in enumerate(self._units.items()):
            for column, values in enumerate(unit.offer(partial(self.value, name))):
                offers[..., row, column] = values
            if unit.outages:
                offers[..., row, [LOWEST, HIGHEST]] *= np.asarray(self.in_service(name))[..., None]
        return offers

    @cached_property
    def _starts(self) -> np.ndarray:
        if self._times is None:
            raise ControlError(
                "the microgrid has outages or values by time of day, so it needs the time: give the state a `time`, "
                "or the measurements a time coordinate"
            )
        return np.asarray(self._times).astype("M8[s]")

    @property
    def _length(self) -> np.timedelta64:
        return np.timedelta64(round(3600 * self._hours), "s")

    @cached_property
    def _hour_of_day(self) -> np.ndarray:
        local = pd.DatetimeIndex(self._starts.ravel(), tz="UTC").tz_convert(self._grid.timezone).tz_localize(None)
        seconds = local.to_numpy().astype("M8[s]").astype(np.int64) % 86_400
        return seconds.reshape(self._starts.shape) / 3600
