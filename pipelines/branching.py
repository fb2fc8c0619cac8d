"""The command `branching`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module
from pipelines.cli.plugin_options import plugin_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace

MAX_DAYS = 112


@click.command("branching")
@options.site_argument
@click.option("--factors", metavar="8,2,2", multiple=True, help="A branching factor; repeat it.  [default: several]")
@click.option(
    "--tolerance",
    "tolerances",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    multiple=True,
    help="A tolerance by which each fan chooses its branching; repeat it.",
)
@click.option("--reductions", metavar="A,B", help="Methods of reduction to try each tree with.  [default: the site's]")
@click.option("--controller", metavar="NAME", default="stochastic", show_default=True, help="Any that builds trees.")
@click.option(
    "--margin",
    type=click.FloatRange(0, 100),
    metavar="PERCENT",
    default=1.0,
    show_default=True,
    help="How much more than the best a recommended tree may cost.",
)
@click.option("--no-replay", is_flag=True, help="Test only the trees' stability, on situations from the period.")
@plugin_options
@options.start_option
@options.days_option(2, "Length of the period. If it is not given, the period grows.")
@click.option(
    "--max-days",
    type=click.IntRange(1, 36_600),
    metavar="N",
    help=f"Let the period grow to this while no tree can be recommended.  [default: {MAX_DAYS}, or none with --days]",
)
@options.seeds_option(4)
@options.out_option("branching")
@options.seed_option
@options.workspace_options()
def command(
    site_file: Path | None,
    factors: tuple[str, ...],
    tolerances: tuple[float, ...],
    reductions: str | None,
    controller: str,
    margin: float,
    no_replay: bool,
    overrides: dict[str, str],
    start: str | None,
    days: int,
    max_days: int | None,
    seeds: int,
    out: Path,
    seed: int,
    workspace: Workspace,
) -> None:
    """Compare trees of one horizon, and recommend the smallest that is shown to cost about as little as the best.

    A recommendation needs weeks. Without --days, the period grows until there is one, with one seed unless --seeds is
    given. Where there is none, the report says about how many days would do.
    """
    from pipelines.cli.sweeps import publish
    from pipelines.reports.branching import write_branching
    from pipelines.site import load_site
    from pipelines.studies.sweeps.branching import study_branching
    from pipelines.studies.sweeps.settings import parse_factors

    def is_given(option: str) -> bool:
        return click.get_current_context().get_parameter_source(option) is not click.core.ParameterSource.DEFAULT

    if not is_given("days"):
        # More days tell more than more seeds do.
        max_days, seeds = max_days or MAX_DAYS, seeds if is_given("seeds") else 1
    study = study_branching(
        load_site(site_file, overrides),
        start,
        days,
        factors=[parse_factors(text) for text in factors],
        tolerances=tolerances,
        controller=controller,
        seeds=range(seed, seed + seeds),
        margin=margin / 100,
        replay=not no_replay,
        workspace=workspace,
        reductions=[name.strip() for name in reductions.split(",")] if reductions else (),
        max_days=max_days,
    )
    publish(write_branching(study, out), out)


if __name__ == "__main__":
    run_module("branching")
