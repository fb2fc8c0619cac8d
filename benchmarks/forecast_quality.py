"""Measure the default forecaster on thirteen series, and print each figure beside its target.

    python benchmarks/forecast_quality.py [--every N] [--shift DAYS] [--release]

Models are fitted to the first 365 days of a series (at Rye, the first nine months) and scored from every step of
the next 73 days, 12 hours ahead with 500 paths. `--every` scores only every Nth origin. `--shift` moves both spans
later, except at Rye, whose history is too short: use it to try a change without tuning to the scored days.
`--release` also scores the default of the release c370d63, which is found as in `release.py`.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr
from common import shared
from measured_series import RYE, WITH_A_YEAR, Case
from release import release
from threadpoolctl import threadpool_limits

from forecast import FittedModel, draw_fans, fit, score_fans, summarise_scores
from forecast.history import WeatherSource, read_weather

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
NAIVE = ("persistence", "naive-day", "naive-week")
RYE_WEATHER = ("model_wind_speed_50m_m_s", "model_ghi_w_m2", "model_temp_c")
PRMSE_CASES = [case.name for case in WITH_A_YEAR[:3]]
WEATHER_CASES = ["Rye wind", "Rye solar"]


class Trial:
    """One series, split into training data and origins."""

    def __init__(self, case: Case, every: int, shift: timedelta) -> None:
        self.case, (self.spec, self.measured) = case, case.read()
        first = self.measured.indexes["time"][0] + (timedelta(0) if case.file == RYE else shift)
        split = first + (pd.DateOffset(months=9) if case.file == RYE else 365 * DAY)
        self.training = self.measured.sel(time=slice(first, split - case.step))
        self.origins = pd.date_range(split, periods=73 * DAY // case.step, freq=case.step)[::every]

    def fit(self, method: str, weather: xr.Dataset | None = None) -> tuple[FittedModel, float]:
        began = time.process_time()
        return fit(self.training, self.spec, method, weather=weather), time.process_time() - began

    def score(self, method: str, weather: xr.Dataset | None = None) -> tuple[xr.Dataset, float]:
        """The scores from each origin, and the CPU seconds of the fit."""
        model, seconds = self.fit(method, weather)
        measured, blocks = {self.spec.name: self.measured}, []
        options = {
            "horizon": 12 * HOUR // self.case.step,
            "paths": 1 if method in NAIVE else 500,  # only their point forecasts are used
            "weather": None if weather is None else {self.spec.name: weather},
        }
        for first in range(0, len(self.origins), 400):
            fans = draw_fans([model], measured, self.origins[first : first + 400], **options)
            blocks.append(score_fans(fans, [self.spec], measured))
        return xr.concat(blocks, "origin").isel(series=0), seconds

    def quarters(self) -> tuple[np.ndarray, np.ndarray]:
        """The origins whose last reading is in the lowest quarter, and in the highest. Ties are all included."""
        last = self.measured.reindex(time=self.origins - self.case.step).values
        if self.spec.quantity == "power":
            last = self.spec.to_power(last)
        low, high = np.nanquantile(last, [0.25, 0.75])
        return last <= low, last >= high


def next_step_coverage(scores: xr.Dataset, band: int) -> float:
    return 100 * summarise_scores(scores.isel(lead=[0]))["coverage"].sel(band=band).item()


def measure(trial: Trial) -> dict[str, float]:
    scores, seconds = trial.score("default")
    own, paper = summarise_scores(scores), summarise_scores(trial.score("sarima-2015")[0])
    naive = min(trial.score(method)[0]["prmse"].mean().item() for method in NAIVE)
    row = {
        "CRPS": own["crps"].item(),
        "PRMSE vs naive": 100 * (own["prmse"].item() / naive - 1),
        "PRMSE vs 2015": 100 * (own["prmse"] / paper["prmse"] - 1).item(),
        "CRPS vs 2015": 100 * (own["crps"] / paper["crps"] - 1).item(),
        "Energy vs 2015": 100 * (own["energy_score"] / paper["energy_score"] - 1).item(),
        "In 90": 100 * own["coverage"].sel(band=90).item(),
        "2015 in 90": 100 * paper["coverage"].sel(band=90).item(),
        "Next in 99": next_step_coverage(scores, 99),
        "Fit s": seconds,
        "Search s": trial.fit("sarima")[1],
    }
    if trial.case.kind == "wind":
        for label, chosen in zip(("Calm in 90", "Windy in 90"), trial.quarters(), strict=True):
            row[label] = next_step_coverage(scores.isel(origin=chosen), 90)
    if trial.case.name in WEATHER_CASES:
        source = WeatherSource(file=RYE, columns=RYE_WEATHER)
        informed = trial.score("default", read_weather(source, step=HOUR, folder=shared("data")))[0]
        row["CRPS with weather"] = 100 * (informed["crps"].mean() / own["crps"] - 1).item()
    return row


def command_gigabytes() -> float:
    """The peak memory of the command in one process: all forecasters, two series, 3,504 origins."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pipelines.forecast_quality", shared("sites/el-hierro.toml")]
        options = ["--start", "2016-12-31", "--days", "73", "--scheduler", "synchronous"]
        subprocess.run([*command, *options], cwd=folder, check=True, capture_output=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def crps_of_release(every: int, shift: int) -> pd.Series:
    """By series, from this script under the release."""
    earlier, options = release("c370d63"), ["--every", str(every), "--shift", str(shift), "--crps-only"]
    done = subprocess.run(
        [earlier.python, __file__, *options], env=earlier.environment, stdout=subprocess.PIPE, check=True
    )
    return pd.Series(json.loads(done.stdout))


def verdict(what: str, values: pd.Series, low: float = -np.inf, high: float = np.inf) -> bool:
    values = values.dropna()
    missed = values[(values < low) | (values > high)]
    target = (
        f"at most {high:g}" if low == -np.inf else f"at least {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    )
    span = f"{values.min():.2f}" + (f" to {values.max():.2f}" if len(values) > 1 else "")
    outcome = "met" if missed.empty else "MISSED: " + ", ".join(f"{key} {value:.2f}" for key, value in missed.items())
    print(f"{what:<58}{span:>18}   target {target:<13}{outcome}")
    return missed.empty


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--every", type=int, default=1, metavar="N")
    parser.add_argument("--shift", type=int, default=0, metavar="DAYS")
    parser.add_argument("--release", action="store_true")
    parser.add_argument("--crps-only", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    trials = (Trial(case, arguments.every, arguments.shift * DAY) for case in WITH_A_YEAR)
    if arguments.crps_only:
        with threadpool_limits(1):
            crps = {trial.case.name: summarise_scores(trial.score("default")[0])["crps"].item() for trial in trials}
        print(json.dumps(crps))
        return 0
    # A child's peak memory starts from its parent's, so this comes first.
    memory = command_gigabytes() if arguments.every == 1 else None
    with threadpool_limits(1):
        table = pd.DataFrame({trial.case.name: measure(trial) for trial in trials}).T
    crps = table.pop("CRPS")
    if arguments.release:
        table["CRPS vs release"] = 100 * (crps / crps_of_release(arguments.every, arguments.shift) - 1)
    print(table.to_string(float_format="{:.1f}".format, na_rep=""), end="\n\n")

    met = [
        verdict(
            "PRMSE against the best naive forecast, three loads (%)", table["PRMSE vs naive"][PRMSE_CASES], high=-10
        ),
        verdict("PRMSE against sarima-2015, three loads (%)", table["PRMSE vs 2015"][PRMSE_CASES], high=2),
        verdict("Held by the 90 % band (%)", table["In 90"], 87, 93),
        verdict("Next step held by the 99 % band (%)", table["Next in 99"], 98),
        verdict("Next step held by the 90 % band, calmest quarter (%)", table["Calm in 90"], 85, 95),
        verdict("Next step held by the 90 % band, windiest quarter (%)", table["Windy in 90"], 85, 95),
        verdict("CRPS against sarima-2015, mean (%)", pd.Series({"mean": table["CRPS vs 2015"].mean()}), high=-5),
        verdict("CRPS with weather at Rye, an upper bound on the gain (%)", table["CRPS with weather"], high=0),
        verdict("Fit of default, with its back-test (CPU s)", table["Fit s"], high=30),
        verdict("Fit of sarima, with its search (CPU s)", table["Search s"], high=30),
    ]
    if arguments.release:
        change = pd.Series({"mean": table["CRPS vs release"].mean()})
        met.append(verdict("CRPS against the release, mean (%)", change, high=0))
    if memory is not None:
        met.append(verdict("Peak memory of forecast_quality (GB)", pd.Series({"El Hierro": memory}), high=1))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
