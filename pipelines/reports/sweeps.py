"""What `sweep` shows and writes, and the parts of it that `branching` uses too."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from control.plots import draw_differences
from pipelines.formats import MISSING, counted, currency_of, listed, merged, money, number, percent, rounded
from pipelines.reports.figures import COLOURS, shortened
from pipelines.reports.files import write_outputs
from pipelines.reports.page import Headline, Report
from pipelines.studies.intervals import CONFIDENCE, DAYS_TO_TELL, block_days
from pipelines.studies.sweeps.settings import label_with_units
from pipelines.studies.sweeps.study import Study

Row = dict[str, Any]
Table = tuple[list[str], list[list[str]]]

MAX_ROWS_DRAWN = 40
MAX_POINTS_NAMED = 12
NOTABLE_SECONDS = 1e-3
"""Of a step. A rule takes far less, and its times differ only by chance."""
_INTERVAL = f"{percent(CONFIDENCE, 0)} interval"


class Printout(NamedTuple):
    """What the command prints."""

    title: str
    tables: list[Table]
    verdicts: list[str]
    notes: list[str]
    failed: bool


def write_sweep(study: Study, out: Path) -> Printout:
    study = replace(study, label=partial(label_with_units, study.site))
    site, keys, chosen = study.site, " / ".join(study.best["settings"]), study.recommended or study.best
    tables, notes = [comparison_table(study, keys)], [*list_mishaps(study), *merged(study.notes)]
    verdicts = _payback_verdicts(study, chosen) if study.recommended else [_verdict(study)]
    report = Report(f"{site.name}: {keys}", describe_runs(study))
    report.opening(verdicts)
    title = "Best for its price" if study.recommended else "Least cost"
    report.headlines([Headline(title, study.label(chosen["settings"]), keys), *headlines_of(study, chosen)])
    report.notes(notes, warning=True)
    if study.recommended:
        tables.append(_payback_table(study, keys))
        report.section("Does it pay?")
        report.table(*tables[1], marked=study.comparison.index(chosen))
        credit = "is credited" if site.economics.credit_lost_load else "is not credited"
        report.text(
            "Each setting is compared with the one of least price. The yearly saving is in operating cost. Shedding "
            f"more load is charged, and shedding less {credit}. The payback time is the extra price divided by that "
            f"saving. The net present value counts the same saving each year {site.economics.in_words}. Both leave out "
            "upkeep, growth and replacements, which `skerry invest` takes in."
        )
    add_comparison(report, study, tables[0], chosen)
    write_runs(out, "sweep", study, report, {"recommended": chosen["settings"]} if study.recommended else {})
    return Printout(f"{site.name}: {describe_runs(study)}", tables, verdicts, notes, bool(study.failed))


def write_runs(
    out: Path,
    command: str,
    study: Study,
    report: Report,
    summary: Row,
    tables: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    period = study.period
    span = {"start": period.clock.local(period.start), "end": period.clock.local(period.end), "days": period.days}
    head = {
        **study.inputs.description,
        **span,
        "days_replayed": _days(study),
        "best": study.best["settings"],
        **summary,
    }
    write_outputs(
        out,
        command,
        summary=head | {"comparison": study.comparison, "runs": study.runs, "notes": study.notes},
        results=study.results,
        report=report,
        tables={"runs.csv": flattened(study.runs), **(tables or {})},
    )


def flattened(rows: list[Row]) -> pd.DataFrame:
    """A column for each key that is set, and then the figures."""
    settings = pd.DataFrame([row["settings"] for row in rows])
    return settings.join(pd.DataFrame(rows).drop(columns=["settings", *settings], errors="ignore"))


def describe_runs(study: Study) -> str:
    controllers = ", ".join(dict.fromkeys(run["controller"] for run in study.runs))
    return f"{controllers}, {study.period}, {counted(len({run['seed'] for run in study.runs}), 'seed')}"


def list_mishaps(study: Study) -> list[str]:
    lines = [f"The run {study.label(r['settings'])} with seed {r['seed']} failed: {r['error']}" for r in study.failed]
    for key, meaning in (("time_outs", "the solver timed out"), ("fallbacks", "a rule stood in for the optimiser")):
        if count := sum(run.get(key, 0) for run in study.runs):
            lines.append(f"At {counted(count, 'step')} in all, {meaning}.")
    return lines


def headlines_of(study: Study, row: Row) -> list[Headline]:
    site, mean = study.site, f"at {study.label(row['settings'])}"
    return [
        Headline("Adjusted cost", money(row["adjusted_cost"], site.currency), mean),
        Headline("Load not served", f"{number(row['unserved_energy'], 3)} {site.energy_unit}", mean),
    ]


def in_money(study: Study, title: str) -> str:
    return f"{title}, {currency_of(study.site.currency)}"


def _verdict(study: Study) -> str:
    verdict, days = f"The least adjusted cost is at {study.label(study.best['settings'])}.", _days(study)
    if days < DAYS_TO_TELL and len(study.comparison) > 1:
        return f"With {counted(days, 'day')}, the period is too short to tell the settings apart; use --days. {verdict}"
    alike = [study.label(r["settings"]) for r in study.comparison if r["as_good_as_best"] and r is not study.best]
    return verdict + f" It cannot be told from: {'; '.join(alike)}." * bool(alike)


def _span(difference: Row) -> str:
    low, high = difference["low"], difference["high"]
    return MISSING if low is None or low == high == 0 else f"{rounded(low)} to {rounded(high)}"


def _tabulate(study: Study, heading: str, columns: dict[str, Callable[[Row], str]]) -> Table:
    rows = [[study.label(row["settings"]), *(cell(row) for cell in columns.values())] for row in study.comparison]
    return [heading, *columns], rows


def comparison_table(study: Study, heading: str) -> Table:
    columns: dict[str, Callable[[Row], str]] = {
        in_money(study, "Cost"): lambda row: number(row["cost"]),
        in_money(study, "Adjusted cost"): lambda row: number(row["adjusted_cost"]),
        "Above best": lambda row: number(row["above_best"]["mean"], 3),
        _INTERVAL: lambda row: _span(row["above_best"]),
        f"Unserved {study.site.energy_unit}": lambda row: number(row["unserved_energy"], 3),
        "Violations": lambda row: f"{row['violations']:.3g}",
        "Nodes": lambda row: number(row.get("nodes"), 3),
        "Distance": lambda row: number(row.get("fan_distance"), 3),
        "Seconds a step": lambda row: f"{row['median_step_seconds']:.3f}",
    }
    if len({(row.get("nodes"), row.get("fan_distance")) for row in study.comparison if "nodes" in row}) < 2:
        del columns["Nodes"], columns["Distance"]
    return _tabulate(study, heading, columns)


def _years(years: float | None) -> str:
    return "never" if years is None else f"{years:,.1f}"


def _payback_span(row: Row) -> str:
    if row["yearly_saving"]["low"] is None or row["payback_years_low"] is None:
        return MISSING
    return f"{_years(row['payback_years_low'])} to {_years(row['payback_years_high'])}"


def _payback_table(study: Study, heading: str) -> Table:
    columns: dict[str, Callable[[Row], str]] = {
        in_money(study, "Price"): lambda row: number(row["price"]),
        in_money(study, "Saving a year"): lambda row: rounded(row["yearly_saving"]["mean"]),
        _INTERVAL: lambda row: _span(row["yearly_saving"]),
        "Payback, years": lambda row: MISSING if row["baseline"] == row["settings"] else _years(row["payback_years"]),
        "Payback's interval": _payback_span,
        in_money(study, "Net present value"): lambda row: rounded(row["net_present_value"]["mean"]),
        "Value's interval": lambda row: _span(row["net_present_value"]),
    }
    return _tabulate(study, heading, columns)


def _payback_verdicts(study: Study, chosen: Row) -> list[str]:
    def described(row: Row) -> str:
        saved, worth = (
            money(rounded(row[key]["mean"]), study.site.currency) for key in ("yearly_saving", "net_present_value")
        )
        spans = [_span(row["yearly_saving"]), _payback_span(row), _span(row["net_present_value"])]
        saved_in, years_in, worth_in = ("" if span == MISSING else f" ({span})" for span in spans)
        return (
            f"it saves {saved}{saved_in} a year against {study.label(row['baseline'])}, covers its price in "
            f"{_years(row['payback_years'])} years{years_in}, and has a net present value of {worth}{worth_in}."
        )

    paying = [row for row in study.comparison if row["payback_years"] is not None]
    name, worth = study.label(chosen["settings"]), chosen["net_present_value"]
    if worth["mean"] > 0:
        verdicts = [f"{name} pays best {study.site.economics.in_words}: {described(chosen)}"]
        verdicts += ["The last interval includes zero, so it may not pay."] * ((worth["low"] or 0) < 0)
    elif paying:
        verdicts = [f"Buy nothing, and keep {name}: no dearer setting pays {study.site.economics.in_words}."]
    else:
        verdicts = [f"Buy nothing, and keep {name}: no dearer setting saves anything, so none pays back."]
    may_pay = [study.label(row["settings"]) for row in study.comparison if (row["net_present_value"]["high"] or 0) > 0]
    if may_pay and worth["mean"] <= 0:
        verdicts.append(f"These days do not rule out that {listed(may_pay)} would pay.")
    if (soonest := min(paying, key=lambda row: row["payback_years"], default=chosen)) is not chosen:
        verdicts.append(f"{study.label(soonest['settings'])} pays back soonest: {described(soonest)}")
    if study.weights.guessed_months:
        verdicts.append(
            f"The yearly figures are scaled up from {counted(_days(study), 'day')}. {study.weights.guess_in_words}, "
            "and the intervals know nothing of the weather then."
        )
    return verdicts


def _days(study: Study) -> int:
    """Those that were replayed."""
    return study.results.sizes["day"]


def add_comparison(report: Report, study: Study, table: Table, chosen: Row | None) -> None:
    report.section("Comparison")
    report.table(*table, marked=study.comparison.index(chosen) if chosen else None)
    days = _days(study)
    method = (
        f"Intervals come from resampling the period in blocks of {counted(block_days(days), 'day')}. They cover the "
        "weather of days like these and the random draws, and allow for the best having been picked afterwards."
    )
    report.text(
        "Figures are means over the seeds. Adjusted cost is the operating cost, plus the price of the load that was "
        "not served and of the change in stored energy; it holds no cost of investment. "
        + "Distance is the mean distance from the forecast's paths to their scenarios in the tree. "
        * ("Distance" in table[0])
        + (method if days > 1 else "One day gives no interval, however many seeds it has.")
    )
    rows = study.comparison
    if len(rows) > MAX_ROWS_DRAWN:
        rows = sorted(rows, key=lambda row: row["adjusted_cost"])[:MAX_ROWS_DRAWN]
    caption = f"Adjusted cost above the best setting, with its interval, for {counted(len(rows), 'setting')}."
    with report.figure(caption, 0.9 + 0.3 * len(rows)) as figure:
        labels = [shortened(study.label(row["settings"]), 48) for row in rows]
        above = [[row["above_best"][key] for key in ("mean", "low", "high")] for row in rows]
        draw_differences(figure.subplots(), labels, above, in_money(study, "Adjusted cost above the best"))

    if max(row["median_step_seconds"] for row in study.comparison) >= NOTABLE_SECONDS:
        report.section("Cost and risk against computing time")
        with report.figure("Times are as measured when each run was computed.", 3.2) as figure:
            _draw_against_time(figure, study, chosen)


def _draw_against_time(figure: Figure, study: Study, chosen: Row | None) -> None:
    titles = {
        "adjusted_cost": in_money(study, "Adjusted cost"),
        "unserved_energy": f"Load not served, {study.site.energy_unit}",
        "violations": "Violations",
    }
    longest = max(row["median_step_seconds"] for row in study.comparison)
    for axes, (key, title) in zip(figure.subplots(1, 3, width_ratios=(3, 2, 2)), titles.items(), strict=True):
        for row in study.comparison:
            point = row["median_step_seconds"], row[key]
            axes.plot(*point, "o", color=COLOURS[row is chosen], clip_on=False)
            if len(study.comparison) <= MAX_POINTS_NAMED and row[key]:
                name = shortened(study.label(row["settings"]), 20)
                axes.annotate(name, point, xytext=(5, 4), textcoords="offset points", fontsize=8)
        axes.margins(0.15)
        axes.set(title=title, xlabel="Seconds a step", xlim=(0, 1.25 * longest or None))
        axes.locator_params(axis="x", nbins=4)
        if key != "adjusted_cost":
            axes.set_ylim(0, 1.15 * max(row[key] for row in study.comparison) or 1)
