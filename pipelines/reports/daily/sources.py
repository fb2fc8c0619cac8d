"""The section on where the saving comes from."""

import pandas as pd

from pipelines.formats import number
from pipelines.reports.daily.explorer import daily_savings, day_link, week_link, weeks_of
from pipelines.reports.daily.names import spoken
from pipelines.reports.daily.saving import Rounding
from pipelines.reports.page import Bar, Report
from pipelines.studies.replay.comparison import Replay

DAYS_LISTED = 3
SMALLEST_CAUSE = 0.005
# A cause's label and meaning where it is a gain, and where it is a loss
_CAUSES = {
    "running_hours": (
        ("Fewer running hours", "An engine costs something just by running, and they ran less."),
        ("More running hours", "An engine costs something just by running, and they ran longer."),
    ),
    "events": (
        ("Events better kept", "Quiet hours were broken less, or targets missed less. That is a price, and no bill."),
        ("Events worse kept", "Quiet hours were broken more, or targets missed more. That is a price, and no bill."),
    ),
    "loading": (
        ("Better loading", "Smaller or cheaper engines ran, or they ran nearer their best power."),
        ("Worse loading", "Larger or dearer engines ran, or they ran further from their best power."),
    ),
    "curtailment": (
        ("Less curtailment", "More of the wind and sun was used in place of fuel."),
        ("More curtailment", "More wind and sun was turned down, and fuel was burnt in its place."),
    ),
    "sinks": (
        ("Less energy to dump loads", "Less went to a dump load or boiler, where it earns less than it costs."),
        ("More energy to dump loads", "More went to a dump load or boiler, where it earns less than it costs."),
    ),
    "starts": (("Fewer starts", "Each start has its price."), ("More starts", "Each start has its price.")),
    "storage": (
        ("Smaller storage losses", "Less energy was lost in storage, or it wore less."),
        ("Larger storage losses", "More energy was lost in storage, or it wore more."),
    ),
    "unserved": (
        ("Less load not served", "The site file puts a price on a blackout."),
        ("More load not served", "The site file puts a price on a blackout."),
    ),
    "reserve": (
        ("Less reserve missed", "Reserve that is not kept has a price near that of a blackout."),
        ("More reserve missed", "Reserve that is not kept has a price near that of a blackout."),
    ),
    "imbalance": (("Error in the log", "Energy by which the logged units miss the load."),) * 2,
    "other": (("Other costs", "Trade over cables, and whatever else the site file prices."),) * 2,
}


def add_sources(report: Report, replay: Replay) -> None:
    saved = replay.savings
    report.section(f"Where the {'saving' if saved['money_saved'] >= 0 else 'difference'} comes from")
    report.text(
        f"Money that {spoken(replay.subject)} saves on {spoken(saved['against'])}. Bars to the right are savings, and "
        "bars to the left are added costs. The parts are those of these very days, and have no intervals."
    )
    _add_causes(report, replay)
    daily = daily_savings(replay)
    if len(weeks := weeks_of(daily)) > 1:
        report.subsection("By week")
        totals = [(week_link(replay, week), float(week["money"].sum())) for week in weeks]
        report.bars(Bar(link, total, Rounding(replay).money(total, signed=True)) for link, total in totals)
    if replay.site.generator:
        _add_generators(report, replay)
    if len(daily) > 1:
        _add_best_and_worst(report, replay, daily)


def _add_causes(report: Report, replay: Replay) -> None:
    causes, rounding = replay.savings["causes"], Rounding(replay)
    floor = max(SMALLEST_CAUSE * sum(map(abs, causes.values())), 1e-9 * abs(replay.summary[replay.subject]["cost"]))
    shown = {cause: amount for cause, amount in causes.items() if abs(amount) > floor}
    words = {cause: _CAUSES[cause][amount < 0] for cause, amount in shown.items()}
    if "sinks" in words:  # Heat that earns more than its energy costs is a gain, though there is more of it.
        own, theirs = (replay.summary[name]["sink_energy"] for name in (replay.subject, replay.savings["against"]))
        if (own < theirs) != (shown["sinks"] > 0):
            words["sinks"] = f"{'Less' if own < theirs else 'More'} energy to sinks", "What it earns there, as heat."
    amounts = {words[cause][0]: amount for cause, amount in shown.items()}
    amounts["In all"] = replay.savings["money_saved"]
    report.subsection("By cause")
    report.bars(Bar(label, amount, rounding.money(amount, signed=True)) for label, amount in amounts.items())
    report.terms(dict(words.values()))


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
    made = "Fuel, litres" if has_fuel else f"Made, {site.energy_unit}"
    report.table(["Unit", "Hours", "Starts", "Mean load %", made], rows)


def _add_best_and_worst(report: Report, replay: Replay, daily: pd.DataFrame) -> None:
    ranked, count = daily.sort_values("money", ascending=False), min(DAYS_LISTED, len(daily) // 2)
    rounding = Rounding(replay)
    report.subsection("Best and worst days")
    listed = pd.concat([ranked[:count], ranked[-count:]])["money"].items()
    report.bars(Bar(day_link(replay, day), amount, rounding.money(amount, signed=True)) for day, amount in listed)
