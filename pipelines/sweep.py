"""The command `sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipelines.cli import options, run_module
from pipelines.cli.plugin_options import plugin_options

if TYPE_CHECKING:
    from pipelines.engine.workspace import Workspace


@click.command("sweep")
@options.site_argument
@click.option("--set", "assignments", metavar="KEY=A,B", multiple=True, required=True, help="A key and its values.")
@click.option("--controller", metavar="NAME", default="stochastic", show_default=True, help="Or --set controller=A,B.")
@click.option("--price", "prices", metavar="KEY=A,B", multiple=True, help="What each value of a key costs to buy.")
@plugin_options
@options.start_option
@options.days_option()
@options.skip_gaps_option
@options.seeds_option(1)
@options.out_option("sweep")
@options.seed_option
@options.workspace_options()
def command(
    site_file: Path | None,
    assignments: tuple[str, ...],
    controller: str,
    prices: tuple[str, ...],
    overrides: dict[str, str],
    start: str | None,
    days: int,
    skip_gaps: bool,
    seeds: int,
    out: Path,
    seed: int,
    workspace: Workspace,
) -> None:
    """Replay a period for every combination of values of keys of the site file, and compare them.

    \b
    skerry sweep --set storage.battery.max_energy=600,1000,2000 --price 0,120000,420000 --days 365
    skerry sweep --set control.risk_level=0,0.9 --set control.lookahead=12h,24h
    """
    from pipelines.cli.sweeps import publish
    from pipelines.reports.sweeps import write_sweep
    from pipelines.site import load_site
    from pipelines.studies.sweeps.settings import parse_assignments, parse_prices
    from pipelines.studies.sweeps.study import sweep_site

    site, values = load_site(site_file, overrides), parse_assignments(assignments)
    study = sweep_site(
        site,
        values,
        start,
        days,
        controller=controller,
        seeds=range(seed, seed + seeds),
        workspace=workspace,
        prices=parse_prices(prices, values),
        skip_gaps=skip_gaps,
    )
    publish(write_sweep(study, out), out)


if __name__ == "__main__":
    run_module("sweep")
