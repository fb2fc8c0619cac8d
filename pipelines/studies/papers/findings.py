"""What the case studies share: their sites and their claims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from control import summarise
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import load_site
from pipelines.studies.replay.inputs import ReplayInputs

YEAR = 364  # whole weeks, so that four periods begin on one day of the week
LEARNING_DAYS = 21


class Claim(NamedTuple):
    """`claim` states what `holds` tests; `paper` and `measured` are the figures behind it."""

    claim: str
    paper: str
    measured: str
    holds: bool


@dataclass(frozen=True, eq=False)
class Findings:
    inputs: ReplayInputs
    claims: list[Claim]
    runs: Mapping[str, xr.Dataset]

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        return figures_of(self.inputs, self.runs)


def inputs_of(name: str, days: int, workspace: Workspace, earlier: int = 0) -> ReplayInputs:
    """The last days of the measurements, but for the one that the horizon of the last step looks into.

    With `earlier`, the period lies so many days before those.
    """
    site = load_site(Path(__file__).parent / "sites" / f"{name}.toml")
    latest = ReplayInputs.of(site, None, days + 1, workspace).period.first_day
    return ReplayInputs.of(site, latest - timedelta(days=earlier), days, workspace)


def days_earlier(periods: int, days: int) -> list[int]:
    """Where periods lie that are spread evenly over the year, the latest first."""
    spacing = YEAR // periods
    if periods > 1 and days + LEARNING_DAYS > spacing:
        raise PipelineError(
            f"{periods} periods of {days} days do not fit into the built-in year, which must begin with "
            f"{LEARNING_DAYS} days for the forecasts to learn from. Choose fewer --periods or --days."
        )
    return [number * spacing for number in range(periods)]


def tally(periods: Sequence[Findings]) -> list[dict[str, Any]]:
    """Each claim as tested on the first period, with the number of periods on which it holds."""
    return [
        {
            **tests[0]._asdict(),
            "holds": bool(tests[0].holds),
            "periods_held": sum(bool(test.holds) for test in tests),
            "periods_tested": len(tests),
            "by_period": [{"measured": test.measured, "holds": bool(test.holds)} for test in tests],
        }
        for tests in zip(*(findings.claims for findings in periods), strict=True)
    ]


def figures_of(inputs: ReplayInputs, runs: Mapping[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    return {label: summarise(inputs.site.grid, results) for label, results in runs.items()}


def change(value: float, reference: float) -> str:
    return f"{100 * (value / reference - 1):+z.1f} %" if reference else f"{value:.3g} against 0"


def step_means(inputs: ReplayInputs) -> xr.DataArray:
    """The measured power (time, series), from the period's start to as far as a horizon can reach."""
    steps = len(inputs.period.times) + (inputs.site.control.horizon or 0)
    return inputs.actual[:steps].reduce(np.mean, "substep")
