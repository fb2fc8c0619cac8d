"""Show what was read from a site's files, and anything suspect."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import run_module
from pipelines.cli.options import out_option, site_argument, workspace_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command()
@site_argument
@out_option("check")
@click.option("--seed", type=int, hidden=True, expose_value=False)  # common to all commands; nothing here is random
@click.option("--strict", is_flag=True, help="Exit with 1 if there is a warning.")
@workspace_options("synchronous")
def command(site_file: Path | None, out: Path, strict: bool, workspace: Workspace) -> None:
    """Show what was read from a site's files, and anything suspect in them or in the plant.

    Writes report.html, summary.json, and history.csv with every series at the site's step.
    """
    from pipelines.cli.terminal import print_table
    from pipelines.formats import merged
    from pipelines.intake.findings import describe_gaps, find_warnings
    from pipelines.intake.logs import doubts_about_logs, examine_log
    from pipelines.intake.series import examine_series, find_gaps
    from pipelines.reports.check import HEADER, build_report, build_summary, history_table, overview_row
    from pipelines.reports.files import write_outputs
    from pipelines.service.signals.terms import devices_of, terms_of
    from pipelines.site import load_site
    from pipelines.stages.available import full_store_times, marked_as_curtailed
    from pipelines.stages.history import Histories, read_histories, read_series
    from pipelines.stages.unit_logs import read_unit_logs

    site = load_site(site_file)
    terms_of(site, devices_of(site))  # A map or a live signal's unit that `serve` would refuse is refused here.
    histories = read_histories(site, workspace)
    finer = Histories(read_series(site, workspace, site.finest_step), {}) if site.finest_step < site.step else histories
    finer, logs = finer.with_known_loads(site, site.finest_step), read_unit_logs(site, workspace)
    measured = {name: history for name, history in histories.series.items() if histories.has_history(name)}
    examined = [examine_series(site, name, history, finer) for name, history in measured.items()]
    examined_logs = [examine_log(site, log) for log in logs.values()]
    marked = marked_as_curtailed(site, histories.series, full_store_times(site, finer.series, logs))
    warnings = [
        *Histories(marked, histories.weather).warnings,
        *find_warnings(site, examined, histories.weather),
        *doubts_about_logs(site, logs, examined_logs, finer, find_gaps(examined, "missing")),
    ]
    write_outputs(
        out,
        "check",
        summary=build_summary(site, examined, examined_logs, warnings),
        report=build_report(site, examined, examined_logs, histories.weather, warnings),
        tables={"history.csv": history_table(site, examined)},
    )

    every = [*examined, *examined_logs]
    print_table(HEADER, [overview_row(series) for series in every])
    click.echo()
    for note in merged(f"{series.name}: {note}" for series in every for note in series.notes):
        click.echo(note)
    if short_gaps := find_gaps(every, "bridged", told=find_gaps(every, "missing")):
        click.echo(describe_gaps(short_gaps, "bridged"))
    click.echo("\n".join(f"Warning: {warning}" for warning in warnings) or "Nothing looks suspect.")
    click.echo(f"Report: {out / 'report.html'}")
    if strict and warnings:
        raise click.exceptions.Exit(1)


if __name__ == "__main__":
    run_module("check")
