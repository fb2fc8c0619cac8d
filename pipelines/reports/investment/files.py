"""The files of `invest`."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pipelines.reports.files import write_outputs
from pipelines.reports.investment import wording
from pipelines.reports.investment.page import investment_report
from pipelines.reports.workbook import workbook_bytes
from pipelines.studies.investment.study import InvestmentStudy

WORKBOOK = "figures.xlsx"


def write_investment(study: InvestmentStudy, out: Path) -> None:
    site, clock = study.site, study.period.clock
    summary = {
        "site": site.name,
        "timezone": site.timezone,
        "power_unit": site.power_unit,
        "currency": site.currency,
        "start": clock.local(study.period.start),
        "end": clock.local(study.period.end),
        "days": int(study.weights.logged_days.sum()),
        "guessed_months": study.weights.guessed_months,
        "controller": study.controller,
        "economics": site.economics.model_dump(mode="json", exclude={"owned"}),
        "best": study.best,
        "best_under_rule": study.best_under_rule,
        "runner_up": study.runner_up and {"option": study.runner_up[0], "lead": study.runner_up[1]._asdict()},
        "answer": wording.opening(study),
        "turning_points": [point._asdict() for point in study.turning_points],
        "doubts": study.doubts,
        "options": {name: figures | {"error": None} for name, figures in study.figures.items()}
        | {name: {"error": cause} for name, cause in study.failed.items()},
        "assumptions": wording.assumptions(study),
        "notes": study.notes,
    }
    others = {WORKBOOK: workbook_bytes(_sheets(study))}
    write_outputs(out, "invest", summary=summary, results=_days(study), report=investment_report(study), others=others)


def _days(study: InvestmentStudy) -> xr.Dataset:
    """The totals (option, control, day), summed over the units, and the days of a year that each day stands for."""
    by_option = [
        xr.concat(
            [each.own.days.sum(["generator", "storage"]) for each in (outcome.under_controller, outcome.under_rule)],
            "control",
        )
        for outcome in study.options.values()
    ]
    days = xr.concat(by_option, "option").assign_coords(option=list(study.options), control=["controller", "rule"])
    return days.assign(weight=("day", study.weights.by_day))


def _sheets(study: InvestmentStudy) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[dict[str, Any]]] = {
        title: [] for title in ("Options", "Cash flow", "Costs", "Equipment", "Months", "Sizes")
    }
    for name, figures in study.figures.items():
        controls = [figures, figures["under_rule"]] if study.compares_controls else [figures]
        for own in controls:
            head = {"option": name, "controller": own["controller"]}
            main = {
                key: value
                for key, value in own.items()
                if key not in ("set", "sizes", "under_rule", "control_keys", "cost_by_component")
            }
            rows["Options"].append(head | {"price": figures["price"], "upkeep": figures["upkeep"]} | dict(_flat(main)))
            rows["Cash flow"] += [head | row for row in own["cash_flow"]]
            rows["Costs"] += [head | {"component": part} | costs for part, costs in own["cost_by_component"].items()]
            rows["Months"] += [head | month for month in own["by_month"]]
            for item in own["equipment"]:
                times = ", ".join(f"{time:.1f}" for time in item["replaced_after_years"])
                rows["Equipment"].append(head | dict(_flat(item)) | {"replaced_after_years": times})
        rows["Sizes"] += [{"option": name} | dict(_flat(trial)) for trial in figures["search"]]
    lines = {
        "Answer": wording.opening(study),
        "Not judged": [f"{name}: {cause}" for name, cause in study.failed.items()],
        "Doubt": study.doubts,
        "Assumption": wording.assumptions(study),
        "Change": [
            f"{name}: {json.dumps(figures['set'], default=str)}"
            for name, figures in study.figures.items()
            if figures["set"]
        ],
        "Units": [
            f"Money: {study.site.currency or 'as in the site file'}. Energy: {study.site.energy_unit}. Fuel: litres."
        ],
    }
    answer = pd.DataFrame([(kind, line) for kind, own in lines.items() for line in own], columns=["kind", "text"])
    tables = {
        title: pd.DataFrame(own).rename(columns=lambda key: key.replace("_", " ")) for title, own in rows.items() if own
    }
    return {"Answer": answer, **tables}


def _flat(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The single values of nested figures, with their keys joined. Lists have sheets of their own."""
    for key, value in figures.items():
        if isinstance(value, Mapping):
            yield from _flat({inner: part for inner, part in value.items() if inner != "over"}, f"{prefix}{key}: ")
        elif not isinstance(value, list):
            yield f"{prefix}{key}", value
