"""Closed-loop costs on the benchmark sites.

    python -m benchmarks.closed_loop [costs] [rules] [ideas] [papers] [weather] [--cache DIR] [--workers N]

Every site runs with the same defaults. Only the part `rules` tunes anything, and only the rules.
"""

import argparse
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import product
from typing import Any

from benchmarks.common import ROOT, print_table, shared
from pipelines import Site, Workspace, load_site, replay_site

DAYS, IDEA_DAYS, PAPER_DAYS, WEATHER_DAYS = 182, 28, 2, 56
PAPER_DELAY = timedelta(days=5)  # before that, the wind alone serves El Hierro, and every controller costs nothing
PAPER_SECONDS = 10
STARTS = {"village": "2017-04-03", "trade-street": "2017-11-27", "el-hierro": "2017-04-03"}
TARGETS = {"village": (207_000, 202_300), "trade-street": (23_700, 23_060), "el-hierro": (1_503, 1_450)}
# From a separate implementation, with the rules tuned on the period.
REFERENCE = {
    "village": {"hindsight": 194_790, "cycle-charging": 209_793, "load-following": 247_836},
    "trade-street": {"hindsight": 20_713, "cycle-charging": 25_405, "load-following": 29_478},
    "el-hierro": {"hindsight": 1_412, "cycle-charging": 1_488, "load-following": 1_572},
}
QUANTILES, LEVELS = (0.95, 0.99), (0.2, 0.35, 0.5)
IDEAS = {
    "defaults": {},
    "no cost-to-go: stored energy is worth its fuel": {"control.lookahead": "30min"},
    "cost-to-go over six hours": {"control.lookahead": "6h"},
    "no guards": {"control.reliability": 0},
    "no saturating droop": {"saturating_droop": False},
    "risk level 0.5": {"control.risk_level": 0.5},
    "worst case": {"control.risk_level": 1},
}

Rows = Iterator[list[object]]


def site_of(name: str, **changes: Any) -> Site:
    return load_site(shared(f"sites/{name}.toml"), changes)


def run(
    workspace: Workspace, name: str, days: int, controllers: list[str], **changes: Any
) -> dict[str, dict[str, Any]]:
    return replay_site(
        site_of(name, **changes), STARTS[name], days, controllers=controllers, workspace=workspace
    ).summary


def unserved(figures: dict[str, Any]) -> str:
    return f"{100 * figures['unserved_energy'] / figures['load_energy']:.4f} %"


def costs(workspace: Workspace) -> Rows:
    yield ["Site", "Controller", "Cost", "Target, aim or reference", "Unserved", "Switches", "Fallbacks", "Median step"]
    for name in STARTS:
        summary = run(workspace, name, DAYS, ["stochastic", "cycle-charging", "load-following", "hindsight"])
        for controller, figures in summary.items():
            against = REFERENCE[name].get(controller) or TARGETS[name]
            yield [
                name,
                controller,
                f"{figures['cost']:,.0f}",
                against,
                unserved(figures),
                figures["switches"],
                figures["fallbacks"],
                f"{figures['median_step_seconds']:.3f} s",
            ]


def rules(workspace: Workspace) -> Rows:
    yield ["Site", "Rule, tuned on the period", "Cost", "Against the reference", "Quantile", "Level"]
    for name, (rule, levels) in product(STARTS, (("cycle-charging", LEVELS), ("load-following", (None,)))):
        tried = {}
        for quantile, level in product(QUANTILES, levels):
            changes = {"control.reserve_quantile": quantile} | ({"control.charge_level": level} if level else {})
            tried[quantile, level] = run(workspace, name, DAYS, [rule], **changes)[rule]["cost"]
        best = min(tried, key=tried.__getitem__)
        yield [name, rule, f"{tried[best]:,.0f}", f"{100 * (tried[best] / REFERENCE[name][rule] - 1):+.1f} %", *best]


def _above_hindsight(workspace: Workspace, controller: str, **changes: Any) -> Iterator[str]:
    for name in STARTS:
        bound = run(workspace, name, IDEA_DAYS, ["hindsight"])["hindsight"]["adjusted_bound"]
        figures = run(workspace, name, IDEA_DAYS, [controller], **changes)[controller]
        yield f"{100 * (figures['adjusted_cost'] / bound - 1):.1f} % ({unserved(figures)})"


def ideas(workspace: Workspace) -> Rows:
    yield [f"Adjusted cost above hindsight (unserved), {IDEA_DAYS} days", *STARTS]
    for label, changes in IDEAS.items():
        yield [label, *_above_hindsight(workspace, "stochastic", **changes)]
    for controller in ("cycle-charging", "certainty-equivalent", "prescient"):
        yield [controller, *_above_hindsight(workspace, controller)]


def papers(workspace: Workspace) -> Rows:
    yield ["Site", f"{PAPER_DAYS} days", "Adjusted cost", "Above hindsight", "Unserved", "Time-outs", "Median step"]
    controllers = ["hindsight", "stochastic", "cycle-charging", "certainty-equivalent", "prescient", "smpc-2015"]
    for name, first_day in STARTS.items():
        site = site_of(name, **{"control.time_limit": PAPER_SECONDS})
        start = date.fromisoformat(first_day) + PAPER_DELAY
        summary = replay_site(site, start, PAPER_DAYS, controllers=controllers, workspace=workspace).summary
        bound = summary.pop("hindsight")["adjusted_bound"]
        for controller, figures in summary.items():
            cost, step = figures["adjusted_cost"], f"{figures['median_step_seconds']:.3f} s"
            above = f"{100 * (cost / bound - 1):.1f} %"
            yield [name, controller, f"{cost:,.1f}", above, unserved(figures), figures["time_outs"], step]


def weather(workspace: Workspace) -> Rows:
    yield [f"Rye, {WEATHER_DAYS} days", "Adjusted cost", "Unserved"]
    shared("data/rye_hackathon_2020_2021_1h.csv")
    informed = load_site(ROOT / "benchmarks" / "rye.toml")
    for label, site in (("without weather", informed.with_keys({"forecast": None})), ("with weather", informed)):
        controllers = ["stochastic", "cycle-charging", "hindsight"]
        replay = replay_site(site, "2020-10-05", WEATHER_DAYS, controllers=controllers, workspace=workspace)
        for controller, figures in replay.summary.items():
            yield [f"{controller}, {label}", f"{figures['adjusted_cost']:,.0f}", unserved(figures)]


PARTS = {part.__name__: part for part in (costs, rules, ideas, papers, weather)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--cache", default=".skerry-cache")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    scheduler = "synchronous" if arguments.workers == 1 else "processes"
    with Workspace(arguments.cache, scheduler, arguments.workers, cache_gigabytes=20) as workspace:
        for part in arguments.parts:
            rows = PARTS[part](workspace)
            print_table(list(map(str, next(rows))), rows)
