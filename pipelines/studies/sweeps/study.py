"""Replay one period under every combination of settings and seeds."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.engine.tasks import Failure, Result, Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError, is_bad_input
from pipelines.formats import counted, number
from pipelines.site import Site
from pipelines.stages.fans import Forecasts
from pipelines.studies.intervals import against_the_best
from pipelines.studies.replay.inputs import ReplayInputs, check_controller_name
from pipelines.studies.replay.savings import adjusted_cost_so_far
from pipelines.studies.sweeps.payback import check_prices, with_payback
from pipelines.studies.sweeps.settings import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RUNS = 10_000
_MAIN_FIGURES = [
    *("nodes", "adjusted_cost", "above_best", "low", "high", "unserved_energy", "violations"),
    *("price", "yearly_saving", "payback_years"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What a sweep found.

    `runs` has an entry for each setting and seed, with its figures, or its `error`. `comparison` has one for each
    setting with a run that finished: means over the seeds, and its adjusted cost above that of the best setting.
    """

    runs: list[dict[str, Any]]
    comparison: list[dict[str, Any]]
    results: xr.Dataset
    notes: list[str]
    scene: ReplayInputs
    label: Callable[[Mapping[str, Any]], str] = label
    """Names a setting in tables and figures."""

    @property
    def inputs(self) -> ReplayInputs:
        """The site, its measurements and the period. `scene` is the name under which the field was released."""
        return self.scene

    @property
    def site(self) -> Site:
        return self.scene.site

    @property
    def best(self) -> dict[str, Any]:
        """The entry of `comparison` with the least adjusted cost."""
        return min(self.comparison, key=lambda row: row["adjusted_cost"])

    @property
    def failed(self) -> list[dict[str, Any]]:
        return [run for run in self.runs if run["error"] is not None]

    @property
    def daily_costs(self) -> np.ndarray:
        """The adjusted cost (setting, seed, day) of the settings in `comparison`; NaN where a run failed."""
        return _by_setting(self.runs, self.results["daily_adjusted_cost"].values)

    def table(self) -> pd.DataFrame:
        """The main figures of `comparison`, with `low` and `high` for the interval of `above_best`."""
        rows = [
            row | row["above_best"] | {key: row[key]["mean"] for key in ("above_best", "yearly_saving") if key in row}
            for row in self.comparison
        ]
        table = pd.DataFrame(rows, [self.label(row["settings"]) for row in rows])
        return table.reindex(columns=_MAIN_FIGURES).astype(float).dropna(axis=1, how="all")

    def __repr__(self) -> str:
        table = self.table().to_string(float_format=number)
        failed = f"\n{counted(len(self.failed), 'run')} failed: see `failed`." * bool(self.failed)
        return f"Study of {self.site.name}, {self.inputs.period}\n{table}{failed}"

    def plot(self) -> Figure:
        """Draw each setting's adjusted cost above the best, with its interval."""
        from control.plots import plot_differences

        above = self.table().reindex(columns=["above_best", "low", "high"])
        return plot_differences(list(above.index), above.to_numpy().tolist(), "Adjusted cost above the best")


def sweep_site(
    site: Site,
    values: Mapping[str, Sequence[Any]],
    start: str | date | None = None,
    days: int = 1,
    *,
    controller: str = "stochastic",
    seeds: Sequence[int] = (0,),
    workspace: Workspace | None = None,
    prices: Mapping[str, Sequence[float]] | None = None,
) -> Study:
    """Replay every combination of `values`, which are by dotted key of the site file, with every seed.

    The key "controller" varies the controller. A run that fails is recorded; if all do, the first error is raised.
    `prices` gives, for some of the keys, what each value costs to buy; the comparison then has yearly savings and
    payback times.
    """
    check_prices(prices or {}, values)
    _check_size(len(seeds) * math.prod(map(len, values.values())))
    settings = [dict(zip(values, combination, strict=True)) for combination in product(*values.values())]
    study = compare_settings(site, settings, start, days, controller, seeds, workspace or Workspace())
    if not prices:
        return study
    return replace(study, comparison=with_payback(study.comparison, study.daily_costs, values, prices))


def compare_settings(
    site: Site,
    settings: list[dict[str, Any]],
    start: str | date | None,
    days: int,
    controller: str,
    seeds: Sequence[int],
    workspace: Workspace,
) -> Study:
    """`sweep_site` for any list of settings."""
    _check_size(len(seeds) * len(settings))
    if len(set(seeds)) < len(seeds):
        raise PipelineError(f"The seeds {list(seeds)} hold one twice. Give each once.")
    for setting in settings:
        check_controller_name(str(setting.get("controller", controller)))
    by_setting, planned = _plan_runs(site, settings, start, days, controller, seeds, workspace)
    finished = iter(workspace.attempt([task for task in planned if isinstance(task, Task)]))
    outcomes = [next(finished) if isinstance(task, Task) else task for task in planned]
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    if len(failures) == len(outcomes):
        raise failures[0].exception()

    runs = [
        {"settings": setting, "controller": setting.get("controller", controller), "seed": seed, **_figures(outcome)}
        for (setting, seed), outcome in zip(product(settings, seeds), outcomes, strict=True)
    ]
    daily_costs = np.full((len(runs), days), np.nan)
    notes = []
    for place, outcome in enumerate(outcomes):
        if isinstance(outcome, xr.Dataset):
            inputs = by_setting[place // len(seeds)]
            daily_costs[place] = _daily_costs(inputs, outcome)
            notes += [*inputs.notes, *json.loads(outcome.attrs["notes"])]
    comparison = _compare(runs, _by_setting(runs, daily_costs))
    results = _as_dataset(runs, daily_costs)
    return Study(runs, comparison, results, list(dict.fromkeys(notes)), next(iter(by_setting.values())))


def _check_size(runs: int) -> None:
    if not 0 < runs <= MAX_RUNS:
        raise PipelineError(f"These values and seeds make {runs:,} runs, but a study has from 1 to {MAX_RUNS:,}.")


def _plan_runs(
    site: Site,
    settings: list[dict[str, Any]],
    start: str | date | None,
    days: int,
    controller: str,
    seeds: Sequence[int],
    workspace: Workspace,
) -> tuple[dict[int, ReplayInputs], list[Task | Failure]]:
    """The inputs of each setting that has one, by position, and each run's task or the reason why it has none."""
    by_setting: dict[int, ReplayInputs] = {}
    planned: list[Task | Failure] = []
    for place, setting in enumerate(settings):
        try:
            variant = site.with_keys({key: value for key, value in setting.items() if key != "controller"})
            inputs = by_setting[place] = ReplayInputs.of(variant, start, days, workspace)
            start = inputs.period.first_day  # All settings replay the same days, even if their histories differ.
            name = setting.get("controller", controller)
            planned += [inputs.replay_task(name, Forecasts(variant, inputs.histories, seed)) for seed in seeds]
        except ValueError as error:
            if not is_bad_input(error):
                raise
            planned += [Failure.of(error)] * len(seeds)
    return by_setting, planned


def _figures(outcome: Result) -> dict[str, Any]:
    if isinstance(outcome, Failure):
        return {"error": outcome.message}
    return {"error": None, **json.loads(outcome.attrs["summary"])}


def _daily_costs(inputs: ReplayInputs, results: xr.Dataset) -> np.ndarray:
    day_ends = np.cumsum([0, *(len(day.times) for day in inputs.period.each_day())])
    return np.diff(adjusted_cost_so_far(inputs.site.grid, results)[day_ends])


def _numeric_keys(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = (key for run in runs for key, value in run.items() if isinstance(value, int | float))
    return list(dict.fromkeys(keys))


def _by_setting(runs: list[dict[str, Any]], daily_costs: np.ndarray) -> np.ndarray:
    """From (run, day) to (setting, seed, day), without the settings whose runs all failed."""
    costs = daily_costs.reshape(-1, len({run["seed"] for run in runs}), daily_costs.shape[1])
    return costs[np.isfinite(costs).any(axis=(1, 2))]


def _compare(runs: list[dict[str, Any]], daily_costs: np.ndarray) -> list[dict[str, Any]]:
    seeds, rows = daily_costs.shape[1], []
    for first in range(0, len(runs), seeds):
        if done := [run for run in runs[first : first + seeds] if run["error"] is None]:
            means = {
                key: float(np.mean([run[key] for run in done if run.get(key) is not None]))
                for key in _numeric_keys(done)
            }
            del means["seed"]
            rows.append({"settings": done[0]["settings"], "seeds": len(done), **means})
    return [
        row | {"above_best": above._asdict(), "as_good_as_best": bool(may_be_best)}
        for row, above, may_be_best in zip(rows, *against_the_best(np.nanmean(daily_costs, axis=1)), strict=True)
    ]


def _as_dataset(runs: list[dict[str, Any]], daily_costs: np.ndarray) -> xr.Dataset:
    figures = {key: ("run", np.array([run.get(key) for run in runs], dtype=float)) for key in _numeric_keys(runs)}
    return xr.Dataset(
        figures
        | {"seed": ("run", [run["seed"] for run in runs]), "daily_adjusted_cost": (("run", "day"), daily_costs)},
        coords={"settings": ("run", [json.dumps(run["settings"], default=str) for run in runs])},
    ).set_coords("seed")
