"""Arguments and options that commands share."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from pipelines.engine.defaults import CACHE_GIGABYTES

Command = Callable[..., Any]


def _mention_unread_site(_context: click.Context, _parameter: click.Parameter, path: Path | None) -> Path | None:
    """One who forgets to name their site file would take the example's results for their own."""
    if path is None and Path("site.toml").exists():
        click.echo("Note: This runs on a built-in example. To use site.toml, name it in the command.", err=True)
    return path


site_argument = click.argument(
    "site_file", metavar="[SITE]", required=False, type=click.Path(path_type=Path), callback=_mention_unread_site
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**31), metavar="N", default=0, help="Seed of the random draws.  [default: 0]"
)
start_option = click.option("--start", metavar="DATE", help="First day, as YYYY-MM-DD on the site's clock.")
skip_gaps_option = click.option(
    "--skip-gaps", is_flag=True, help="Leave out the days that have gaps, and replay the rest."
)
cache_option = click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    default=".skerry-cache",
    envvar="SKERRY_CACHE",
    show_default=True,
    show_envvar=True,
    help="Folder of the cache.",
)
cache_size_option = click.option(
    "--cache-size",
    type=click.FloatRange(0, 1e6),
    metavar="GB",
    default=CACHE_GIGABYTES,
    envvar="SKERRY_CACHE_SIZE",
    help=f"Size to which the cache is held.  [default: {CACHE_GIGABYTES:g}]",
)


def days_option(default: int | None = 1, text: str = "Length of the period.") -> Callable[[Command], Command]:
    return click.option(
        "--days", type=click.IntRange(1, 36_600), metavar="N", default=default, show_default=True, help=text
    )


def seeds_option(default: int) -> Callable[[Command], Command]:
    text = "Seeds for each setting, counted up from --seed."
    return click.option(
        "--seeds", type=click.IntRange(1, 1000), metavar="N", default=default, show_default=True, help=text
    )


def out_option(command_name: str) -> Callable[[Command], Command]:
    return click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        default=f"out/{command_name}",
        show_default=True,
        callback=_check_out,
        help="Folder of the outputs.",
    )


def _check_out(ctx: click.Context, option: click.Parameter, folder: Path) -> Path:
    """Refuse a folder that cannot be written before the work, not after it."""
    from pipelines.engine.atomic import require_writable

    require_writable(folder, "--out")
    return folder


def workspace_options(default_scheduler: str = "processes") -> Callable[[Command], Command]:
    """Add the options of cache and scheduler. The command gets an open `Workspace` as `workspace` in their place."""

    def decorate(function: Command) -> Command:
        @cache_option
        @cache_size_option
        @click.option(
            "--scheduler",
            metavar="NAME",
            default=default_scheduler,
            show_default=True,
            help="processes, synchronous, or the address of a dask scheduler.",
        )
        @click.option(
            "--workers", type=click.IntRange(1, 1024), metavar="N", help="Local processes.  [default: one a core]"
        )
        @click.option("--verbose", "-v", is_flag=True, help="Print the details too, and what the cache had.")
        @wraps(function)
        def run(
            cache: Path, cache_size: float, scheduler: str, workers: int | None, verbose: bool, **arguments: Any
        ) -> Any:
            from pipelines.cli.invocation import recorded
            from pipelines.cli.terminal import TerminalProgress, print_work
            from pipelines.engine.workspace import Workspace

            with (
                TerminalProgress() as progress,
                Workspace(cache, scheduler, workers, cache_size, progress) as workspace,
                recorded(),
            ):
                try:
                    result = function(workspace=workspace, **arguments)
                except click.exceptions.Exit:
                    print_work(workspace)
                    raise
            print_work(workspace)
            return result

        return run

    return decorate
