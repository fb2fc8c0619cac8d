"""Work in another process, where it can hang or crash without harm to the service."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from pipelines.engine.memory import favour_level_memory, favour_speed, return_freed_memory
from pipelines.engine.runners import start_quiet_resource_tracker
from pipelines.engine.tasks import Failure

WATCH_SECONDS = 0.25
MAX_EXCUSED_SECONDS = 600
LONGEST_CHORE_SECONDS = 1800
# Functions of importlib and Numba: an import; the loading or compiling of a kernel; and its compiling.
_IMPORTS, _PREPARES, _COMPILES = "_find_and_load", "_compile_for_args", "compile_extra"

_waiting = ctypes.c_bool(False)


class WorkerError(Exception):
    """A call raised, or its process ended. The message is for the operator, and `trace` for the log."""

    def __init__(self, message: str, trace: str = "") -> None:
        super().__init__(message)
        self.trace = trace


class Worker:
    """A process that runs one function at a time. `done` is called after each."""

    def __init__(self, done: Callable[[], None], *, background: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        start_quiet_resource_tracker()
        self._waiting = context.RawValue(ctypes.c_bool, False)
        self._excused = context.RawValue(ctypes.c_double, 0.0)
        self._pipe, theirs = context.Pipe()
        self._compiling = context.RawValue(ctypes.c_double, 0.0)
        arguments = theirs, self._waiting, self._excused, self._compiling, background
        self._process = context.Process(target=_work, args=arguments, daemon=True)
        self._process.start()
        theirs.close()
        self._caller = ThreadPoolExecutor(1, "skerry-worker")
        self._done = done
        self._last: Future[Any] | None = None
        self._began = self._excused_before = 0.0
        self._called: set[object] = set()
        self.is_first_call = True
        """Whether the last call was the first of its function, which has more to set up than later ones."""

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    @property
    def busy_seconds(self) -> float:
        """For how long the present call has run; zero if there is none."""
        return 0.0 if self._last is None or self._last.done() else time.monotonic() - self._began + 1e-9

    @property
    def working_seconds(self) -> float:
        """Of those, the seconds in which the process did not show that it was importing or compiling."""
        return max(self.busy_seconds - min(self._excused.value - self._excused_before, MAX_EXCUSED_SECONDS), 0.0)

    @property
    def compiling_seconds(self) -> float:
        """How long the process has spent compiling, in all."""
        return self._compiling.value

    def submit(self, function: Callable[..., Any], *arguments: Any, is_light: bool = False) -> Future[Any]:
        """After a call that `is_light`, the process keeps the little memory that it has freed, for the next."""
        self._waiting.value = bool(self.busy_seconds)
        if not self._waiting.value:
            self._began, self._excused_before = time.monotonic(), self._excused.value
        self.is_first_call = function not in self._called
        self._called.add(function)
        self._last = self._caller.submit(self._call, function, arguments, is_light)
        self._last.add_done_callback(lambda _: self._done())
        return self._last

    def kill(self) -> None:
        """End the process, and with it any call."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._caller.shutdown()
        self._process.join()
        self._pipe.close()

    def _call(self, function: Callable[..., Any], arguments: tuple[Any, ...], is_light: bool) -> Any:
        try:
            self._pipe.send((function, arguments, is_light))
            result = self._pipe.recv()
        except (EOFError, OSError):
            raise WorkerError("Its process ended before it had finished.") from None
        if isinstance(result, Failure):
            raise WorkerError(result.message, result.trace)
        return result


class Chore(Worker):
    """One slow call at low priority, in a process that ends with it. `done` is called when it has ended."""

    def __init__(self, done: Callable[[], None], function: Callable[..., Any], *arguments: Any) -> None:
        super().__init__(done, background=True)
        self._future = self.submit(function, *arguments)

    def is_over(self) -> bool:
        if self.busy_seconds > LONGEST_CHORE_SECONDS:
            self.kill()
        return self._future.done()

    def result(self) -> Any:
        """Wait for it. Raises `WorkerError`."""
        try:
            return self._future.result(LONGEST_CHORE_SECONDS)
        except TimeoutError:
            self.kill()
            return self._future.result()
        finally:
            self.close()


def is_awaited() -> bool:
    """In a worker: whether another call waits for the present one to end."""
    return _waiting.value


def _watch(worker: int, excused: ctypes.c_double, compiling: ctypes.c_double) -> None:
    """Count the time that a thread spends importing or compiling, and end the process with the service.

    That is slow on a small computer, but ends. A frozen process counts nothing, so it is found as soon as any other.
    """
    service, last = multiprocessing.parent_process(), time.monotonic()
    assert service is not None
    while service.is_alive():
        service.join(WATCH_SECONDS)
        frames, now = traceback.walk_stack(sys._current_frames()[worker]), time.monotonic()
        functions = {frame.f_code.co_name for frame, _ in frames}
        excused.value += (now - last) * (_IMPORTS in functions or _PREPARES in functions)
        compiling.value += (now - last) * (_COMPILES in functions)
        last = now
    os._exit(0)


def _work(
    pipe: Connection, waiting: ctypes.c_bool, excused: ctypes.c_double, compiling: ctypes.c_double, background: bool
) -> None:
    global _waiting
    _waiting = waiting
    if background:
        favour_speed()
    else:
        favour_level_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_watch, args=(threading.get_ident(), excused, compiling), daemon=True).start()
    if background and hasattr(os, "nice"):
        os.nice(3)
    while True:
        try:
            function, arguments, is_light = pipe.recv()
        except (EOFError, OSError):
            return
        try:
            result = function(*arguments)
        except Exception as error:
            failure = Failure.of(error)
            result = Failure(failure.message, None, failure.trace)
        pipe.send(result)
        del arguments, result
        if not background and not is_light:
            return_freed_memory()
