"""The document for a board. Its first page has the answer, and the rest what is needed to check it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pipelines.formats import MISSING, currency_of, day_span, merged, money, number, percent, rounded
from pipelines.reports.figures import legend
from pipelines.reports.investment import wording
from pipelines.reports.investment.wording import control_title, span, title_of, years_text
from pipelines.reports.page import Headline, Report
from pipelines.site.investment import AS_IT_IS
from pipelines.studies.economics import KINDS_OF_COST
from pipelines.studies.investment.study import InvestmentStudy
from pipelines.studies.seasons import DAYS_FOR_A_MONTH

Figures = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]
Columns = dict[str, Callable[[Figures], str]]

KIND_TITLES = {kind: kind.replace("_", " ").capitalize() for kind in KINDS_OF_COST} | {"operation": "Other operation"}
MAX_SIZES_LISTED = 15


def investment_report(study: InvestmentStudy) -> Report:
    period = day_span(study.period.first_day, study.period.last_day)
    report = Report(f"{study.site.name}: what to buy", f"Judged on the log of {period}, under {control_title(study)}")
    report.opening(wording.opening(study))
    report.notes(
        [*(f"{name} could not be judged. {cause}" for name, cause in study.failed.items()), *study.doubts], warning=True
    )
    if study.best != AS_IT_IS:
        report.headlines(_headlines(study, study.figures[study.best]))
    report.table(*options_table(study), marked=list(study.figures).index(study.best))
    report.terms(
        {
            "Saving a year": "The fall in operating cost in the first year, against the site as it is, before upkeep.",
            "Net present value": "All that an option saves, less what it costs, in today's money. Above zero, it pays.",
            "Interval": "A figure's range under other weather like that of the log. Sentences give it in brackets.",
            "Rate of return": "The discount rate at which it would just pay.",
            "Payback": "The years until the savings, with interest, have covered the costs for good.",
        }
    )
    _add_cash_flow(report, study)
    _add_certainty(report, study)
    if study.compares_controls:
        _add_control(report, study)
    report.section("A year of operation")
    report.table(*_by_option(study, _operation_columns(study, lambda figures: figures["first_year"])))
    report.terms(
        {
            "Renewable share": "The part of the energy used that came from no generator and no import.",
            "Curtailed": "Wind and sun that were available and not used. What a dump load or a boiler took is used.",
        }
    )
    report.section("Costs over the years")
    report.table(*_costs_table(study))
    report.text("Each is a present value. An option's net present value is the fall in the net present cost.")
    report.section("Each option")
    for name, figures in study.figures.items():
        _add_option(report, study, name, figures)
    report.section("Assumptions")
    report.notes(wording.assumptions(study))
    if study.notes:
        report.subsection("Notes on the measurements")
        report.notes(merged(study.notes))
    return report


def options_table(study: InvestmentStudy) -> Table:
    def unless_base(cell: Callable[[Figures], str]) -> Callable[[Figures], str]:
        return lambda figures: cell(figures) if figures["set"] else ""

    columns: Columns = {
        _in_money(study, "Price"): lambda figures: rounded(figures["price"]),
        _in_money(study, "Saving a year"): lambda figures: rounded(figures["yearly_saving"]["mean"]),
        "Saving's interval": lambda figures: span(figures["yearly_saving"]),
        _in_money(study, "Net present value"): lambda figures: rounded(figures["net_present_value"]["mean"]),
        "Value's interval": lambda figures: span(figures["net_present_value"]),
        "Rate of return": lambda figures: percent(figures["internal_rate_of_return"]),
        "Payback, years": lambda f: years_text(f["discounted_payback_years"]) if f["price"] else MISSING,
    }
    return _by_option(study, {heading: unless_base(cell) for heading, cell in columns.items()})


def _in_money(study: InvestmentStudy, title: str) -> str:
    return f"{title}, {currency_of(study.site.currency)}"


def _by_option(study: InvestmentStudy, columns: Columns) -> Table:
    rows = [[title_of(name), *(cell(figures) for cell in columns.values())] for name, figures in study.figures.items()]
    return ["Option", *columns], rows


def _headlines(study: InvestmentStudy, figures: Figures) -> list[Headline]:
    currency, saving, value = study.site.currency, figures["yearly_saving"], figures["net_present_value"]
    return [
        Headline("Price", money(rounded(figures["price"]), currency), study.best),
        Headline("Saving a year", money(rounded(saving["mean"]), currency), span(saving)),
        Headline("Net present value", money(rounded(value["mean"]), currency), span(value)),
    ]


def _add_cash_flow(report: Report, study: InvestmentStudy) -> None:
    options = {name: figures for name, figures in study.figures.items() if name != AS_IT_IS}
    if not options:
        return
    report.section("Cash flow")
    with report.figure("What each option has gained by the end of each year, in today's money.", 3.0) as figure:
        axes = figure.subplots()
        axes.axhline(0, color="#52606D", linewidth=0.8)
        for name, figures in options.items():
            so_far = [row["so_far"] for row in figures["cash_flow"]]
            axes.plot(np.arange(len(so_far)), so_far, label=name, linewidth=2.6 if name == study.best else 1.4)
        axes.set(title=_in_money(study, "Present value so far"), xlabel="Year", xlim=(0, study.site.economics.years))
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.yaxis.set_major_formatter("{x:,.0f}")
        legend(axes)
    name = wording.featured(study)
    flow = options[name]["cash_flow"]
    titles = {kind: title for kind, title in KIND_TITLES.items() if any(abs(row[kind]) > 1e-6 for row in flow)}
    titles |= {"total": "Total", "present_value": "Present value", "so_far": "So far"}
    report.text(
        f"The cash flow of {name} against the site as it is, in {currency_of(study.site.currency)}. A gain is positive."
    )
    rows = [[f"Year {row['year']}" if row["year"] else "Start", *(rounded(row[key]) for key in titles)] for row in flow]
    report.table(["When", *titles.values()], rows, on_phone="slides")


def _add_certainty(report: Report, study: InvestmentStudy) -> None:
    report.section("What would change the answer")
    points = [[wording.condition(study, point), wording.answer_then(study, point)] for point in study.turning_points]
    if points:
        report.table(["If", "Then buy"], points, text_columns=2)

    def price(figures: Figures) -> str:
        factor = figures["break_even_price_factor"]
        return MISSING if not figures["price"] else "at none" if factor is None else rounded(factor * figures["price"])

    def fuel(figures: Figures) -> str:
        factor = figures["break_even_fuel_price_factor"]
        return MISSING if factor is None else percent(factor, 0)

    columns: Columns = {
        _in_money(study, "Price"): lambda figures: rounded(figures["price"]) if figures["set"] else MISSING,
        _in_money(study, "Price at which it just pays"): price,
        "Fuel price at which it just pays, of today's": fuel,
    }
    header, rows = _by_option(study, columns)
    report.table(header, rows[1:])
    report.text(
        "One price changes at a time, and the plant is run as at today's prices. Replacements follow the price."
    )


def _add_control(report: Report, study: InvestmentStudy) -> None:
    control = control_title(study)

    def with_interval(difference: Figures) -> str:
        return f"{rounded(difference['mean'])} ({span(difference)})" if difference["mean"] else MISSING

    columns: Columns = {
        "Hardware saves, under the rule": lambda figures: with_interval(figures["under_rule"]["yearly_saving"]),
        f"Hardware saves, under {control}": lambda figures: with_interval(figures["yearly_saving"]),
        f"{control} saves, on this hardware": lambda figures: with_interval(figures["saving_from_control"]),
    }
    under_rule: Columns = {
        "Its best rule": lambda figures: figures["under_rule"]["controller"],
        "Net present value under the rule": lambda figures: with_interval(figures["under_rule"]["net_present_value"]),
    }
    report.section("Hardware and control")
    report.text(
        f"Savings are for a year, in {currency_of(study.site.currency)}, with their intervals. A rule starts and stops "
        "the generators at set levels, as a plant's own controller does. Under load-following they give only what is "
        "lacking; under cycle-charging they run hard and fill the storage."
    )
    report.table(*_by_option(study, columns))
    report.table(*_by_option(study, under_rule), text_columns=2)


def _operation_columns(study: InvestmentStudy, part: Callable[[Figures], Figures]) -> Columns:
    energy = study.site.energy_unit
    titles = {
        "operating_cost": _in_money(study, "Operating cost"),
        "fuel": "Fuel, litres",
        "running_hours": "Running hours",
        "starts": "Starts",
        "renewable_share": "Renewable share",
        "curtailed_energy": f"Curtailed, {energy}",
        "sink_energy": f"Dump loads and boilers, {energy}",
        "unserved_energy": f"Not served, {energy}",
    }
    if all(figures["first_year"]["fuel"] is None for figures in study.figures.values()):
        del titles["fuel"]
    if not any(outcome.candidate.site.grid.sinks for outcome in study.options.values()):
        del titles["sink_energy"]

    def cell(key: str) -> Callable[[Figures], str]:
        return lambda figures: (percent if key == "renewable_share" else _whole)(part(figures)[key])

    return {title: cell(key) for key, title in titles.items()}


def _whole(value: float | None) -> str:
    return f"{value:z,.0f}" if value is not None and abs(value) >= 10 else rounded(value, 2)


def _kinds_in_use(costs: list[Figures]) -> dict[str, str]:
    return {kind: title for kind, title in KIND_TITLES.items() if any(abs(each[kind]) > 1e-6 for each in costs)}


def _costs_table(study: InvestmentStudy) -> Table:
    def cell(kind: str) -> Callable[[Figures], str]:
        return lambda figures: _whole(figures["cost_by_kind"][kind])

    kinds = _kinds_in_use([figures["cost_by_kind"] for figures in study.figures.values()])
    columns: Columns = {title: cell(kind) for kind, title in kinds.items()}
    columns[_in_money(study, "Net present cost")] = lambda figures: _whole(figures["net_present_cost"])
    columns[f"Cost of a {study.site.energy_unit}"] = lambda figures: number(figures["cost_of_energy"], 3)
    return _by_option(study, columns)


def _add_option(report: Report, study: InvestmentStudy, name: str, figures: Figures) -> None:
    report.subsection(title_of(name))
    changes = [f"{key} is removed" if to is None else f"{key} = {_shown(to)}" for key, to in figures["set"].items()]
    if changes:
        report.text(f"Changes to the site file: {'; '.join(changes)}.")
    if equipment := figures["equipment"]:
        header = ["Equipment", "Life", _in_money(study, "Price"), "Upkeep a year", "Fade", "Replaced after years"]
        report.table(header, map(_equipment_row, equipment), text_columns=2)
    if figures["search"]:
        _add_search(report, study, name, figures)
    costs = {
        component: row
        for component, row in figures["cost_by_component"].items()
        if any(abs(v) > 1e-6 for v in row.values())
    }
    kinds = _kinds_in_use(list(costs.values()))
    rows = [
        [component, *(_whole(row[kind]) for kind in kinds), _whole(sum(row.values()))]
        for component, row in costs.items()
    ]
    report.table([_in_money(study, "Present cost"), *kinds.values(), "Total"], rows, on_phone="slides")
    columns = _operation_columns(study, lambda month: month)
    rows = [
        [
            month["month"] + " (guessed)" * (month["logged_days"] < DAYS_FOR_A_MONTH),
            *(cell(month) for cell in columns.values()),
        ]
        for month in figures["by_month"]
    ]
    report.text(f"{title_of(name)}: the first year, month by month.")
    report.table(["Month", *columns], rows, on_phone="slides")


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_shown(part)}" for key, part in value.items()).join("()")
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)


def _equipment_row(item: Figures) -> list[str]:
    times = [f"{time:.1f}" for time in item["replaced_after_years"]]
    return [
        item["name"],
        " or ".join(f"{amount:,.10g} {measure}" for measure, amount in item["life"].items()) or "to the end",
        _whole(item["price"])
        if item["price"] or not item["replacement_price"]
        else f"owned; {_whole(item['replacement_price'])}",
        _whole(item["upkeep"]),
        percent(item["fade"], 0) if item["fade"] else MISSING,
        ", ".join(times[:4]) + " and more" * (len(times) > 4) or MISSING,
    ]


def _add_search(report: Report, study: InvestmentStudy, name: str, figures: Figures) -> None:
    keys = ("net_present_value", "net_present_value_under_rule")
    tried = sorted(figures["search"], key=lambda row: [np.inf if row[key] is None else -row[key] for key in keys])
    report.text(
        f"{len(tried)} sizes were tried under a rule, and the best of them under {control_title(study)}."
        if study.compares_controls
        else f"{len(tried)} sizes were tried, and the rule was tuned anew for the best of them."
    )
    rows = [
        [
            wording.sizes_text(study.site, name, row["sizes"]),
            rounded(row["price"]),
            *(rounded(row[key]) for key in keys),
        ]
        for row in tried[:MAX_SIZES_LISTED]
    ]
    report.table(
        ["Sizes, best first", _in_money(study, "Price"), "Net present value", "Under the rule"], rows, marked=0
    )
