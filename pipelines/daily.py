"""The command `daily`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module
from pipelines.cli.plugin_options import plugin_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("daily")
@options.site_argument
@options.start_option
@options.days_option()
@click.option("--controllers", metavar="A,B", help="Controllers.  [default: stochastic, both rules and hindsight]")
@click.option("--tune-rules", is_flag=True, help="Compare with the rules at the levels that suit the period best.")
@options.skip_gaps_option
@click.option(
    "--journal",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Let the histories go on into the journal in this data folder of `serve`.",
)
@options.out_option("daily")
@options.seed_option
@plugin_options
@options.workspace_options()
def command(
    site_file: Path | None,
    start: str | None,
    days: int,
    controllers: str | None,
    tune_rules: bool,
    skip_gaps: bool,
    journal: Path | None,
    out: Path,
    seed: int,
    overrides: dict[str, str],
    workspace: Workspace,
) -> None:
    """Replay a period in closed loop (by default the last whole day), then plan the hours after it.

    Controllers: stochastic, smpc-2015, certainty-equivalent, prescient, minimax, saturating-minimax,
    robust-commitment, minimum-regret, the rules load-following and cycle-charging, the bound hindsight,
    or your own as module:Class.
    """
    from pipelines.cli.terminal import is_verbose, print_notes, print_paragraphs, print_table
    from pipelines.formats import merged
    from pipelines.operation.next_step import plan_from
    from pipelines.reports.daily.files import write_daily
    from pipelines.reports.daily.tables import comparison
    from pipelines.reports.daily.wording import opening, tuned_keys
    from pipelines.site import load_site
    from pipelines.studies.replay.comparison import DEFAULT_CONTROLLERS, replay_site
    from pipelines.studies.replay.handover import handover, sample_fan

    site = load_site(site_file, overrides)
    if journal is not None:
        from pipelines.service.journal.replayable import with_journal

        site = with_journal(site, journal, out / "journal", workspace)
    names = DEFAULT_CONTROLLERS if controllers is None else controllers.replace(",", " ").split()
    replay = replay_site(
        site, start, days, controllers=names, seed=seed, workspace=workspace, skip_gaps=skip_gaps, tune_rules=tune_rules
    )
    planner, state = handover(replay)
    plan = plan_from(site, replay.inputs.histories, planner, replay.inputs.period.end, state, seed, workspace)
    write_daily(out, replay, sample_fan(replay, planner, seed, workspace), plan, seed, workspace)

    click.echo(f"{site.name}, {replay.period}\n")
    print_paragraphs(opening(replay))
    print_paragraphs(f"Caution: {line}" for line in merged(replay.cautions))
    if is_verbose():
        click.echo()
        print_table(*comparison(replay))
        for rule, keys in tuned_keys(replay).items():
            click.echo(
                "\n".join(["", f"[control]  # for a plant that keeps {rule}: its best keys on these days", *keys])
            )
        print_notes(merged(note for note in replay.notes if note not in (*replay.doubts, *replay.cautions)))
    click.echo(f"\nReport: {out / 'report.html'}")


if __name__ == "__main__":
    run_module("daily")
