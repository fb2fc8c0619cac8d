"""The stage that joins the blocks of a replay and works out its figures."""

import json
import re
from collections import Counter
from collections.abc import Sequence

import xarray as xr

from control import Microgrid, summarise
from pipelines.engine.tasks import Stage

_COUNTED_NOTE = re.compile(r"(?P<series>.*): at (?P<count>\d+) of \d+ origins, (?P<reason>.*)")


def joined_blocks(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    return xr.concat(blocks, "time", data_vars="minimal", coords="minimal", compat="override", join="override")


def _evaluate(*blocks: xr.Dataset, grid: Microgrid) -> xr.Dataset:
    """The whole replay. Its attributes `summary`, `models` and `notes` are JSON."""
    results = joined_blocks(blocks)
    summary = summarise(grid, results)
    if "nodes" in results:
        summary |= {name: float(results[name].mean()) for name in ("nodes", "fan_distance")}
    models = [model for block in blocks for model in json.loads(block.attrs.get("models", "[]"))]
    return results.assign_attrs(
        summary=json.dumps(summary),
        models=json.dumps(list({(model["series"], model["until"]): model for model in models}.values())),
        notes=json.dumps(_merged_notes(blocks, results.sizes["time"] // grid.dispatches)),
    )


def _merged_notes(blocks: Sequence[xr.Dataset], steps: int) -> list[str]:
    """Add up what the forecasts of each block said was missing."""
    counts: Counter[tuple[str, str]] = Counter()
    others: dict[str, None] = {}
    for line in (line for block in blocks for line in block.attrs.get("notes", "").splitlines()):
        if match := _COUNTED_NOTE.fullmatch(line):
            counts[match["series"], match["reason"]] += int(match["count"])
        else:
            others[line] = None
    return [*(f"{series}: at {count} of {steps} steps, {why}" for (series, why), count in counts.items()), *others]


EVALUATION = Stage("evaluation", _evaluate, ("control",))
