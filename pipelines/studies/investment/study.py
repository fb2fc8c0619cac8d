"""A study of a site's options: which days it runs on, what it finds, and what would change its answer."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError, SiteError, suggest
from pipelines.formats import number
from pipelines.site import Site
from pipelines.site.investment import AS_IT_IS
from pipelines.stages.history import read_histories
from pipelines.stages.period import Clock, Period, days_in_common, parse_day
from pipelines.studies.intervals import Difference
from pipelines.studies.investment.appraisal import Appraisal, Control
from pipelines.studies.investment.candidates import Candidate, combinations_of_sizes, make_candidate, site_as_it_is
from pipelines.studies.investment.doubts import doubts_about_options, doubts_about_the_log
from pipelines.studies.investment.figures import option_figures
from pipelines.studies.investment.replays import LoggedDays
from pipelines.studies.investment.search import Search, SizeTrial
from pipelines.studies.replay.coverage import cover
from pipelines.studies.replay.inputs import check_controller_name
from pipelines.studies.replay.savings import RULES
from pipelines.studies.seasons import DAYS_A_YEAR, SeasonalWeights

FINALISTS = 3
DAYS_TO_LEARN = 14
MAX_FACTOR = 10.0
"""A price that would have to change by more than this is taken never to change the answer."""


class OptionOutcome(NamedTuple):
    """An option at its best size."""

    candidate: Candidate
    under_controller: Appraisal
    under_rule: Appraisal
    trials: list[SizeTrial]
    """Every size that was tried."""


class TurningPoint(NamedTuple):
    """A price at which another option becomes the best."""

    price: str
    """ "fuel", or "purchase" for the purchases of the option `of`."""
    of: str | None
    factor: float
    present: float | None
    """The price that the factor is on. None for fuel that has no one price a litre."""
    then: str
    sizes: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class InvestmentStudy:
    """What `study_investment` found.

    Parameters
    ----------
    site, controller
        As they were given.
    period
        The period of the history that was replayed.
    tuned
        Whether the rule's levels were searched anew for each plant.
    weights
        How many days of each month a logged day stands for.
    options
        By name, each option that could be judged, beginning with "as-it-is". `figures` has them as plain data.
    failed
        By name, why an option could not be judged.
    doubts, notes
        What casts doubt on the figures, and other remarks, in sentences.
    """

    site: Site
    period: Period
    controller: str
    tuned: bool
    weights: SeasonalWeights
    options: dict[str, OptionOutcome]
    failed: dict[str, str]
    doubts: list[str]
    notes: list[str]

    @property
    def best(self) -> str:
        """The option with the greatest net present value. That of the site as it is, is zero."""
        return max(self.options, key=lambda name: self.options[name].under_controller.net_present_value.mean)

    @property
    def runner_up(self) -> tuple[str, Difference] | None:
        """The option with the next greatest net present value, and the lead of the best over it."""
        appraisals = {name: outcome.under_controller for name, outcome in self.options.items()}
        best = appraisals.pop(self.best)
        name = max(appraisals, key=lambda name: appraisals[name].net_present_value.mean, default=None)
        return None if name is None else (name, best.lead_over(appraisals[name]))

    @property
    def best_under_rule(self) -> str:
        """The same for a plant that keeps its rule."""
        return max(self.options, key=lambda name: self.options[name].under_rule.net_present_value.mean)

    @property
    def compares_controls(self) -> bool:
        return self.controller not in RULES

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        """By option, its figures as in `summary.json`."""
        return {name: option_figures(*outcome) for name, outcome in self.options.items()}

    @cached_property
    def turning_points(self) -> list[TurningPoint]:
        """The nearest prices of fuel and of equipment at which the answer changes."""
        best = self.options[self.best].under_controller
        trials = [trial for outcome in self.options.values() for trial in outcome.trials]
        others = [each for trial in trials if (each := trial.under_controller) and each is not best]

        prices = {unit.fuel_price for unit in self.site.generator.values()}
        per_litre = prices.pop() if len(prices) == 1 else None

        def nearest(price: str, slopes: dict[Appraisal, float], upward: bool) -> Iterator[TurningPoint]:
            """Each net present value is a straight line in the factor. `slopes` are those of the others' leads."""
            value = best.net_present_value.mean
            found = {
                other: 1 + (value - other.net_present_value.mean) / slope
                for other, slope in slopes.items()
                if (slope > 0 if upward else slope < 0)
            }
            if found := {other: factor for other, factor in found.items() if 0 < factor < MAX_FACTOR}:
                first = min(found, key=lambda other: abs(found[other] - 1))
                then = first.own.candidate
                bought = best.own.candidate if upward else then
                of, present = (None, per_litre) if price == "fuel" else (bought.option, bought.price)
                yield TurningPoint(price, of, found[first], present, then.option, then.sizes)

        by_fuel = {other: other.fuel_saved - best.fuel_saved for other in others}
        rivals = [other for other in others if other.own.candidate.option != self.best]
        return [
            *nearest("fuel", by_fuel, upward=False),
            *nearest("fuel", by_fuel, upward=True),
            *nearest("purchase", dict.fromkeys(rivals, best.capital), upward=True),
            *nearest("purchase", {other: -other.capital for other in rivals}, upward=False),
        ]

    def table(self) -> pd.DataFrame:
        """The main figures, with a row for each option."""
        keys = ("price", "yearly_saving", "net_present_value", "internal_rate_of_return", "discounted_payback_years")
        rows = {
            name: {key: figures[key]["mean"] if isinstance(figures[key], dict) else figures[key] for key in keys}
            for name, figures in self.figures.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype(float)

    def __repr__(self) -> str:
        return f"Options of {self.site.name}, {self.period}\n{self.table().to_string(float_format=number)}"


def study_investment(
    site: Site,
    start: str | date | None = None,
    days: int | None = None,
    *,
    options: Sequence[str] | None = None,
    controller: str = "stochastic",
    tune_rules: bool = True,
    finalists: int = FINALISTS,
    seed: int = 0,
    workspace: Workspace | None = None,
) -> InvestmentStudy:
    """Replay each `[option.NAME]` of a site, and work out what it is worth over the years of `[economics]`.

    Parameters
    ----------
    site
        From `load_site`.
    start, days
        The period, from which days with gaps are left out. By default, the last 365 days of the log.
    options
        The names of the options to judge; by default all.
    controller
        The control under which options are ranked. The plant's own rule is run beside it. If it is a rule, it is run
        alone.
    tune_rules
        Whether the rule's levels are searched anew for each plant. If not, those of `[control]` hold.
    finalists
        How many sizes of an option with ranges are replayed under the controller.
    seed
        Of the forecasts' random draws.
    workspace
        The cache and the scheduler. Without one, all runs in this process and nothing is cached.
    """
    check_controller_name(controller)
    if finalists < 1:
        raise PipelineError(f"finalists is {finalists}, but at least one size of each option must be judged.")
    workspace, base = workspace or Workspace(), site_as_it_is(site)
    candidates, failed, notes = _candidates(site, base.site, options)
    for name, cause in failed.items():  # Said at once, since the others may take many minutes.
        logging.getLogger(__name__).warning("Note: [option.%s] is left out, and the others are judged. %s", name, cause)
    is_rule = controller in RULES
    if days is None:
        needs_forecasts = not (is_rule and base.site.grid.can_react)
        days = _days_in_the_log(base.site, start, DAYS_TO_LEARN if needs_forecasts else 1, workspace)
    coverage = cover(base.site, start, days, workspace, skip_gaps=True)
    logged = LoggedDays(coverage.stretches, seed, workspace)
    rules = [controller] if is_rule else [site.control.rule] if site.control.rule else RULES
    # The recursion solves the same problem as HiGHS in a fraction of the time, which a study of many years needs.
    solver = {} if "solver" in site.control.model_fields_set else {"solver": "recursion"}
    search = Search(logged, site.economics, rules, None if is_rule else Control(controller, solver), tune_rules)

    outcomes = {}
    found = search.run(base, list(candidates.values()), finalists)
    for name, trials in zip([AS_IT_IS, *candidates], found, strict=True):
        failures = [trial for trial in trials if trial.failure]
        best = max(trials, key=lambda trial: (trial.under_controller is not None, trial.lead))
        if best.under_controller and best.under_rule:
            outcomes[name] = OptionOutcome(best.candidate, best.under_controller, best.under_rule, trials)
            notes += [_size_failed(name, each.candidate.sizes, each.failure) for each in failures]
        else:
            failed[name] = next(trial.failure.message for trial in failures if trial.failure)
    judged = {name: outcome.under_controller for name, outcome in outcomes.items()}
    doubts = [*doubts_about_the_log(coverage, search.weights), *doubts_about_options(site, judged)]
    notes += [*coverage.warnings, *coverage.stretches[0].notes]
    notes = [line for line in dict.fromkeys(notes) if line not in doubts]
    return InvestmentStudy(
        site, coverage.period, controller, tune_rules, search.weights, outcomes, failed, doubts, notes
    )


def _size_failed(option: str, sizes: dict[str, float], cause: Any) -> str:
    listed = ", ".join(f"{name} {size:g}" for name, size in sizes.items())
    return f"{option} was not judged at {listed}: {getattr(cause, 'message', cause)}"


def _candidates(
    site: Site, base: Site, names: Sequence[str] | None
) -> tuple[dict[str, list[Candidate]], dict[str, str], list[str]]:
    """The plants of each option; why an option has none; and notes on single sizes that make no plant."""
    if not site.option:
        raise SiteError(
            f'{site.path} has no option to judge. Add one, such as [option.larger-battery] with set = {{ "storage.'
            'battery.capacity" = 1200 } and buy = [{ name = "modules", price = 180000, life = "12 years" }].'
        )
    candidates, failed, notes = {}, {}, []
    for name in dict.fromkeys(names or site.option):
        if name not in site.option:
            raise PipelineError(f"{site.path} has no option {name!r}. {suggest(name, site.option)}")
        plants, errors = dict[str, Candidate](), []
        for sizes in combinations_of_sizes(site.option[name]):
            try:
                if candidate := make_candidate(site, base, name, sizes):
                    plants.setdefault(repr(candidate.changes), candidate)
            except SiteError as error:
                errors.append((sizes, str(error)))
        if plants:
            candidates[name] = list(plants.values())
            notes += [_size_failed(name, sizes, cause) for sizes, cause in errors]
        else:
            failed[name] = errors[0][1] if errors else "None of its sizes is larger than what the site has."
    if not candidates:
        raise SiteError(f"{site.path}: " + " ".join(f"[option.{name}]: {cause}" for name, cause in failed.items()))
    return candidates, failed, notes


def _days_in_the_log(site: Site, start: str | date | None, days_to_learn: int, workspace: Workspace) -> int:
    """Up to a year, from `start` or else after the first days, from which the forecasts learn."""
    histories = read_histories(site, workspace)
    first, last = days_in_common(site, histories, Clock.of(site, histories))
    earliest = parse_day(start) if start else first + timedelta(min(days_to_learn, (last - first).days // 2))
    return max(1, min(DAYS_A_YEAR, (last - earliest).days + 1))
