"""What the benchmarks of closed-loop cost share."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from typing import Any

from benchmarks.common import print_table, shared
from pipelines import Site, Workspace, load_site, replay_site

STARTS = {"village": "2017-04-03", "trade-street": "2017-11-27", "el-hierro": "2017-04-03"}
TWO_SPEEDS = {"dispatch_step": "5min", "auto_start": True}
RULES = ("cycle-charging", "load-following")

Rows = Iterator[list[object]]
Summary = dict[str, dict[str, Any]]


def site_of(name: str, **changes: Any) -> Site:
    return load_site(shared(f"sites/{name}.toml"), changes)


def summary_of(
    workspace: Workspace, site: Site, start: str | date, days: int, controllers: list[str], tune_rules: bool = False
) -> Summary:
    """The controllers and both rules."""
    names = [*controllers, *RULES]
    return replay_site(site, start, days, controllers=names, workspace=workspace, tune_rules=tune_rules).summary


def better_rule(summary: Summary) -> dict[str, Any]:
    return min((summary[name] for name in RULES), key=lambda figures: figures["adjusted_cost"])


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def unserved(figures: dict[str, Any]) -> str:
    return f"{100 * figures['unserved_energy'] / figures['load_energy']:.4f} %"


def run_parts(parts: Sequence[Callable[[Workspace], Rows]], description: str | None) -> None:
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(by_name))
    parser.add_argument("--cache", default=".skerry-cache")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    scheduler = "synchronous" if arguments.workers == 1 else "processes"
    with Workspace(arguments.cache, scheduler, arguments.workers, cache_gigabytes=20) as workspace:
        for name in arguments.parts:
            rows = by_name[name](workspace)
            print_table(list(map(str, next(rows))), rows)
