"""What looking ahead earns when something is known: quiet hours, a full charge, a load, and prices.

    python -m benchmarks.events [savings] [fish] [speed]

The rules are tuned on the period itself. The shifts and the prices are drawn from a seeded generator.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import cpu_seconds, shared
from benchmarks.replays import RULES, STARTS, TWO_SPEEDS, Rows, percent, run_parts, site_of
from pipelines import Site, Workspace, load_site, replay_site
from pipelines.stages import control
from pipelines.stages.fans import Forecasts
from pipelines.stages.history import read_histories
from pipelines.stages.packing import paths_of

DAYS, SPEED_DAYS = 28, 4
QUICK = {"control.solver": "recursion"}
# About four fifths of what a full battery lasts at night; and about a third of the mean load, in kW.
QUIET_UNTIL, THIRD = {"village": "01:00", "trade-street": "04:00"}, {"village": 120, "trade-street": 20}
FISH_START = "2017-06-02"


def _quiet(site: Site, until: str) -> dict[str, Any]:
    keys = {f"generator.{name}.emergency_only": True for name in site.generator}
    return {"name": "Quiet hours", "start": "23:00", "end": until, "set": keys}


def _cases(name: str, folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each case's changes to the site file."""
    site, rng, third = site_of(name), np.random.default_rng(0), THIRD[name]
    days = pd.date_range(pd.Timestamp(STARTS[name]) - pd.Timedelta(days=120), periods=125 + DAYS)
    hours = pd.date_range(days[0], days[-1], freq="1h", tz=site.timezone, name="time")
    shifts = days[rng.random(len(days)) < 0.35]
    in_shift = hours.tz_localize(None).normalize().isin(shifts) & (hours.hour >= 6) & (hours.hour < 14)
    # Two peaks a day, and a level that wanders from hour to hour. It seldom passes the diesels' cost of 0.39.
    wandering = pd.Series(rng.normal(0, 1, len(hours))).ewm(alpha=0.1).mean().to_numpy()
    price = 0.2 * np.exp(1.5 * wandering + 0.25 * np.cos((hours.hour.to_numpy() - 7) * np.pi / 6))
    file = folder / f"{name}.csv"
    pd.DataFrame({"plant": third * in_shift, "price": price.round(4)}, hours).to_csv(file)

    yield "No event", {}
    yield "Quiet hours", {"event": [_quiet(site, QUIET_UNTIL[name])]}
    full = {"storage.battery.target_energy": "100%"}
    weekly = {"start": f"{STARTS[name]} 06:00", "end": "18:00", "repeat": "weekly"}
    yield "A weekly full charge", {"event": [{"name": "Full charge", "set": full, **weekly}]}
    loads = site.document["load"] | {"plant": {"history": {"file": str(file), "column": "plant"}}}
    known = {"name": "Shift", "end": "14:00", "set": {"load.plant.known_power": third}}
    yield "A known load", {"load": loads, "event": [known | {"start": f"{day:%Y-%m-%d} 06:00"} for day in shifts]}
    prices = {"file": str(file), "column": "price", "known_ahead": "12h"}
    cable = {"max_import": 3 * third, "import_price": prices, "grid_forming": False}
    yield "Prices known 12 hours ahead", {"link": {"cable": cable}}


def savings(workspace: Workspace) -> Rows:
    yield ["Site", "Case", "Rule", "Its cost", "Saving", "95 % interval", "Without penalties", "Quiet run, h", "Missed"]
    with tempfile.TemporaryDirectory() as folder:
        for name in QUIET_UNTIL:
            for label, changes in _cases(name, Path(folder)):
                site, names = site_of(name, **TWO_SPEEDS, **QUICK, **changes), ["stochastic", *RULES]
                replay = replay_site(site, STARTS[name], DAYS, controllers=names, workspace=workspace, tune_rules=True)
                saved = replay.savings
                pair = ours, rule = replay.summary["stochastic"], replay.summary[saved["against"]]
                cost, bills = rule["adjusted_cost"], [each["adjusted_cost"] - each["event_penalty"] for each in pair]
                interval = " to ".join(percent(end / cost) for end in saved["money_saved_interval"])
                shares = percent(1 - ours["adjusted_cost"] / cost), interval, percent(1 - bills[0] / bills[1])
                missed = [
                    ", ".join(f"{each[key]:.3g}" for each in pair) for key in ("emergency_hours", "missed_targets")
                ]
                yield [name, label, saved["against"], f"{cost:,.0f}", *shares, *missed]


def fish(workspace: Workspace) -> Rows:
    """A fish plant on its own meter, which works on one day in four."""
    folder = shared("faults/studies/intermittent-load")
    blind = load_site(folder / "site.toml", QUICK)
    drawn = pd.read_csv(folder / "log.csv.gz", index_col="time", parse_dates=True)["fish_kw"]
    shift = {"name": "Fish plant", "end": "14:00", "set": {"load.fish.known_power": 90}}
    days = drawn.index[drawn > 0].normalize().unique()
    told = blind.with_keys({"event": [shift | {"start": f"{day:%Y-%m-%d} 06:00"} for day in days]})
    energy = drawn[FISH_START:].iloc[: DAYS * 288].sum() / 12
    yield [f"{DAYS} days", "Forecast at each midnight, kWh", "Drawn, kWh", "Adjusted cost"]
    for label, site in (("With the shifts as events", told), ("Without", blind)):
        replay = replay_site(site, FISH_START, DAYS, controllers=["stochastic"], workspace=workspace)
        forecasts = Forecasts(site, read_histories(site, workspace), 0)
        fans = workspace.compute([forecasts.fans(day.times[:1], 48) for day in replay.period.each_day()])
        expected = sum(paths_of(fan)[0, :, :, list(site.series).index("fish")].mean(axis=0).sum() / 2 for fan in fans)
        yield [label, f"{expected:,.0f}", f"{energy:,.0f}", f"{replay.summary['stochastic']['adjusted_cost']:,.1f}"]


def speed(workspace: Workspace) -> Rows:
    """The last days of the built-in example under the default controller, with no cache. The cases take turns."""
    plain, quiet = load_site(), _quiet(load_site(), "01:00")
    last = replay_site(plain, controllers=["stochastic"]).period.last_day
    dated = [quiet | {"start": f"{day:%Y-%m-%d} 23:00"} for day in pd.date_range(end=last, periods=SPEED_DAYS + 1)]
    sites = [plain, plain.with_keys({"event": [quiet]}), plain.with_keys({"event": dated})]

    def seconds(site: Site) -> float:
        control._kept.clear()  # Each replay builds its own models.
        return cpu_seconds(lambda: replay_site(site, days=SPEED_DAYS, controllers=["stochastic"]))

    without, *others = np.min([[seconds(site) for site in sites] for _ in range(2)], axis=0)
    yield [f"Processor seconds for {SPEED_DAYS} days", "Ratio with daily quiet hours", "The same as dated events"]
    yield [f"{without:.2f}", *(f"{each / without:.2f}" for each in others)]


if __name__ == "__main__":
    run_parts([savings, fish, speed], __doc__)
