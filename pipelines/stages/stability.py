"""The stage that decides one situation from several fans, and tries each decision on paths that no tree has seen."""

from dataclasses import replace

import numpy as np
import xarray as xr

from control import ControlSettings, Decision, Microgrid, Outlook, State, make_controller, run_plant
from pipelines.engine.tasks import Stage
from pipelines.stages.control import CONTROL_CODE, CONTROL_LIBRARIES, live_controller
from pipelines.stages.packing import paths_of

TRIAL_PATHS = 24
TRIAL_STEPS = 4


def _assess(
    fresh: xr.Dataset, *fans: xr.Dataset, name: str, grid: Microgrid, settings: ControlSettings, state: State
) -> xr.Dataset:
    """For each fan: the tree's size, its distance from that fan and from the fresh one, and both costs."""
    controller, unseen = live_controller(name, grid, settings), paths_of(fresh)[0]
    assert controller.tree_recipe is not None
    # Paths from all over the range of net load stand for the fan better than the first few would.
    order = np.argsort((unseen[:, :TRIAL_STEPS] @ grid.net_load_signs).sum(axis=1), kind="stable")
    trials = unseen[np.unique(order[((np.arange(TRIAL_PATHS) + 0.5) / TRIAL_PATHS * len(order)).astype(int)])]
    rows, commitments = [], []
    for fan in (paths_of(each)[0] for each in fans):
        tree = controller.tree_recipe.build(fan)
        decision = controller.decide(state, Outlook(fan, tree))
        if decision.policy is None:
            rule = make_controller("load-following", grid, settings)
            decision = replace(decision, policy=rule.decide(state, Outlook(fan)).policy)
        commitments.append([decision.on[unit] for unit in grid.generators])
        rows.append(
            {
                "nodes": len(tree),
                "distance_in_sample": tree.distances_from(fan).mean(),
                "distance_out_of_sample": tree.distances_from(unseen).mean(),
                "cost_in_sample": decision.plan.objective if decision.plan else np.nan,
                "cost_out_of_sample": np.mean([_cost(grid, state, decision, path[:TRIAL_STEPS]) for path in trials]),
            }
        )
    variables = {key: ("fan", [float(row[key]) for row in rows]) for key in rows[0]}
    return xr.Dataset(variables | {"agreement": max(map(commitments.count, commitments)) / len(fans)})


def _cost(grid: Microgrid, start: State, decision: Decision, path: np.ndarray) -> float:
    """The adjusted cost of a path on the plant: first under the decision, then as its controller expects to go on."""
    assert decision.policy is not None
    state, cost = start, 0.0
    for lead, values in enumerate(path):
        outcome = run_plant(grid, state, decision.policy(state, path[:lead]) if lead else decision, values)
        state = outcome.state
        cost += outcome.operating_cost + grid.lost_load_price * grid.hours * outcome.unserved
    return cost + grid.energy_price * (sum(start.energy.values()) - sum(state.energy.values()))


STABILITY = Stage("stability", _assess, (*CONTROL_CODE, "pipelines.stages.control"), CONTROL_LIBRARIES)
