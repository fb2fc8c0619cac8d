"""How much a tree's results depend on the draws that it was built from (after Kaut and Wallace 2007)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from control import Microgrid, State
from pipelines.engine.tasks import Failure
from pipelines.engine.workspace import Workspace
from pipelines.site import Site
from pipelines.stages.control import site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.plugins import controller_plugins
from pipelines.stages.stability import STABILITY, TRIAL_STEPS
from pipelines.studies.replay.inputs import ReplayInputs

# A situation is a time of the period with the stores this full. Decisions are hardest where they are low.
SHARES_STORED = (0.1, 0.5, 0.2, 0.9, 0.05, 0.3)
FANS = 4
_GOLDEN = (5**0.5 - 1) / 2


def assess_stability(
    inputs: ReplayInputs, variants: Sequence[Site], controller: str, seed: int, workspace: Workspace
) -> list[dict[str, Any] | Failure]:
    """The figures of each variant of the site. All see the same situations and fans."""
    times, grid = inputs.period.times, inputs.site.grid
    # Even steps through whole days would all fall on the same hours.
    origins = times[np.sort((np.arange(1, len(SHARES_STORED) + 1) * _GOLDEN % 1 * len(times)).astype(int))]
    built = [site_controller(variant, controller) for variant in variants]
    leads = max(TRIAL_STEPS, *(each.leads for each in built))
    draws = [Forecasts(inputs.site, inputs.histories, seed + offset) for offset in range(FANS + 1)]
    fans = [[forecasts.fans(origins[[place]], leads) for forecasts in draws] for place in range(len(origins))]
    tasks = [
        STABILITY.task(
            *of_origin,
            name=controller,
            grid=grid,
            settings=variant.control,
            state=_state(grid, share),
            plugins=controller_plugins(controller, own.tree_recipe),
        )
        for variant, own in zip(variants, built, strict=True)
        for of_origin, share in zip(fans, SHARES_STORED, strict=True)
    ]
    results = workspace.attempt(tasks)
    figures: list[dict[str, Any] | Failure] = []
    for first in range(0, len(results), len(origins)):
        own_results = results[first : first + len(origins)]
        failure = next((result for result in own_results if isinstance(result, Failure)), None)
        figures.append(failure or _figures([result for result in own_results if isinstance(result, xr.Dataset)]))
    return figures


def _state(grid: Microgrid, share: float) -> State:
    energy = {
        name: unit.min_energy + share * (unit.max_energy - unit.min_energy) for name, unit in grid.storage.items()
    }
    return replace(State.initial(grid), energy=energy)


def _figures(situations: list[xr.Dataset]) -> dict[str, Any]:
    values = {str(key): np.array([situation[key].values for situation in situations]) for key in situations[0]}
    figures = {key: float(table.mean()) for key, table in values.items()}
    spreads = {
        f"spread_{sample}": float(np.sqrt(values[f"cost_{sample}"].var(axis=1, ddof=1).mean()))
        for sample in ("in_sample", "out_of_sample")
    }
    return figures | spreads
