"""Tune the rules on the very period on which they are compared, which is the hardest test for another controller."""

import json
from collections.abc import Sequence
from typing import Any

from pipelines.engine.workspace import Workspace
from pipelines.stages.fans import Forecasts
from pipelines.stages.tuning import tuning_task
from pipelines.studies.replay.inputs import ReplayInputs


def tune_rules(
    stretches: Sequence[ReplayInputs], rules: Sequence[str], forecasts: Forecasts, workspace: Workspace
) -> dict[str, dict[str, Any]]:
    """By rule, the keys of `[control]` with which it costs least over all the stretches."""
    site, meters, periods = (
        stretches[0].site,
        stretches[0].meters,
        [(inputs.period, inputs.actual) for inputs in stretches],
    )
    found = workspace.compute([tuning_task(site, name, periods, forecasts, meters) for name in rules])
    return {name: json.loads(result.attrs["keys"]) for name, result in zip(rules, found, strict=True)}
