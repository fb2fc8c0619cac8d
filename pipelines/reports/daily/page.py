"""The daily report: the answer first, and the workings last."""

import pandas as pd

from control import final_state
from pipelines.formats import counted, day_span, duration, merged, money, percent
from pipelines.operation.next_step import NextStep
from pipelines.reports.daily import tables
from pipelines.reports.daily.explorer import add_explorer
from pipelines.reports.daily.fan import add_fan
from pipelines.reports.daily.names import ABOUT, spoken, titled
from pipelines.reports.daily.next_hours import add_plan
from pipelines.reports.daily.saving import Rounding, add_saving_table
from pipelines.reports.daily.sources import add_sources
from pipelines.reports.daily.wording import headlines, opening, tuned_keys
from pipelines.reports.operation import OperationCharts
from pipelines.reports.page import Report
from pipelines.studies.intervals import block_days
from pipelines.studies.replay.comparison import Replay
from pipelines.studies.replay.handover import SampleFan


def daily_report(replay: Replay, sample: SampleFan, plan: NextStep, seed: int) -> Report:
    site, period = replay.site, replay.period
    days = day_span(period.first_day, period.last_day)
    report = Report(site.name, f"{days}, replayed on a model of the plant. Times are those of {site.timezone}.")
    report.opening(opening(replay))
    report.notes(merged(replay.cautions), warning=True)
    report.headlines(headlines(replay))
    if replay.savings["against"]:
        add_saving_table(report, replay)
        add_sources(report, replay)
    add_explorer(report, replay)
    _add_comparison(report, replay)
    last = replay.results.get(plan.controller, replay.results[replay.subject])
    add_plan(report, plan, final_state(last).on)
    if notes := [note for note in replay.notes if note not in (*replay.doubts, *replay.cautions)]:
        report.section("Notes")
        report.notes(merged(notes))
    _add_details(report, replay, sample, seed)
    return report


def _add_comparison(report: Report, replay: Replay) -> None:
    site, saved = replay.site, replay.savings
    grid, unit, marked = site.grid, site.energy_unit, list(replay.summary).index(replay.subject)
    report.section("All controllers")
    if saved["above_hindsight"] is not None and replay.subject != "hindsight":
        share = "" if saved["above_hindsight_share"] is None else f" ({percent(saved['above_hindsight_share'])})"
        more = Rounding(replay).money(saved["above_hindsight"])
        report.text(f"Under {spoken(replay.subject)}, the cost is at most {more}{share} above the least possible.")
    report.table(*tables.comparison(replay), marked=marked)
    terms = {titled(name): ABOUT[name] for name in replay.summary if name in ABOUT}
    terms["Cost"] = f"That of running the plant, plus {money(grid.lost_load_price, site.currency)} a {unit} not served."
    terms["Cost"] += " It holds the price of broken quiet hours and missed targets." * bool(
        tables.missed_events(replay)
    )
    terms["Cost compared"] = (
        f"The cost, plus {money(grid.energy_price, site.currency)} for each {unit} less that storage can deliver at "
        "the end, so that nothing is gained by emptying it, and the price of any missed reserve. "
        "The files call it the adjusted cost."
        + (" That of hindsight is a proven lower limit." if "hindsight" in replay.summary else "")
    )
    terms["Violations"] = "Steps in which a unit or a line passed a limit."
    report.terms(terms)
    for table in filter(None, (tables.limits(replay), tables.missed_events(replay), tables.services(replay))):
        report.table(*table)
    if site.generator and replay.summary[replay.subject]["fuel"] is None:
        report.text(
            "Litres and CO2 are not known, because a generator has no fuel_curve. Generator energy is no measure of "
            "fuel: it leaves out what an engine burns just by running."
        )
    if replay.tuned:
        report.subsection("The rules' best levels")
        report.text(
            "These keys of [control] suited the period best. They may be of use to a plant that keeps its rule."
        )
        report.terms({titled(rule): ", ".join(keys) for rule, keys in tuned_keys(replay).items()})
    elif saved["rule"]:
        report.text("The rules ran with the site file's levels. With --tune-rules, they run with the best ones.")
    report.subsection(f"Energy, {unit}")
    report.table(*tables.energies(replay), marked=marked)


def _add_details(report: Report, replay: Replay, sample: SampleFan, seed: int) -> None:
    site, saved = replay.site, replay.savings
    report.section("Technical details")
    method = (
        f"A new plan is made every {duration(site.step)}, orders may change every "
        f"{duration(site.dispatch_step or site.step)}, and the plant is simulated in steps of "
        f"{duration(site.finest_step)}. The seed of the random draws is {seed}."
    )
    if saved["money_saved_interval"]:
        method += (
            f" The confidence interval comes from blocks of {counted(block_days(saved['days']), 'day')}. It does not "
            "cover other seasons, or errors in the site file."
        )
    report.text(method)
    report.table(*tables.workings(replay))
    others = {
        titled(name): run for name, run in replay.results.items() if name not in (replay.subject, saved["against"])
    }
    if others:
        report.subsection("The other controllers")
        OperationCharts(site, others).add_overview(report)
    _add_forecasts(report, replay, sample)


def _add_forecasts(report: Report, replay: Replay, sample: SampleFan) -> None:
    site, clock = replay.site, replay.period.clock
    report.subsection("Forecasts")
    add_fan(report, site, sample, clock.show(sample.times[0]))
    rows = []
    for name in site.series:
        if fits := [model for model in replay.models if model["series"] == name]:
            last = fits[-1]
            described = " ".join([last["model"].rstrip(".") + ".", *last["notes"]])
            rows.append([name, described, clock.show(pd.Timestamp(last["until"])), str(len(fits))])
    if rows:
        report.table(["Series", "Last model", "Trained until", "Fits"], rows, text_columns=3)
