"""What the case studies share: their sites and their claims."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from control import summarise
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import Site, load_site
from pipelines.stages.history import read_histories
from pipelines.stages.period import Clock, choose_period, days_in_common
from pipelines.studies.replay.inputs import ReplayInputs

YEAR = 364  # whole weeks, so that four periods begin on one day of the week
LEARNING_DAYS = 21


class Claim(NamedTuple):
    """`claim` states what `holds` tests; `paper` and `measured` are the figures behind it.

    `holds` is None if the period cannot test the claim, as when neither of two controllers ever starts a generator.
    """

    claim: str
    paper: str
    measured: str
    holds: bool | None


@dataclass(frozen=True, eq=False)
class Findings:
    inputs: ReplayInputs
    claims: list[Claim]
    runs: Mapping[str, xr.Dataset]
    forecasts: Mapping[str, xr.Dataset] = field(default_factory=dict)
    """By series, the scores of its forecasts, for a paper that has claims on those."""

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        return figures_of(self.inputs, self.runs)


def paper_site(name: str, changes: Mapping[str, Any] | None = None) -> Site:
    """A paper's plant on the built-in measurements, or on those that `changes` name."""
    site = load_site(Path(__file__).parent / "sites" / f"{name}.toml")
    return site.changed(changes) if changes else site


def inputs_of(
    name: str, days: int, workspace: Workspace, earlier: int = 0, changes: Mapping[str, Any] | None = None
) -> ReplayInputs:
    """The last days of the measurements, but for the one that the horizon of the last step looks into.

    With `earlier`, the period lies so many days before those, or up to `LEARNING_DAYS` more to avoid a gap.
    """
    site = paper_site(name, changes)
    latest = ReplayInputs.of(site, None, days + 1, workspace)
    for further in range(LEARNING_DAYS):
        with suppress(PipelineError):
            start = latest.period.first_day - timedelta(days=earlier + further)
            return latest.over(replace(choose_period(site, latest.histories, start, days + 1), days=days))
    raise PipelineError(
        f"The measurements have no {days + 1} whole days in a row about {earlier} days before their end. Choose fewer "
        "--periods or --days."
    )


def days_at_hand(site: Site, workspace: Workspace) -> int:
    """How many of the last days the periods may be spread over: a year, unless the measurements are shorter."""
    histories = read_histories(site, workspace)
    first, last = days_in_common(site, histories, Clock.of(site, histories))
    return min((last - first).days, YEAR)


def days_earlier(periods: int, days: int, span: int = YEAR) -> list[int]:
    """Where periods lie that are spread evenly over a span of days, the latest first."""
    spacing = span // periods
    if periods > 1 and days + LEARNING_DAYS > spacing:
        raise PipelineError(
            f"{periods} periods of {days} days do not fit into {span} days of measurements, which must begin with "
            f"{LEARNING_DAYS} days for the forecasts to learn from. Choose fewer --periods or --days."
        )
    return [number * spacing for number in range(periods)]


def tally(periods: Sequence[Findings]) -> list[dict[str, Any]]:
    """Each claim as tested on the first period, with the number of periods that test it and on which it holds."""
    claims = []
    for tests in zip(*(findings.claims for findings in periods), strict=True):
        each = [
            {"measured": test.measured, "holds": None if test.holds is None else bool(test.holds)} for test in tests
        ]
        counts = {
            "periods_held": sum(test["holds"] is True for test in each),
            "periods_tested": sum(test["holds"] is not None for test in each),
        }
        claims.append(tests[0]._asdict() | each[0] | counts | {"by_period": each})
    return claims


def if_any(holds: bool, *figures: float) -> bool | None:
    """Whether a claim holds, or None if the figures that it compares are all zero."""
    return holds if any(abs(figure) > 1e-6 for figure in figures) else None


def figures_of(inputs: ReplayInputs, runs: Mapping[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    return {label: summarise(inputs.site.grid, results) for label, results in runs.items()}


def change(value: float, reference: float) -> str:
    return f"{100 * (value / reference - 1):+z.1f} %" if reference else f"{value:.3g} against 0"


def step_means(inputs: ReplayInputs) -> xr.DataArray:
    """The measured power (time, series), from the period's start to as far as a horizon can reach."""
    steps = len(inputs.period.times) + (inputs.site.control.horizon or 0)
    return inputs.actual[:steps].reduce(np.mean, "substep")
