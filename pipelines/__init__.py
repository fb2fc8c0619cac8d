"""From a site file to replays, plans and studies: what the command `skerry` does, as functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipelines.engine import imports as _imports  # noqa: F401  (It notes which modules were loaded before.)

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace
    from pipelines.errors import PipelineError
    from pipelines.operation.next_step import NextStep, plan_next_step
    from pipelines.site import Site, load_site
    from pipelines.studies.calibration.study import SiteCalibration, calibrate_site
    from pipelines.studies.intervals import block_interval
    from pipelines.studies.investment.study import InvestmentStudy, study_investment
    from pipelines.studies.replay.comparison import Replay, replay_site
    from pipelines.studies.sweeps.branching import BranchingStudy, study_branching
    from pipelines.studies.sweeps.study import Study, sweep_site

__all__ = [
    "BranchingStudy",
    "InvestmentStudy",
    "NextStep",
    "PipelineError",
    "Replay",
    "Site",
    "SiteCalibration",
    "Study",
    "Workspace",
    "block_interval",
    "calibrate_site",
    "load_site",
    "plan_next_step",
    "replay_site",
    "study_branching",
    "study_investment",
    "sweep_site",
]

# Names are imported on first use, so that `skerry --help` does not wait for the solver.
_MODULES = {
    "BranchingStudy": "studies.sweeps.branching",
    "InvestmentStudy": "studies.investment.study",
    "NextStep": "operation.next_step",
    "PipelineError": "errors",
    "Replay": "studies.replay.comparison",
    "Site": "site",
    "SiteCalibration": "studies.calibration.study",
    "calibrate_site": "studies.calibration.study",
    "Study": "studies.sweeps.study",
    "Workspace": "engine.workspace",
    "block_interval": "studies.intervals",
    "load_site": "site",
    "plan_next_step": "operation.next_step",
    "replay_site": "studies.replay.comparison",
    "study_branching": "studies.sweeps.branching",
    "study_investment": "studies.investment.study",
    "sweep_site": "studies.sweeps.study",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pipelines' has no attribute {name!r}")
    return getattr(import_module(f"pipelines.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
