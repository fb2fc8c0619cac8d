"""How well `calibrate` finds a plant's figures, how fast, and what a wrong figure does to the saving.

python -m benchmarks.calibration made [--plants 100]    known figures from noisy logs, and the intervals' coverage
python -m benchmarks.calibration speed                  a year of one-minute data, against a replay of 28 days
python -m benchmarks.calibration actual [--site FILE]   the saving on the tuned rule, if the plant is not its model
python -m benchmarks.calibration appledore              a real plant; needs the data folder
python -m benchmarks.calibration el-espino              hindsight against a published optimum; needs it too
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import cpu_seconds, print_table, shared
from control import ControlSettings, StationUse
from control.calibration.description import PlantModel
from control.calibration.log import PlantLog
from control.calibration.procedure import fit_figures
from pipelines import Replay, Site, Workspace, calibrate_site, load_site, replay_site
from pipelines.reports.calibration import write_calibration
from tests.control.made_plants import NAMEPLATE, RATINGS, MadePlant, as_table, metered, nameplate_grid, site_text

LOGS = {
    "Gauge, battery power, fuel flows": ("soc", "battery", "flows"),
    "Gauge, a shared fuel counter": ("soc", "counter"),
    "Gauge, available sun, daily fuel": ("soc", "available", "daily"),
}
DAYS = 14
CACHE = Path(".skerry-cache")


def errors_of(plant: MadePlant, seed: int, logs: tuple[str, ...]) -> Iterator[tuple[str, float, bool]]:
    """For each figure that the log told: its name, its error, and whether its interval holds the truth."""
    grid, truth = nameplate_grid(), plant.run(DAYS, seed)
    given = PlantModel(grid, StationUse(), {"battery": NAMEPLATE}, ControlSettings())
    log = PlantLog.of(grid, as_table(metered(truth, seed), logs))
    estimates = {each.key: each for each in fit_figures(log, given)[1]}
    for figure, key, true, scale in (
        ("Capacity, %", "storage.battery.capacity", plant.capacity, plant.capacity),
        ("Round trip, points", "storage.battery.round_trip", plant.round_trip, 1.0),
        ("`load_share`, points", "station.load_share", plant.load_share, 1.0),
    ):
        if (each := estimates[key]).fitted:
            yield figure, (each.value - true) / scale, each.low <= true <= each.high
    for name in RATINGS:
        if (curve := estimates[f"generator.{name}.fuel_curve"]).fitted:
            power = truth[name][truth[name] > 0].mean()
            value, low, high = (np.interp(power, *np.transpose(each)) for each in (curve.value, curve.low, curve.high))
            true = plant.litres_an_hour(name, power)
            yield "Fuel at the mean power, %", value / true - 1, low <= true <= high


def made(options: argparse.Namespace) -> None:
    found: dict[tuple[str, str], list[tuple[float, bool]]] = {}
    for label, logs in LOGS.items():
        for seed in range(options.first_seed, options.first_seed + options.plants):
            for figure, error, held in errors_of(MadePlant.random(seed), seed, logs):
                found.setdefault((label, figure), []).append((error, held))

    def rows() -> Iterator[list[object]]:
        for (label, figure), outcomes in found.items():
            errors, held = 100 * np.abs([error for error, _ in outcomes]), np.mean([held for _, held in outcomes])
            tried = options.plants * (len(RATINGS) if figure.startswith("Fuel") else 1)
            yield [
                label,
                figure,
                f"{len(errors)} of {tried}",
                f"{np.median(errors):.1f}",
                f"{errors.max():.1f}",
                f"{held:.0%}",
            ]

    print_table(["Logged", "Figure", "Told", "Median error", "Largest", "Truth within the interval"], rows())


def _seconds(days: int, replayed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        metered(MadePlant().run(days)).to_csv(folder / "log.csv")
        (folder / "site.toml").write_text(site_text(("soc", "battery", "counter")))
        site = load_site(folder / "site.toml")
        calibrating = cpu_seconds(lambda: write_calibration(folder / "out", calibrate_site(site)))
        replaying = cpu_seconds(lambda: replay_site(site, days=replayed))
    return {f"Calibrating {days} days, with the report": calibrating, f"Replaying {replayed}, without one": replaying}


def speed(_: argparse.Namespace) -> None:
    """Both begin without a cache. Both have run on a short log before, so that their code is loaded."""
    _seconds(21, 1)
    rows = ([label, f"{seconds:.1f}"] for label, seconds in _seconds(365, 28).items())
    print_table(["Of a one-minute log", "Processor seconds"], rows)


def differences(site: Site) -> dict[str, dict[str, Any]]:
    store, engines = next(iter(site.storage)), list(site.generator)
    written = site.document["storage"][store]
    levels = [key for key in ("capacity", "min_energy", "max_energy", "initial_energy") if key in written]
    smaller = {f"storage.{store}.{key}": 0.8 * written[key] for key in levels if not isinstance(written[key], str)}
    curves = {
        f"generator.{name}.fuel_curve": [[power, (0.9, 1.1)[number % 2] * litres] for power, litres in unit.fuel_curve]
        for number, (name, unit) in enumerate(site.generator.items(), len(engines) == 1)
    }
    noise = {f"readings.{name}.noise": "3%" for name in site.series} | {f"readings.{store}.noise": "1%"}
    return {
        "None": {},
        "The battery is 20 % smaller": smaller,
        "The gauge reads 5 points high": {f"readings.{store}.bias": "5%"},
        "The gauge reads 5 points low": {f"readings.{store}.bias": "-5%"},
        "Fuel curves are 10 % off, up and down in turn": curves,
        "Noise of 3 % on meters and 1 point on the gauge": noise,
    }


def _saving(replay: Replay) -> str:
    saved = replay.savings
    whole = saved["money_saved"] / saved["money_saved_share"]
    low, high = (100 * end / whole for end in saved["money_saved_interval"])
    return f"{100 * saved['money_saved_share']:.1f} % ({low:.1f} to {high:.1f})"


def actual(options: argparse.Namespace) -> None:
    site, workspace = load_site(options.site), Workspace(CACHE, scheduler="synchronous")

    def rows() -> Iterator[list[object]]:
        for label, keys in differences(site).items():
            variant = site.with_keys({f"actual.{key}": value for key, value in keys.items()})
            replay = replay_site(
                variant, options.start, options.days, controllers=["stochastic"], workspace=workspace, tune_rules=True
            )
            shed = (f"{replay.summary[name]['unserved_energy']:.1f}" for name in ("stochastic", replay.savings["rule"]))
            yield [label, _saving(replay), *shed]

    print_table(["Difference", "Saving on the tuned rule", "Not served: Skerry", "The rule"], rows())


def appledore(_: argparse.Namespace) -> None:
    given, workspace = load_site(shared("sites/appledore.toml")), Workspace(CACHE, scheduler="synchronous")
    gauge = {"file": given.load["campus"].history.file, "column": "soc_percent", "unit": "%"}
    result = calibrate_site(given.with_keys({"storage.battery.charge_history": gauge}), days=14, workspace=workspace)
    print(result)
    totals = {
        name: each for name, each in result.calibration.check().items() if isinstance(each, dict) and "log" in each
    }
    print_table(
        ["Held out", "Log", "Model", "Difference"],
        (
            [name, f"{each['log']:.0f}", f"{each['model']:.0f}", f"{each['error']:+.1%}"]
            for name, each in totals.items()
        ),
    )

    def rows() -> Iterator[list[object]]:
        for label, site, tuned in (
            ("Nameplates", given, False),
            ("Fitted", result.site, False),
            ("Fitted, rules tuned", result.site, True),
        ):
            replay = replay_site(site, "2021-07-15", 17, workspace=workspace, tune_rules=tuned)
            saved = replay.savings
            shares = (
                f"{saved[key]:.1%}"
                for key in (
                    "fuel_saved_share",
                    "money_saved_on_rule_share",
                    "above_hindsight_share",
                    "unexplained_share",
                )
            )
            hours = " and ".join(
                f"{replay.summary[name]['running_hours']:.0f}" for name in ("stochastic", "as-operated")
            )
            yield [label, _saving(replay), *shares, hours, saved["trusted"]]

    header = [
        "Site file",
        "Saving on the log",
        "Fuel",
        "On the rule",
        "Above hindsight",
        "Unexplained",
        "Hours",
        "Trusted",
    ]
    print_table(header, rows())


def el_espino(_: argparse.Namespace) -> None:
    site = load_site(shared("sites/el-espino.toml"))
    figures = replay_site(site, "2017-01-01", 181, controllers=["hindsight"]).summary["hindsight"]
    ours = ["Hindsight", f"{figures['cost']:,.2f}", f"{figures['running_hours']:.0f}"]
    print_table(["181 days", "Cost, USD", "Running hours"], [["Published optimum", "2,814.09", 272], ours])


if __name__ == "__main__":
    parts = {"made": made, "speed": speed, "actual": actual, "appledore": appledore, "el-espino": el_espino}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--site", type=Path, help="by default, the built-in example")
    parser.add_argument("--start")
    parser.add_argument("--days", type=int, default=28)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
