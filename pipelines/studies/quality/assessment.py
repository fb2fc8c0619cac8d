"""Fit the forecasters to what came before a period, and score them from each of its steps."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forecast import FORECASTERS, ForecastError, load_model, summarise_scores
from forecast.forecasters.registry import check_forecaster_name, sees_future
from forecast.sarima.diagnostics import ResidualChecks
from pipelines.engine.tasks import Failure, Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.formats import counted
from pipelines.site import Site
from pipelines.stages.fit import fit_task
from pipelines.stages.history import Histories, read_histories
from pipelines.stages.period import Clock, Period, choose_period, days_in_common
from pipelines.studies.quality.scoring import Scoring
from pipelines.studies.quality.verdict import OWN_LAGS, Verdict, verdict_on

DEFAULT_DAYS = 73
DEFAULT_HORIZON = timedelta(hours=12)
NAIVE = ("persistence", "naive-day", "naive-week")
SAMPLES = 3


@dataclass(frozen=True)
class ModelFacts:
    description: str
    notes: tuple[str, ...]
    residuals: ResidualChecks


@dataclass(frozen=True)
class Assessment:
    """`models` and `samples` are by series; `models` then, and `scores` and `averages`, by forecaster."""

    site: Site
    histories: Histories
    period: Period
    horizon: int
    seed: int
    models: dict[str, dict[str, ModelFacts]]
    scores: dict[str, xr.Dataset]
    averages: dict[str, xr.Dataset]
    samples: dict[str, xr.Dataset]
    notes: list[str]

    @property
    def extent(self) -> str:
        hours = self.horizon * self.site.step / timedelta(hours=1)
        return f"{counted(len(self.period.times), 'forecast')} of {counted(self.horizon, 'step')} ({hours:.3g} h)"

    def subject(self, name: str) -> str:
        """The forecaster that the site uses for a series, or the first that was scored."""
        return _subject(self.site, name, list(self.models[name]))

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """For the series that had readings to score."""
        found = {}
        for name, models in self.models.items():
            crps = {forecaster: self.scores[forecaster]["crps"].sel(series=name) for forecaster in models}
            found[name] = verdict_on(name, _in_use(self.site, name), crps, self.site.timezone)
        return {name: verdict for name, verdict in found.items() if verdict}

    def figures(self, name: str, forecaster: str) -> dict[str, Any]:
        averages, facts = self.averages[forecaster].sel(series=name), self.models[name][forecaster]
        next_step = averages["coverage_by_lead"].isel(lead=0)
        return {
            **{key: averages[key].item() for key in ("origins", "prmse", "prmse_std", "bias", "crps", "energy_score")},
            **{f"coverage_{band}": averages["coverage"].sel(band=band).item() for band in averages["band"].values},
            **{f"next_step_coverage_{band}": next_step.sel(band=band).item() for band in (90, 99)},
            "coverage_90_by_lead": averages["coverage_by_lead"].sel(band=90).values,
            "model": facts.description,
            "ljung_box_p": facts.residuals.ljung_box_p,
            "kolmogorov_smirnov_p": facts.residuals.kolmogorov_smirnov_p,
        }

    def joint_scores(self) -> dict[str, float]:
        """The energy score of all series together, for the forecasters that have them all."""
        return {
            forecaster: averages["joint_energy_score"].item()
            for forecaster, averages in self.averages.items()
            if averages.sizes["series"] == len(self.site.series)
        }

    def summary(self) -> dict[str, Any]:
        return {
            "site": self.site.name,
            "power_unit": self.site.power_unit,
            "start": self.period.first_day,
            "days": self.period.days,
            "horizon": self.horizon,
            "seed": self.seed,
            "series": {name: {each: self.figures(name, each) for each in own} for name, own in self.models.items()},
            "verdict": {name: verdict.to_dict() for name, verdict in self.verdicts.items()},
            "joint_energy_score": self.joint_scores(),
            "notes": self.notes,
        }

    def results(self) -> xr.Dataset:
        parts = [
            averages.assign(prmse_by_origin=self.scores[forecaster]["prmse"]).reindex(series=list(self.site.series))
            for forecaster, averages in self.averages.items()
        ]
        joined = xr.concat(parts, "forecaster").assign_coords(forecaster=list(self.averages))
        joined["joint_energy_score"] = joined["joint_energy_score"].where(
            joined["forecaster"].isin(list(self.joint_scores()))
        )
        return joined.assign_attrs(site=self.site.name, timezone=self.site.timezone, units=self.site.power_unit)


def assess_forecasts(
    site: Site,
    start: str | None,
    days: int | None,
    horizon: int | None,
    forecasters: Sequence[str] | None,
    seed: int,
    workspace: Workspace,
) -> Assessment:
    forecasters = _checked_names(site, forecasters)
    histories = read_histories(site, workspace)
    for name in site.series:
        if not histories.has_history(name):
            raise PipelineError(
                f"{site.path}: {name} has no history, so there is nothing to score its forecasts against."
            )
    period = _choose_period(site, histories, start, days)
    horizon = horizon or max(1, DEFAULT_HORIZON // site.step)
    scoring = Scoring(site, histories, period, horizon, seed)
    fits, models, notes = _fit_all(scoring, forecasters, workspace)

    blocks = {forecaster: scoring.scores(tasks) for forecaster, tasks in fits.items()}
    shown = {name: _subject(site, name, list(models[name])) for name in site.series}
    sampled = [scoring.fans({name: fits[shown[name]][name]}, _sample_origins(scoring, name)) for name in shown]
    results = iter(workspace.compute([*sampled, *(task for tasks in blocks.values() for task in tasks)]))
    samples = {name: next(results).isel(series=0) for name in shown}
    parts = {forecaster: [next(results) for _ in tasks] for forecaster, tasks in blocks.items()}
    scores = {forecaster: xr.concat(own, "origin") for forecaster, own in parts.items()}
    averages = {forecaster: summarise_scores(own) for forecaster, own in scores.items()}

    for name, forecaster in shown.items():
        notes += [f"{name}: {note}" for note in models[name][forecaster].notes]
        notes += _origin_notes(name, parts[forecaster], scoring)
    notes = [*histories.warnings, *notes, *_weather_notes(histories)]
    return Assessment(site, histories, period, horizon, seed, models, scores, averages, samples, notes)


def _checked_names(site: Site, forecasters: Sequence[str] | None) -> list[str]:
    if forecasters is None:
        usual = [name for name in FORECASTERS if name != "sarimax"]  # for seasonal series it equals sarima
        in_use = [name for name in map(site.method_of, site.series) if isinstance(name, str) and not sees_future(name)]
        return list(dict.fromkeys([*usual, "boosting", *in_use]))
    for name in forecasters or [""]:
        try:
            check_forecaster_name(name)
        except ForecastError as error:
            raise PipelineError(f"--forecasters: {str(error).replace('There', 'there', 1)}") from None
        if sees_future(name):
            raise PipelineError(f"--forecasters: {name} reads the future, so it has no errors. It serves replays only.")
    return list(dict.fromkeys(forecasters))


def _choose_period(site: Site, histories: Histories, start: str | None, days: int | None) -> Period:
    if days is None:
        first, last = days_in_common(site, histories, Clock.of(site, histories))
        if start is None:
            days = min(DEFAULT_DAYS, max(1, ((last - first).days + 1) // 5))
        else:
            first_day = choose_period(site, histories, start, 1, allow_gaps=True).first_day
            days = min(DEFAULT_DAYS, (last - first_day).days + 1)
    return choose_period(site, histories, start, days, allow_gaps=True)


def _fit_all(
    scoring: Scoring, forecasters: Sequence[str], workspace: Workspace
) -> tuple[dict[str, dict[str, Task]], dict[str, dict[str, ModelFacts]], list[str]]:
    """The fits that succeed, by forecaster and series; their facts, by series and forecaster; and why others failed."""
    site, wanted = scoring.site, {}
    for name in site.series:
        own = [] if isinstance(site.method_of(name), str) else [OWN_LAGS]
        for forecaster in (*forecasters, *own):
            method = site.method_of(name) if forecaster == OWN_LAGS else forecaster
            wanted[name, forecaster] = fit_task(site, scoring.histories, name, scoring.period.start, method)

    fits: dict[str, dict[str, Task]] = {}
    models: dict[str, dict[str, ModelFacts]] = {name: {} for name in site.series}
    notes = []
    for (name, forecaster), result in zip(wanted, workspace.attempt(list(wanted.values())), strict=True):
        if isinstance(result, Failure):
            # A history too short for a rival need not stop the study, but one too short for its subject does.
            if result.error is None or forecaster == _subject(site, name, [f for n, f in wanted if n == name]):
                raise result.exception()
            notes.append(f"{forecaster} was not scored for {name}. {result.message}")
        else:
            model = load_model(result)
            fits.setdefault(forecaster, {})[name] = wanted[name, forecaster]
            models[name][forecaster] = ModelFacts(model.description, model.notes, model.check_residuals())
    return fits, models, notes


def _in_use(site: Site, name: str) -> str:
    return method if isinstance(method := site.method_of(name), str) else OWN_LAGS


def _subject(site: Site, name: str, forecasters: Sequence[str]) -> str:
    own = _in_use(site, name)
    return own if own in forecasters else forecasters[0]


def _sample_origins(scoring: Scoring, name: str) -> pd.DatetimeIndex:
    """Origins spread evenly over the readings, whatever their score: in the morning, so that they show a day."""
    times = scoring.period.times
    local = times.tz_localize("UTC").tz_convert(scoring.site.timezone)
    known = scoring.histories.measured(name).reindex(time=times).notnull().values
    mornings = times[known & (local.hour == 8) & (local.minute * timedelta(minutes=1) < scoring.site.step)]
    choice = mornings if len(mornings) >= SAMPLES else times
    return choice[((np.arange(SAMPLES) + 0.5) * len(choice) / SAMPLES).astype(int)]


def _origin_notes(name: str, blocks: Iterable[xr.Dataset], scoring: Scoring) -> list[str]:
    """The notes of the blocks' fans on one series, added up, and how much of the period could not be scored."""
    counts: Counter[str] = Counter()
    for block in blocks:
        for count, reason in re.findall(rf"(?m)^{re.escape(name)}: at (\d+) of \d+ origins, (.*)$", block.notes):
            counts[reason] += int(count)
    times = scoring.period.times
    notes = [f"{name}: at {count:,} of {len(times):,} origins, {reason}" for reason, count in counts.items()]
    if missing := int(scoring.histories.measured(name).reindex(time=times).isnull().sum()):
        notes.append(f"{name}: {missing:,} of the period's {len(times):,} steps have no reading, and are not scored.")
    marks = scoring.histories.series[name].get("curtailed")
    if marks is not None and (count := int(marks.reindex(time=times, fill_value=False).sum())):
        notes.append(
            f"{name}: {count:,} steps were curtailed and are not scored. The rest are the poorer hours, so against "
            "them a right forecast of the available power looks too high."
        )
    return notes


def _weather_notes(histories: Histories) -> list[str]:
    return [
        f"{name}: its weather has no issue times and may know more than a forecast would, so the gain from it is "
        "an upper bound."
        for name, table in histories.weather.items()
        if table["issued"].isnull().all()
    ]
