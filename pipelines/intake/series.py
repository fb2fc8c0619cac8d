"""The facts about one history: its span, gaps, faults and range."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forecast.history import Fault, Faults, HistorySource
from forecast.history.times.steps import stretches
from pipelines.site import Site
from pipelines.site.series import SeriesKind
from pipelines.stages.history import Histories, describe_series, judge_history, known_power

Periods = list[tuple[pd.Timestamp, pd.Timestamp]]
SAME_OUTAGE = timedelta(hours=1)
"""By so much the columns of one logger may differ in when they fall silent and return."""


@dataclass(frozen=True)
class ExaminedSeries:
    name: str
    kind: SeriesKind | Literal["power", "charge", "fuel"]  # the last three are those of the units' own logs
    units: str
    is_power: bool
    rating: float | None  # in the series' own unit, so None for a speed or an irradiance
    step: timedelta
    source_step: timedelta
    values: pd.Series  # on the site's clock
    marks: dict[str, np.ndarray]  # a mask each for "missing", "bridged", "spike", "outage" and "frozen"
    gaps: dict[str, Periods]  # the "missing" and the "bridged" ones, by the readings and not in whole steps
    fault: np.ndarray  # each step's `Fault`, which tells the kinds of outage apart
    notes: list[str]  # the reader's, without its warnings
    lowest: float  # of the readings themselves, which a step's mean would smooth
    highest: float
    source: HistorySource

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

    def hours(self, mark: str) -> float:
        """The time that bears the mark."""
        return sum((end - start).total_seconds() for start, end in self.periods(mark)) / 3600

    def periods(self, mark: str | Fault) -> Periods:
        """The start and end of each stretch that bears the mark."""
        if isinstance(mark, str) and mark in self.gaps:
            return self.gaps[mark]
        starts, ends = stretches(self.marks[mark] if isinstance(mark, str) else self.fault == mark)
        return list(zip(self.values.index[starts], self.values.index[ends - 1] + self.step, strict=True))


class Gap(NamedTuple):
    """A period in which one series or more have no readings."""

    start: pd.Timestamp
    end: pd.Timestamp
    names: tuple[str, ...]

    @property
    def hours(self) -> float:
        return float((self.end - self.start) / timedelta(hours=1))


def find_gaps(examined: Sequence[ExaminedSeries], mark: str, told: Sequence[Gap] = ()) -> list[Gap]:
    """The long gaps ("missing") or the short ones ("bridged").

    Those that overlap are one outage of the logger. One that lies within a gap that is `told` already is left out.
    """
    gaps: list[Gap] = []
    for start, end, name in sorted((*period, series.name) for series in examined for period in series.periods(mark)):
        if gaps and start < gaps[-1].end:
            names = {*gaps[-1].names, name}
            in_order = tuple(series.name for series in examined if series.name in names)
            gaps[-1] = Gap(gaps[-1].start, max(end, gaps[-1].end), in_order)
        else:
            gaps.append(Gap(start, end, (name,)))
    known = [(gap.start - SAME_OUTAGE, gap.end + SAME_OUTAGE, gap) for gap in told]
    return [
        gap for gap in gaps if not any(a <= gap.start < old.end and old.start < gap.end <= b for a, b, old in known)
    ]


def gaps_of(history: xr.Dataset, timezone: str) -> dict[str, Periods]:
    """The reader's gaps. One is "missing" if a step within it was left without a value, and otherwise "bridged"."""
    edges = np.array(json.loads(history.attrs["gaps"]), dtype="datetime64[s]").reshape(-1, 2)
    empty = history["time"].to_numpy()[history["value"].isnull().to_numpy()]
    is_long = np.searchsorted(empty, edges[:, 0]) < np.searchsorted(empty, edges[:, 1])
    starts, ends = (pd.DatetimeIndex(column, tz="UTC").tz_convert(timezone) for column in edges.T)
    kinds = {"missing": is_long, "bridged": ~is_long}
    return {mark: list(zip(starts[rows], ends[rows], strict=True)) for mark, rows in kinds.items()}


def examine_series(site: Site, name: str, history: xr.Dataset, finer: Histories | None = None) -> ExaminedSeries:
    """A step also bears the faults of its parts in `finer`, which has the series at the step of a replay's plant."""
    history = describe_series(site, name, history, site.step)
    values, bridged = history["value"].to_numpy(), history["bridged"].to_numpy()
    fault = judge_history(history, known_power(site, name, history, site.step)).fault
    if finer and site.finest_step < site.step:
        parts = by_step(
            finer.judgement(name).fault, finer.series[name].indexes["time"], history.indexes["time"], site.step
        )
        fault = np.where(fault > 0, fault, parts)
    source = site.series[name].history
    assert source is not None
    return ExaminedSeries(
        name=name,
        kind=site.kind_of(name),
        units=site.unit_of(name) if site.kind_of(name) == "price" else history.attrs["units"],
        is_power=history.attrs["quantity"] == "power",
        rating=history.attrs["rating"] or None,
        step=site.step,
        source_step=timedelta(seconds=int(history.attrs["source_step_seconds"])),
        values=pd.Series(values, history.indexes["time"].tz_localize("UTC").tz_convert(site.timezone), name=name),
        marks={"missing": np.isnan(values), "bridged": bridged, **vars(Faults.of(fault))},
        gaps=gaps_of(history, site.timezone),
        fault=fault,
        notes=reader_notes(history),
        lowest=float(history.attrs.get("lowest_reading", np.nanmin(values))),
        highest=float(history.attrs.get("highest_reading", np.nanmax(values))),
        source=source,
    )


def reader_notes(history: xr.Dataset) -> list[str]:
    """Without its warnings, and without its gaps, which are told for the whole site and on its clock."""
    of_gaps = re.compile("left missing|hours bridged|hours filled evenly")
    notes = [note for note in history.attrs["notes"].splitlines() if not of_gaps.search(note)]
    return [note for note in notes if note not in history.attrs["warnings"].splitlines()]


def by_step(marks: np.ndarray, times: pd.DatetimeIndex, steps: pd.DatetimeIndex, step: timedelta) -> np.ndarray:
    """For each of the steps, the greatest of the marks at the times within it."""
    rows, greatest = ((times - steps[0]) // step).to_numpy(), np.zeros(len(steps), dtype=np.int8)
    inside = (rows >= 0) & (rows < len(steps)) & (marks > 0)
    np.maximum.at(greatest, rows[inside], marks[inside].astype(np.int8))
    return greatest
