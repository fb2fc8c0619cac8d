"""What `daily` adds to a replay: a fan to look at, the plan for the hours after, and the files."""

from pathlib import Path

import xarray as xr

from control import final_state
from pipelines.engine.workspace import Workspace
from pipelines.output.files import write_outputs
from pipelines.planning.next_step import NextStep, plan_from
from pipelines.replay.comparison import Replay
from pipelines.replay.figures import SampleFan
from pipelines.replay.report import daily_report
from pipelines.stages.control import site_controller
from pipelines.stages.fans import Forecasts
from pipelines.stages.trees import TREES
from scenarios import unstack_trees


def finish_daily(replay: Replay, seed: int, workspace: Workspace, out: Path) -> NextStep:
    """Plan on from where the replay ended, and write the outputs."""
    scene = replay.scene
    site, period = scene.site, scene.period
    causal = [name for name in replay.results if name != "hindsight" and not site_controller(site, name).sees_future]
    planner = replay.subject if replay.subject in causal else next(iter(causal), site.plan.controller)
    state = final_state(replay.results[planner if planner in causal else replay.subject])
    plan = plan_from(site, scene.histories, planner, period.end, state, seed, workspace)
    write_outputs(
        out,
        "daily",
        summary={
            **scene.description,
            "seed": seed,
            "savings": replay.savings,
            "controllers": replay.summary,
            "plan": plan.to_dict(),
            "models": replay.models,
            "notes": replay.notes,
        },
        results=_all_results(replay).assign_attrs(site=site.name, timezone=site.timezone),
        report=daily_report(replay, _sample_fan(replay, planner, seed, workspace), plan, seed),
        tables={**{f"{name}.csv": replay.table(name) for name in replay.results}, "schedule.csv": plan.table()},
    )
    return plan


def _sample_fan(replay: Replay, name: str, seed: int, workspace: Workspace) -> SampleFan:
    """The fan at the start of the last day, which is long enough to show beside what then happened."""
    scene = replay.scene
    site, clock = scene.site, scene.period.clock
    controller = site_controller(site, name)
    origin = clock.start_of(scene.period.last_day)
    leads = max(controller.leads, site.grid.steps_in(site.plan.schedule))
    times = clock.steps(origin, origin + leads * site.step)
    fans = Forecasts(site, scene.histories, seed).fans(times[:1], leads)
    recipe = controller.tree_recipe
    drawn, *trees = workspace.compute([fans, TREES.task(fans, recipe=recipe)] if recipe else [fans])
    measured = scene.actual.mean("substep").reindex(time=times).values
    return SampleFan(name, times, drawn["power"].values[0], unstack_trees(trees[0])[0] if trees else None, measured)


def _all_results(replay: Replay) -> xr.Dataset:
    """The variables that every controller has, along the dimension `controller`."""
    runs = list(replay.results.values())
    shared = [name for name in runs[0].data_vars if all(name in run for run in runs)]
    joined = xr.concat([run[shared] for run in runs], "controller", data_vars="all", join="exact")
    return joined.assign_coords(controller=list(replay.results))
