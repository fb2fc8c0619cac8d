"""Replay a period under several controllers."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from control import State, summarise
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.formats import duration, percent
from pipelines.site import Site
from pipelines.site.doubts import KEEP_ONE_RUNNING, needs_a_running_generator
from pipelines.stages.fans import Forecasts
from pipelines.stages.period import Period
from pipelines.studies.replay import tuning
from pipelines.studies.replay.accounts import keep_accounts
from pipelines.studies.replay.as_operated import AS_OPERATED, compare_with_log, like_a_replay
from pipelines.studies.replay.causes import Run
from pipelines.studies.replay.coverage import Coverage, cover
from pipelines.studies.replay.inputs import ReplayInputs, check_controller_name
from pipelines.studies.replay.results_table import results_table
from pipelines.studies.replay.savings import RULES, savings
from pipelines.studies.replay.services import next_services
from pipelines.studies.replay.stretches import Stretch, joined_figures, joined_notes
from pipelines.studies.replay.trust import check_model, curtailed_energy, unexplained_energy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_CONTROLLERS = ("stochastic", *RULES, "hindsight")


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What `replay_site` found.

    Parameters
    ----------
    results, summary
        By controller: what happened at each step, and the figures of the whole period.
    models
        Each forecast model that was used: `series`, `until` (the end of its training, UTC), `model` and `notes`.
    notes
        Remarks on the data and the replay, in sentences.
    scene
        The plant and the measurements that were replayed; of a period with gaps, those of its last stretch. It is left
        out of digests, for its histories are long.
    warnings
        The notes that bear on whether the saving can be believed.
    gaps
        The runs of days that were left out.
    whole_period
        The period with its gaps. Read it as `period`.
    tuned
        By rule, the keys of `[control]` with which it was replayed, if they were tuned on the period.
    doubts
        Why the saving is not to be relied on. They stand first among the `warnings`.
    stretches
        The runs of whole days that were replayed.
    """

    results: dict[str, xr.Dataset]
    summary: dict[str, dict[str, Any]]
    models: list[dict[str, Any]]
    notes: list[str]
    scene: ReplayInputs = field(compare=False)
    warnings: list[str] = field(default_factory=list)
    gaps: list[Stretch] = field(default_factory=list)
    whole_period: Period | None = None
    tuned: dict[str, dict[str, Any]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    stretches: Sequence[ReplayInputs] = field(default=(), compare=False)

    @property
    def inputs(self) -> ReplayInputs:
        """The site, its measurements and the period. `scene` is the name under which the field was released."""
        return self.scene

    @property
    def site(self) -> Site:
        return self.scene.site

    @property
    def period(self) -> Period:
        """The days that were asked for, gaps included."""
        return self.whole_period or self.inputs.period

    @property
    def subject(self) -> str:
        """The controller that the others are a reference for: the first that is no rule, log or hindsight."""
        return min(self.summary, key=lambda name: (name == AS_OPERATED, name == "hindsight", name in RULES))

    @cached_property
    def runs(self) -> dict[str, Run]:
        """By controller, its results with their totals by day and by generator."""
        grid = self.site.grid
        initial = np.array(
            [list(State.initial(each.site.grid).energy.values()) for each in self.stretches or [self.inputs]]
        )
        return {
            name: Run(results, keep_accounts(grid, self.period, results, initial))
            for name, results in self.results.items()
        }

    @cached_property
    def savings(self) -> dict[str, Any]:
        """`subject` against the plant's own log or else a rule, and against hindsight; and whether to rely on that."""
        own_rule = None if self.tuned else self.site.control.rule
        saved, stretches = (
            savings(self.site, self.summary, self.runs, self.subject, own_rule),
            self.stretches or [self.inputs],
        )
        is_logged = AS_OPERATED in self.summary
        unexplained, load = unexplained_energy(stretches) if is_logged else (None, 0.0)
        return saved | {
            "trusted": False if self.doubts else is_logged or None,
            "doubts": self.doubts,
            "unexplained_energy": unexplained,
            "unexplained_share": None if unexplained is None or load <= 0 else unexplained / load,
            "estimated_curtailment": curtailed_energy(stretches),
        }

    @cached_property
    def services(self) -> dict[str, dict[str, Any]]:
        """By generator with `service_every`, when its next service is expected under `subject`."""
        return next_services(self.site, self.results[self.subject])

    @property
    def cautions(self) -> list[str]:
        """What a reader of the saving should weigh, besides the `doubts`: the warnings, and any stand-in's steps."""
        return [line for line in (*self.warnings, *_interventions(self.summary)) if line not in self.doubts]

    def table(self, controller: str) -> pd.DataFrame:
        """A row for each dispatch step, as in the controller's CSV file."""
        return results_table(self.site, self.results[controller])

    def plot(self) -> Figure:
        """Draw each controller's generation and stored energy, and its cost so far."""
        from control.plots import plot_replays

        return plot_replays(self.results, self.site.timezone)

    def __repr__(self) -> str:
        keys = ["adjusted_cost", "fuel", "unserved_energy", "switches", "violations"]
        table = pd.DataFrame.from_dict(self.summary, orient="index").reindex(columns=keys).dropna(axis=1, how="all")
        return f"Replay of {self.site.name}, {self.period}\n{table.to_string(float_format='{:,.1f}'.format)}"


def replay_site(
    site: Site,
    start: str | date | None = None,
    days: int = 1,
    *,
    controllers: Sequence[str] = DEFAULT_CONTROLLERS,
    seed: int = 0,
    workspace: Workspace | None = None,
    skip_gaps: bool = False,
    tune_rules: bool = False,
) -> Replay:
    """Replay a period under each controller. Where the generators have a `history`, the row `as-operated` is added.

    Parameters
    ----------
    site
        The site, as from `load_site`.
    start, days
        The period's first day on the site's clock, and its length. By default it ends with the last whole day.
    controllers
        Their names.
    seed
        Of the fans' random draws.
    workspace
        The cache and the workers. Without one, all runs in this process and nothing is cached.
    skip_gaps
        Whether to leave out the days with gaps, and replay each run of whole days by itself.
    tune_rules
        Whether the rules run with the levels that suit the period best.
    """
    asked = list(dict.fromkeys([controllers] if isinstance(controllers, str) else controllers))
    names = [name for name in asked if name != AS_OPERATED]
    if tune_rules and not set(names) & set(RULES):
        names += RULES
    if not names:
        raise PipelineError(f"No controller is named. Give one or more, such as {','.join(DEFAULT_CONTROLLERS)}.")
    for name in names:
        check_controller_name(name)
    workspace = workspace or Workspace()
    coverage = cover(site, start, days, workspace, skip_gaps=skip_gaps)
    if AS_OPERATED in asked and not coverage.is_logged:
        cause = " ".join(coverage.warnings) or f"{AS_OPERATED} needs the plant's log. Give each generator a `history`."
        raise PipelineError(f"{site.path}: {cause}")
    forecasts = Forecasts(site, coverage.stretches[0].histories, seed)
    rules = [name for name in names if name in RULES]
    tuned = tuning.tune_rules(coverage.stretches, rules, forecasts, workspace) if tune_rules else {}
    parts = _replay_stretches(coverage, {name: tuned.get(name) for name in names}, forecasts, workspace)
    return _completed(replace(_joined(parts, coverage), tuned=tuned))


def _replay_stretches(
    coverage: Coverage, settings: Mapping[str, Mapping[str, Any] | None], forecasts: Forecasts, workspace: Workspace
) -> list[Replay]:
    """`settings` has each controller, with any keys of `[control]` that are its own."""
    names, tasks = list(settings), []
    for inputs in coverage.stretches:
        tasks += [inputs.replay_task(name, forecasts, keys) for name, keys in settings.items()]
    computed, replays = iter(workspace.compute(tasks)), []
    for inputs in coverage.stretches:
        results = {name: next(computed) for name in names}
        summary, models, notes = (
            {name: json.loads(run.attrs[key]) for name, run in results.items()}
            for key in ("summary", "models", "notes")
        )
        if inputs.driven is not None:
            results[AS_OPERATED] = like_a_replay(inputs.driven, results[names[0]])
            summary[AS_OPERATED] = summarise(inputs.site.grid, results[AS_OPERATED])
        all_notes = [*inputs.notes, *max(notes.values(), key=len)]
        replays.append(Replay(results, summary, max(models.values(), key=len), all_notes, inputs))
    return replays


def _joined(parts: list[Replay], coverage: Coverage) -> Replay:
    inputs, names = parts[-1].inputs, list(parts[0].results)

    def results(name: str) -> xr.Dataset:
        runs = [part.results[name] for part in parts]
        if len(runs) == 1:
            return runs[0]
        totals = {key: sum(run[key] for run in runs) for key, values in runs[0].data_vars.items() if not values.dims}
        return xr.concat(runs, "time", data_vars="minimal", coords="minimal", compat="override").assign(totals)

    return Replay(
        results={name: _with_units(results(name), inputs.site) for name in names},
        summary={name: joined_figures([part.summary[name] for part in parts]) for name in names},
        models=list({(model["series"], model["until"]): model for part in parts for model in part.models}.values()),
        notes=joined_notes([part.notes for part in parts], sum(len(part.inputs.period.times) for part in parts)),
        scene=inputs,
        warnings=[*coverage.warnings, *inputs.histories.warnings],
        gaps=coverage.gaps,
        stretches=coverage.stretches,
        whole_period=coverage.period,
    )


def _completed(replay: Replay) -> Replay:
    """With the figures and the notes that need the whole period."""
    site = replay.site
    findings = check_model(replay.stretches)
    hours = site.grid.dispatch_hours
    summary = {}
    for name, results in replay.results.items():
        figures = replay.summary[name]
        summary[name] = figures | {
            "co2": None if figures["fuel"] is None else site.co2_per_litre * figures["fuel"],
            "running_hours": float(replay.runs[name].accounts.days["running_hours"].sum()),
            "violation_hours": float(results["violation_hours"].values.sum()),
            "reserve_missed_hours": hours * int((results["reserve_shortfall"].values > 0).sum()),
        }
    if AS_OPERATED in summary:
        findings += compare_with_log(
            replay.stretches, replay.period, replay.results[AS_OPERATED], replay.results[replay.subject]
        )
    doubts, others = ([each.text for each in findings if each.is_doubt == wanted] for wanted in (True, False))
    warnings = [*doubts, *replay.warnings, *_unformed_grid(replay), *_unequal_speeds(replay), *others]
    notes = list(dict.fromkeys([*warnings, *replay.notes, *_interventions(summary)]))
    # A unit that stands still draws a little, which casts no doubt on a saving.
    warnings = [line for line in warnings if "negative reading" not in line]
    return replace(replay, summary=summary, warnings=warnings, notes=notes, doubts=doubts)


def _unformed_grid(replay: Replay) -> list[str]:
    all_off = float((~replay.results[replay.subject]["on"].values.any(axis=1)).mean())
    if not (all_off and needs_a_running_generator(replay.site)):
        return []
    return [f"Under {replay.subject}, no generator runs for {percent(all_off, 2)} of the time. {KEEP_ONE_RUNNING}"]


def _unequal_speeds(replay: Replay) -> list[str]:
    """A controller without `dispatch` decides once a step, which tells against it whatever its merits."""
    counts = {name: figures["decisions"] for name, figures in replay.summary.items() if figures.get("decisions")}
    slow = [name for name, count in counts.items() if count < max(counts.values())]
    if not slow or not (site := replay.site).dispatch_step:
        return []
    quick = [name for name in counts if name not in slow]
    return [
        f"These controllers act at different speeds: {', '.join(slow)} every {duration(site.step)}, and "
        f"{', '.join(quick)} every {duration(site.dispatch_step)}. That is part of the difference in their costs. To "
        "compare them at one speed, set dispatch_step equal to step."
    ]


def _with_units(results: xr.Dataset, site: Site) -> xr.Dataset:
    results = results.drop_attrs(deep=False).copy()
    units = {"power": site.power_unit, "power h": site.energy_unit, "money": site.currency or "money"}
    for variable in results.data_vars.values():
        if (unit := variable.attrs.get("units")) in units:
            variable.attrs["units"] = units[unit]
    return results


def _interventions(summary: dict[str, dict[str, Any]]) -> list[str]:
    meanings = {"time_outs": "the solver timed out", "fallbacks": "a rule stood in for the optimiser"}
    notes = [
        f"{name}: at {figures[key]} of its steps, {meaning}."
        for name, figures in summary.items()
        for key, meaning in meanings.items()
        if figures[key]
    ]
    return notes + [
        f"{name}: {figures['unproven_steps']} of its plans are not proven to be the best. The best costs at most "
        f"{100 * figures['largest_unproven_gap']:.1f} % less than any of them."
        for name, figures in summary.items()
        if figures.get("unproven_steps")
    ]
