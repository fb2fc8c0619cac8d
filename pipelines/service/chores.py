"""Slow work, each piece in a process of its own beside the loop: reading files, downloading weather, and fitting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from pipelines.engine.tasks import Failure, Task
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.service.history import Past, read_past
from pipelines.service.journal import LATEST
from pipelines.service.workers import Worker
from pipelines.site import Site
from pipelines.stages.control import site_controller
from pipelines.stages.fans import refuse_foresight

LONGEST_SECONDS = 1800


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
    controller: Any
    """Its `Wants`."""
    download_failure: str | None


class Chore:
    """One call. `done` is called when it has ended."""

    def __init__(self, done: Callable[[], None], function: Callable[..., Any], *arguments: Any) -> None:
        self._worker = Worker(done, background=True)
        self._future = self._worker.submit(function, *arguments)

    def is_over(self) -> bool:
        if self._worker.busy_seconds > LONGEST_SECONDS:
            self._worker.kill()
        return self._future.done()

    def result(self) -> Any:
        """Wait for it. Raises `WorkerError`."""
        try:
            return self._future.result(LONGEST_SECONDS)
        except TimeoutError:
            self._worker.kill()
            return self._future.result()
        finally:
            self.close()

    def kill(self) -> None:
        """From another thread than the one that waits for the result."""
        self._worker.kill()

    def close(self) -> None:
        self._worker.close()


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
