"""Measure the default forecaster on thirteen series, and print each figure beside its target.

    python benchmarks/forecast_quality.py [--every N] [--shift DAYS]

Models are fitted to the first 365 days of a series (at Rye, the first nine months) and scored from every step of
the next 73 days, 12 hours ahead with 500 paths. `--every` scores only every Nth origin. `--shift` moves both spans
later, except at Rye, whose history is too short: use it to try a change without tuning to the scored days.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr
from common import shared
from threadpoolctl import threadpool_limits

from forecast import FittedModel, SeriesSpec, draw_fans, fit, score_fans, summarise_scores
from forecast.history import HistorySource, WeatherSource, read_history, read_weather

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
NAIVE = ("persistence", "naive-day", "naive-week")
EL_HIERRO, ST_MARYS = "el_hierro_2016_2017_10min.csv", "st_marys_alaska_load_15min.csv"
TRADE_STREET, RYE = "ucsd_trade_street_2016_2018_15min.csv", "rye_hackathon_2020_2021_1h.csv"
HAUTE_BORNE, VICTORIA = "la_haute_borne_2014_2015_10min.csv", "victoria_2012_2014_30min.csv"
MAST, GOLDEN = "brightwind_mast_2016_2017_10min.csv", "nrel_golden_poa_2021_2022_15min.csv"
RYE_WEATHER = ("model_wind_speed_50m_m_s", "model_ghi_w_m2", "model_temp_c")


@dataclass(frozen=True)
class Case:
    name: str
    kind: str
    file: str
    column: str
    timezone: str = "UTC"
    max_power: float | None = None
    unit: str = "kW"  # powers keep the file's own unit, whatever it is

    @property
    def step(self) -> timedelta:
        return HOUR if self.file == RYE else HOUR / 2


CASES = [
    Case("El Hierro load", "load", EL_HIERRO, "load_mw", "Atlantic/Canary"),
    Case("St Mary's load", "load", ST_MARYS, "load_kw", "America/Anchorage"),
    Case("Victoria load", "load", VICTORIA, "load_mw", "Australia/Melbourne"),
    Case("Trade Street load", "load", TRADE_STREET, "derived_load_kw", "America/Los_Angeles"),
    Case("Rye load", "load", RYE, "load_kw", "Europe/Oslo"),
    Case("El Hierro wind", "wind", EL_HIERRO, "wind_mw", "Atlantic/Canary", 11.5),
    Case("Mast speed", "wind", MAST, "wind_speed_80m_m_s", max_power=900, unit="m/s"),
    Case("Haute Borne speed", "wind", HAUTE_BORNE, "wind_speed_80m_m_s", max_power=2050, unit="m/s"),
    Case("Haute Borne wind", "wind", HAUTE_BORNE, "wind_kw", max_power=2050),
    Case("Rye wind", "wind", RYE, "wind_kw", max_power=225),
    Case("Trade Street solar", "solar", TRADE_STREET, "pv_kw", "America/Los_Angeles", 250),
    Case("Golden irradiance", "solar", GOLDEN, "poa_irradiance_w_m2", max_power=100, unit="W/m2"),
    Case("Rye solar", "solar", RYE, "pv_kw", max_power=86.4),
]
PRMSE_CASES = [case.name for case in CASES[:3]]
WEATHER_CASES = ["Rye wind", "Rye solar"]


class Trial:
    """One series, split into training data and origins."""

    def __init__(self, case: Case, every: int, shift: timedelta) -> None:
        source = HistorySource(file=case.file, column=case.column, unit=case.unit)
        history = read_history(source, step=case.step, power_unit="kW", timezone=case.timezone, folder=shared("data"))
        self.case, self.measured = case, history["value"].where(~history["bridged"])
        self.spec = SeriesSpec(
            name=case.name,
            kind=case.kind,
            quantity=history.attrs["quantity"],
            max_power=case.max_power,
            timezone=case.timezone,
        )
        first = history.indexes["time"][0] + (timedelta(0) if case.file == RYE else shift)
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
    arguments = parser.parse_args()
    # A child's peak memory starts from its parent's, so this comes first.
    memory = command_gigabytes() if arguments.every == 1 else None
    with threadpool_limits(1):
        rows = {case.name: measure(Trial(case, arguments.every, arguments.shift * DAY)) for case in CASES}
    table = pd.DataFrame(rows).T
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
    if memory is not None:
        met.append(verdict("Peak memory of forecast_quality (GB)", pd.Series({"El Hierro": memory}), high=1))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
