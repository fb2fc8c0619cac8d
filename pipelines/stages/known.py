"""What is known ahead, and so is not forecast: known loads and published values. And the events that a task may see.

    a load's path = a forecast of (readings - known_power) + known_power

A series with `known_ahead` has its own later readings in every path, as far ahead as they are published.
"""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from control import Microgrid
from pipelines.site import Site
from pipelines.stages.history import Histories

LOOK_AROUND = timedelta(days=1)
"""Beyond its look-ahead, a controller may use the events of so long before and after, as to charge for quiet hours."""


def known_ahead(
    site: Site, histories: Histories, origins: pd.DatetimeIndex, leads: int, foreseen: set[str]
) -> dict[str, Any]:
    """The arguments of `with_known` that hold anything. `foreseen` are series whose forecaster sees all of them."""
    times = origins.values[:, None] + np.arange(leads) * np.timedelta64(site.step)
    added, published = np.zeros((*times.shape, len(site.series))), np.full((*times.shape, len(site.series)), np.nan)
    if histories.known:
        added = site.grid.known_loads(times, known_at=origins.values[:, None])
        added[..., [name in foreseen for name in site.series]] = 0
    for column, (name, table) in enumerate(site.series.items()):
        if table.history and (ahead := table.history.known_ahead) is not None:
            shown, history = times[:, : ahead // site.step + 1], histories.series[name]
            values = history["value"].where(~history["bridged"]).to_series().reindex(shown.ravel()).to_numpy()
            published[:, : shown.shape[1], column] = site.spec(name).to_power(values).reshape(shown.shape)
    return ({"added": added} if added.any() else {}) | ({} if np.isnan(published).all() else {"published": published})


def with_known(fans: xr.Dataset, added: np.ndarray | None = None, published: np.ndarray | None = None) -> xr.Dataset:
    """Add known loads to fans, and put published values in place of the forecast. Both are (origin, lead, series)."""
    for values in (fans["power"].values, fans["point"].values[:, None]):
        if added is not None:
            values += added[:, None]
        if published is not None:
            np.copyto(values, published[:, None], where=~np.isnan(published[:, None]))
    return fans


def cut_at_announcements(grid: Microgrid, blocks: Iterable[pd.DatetimeIndex]) -> Iterator[pd.DatetimeIndex]:
    """The blocks of a replay, with a new one beginning in each step in which an event is announced.

    Units are planned as alike only while their events are, so a controller must not even hold an event before then.
    """
    may_be_alike = len(grid.storage) > 1 or any(
        len(group) > 1 for group in grid.model_copy(update={"events": ()}).like_generators
    )
    announced = [event.known_from(grid.timezone) for event in grid.events if event.announced and may_be_alike]
    for block in blocks:
        within = [time for time in announced if block[0] < time < block[-1] + grid.step]
        cuts = np.unique([0, *(block.searchsorted(time, side="right") - 1 for time in within), len(block)])
        yield from (block[first:end] for first, end in pairwise(cuts))


def grid_during(grid: Microgrid, first: pd.Timestamp, last: pd.Timestamp, ahead: timedelta = timedelta(0)) -> Microgrid:
    """The plant with only the events that bear on a period, so that others do not enter a task's key.

    Those are the events that occur in it and, for a controller that looks so far `ahead`, those around it that are
    announced by its end.
    """
    if not grid.events:
        return grid
    around = (first - LOOK_AROUND, last + ahead + LOOK_AROUND) if ahead else (first, last)
    start, end, earliest, latest = np.array([first, last, *around], "M8[s]")
    kept = []
    for event in grid.events:
        window = (earliest, latest) if event.known_from(grid.timezone) < end else (start, end)
        if len(event.spans(grid.timezone, *window)):
            kept.append(event)
    return grid.model_copy(update={"events": tuple(kept)})
