"""The command `cache`."""

import math
from datetime import datetime
from pathlib import Path

import click

from pipelines.cli import options, run_module


@click.command("cache")
@options.cache_option
@click.option("--max-size", type=click.FloatRange(0), metavar="GB", help="Prune to this size; 0 empties the cache.")
@click.option("--older-than", type=click.FloatRange(0), metavar="DAYS", help="Prune what was not used for so long.")
def command(cache: Path, max_size: float | None, older_than: float | None) -> None:
    """Show what the cache holds, by stage, after pruning it if asked. Pruning is safe while other commands run."""
    from pipelines.cli.terminal import print_table
    from pipelines.engine.cache import Cache, Entry

    store = Cache(cache, math.inf if max_size is None else max_size * 1e9)
    if max_size is not None or older_than is not None:
        removed = store.prune(store.max_bytes, math.inf if older_than is None else older_than * 86_400)
        click.echo(f"Removed {len(removed)} entries, {sum(entry.size for entry in removed) / 1e6:,.1f} MB.")
    if not (entries := list(store.entries())):
        click.echo(f"The cache {cache} is empty.")
        return

    def row(name: str, some: list[Entry]) -> list[str]:
        used = datetime.fromtimestamp(max(entry.last_used for entry in some))
        return [name, str(len(some)), f"{sum(entry.size for entry in some) / 1e6:,.1f}", f"{used:%Y-%m-%d %H:%M}"]

    stages = sorted({entry.stage for entry in entries})
    rows = [row(stage, [entry for entry in entries if entry.stage == stage]) for stage in stages]
    print_table(["Stage", "Entries", "MB", "Last used"], [*rows, row("total", entries)])


if __name__ == "__main__":
    run_module("cache")
