"""Keys and events that are each right, but cannot hold together."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from control.microgrid.calendar import PLANT, TARGET_DUE, Setting, event_keys
from control.microgrid.events import ALWAYS, FOREVER, Event
from control.microgrid.varying import SERIES, Blend, known_values

if TYPE_CHECKING:
    from control.microgrid.grid import Microgrid

COMPARED = np.timedelta64(400, "D")
"""Repeats are compared with each other for so long after each begins."""


def check_conflicts(grid: Microgrid) -> None:
    _check_stores(grid)
    usable = [name for name, unit in grid.generators.items() if unit.available]
    if grid.min_generators_on > len(usable):
        raise ValueError(
            f"min_generators_on is {grid.min_generators_on}, but only {len(usable)} generators are available; "
            "lower it, add a generator, or set `available = true` on one"
        )
    firm = {name: unit for name, unit in grid.units.items() if unit.traits.is_firm and getattr(unit, "available", True)}
    if grid.reserve_largest_unit and len(firm) == 1 and any(unit.traits.may_trip for unit in firm.values()):
        raise ValueError(
            f"reserve_largest_unit is true, but nothing could stand in for {next(iter(firm))}; "
            "add a generator or storage, or set it to false"
        )


def _check_stores(grid: Microgrid) -> None:
    for name, store in grid.storage.items():
        steepest = 1 / store.discharge_efficiency + store.loss.linear
        steepest += 2 * store.loss.quadratic * store.max_discharge
        if any(slope * grid.hours * steepest <= -1 for _, slope, _ in store.power_limits.signed):
            raise ValueError(f"a line in the power_limits of {name} falls too steeply with energy for this step")
        if SERIES not in (store.inflow, store.outflow):
            drawn = min(known_values(store.outflow))
            refilled = store.max_charge * store.charge_efficiency + max(known_values(store.inflow))
            if drawn > refilled:
                raise ValueError(
                    f"the outflow of {name} ({drawn:g}) is above what its max_charge, charge_efficiency and inflow "
                    f"can replace ({refilled:g}), so it must run dry"
                )


class Overlap(NamedTuple):
    """Two events that set one key at one time."""

    key: str
    first: Setting
    second: Setting
    when: str
    has_stricter: bool
    """Whether the key is a limit, so that the stricter of the two can hold."""

    def __str__(self) -> str:
        (one, value), (other, other_value) = self.first, self.second
        if self.first is self.second:
            return f"the event {one.name!r} overlaps its own repeat{self.when}; its end is that of its first occurrence"
        values = f" (to {value:g} and {other_value:g})" * (value != other_value)
        return f"the events {one.name!r} and {other.name!r} overlap{self.when}, and both set {self.key}{values}"


def check_events(grid: Microgrid) -> None:
    """Raise a `ValueError` that names an event which can never occur, or contradicts another."""
    for event in grid.events:
        if event.first_start(grid.timezone) is None:
            raise ValueError(f"the event {event.name!r} can never occur; check its start, repeat, until and skip")
        if contradiction := next(_contradictions(event), None):
            raise ValueError(f"the event {event.name!r} cannot be met: {contradiction}")
    for event, least in grid.calendar.settings(PLANT, "min_generators_on"):
        if least > len(grid.generators):
            raise ValueError(
                f"the event {event.name!r} cannot be met: it sets min_generators_on to {least:g}, but there are "
                f"{len(grid.generators)} generators"
            )
    for overlap in overlaps(grid):
        if overlap.first is overlap.second:
            raise ValueError(str(overlap))
        if not overlap.has_stricter:
            raise ValueError(f"{overlap}; give that time an event of its own, with the value that should hold")


def _contradictions(event: Event) -> Iterator[str]:
    for dotted, value in event.set.items():
        unit, _, key = dotted.rpartition(".")
        if key in ("min_energy", "min_power") and value > event.set.get(upper := f"{unit}.max{key[3:]}", value):
            yield f"its {dotted} ({value:g}) is above its {upper} ({event.set[upper]:g})"
        if key == "must_run" and value and event.set.get(f"{unit}.emergency_only"):
            yield f"it sets both must_run and emergency_only of {unit}"


def overlaps(grid: Microgrid) -> Iterator[Overlap]:
    """Each pair of events that set one key at one time, once."""
    for (name, key), timeline in grid.calendar.timelines.items():
        if key == TARGET_DUE:
            continue
        settings = timeline.settings
        spans, owners = compared_spans(grid, settings)
        reach = np.maximum.accumulate(spans[:, 1])
        pairs: dict[tuple[int, int], np.datetime64] = {}
        for later in np.flatnonzero(spans[1:, 0] < reach[:-1]) + 1:
            earlier = np.searchsorted(reach, reach[later - 1])
            pairs.setdefault(tuple(sorted(owners[[earlier, later]].tolist())), spans[later, 0])
        is_limit = event_keys(grid, name)[key].blend is not Blend.MEAN
        for (one, other), time in pairs.items():
            what = f"the {key} of {name}" if name else key
            yield Overlap(what, settings[one], settings[other], on_clock(grid, time), is_limit)


def compared_spans(grid: Microgrid, settings: list[Setting]) -> tuple[np.ndarray, np.ndarray]:
    """The occurrences (occurrence, 2) in which overlaps would show, in order of start, and the setting of each."""
    events, zone = [event for event, _ in settings], grid.timezone
    dated = [event.first_start(zone) for event in events if isinstance(event.start, datetime)]
    starts = [start for start in dated if start is not None] or [np.datetime64("2001-01-01", "s")]
    window = min(starts), min(max(starts) + COMPARED, FOREVER)
    spans = [event.spans(zone, *(window if event.rule else (ALWAYS, FOREVER))) for event in events]
    joined, owners = np.concatenate(spans), np.repeat(np.arange(len(spans)), [len(part) for part in spans])
    order = np.argsort(joined[:, 0], kind="stable")
    return joined[order], owners[order]


def on_clock(grid: Microgrid, time: np.datetime64) -> str:
    """Words such as " at 2025-03-11 06:00". For events without dates, only the time of day is told."""
    if time <= ALWAYS:
        return ""
    local = pd.Timestamp(time, tz="UTC").tz_convert(grid.timezone)
    return f" at {local:%Y-%m-%d %H:%M}" if local.year > 2002 else f" at {local:%H:%M}"
