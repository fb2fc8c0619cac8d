"""Processor time of the default forecaster's fits and fans, under the release c370d63 and the present code in turns.

    python benchmarks/forecast_speed.py [SITE] [--days 7,14,28,56,360] [--rounds 3]

Each series of the site, by default the built-in example, is fitted to the `--days` before its last two. The fans are
those of the next day: all series together, from every step, 24 hours ahead with 500 paths. A time is the least of all
rounds. The release is found as in `release.py`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr
from common import ROOT, print_table
from release import Installation, present, release
from threadpoolctl import threadpool_limits

from forecast import SeriesSpec, draw_fans, fit

DAY = pd.Timedelta(days=1)
REPEATS = 2


def site_readings(path: Path) -> xr.Dataset:
    """The site's series where all have a history, each with its `spec` as an attribute."""
    from pipelines.engine.workspace import Workspace
    from pipelines.site import load_site
    from pipelines.stages.history import read_histories

    site = load_site(path)
    histories = read_histories(site, Workspace(None))
    series = [histories.measured(name).reset_coords(drop=True).rename(name) for name in site.series]
    for each in series:
        each.attrs = {"spec": site.spec(str(each.name)).model_dump_json(exclude_defaults=True)}
    return xr.merge(series, join="inner")


def least_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(REPEATS + 1):  # The first may load compiled code.
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def measure(readings: xr.Dataset, days: int) -> tuple[float, float]:
    """The seconds of the fits of all series, and of one fan."""
    times, series = readings.indexes["time"], {str(name): each for name, each in readings.items()}
    step, until = times[1] - times[0], times[-1].floor("D") - 2 * DAY
    training = slice(until - days * DAY, until - step)
    fits = [
        partial(fit, each.sel(time=training), SeriesSpec.model_validate_json(each.attrs["spec"]))
        for each in series.values()
    ]
    origins = pd.date_range(until, periods=DAY // step, freq=step)
    drawing = partial(draw_fans, [each() for each in fits], series, origins, horizon=DAY // step)
    return sum(map(least_seconds, fits)), least_seconds(drawing) / len(origins)


def measured_under(installation: Installation, file: Path, days: str) -> list[list[float]]:
    command = [installation.python, __file__, "--readings", file, "--days", days]
    done = subprocess.run(command, cwd=file.parent, env=installation.environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("site", nargs="?", type=Path, default=ROOT / "pipelines/example/site.toml")
    parser.add_argument("--days", default="7,14,28,56,360")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--readings", help=argparse.SUPPRESS)
    options = parser.parse_args()
    lengths = [int(days) for days in options.days.split(",")]
    if options.readings:
        with threadpool_limits(1):
            print(json.dumps([measure(xr.load_dataset(options.readings), days) for days in lengths]))
        return 0
    with tempfile.TemporaryDirectory() as folder:
        site_readings(options.site).to_netcdf(file := Path(folder, "readings.nc"))
        rounds = [
            [measured_under(each, file, options.days) for each in (release("c370d63"), present())]
            for _ in range(options.rounds)
        ]
    before, after = 1000 * xr.DataArray(rounds).min("dim_0").values
    rows = [
        [days, f"{fits:.0f}", f"{fits / old_fits:.2f}", f"{fan:.1f}", f"{fan / old_fan:.2f}"]
        for days, (fits, fan), (old_fits, old_fan) in zip(lengths, after, before, strict=True)
    ]
    print_table(["Days of history", "Fits, ms", "Share of the release's", "A fan, ms", "Share of the release's"], rows)
    return 0 if (after <= before).all() else 1


if __name__ == "__main__":
    sys.exit(main())
