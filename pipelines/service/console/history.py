"""What the page "History" is shown of the journal."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import pandas as pd

from pipelines.errors import PipelineError
from pipelines.operation.state_file import to_utc
from pipelines.reports.operator.history import PERIODS, HistoryView, Spell, Verdict
from pipelines.service.health import standing_alarms
from pipelines.service.journal.logbook import fuel_used, generator_totals, orders_given
from pipelines.service.journal.reader import JournalReader, read_journal
from pipelines.service.readings import DAY, dispatch_millis, millis
from pipelines.service.station import Station
from pipelines.site import Site


def history_view(station: Station, period: str, until: str) -> HistoryView:
    """A period that ends at a time on the site's clock. By default, and at the latest, it ends now."""
    site, now = station.site, station.now()
    period, end, refusal = period if period in PERIODS else "shift", now, ""
    try:
        end = max(min(millis(to_utc(until[:100], site.timezone, "The time")), now), 0) if until else now
    except PipelineError:
        refusal = "That time could not be read, or the clock passed it twice or not at all. This is the latest period."
    since = end - PERIODS[period]
    standing = {alarm.id: alarm for alarm in standing_alarms(station)}
    with _reader(station) as journal:
        generators = generator_totals(journal, site, since, end)
        return HistoryView(
            period,
            since,
            end,
            spells(journal, site, since, end, now),
            generators,
            *fuel_used(journal, site, since, end, generators),
            [standing.get(alarm.id, alarm) for alarm in journal.alarms(since, end + 1)],
            journal.actions(since, end + 1),
            refusal,
        )


def _reader(station: Station) -> AbstractContextManager[JournalReader]:
    """A connection of its own, so that no reading waits for a week's sums. Only the station's bears a failing disk."""
    if station.journal.flush():
        with suppress(PipelineError):
            return read_journal(station.journal.path.parent)
    return nullcontext(station.journal)


def spells(journal: JournalReader, site: Site, since: int, until: int, now: int) -> list[Spell]:
    """The period's orders in order of time, joined where nothing changed, and with the gaps between them."""
    found: list[Spell] = []
    reached, step = since, dispatch_millis(site)
    for spell in _steps(journal, site, since, until, now):
        if spell.verdict == "replaced" and found and found[-1].advised == spell.advised:
            continue
        if spell.start - reached >= step:
            found.append(Spell(reached, spell.start, None, None, "no orders"))
        last, reached = found[-1] if found else None, max(reached, spell.end)
        if last and (last.advised, last.ran, last.verdict) == (spell.advised, spell.ran, spell.verdict):
            last.end, last.steps = spell.end, last.steps + 1
        else:
            spell.why = "" if last and last.advised == spell.advised else spell.why
            found.append(spell)
    if until - reached >= step:
        found.append(Spell(reached, until, None, None, "no orders"))
    return found


def _steps(journal: JournalReader, site: Site, since: int, until: int, now: int) -> Iterator[Spell]:
    """The journal is read a day at a time, since a week of orders would take tens of megabytes."""
    names = re.compile(f"`({'|'.join(map(re.escape, site.grid.units))})`")
    for first in range(since - dispatch_millis(site) + 1, until + 1, DAY):
        given = orders_given(journal, first, min(first + DAY, until + 1))
        for orders, later in zip(given, [*given[1:], None], strict=False):
            if orders["replaced"] and not orders["declined"] and later and later["on"] == orders["on"]:
                continue
            start, end = (millis(pd.Timestamp(orders[key])) for key in ("time", "until"))
            heard = (orders["plant"] or {}).get("on", {})
            yield Spell(
                start,
                start if orders["replaced"] else end,
                _running(orders["on"]),
                _running(heard) if heard and set(heard) >= set(orders["on"]) else None,
                _verdict(orders, is_over=end <= now),
                names.sub(r"\1", (orders["orders"] or {}).get("why", "")),
            )


def _running(on: dict[str, bool]) -> tuple[str, ...]:
    return tuple(name for name, runs in on.items() if runs)


def _verdict(orders: dict[str, Any], *, is_over: bool) -> Verdict:
    if orders["declined"]:
        return "declined"
    if orders["followed"] is not None:
        return "followed" if orders["followed"] else "not followed"
    return "replaced" if orders["replaced"] else "unknown" if is_over else "in force"
