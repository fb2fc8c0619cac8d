"""The table from the totals to the saving, and the rounding that it shares with the opening.

Every figure of the opening stands in this table, or in that of the limits, with the same digits.
"""

import math
from collections.abc import Iterator, Sequence

from pipelines.formats import MISSING, counted, currency_of, money, number, percent
from pipelines.reports.daily.names import spoken, titled
from pipelines.reports.page import Report
from pipelines.studies.intervals import CONFIDENCE, DAYS_TO_TELL
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.comparison import Replay

EVEN_SHARE = 5e-4
"""A smaller difference in cost is called none."""
DIGITS_OF_A_TOTAL = 4


class Rounding:
    """Writes each kind of amount to the last digit that matters: the fourth of the period's total."""

    def __init__(self, replay: Replay) -> None:
        self._currency = replay.site.currency
        totals = replay.runs[replay.savings["against"] or replay.subject].accounts.days.abs().sum().to_dict()
        totals["co2"] = replay.site.co2_per_litre * totals["fuel"]
        self._decimals = {
            kind: min(max(DIGITS_OF_A_TOTAL - 1 - math.floor(math.log10(total)), 0), 3) if total > 0 else 0
            for kind, total in totals.items()
        }
        self._decimals |= {"starts": 0, "running_hours": min(self._decimals["running_hours"], 1)}

    def of(self, kind: str, amount: float) -> str:
        return number(amount, 2) if kind == "unserved_energy" else f"{amount:z,.{self._decimals[kind]}f}"

    def money(self, amount: float, *, signed: bool = False) -> str:
        text = self.of("money", amount)
        return money("+" * (signed and amount > 0) + text, self._currency)

    def span(self, kind: str, interval: Sequence[float] | None) -> str:
        return MISSING if interval is None else " to ".join(self.of(kind, end) for end in interval)


def is_even(replay: Replay) -> bool:
    saved = replay.savings
    return abs(saved["money_saved"]) <= EVEN_SHARE * abs(replay.summary[saved["against"]]["adjusted_cost"])


def includes_zero(interval: Sequence[float] | None) -> bool:
    return interval is not None and interval[0] <= 0 <= interval[1]


def time_text(hours: float) -> str:
    return f"{number(hours, 2)} hours" if hours >= 2 else counted(max(round(60 * hours), 1), "minute")


def add_saving_table(report: Report, replay: Replay) -> None:
    site, saved = replay.site, replay.savings
    grid, rows = site.grid, list(_rows(replay))
    report.section("From the totals to the saving")
    header = [
        "",
        titled(saved["against"]),
        titled(replay.subject),
        "Saved",
        "Share",
        f"{percent(CONFIDENCE, 0)} interval",
    ]
    report.table(
        header, rows, marked=next(place for place, row in enumerate(rows) if row[0].startswith("Cost compared"))
    )
    terms = {
        "Saved": f"The first figure less the second, before rounding. Below zero, {spoken(replay.subject)} does worse."
    }
    if site.storage:
        terms["Taken from storage"] = (
            "One run may end with less in storage than another, and would have to make that up later. So each "
            f"{site.energy_unit} less than at the start counts as {money(grid.energy_price, site.currency)}, and as "
            "the fuel with which the best generator makes it."
        )
    terms["Interval"] = (
        "Where the saving would lie in as many other days of such weather. One that includes zero shows no saving."
        if saved["money_saved_interval"]
        else f"It needs {DAYS_TO_TELL} days or more."
    )
    report.terms(terms)


def _rows(replay: Replay) -> Iterator[list[str]]:
    site, saved, shown = replay.site, replay.savings, Rounding(replay)
    grid, names, currency = site.grid, (saved["against"], replay.subject), currency_of(site.currency)
    days = [replay.runs[name].accounts.days.sum() for name in names]
    figures = [replay.summary[name] for name in names]

    def row(label: str, kind: str, pair: Sequence[float], key: str | None = None) -> list[str]:
        cells = [label, *(shown.of(kind, amount) for amount in (*pair, pair[0] - pair[1]))]
        if key is None:
            return [*cells, "", ""]
        return [*cells, percent(saved[f"{key}_share"]), span(kind, saved[f"{key}_interval"])]

    def span(kind: str, interval: Sequence[float] | None) -> str:
        return shown.span(kind, interval) + ", includes 0" * includes_zero(interval)

    def only_saved(label: str, kind: str, key: str) -> Iterator[list[str]]:
        if saved[key] is not None:
            yield [label, "", "", shown.of(kind, saved[key]), "", span(kind, saved[f"{key}_interval"])]

    steps = {
        "Price of load not served": [grid.lost_load_price * each["unserved_energy"] for each in days],
        "Price of missed reserve": [grid.limit_price * each["reserve_shortfall"] for each in figures],
        "Price of broken quiet hours and missed targets": [each["event_penalty"] for each in figures],
        "Taken from storage": [grid.energy_price * each["stored_energy_used"] for each in days],
    }
    steps = {f"+ {label}": pair for label, pair in steps.items() if any(abs(amount) > 1e-9 for amount in pair)}
    if steps:
        rest = [each["money"] - sum(pair[place] for pair in steps.values()) for place, each in enumerate(days)]
        yield row(f"Operating cost, {currency}", "money", rest)
        yield from (row(label, "money", pair) for label, pair in steps.items())
    yield row(f"Cost compared, {currency}", "money", [each["money"] for each in days], "money_saved")
    yield from only_saved("The same in a year", "money", "money_saved_a_year")
    if saved["against"] == AS_OPERATED and saved["rule"]:
        rule = spoken(saved["rule"])
        yield from only_saved(f"Of that, {rule} would save", "money", "money_saved_by_rule")
        yield from only_saved(f"Saved on {rule}", "money", "money_saved_on_rule")
    if saved["fuel_saved"] is not None:
        litres = [each["fuel"] for each in days]
        if site.storage:
            yield row("Fuel burnt, litres", "fuel", burnt := [each["fuel"] for each in figures])
            yield row("+ Taken from storage", "fuel", [whole - part for whole, part in zip(litres, burnt, strict=True)])
        yield row("Fuel compared, litres", "fuel", litres, "fuel_saved")
        yield from only_saved("The same in a year", "fuel", "fuel_saved_a_year")
        yield row("CO2 of that fuel, kg", "co2", [site.co2_per_litre * each for each in litres], "co2_saved")
    elif saved["generator_energy_saved"] is not None:
        energies = [each["generator_energy"] for each in days]
        label = f"Generated{' or taken from storage' * bool(site.storage)}, {site.energy_unit}"
        yield row(label, "generator_energy", energies, "generator_energy_saved")
    if saved["starts_saved"] is not None:
        for kind, label in (("running_hours", "Running hours"), ("starts", "Starts")):
            yield row(label, kind, [each[kind] for each in days], f"{kind}_saved")
    yield row(f"Load not served, {site.energy_unit}", "unserved_energy", [each["unserved_energy"] for each in days])
