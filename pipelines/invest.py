"""The command `invest`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module
from pipelines.cli.plugin_options import plugin_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("invest")
@options.site_argument
@click.option("--options", "names", metavar="A,B", help="The options to judge.  [default: all]")
@click.option(
    "--controller",
    metavar="NAME",
    default="stochastic",
    show_default=True,
    help="The control under which options are ranked. With a rule, the answer takes seconds.",
)
@click.option(
    "--tune-rules/--no-tune-rules", default=True, help="Search the rule's levels anew for each plant.  [default: on]"
)
@click.option(
    "--finalists",
    type=click.IntRange(1, 1000),
    metavar="N",
    default=3,
    show_default=True,
    help="The sizes of an option with ranges that are replayed under the controller.",
)
@plugin_options
@options.start_option
@options.days_option(None, "Length of the period.  [default: a year, or all that the log has]")
@click.option("--skip-gaps", is_flag=True, expose_value=False, help="Days with gaps are left out in any case.")
@options.out_option("invest")
@options.seed_option
@options.workspace_options()
def command(
    site_file: Path | None,
    names: str | None,
    controller: str,
    tune_rules: bool,
    finalists: int,
    overrides: dict[str, str],
    start: str | None,
    days: int | None,
    out: Path,
    seed: int,
    workspace: Workspace,
) -> None:
    """Say what to buy: replay each [option.NAME] of the site file, and weigh its saving against its price.

    Exits with 1 if an option could not be judged. The others are reported all the same.
    """
    from pipelines.cli.terminal import print_paragraphs, print_table
    from pipelines.reports.investment.files import WORKBOOK, write_investment
    from pipelines.reports.investment.page import options_table
    from pipelines.reports.investment.wording import opening
    from pipelines.site import load_site
    from pipelines.studies.investment.study import study_investment

    study = study_investment(
        load_site(site_file, overrides),
        start,
        days,
        options=[name.strip() for name in names.split(",")] if names else None,
        controller=controller,
        tune_rules=tune_rules,
        finalists=finalists,
        seed=seed,
        workspace=workspace,
    )
    write_investment(study, out)
    click.echo(f"{study.site.name}, {study.period}\n")
    print_paragraphs(opening(study))
    click.echo()
    header, rows = options_table(study)
    shown = header.index("Rate of return")  # A terminal has room for these or for the intervals.
    print_table(header[:shown], [row[:shown] for row in rows])
    click.echo()
    print_paragraphs(f"Caution: {doubt}" for doubt in study.doubts)
    click.echo(f"Report: {out / 'report.html'}\nFigures: {out / WORKBOOK}")
    for name, cause in study.failed.items():
        click.echo(f"Error: [option.{name}] could not be judged. {cause}", err=True)
    if study.failed:
        raise click.exceptions.Exit(1)


if __name__ == "__main__":
    run_module("invest")
