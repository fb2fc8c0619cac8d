"""Tune the rules on the very period on which they are compared, which is the hardest test for another controller."""

import json
from collections.abc import Sequence
from typing import Any

from pipelines.engine.tasks import Task
from pipelines.engine.workspace import Workspace
from pipelines.stages.fans import Forecasts
from pipelines.stages.tuning import tuning_task
from pipelines.studies.replay.inputs import ReplayInputs


def tune_rules(
    stretches: Sequence[ReplayInputs], rules: Sequence[str], forecasts: Forecasts, workspace: Workspace
) -> dict[str, dict[str, Any]]:
    """By rule, the keys of `[control]` with which it costs least over all the stretches."""
    found = workspace.compute([rule_tuning_task(stretches, name, forecasts) for name in rules])
    return {name: json.loads(result.attrs["keys"]) for name, result in zip(rules, found, strict=True)}


def rule_tuning_task(stretches: Sequence[ReplayInputs], rule: str, forecasts: Forecasts) -> Task:
    """The task whose attribute `keys` has the rule's best keys as JSON. It is tuned on the plant that it is told of."""
    periods = [(each.period, each.actual, each.meters, forecasts.with_station(each.station)) for each in stretches]
    return tuning_task(stretches[0].told or stretches[0].site, rule, periods)
