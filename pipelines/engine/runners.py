"""The three places where dask can run a graph: this process, local processes, and a cluster."""

import os
import re
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any, Protocol

from pipelines.engine.memory import favour_speed
from pipelines.engine.spool import Spool
from pipelines.engine.tasks import Call, Failure, Result, Task
from pipelines.errors import PipelineError, suggest

CONNECT_SECONDS = 10
WAIT_FOR_WORKERS_SECONDS = 60
MAX_WORKERS_ON_WINDOWS = 61  # Python's pool refuses more.

Deliver = Callable[[str, Result], None]


class WorkerLostError(Exception):
    """A worker died, and the tasks that were not yet delivered must be run again."""


class Runner(Protocol):
    def workers(self) -> int:
        """How many tasks can run at once."""

    def run(self, tasks: Sequence[Task], known: Mapping[str, Result], deliver: Deliver) -> None:
        """Run tasks whose inputs are each other or `known`, and deliver each result by key as it is finished."""

    def close(self) -> None: ...


def make_runner(scheduler: str, workers: int | None = None) -> Runner:
    """No process is started and no connection made until there is work."""
    if scheduler == "synchronous":
        return Synchronous()
    if scheduler == "processes":
        return Processes(workers)
    if re.fullmatch(r"\w+://.+|.+:\d+", scheduler):
        return Cluster(scheduler)
    raise PipelineError(
        f"The scheduler {scheduler!r} is neither a known name nor an address such as tcp://127.0.0.1:8786. "
        + suggest(scheduler, ["processes", "synchronous"])
    )


def _graph(
    tasks: Sequence[Task], known: Mapping[str, Any], function_of: Callable[[Call], Any], tag: str = ""
) -> dict[str, Any]:
    """A dask graph. On a cluster, keys end in a tag, so that they meet none of an earlier wave or another command."""
    from dask.task_spec import DataNode, TaskRef
    from dask.task_spec import Task as Node

    nodes: list[Any] = [DataNode(key + tag, result) for key, result in known.items()]
    for task in tasks:
        nodes.append(Node(task.key + tag, function_of(task.call), *(TaskRef(each.key + tag) for each in task.inputs)))
    return {node.key: node for node in nodes}


def _run_locally(get: Callable[..., Any], graph: dict[str, Any], deliver: Callable[[str, Any], None]) -> None:
    # Asking only for the ends of the graph lets dask free every other result as soon as it has been used.
    used = {key for node in graph.values() for key in node.dependencies}
    after_each_task = (None, None, None, lambda key, result, *_: deliver(key, result), None)
    get(graph, [key for key in graph if key not in used], callbacks=[after_each_task])


class Synchronous:
    def workers(self) -> int:
        return 1

    def run(self, tasks: Sequence[Task], known: Mapping[str, Result], deliver: Deliver) -> None:
        from dask.local import get_sync

        _run_locally(get_sync, _graph(tasks, known, lambda call: call), deliver)

    def close(self) -> None:
        pass


class _Spawner(SpawnContext):
    """Keeps the processes that a pool starts, since the pool offers no way to kill them."""

    def __init__(self) -> None:
        self.since = time.time()
        self.processes: list[SpawnProcess] = []

    def Process(self, *arguments: Any, **options: Any) -> SpawnProcess:  # type: ignore[override]
        self.processes.append(SpawnProcess(*arguments, **options))
        return self.processes[-1]


class Processes:
    """dask's process scheduler, on one pool for all graphs, because a worker takes seconds to start."""

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._pool: ProcessPoolExecutor | None = None
        self._spawner = _Spawner()

    def workers(self) -> int:
        from dask.system import CPU_COUNT

        wanted = self._workers or CPU_COUNT
        return min(wanted, MAX_WORKERS_ON_WINDOWS) if sys.platform == "win32" else wanted

    def run(self, tasks: Sequence[Task], known: Mapping[str, Result], deliver: Deliver) -> None:
        from dask.multiprocessing import get

        if self._pool is not None and any(
            self._spawner.since < stage.last_change() <= time.time() for stage in {task.call.stage for task in tasks}
        ):
            self.close()  # Its workers may have loaded the older code.
        if self._pool is None:
            start_quiet_resource_tracker()
            context = self._spawner = _Spawner()
            self._lifeline, self._keep_alive = context.Pipe(duplex=False)
            self._spool = Spool.create()
            self._pool = ProcessPoolExecutor(self.workers(), context, _start_worker, (self._lifeline, self._spool))
        spool = self._spool
        try:
            _run_locally(
                partial(get, pool=self._pool, chunksize=1, optimize_graph=False),
                _graph(tasks, {key: spool.pack(known[key]) for key in known}, lambda call: partial(spool.call, call)),
                lambda key, packed: deliver(key, spool.unpack(packed)),
            )
            spool.clear()
        except BrokenExecutor as error:
            self.close()
            raise WorkerLostError from error
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._pool is not None:
            # A worker that is inside compiled code would not notice a request to stop.
            for process in self._spawner.processes:
                if process.pid is not None:
                    process.kill()
            self._pool.shutdown(cancel_futures=True)
            self._keep_alive.close()
            self._lifeline.close()
            self._spool.remove()
            self._pool = None


def start_quiet_resource_tracker() -> None:
    """Python's tracker frees the locks of workers that were cut short. That is its job, and needs no warning."""
    if os.name != "posix":
        return
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        del os.environ["PYTHONWARNINGS"]
        if before is not None:
            os.environ["PYTHONWARNINGS"] = before


def _start_worker(lifeline: Any, spool: Spool) -> None:
    """Make the worker end at once when the command is killed, which closes the pipe."""

    def watch() -> None:
        with suppress(OSError):  # Windows raises at the end of a pipe.
            lifeline.poll(None)
        spool.remove()
        os._exit(0)

    favour_speed()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Cluster:
    """A dask.distributed cluster. Inputs and results travel over its connections, so it needs no shared disk."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None

    def workers(self) -> int:
        return max(1, len(self._connect().nthreads()))

    def run(self, tasks: Sequence[Task], known: Mapping[str, Result], deliver: Deliver) -> None:
        import dask
        from distributed import KilledWorker, as_completed

        client, tag = self._connect(), f"-{uuid.uuid4().hex}"
        graph = _graph(tasks, known, lambda call: call.on_another_machine, tag)
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100GB"}):
            futures = client.get(graph, [task.key + tag for task in tasks], sync=False)
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:  # The scheduler has already tried it on other workers.
                result = Failure("It killed every worker that tried it, perhaps for lack of memory.")
            except Exception as error:
                raise PipelineError(
                    f"The cluster at {self._address} could not finish a task ({type(error).__name__}: {error}). "
                    "Check that its scheduler runs and that its workers have Skerry installed, then run the command "
                    "again: it goes on from what was finished."
                ) from error
            deliver(future.key.removesuffix(tag), result)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    def _connect(self) -> Any:
        if self._client is None:
            from distributed import Client

            try:
                self._client = Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
                self._client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_SECONDS)
            except (OSError, ValueError) as error:
                cause = "has no workers" if self._client else f"cannot be reached ({error})"
                raise PipelineError(
                    f"The dask scheduler at {self._address} {cause}. Start it with `dask scheduler` and its "
                    "workers with `dask worker ADDRESS --nthreads 1`, or use --scheduler processes."
                ) from error
        return self._client
