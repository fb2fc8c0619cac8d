"""What commands print. Results go to standard output; progress and notes go to standard error."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import click
from rich import progress as bars
from rich.cells import cell_len
from rich.console import Console

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace

SECONDS_BETWEEN_LOG_LINES = 15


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
    """A bar for each stage on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)

    def begin(self, totals: dict[str, int]) -> None:
        self._logged = time.monotonic()
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,  # It would send results to standard error.
        )
        self._stages = {stage: self._bars.add_task(stage, total=total) for stage, total in totals.items()}
        if self._console.is_terminal:
            self._bars.start()

    def advance(self, stage: str) -> None:
        if stage in self._stages:
            self._bars.advance(self._stages[stage])
        if not self._console.is_terminal and time.monotonic() - self._logged > SECONDS_BETWEEN_LOG_LINES:
            self._logged = time.monotonic()
            counts = (f"{task.description} {task.completed:g}/{task.total}" for task in self._bars.tasks)
            click.echo(f"Working: {', '.join(counts)}", err=True)

    def end(self) -> None:
        if self._console.is_terminal:
            self._bars.stop()
