"""The fitted models in use. While a refit runs, forecasts go on from the model before it."""

import pickle
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from io import BytesIO
from typing import IO, Any, NamedTuple

import pandas as pd

from forecast.models import TRAINING_WINDOW
from pipelines.engine.tasks import Call
from pipelines.operation.reasons import Reason
from pipelines.service import chores
from pipelines.service.history import Past
from pipelines.service.workers import Chore, WorkerError
from pipelines.site import Site
from pipelines.stages.fans import Forecasts

RETRY_SECONDS = 3600
_NO_READINGS = (
    f"It has no readings from the {TRAINING_WINDOW.days} days before today. It needs a recent export, or "
    "about two weeks of the service's own readings."
)


class Fit(NamedTuple):
    key: str
    until: pd.Timestamp
    settings: object
    """What the site file said of the series."""


class Shelved:
    """An object that this process only hands on, kept in a nameless file. It arrives in another process as itself."""

    def __init__(self, content: object) -> None:
        self._file: IO[bytes] = BytesIO(pickle.dumps(content, pickle.HIGHEST_PROTOCOL))
        with suppress(OSError), ExitStack() as stack:  # Without room on the disk, it stays in memory.
            on_disk = stack.enter_context(tempfile.TemporaryFile())
            on_disk.write(self._bytes())
            on_disk.flush()
            weakref.finalize(self, stack.pop_all().close)
            self._file = on_disk

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._bytes(),)

    def _bytes(self) -> bytes:
        self._file.seek(0)
        return self._file.read()


class Draw(NamedTuple):
    """`call(*models)` draws the fan, in the process that this is sent to."""

    call: Call
    models: list[Shelved]


class Models:
    def __init__(self, folders: chores.Folders, seed: int, wake: Callable[[], None]) -> None:
        self._folders, self._seed, self._wake = folders, seed, wake
        self._held: dict[str, tuple[Fit, Shelved]] = {}
        self._failed: dict[str, tuple[Fit, str, float]] = {}
        self._chore: Chore | None = None
        self._fitting: dict[str, Fit] = {}

    def draw(self, past: Past, origin: pd.Timestamp, leads: int, *, wait: bool) -> Draw | None:
        """How to draw the fan from the origin; None if a series has no model yet. It starts any fit that is due."""
        site, origins = past.site, pd.DatetimeIndex([origin])
        forecasts = Forecasts(site, past.histories, self._seed)
        fans = forecasts.fans(origins, leads)
        tasks = dict(zip(site.series, fans.inputs, strict=True))
        due = {
            name: Fit(task.key, forecasts.refit_due(name, origin), _settings(site, name))
            for name, task in tasks.items()
        }
        self._held = {
            name: held
            for name, held in self._held.items()
            if name in due and held[0].settings == due[name].settings and held[0].until <= origin
        }
        self._failed = {name: failed for name, failed in self._failed.items() if name in due}
        for name, fit in due.items():
            if name not in self._held and past.histories.has_history(name) and not _has_readings(past, name, fit.until):
                self._failed[name] = fit, _NO_READINGS, time.monotonic()
        wanted = {name: fit for name, fit in due.items() if self._is_wanted(name, fit)}
        if wanted and self._chore is None:
            self._fitting = wanted
            self._chore = Chore(self._wake, chores.fit, [tasks[name] for name in wanted], self._folders)
        if wait:
            self.collect(wait=True)
        if any(name not in self._held for name in due):
            return None
        older = {name: fit.until for name, (fit, _) in self._held.items() if fit.until != due[name].until}
        if older:
            fans = Forecasts(site, past.histories, self._seed, older).fans(origins, leads)
        return Draw(fans.call, [self._held[name][1] for name in due])

    def collect(self, *, wait: bool = False) -> bool:
        """Take up the fits that have finished. Returns whether there were any."""
        if (chore := self._chore) is None or not (wait or chore.is_over()):
            return False
        try:
            results = chore.result()
        except WorkerError as error:
            results = [str(error)] * len(self._fitting)
        self._chore = None
        for (name, fit), result in zip(self._fitting.items(), results, strict=True):
            if isinstance(result, str):
                self._failed[name] = fit, result, time.monotonic()
            else:
                self._held[name] = fit, Shelved(result)
                self._failed.pop(name, None)
        return True

    def failures(self) -> Iterator[Reason]:
        for name, (_, message, _) in self._failed.items():
            instead = " Its last model stays in use." if name in self._held else ""
            yield Reason("fit_failed", f"No new model could be fitted for {name}. {message}{instead}")

    def close(self) -> None:
        if chore := self._chore:
            chore.close()

    def _is_wanted(self, name: str, fit: Fit) -> bool:
        if name in self._held and self._held[name][0] == fit:
            return False
        failed, _, when = self._failed.get(name, (None, "", 0.0))
        return failed != fit or time.monotonic() - when > RETRY_SECONDS


def _settings(site: Site, name: str) -> object:
    return site.step, site.spec(name), site.method_of(name), site.weather_sources(name)


def _has_readings(past: Past, name: str, until: pd.Timestamp) -> bool:
    window = slice(until - TRAINING_WINDOW, until - past.site.step)
    return bool(past.histories.series[name]["value"].sel(time=window).count())
