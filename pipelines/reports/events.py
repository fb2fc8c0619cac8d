"""Events in reports: the timeline of `check`, and the shading of charts."""

from collections import Counter
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from control.microgrid.events import Occurrence
from pipelines.formats import counted
from pipelines.reports.figures import COLOURS, INK, shortened, time_axis
from pipelines.reports.page import Report
from pipelines.site import Site

AROUND = pd.Timedelta(days=14)
MOST_ROWS, MOST_LISTED, LISTED_OF_EACH, MOST_NAMED = 12, 20, 3, 8
SHADE = "#ece7f5"


def occurrences(site: Site, start: pd.Timestamp, end: pd.Timestamp) -> list[Occurrence]:
    """Those of the site's events and outages that touch a period in UTC, cut to it."""
    has_outages = any(unit.outages for table in ("generator", "storage") for unit in getattr(site, table).values())
    if not site.events and not (has_outages and all(unit.max_power for unit in (site.wind | site.solar).values())):
        return []
    first, last = np.array([start, end], "M8[s]")
    found = site.grid.occurrences(first, last)
    return [each._replace(start=max(each.start, first), end=min(each.end, last)) for each in found]


def shaded_columns(found: list[Occurrence], start: pd.Timestamp, column: pd.Timedelta, columns: int) -> np.ndarray:
    """For each column of a chart, whether events fill half of it or more."""
    samples = (start + column * (np.arange(4 * columns) + 0.5) / 4).astype("M8[s]")
    is_covered = np.zeros(len(samples), dtype=bool)
    for each in found:
        is_covered[slice(*np.searchsorted(samples, [each.start, each.end]))] = True
    return is_covered.reshape(columns, 4).mean(axis=1) >= 0.5


def shading_sentence(found: list[Occurrence], start: pd.Timestamp, end: pd.Timestamp, timezone: str) -> str:
    """The events that a chart shades between two times in UTC. All have one colour, so a day's get their times."""

    def clock(time: np.datetime64 | pd.Timestamp) -> str:
        return f"{pd.Timestamp(time, tz='UTC').tz_convert(timezone):%H:%M}"

    periods: dict[str, list[str]] = {}
    for each in found:
        if (begins := max(pd.Timestamp(each.start), start)) < (ends := min(pd.Timestamp(each.end), end)):
            period = f"{clock(begins)} to {clock(ends).replace('00:00', '24:00')}"
            periods.setdefault(each.name, []).append(period)
    is_day = end - start <= pd.Timedelta(hours=25)
    named = [f"{name}, {' and '.join(its)}" if is_day else name for name, its in periods.items()]
    if len(named) > MOST_NAMED:
        named[MOST_NAMED:] = [f"and {counted(len(named) - MOST_NAMED, 'other event')}"]
    return f"Shaded: {'; '.join(named)}." if named else ""


def coming_events(site: Site, now: pd.Timestamp) -> list[dict[str, Any]]:
    """The next few occurrences of each event after a time in UTC, on the site's clock. One that lasts has no end."""
    starts = [event.first_start(site.timezone) for event in site.events]
    last = max([now, *(pd.Timestamp(start) for start in starts if start is not None)]) + 26 * AROUND
    if not occurrences(site, now, last):
        return []

    def local(time: np.datetime64) -> pd.Timestamp | None:
        moment = pd.Timestamp(time, tz="UTC")
        return moment.tz_convert(site.timezone) if 1900 < moment.year < 2200 else None

    # Every event's next occurrence goes before any second one, or a daily event would crowd out a distant storm.
    seen, ranked = Counter[str](), []
    for each in site.grid.occurrences(now, last):
        seen[each.name] += 1
        if seen[each.name] <= LISTED_OF_EACH:
            ranked.append((seen[each.name], each))
    listed = sorted(ranked, key=lambda pair: pair[0])[:MOST_LISTED]
    found = sorted((each for _, each in listed), key=lambda each: each.start)
    return [{"name": e.name, "start": local(e.start), "end": local(e.end), "set": dict(e.set)} for e in found]


def add_timeline(report: Report, site: Site, first: pd.Timestamp, now: pd.Timestamp) -> None:
    """The events over the histories, which run from `first` to `now` in UTC, and those around their end."""
    coming = coming_events(site, now)
    last = max([now + AROUND, *(each["start"].tz_convert(None) + AROUND / 7 for each in coming if each["start"])])
    if not (whole := occurrences(site, first, last)):
        return
    report.section("Events")
    views = [("The weeks around the end of the histories, which the dashed line marks.", now - AROUND, now + AROUND)]
    views += [("All of the histories, and what comes after them.", first, last)] * (
        last - first > 3 * AROUND or last > now + AROUND
    )
    colours = dict(zip(dict.fromkeys(each.name for each in whole), cycle(COLOURS)))
    for caption, start, end in views:
        if found := occurrences(site, start, end):
            _draw_timeline(report, site, found, (start, now, end), caption, colours)
    past = sum(each.end <= now.to_datetime64() for each in whole)
    report.text(
        f"The histories hold {counted(past, 'occurrence')}. " + "These are the next few of each event." * bool(coming)
    )
    rows = [
        [
            each["name"],
            *("" if each[key] is None else f"{each[key]:%a %Y-%m-%d %H:%M}" for key in ("start", "end")),
            ", ".join(f"{key} = {str(value).lower().removesuffix('.0')}" for key, value in each["set"].items()),
        ]
        for each in coming
    ]
    if rows:
        report.table(["Event", "From", "To", "Sets"], rows, text_columns=4)


def _draw_timeline(
    report: Report,
    site: Site,
    found: list[Occurrence],
    times: tuple[pd.Timestamp, ...],
    caption: str,
    colours: dict[str, str],
) -> None:
    names = list(dict.fromkeys(each.name for each in found))
    labels = names if len(names) <= MOST_ROWS else [*names[: MOST_ROWS - 1], "Other events"]
    row_of = {name: min(row, MOST_ROWS - 1) for row, name in enumerate(names)}
    with report.figure(caption, 1.0 + 0.28 * len(labels)) as figure:
        axes = figure.subplots()
        for row, label in enumerate(labels):
            spans: list[Any] = [(each.start, each.end - each.start) for each in found if row_of[each.name] == row]
            axes.broken_barh(spans, (row - 0.35, 0.7), color=colours.get(label, INK), linewidth=0.5)
        axes.axvline(times[1], color=INK, linestyle="--", linewidth=0.8)
        axes.set_yticks(range(len(labels)), [shortened(label, 24) for label in labels], parse_math=False)
        axes.set(xlim=(times[0], times[2]), ylim=(len(labels) - 0.5, -0.5))
        time_axis(axes, site.timezone)
