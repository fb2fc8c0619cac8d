"""Controllers under release c370d63 and under the present code: their cost, and the command's processor time.

python benchmarks/against_release.py [sites] [recursion] [two-stores] [plants] [controllers] [--only TEXT] [--days N]

Each replay is a whole `skerry daily` from an empty cache, with seed 0. Differences in adjusted cost have a paired 95 %
interval from blocks of days. The two run at once, on Linux on one core, so that a busy machine slows both alike.

- `sites` replays the default controller at two speeds, and `recursion` gives the present code `solver = "recursion"`.
- `two-stores` replaces each site's battery by a fast and a slow store, sized by the site's mean load.
- `plants` replays it on the plants of `benchmarks.plants hard`, at one speed and at two.
- `controllers` replays each controller on `village` at one speed.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit
import xarray as xr
from common import print_table, shared
from release import Installation, portable_document, present, release

from pipelines import load_site
from pipelines.studies.intervals import block_interval

STARTS = {"village": "2017-04-03", "trade-street": "2017-11-27", "el-hierro": "2017-04-03"}
TWO_SPEEDS = {"dispatch_step": "5min", "auto_start": True}
CONTROLLER_DAYS = dict.fromkeys(("stochastic", "hindsight", "cycle-charging", "load-following"), 28)
CONTROLLER_DAYS |= dict.fromkeys(("certainty-equivalent", "prescient"), 7)
MEAN_LOADS = {"village": 350, "trade-street": 60, "el-hierro": 0.65}
# Each store's power as a multiple of the mean load, its hours at that power, and its efficiency each way.
PAIRS = {
    "a quarter-hour battery and a flow battery": {"fast": (1.2, 0.25, 0.95), "slow": (0.6, 8, 0.85)},
    "a one-hour battery and a flow battery": {"fast": (1.2, 1, 0.95), "slow": (0.4, 8, 0.85)},
    "a lithium battery and a four-hour lead-acid bank": {"fast": (1.5, 1.5, 0.95), "slow": (0.8, 4, 0.88)},
}


class Case(NamedTuple):
    label: str
    document: dict[str, Any]
    start: str
    days: int
    solver: str = "highs"
    controller: str = "stochastic"


def document_of(name: str) -> dict[str, Any]:
    return TWO_SPEEDS | portable_document(load_site(shared(f"sites/{name}.toml")))


def sites() -> Iterator[Case]:
    yield from (Case(name, document_of(name), start, 182) for name, start in STARTS.items())
    yield Case("gusty", document_of("gusty"), "2017-07-08", 28)


def recursion() -> Iterator[Case]:
    yield Case("village, by recursion", document_of("village"), STARTS["village"], 182, "recursion")


def plants() -> Iterator[Case]:
    for path in sorted(shared("sites/plants").glob("*.toml")):
        document = portable_document(load_site(path))
        yield Case(f"{path.stem}, one speed", document, STARTS["village"], 28)
        yield Case(f"{path.stem}, two speeds", document | TWO_SPEEDS | {"plant_step": "5min"}, STARTS["village"], 28)


def controllers() -> Iterator[Case]:
    document = portable_document(load_site(shared("sites/village.toml")))
    for name, days in CONTROLLER_DAYS.items():
        yield Case(name, document, STARTS["village"], days, controller=name)


def two_stores() -> Iterator[Case]:
    for label, pair in PAIRS.items():
        for name, load in MEAN_LOADS.items():
            stores = {
                store: dict.fromkeys(("max_charge", "max_discharge"), power * load)
                | dict.fromkeys(("charge_efficiency", "discharge_efficiency"), efficiency)
                | {"max_energy": power * load * hours}
                for store, (power, hours, efficiency) in pair.items()
            }
            yield Case(f"{name} with {label}", document_of(name) | {"storage": stores}, STARTS[name], 28)


def replayed(installation: Installation, case: Case, solver: str, days: int) -> tuple[np.ndarray, float, float]:
    """The adjusted cost of each day, the processor seconds and the gigabytes of cache."""
    with tempfile.TemporaryDirectory() as scratch:
        path, cache = Path(scratch, "site.toml"), Path(scratch, "cache")
        path.write_text(tomlkit.dumps(case.document | {"control": {"solver": solver}}), "utf-8")
        command = ["-m", "pipelines", "daily", path, "--start", case.start, "--controllers", case.controller]
        command += ["--scheduler", "synchronous", "--cache", cache, "--cache-size", 20]
        installation.cpu_seconds(command, path.parent)  # Python and numba compile.
        shutil.rmtree(cache)
        seconds = installation.cpu_seconds([*command, "--days", days], path.parent)
        gigabytes = sum(file.stat().st_size for file in cache.rglob("*")) / 1e9
        grid, results = load_site(path).grid, xr.load_dataset(path.parent / "out/daily/results.nc")
    results = results.sel(controller=case.controller)
    cost = (results["operating_cost"] + grid.lost_load_price * grid.dispatch_hours * results["unserved"]).values
    worth = results["energy"].transpose("time", "storage").values @ grid.stored_energy_prices
    by_row = cost - np.diff(worth, prepend=worth[0])
    return np.array([day.sum() for day in np.array_split(by_row, days)]), seconds, gigabytes


def rows(cases: Iterator[Case], days: int | None) -> Iterator[list[str]]:
    for case in cases:
        with ThreadPoolExecutor() as pool:
            sides = (release("c370d63"), "highs"), (present(), case.solver)
            runs = [pool.submit(replayed, code, case, solver, days or case.days) for code, solver in sides]
        (old, old_seconds, old_cache), (new, seconds, cache) = (run.result() for run in runs)
        rise = block_interval(100 * (new - old) / old.sum())
        yield [
            case.label,
            *(f"{costs.sum():,.1f}" for costs in (old, new)),
            f"{rise.mean:+.2f} ({rise.low:+.2f} to {rise.high:+.2f})",
            f"{seconds:.0f} against {old_seconds:.0f}: {seconds / old_seconds:.2f}",
            f"{cache / old_cache:.2f}",
        ]


def main() -> None:
    parts = {"sites": sites, "recursion": recursion, "two-stores": two_stores}
    parts |= {"plants": plants, "controllers": controllers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--days", type=int, help="in place of each case's own")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for part in options.parts:
        header = ["Plant", "Release", "Present", "Rise, %", "Processor s", "Share of the cache"]
        print_table(header, rows((case for case in parts[part]() if options.only in case.label), options.days))


if __name__ == "__main__":
    main()
