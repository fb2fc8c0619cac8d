"""The report of `monthly`: a month of a service's journal, for a manager. Times are milliseconds since 1970, UTC."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pipelines.formats import counted, currency_of, money, percent, rounded
from pipelines.reports.daily.names import RULES_IN_WORDS
from pipelines.reports.files import write_outputs
from pipelines.reports.operator.history import about_leaps, generator_rows
from pipelines.reports.operator.words import SiteClock, split_message
from pipelines.reports.page import Headline, Report
from pipelines.site import Site
from pipelines.studies.intervals import CONFIDENCE, DAYS_TO_TELL

if TYPE_CHECKING:
    from pipelines.service.records import Alarm

HOUR = 3_600_000
MOST_ROWS = 60


class UnitOutage(NamedTuple):
    """`max_power` is 0 if the unit was out of service, and otherwise what it was derated to."""

    unit: str
    start: int
    end: int
    max_power: float
    why: str


class CheckedSaving(NamedTuple):
    """Two comparisons from one replay, each with the keys of `savings` in `daily`.

    Parameters
    ----------
    made
        The plant as it was run, against a fixed rule.
    possible
        Skerry's controller against the plant as it was run. Its `trusted` and `doubts` hold for both.
    """

    made: Mapping[str, Any]
    possible: Mapping[str, Any]
    notes: Sequence[str]


@dataclass(frozen=True)
class Month:
    """The part of a month that a journal holds.

    Parameters
    ----------
    generators
        Their totals, as in `GET /v1/history`.
    fuel, fuel_meter_leaps
        In litres, of all generators; and how often a meter was reset or leapt, so that some are lacking.
    blackouts, gaps
        The periods without supply, and without a reading of the load.
    followed
        For each order of which it is known, whether it was followed.
    saving
        Or in words, why none could be worked out.
    """

    site: Site
    name: str
    since: int
    until: int
    is_whole: bool
    generators: Mapping[str, Mapping[str, Any]]
    fuel: float | None
    fuel_meter_leaps: int
    load_energy: float | None
    renewable_share: float | None
    blackouts: Sequence[tuple[int, int]]
    gaps: Sequence[tuple[int, int]]
    unit_outages: Sequence[UnitOutage]
    followed: Sequence[bool]
    alarms: Sequence[Alarm]
    saving: CheckedSaving | str

    def total(self, key: str) -> Any:
        """Over the generators. None unless it is known of all."""
        values = [each[key] for each in self.generators.values()]
        return None if None in values else sum(values)

    def when(self, time: int) -> str:
        clock = SiteClock(self.site.timezone, self.since)
        return f"{clock.date(time)} {clock.time(time)}"


def write_monthly(folder: Path, month: Month) -> None:
    write_outputs(folder, "monthly", summary=_summary(month), report=_page(month))


def title(month: Month) -> str:
    return f"{month.site.name}, {datetime.strptime(month.name, '%Y-%m'):%B %Y}"


def opening(month: Month) -> list[str]:
    """The month in a few sentences. Doubts about the saving come before its figures."""
    return [
        text
        for part in (_running, _coverage, _outages, _distrust, _saving_made, _saving_possible)
        if (text := " ".join(part(month)))
    ]


def _coverage(month: Month) -> Iterator[str]:
    if not month.is_whole:
        yield f"This is only a part of the month, from {month.when(month.since)} to {month.when(month.until)}."
    if month.gaps:
        yield f"For {_hours(month.gaps):,.1f} hours no readings came, and that time is in no figure."


def _running(month: Month) -> Iterator[str]:
    if month.generators and (hours := month.total("running_hours")) is not None:
        yield f"The generators ran for {hours:,.1f} hours, with {counted(month.total('starts'), 'start')}."
    if month.generators:
        yield "Their fuel is not known." if month.fuel is None else f"They burnt {month.fuel:,.0f} litres."
    if month.fuel_meter_leaps:
        yield about_leaps(month.fuel_meter_leaps)
    if month.renewable_share is not None:
        yield f"The renewable share of the load was {percent(month.renewable_share, 0)}."


def _outages(month: Month) -> Iterator[str]:
    if month.blackouts:
        yield f"The supply was lost {_times(len(month.blackouts))}, for {_hours(month.blackouts):,.1f} hours."
    elif month.load_energy is not None:
        yield "The readings show no loss of supply."
    if month.unit_outages:
        yield f"A unit was out of service or derated {_times(len(month.unit_outages))}."


def _distrust(month: Month) -> Iterator[str]:
    if isinstance(saving := month.saving, str):
        yield f"No saving can be stated. {saving}"
    elif not saving.possible["trusted"]:
        yield "Do not rely on the saving: the site file or the readings do not describe the plant well enough."
        yield from saving.possible["doubts"]


def _saving_made(month: Month) -> Iterator[str]:
    if not isinstance(month.saving, str):
        made, days = month.saving.made, month.saving.made["days"]
        yield f"Over {counted(days, 'whole day')}, the plant as it was run {_difference(made, _rule(month), month)}"
        if days < DAYS_TO_TELL:
            yield "That is too short to tell a saving from chance."


def _saving_possible(month: Month) -> Iterator[str]:
    if not isinstance(month.saving, str):
        yield f"Run by Skerry throughout, it would have {_difference(month.saving.possible, 'it did', month)}"


def _rule(month: Month) -> str:
    return "under its own rule" if month.site.control.rule else "under the best fixed rule"


def _difference(saved: Mapping[str, Any], reference: str, month: Month) -> str:
    amount, interval = saved["money_saved"], saved["money_saved_interval"]
    words = (
        f"cost {money(rounded(abs(amount)), month.site.currency)} {'less' if amount >= 0 else 'more'} than {reference}"
    )
    if not interval:
        return f"{words}."
    ends = " to ".join(f"{rounded(abs(end))} {'less' if end >= 0 else 'more'}" for end in interval)
    chance = ". That includes zero, so the difference may be chance" * (interval[0] <= 0 <= interval[1])
    return f"{words} ({percent(CONFIDENCE, 0)} interval: from {ends}){chance}."


def _times(count: int) -> str:
    return {0: "never", 1: "once", 2: "twice"}.get(count, f"{count:,} times")


def _hours(periods: Sequence[tuple[int, int]]) -> float:
    return sum(end - start for start, end in periods) / HOUR


def _page(month: Month) -> Report:
    site, page = month.site, Report(title(month), "Monthly report, from the journal")

    def shown(value: float | None, style: str, unit: str = "") -> str:
        return "not known" if value is None else f"{value:{style}} {unit}".strip()

    def limited(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> None:
        page.table(header, rows[:MOST_ROWS], text_columns=text_columns)
        if len(rows) > MOST_ROWS:
            page.text(f"These are the first {MOST_ROWS} of {len(rows)}.")

    share = "not known" if month.renewable_share is None else percent(month.renewable_share, 0)
    totals = [shown(month.total("running_hours"), ",.1f"), shown(month.total("starts"), ",d")]
    page.opening(opening(month))
    page.headlines(
        [
            *[Headline("Fuel", shown(month.fuel, ",.0f", "litres"))] * bool(month.generators),
            *[Headline("Running hours", totals[0]), Headline("Starts", totals[1])] * bool(month.generators),
            Headline("Renewable share", share),
            Headline("Supply lost", _times(len(month.blackouts)), f"{_hours(month.blackouts):,.1f} hours"),
        ]
    )
    page.section("Running")
    if month.generators:
        whole = ["All", *totals, shown(month.total("energy"), "z,.0f"), shown(month.fuel, ",.0f")]
        rows = [*generator_rows(month.generators), whole]
        page.table(["Generator", "Hours", "Starts", site.energy_unit, "Litres"], rows, marked=len(rows) - 1)
        if any(each["fuel_by"] == "curve" for each in month.generators.values()):
            page.text("For a generator without a fuel meter of its own, litres follow from its power and fuel curve.")
    followed = f"{sum(month.followed):,} of {len(month.followed):,}" if month.followed else "not known"
    page.table(
        ["Plant", ""],
        [
            ["Load served", shown(month.load_energy, ",.0f", site.energy_unit)],
            ["Renewable share", share],
            ["Supply lost", f"{_times(len(month.blackouts))}, {_hours(month.blackouts):,.1f} hours"],
            ["Orders followed", followed],
            ["Hours without readings", f"{_hours(month.gaps):,.1f}"],
        ],
    )
    page.terms({"Renewable share": "the part of the load's energy that generators and imports did not make."})
    page.section("Outages")
    outages = [("Whole supply", start, end, "The load read next to nothing") for start, end in month.blackouts]
    outages += [(each.unit, each.start, each.end, each.why) for each in month.unit_outages]
    rows = [[what, month.when(start), why, f"{(end - start) / HOUR:,.1f}"] for what, start, end, why in outages]
    limited(["What", "From", "Why", "Hours"], rows, 3) if rows else page.text("There was none.")
    page.text("A blackout that also stops the logger shows as hours without readings. Shed feeders do not show.")
    page.section("The saving")
    _add_saving(page, month)
    page.section("Alarms")
    grave = [each for each in month.alarms if each.severity != "info"]
    words = {(each.code, each.subject): split_message(each.message)[0] for each in grave}
    counts = Counter((each.code, each.subject) for each in grave).most_common()
    rows = [[words[key], f"{count:,}"] for key, count in counts]
    limited(["Alarm, in its last words", "Times"], rows, 1) if rows else page.text("None called for an operator.")
    return page


def _add_saving(page: Report, month: Month) -> None:
    if isinstance(saving := month.saving, str):
        page.text(saving)
        return

    def cell(saved: Mapping[str, Any], kind: str) -> str:
        if (amount := saved[f"{kind}_saved"]) is None:
            return "not known"
        interval = saved[f"{kind}_saved_interval"]
        return rounded(amount) + (f" ({rounded(interval[0])} to {rounded(interval[1])})" if interval else "")

    rule, site = saving.made["against"], month.site
    page.notes(saving.possible["doubts"], warning=True)
    page.table(
        [f"Over {counted(saving.made['days'], 'whole day')}", f"Saved, {currency_of(site.currency)}", "Saved, litres"],
        [
            [label, cell(saved, "money"), cell(saved, "fuel")]
            for label, saved in (("As run, against the rule", saving.made), ("Skerry, against as run", saving.possible))
        ],
    )
    page.text(
        f"In brackets is the {percent(CONFIDENCE, 0)} interval, which needs {DAYS_TO_TELL} days or more. A negative "
        "saving is a loss. The month's load, wind and sun were replayed on a model of the plant, with the same events "
        "and the same units out of service. All figures allow for what is left in storage."
    )
    tuned = "" if site.control.rule else " Its settings were chosen afterwards to suit this month, which is cautious."
    page.text(f"The rule is {rule.replace('-', ' ')}, {RULES_IN_WORDS[rule]}.{tuned}")
    if saving.possible["trusted"]:
        page.text("The model was checked against the month's readings, and no reason was found to doubt it.")
    if saving.notes:
        page.subsection("Notes for the engineer")
        page.notes(saving.notes)


def _summary(month: Month) -> dict[str, Any]:
    clock, saving = SiteClock(month.site.timezone, month.since), month.saving

    def period(start: int, end: int) -> dict[str, str]:
        return {"start": clock.local(start).isoformat(), "end": clock.local(end).isoformat()}

    if isinstance(saving, str):
        saved: dict[str, Any] = {"trusted": None, "doubts": [saving], "made": None, "possible": None}
    else:
        checks = {key: saving.possible[key] for key in ("trusted", "doubts")}
        saved = checks | {"made": saving.made, "possible": saving.possible}
    return {
        "site": month.site.name,
        "month": month.name,
        **period(month.since, month.until),
        "is_whole": month.is_whole,
        "power_unit": month.site.power_unit,
        "currency": month.site.currency,
        "fuel": month.fuel,
        "fuel_meter_leaps": month.fuel_meter_leaps,
        "running_hours": month.total("running_hours"),
        "starts": month.total("starts"),
        "generators": month.generators,
        "load_energy": month.load_energy,
        "renewable_share": month.renewable_share,
        "orders_followed": sum(month.followed),
        "orders_not_followed": len(month.followed) - sum(month.followed),
        "blackouts": [period(*each) for each in month.blackouts],
        "gaps": [period(*each) for each in month.gaps],
        "unit_outages": [each._asdict() | period(each.start, each.end) for each in month.unit_outages],
        "alarms": dict(Counter(each.severity for each in month.alarms)),
        "savings": saved,
    }
