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
@options.site_argument
@options.days_option(None, "Length of a period.  [default: the study's own]")
@click.option(
    "--periods",
    type=click.IntRange(1, 12),
    metavar="N",
    help=f"Periods, spread over the last year.  [default: {SEASONS} if they fit, or 1 with --days]",
)
@options.out_option("papers")
@options.seed_option
@options.workspace_options()
def command(
    name: str, site_file: Path | None, days: int | None, periods: int | None, out: Path, seed: int, workspace: Workspace
) -> None:
    """Run a paper's case study, and say on how many periods each of its claims holds.

    The plant is the paper's. It runs on the measurements of SITE, scaled to its size, or on the built-in ones.
    """
    from pipelines.cli.terminal import print_notes
    from pipelines.reports.papers.page import held, verdict, write_findings
    from pipelines.site import load_site
    from pipelines.stages.history import read_histories
    from pipelines.studies.papers.findings import LEARNING_DAYS, days_at_hand, days_earlier, paper_site, tally
    from pipelines.studies.papers.measurements import own_measurements

    study, site = import_module(f"pipelines.studies.papers.{STUDIES[name]}"), site_file and load_site(site_file)
    changes = own_measurements(paper_site(name), site, workspace, out) if site else None
    length, span = days or study.DAYS, days_at_hand(paper_site(name, changes), workspace)
    fitting = max(min(SEASONS, span // (length + LEARNING_DAYS)), 1)
    offsets = days_earlier(periods or (1 if days else fitting), length, span)
    found = [study.run(length, seed, workspace, earlier, changes) for earlier in offsets]
    illustrate = import_module(f"pipelines.reports.papers.{STUDIES[name]}").illustrate
    write_findings(out, name, found, illustrate, site.name if site else None)

    click.echo(found[0].inputs.site.name)
    for claim in tally(found):
        click.echo(
            f"\n{claim['claim']} (paper: {claim['paper']}): {'holds on ' * bool(claim['periods_tested'])}{held(claim)}"
        )
        for findings, test in zip(found, claim["by_period"], strict=True):
            click.echo(f"  {verdict(test['holds'], 'holds', 'FAILS')}  {findings.inputs.period}: {test['measured']}")
    click.echo(f"\nReport: {out / 'report.html'}")
    print_notes(read_histories(site, workspace).warnings if site else ())


if __name__ == "__main__":
    run_module("papers")
