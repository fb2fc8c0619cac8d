"""The section in which a replay is explored: the whole period, a calendar, and a view of each week and day.

The views are in the page from the start, and a link shows one. So the page needs no script.
"""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from pipelines.formats import compact, counted, currency_of, day_span, duration, money, number
from pipelines.reports.daily.logbook import LogEntry, logbook
from pipelines.reports.daily.names import spoken, titled
from pipelines.reports.operation import OperationCharts
from pipelines.reports.page import Bar, Hyperlink, Report
from pipelines.studies.replay.comparison import Replay

VIEW_BYTES = 3.4e6
MAX_DAY_VIEWS = 400
MAX_COLUMNS = 340
MAX_ENTRIES, ENTRIES_IN_ALL = 60, 6000
"""Of the logbooks: of one controller on one day, and in the whole page."""
BYTES_PER_ENTRY = 250
DAY = timedelta(days=1)


def daily_savings(replay: Replay) -> pd.DataFrame:
    """By date, the reference's totals less the subject's. Without a reference, the subject's own, negated."""
    own, against = replay.runs[replay.subject].accounts.days, replay.savings["against"]
    return replay.runs[against].accounts.days - own if against else -own


def weeks_of(daily: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows of each week from Monday."""
    return [week for _, week in daily.groupby([_monday(day) for day in daily.index])]


def week_link(replay: Replay, week: pd.DataFrame) -> Hyperlink:
    text = day_span(week.index[0], week.index[-1], year=replay.period.days > 365)
    return Hyperlink(text, f"week-{_monday(week.index[0])}")


def day_link(replay: Replay, day: Any) -> Hyperlink:
    """It leads to the day's week if the replay is too long for a view of each day."""
    anchor = f"day-{day}" if replay.savings["days"] <= MAX_DAY_VIEWS else f"week-{_monday(day)}"
    return Hyperlink(f"{day:%a} {day_span(day)}", anchor)


def add_explorer(report: Report, replay: Replay) -> None:
    site, against = replay.site, replay.savings["against"]
    operation = OperationCharts(
        site, {titled(name): replay.results[name] for name in (replay.subject, against) if name}
    )
    logbooks = {name: logbook(site, replay.results[name]) for name in (replay.subject, against) if name}
    report.section("Day by day")
    operation.add_overview(report, "The whole period.")
    if len(daily := daily_savings(replay)) == 1:
        _add_logbooks(report, logbooks, daily.index[0], MAX_ENTRIES)
        return
    currency, weeks = f", in {currency_of(site.currency)}", weeks_of(daily)
    shown = f"What {spoken(replay.subject)} saves on each day{currency}; a loss is orange" if against else ""
    sheds = replay.runs[replay.subject].accounts.days["unserved_energy"].max() > 0
    flag = (
        f" \N{BLACK DOWN-POINTING TRIANGLE} marks a day on which {spoken(replay.subject)} leaves load unserved."
        * bool(sheds)
    )
    report.text(
        f"{shown or f'The cost of each day{currency}'}.{flag} Choose a day or a week to see and print what happened."
    )
    report.calendar([_calendar_row(replay, week, sign=1 if against else -1) for week in weeks])

    views = [[(week_link(replay, week), week) for week in weeks]]
    if len(daily) <= MAX_DAY_VIEWS:
        views.append([(day_link(replay, day), daily.loc[[day]]) for day in daily.index])
    counts = np.array([len(entries) for book in logbooks.values() for entries in book.values()])
    most = next((n for n in range(MAX_ENTRIES, 1, -1) if counts.clip(max=n).sum() <= ENTRIES_IN_ALL), 1)
    for_shapes = VIEW_BYTES - BYTES_PER_ENTRY * counts.clip(max=most).sum()
    columns = min(MAX_COLUMNS, for_shapes / operation.bytes_per_column / sum(map(len, views)))
    for row in views:
        for place, (link, days) in enumerate(row):
            links = [Hyperlink("\N{LEFTWARDS ARROW} Earlier", row[place - 1][0].anchor)] if place else []
            links += [Hyperlink("Later \N{RIGHTWARDS ARROW}", row[place + 1][0].anchor)] if place + 1 < len(row) else []
            links += [] if row is views[0] else [Hyperlink("Its week", week_link(replay, days).anchor)]
            with report.view(link.anchor, link.text, [*links, Hyperlink("Calendar", "calendar")]):
                _add_view(report, replay, operation, days, columns)
                if row is not views[0]:
                    _add_logbooks(report, logbooks, days.index[0], most)


def _add_logbooks(report: Report, logbooks: dict[str, dict[date, list[LogEntry]]], day: date, most: int) -> None:
    for name, entries in ((name, book.get(day, [])) for name, book in logbooks.items()):
        report.subsection(f"What happened: {titled(name)}")
        # Shed load is never among what is left out.
        shown = [entry for place, entry in enumerate(entries) if place < most or entry.is_shed]
        if shown:
            report.table(
                ["Time", "What", "Why"], [(entry.when, entry.what, entry.why) for entry in shown], text_columns=3
            )
        else:
            report.text("No generator started or stopped, and nothing was shed or curtailed.")
        if len(entries) > len(shown):
            report.text(f"{len(entries) - len(shown)} later entries are left out. The CSV file has every step.")


def _calendar_row(replay: Replay, week: pd.DataFrame, sign: int) -> tuple[Hyperlink, list[Bar | None]]:
    days: list[Bar | None] = [None] * 7
    unserved = replay.runs[replay.subject].accounts.days["unserved_energy"]
    for day, amount in zip(week.index, sign * week["money"], strict=True):
        rounded = round(amount, 0 if abs(amount) >= 10 else 1 if abs(amount) >= 1 else 2)
        days[day.weekday()] = Bar(day_link(replay, day), amount, compact(rounded), bool(unserved[day] > 0))
    monday = day_span(_monday(week.index[0]), year=replay.period.days > 365)
    return Hyperlink(monday, week_link(replay, week).anchor), days


def _add_view(report: Report, replay: Replay, operation: OperationCharts, days: pd.DataFrame, columns: float) -> None:
    site, clock, saved = replay.site, replay.period.clock, replay.savings
    start, end = clock.start_of(days.index[0]), clock.start_of(days.index[-1] + DAY)
    sentences = []
    for name in filter(None, (replay.subject, saved["against"])):
        totals = replay.runs[name].accounts.days.loc[days.index].sum()
        facts = [money(totals["money"], site.currency)]
        facts += [f"{number(totals['fuel'], 3)} L"] if replay.summary[name]["fuel"] is not None else []
        if site.generator:
            facts.append(f"{number(totals['running_hours'], 2)} running hours")
            facts.append(counted(round(totals["starts"]), "start"))
        if totals["unserved_energy"] > 0:
            facts.append(f"{number(totals['unserved_energy'], 2)} {site.energy_unit} not served")
        sentences.append((titled(name), f"{', '.join(facts)}."))
    report.terms(dict(sentences))
    # A day on which the clock goes back is drawn like any other.
    column = operation.column_length(pd.Timedelta(days.index[-1] + DAY - days.index[0]), columns)
    caption = f"Means over {duration(column)}. Cost and fuel allow for the change in stored energy."
    operation.add_charts(report, start, end, column, caption)


def _monday(day: date) -> date:
    return day - day.weekday() * DAY
