"""The files of `daily`."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from pipelines.engine.workspace import Workspace
from pipelines.operation.next_step import NextStep
from pipelines.reports.files import write_outputs
from pipelines.reports.stored import stored_page
from pipelines.studies.replay.accounts import litres_per_energy
from pipelines.studies.replay.comparison import Replay
from pipelines.studies.replay.handover import SampleFan


def write_daily(out: Path, replay: Replay, sample: SampleFan, plan: NextStep, seed: int, workspace: Workspace) -> None:
    inputs, site = replay.inputs, replay.site
    # Windows refuses the colon of module:Class in a file's name.
    tables = {f"{name.replace(':', '.')}.csv": replay.table(name) for name in replay.results}
    # The page's key holds the site, by way of the plan.
    page = stored_page(workspace, "pipelines.reports.daily.page.daily_report", replay, sample, plan, seed)
    write_outputs(
        out,
        "daily",
        summary={
            **replace(inputs, period=replay.period).description,
            "currency": site.currency,
            "left_out": [
                {"first_day": gap.period.first_day, "last_day": gap.period.last_day, "lacking": gap.lacking}
                for gap in replay.gaps
            ],
            "seed": seed,
            "savings": replay.savings,
            "tuned_rules": replay.tuned,
            "services": replay.services,
            "controllers": replay.summary,
            "plan": plan.to_dict(),
            "models": replay.models,
            "notes": replay.notes,
            "warnings": replay.warnings,
        },
        results=_all_results(replay).assign_attrs(site=site.name, timezone=site.timezone),
        report=page,
        tables={**tables, "days.csv": _by_day(replay), "schedule.csv": plan.table()},
    )


def _by_day(replay: Replay) -> pd.DataFrame:
    """Each controller's totals of each day, from which the savings and their intervals are worked out."""
    tables = []
    for name, run in replay.runs.items():
        days = run.accounts.days.rename(
            columns={"money": "adjusted_cost", "fuel": "adjusted_fuel", "generator_energy": "adjusted_generator_energy"}
        )
        burnt = days["adjusted_fuel"] - litres_per_energy(replay.site.grid) * days["stored_energy_used"]
        has_litres = replay.summary[name]["fuel"] is not None
        days = days.assign(fuel=burnt.round(9)) if has_litres else days.drop(columns="adjusted_fuel")
        tables.append(days.rename_axis("date").reset_index().assign(controller=name))
    table = pd.concat(tables)
    return table[list(dict.fromkeys(["date", "controller", *table]))]


def _all_results(replay: Replay) -> xr.Dataset:
    """The variables that every controller has, along the dimension `controller`."""
    runs = list(replay.results.values())
    shared = [name for name in runs[0].data_vars if all(name in run for run in runs)]
    joined = xr.concat([run[shared] for run in runs], "controller", data_vars="all", join="exact")
    return joined.assign_coords(controller=list(replay.results))
