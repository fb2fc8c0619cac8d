"""The staged search over a site's options.

1. The plant's rule is tuned for the middle size of each option that has ranges. Every size is replayed at those levels.
2. The best few sizes are its finalists. An option without ranges, and the site as it is, are finalists from the start.
3. Each finalist gets a rule tuned for itself, and is replayed under that rule and under the controller.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import xarray as xr

from pipelines.engine.tasks import Failure
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.site.document import join_key
from pipelines.site.investment import EconomicsTable
from pipelines.studies.investment.appraisal import Appraisal, Control, Lifetime, capacity_lost, load_factors, weighted
from pipelines.studies.investment.candidates import Candidate, resized_store
from pipelines.studies.investment.replays import LoggedDays, PlantRun
from pipelines.studies.seasons import SeasonalWeights


@dataclass(eq=False)
class SizeTrial:
    """What is known of a candidate so far."""

    candidate: Candidate
    under_rule: Appraisal | None = None
    under_controller: Appraisal | None = None
    """Only for a finalist. It is `under_rule` if the controller is a rule."""
    failure: Failure | None = field(default=None, repr=False)

    @property
    def lead(self) -> float:
        """By which the trials of one stage are ranked."""
        appraisal = self.under_controller or self.under_rule
        return appraisal.net_present_value.mean if appraisal and not self.failure else -np.inf


class Search:
    """`rules` are those of which the plant would keep the best. Without a `controller`, they alone are run."""

    def __init__(
        self,
        logged: LoggedDays,
        economics: EconomicsTable,
        rules: Sequence[str],
        controller: Control | None,
        tune: bool,
    ) -> None:
        self._logged, self._economics, self._rules, self._controller = logged, economics, rules, controller
        self._tune = tune
        self.weights = SeasonalWeights(logged.dates)

    def run(self, base: Candidate, options: Sequence[Sequence[Candidate]], finalists: int) -> list[list[SizeTrial]]:
        """The trials of the site as it is and of each option."""
        trials = [[SizeTrial(candidate) for candidate in candidates] for candidates in ([base], *options)]
        ranges = [sizes for sizes in trials if len(sizes) > finalists]
        tuned = self._tuned([trials[0][0], *(sizes[len(sizes) // 2] for sizes in ranges)])
        (as_it_is,) = self._lifetimes(trials[0], tuned[:1])
        if as_it_is is None:
            raise (trials[0][0].failure or Failure("")).exception()
        screened = [trial for sizes in ranges for trial in sizes]
        levels = [rules for sizes, rules in zip(ranges, tuned[1:], strict=True) for _ in sizes]
        self._judge_under_rule(screened, levels, as_it_is)

        best = [sorted(sizes, key=lambda trial: -trial.lead)[:finalists] for sizes in trials[1:]]
        chosen = [trial for sizes in best for trial in sizes if not trial.failure]
        self._judge_under_rule(chosen, self._tuned(chosen), as_it_is)
        trials[0][0].under_rule = Appraisal(as_it_is, as_it_is)
        self._judge_under_controller([trials[0][0], *(trial for trial in chosen if not trial.failure)])
        return trials

    def _tuned(self, trials: Sequence[SizeTrial]) -> list[list[Control]]:
        """For each trial, the rules to choose from. What stops a rule's tuning also stops its replay, and says why."""
        wanted = list(product((trial.candidate.site for trial in trials), self._rules))
        found = self._logged.tune(wanted) if self._tune else [None] * len(wanted)
        controls = [
            each if isinstance(each, Control) else Control(rule, {})
            for each, (_, rule) in zip(found, wanted, strict=True)
        ]
        return [controls[first : first + len(self._rules)] for first in range(0, len(controls), len(self._rules))]

    def _judge_under_rule(self, trials: Sequence[SizeTrial], rules: Sequence[list[Control]], base: Lifetime) -> None:
        for trial, lifetime in zip(trials, self._lifetimes(trials, rules), strict=True):
            if lifetime:
                trial.under_rule = self._appraised(trial, lifetime, base)

    def _judge_under_controller(self, trials: Sequence[SizeTrial]) -> None:
        """The first trial is the site as it is."""
        if self._controller is None:
            for trial in trials:
                trial.under_controller = trial.under_rule
            return
        control, base = self._controller, None
        replayed = self._replay(trials, [[PlantRun(trial.candidate.site, control)] for trial in trials])
        for trial, days in zip(trials, replayed, strict=True):
            if days and trial.under_rule:
                own = Lifetime(
                    trial.candidate, control, days[0], trial.under_rule.own.later, self.weights, self._economics
                )
                trial.under_controller = self._appraised(trial, own, base := base or own)
            elif base is None and trial.failure:
                raise trial.failure.exception()

    def _lifetimes(self, trials: Sequence[SizeTrial], rules: Sequence[list[Control]]) -> list[Lifetime | None]:
        """Each trial under the best of its rules, or None if it has failed."""
        runs = [
            [PlantRun(trial.candidate.site, rule) for rule in own] for trial, own in zip(trials, rules, strict=True)
        ]
        kept = {
            trial: min(zip(own, days, strict=True), key=lambda pair: self._yearly_cost(pair[1]))
            for trial, own, days in zip(trials, rules, self._replay(trials, runs), strict=True)
            if days
        }
        loads = load_factors(self._economics)
        runs = [
            [PlantRun(plant, rule, load) for plant in _new_and_faded(trial.candidate) for load in loads]
            for trial, (rule, _) in kept.items()
        ]
        lifetimes = {}
        for (trial, (rule, first)), days in zip(kept.items(), self._replay(list(kept), runs), strict=True):
            if days:
                later = self._change_from(first, days, loads)
                lifetimes[trial] = Lifetime(trial.candidate, rule, first, later, self.weights, self._economics)
        return [lifetimes.get(trial) for trial in trials]

    def _replay(self, trials: Sequence[SizeTrial], runs: Sequence[list[PlantRun]]) -> list[list[xr.Dataset]]:
        """The days of each trial's runs, or none if one of them fails."""
        done, replayed = iter(self._logged.replay([run for own in runs for run in own])), []
        for trial, own in zip(trials, runs, strict=True):
            results = [next(done) for _ in own]
            trial.failure = next((each for each in results if isinstance(each, Failure)), trial.failure)
            replayed.append([each for each in results if not isinstance(each, Failure) and not trial.failure])
        return replayed

    def _yearly_cost(self, days: xr.Dataset) -> float:
        return float(self.weights.by_day @ (days["operating_cost"] + days["lost_load_cost"]).values)

    def _change_from(self, first: xr.Dataset, days: list[xr.Dataset], loads: list[float]) -> xr.Dataset:
        """The yearly totals along `faded` and `load`, less those of the first year."""
        changes = [weighted(each - first, self.weights.by_day) for each in days]
        rows = [xr.concat(changes[at : at + len(loads)], "load") for at in range(0, len(changes), len(loads))]
        return xr.concat(rows, "faded").assign_coords(load=loads, faded=np.arange(float(len(rows))))

    @staticmethod
    def _appraised(trial: SizeTrial, own: Lifetime, base: Lifetime) -> Appraisal | None:
        appraisal = Appraisal(own, base)
        try:
            _ = appraisal.returns
        except PipelineError as error:
            trial.failure = Failure.of(error)
            return None
        return appraisal


def _new_and_faded(candidate: Candidate) -> list[Site]:
    """The plant as it is bought and, if its storage fades, with all that storage worn out."""
    plant, changes = candidate.site, dict[tuple[str, ...], object]()
    for name, lost in capacity_lost(candidate.assets).items():
        changes |= resized_store(plant, name, max(1 - lost / plant.storage[name].full_energy, 0.1))
    return [plant, plant.with_keys({join_key(key): to for key, to in changes.items()})] if changes else [plant]
