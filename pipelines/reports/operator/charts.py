"""The coming hours as small charts. Shapes are in percent of their box, so they fit any screen; text is not drawn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.formats import compact
from pipelines.site import Site

TICKS = 4


class OperatorChart(NamedTuple):
    title: str
    band: str
    line: str
    levels: list[tuple[float, str]]
    """From the top in percent, with their labels."""


def charts(site: Site, schedule: xr.Dataset) -> Iterator[OperatorChart]:
    count = schedule.sizes["time"]
    edges = np.linspace(0, 100, count + 1)
    for name in (name for name in site.storage if name in schedule["storage"]):
        share = 100 * schedule["energy"].sel(storage=name).values / site.storage[name].full_energy
        yield _chart(f"{name}: charge, %", edges[1:], share, [0, 50, 100])
    net_load = schedule["net_load"].values
    levels = _round_levels(min(net_load.min(), 0), max(net_load.max(), 0))
    title = f"Load{' less wind and sun' if site.wind or site.solar else ''}, {site.power_unit}"
    yield _chart(title, edges.repeat(2)[1:-1], net_load.repeat(2, axis=0), levels)


def time_ticks(site: Site, schedule: xr.Dataset) -> list[tuple[float, str]]:
    """From the left in percent, at round hours of the site's clock."""
    start, span = schedule.indexes["time"][0], schedule.sizes["time"] * site.step
    every = next((hours for hours in (1, 2, 3) if span <= pd.Timedelta(hours=hours * TICKS)), 6)
    times = pd.date_range(start.ceil("15min"), start + span, freq="15min")
    local = times.tz_localize("UTC").tz_convert(site.timezone)
    ticks = [(100 * (time - start) / span, shown) for time, shown in zip(times, local, strict=True)]
    return [(x, f"{at:%H:%M}") for x, at in ticks if not at.minute and not at.hour % every and 3 < x < 96]


def _chart(title: str, x: np.ndarray, bands: np.ndarray, levels: list[float]) -> OperatorChart:
    def from_top(values: np.ndarray) -> np.ndarray:
        return (100 * (levels[-1] - values) / (levels[-1] - levels[0])).clip(0, 100)

    low, mean, high = ([f"{a:.1f},{b:.1f}" for a, b in zip(x, from_top(y), strict=True)] for y in bands.T)
    marks = list(zip(from_top(np.array(levels)).tolist(), map(compact, levels), strict=True))
    return OperatorChart(title, " ".join(high + low[::-1]), " ".join(mean), marks)


def _round_levels(low: float, high: float) -> list[float]:
    rough = (high - low or 1.0) / TICKS
    power = 10 ** np.floor(np.log10(rough))
    size = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = np.floor(low / size)
    return (size * np.arange(first, max(np.ceil(high / size), first + 1) + 1)).tolist()
