"""Time and memory to read ten years of one-minute data, in a clean and in an awkward dialect.

    python benchmarks/reading.py [--years 10]

Each file is written, and then read, in a process of its own, so that the peak memory is that of the reading alone.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from forecast.history import HistorySource, read_history

ZONE = "Europe/Berlin"
LIMIT_SECONDS, LIMIT_GB = 30, 2
DIALECTS = {"clean": "ISO stamps in UTC, decimal point", "awkward": "local day-first stamps, decimal comma, -9999"}
MINUTES_A_YEAR = 525_960


def load_kw(rows: int) -> np.ndarray:
    daily = 400 * np.sin(2 * np.pi * np.arange(rows) / 1440)
    return (1000 + daily + np.random.default_rng(0).normal(0, 30, rows)).round(2)


def write(path: Path, dialect: str, rows: int) -> None:
    times, load = pd.date_range("2015-01-01", periods=rows, freq="min", tz="UTC"), load_kw(rows)
    if dialect == "awkward":
        times = times.tz_convert(ZONE)
    stamps = np.datetime_as_string(times.tz_localize(None).to_numpy(), unit="m")
    with path.open("w", encoding="utf-8") as file:
        if dialect == "clean":
            file.write("time,load,wind,solar\n")
            file.writelines(f"{t}:00Z,{x},{x / 2:.2f},{x / 5:.2f}\n" for t, x in zip(stamps, load, strict=True))
        else:
            file.write("Export\n\nDatum;Uhrzeit;load [kW];wind [kW];solar [kW]\n")
            for row, (t, x) in enumerate(zip(stamps, load, strict=True)):
                cells = f"{-9999 if row % 1000 == 999 else x};{x / 2:.2f};{x / 5:.2f}".replace(".", ",")
                file.write(f"{t[8:10]}.{t[5:7]}.{t[:4]};{t[11:]};{cells}\n")


def read(path: Path, dialect: str, rows: int) -> tuple[float, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    history = read_history(
        HistorySource(file=str(path), column="load"), step=timedelta(minutes=30), power_unit="kW", timezone=ZONE
    )
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    expected = load_kw(rows)
    if dialect == "awkward":
        expected[999::1000] = np.nan
    np.testing.assert_allclose(history["value"], np.nanmean(expected.reshape(-1, 30), axis=1))
    return wall, cpu, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--years", type=int, default=10)
    rows = parser.parse_args().years * MINUTES_A_YEAR
    print(f"{rows:,} rows. Limits for ten years: {LIMIT_SECONDS} s and {LIMIT_GB} GB.\n")
    print("| File | Size, MB | Elapsed, s | CPU, s | Peak memory, GB |\n|---|---|---|---|---|")
    missed = False
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "history.csv"
        for dialect, description in DIALECTS.items():
            pool.submit(write, path, dialect, rows).result()
            wall, cpu, gigabytes = pool.submit(read, path, dialect, rows).result()
            print(f"| {description} | {path.stat().st_size / 1e6:.0f} | {wall:.1f} | {cpu:.1f} | {gigabytes:.2f} |")
            missed |= wall > LIMIT_SECONDS or gigabytes > LIMIT_GB
    sys.exit("A limit was missed." if missed else 0)


if __name__ == "__main__":
    main()
