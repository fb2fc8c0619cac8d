"""The command `papers`."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace

# Each is a module of `pipelines.studies.papers` with `DAYS` and `run`, and of `pipelines.reports.papers`.
STUDIES = {"hans-2015": "hans", "gholami-2022": "gholami", "gomez-2025": "gomez", "pratap-2026": "pratap"}
SEASONS = 4


@click.command("papers")
@click.argument("name", type=click.Choice(list(STUDIES)))
@options.days_option(None, "Length of a period.  [default: the study's own]")
@click.option(
    "--periods",
    type=click.IntRange(1, 12),
    metavar="N",
    help=f"Periods, spread over the year.  [default: {SEASONS}, or 1 with --days]",
)
@options.out_option("papers")
@options.seed_option
@options.workspace_options()
def command(name: str, days: int | None, periods: int | None, out: Path, seed: int, workspace: Workspace) -> None:
    """Run a paper's case study on periods of the built-in measurements, and say on how many each claim holds."""
    from pipelines.reports.papers.page import held, write_findings
    from pipelines.studies.papers.findings import days_earlier, tally

    study = import_module(f"pipelines.studies.papers.{STUDIES[name]}")
    length = days or study.DAYS
    offsets = days_earlier(periods or (1 if days else SEASONS), length)
    found = [study.run(length, seed, workspace, earlier) for earlier in offsets]
    write_findings(out, name, found, import_module(f"pipelines.reports.papers.{STUDIES[name]}").illustrate)

    click.echo(found[0].inputs.site.name)
    for claim in tally(found):
        click.echo(f"\n{claim['claim']} (paper: {claim['paper']}): holds on {held(claim)}")
        for findings, test in zip(found, claim["by_period"], strict=True):
            click.echo(f"  {'holds' if test['holds'] else 'FAILS'}  {findings.inputs.period}: {test['measured']}")
    click.echo(f"\nReport: {out / 'report.html'}")


if __name__ == "__main__":
    run_module("papers")
