"""What commands print. Results go to standard output; progress and notes go to standard error."""

from __future__ import annotations

import textwrap
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import click
from rich import progress as bars
from rich.cells import cell_len
from rich.console import Console

from pipelines.engine.steps import StepCounter

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace

SECONDS_BETWEEN_LOOKS, SECONDS_BETWEEN_LOG_LINES = 0.5, 10
# What progress calls the stages whose own names mean nothing to a user
_ACTIVITIES = {
    "available": "estimating curtailment",
    "log": "checking against the log",
    "tuning": "tuning the rules",
    "fit": "learning from the past",
    "fans": "forecasting",
    "trees": "building scenario trees",
    "control": "replaying",
    "evaluation": "adding up costs",
    "plan": "planning",
}


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns, the first to the left. Nothing is cut or wrapped, so that logs keep every digit."""
    lines = [header, *rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [line[0] + padding[0], *(space + cell for cell, space in zip(line[1:], padding[1:], strict=True))]
        click.secho("  ".join(cells).rstrip(), bold=number == 0 or None)


def print_paragraphs(paragraphs: Iterable[str]) -> None:
    for paragraph in paragraphs:
        click.echo(textwrap.fill(paragraph, 100, break_on_hyphens=False).replace("\N{NO-BREAK SPACE}", " "))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(f"Note: {note}", err=True)


def is_verbose() -> bool:
    return bool(click.get_current_context().params.get("verbose"))


def print_work(workspace: Workspace) -> None:
    """Say what went wrong and was made good; with --verbose, also what was computed and what the cache had."""

    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{stage} {count}" for stage, count in counts.items()) or "nothing"

    print_notes(workspace.notes)
    if is_verbose():
        click.echo(f"Computed: {listed(workspace.computed)}. From the cache: {listed(workspace.reused)}.", err=True)


class TerminalProgress:
    """On a terminal, a bar for each stage and for each controller's steps. In a log, a line as work advances.

    Use it in a `with` block, and start the workers within that.
    """

    def __enter__(self) -> Self:
        self._console, self._counter = Console(stderr=True), StepCounter()
        self._expected: Mapping[str, int] = {}
        return self

    def __exit__(self, *_: object) -> None:
        self._counter.close()

    def expect_steps(self, steps: Mapping[str, int]) -> None:
        """By controller, the steps that the coming tasks will report."""
        self._expected = steps

    def begin(self, totals: dict[str, int]) -> None:
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,  # It would send results to standard error.
        )
        self._stages = {
            stage: self._bars.add_task(_ACTIVITIES.get(stage, stage), total=total, left="")
            for stage, total in totals.items()
        }
        self._controllers: dict[str, _StepBar] = {}
        self._counter.new_steps()  # Those of earlier work do not count.
        self._ended = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        if self._console.is_terminal:
            self._bars.start()

    def advance(self, stage: str) -> None:
        if stage in self._stages:
            self._bars.advance(self._stages[stage])

    def end(self) -> None:
        self._ended.set()
        self._watcher.join()
        if self._console.is_terminal:
            self._bars.stop()

    def _watch(self) -> None:
        logged, last_line = time.monotonic(), ""
        while not self._ended.wait(SECONDS_BETWEEN_LOOKS):
            self._count_steps()
            if not self._console.is_terminal and time.monotonic() - logged > SECONDS_BETWEEN_LOG_LINES:
                logged = time.monotonic()
                if (line := self._work_left()) and line != last_line:
                    print(f"Working: {line}", file=self._console.file, flush=True)
                last_line = line

    def _work_left(self) -> str:
        return ", ".join(
            f"{bar.description} {bar.completed:g}/{bar.total} {bar.fields['left']}".strip()
            for bar in self._bars.tasks
            if not bar.finished
        )

    def _count_steps(self) -> None:
        """The time left comes from the pace since a controller's first steps, which include its start-up."""
        now = time.monotonic()
        for name, count in self._counter.new_steps().items():
            if not (total := self._expected.get(name)):
                continue
            if name not in self._controllers:
                self._controllers[name] = _StepBar(
                    self._bars.add_task(f"{name}: step", total=total, left=""), now, count
                )
            bar = self._controllers[name]
            bar.done = min(bar.done + count, total)
            seconds = (total - bar.done) * (now - bar.since) / max(bar.done - bar.done_at_first, 1)
            self._bars.update(bar.task, completed=bar.done, left=_time_left(seconds))


@dataclass
class _StepBar:
    task: bars.TaskID
    since: float
    done_at_first: int
    done: int = 0


def _time_left(seconds: float) -> str:
    if not seconds:
        return ""
    amount = (
        f"{seconds / 3600:.1f} h"
        if seconds > 5400
        else f"{seconds / 60:.0f} min"
        if seconds > 90
        else f"{seconds:.0f} s"
    )
    return f"(about {amount} left)"
