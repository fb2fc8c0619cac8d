"""What `daily` adds to a replay: a fan to look at, and the state from which it plans the hours after."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from control import State, final_state
from control.loop.gauges import as_gauged
from pipelines.engine.workspace import Workspace
from pipelines.stages.control import site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.misreading import gauges_of
from pipelines.stages.packing import paths_of
from pipelines.stages.trees import tree_task
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.comparison import Replay
from scenarios import ScenarioTree, unstack_trees


class SampleFan(NamedTuple):
    controller: str
    times: pd.DatetimeIndex
    paths: np.ndarray
    tree: ScenarioTree | None
    measured: np.ndarray


def handover(replay: Replay) -> tuple[str, State]:
    """The controller that plans on from where the replay ended, and the state there."""
    site = replay.site
    controllers = [name for name in replay.results if name not in ("hindsight", AS_OPERATED)]
    causal = [name for name in controllers if not site_controller(site, name).sees_future]
    planner = replay.subject if replay.subject in causal else next(iter(causal), site.plan.controller)
    state = final_state(replay.results[planner if planner in causal else replay.subject])
    return planner, as_gauged(state, gauges_of(replay.inputs.described, site))


def sample_fan(replay: Replay, name: str, seed: int, workspace: Workspace) -> SampleFan:
    """The fan at the start of the last day, which is long enough to show beside what then happened."""
    inputs = replay.inputs
    site, clock = inputs.site, inputs.period.clock
    controller = site_controller(site, name)
    origin = clock.start_of(inputs.period.last_day)
    leads = max(controller.leads, site.grid.steps_in(site.plan.schedule))
    times = clock.steps(origin, origin + leads * site.step)
    fans = Forecasts(site, inputs.histories, seed).with_station(inputs.station).fans(times[:1], leads)
    reduced = tree_task(fans, controller.tree_recipe)
    drawn, *trees = workspace.compute([fans, reduced] if reduced else [fans])
    measured = inputs.actual.mean("substep").reindex(time=times).values
    return SampleFan(name, times, paths_of(drawn)[0], unstack_trees(trees[0])[0] if trees else None, measured)
