"""The section on where the saving comes from."""

import pandas as pd

from pipelines.formats import money, number
from pipelines.reports.daily.explorer import daily_savings, day_link, week_link, weeks_of
from pipelines.reports.daily.names import spoken
from pipelines.reports.page import Bar, Report
from pipelines.studies.replay.comparison import Replay

DAYS_LISTED = 3
SMALLEST_CAUSE = 0.005
# The label of a gain, that of a loss, and the meaning.
_CAUSES = {
    "running_hours": ("Fewer running hours", "More running hours", "What engines cost just by running."),
    "loading": (
        "Better loading",
        "Worse loading",
        "Running a smaller or cheaper engine, or one nearer its best power.",
    ),
    "curtailment": (
        "Less curtailment",
        "More curtailment",
        "The fuel that is burnt while wind and sun are turned down or dumped.",
    ),
    "starts": ("Fewer starts", "More starts", "What starting and stopping cost."),
    "storage": ("Smaller storage losses", "Larger storage losses", "Energy lost or spilled in storage, and its wear."),
    "unserved": ("Less load not served", "More load not served", "The price that the site file puts on a blackout."),
    "reserve": ("Less reserve missed", "More reserve missed", "The price put on reserve that was not kept."),
    "imbalance": ("Error in the log", "Error in the log", "Energy by which the logged units miss the load."),
    "other": ("Other costs", "Other costs", "Cables, sinks, and whatever else the site file prices."),
}


def add_sources(report: Report, replay: Replay) -> None:
    saved = replay.savings
    report.section(f"Where the {'saving' if saved['money_saved'] >= 0 else 'difference'} comes from")
    report.text(
        f"Money that {spoken(replay.subject)} saves on {spoken(saved['against'])}. Bars to the right are savings, and "
        "bars to the left are added costs."
    )
    _add_causes(report, replay)
    daily = daily_savings(replay)
    if len(weeks := weeks_of(daily)) > 1:
        report.subsection("By week")
        currency = replay.site.currency
        totals = [(week_link(replay, week), float(week["money"].sum())) for week in weeks]
        report.bars(Bar(link, total, money(total, currency, 2, signed=True)) for link, total in totals)
    if replay.site.generator:
        _add_generators(report, replay)
    if len(daily) > 1:
        _add_best_and_worst(report, replay, daily)


def _add_causes(report: Report, replay: Replay) -> None:
    causes, currency = replay.savings["causes"], replay.site.currency
    floor = max(SMALLEST_CAUSE * sum(map(abs, causes.values())), 1e-9 * abs(replay.summary[replay.subject]["cost"]))
    shown = {cause: amount for cause, amount in causes.items() if abs(amount) > floor}
    amounts = {_CAUSES[cause][amount < 0]: amount for cause, amount in shown.items()}
    amounts["In all"] = replay.savings["money_saved"]
    report.subsection("By cause")
    report.bars(Bar(label, amount, money(amount, currency, 2, signed=True)) for label, amount in amounts.items())
    report.terms({_CAUSES[cause][amount < 0]: _CAUSES[cause][2] for cause, amount in shown.items()})


def _add_generators(report: Report, replay: Replay) -> None:
    site, names = replay.site, (replay.subject, replay.savings["against"])
    has_fuel = replay.savings["fuel_saved"] is not None

    def figures(controller: str, generator: str) -> list[str]:
        totals = replay.runs[controller].accounts.generators.loc[generator]
        hours, rating = totals["running_hours"], site.generator[generator].max_power
        loading = f"{100 * totals['energy'] / hours / rating:.0f}" if hours > 0 else "-"
        made = number(totals["fuel" if has_fuel else "energy"], 3)
        return [number(hours, 2), number(int(totals["starts"])), loading, made]

    rows = [
        [generator, *(f"{own} ({theirs})" for own, theirs in zip(*(figures(n, generator) for n in names), strict=True))]
        for generator in site.generator
    ]
    report.subsection("By generator")
    report.text(f"Under {spoken(names[0])}, and in brackets under {spoken(names[1])}.")
    made = "Fuel L" if has_fuel else f"Made {site.energy_unit}"
    report.table(["Unit", "Hours", "Starts", "Mean load %", made], rows)


def _add_best_and_worst(report: Report, replay: Replay, daily: pd.DataFrame) -> None:
    ranked, count = daily.sort_values("money", ascending=False), min(DAYS_LISTED, len(daily) // 2)
    currency = replay.site.currency
    report.subsection("Best and worst days")
    listed = pd.concat([ranked[:count], ranked[-count:]])["money"].items()
    report.bars(Bar(day_link(replay, day), amount, money(amount, currency, 2, signed=True)) for day, amount in listed)
