"""The staged search of `invest` over thirty sizes: its time, and how near it comes to the best of all of them.

python benchmarks/invest.py [SITE] [--days 350] [--full-grid]

The site needs a store named `battery`, whose capacity and converter are searched. The time is set beside that of three
replays of the one plant under release c370d63, each from an empty cache. `--full-grid` then replays every size under
Skerry, which takes about seven times as long.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import tomlkit
from common import print_table
from release import portable_document, present, release

from pipelines import load_site

RELEASE, YEARS_OF_THE_RELEASE = "c370d63", 3


def with_sizes(site_file: Path | None, folder: Path) -> tuple[Path, Path]:
    """The site without options, for the release, and with one of ten capacities and three converters."""
    site = load_site(site_file)
    document = portable_document(site)
    store = site.storage["battery"]
    cells = {
        "name": "cells",
        "size_of": "storage.battery.capacity",
        "sizes": [store.full_energy * (1 + step / 4) for step in range(1, 11)],
        "price_per_size": 150,
        "life": ["15 years", "5000 cycles"],
    }
    converter = {
        "name": "converter",
        "size_of": ["storage.battery.max_charge", "storage.battery.max_discharge"],
        "sizes": [store.rating * factor for factor in (1, 1.25, 1.5)],
        "price_per_size": 100,
        "life": "15 years",
    }
    plain, sized = folder / "plain.toml", folder / "sized.toml"
    plain.write_text(tomlkit.dumps(document), "utf-8")
    sized.write_text(tomlkit.dumps(document | {"option": {"sizes": {"buy": [cells, converter]}}}), "utf-8")
    return plain, sized


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site", nargs="?", type=Path)
    parser.add_argument("--days", type=int, default=350)
    parser.add_argument("--full-grid", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        plain, sized = with_sizes(options.site, folder)

        def run(installation, *command, cache="cache"):
            began, arguments = time.monotonic(), ["-m", "pipelines", *command, "--workers", 2, "--cache", cache]
            return installation.cpu_seconds(arguments, folder), time.monotonic() - began

        def chosen() -> dict:
            return json.loads((folder / "out/invest/summary.json").read_text("utf-8"))["options"]["sizes"]

        old, new, period = release(RELEASE), present(), ["--days", options.days, "--skip-gaps"]
        for each in (old, new):  # Python and numba compile.
            run(each, "daily", plain, "--controllers", "stochastic,cycle-charging", cache="warm-up")
        one = run(old, "daily", plain, *period, "--controllers", "stochastic", cache="of-the-release")
        search, found = run(new, "invest", sized, *period), chosen()
        for name, seconds in (
            ("Three replays under the release", [YEARS_OF_THE_RELEASE * s for s in one]),
            ("Thirty sizes", search),
        ):
            rows.append([name, *(f"{each:.0f}" for each in seconds)])
        print_table(["Run", "Processor s", "Clock s"], rows)
        if options.full_grid:
            run(new, "invest", sized, *period, "--finalists", 30)
            results = {"Staged search": found, "Full grid": chosen()}
            print_table(
                ["Search", "Sizes", "Net present cost", "Net present value"],
                [
                    [
                        name,
                        each["sizes"],
                        f"{each['net_present_cost']:,.0f}",
                        f"{each['net_present_value']['mean']:,.0f}",
                    ]
                    for name, each in results.items()
                ],
            )


if __name__ == "__main__":
    main()
