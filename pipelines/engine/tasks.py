"""A task is a call of a stage's function, named by a digest of all that can change its result."""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import xarray as xr
from threadpoolctl import ThreadpoolController

from pipelines.engine.code import library_in_use, look_again, source_digest, source_files
from pipelines.engine.keys import digest
from pipelines.engine.plugins import Plugin, loaded
from pipelines.errors import PipelineError, is_bad_input
from pipelines.record import note

_BASE_LIBRARIES = ("numpy", "pandas", "xarray")
# Tasks share the process's controllers and its limit on threads, so a worker with threads runs one at a time.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Stage:
    """A function whose results are cached.

    `code` names the modules and packages, besides the function's own module, whose source can change a result;
    `libraries` names the distributions whose versions can.
    """

    name: str
    function: Callable[..., xr.Dataset]
    code: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()

    def last_change(self) -> float:
        """When its source was last written."""
        modules = (self.function.__module__, *self.code)
        return max(changed for module in modules for _, changed in source_files(module).values())

    def fingerprint(self) -> str:
        return digest(
            self.function.__qualname__,
            [source_digest(module) for module in (self.function.__module__, *self.code)],
            [library_in_use(library) for library in (*_BASE_LIBRARIES, *self.libraries)],
        )

    def task(
        self, *inputs: Task, bulk: int = 0, identity: object = None, plugins: tuple[Plugin, ...] = (), **settings: Any
    ) -> Task:
        """The call `function(*inputs, **settings)`, in which each task stands for its result.

        `bulk` is the size in bytes of a result that is too large to pile up in memory. `identity` stands for the
        settings in the key where they only point to the data, as a path does. `plugins` is the user's code that the
        call needs, besides that of its inputs.
        """
        named = {name: settings.pop(name) for name in list(settings) if isinstance(settings[name], Task)}
        inputs += tuple(named.values())
        for plugin in plugins:
            note("plugins", plugin.digests)
        needed = dict.fromkeys([*(plugin for task in inputs for plugin in task.call.plugins), *plugins])
        call = Call(self, self.fingerprint(), settings, tuple(named), tuple(needed))
        key = digest(call.fingerprint, [task.key for task in inputs], call.keywords, identity or settings, plugins)
        return Task(f"{self.name}-{key}", call, inputs, bulk)


@dataclass(frozen=True, eq=False)
class Failure:
    """Stands in for the result of a task that raised, and of every task that needed it."""

    message: str
    error: Exception | None = None
    """The error, if it was caused by bad input."""
    trace: str = ""

    @classmethod
    def of(cls, error: Exception) -> Failure:
        if is_bad_input(error):
            return cls(str(error), error)
        return cls(f"{type(error).__name__}: {error}", None, "".join(traceback.format_exception(error)))

    def exception(self) -> Exception:
        return self.error or RuntimeError(f"A task failed.\n{self.trace or self.message}")


Result = xr.Dataset | Failure


@lru_cache(maxsize=1)
def _thread_pools(modules_imported: int) -> ThreadpoolController:
    """Finding the pools takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


@dataclass(frozen=True, eq=False)
class Call:
    """The part of a task that travels to a worker."""

    stage: Stage
    fingerprint: str
    settings: dict[str, Any]
    keywords: tuple[str, ...]
    """The names under which the last inputs are passed."""
    plugins: tuple[Plugin, ...] = ()

    def __call__(self, *inputs: Result) -> Result:
        for result in inputs:
            if isinstance(result, Failure):
                return result
        try:
            # Sums split over threads round differently, and a result must not depend on where it was computed.
            with _ONE_AT_A_TIME, _thread_pools(len(sys.modules)).limit(limits=1), loaded(self.plugins):
                unnamed = len(inputs) - len(self.keywords)
                named = dict(zip(self.keywords, inputs[unnamed:], strict=True))
                return self.stage.function(*inputs[:unnamed], **named, **self.settings)
        except Exception as error:
            return Failure.of(error)

    def is_current(self) -> bool:
        """Whether the code is still that which the key names."""
        return self.stage.fingerprint() == self.fingerprint

    def on_another_machine(self, *inputs: Result) -> Result:
        """The call, unless its result would be cached under the name of code that did not make it."""
        look_again()
        if self.is_current():
            return self(*inputs)
        message = (
            f"A worker has other code for the stage {self.stage.name!r} than this command has. Install the same "
            "versions of Skerry and its dependencies everywhere, and restart whatever ran while the code changed."
        )
        return Failure.of(PipelineError(message))


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    key: str
    call: Call
    inputs: tuple[Task, ...]
    bulk: int
    steps: Mapping[str, int] = field(default_factory=dict)
    """By label, how often it will call `note_step`."""

    @property
    def stage(self) -> str:
        return self.call.stage.name

    def __repr__(self) -> str:
        return f"<Task {self.key}>"
