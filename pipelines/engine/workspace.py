"""Computes what the cache lacks, a bounded wave of tasks at a time."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Protocol, Self, TypeVar

import xarray as xr

from pipelines.engine.atomic import require_folder
from pipelines.engine.cache import Cache
from pipelines.engine.code import look_again
from pipelines.engine.defaults import CACHE_GIGABYTES
from pipelines.engine.runners import Runner, Synchronous, WorkerLostError, make_runner
from pipelines.engine.tasks import Failure, Result, Task
from pipelines.errors import is_bad_input

WAVE_BYTES_PER_WORKER = 200e6
MAX_WAVE_BYTES = 1e9

Item = TypeVar("Item")


class Progress(Protocol):
    """Told of tasks by stage. It may also have `expect_steps`, which is given the sum of the tasks' `steps`."""

    def begin(self, totals: dict[str, int]) -> None: ...

    def advance(self, stage: str) -> None: ...

    def end(self) -> None: ...


class Workspace:
    """A cache and a dask scheduler. Use it in a `with` block, which ends its workers.

    Threads may share a workspace, and then take turns. `computed` and `reused` count results by stage.

    Parameters
    ----------
    cache
        Its folder. Without one, nothing is stored.
    scheduler
        "synchronous", "processes", or the address of a dask scheduler.
    workers
        How many processes; by default one a core.
    cache_gigabytes
        The size to which the cache is held.
    progress
        Is told of the tasks as they finish.
    """

    def __init__(
        self,
        cache: str | Path | None = None,
        scheduler: str = "synchronous",
        workers: int | None = None,
        cache_gigabytes: float = CACHE_GIGABYTES,
        progress: Progress | None = None,
    ) -> None:
        if cache is not None:
            require_folder(Path(cache), "--cache")
        self.computed: Counter[str] = Counter()
        self.reused: Counter[str] = Counter()
        self.lost_workers = 0
        self._cache = None if cache is None else Cache(Path(cache), cache_gigabytes * 1e9)
        self._runner = make_runner(scheduler, workers)
        self._progress = progress
        self._counted: set[str] = set()
        self._of_changed_code = 0
        self._turn = threading.RLock()
        look_again()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._runner.close()

    @property
    def notes(self) -> list[str]:
        """What went wrong and was made good."""
        counts = {
            "Damaged cache entries, computed again": self._cache.damaged if self._cache else 0,
            "Workers that died, whose tasks were run again": self.lost_workers,
            "Results that were not cached, because the code changed during the work": self._of_changed_code,
        }
        if self._cache:
            for reason, count in self._cache.refusals.items():
                counts[f"Results for which the cache {self._cache.folder} could not be used ({reason})"] = count
        return [f"{what}: {count}." for what, count in counts.items() if count]

    def compute(self, tasks: Sequence[Task], *, here: bool = False) -> list[xr.Dataset]:
        """The tasks' results. The first failure is raised. With `here`, the work stays in this process."""
        results = self._work(Synchronous() if here else self._runner, tasks, keep_going=False)
        return [result for result in results if not isinstance(result, Failure)]

    def attempt(self, tasks: Sequence[Task]) -> list[Result]:
        """The tasks' results, with a `Failure` in place of each that could not be had."""
        return self._work(self._runner, tasks, keep_going=True)

    def attempt_each(
        self, items: Sequence[Item], make_tasks: Callable[[Item], list[Task]]
    ) -> list[list[xr.Dataset] | Failure]:
        """For each item the results of its tasks, or the first failure in making or running them. All run together."""
        planned: list[list[Task] | Failure] = []
        for item in items:
            try:
                planned.append(make_tasks(item))
            except ValueError as error:
                if not is_bad_input(error):
                    raise
                planned.append(Failure.of(error))
        done = iter(self.attempt([task for own in planned if isinstance(own, list) for task in own]))
        outcomes: list[list[xr.Dataset] | Failure] = []
        for own in planned:
            results = [own] if isinstance(own, Failure) else [next(done) for _ in own]
            datasets = [result for result in results if not isinstance(result, Failure)]
            outcomes.append(next((result for result in results if isinstance(result, Failure)), datasets))
        return outcomes

    def _work(self, runner: Runner, tasks: Sequence[Task], keep_going: bool) -> list[Result]:
        with self._turn:
            try:
                return _Job(self, runner, tasks, keep_going).run()
            finally:
                look_again()

    def _is_cached(self, task: Task) -> bool:
        return self._cache is not None and task.key in self._cache

    def _load(self, task: Task) -> xr.Dataset | None:
        dataset = self._cache.get(task.key) if self._cache else None
        if dataset is not None and task.key not in self._counted:
            self._counted.add(task.key)
            self.reused[task.stage] += 1
        return dataset

    def _store(self, task: Task, dataset: xr.Dataset, trusted: bool) -> None:
        self._counted.add(task.key)
        self.computed[task.stage] += 1
        if self._cache and trusted:
            self._cache.put(task.key, dataset)
        elif self._cache:
            self._of_changed_code += 1


class _Job:
    """One request for results. A result stays in memory until its last use; a bulky one waits on disk instead."""

    def __init__(self, workspace: Workspace, runner: Runner, targets: Sequence[Task], keep_going: bool) -> None:
        self._workspace, self._runner, self._targets, self._keep_going = workspace, runner, targets, keep_going
        self._missing = _just_in_time(_walk(targets, workspace._is_cached))
        self._waiting = {task.key for task in self._missing}
        self._uses = Counter(source.key for task in self._missing for source in task.inputs)
        self._uses.update(task.key for task in targets)
        self._wanted = {task.key for task in targets}
        self._held: dict[str, Result] = {}
        self._trusted = True
        self._progress = workspace._progress if self._missing else None

    def run(self) -> list[Result]:
        if expect_steps := getattr(self._progress, "expect_steps", None):
            expect_steps(sum((Counter(task.steps) for task in self._missing), Counter[str]()))
        if self._progress:
            self._progress.begin(Counter(task.stage for task in self._missing))
        try:
            if self._missing:
                max_bytes = min(WAVE_BYTES_PER_WORKER * self._runner.workers(), MAX_WAVE_BYTES)
                for wave in _waves(self._missing, max_bytes):
                    self._run_despite_losses(wave)
            # This loads the targets that were cached, or computes those that prove to be damaged.
            self._run_despite_losses([task for task in self._targets if task.key not in self._held])
        finally:
            if self._progress:
                self._progress.end()
        return [self._held[task.key] for task in self._targets]

    def _run_despite_losses(self, wave: list[Task]) -> None:
        """Try twice, then task by task, so that a task which kills its worker takes no other with it."""
        for _ in range(2):
            try:
                return self._run([task for task in wave if self._is_due(task)])
            except WorkerLostError:
                self._workspace.lost_workers += 1
        due = [task for task in wave if self._is_due(task)]
        if len(wave) == 1:
            advice = 'It may lack memory, or a script may lack the guard `if __name__ == "__main__":`.'
            self._accept(wave[0], Failure(f"A task of the stage {wave[0].stage!r} killed its worker twice. {advice}"))
        else:
            for task in due:
                self._run_despite_losses([task])

    def _is_due(self, task: Task) -> bool:
        return task.key in self._waiting or (task.key in self._wanted and task.key not in self._held)

    def _run(self, wave: list[Task]) -> None:
        known: dict[str, Result] = {}

        def fetch(task: Task) -> bool:
            # The cache is asked again, since it may have been pruned, damaged or filled by another command.
            result = self._held[task.key] if task.key in self._held else self._workspace._load(task)
            if result is not None:
                known[task.key] = result
                self._finish(task, result)
            return result is not None

        if tasks := _walk(wave, fetch):
            needed = {source.key for task in tasks.values() for source in task.inputs}
            inputs = {key: result for key, result in known.items() if key in needed}
            self._runner.run(list(tasks.values()), inputs, lambda key, result: self._accept(tasks[key], result))

    def _accept(self, task: Task, result: Result) -> None:
        if not isinstance(result, Failure):
            if self._workspace._cache and self._trusted:
                # A module that changed may have been loaded since, and later results may build on this one.
                look_again()
                self._trusted = task.call.is_current()
            self._workspace._store(task, result, self._trusted)
        elif not self._keep_going:
            raise result.exception()
        self._finish(task, result)

    def _finish(self, task: Task, result: Result) -> None:
        waits_on_disk = task.bulk and task.key not in self._wanted and self._workspace._is_cached(task)
        if self._uses[task.key] > 0 and not waits_on_disk:
            self._held[task.key] = result
        if task.key in self._waiting:
            self._waiting.remove(task.key)
            if self._progress:
                self._progress.advance(task.stage)
            for source in task.inputs:
                self._uses[source.key] -= 1
                if self._uses[source.key] == 0:
                    self._held.pop(source.key, None)


def _walk(targets: Iterable[Task], is_at_hand: Callable[[Task], bool]) -> dict[str, Task]:
    """The tasks that must run to give the targets. A loop, since a long replay is too deep for recursion."""
    missing, seen, stack = {}, set(), list(targets)[::-1]
    while stack:
        task = stack.pop()
        if task.key not in seen:
            seen.add(task.key)
            if not is_at_hand(task):
                missing[task.key] = task
                stack.extend(task.inputs)
    return missing


def _just_in_time(tasks: dict[str, Task]) -> list[Task]:
    """Order tasks so that each comes as late as it can: a day's fans just before that day's control."""
    sources = {key: [source.key for source in task.inputs if source.key in tasks] for key, task in tasks.items()}
    steps_from_end = dict.fromkeys(tasks, 0)
    for key in reversed(list(TopologicalSorter(sources).static_order())):
        for source in sources[key]:
            steps_from_end[source] = max(steps_from_end[source], steps_from_end[key] + 1)
    return sorted(tasks.values(), key=lambda task: -steps_from_end[task.key])


def _waves(tasks: list[Task], max_bytes: float) -> Iterator[list[Task]]:
    """Cut the list wherever the bulky results that a wave makes or reads would pass the limit."""
    wave: list[Task] = []
    bulk: dict[str, int] = {}
    for task in tasks:
        own = {each.key: each.bulk for each in (task, *task.inputs) if each.bulk}
        if bulk and not own.keys() <= bulk.keys() and sum((bulk | own).values()) > max_bytes:
            yield wave
            wave, bulk = [], {}
        wave.append(task)
        bulk |= own
    yield wave
