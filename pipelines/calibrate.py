"""The command `calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("calibrate")
@options.site_argument
@click.option("--start", metavar="DATE", help="First day to fit to, as YYYY-MM-DD on the site's clock.")
@options.days_option(None, "Days to fit to. All others check the fit.  [default: two weeks of every three]")
@options.out_option("calibrate")
@click.option("--seed", type=int, hidden=True, expose_value=False)  # common to all commands; nothing here is random
@options.workspace_options("synchronous")
def command(site_file: Path | None, start: str | None, days: int | None, out: Path, workspace: Workspace) -> None:
    """Fit the site file to the plant's own log, and check the fit on days that it has not seen.

    Writes site.toml, which is your file with the fitted values, and report.html, summary.json and comparison.csv.
    """
    from pipelines.cli.terminal import print_notes, print_paragraphs, print_table
    from pipelines.errors import PipelineError
    from pipelines.reports.calibration import ESTIMATES_HEADER, estimate_rows, kept_lines, opening, write_calibration
    from pipelines.site import load_site
    from pipelines.studies.calibration.study import calibrate_site

    site = load_site(site_file)
    if (out / "site.toml").resolve() == site.path.resolve():
        raise PipelineError(f"{site.path} would be replaced by the fitted file. Give another folder as --out.")
    result = calibrate_site(site, start, days, workspace=workspace)
    _ = result.site  # A file that could not be used is not written.
    write_calibration(out, result)

    click.echo(f"{site.name}\n")
    print_paragraphs(opening(result))
    if rows := estimate_rows(result):
        click.echo()
        print_table(ESTIMATES_HEADER, rows)
    if lines := kept_lines(result):
        click.echo("\nKept as given:")
        print_paragraphs(f"- {line}" for line in lines)
    click.echo(f"\nSite file: {out / 'site.toml'}\nReport: {out / 'report.html'}")
    print_notes(result.warnings)


if __name__ == "__main__":
    run_module("calibrate")
