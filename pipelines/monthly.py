"""The command `monthly`."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("monthly")
@options.site_argument
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    default="out/serve",
    show_default=True,
    help="The data folder of `serve`.",
)
@click.option("--month", metavar="YYYY-MM", help="On the site's clock.  [default: the last that has ended]")
@options.out_option("monthly")
@options.seed_option
@options.workspace_options()
def command(site_file: Path | None, data: Path, month: str | None, out: Path, seed: int, workspace: Workspace) -> None:
    """Report a month of a service's journal: fuel, hours, starts, renewable share, outages and the checked saving.

    It only reads the journal, so the service may go on running.
    """
    from pipelines.reports.monthly import opening, title, write_monthly
    from pipelines.service.journal.monthly import study_month
    from pipelines.site import load_site

    figures = study_month(load_site(site_file), data, month, workspace, seed)
    write_monthly(out, figures)
    click.echo(f"{title(figures)}\n")
    for paragraph in opening(figures):
        click.echo(textwrap.fill(paragraph, 100).replace("\N{NO-BREAK SPACE}", " "))
    click.echo(f"\nReport: {out / 'report.html'}")


if __name__ == "__main__":
    run_module("monthly")
