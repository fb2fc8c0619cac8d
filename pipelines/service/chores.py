"""Slow work, each piece in a process of its own beside the loop: reading files, downloading weather, and fitting."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from pipelines.engine.tasks import Failure, Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.service.history import Past, read_past
from pipelines.service.journal.reader import LATEST
from pipelines.site import Site
from pipelines.stages.control import site_controller
from pipelines.stages.fans import refuse_foresight


@dataclass(frozen=True)
class Folders:
    data: Path
    cache: Path | None
    cache_gigabytes: float

    def workspace(self) -> Workspace:
        return Workspace(self.cache, cache_gigabytes=self.cache_gigabytes)


class Wants(NamedTuple):
    """What a controller asks for. Unlike the controller itself, this can leave its process."""

    leads: int
    wants_history: bool


class Loaded(NamedTuple):
    past: Past
    wants: Wants
    download_failure: str | None


def load(site: Site, folders: Folders, download: bool, until: int = LATEST) -> Loaded:
    """All that must succeed before a site is taken up."""
    name, failure = site.plan.controller, None
    if name == "hindsight" or (controller := site_controller(site, name)).sees_future:
        raise PipelineError(f"{site.path}: plan.controller is {name}, which needs to know the future. Choose another.")
    refuse_foresight(site)
    wants = Wants(controller.leads, getattr(controller, "wants_history", False))
    if download and site.forecast.open_meteo:
        from pipelines.downloads.update import update_weather

        try:
            update_weather(site)
        except (PipelineError, OSError) as error:
            failure = str(error)
    return Loaded(read_past(site, folders.workspace(), folders.data, until), wants, failure)


def fit(tasks: Sequence[Task], folders: Folders) -> list[xr.Dataset | str]:
    """Each model, or why there is none."""
    return [each.message if isinstance(each, Failure) else each for each in folders.workspace().attempt(tasks)]
