"""The command `forecast_quality`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("forecast_quality")
@options.site_argument
@options.start_option
@options.days_option(None, "Length of the period.  [default: 73, or a fifth of a short history]")
@click.option(
    "--horizon", type=click.IntRange(1, 2016), metavar="STEPS", help="Length of each forecast.  [default: 12 hours]"
)
@click.option("--forecasters", metavar="A,B", help="Forecasters to score.  [default: all]")
@options.out_option("forecast_quality")
@options.seed_option
@options.workspace_options()
def command(
    site_file: Path | None,
    start: str | None,
    days: int | None,
    horizon: int | None,
    forecasters: str | None,
    out: Path,
    seed: int,
    workspace: Workspace,
) -> None:
    """Score forecasters from every origin of a period, after fitting them to what came before it.

    For each series it names the best, and the key that chooses it. Forecasters: default, boosting, sarima-2015,
    sarima, persistence, naive-day, naive-week; on request, chronos, chronos-blend, sarimax and plug-ins.
    """
    from pipelines.cli.terminal import print_notes, print_table
    from pipelines.reports.files import write_outputs
    from pipelines.reports.quality.page import quality_report, score_table, verdict_text
    from pipelines.site import load_site
    from pipelines.studies.quality.assessment import assess_forecasts

    site = load_site(site_file)
    names = None if forecasters is None else forecasters.replace(",", " ").split()
    assessment = assess_forecasts(site, start, days, horizon, names, seed, workspace)
    report = quality_report(assessment)
    write_outputs(out, "forecast_quality", summary=assessment.summary(), results=assessment.results(), report=report)

    click.echo(f"{site.name}, {assessment.period}: {assessment.extent}")
    for name in site.series:
        click.echo(f"\n{name} ({site.unit_of(name)})")
        print_table(*score_table(assessment, name, short=True))
        click.echo(verdict_text(assessment, name))
    click.echo(f"\nReport: {out / 'report.html'}")
    print_notes(assessment.notes)


if __name__ == "__main__":
    run_module("forecast_quality")
