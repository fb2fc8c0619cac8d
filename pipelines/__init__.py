"""From a site file to replays, plans and studies: what the command `skerry` does, as functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace
    from pipelines.errors import PipelineError
    from pipelines.planning.next_step import NextStep, plan_next_step
    from pipelines.replay.comparison import Replay, replay_site
    from pipelines.site import Site, load_site
    from pipelines.studies.study import Study, sweep_site

__all__ = [
    "NextStep",
    "PipelineError",
    "Replay",
    "Site",
    "Study",
    "Workspace",
    "load_site",
    "plan_next_step",
    "replay_site",
    "sweep_site",
]

# Names are imported on first use, so that `skerry --help` does not wait for the solver.
_MODULES = {
    "NextStep": "planning.next_step",
    "PipelineError": "errors",
    "Replay": "replay.comparison",
    "Site": "site",
    "Study": "studies.study",
    "Workspace": "engine.workspace",
    "load_site": "site",
    "plan_next_step": "planning.next_step",
    "replay_site": "replay.comparison",
    "sweep_site": "studies.study",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pipelines' has no attribute {name!r}")
    return getattr(import_module(f"pipelines.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
