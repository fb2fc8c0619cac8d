"""The command `plan`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module
from pipelines.cli.plugin_options import plugin_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("plan")
@options.site_argument
@click.option("--state", required=True, type=click.Path(path_type=Path), metavar="FILE", help="The measured state.")
@click.option("--at", metavar="TIME", help="The present: an ISO 8601 time, or `now`.  [default: the state's time]")
@click.option("--controller", metavar="NAME", help="In place of the site file's plan.controller.")
@options.out_option("plan")
@options.seed_option
@plugin_options
@options.workspace_options("synchronous")
def command(
    site_file: Path | None,
    state: Path,
    at: str | None,
    controller: str | None,
    out: Path,
    seed: int,
    overrides: dict[str, str],
    workspace: Workspace,
) -> None:
    """Print the next orders and setpoints as JSON, and write the expected schedule.

    \b
    The state file is JSON:
      {"version": 1, "time": "2017-10-01T00:00+02:00",
       "storage": {"battery": {"energy": 500}},
       "generator": {"small": {"on": true, "since": "2017-09-30T22:30+02:00"},
                     "large": {"on": false}}}
    """
    from pipelines.cli.terminal import print_notes
    from pipelines.engine.atomic import write_atomically
    from pipelines.operation.next_step import plan_next_step
    from pipelines.reports.files import csv_text, json_text
    from pipelines.site import load_site

    site = load_site(site_file, overrides)
    plan = plan_next_step(site, state, at=at, controller=controller, seed=seed, workspace=workspace)
    text = json_text(plan.to_dict())
    write_atomically(out, {"schedule.csv": csv_text(plan.table()).encode(), "plan.json": text.encode()})
    click.echo(text, nl=False)
    click.echo(plan.issued.why, err=True)
    print_notes(f"The plan is degraded. {reason.message}" for reason in plan.reasons)


if __name__ == "__main__":
    run_module("plan")
