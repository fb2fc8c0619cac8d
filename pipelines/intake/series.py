"""The facts about one history: its span, gaps, faults and range."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from forecast.history import find_faults
from forecast.history.times.steps import stretches
from pipelines.site import Site

Kind = Literal["load", "wind", "solar"]


@dataclass(frozen=True)
class ExaminedSeries:
    name: str
    kind: Kind
    units: str
    is_power: bool
    rating: float | None  # in the series' own unit, so None for a speed or an irradiance
    step: timedelta
    source_step: timedelta
    values: pd.Series  # on the site's clock
    marks: dict[str, np.ndarray]  # a mask each for "missing", "bridged", "spike", "outage" and "frozen"
    notes: list[str]  # the reader's, without its warnings

    @property
    def start(self) -> pd.Timestamp:
        return self.values.index[0]

    @property
    def end(self) -> pd.Timestamp:
        return self.values.index[-1] + self.step

    @property
    def sound(self) -> pd.Series:
        """The values without spikes, which would otherwise decide every peak."""
        return self.values.where(~self.marks["spike"])

    def periods(self, mark: str) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """The start and end of each stretch that bears the mark."""
        starts, ends = stretches(self.marks[mark])
        return list(zip(self.values.index[starts], self.values.index[ends - 1] + self.step, strict=True))


def examine_series(site: Site, name: str, history: xr.Dataset) -> ExaminedSeries:
    kind: Kind = "load" if name in site.load else "wind" if name in site.wind else "solar"
    is_power = history.attrs["quantity"] == "power"
    rating = getattr(site.series[name], "max_power", None) if is_power else None
    values, bridged = history["value"].to_numpy(), history["bridged"].to_numpy()
    faults = find_faults(np.where(bridged, np.nan, values), step=site.step, kind=kind, max_value=rating)
    # Long gaps get a warning of their own, on the site's clock.
    notes = [note for note in history.attrs["notes"].splitlines() if "left missing" not in note]
    return ExaminedSeries(
        name=name,
        kind=kind,
        units=history.attrs["units"],
        is_power=is_power,
        rating=rating,
        step=site.step,
        source_step=timedelta(seconds=int(history.attrs["source_step_seconds"])),
        values=pd.Series(values, history.indexes["time"].tz_localize("UTC").tz_convert(site.timezone), name=name),
        marks={"missing": np.isnan(values), "bridged": bridged, **vars(faults)},
        notes=[note for note in notes if note not in history.attrs["warnings"].splitlines()],
    )
