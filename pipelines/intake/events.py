"""What looks suspect in a site's events: those that overlap, cannot be met, or do not show in the readings."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from control import Event, Microgrid
from control.microgrid.conditions import EMERGENCY_COST, HIGHEST, LOWEST, MAX_ENERGY, MIN_ENERGY
from control.microgrid.conflicts import compared_spans, on_clock, overlaps
from pipelines.formats import number, percent
from pipelines.intake.series import ExaminedSeries
from pipelines.site import Site

HOUR, SECOND = np.timedelta64(1, "h"), np.timedelta64(1, "s")
CHARGING_HOURS = 24
MOST_COMPARED = 400
LEAST_DRAWN = 0.7
"""A known load has not come if the whole load is below this share of it."""


def doubts_about_events(site: Site, examined: Sequence[ExaminedSeries]) -> Iterator[str]:
    """A sentence for each, which names the event."""
    if not site.events:
        return
    grid, loads = site.grid, {each.name: each for each in examined if each.kind == "load"}
    for overlap in overlaps(grid):
        if overlap.first.event in site.events or overlap.second.event in site.events:
            text = str(overlap)
            yield f"{text[0].upper()}{text[1:]}. The stricter holds."
    first = min(each.start for each in examined).tz_convert(None).to_datetime64().astype("M8[s]")
    over = [event.name for event in site.events if _is_over(event, grid, first)]
    if len(over) == len(site.events) or 0 < len(over) <= 3:
        names = ", ".join(map(repr, list(dict.fromkeys(over))[:3]))
        yield f"The event {names} ends before the histories begin, so it can never occur. Check its year."
    found = [*_unmet_targets(grid), *_must_run_while_out(grid), *_unmet_quiet_hours(site, examined)]
    for name, series in loads.items():
        found += _loads_not_drawn(site, name, series)
    yield from dict(reversed(found)).values()


def _is_over(event: Event, grid: Microgrid, time: np.datetime64) -> bool:
    start = event.first_start(grid.timezone)
    is_dated = isinstance(event.start, datetime) or event.until or not event.rule
    return (
        bool(is_dated)
        and start is not None
        and not len(event.spans(grid.timezone, time, max(time, start) + 9600 * HOUR))
    )


def _occurrences(grid: Microgrid, name: str, key: str) -> Iterator[tuple[str, float, np.datetime64, np.datetime64]]:
    """The name, value, start and end of the first occurrences that set a key."""
    if settings := grid.calendar.settings(name, key):
        spans, owners = compared_spans(grid, settings)
        for (start, end), owner in zip(spans[:MOST_COMPARED], owners, strict=False):
            yield settings[owner].event.name, settings[owner].value, start, end


def _offers(grid: Microgrid, times: np.ndarray, hours: float) -> np.ndarray:
    return grid.conditions(np.zeros((len(times), len(grid.series))), times, hours).offers()


def _unmet_targets(grid: Microgrid) -> Iterator[tuple[str, str]]:
    for row, (name, store) in enumerate(grid.storage.items(), len(grid.generators)):
        for event, target, _, end in _occurrences(grid, name, "target_energy"):
            last = _offers(grid, np.array([end - SECOND]), 1 / 3600)[0, row]
            limits = _offers(grid, end - HOUR * np.arange(1, CHARGING_HOURS + 1), 1.0)[:, row, LOWEST]
            if target > last[MAX_ENERGY]:
                cause = f"another event holds {name} below {number(last[MAX_ENERGY], 3)}"
            elif not limits.any() and not store.inflow:
                cause = f"{name} cannot charge in the day before"
            else:
                continue
            yield event, f"The event {event!r} cannot be met{on_clock(grid, end)}: {cause}."


def _must_run_while_out(grid: Microgrid) -> Iterator[tuple[str, str]]:
    for row, name in enumerate(grid.generators):
        for event, must, start, end in _occurrences(grid, name, "must_run"):
            if must and not _offers(grid, np.array([start]), (end - start) / HOUR)[0, row, HIGHEST]:
                yield event, f"The event {event!r} cannot be met{on_clock(grid, start)}: {name} is out of service."


def _unmet_quiet_hours(site: Site, examined: Sequence[ExaminedSeries]) -> Iterator[tuple[str, str]]:
    """Where, in most of the past occurrences, full stores and all other supply would not have carried the load."""
    grid, power = site.grid, {each.name: each for each in examined}
    if not any(grid.varies(name, "emergency_only") for name in grid.generators):
        return
    table = pd.DataFrame({name: power[name].values.tz_convert(None) for name in grid.series if name in power}).dropna()
    if table.empty or len(table.columns) < len(grid.series):
        return
    times = table.index.values
    values = np.column_stack([site.spec(name).to_power(table[name]) for name in grid.series])
    offers, stores = grid.conditions(values, times).offers(), [list(grid.members).index(n) for n in grid.storage]
    supply = offers[..., HIGHEST] * (offers[..., EMERGENCY_COST] == 0)
    is_too_much = supply.sum(axis=1) < 0
    needed = (supply[:, stores].sum(axis=1) - supply.sum(axis=1)).clip(0) * grid.hours
    efficiency = [unit.discharge_efficiency for unit in grid.storage.values()]
    stock = (offers[:, stores, MAX_ENERGY] - offers[:, stores, MIN_ENERGY]) @ efficiency
    missed: dict[str, list[bool]] = {}
    for each in grid.occurrences(times[0], times[-1]):
        first, end = np.searchsorted(times, [each.start, each.end])
        if first < end and any(value and key.endswith(".emergency_only") for key, value in each.set.items()):
            is_missed = is_too_much[first:end].any() or needed[first:end].sum() > stock[first]
            missed.setdefault(each.name, []).append(is_missed)
    for event, share in ((event, float(np.mean(flags))) for event, flags in missed.items() if np.mean(flags) > 0.5):
        yield (
            event,
            f"The event {event!r} cannot be met in {percent(share, 0)} of its occurrences in the histories: even "
            "from full storage, the other units would not have carried the load. A generator then runs all the same.",
        )


def _loads_not_drawn(site: Site, name: str, series: ExaminedSeries) -> Iterator[tuple[str, str]]:
    grid, readings = site.grid, series.values.tz_convert(None).dropna()
    times, drawn = readings.index.values, dict[str, list[float]]()
    for event, power in grid.calendar.settings(name, "known_power") if len(times) else ():
        for span in event.spans(grid.timezone, times[0], times[-1]) if power else ():
            if len(during := readings.values[(times >= span[0]) & (times < span[1])]):
                drawn.setdefault(event.name, []).append(during.mean() / power)
    for label, shares in drawn.items():
        if (share := float(np.mean(np.less(shares, LEAST_DRAWN)))) > 0.25:
            yield (
                label,
                f"The event {label!r} gives {name} a known_power well above all that it drew, in "
                f"{percent(share, 0)} of its occurrences in the history. Check its times, its days and its unit.",
            )
