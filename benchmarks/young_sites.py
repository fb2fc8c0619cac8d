"""Measure forecasters on short histories, against the pretrained model Chronos-2 where it is installed.

    python benchmarks/young_sites.py [--days 7,14] [--forecasters default,chronos] [--fits 8] [--trial]

Each series is fitted at `--fits` times spread over its span, to the `--days` before each. Every fit forecasts 24 hours
from four origins, six hours apart. The score is the CRPS, as twice the mean pinball loss over the quantiles 0.05 to
0.95. All lengths of history are scored from the same origins. `--trial` takes the series on which the constants for
short histories were chosen; the others chose none of them.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr
from common import print_table, shared
from threadpoolctl import threadpool_limits

from forecast import SeriesSpec, draw_fans, fit, score_fans, summarise_scores
from forecast.forecasters import chronos
from forecast.history import HistorySource, read_history

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
QUANTILES = np.arange(1, 20) / 20
ORIGINS = [0 * HOUR, 6 * HOUR, 12 * HOUR, 18 * HOUR]
EL_HIERRO, TRADE_STREET = "el_hierro_2016_2017_10min.csv", "ucsd_trade_street_2016_2018_15min.csv"
RYE, HOME = "rye_hackathon_2020_2021_1h.csv", "solarhome_30min.csv.gz"
GOLDEN = "nrel_golden_poa_2021_2022_15min.csv"
FARMS, PLANTS = "gefcom2012_wind_power_1h.csv.gz", "gefcom2014_solar_power_1h.csv.gz"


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
        return HOUR if "_1h" in self.file else HOUR / 2

    def read(self) -> tuple[SeriesSpec, xr.DataArray]:
        source = HistorySource(file=self.file, column=self.column, unit=self.unit)
        history = read_history(source, step=self.step, power_unit="kW", timezone=self.timezone, folder=shared("data"))
        own = {key: getattr(self, key) for key in ("name", "kind", "max_power", "timezone")}
        return SeriesSpec(quantity=history.attrs["quantity"], **own), history["value"].where(~history["bridged"])


TRIAL = [
    Case("St Mary's load", "load", "st_marys_alaska_load_15min.csv", "load_kw", "America/Anchorage"),
    Case("El Espino load", "load", "el_espino_load_5min.csv.gz", "load_kw", "America/La_Paz"),
    Case("Victoria load", "load", "victoria_2012_2014_30min.csv", "load_mw", "Australia/Melbourne"),
    Case("Rye load", "load", RYE, "load_kw", "Europe/Oslo"),
    Case("Dix load", "load", "studer_dix_2020_1min.csv.gz", "load_kw"),
    Case("El Hierro wind", "wind", EL_HIERRO, "wind_mw", "Atlantic/Canary", 11.5),
    Case("Mast speed", "wind", "brightwind_mast_2016_2017_10min.csv", "wind_speed_80m_m_s", "UTC", 900, "m/s"),
    Case("Farm 1", "wind", FARMS, "farm1_pu", max_power=1),
    Case("Trade Street solar", "solar", TRADE_STREET, "pv_kw", "America/Los_Angeles", 250),
    Case("Solar plant 1", "solar", PLANTS, "zone1_pu", max_power=1),
    Case("Rye solar", "solar", RYE, "pv_kw", max_power=86.4),
]
HELD_OUT = [
    Case("El Hierro load", "load", EL_HIERRO, "load_mw", "Atlantic/Canary"),
    Case("Trade Street load", "load", TRADE_STREET, "derived_load_kw", "America/Los_Angeles"),
    Case("Chevak load", "load", "chevak_2016_2017_1min.csv.gz", "derived_load_kw", "America/Anchorage"),
    Case("Sydney house load", "load", HOME, "load_kw", "Etc/GMT-10"),
    Case("Haute Borne wind", "wind", "la_haute_borne_2014_2015_10min.csv", "wind_kw", max_power=2050),
    Case("Rye wind", "wind", RYE, "wind_kw", max_power=225),
    Case("Golden irradiance", "solar", GOLDEN, "poa_irradiance_w_m2", "UTC", 100, "W/m2"),
    Case("Sydney house solar", "solar", HOME, "pv_kw", "Etc/GMT-10", 4),
]


def fit_times(measured: xr.DataArray, step: timedelta, longest: int, count: int) -> pd.DatetimeIndex:
    """Times spread over those with nine tenths of their last weeks, and nearly all of the next two days, measured."""
    known, day = measured.notnull().to_series(), DAY // step
    usable = (known.rolling(min(longest, 14) * day).mean() > 0.9) & (known.rolling(longest * day).mean() > 0.7)
    usable &= known.rolling(2 * day).mean().shift(-2 * day) > 0.95
    times = known.index[usable & (known.rolling(2 * day).mean() > 0.95)]
    return times[((np.arange(count) + 0.5) * len(times) / count).astype(int)] if len(times) >= 30 * day else times[:0]


def pinball_crps(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For each origin, from quantiles (level, origin, lead) and what was observed (origin, lead)."""
    above, levels = observed - quantiles, QUANTILES[:, None, None]
    return 2 * np.nanmean(np.maximum(levels * above, (levels - 1) * above), axis=(0, 2))


def score(spec: SeriesSpec, measured: xr.DataArray, times: pd.DatetimeIndex, days: int, method: str) -> pd.Series:
    """The CRPS, what the 90 % band held, and the processor seconds of one fit and of one fan."""
    step, seen = pd.Timedelta(np.diff(measured["time"][:2])[0]), {spec.name: measured}
    losses, scores, seconds = [], [], np.zeros(2)
    for until in times:
        origins, began = pd.DatetimeIndex([until + later for later in ORIGINS]), time.process_time()
        model = fit(measured.sel(time=slice(until - days * DAY, until - step)), spec, method)
        fitted = time.process_time()
        fans = draw_fans([model], seen, origins, horizon=DAY // step)
        seconds += fitted - began, (time.process_time() - fitted) / len(origins)
        observed = spec.to_power([measured.sel(time=slice(origin, origin + DAY - step)) for origin in origins])
        losses.append(pinball_crps(np.quantile(fans["power"].values[..., 0], QUANTILES, axis=1), observed))
        scores.append(
            score_fans(fans, [spec], {spec.name: measured.sel(time=slice(until - 8 * DAY, until + 10 * DAY))})
        )
    held = summarise_scores(xr.concat(scores, "origin"))["coverage"].sel(band=90).item()
    return pd.Series([np.mean(losses), 100 * held, *seconds / len(times)], ["crps", "held", "fit", "fan"])


def remember_chronos() -> None:
    """Let the blend reuse the model's answers to `chronos`. Its time for a fan then leaves them out."""
    ask, answers = chronos.predict, {}

    def predict(pipeline: object, *arrays: np.ndarray) -> np.ndarray:
        if (key := b"".join(array.tobytes() for array in arrays)) not in answers:
            answers[key] = ask(pipeline, *arrays)
        return answers[key]

    chronos.predict = predict


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", default="7,14")
    parser.add_argument("--forecasters", default="default,chronos")
    parser.add_argument("--fits", type=int, default=8)
    parser.add_argument("--trial", action="store_true")
    arguments = parser.parse_args()
    lengths, methods = [int(days) for days in arguments.days.split(",")], arguments.forecasters.split(",")
    rows = {}
    remember_chronos()
    with threadpool_limits(1):
        for case in TRIAL if arguments.trial else HELD_OUT:
            spec, measured = case.read()
            if len(times := fit_times(measured, case.step, max(lengths), arguments.fits)):
                rows |= {(d, case.name, m): score(spec, measured, times, d, m) for d in lengths for m in methods}
    table = pd.DataFrame(rows).T
    for days in lengths:
        crps, held, fits, fans = (table.loc[days][key].unstack()[methods] for key in table.columns)
        ratio = 100 * (crps.div(crps[methods[0]], axis=0) - 1)
        cells = ratio.map("{:+.1f} %".format) + held.map(" ({:.0f})".format)
        cells[methods[0]] = crps[methods[0]].map("{:.4g}".format) + held[methods[0]].map(" ({:.0f})".format)
        cells.loc["Mean"] = ratio.mean().map("{:+.1f} %".format) + held.mean().map(" ({:.0f})".format)
        cells.loc["Fit, ms"], cells.loc["Fan, ms"] = (
            (1000 * each.mean()).map("{:.1f}".format) for each in (fits, fans)
        )
        print_table([f"{days} days: CRPS (% in the 90 % band)", *methods], cells.itertuples())
    crps = table["crps"].unstack(0)[lengths]
    against_first = (100 * crps.div(crps[lengths[0]], axis=0)).groupby(level=1).mean()
    print_table(
        [f"Mean CRPS, in % of that with {lengths[0]} days", *map(str, lengths)], against_first.round(1).itertuples()
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
