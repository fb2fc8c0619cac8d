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

from pipelines.engine.tasks import Failure, Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError, is_bad_input
from pipelines.formats import counted, number
from pipelines.site import Site
from pipelines.stages.fans import Forecasts
from pipelines.stages.period import Period, choose_period
from pipelines.stages.unit_logs import log_sources
from pipelines.studies.intervals import against_the_best
from pipelines.studies.replay.coverage import Coverage, cover
from pipelines.studies.replay.inputs import ReplayInputs, check_controller_name, measure
from pipelines.studies.replay.savings import adjusted_cost_so_far
from pipelines.studies.replay.stretches import joined_figures, joined_notes
from pipelines.studies.replay.trust import check_model
from pipelines.studies.seasons import SeasonalWeights
from pipelines.studies.sweeps.payback import DailyCosts, check_prices, with_payback
from pipelines.studies.sweeps.settings import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RUNS = 10_000
_MAIN_FIGURES = [
    *("nodes", "adjusted_cost", "above_best", "low", "high", "unserved_energy", "violations"),
    *("price", "yearly_saving", "payback_years", "net_present_value"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What a sweep found.

    Parameters
    ----------
    runs
        An entry for each setting and seed, with its figures, or its `error`.
    comparison
        One for each setting with a run that finished: means over the seeds, and its adjusted cost above that of the
        best setting.
    results
        Each run's figures, and its costs by day.
    notes
        Remarks on the data and the runs, in sentences.
    scene
        The plant and the measurements; of a period with gaps, those of its first stretch.
    label
        Names a setting in tables and figures.
    whole_period
        The period with its gaps. Read it as `period`.
    """

    runs: list[dict[str, Any]]
    comparison: list[dict[str, Any]]
    results: xr.Dataset
    notes: list[str]
    scene: ReplayInputs
    label: Callable[[Mapping[str, Any]], str] = label
    whole_period: Period | None = None

    @property
    def period(self) -> Period:
        """The days that were asked for, gaps included."""
        return self.whole_period or self.scene.period

    @property
    def weights(self) -> SeasonalWeights:
        """How the replayed days make up a year."""
        return SeasonalWeights(list(pd.DatetimeIndex(self.results["date"].values).date))

    @property
    def recommended(self) -> dict[str, Any] | None:
        """With prices, the entry of `comparison` whose price and years of operation cost least."""
        if "price" not in self.best:
            return None
        return min(self.comparison, key=lambda row: (row["net_present_cost"], row["adjusted_cost"]))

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
        with_intervals = ("above_best", "yearly_saving", "net_present_value")
        rows = [
            row | row["above_best"] | {key: row[key]["mean"] for key in with_intervals if key in row}
            for row in self.comparison
        ]
        table = pd.DataFrame(rows, [self.label(row["settings"]) for row in rows])
        return table.reindex(columns=_MAIN_FIGURES).astype(float).dropna(axis=1, how="all")

    def __repr__(self) -> str:
        table = self.table().to_string(float_format=number)
        failed = f"\n{counted(len(self.failed), 'run')} failed: see `failed`." * bool(self.failed)
        return f"Study of {self.site.name}, {self.period}\n{table}{failed}"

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
    skip_gaps: bool = False,
) -> Study:
    """Replay every combination of values with every seed. A run that fails is recorded; if all do, the first raises.

    Parameters
    ----------
    site
        The site, as from `load_site`.
    values
        By dotted key of the site file, the values to try. The key "controller" varies the controller.
    start, days
        The period's first day on the site's clock, and its length. By default it ends with the last whole day.
    controller
        Its name.
    seeds
        Of the fans' random draws.
    workspace
        The cache and the workers. Without one, all runs in this process and nothing is cached.
    prices
        For some of the keys, what each value costs to buy, in the site's currency. The comparison then has yearly
        savings, payback times and net present values.
    skip_gaps
        Whether to leave out the days with gaps, and replay each run of whole days by itself.
    """
    check_prices(prices or {}, values)
    _check_size(len(seeds) * math.prod(map(len, values.values())))
    settings = [dict(zip(values, combination, strict=True)) for combination in product(*values.values())]
    study = compare_settings(site, settings, start, days, controller, seeds, workspace or Workspace(), skip_gaps)
    if not prices:
        return study
    lost = _by_setting(study.runs, study.results["daily_lost_load_cost"].values)
    daily = DailyCosts(np.nanmean(study.daily_costs - lost, axis=1), np.nanmean(lost, axis=1), study.weights)
    return replace(study, comparison=with_payback(study.comparison, daily, values, prices, site.economics))


def compare_settings(
    site: Site,
    settings: list[dict[str, Any]],
    start: str | date | None,
    days: int,
    controller: str,
    seeds: Sequence[int],
    workspace: Workspace,
    skip_gaps: bool = False,
) -> Study:
    """`sweep_site` for any list of settings."""
    _check_size(len(seeds) * len(settings))
    if len(set(seeds)) < len(seeds):
        raise PipelineError(f"The seeds {list(seeds)} hold one twice. Give each once.")
    for setting in settings:
        check_controller_name(str(setting.get("controller", controller)))
    by_setting, coverage = _inputs_of(site, settings, start, days, workspace, skip_gaps)

    def tasks(run: tuple[int, int]) -> list[Task]:
        place, seed = run
        if isinstance(stretches := by_setting[place], Failure):
            raise stretches.exception()
        forecasts = Forecasts(stretches[0].site, stretches[0].histories, seed)
        return [each.replay_task(settings[place].get("controller", controller), forecasts) for each in stretches]

    wanted = list(product(range(len(settings)), seeds))
    outcomes = workspace.attempt_each(wanted, tasks)
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    if coverage is None or len(failures) == len(outcomes):
        raise failures[0].exception()

    dates = [day.first_day for each in coverage.stretches for day in each.period.each_day()]
    runs, notes, daily = [], list(coverage.warnings) * skip_gaps, np.full((len(wanted), 2, len(dates)), np.nan)
    notes += [finding.text for finding in check_model(coverage.stretches)]
    for row, ((place, seed), outcome) in enumerate(zip(wanted, outcomes, strict=True)):
        setting, stretches = settings[place], by_setting[place]
        runs.append(
            {
                "settings": setting,
                "controller": setting.get("controller", controller),
                "seed": seed,
                **_figures(outcome),
            }
        )
        if isinstance(outcome, list) and isinstance(stretches, list):
            daily[row] = np.hstack([_daily_costs(*pair) for pair in zip(stretches, outcome, strict=True)])
            parts = [
                [*each.notes, *json.loads(run.attrs["notes"])] for each, run in zip(stretches, outcome, strict=True)
            ]
            notes += joined_notes(parts, sum(len(each.period.times) for each in stretches))
    comparison = _compare(runs, _by_setting(runs, daily[:, 0]))
    results = _as_dataset(runs, daily, dates)
    return Study(
        runs, comparison, results, list(dict.fromkeys(notes)), coverage.stretches[0], whole_period=coverage.period
    )


def _check_size(runs: int) -> None:
    if not 0 < runs <= MAX_RUNS:
        raise PipelineError(f"These values and seeds make {runs:,} runs, but a study has from 1 to {MAX_RUNS:,}.")


def _inputs_of(
    site: Site,
    settings: list[dict[str, Any]],
    start: str | date | None,
    days: int,
    workspace: Workspace,
    skip_gaps: bool,
) -> tuple[list[list[ReplayInputs] | Failure], Coverage | None]:
    """Each setting's stretches, or why it has none. All replay the first one's days, even if histories differ."""
    by_setting: list[list[ReplayInputs] | Failure] = []
    # The logs are those of the plant as it is, whatever a setting changes.
    coverage, as_built = None, measure(site, workspace) if any(log_sources(site)) else None
    for setting in settings:
        try:
            variant = site.with_keys({key: value for key, value in setting.items() if key != "controller"})
            coverage = coverage or cover(site if as_built else variant, start, days, workspace, skip_gaps=skip_gaps)
            first, *later = (each.period for each in coverage.stretches)
            inputs = ReplayInputs.of(variant, first.first_day, first.days, workspace, as_built)
            periods = [choose_period(variant, inputs.histories, each.first_day, each.days) for each in later]
            by_setting.append([inputs, *map(inputs.over, periods)])
        except ValueError as error:
            if not is_bad_input(error):
                raise
            by_setting.append(Failure.of(error))
    return by_setting, coverage


def _figures(outcome: list[xr.Dataset] | Failure) -> dict[str, Any]:
    if isinstance(outcome, Failure):
        return {"error": outcome.message}
    return {"error": None, **joined_figures([json.loads(stretch.attrs["summary"]) for stretch in outcome])}


def _daily_costs(inputs: ReplayInputs, results: xr.Dataset) -> np.ndarray:
    """Each day's adjusted cost, and the part of it that is for lost load, missed reserve and missed events."""
    grid = inputs.site.grid
    day_ends = np.cumsum([0, *(len(day.times) for day in inputs.period.each_day())])
    priced = grid.lost_load_price * results["unserved"].values + grid.limit_price * results["reserve_shortfall"].values
    lost = np.append(0.0, (grid.dispatch_hours * priced + results["event_penalty"].values).cumsum())
    return np.diff([adjusted_cost_so_far(grid, results)[day_ends], lost[day_ends * grid.dispatches]])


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


def _as_dataset(runs: list[dict[str, Any]], daily: np.ndarray, dates: list[date]) -> xr.Dataset:
    figures = {key: ("run", np.array([run.get(key) for run in runs], dtype=float)) for key in _numeric_keys(runs)}
    by_day = {
        "daily_adjusted_cost": (("run", "day"), daily[:, 0]),
        "daily_lost_load_cost": (("run", "day"), daily[:, 1]),
    }
    settings = [json.dumps(run["settings"], default=str) for run in runs]
    return xr.Dataset(
        figures | {"seed": ("run", [run["seed"] for run in runs])} | by_day,
        coords={"settings": ("run", settings), "date": ("day", np.array(dates, "M8[ns]"))},
    ).set_coords("seed")
