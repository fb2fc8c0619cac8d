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
from datetime import timedelta
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from common import print_table
from measured_series import HELD_OUT, TRIAL
from threadpoolctl import threadpool_limits

from forecast import SeriesSpec, draw_fans, fit, score_fans, summarise_scores
from forecast.forecasters import chronos

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
QUANTILES = np.arange(1, 20) / 20
ORIGINS = [0 * HOUR, 6 * HOUR, 12 * HOUR, 18 * HOUR]
FIGURES = ["crps", "held", "fit", "fan"]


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
    """The CRPS, what the 90 % band held, the processor seconds of one fit and of one fan, and each fit's CRPS."""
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
    figures = [np.mean(losses), 100 * held, *seconds / len(times), *np.mean(losses, axis=1)]
    return pd.Series(figures, [*FIGURES, *range(len(times))])


def change_with_interval(own: np.ndarray, other: np.ndarray) -> str:
    """The mean change in CRPS, from arrays (series, fit). Its 95 % interval resamples each series' fits in pairs."""
    drawn = np.random.default_rng(0).integers(own.shape[1], size=(2000, *own.shape))
    own_sums, other_sums = (np.take_along_axis(each[None], drawn, axis=2).sum(axis=2) for each in (own, other))
    low, high = 100 * (np.quantile((own_sums / other_sums).mean(axis=1), [0.025, 0.975]) - 1)
    return f"{100 * ((own.sum(axis=1) / other.sum(axis=1)).mean() - 1):+.1f} % ({low:+.1f} to {high:+.1f})"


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
        crps, held, fits, fans = (table.loc[days][key].unstack()[methods] for key in FIGURES)
        ratio = 100 * (crps.div(crps[methods[0]], axis=0) - 1)
        cells = ratio.map("{:+.1f} %".format) + held.map(" ({:.0f})".format)
        cells[methods[0]] = crps[methods[0]].map("{:.4g}".format) + held[methods[0]].map(" ({:.0f})".format)
        cells.loc["Mean"] = ratio.mean().map("{:+.1f} %".format) + held.mean().map(" ({:.0f})".format)
        cells.loc["Fit, ms"], cells.loc["Fan, ms"] = (
            (1000 * each.mean()).map("{:.1f}".format) for each in (fits, fans)
        )
        print_table([f"{days} days: CRPS (% in the 90 % band)", *methods], cells.itertuples())
        by_fit = {method: table.loc[days].xs(method, level=1).drop(columns=FIGURES).to_numpy() for method in methods}
        for other, own in combinations(methods, 2):
            print(f"{own} against {other}: {change_with_interval(by_fit[own], by_fit[other])}")
    crps = table["crps"].unstack(0)[lengths]
    against_first = (100 * crps.div(crps[lengths[0]], axis=0)).groupby(level=1).mean()
    print_table(
        [f"Mean CRPS, in % of that with {lengths[0]} days", *map(str, lengths)], against_first.round(1).itertuples()
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
