"""The one mechanism for limits and prices over time.

Events, `outages`, tables by time of day, trips and deratings are all read as events. For each key, their occurrences
make a step function of time, k(t), which is the key's usual value wherever no event holds. In a step from t to t + h,

    an upper limit is  min k(s),    a lower limit is  max k(s),    a price or a flow is  mean k(s),    t <= s < t + h.

So a limit that holds for part of a step is kept all through it. Where events overlap, the stricter limit holds. A table
by time of day gives the usual value, and always counts by its mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from control.microgrid.events import ALWAYS, Event, Occurrence
from control.microgrid.unit import POWER_LIMITS, Values
from control.microgrid.varying import Blend, EventKey

if TYPE_CHECKING:
    from control.microgrid.grid import Microgrid

KIND_OF_TABLE = {
    "generator": "generators",
    "storage": "storage",
    "wind": "renewables",
    "solar": "renewables",
    "renewable": "renewables",
    "sink": "sinks",
    "link": "links",
    "load": "loads",
}
"""The first part of an event's key names a table of the site file."""
PLANT = ""
"""In place of a unit's name, for keys of the whole plant."""
TARGET_DUE = "target_due"
"""A key of the calendar's own: a store's `target_energy`, in the last second of its event."""
FUNCTIONS_KEPT = 8


class Setting(NamedTuple):
    """An event's value for one key."""

    event: Event
    value: float


class StepFunction(NamedTuple):
    """`values[i]` holds from `edges[i]` to `edges[i + 1]`, in seconds. It is NaN where no event holds."""

    edges: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, spans: np.ndarray, values: np.ndarray, blend: Blend) -> StepFunction:
        """From occurrences (occurrence, 2), which may overlap, and the value of each."""
        edges = np.unique(np.append(spans, [np.iinfo(np.int64).min // 2, np.iinfo(np.int64).max // 2]))
        first, end = np.searchsorted(edges, spans).T
        counts = end - first
        pieces = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        heights = np.full(len(edges), np.nan)
        (np.fmin if blend is Blend.LEAST else np.fmax).at(heights, pieces, np.repeat(values, counts))
        return cls(edges, heights)

    def over(self, starts: np.ndarray, length: np.ndarray, usual: Values, blend: Blend) -> Values:
        """The value in steps of a length in seconds. It is one number if the steps all lie in one piece."""
        first = self.edges.searchsorted(starts, "right") - 1
        last = self.edges.searchsorted(starts + length, "left") - 1
        if (piece := first.min()) == last.max():
            return usual if np.isnan(self.values[piece]) else float(self.values[piece])

        def height(piece: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(self.values[piece]), usual, self.values[piece])

        value = at_start = height(np.minimum(first, last))  # Broadcast to the shape of the lengths, too.
        for later in range(1, (last - first).max() + 1):
            piece = np.minimum(first + later, last)
            if blend is Blend.MEAN:
                inside = np.minimum(self.edges[piece + 1], starts + length) - self.edges[piece]
                value = (value + (first + later <= last) * inside / length * (height(piece) - at_start)).round(12)
            else:
                value = (np.minimum if blend is Blend.LEAST else np.maximum)(value, height(piece))
        return value


class Listing(NamedTuple):
    """The occurrences of a key's settings from `first` to `last`, in seconds."""

    first: int
    last: int
    spans: np.ndarray
    setting: np.ndarray
    """By occurrence, the number of its setting."""
    functions: dict[int, StepFunction]
    """By the number of announcements that have been made."""


class Timeline:
    """The settings of one key, and their step function for the years that were asked about."""

    def __init__(self, settings: list[Setting], timezone: str, blend: Blend, only_ends: bool = False) -> None:
        self.settings, self._timezone, self._blend, self._only_ends = settings, timezone, blend, only_ends
        self._known_from = np.array([event.known_from(timezone) for event, _ in settings]).astype(np.int64)
        self._announcements = np.unique(self._known_from[self._known_from > ALWAYS.astype(np.int64)])
        self.needs_time = any(event.start or event.end or event.announced for event, _ in settings)
        self._last_listing: Listing | None = None

    def over(self, starts: np.ndarray, length: np.ndarray, usual: Values, known_at: np.ndarray | None) -> Values:
        """The key's value in steps of a length, by the events that are announced at `known_at`. All is in seconds."""
        if not starts.size:
            return usual
        listing = self._listing(int(starts.min()), int(starts.max() + length.max()))
        if known_at is None or not len(self._announcements):
            return self._function(listing, len(self._announcements)).over(starts, length, usual, self._blend)
        made = self._announcements.searchsorted(known_at, "right")
        if made.min() == made.max():
            return self._function(listing, int(made.min())).over(starts, length, usual, self._blend)
        made, starts, length, usual = np.broadcast_arrays(made, starts, length, usual)
        values = np.empty(made.shape)
        for count in np.unique(made).tolist():
            same = made == count
            values[same] = self._function(listing, count).over(starts[same], length[same], usual[same], self._blend)
        return values

    def _listing(self, first: int, last: int) -> Listing:
        """Of whole years, so that a replay seldom needs another."""
        listing = self._last_listing
        if listing is None or first < listing.first or last > listing.last:
            years = (np.array([first, last], "M8[s]").astype("M8[Y]") + np.arange(2)).astype("M8[s]")
            parts = [event.spans(self._timezone, *years) for event, _ in self.settings]
            spans, (first, last) = np.concatenate(parts).astype(np.int64), years.astype(np.int64).tolist()
            if self._only_ends:
                spans[:, 0] = spans[:, 1] - 1
            setting = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            self._last_listing = listing = Listing(first, last, spans, setting, {})
        return listing

    def _function(self, listing: Listing, announcements_made: int) -> StepFunction:
        if (function := listing.functions.get(announcements_made)) is None:
            known = ~np.isin(self._known_from, self._announcements[announcements_made:])[listing.setting]
            values = np.array([value for _, value in self.settings])[listing.setting]
            function = StepFunction.of(listing.spans[known], values[known], self._blend)
            if len(listing.functions) >= FUNCTIONS_KEPT:
                listing.functions.clear()
            listing.functions[announcements_made] = function
        return function


class EventCalendar:
    """A microgrid's events, by the unit and the key that they set. Building it checks their keys and values."""

    def __init__(self, grid: Microgrid) -> None:
        self._timezone = grid.timezone
        self.events = [*_outages_as_events(grid), *grid.events]
        settings: dict[tuple[str, str], list[Setting]] = defaultdict(list)
        for event in self.events:
            for dotted, value in event.set.items():
                try:
                    name, key = locate(grid, dotted)
                    _check_value(grid, name, key, value, event)
                except ValueError as error:
                    raise ValueError(f"the event {event.name!r} sets {dotted}, but {error}") from None
                if not value and (key == "derated_to" or (key == "max_power" and name in grid.generators)):
                    key = "available"
                settings[name, key].append(Setting(event, float(value)))

        self.timelines: dict[tuple[str, str], Timeline] = {}
        for (name, key), its in settings.items():
            self.timelines[name, key] = Timeline(its, grid.timezone, event_keys(grid, name)[key].blend)
            if key == "target_energy":
                self.timelines[name, TARGET_DUE] = Timeline(its, grid.timezone, Blend.MOST, only_ends=True)
        self.tables = {
            (name, key): Timeline(_table_as_settings(f"{name}.{key}", table), grid.timezone, Blend.MEAN)
            for name, unit in grid.members.items()
            for key, table in unit
            if isinstance(table, dict)
        }
        self.varying: dict[str, set[str]] = defaultdict(set)
        """By unit, the keys that change over time."""
        for name, key in (*self.timelines, *self.tables):
            self.varying[name] |= {key, *POWER_LIMITS} if key == "derated_to" else {key}

    def settings(self, name: str, key: str) -> list[Setting]:
        return self.timelines[name, key].settings if (name, key) in self.timelines else []

    def signature(self, name: str) -> frozenset[object]:
        """Equal for units that have the same events."""
        keys = self.varying.get(name, ())
        return frozenset((key, value, event.timing) for key in keys for event, value in self.settings(name, key))

    def occurrences(self, first: np.datetime64, last: np.datetime64, known_at: np.datetime64) -> list[Occurrence]:
        found = [
            Occurrence(event.name, start, end, event.set)
            for event in self.events
            if event.known_from(self._timezone) <= known_at
            for start, end in event.spans(self._timezone, first, last)
        ]
        return sorted(found, key=lambda occurrence: occurrence.start)


def event_keys(grid: Microgrid, name: str) -> Mapping[str, EventKey]:
    """The keys that an event may set on a unit, or on the `PLANT`."""
    return grid.event_keys if name == PLANT else grid.members[name].event_keys


def dotted_key(grid: Microgrid, name: str, key: str) -> str:
    """A unit's key as an event writes it, such as `generator.diesel.available`."""
    tables = {kind: table for table, kind in KIND_OF_TABLE.items()}
    return next(f"{table}.{name}.{key}" for kind, table in tables.items() if name in getattr(grid, kind))


def locate(grid: Microgrid, dotted: str) -> tuple[str, str]:
    """The unit's name, or `PLANT`, and the key, that an event's dotted key stands for."""
    if dotted in grid.event_keys:
        return PLANT, dotted
    table, _, rest = dotted.partition(".")
    name, _, key = rest.rpartition(".")
    if table not in KIND_OF_TABLE or not name:
        raise ValueError(
            "an event cannot set that. Write TABLE.NAME.KEY, as in generator.diesel.available, or one of "
            + ", ".join(grid.event_keys)
        )
    units = getattr(grid, KIND_OF_TABLE[table])
    name = name if name in units else name.strip("\"'")
    if name not in units:
        raise ValueError(f"there is no {table} {name!r}. {_choices(name, units)}")
    if key not in units[name].event_keys:
        is_fixed = key in type(units[name]).model_fields
        cause = f"{key} is the same at all times" if is_fixed else f"a {table} has no key {key!r}"
        raise ValueError(f"{cause}. {_choices('' if is_fixed else key, units[name].event_keys)}")
    return name, key


def _choices(given: str, known: Mapping[str, object]) -> str:
    if nearest := get_close_matches(given, known, n=1, cutoff=0.8):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}" if known else "The site has none"


def _check_value(grid: Microgrid, name: str, key: str, value: bool | float, event: Event) -> None:
    how = event_keys(grid, name)[key]
    if isinstance(value, bool) != (how.type is bool) or (how.type is int and value % 1):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[how.type]
        raise ValueError(f"{str(value).lower()} is not {wanted}")
    if value < how.least:
        raise ValueError(f"{value:g} is below {how.least:g}")
    if key == "target_energy" and event.end is None:
        raise ValueError("it has no end by which to reach that")
    if name == PLANT:
        return
    unit: Any = grid.members[name]
    if how.only_narrows and (value - unit.usual(key)) * (1 if how.blend is Blend.LEAST else -1) > 0:
        raise ValueError(
            f"{value:g} is beyond the unit's own {key} of {getattr(unit, key):g}. An event can only narrow a limit: "
            "give the unit the widest, and narrow it for the other times"
        )
    unit.check_setting(key, value)


def _outages_as_events(grid: Microgrid) -> Iterator[Event]:
    for name, unit in grid.units.items():
        for outage in unit.outages:
            out = {dotted_key(grid, name, "available"): False}
            yield Event.model_construct(name=f"Outage of {name}", start=outage.start, end=outage.end, set=out)


def _table_as_settings(name: str, table: Mapping[str, float]) -> list[Setting]:
    """Each entry is a daily event that lasts until the next entry."""
    times = list(table)
    return [
        Setting(Event.model_validate({"name": "Table", "start": start, "end": end, "set": {name: value}}), value)
        for (start, value), end in zip(table.items(), [*times[1:], times[0]], strict=True)
    ]
