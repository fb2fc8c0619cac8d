"""Charts over time that are part of the page itself.

The shapes are an SVG that stretches to any width, and the labels are text, so they keep their size on a phone. A point
takes about five bytes, which lets a report hold a chart for every day.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipelines.formats import compact

HEIGHT = 200
MAX_TIME_LABELS = 6


class Trace(NamedTuple):
    """Values that each last one column, with NaN for a gap. A "line" has one more, at the edges of the columns."""

    values: np.ndarray
    colour: str
    style: str = "area"
    """An "area", which covers those before it; "steps"; or a "line"."""
    floor: np.ndarray | None = None
    """Where an area ends, if not at zero."""


class Tick(NamedTuple):
    percent: float
    label: str


class Chart(NamedTuple):
    title: str
    columns: int
    shapes: list[tuple[str, str, bool]]
    """The path, its colour and whether it is filled."""
    levels: list[Tick]
    times: list[Tick]
    is_low: bool
    height: int = HEIGHT
    marks: tuple[float, ...] = ()
    """Where a sign above the chart points to something too small to see, in percent of its width."""


def stacked(layers: np.ndarray, colours: Sequence[str]) -> list[Trace]:
    """Areas on top of each other, from (column, layer) values of one sign. Empty layers are left out."""
    edges, sizes = layers.cumsum(axis=1), np.nansum(np.abs(layers), axis=0)
    return [Trace(edges[:, layer], colours[layer]) for layer in np.flatnonzero(sizes > 1e-6 * sizes.sum())[::-1]]


def extent(traces: Sequence[Trace]) -> tuple[float, float]:
    floors = [trace.floor for trace in traces if trace.floor is not None]
    values = np.concatenate([[0.0], *(trace.values for trace in traces), *floors])
    return float(np.nanmin(values)), float(np.nanmax(values))


def chart(
    title: str, traces: Sequence[Trace], times: list[Tick], span: tuple[float, float], *, is_low: bool = False
) -> Chart:
    """`span` is the lowest and the highest value to make room for."""
    low, high = span if span[1] - span[0] > 1e-9 else (0.0, 1.0)

    def heights(values: np.ndarray | float) -> np.ndarray:
        return np.round(HEIGHT * (high - np.asarray(values)) / (high - low))

    shapes = []
    for trace in traces:
        if trace.style == "area":
            floor = np.zeros(len(trace.values)) if trace.floor is None else trace.floor
            path = _area(*(heights(np.nan_to_num(edge)).astype(int) for edge in (trace.values, floor)))
        else:
            path = _line(heights(trace.values), stepped=trace.style == "steps")
        shapes.append((path, trace.colour, trace.style == "area"))
    step = _round_step((high - low) / (2.5 if is_low else 5))
    marks = step * np.arange(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    levels = [Tick(round(100 * (high - mark) / (high - low), 1), compact(mark)) for mark in marks.tolist()]
    columns = max((len(trace.values) - (trace.style == "line") for trace in traces), default=1)
    return Chart(title, columns, shapes, levels, times, is_low)


def time_ticks(start: pd.Timestamp, end: pd.Timestamp, timezone: str) -> list[Tick]:
    """Round times on the site's clock, between two times in UTC."""
    hours = (end - start) / pd.Timedelta(hours=1)
    first, last = (time.tz_localize("UTC").tz_convert(timezone).tz_localize(None) for time in (start, end))
    if hours <= 49:
        every = next(each for each in (1, 2, 3, 6, 12) if hours / each < MAX_TIME_LABELS)
        marks, form = pd.date_range(first.ceil(f"{every}h"), last, freq=f"{every}h"), "%H:%M"
    elif hours <= 24 * 125:
        marks, form = pd.date_range(first.ceil("D"), last, freq=f"{math.ceil(hours / 24 / 4)}D"), "%d %b"
    else:
        marks, form = pd.date_range(first.ceil("D"), last, freq=f"{math.ceil(hours / 730 / 4)}MS"), "%b %Y"
    ticks = []
    for mark in marks:
        moment = mark.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward").tz_convert(None)
        # A label starts at its mark, so one near the end has no room.
        if 0 <= (percent := 100 * (moment - start) / (end - start)) < 84:
            ticks.append(Tick(round(percent, 1), mark.strftime(form).removeprefix("0" if "%d" in form else "")))
    return ticks


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= least)


def _stairs(heights: np.ndarray) -> str:
    """From the first height onward, with equal neighbours joined."""
    changes = np.flatnonzero(np.diff(heights)) + 1
    widths, rises = np.diff([0, *changes, len(heights)]).tolist(), np.diff(heights)[changes - 1].tolist()
    return "".join(f"h{width}v{rise}" for width, rise in zip(widths, rises, strict=False)) + f"h{widths[-1]}"


def _area(heights: np.ndarray, floor: np.ndarray) -> str:
    return f"M0 {heights[0]}{_stairs(heights)}V{floor[-1]}{_stairs(floor[::-1]).replace('h', 'h-')}Z"


def _line(heights: np.ndarray, *, stepped: bool) -> str:
    ends = np.flatnonzero(np.diff(np.isfinite(heights), prepend=False, append=False)).reshape(-1, 2)
    path = ""
    for first, end in ends.tolist():
        part = heights[first:end].astype(int)
        rest = _stairs(part) if stepped else "".join(f"l1 {rise}" for rise in np.diff(part).tolist())
        path += f"M{first} {part[0]}{rest}"
    return path
