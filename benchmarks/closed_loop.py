"""Closed-loop costs on the benchmark sites.

    python -m benchmarks.closed_loop [costs] [blind] [chevak] [orders] [weather] [papers]

Every site runs with the same defaults. Only the rules are tuned, on the period itself.
"""

from datetime import date, timedelta

from benchmarks.replays import (
    RULES,
    STARTS,
    TWO_SPEEDS,
    Rows,
    better_rule,
    percent,
    run_parts,
    site_of,
    summary_of,
    unserved,
)
from control import ControlSettings, Microgrid, OrdersOnly, make_controller
from pipelines import Site, Workspace, replay_site
from pipelines.studies.intervals import block_interval

DAYS, SHORT_DAYS, PAPER_DAYS = 182, 28, 2
PAPER_DELAY = timedelta(days=5)  # before that, the wind alone serves El Hierro, and every controller costs nothing
PAPER_SECONDS = 10
CHEVAK_PERIODS = ("2017-02-20", 3), ("2017-06-26", 14)
CHEVAK_BATTERY = {"max_charge": 400, "max_discharge": 400, "min_energy": 50, "max_energy": 500}
CHEVAK_BATTERY |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
HEADER = ["Site", "Controller", "Cost", "Adjusted", "Unserved", "Switches", "Automatic starts", "Fallbacks", "Keys"]


def _compare(workspace: Workspace, label: str, site: Site, start: str, days: int) -> Rows:
    names = ["stochastic", "hindsight", *RULES]
    replay = replay_site(site, start, days, controllers=names, workspace=workspace, tune_rules=True)
    summary, tuned, plain = replay.summary, replay.tuned, summary_of(workspace, site, start, days, [])
    for name, figures in (summary | {f"{name}, untuned": figures for name, figures in plain.items()}).items():
        costs = [f"{figures[key]:,.1f}" for key in ("cost", "adjusted_cost")]
        counts = [figures[key] for key in ("switches", "auto_starts", "fallbacks")]
        yield [label, name, *costs, unserved(figures), *counts, tuned.get(name, "")]
    rule = min(RULES, key=lambda name: summary[name]["adjusted_cost"])
    theirs, ours = (replay.runs[name].accounts.days["money"] for name in (rule, "stochastic"))
    saved = block_interval((theirs - ours) / theirs.sum())
    adjusted = f"{percent(saved.mean)} ({percent(saved.low)} to {percent(saved.high)})"
    in_cost = percent(1 - summary["stochastic"]["cost"] / summary[rule]["cost"])
    yield [label, "saving on the better tuned rule", in_cost, adjusted, *[""] * 5]


def costs(workspace: Workspace) -> Rows:
    yield HEADER
    for name, start in STARTS.items():
        yield from _compare(workspace, name, site_of(name, **TWO_SPEEDS), start, DAYS)


def blind(workspace: Workspace) -> Rows:
    """At one speed, where nothing reacts within a step."""
    yield HEADER
    for name, start in STARTS.items():
        yield from _compare(workspace, name, site_of(name), start, SHORT_DAYS)


def chevak(workspace: Workspace) -> Rows:
    yield HEADER
    slow_starts = {f"generator.{name}.start_time": "2min" for name in site_of("chevak").generator}
    site = site_of("chevak", **TWO_SPEEDS, **slow_starts, storage={"battery": CHEVAK_BATTERY})
    for start, days in CHEVAK_PERIODS:
        yield from _compare(workspace, f"with a battery, from {start}", site, start, days)
        yield from _compare(workspace, f"as it is, from {start}", site_of("chevak"), start, days)


def only_orders(grid: Microgrid, settings: ControlSettings) -> OrdersOnly:
    return OrdersOnly(grid, make_controller("stochastic", grid, settings))


def orders(workspace: Workspace) -> Rows:
    costs = "Tuned rule", "stochastic", "Orders and levels only"
    yield [f"Adjusted cost, {SHORT_DAYS} days", *costs, "Saving kept", "Above stochastic, % (95 % interval)"]
    controllers = ["stochastic", "benchmarks.closed_loop:only_orders"]
    for name, start in STARTS.items():
        site, names = site_of(name, **TWO_SPEEDS), [*controllers, *RULES]
        replay = replay_site(site, start, SHORT_DAYS, controllers=names, workspace=workspace, tune_rules=True)
        summary, daily = replay.summary, [replay.runs[each].accounts.days["money"] for each in controllers]
        rule, full, kept = (
            figures["adjusted_cost"] for figures in (better_rule(summary), *map(summary.get, controllers))
        )
        rise = block_interval(100 * (daily[1] - daily[0]) / full)
        shares = percent((rule - kept) / (rule - full)), f"{rise.mean:+.1f} ({rise.low:+.1f} to {rise.high:+.1f})"
        yield [name, *(f"{cost:,.1f}" for cost in (rule, full, kept)), *shares]


def weather(workspace: Workspace) -> Rows:
    """`windward` at one speed, with its own wind farm and with each of the three others in its place."""
    yield ["Adjusted cost (kWh unserved), 180 days", "Without weather", "With it", "Gain", "Gain in operating cost"]
    for farm in (4, 1, 6, 7):
        history = {"wind.turbine.history.column": f"farm{farm}_pu"}
        forecasts = {"forecast.series.turbine.weather.file": f"../data/gefcom2012_wind_forecast_farm{farm}.csv.gz"}
        sites = [site_of("windward", **history, **changes) for changes in ({"forecast.series": {}}, forecasts)]
        blind, told = runs = [summary_of(workspace, s, "2010-07-03", 180, ["stochastic"])["stochastic"] for s in sites]
        gains = [f"{100 * (1 - told[key] / blind[key]):.2f} %" for key in ("adjusted_cost", "operating_cost")]
        yield [f"Farm {farm}", *(f"{run['adjusted_cost']:,.0f} ({run['unserved_energy']:.0f})" for run in runs), *gains]


def papers(workspace: Workspace) -> Rows:
    yield ["Site", f"{PAPER_DAYS} days", "Adjusted cost", "Above hindsight", "Unserved", "Time-outs", "Median step"]
    controllers = ["hindsight", "stochastic", "certainty-equivalent", "prescient", "smpc-2015"]
    for name, first_day in STARTS.items():
        site = site_of(name, **{"control.time_limit": PAPER_SECONDS})
        summary = summary_of(workspace, site, date.fromisoformat(first_day) + PAPER_DELAY, PAPER_DAYS, controllers)
        bound = summary.pop("hindsight")["adjusted_bound"]
        for controller, figures in summary.items():
            cost, step = figures["adjusted_cost"], f"{figures['median_step_seconds']:.3f} s"
            yield [
                name,
                controller,
                f"{cost:,.1f}",
                percent(cost / bound - 1),
                unserved(figures),
                figures["time_outs"],
                step,
            ]


if __name__ == "__main__":
    run_parts([costs, blind, chevak, orders, weather, papers], __doc__)
