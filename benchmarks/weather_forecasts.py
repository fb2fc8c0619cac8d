"""Measure the default forecaster with archived weather forecasts: four wind farms and two solar plants.

    python benchmarks/weather_forecasts.py [--only wind|neighbours|solar|guidance] [--forecaster NAME] [--trial]

Each model is fitted once, with the defaults. Wind is scored on the 156 windows of the Global Energy Forecasting
Competition 2012, whose power is hidden from the forecaster. Solar is scored on 24 hours from each midnight UTC of the
year from 2013-07-01. `--trial` fits earlier and scores only the time before those periods: use it to choose settings.

`--only guidance` compares the default forecaster's kernel regression on the weather with scikit-learn's gradient
boosting on the same inputs. Both learn from the farms' first year, and are scored on the rest of 2010.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr
from common import print_table, shared

from forecast import Series, SeriesSpec, draw_fans, fit, join_weather, score_fans, summarise_scores
from forecast.adaptive.guidance.editions import Editions
from forecast.adaptive.guidance.features import Features
from forecast.adaptive.guidance.guide import Guide, learn_guide, training_rows
from forecast.adaptive.signals import SeriesSignals
from forecast.adaptive.training import centre_and_unit
from forecast.history import HistorySource, WeatherSource, read_history, read_weather
from forecast.weather import WeatherColumn

HOUR = timedelta(hours=1)
FARMS = (1, 4, 6, 7)
QUANTILES = np.arange(1, 20) / 20


def history(file: str, column: str, stamp: str) -> xr.DataArray:
    source = HistorySource(file=file, column=column, stamp=stamp, unit="pu")
    read = read_history(source, step=HOUR, power_unit="pu", folder=shared("data"))
    return read["value"].where(~read["bridged"])


def weather(file: str, stamp: str) -> xr.Dataset:
    columns = pd.read_csv(shared(f"data/{file}"), nrows=0).columns.drop(["issued", "time"])
    source = WeatherSource(file=file, columns=tuple(columns), issued="issued", stamp=stamp)
    return read_weather(source, step=HOUR, folder=shared("data"))


def score(
    method: str,
    spec: SeriesSpec,
    truth: xr.DataArray,
    seen: xr.DataArray,
    table: xr.Dataset,
    origins: pd.DatetimeIndex,
    hours: int,
) -> dict[str, float]:
    began = time.process_time()
    model = fit(seen.sel(time=slice(None, origins[0] - HOUR)), spec, method, weather=table)
    seconds = time.process_time() - began
    fans = draw_fans([model], {spec.name: seen}, origins, horizon=hours, weather={spec.name: table})
    targets = origins.values[:, None] + np.arange(hours) * np.timedelta64(HOUR)
    observed, paths = truth.to_series().reindex(targets.ravel()).to_numpy().reshape(targets.shape), fans["power"].values
    above = observed - np.quantile(paths[..., 0], QUANTILES, axis=1)
    pinball = np.maximum(QUANTILES[:, None, None] * above, (QUANTILES[:, None, None] - 1) * above)
    return {
        "RMSE": np.sqrt(np.nanmean((paths[..., 0].mean(axis=1) - observed) ** 2)),
        "CRPS": 2 * np.nanmean(pinball),
        "In 90 % band": 100
        * summarise_scores(score_fans(fans, [spec], {spec.name: truth}))["coverage"].sel(band=90).item(),
        "Fit, s": seconds,
    }


def wind(method: str, neighbours: bool, trial: bool) -> Iterator[tuple[str, dict[str, float]]]:
    file = "gefcom2012_wind_power_1h.csv.gz"
    tables = {farm: weather(f"gefcom2012_wind_forecast_farm{farm}.csv.gz", "start") for farm in FARMS}
    scored = history(file, "scored", "start").to_series() == 1
    if trial:  # windows of the same pattern
        hour = (scored.index - pd.Timestamp("2010-07-15T01:00")) // HOUR
        scored[:] = (hour >= 0) & (hour % 84 < 48) & (scored.index < "2010-12-29")
    origins = scored.index[scored & ~scored.shift(1, fill_value=False)]
    for farm in FARMS:
        truth = history(file, f"farm{farm}_pu", "start")
        table = join_weather([tables[farm], *(tables[other] for other in FARMS if neighbours and other != farm)])
        seen = truth.where(~scored.reindex(truth.indexes["time"], fill_value=False).to_numpy())
        spec = SeriesSpec(name="farm", kind="wind", max_power=1)
        yield f"Farm {farm}", score(method, spec, truth, seen, table, origins, 48)


def solar(method: str, trial: bool) -> Iterator[tuple[str, dict[str, float]]]:
    origins = pd.date_range("2013-02-15", "2013-06-30") if trial else pd.date_range("2013-07-01", periods=365)
    for zone in (1, 2):
        truth = history("gefcom2014_solar_power_1h.csv.gz", f"zone{zone}_pu", "end")
        table = weather(f"gefcom2014_solar_forecast_zone{zone}.csv.gz", "end")
        yield (
            f"Zone {zone}",
            score(method, SeriesSpec(name="plant", kind="solar", max_power=1), truth, truth, table, origins, 24),
        )


def guidance() -> Iterator[list[str]]:
    from sklearn.ensemble import HistGradientBoostingRegressor

    for farm in FARMS:
        power = history("gefcom2012_wind_power_1h.csv.gz", f"farm{farm}_pu", "start").sel(time=slice("2010-12-29"))
        table = weather(f"gefcom2012_wind_forecast_farm{farm}.csv.gz", "start")
        series, year = Series.from_measured(power, SeriesSpec(name="farm", kind="wind", max_power=1), table), 365 * 24
        first_year = replace(series, values=series.values[:year])
        seen, whole = (SeriesSignals(each, 48, *centre_and_unit(first_year)) for each in (first_year, series))
        began = time.process_time()
        guide = learn_guide(seen, 48, [])[0]
        seconds = [time.process_time() - began]

        def rows(signals: SeriesSignals, since: int, guide: Guide = guide) -> tuple[np.ndarray, np.ndarray]:
            columns = {role.name: WeatherColumn(signals.series, role.name) for role in guide.roles}
            editions = Editions.of(signals.series, list(columns.values()), since, 48)
            inputs, steps, _ = training_rows(Features(signals, columns, guide.roles, guide.seasonal), editions)
            return guide.scaling.standardise(inputs), signals.observed(steps)

        began = time.process_time()
        boosting = HistGradientBoostingRegressor(max_iter=300, learning_rate=0.03, max_leaf_nodes=15, max_features=0.3)
        boosting.set_params(min_samples_leaf=100, early_stopping=False, random_state=0).fit(*rows(seen, 0))
        seconds.append(time.process_time() - began)
        (inputs, observed), unit = rows(whole, year + 12), centre_and_unit(first_year)[1]
        means = guide.kernels.predict(inputs[None], None)[0, :, 0], boosting.predict(inputs)
        ours, theirs = (np.sqrt(np.mean(((unit * mean).clip(0, 1) - unit * observed) ** 2)) for mean in means)
        yield [
            f"Farm {farm}",
            f"{ours:.4f}",
            f"{theirs:.4f}",
            f"{ours / theirs - 1:+.1%}",
            *map("{:.1f}".format, seconds),
        ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=["wind", "neighbours", "solar", "guidance"])
    parser.add_argument("--forecaster", default="default")
    parser.add_argument("--trial", action="store_true")
    arguments = parser.parse_args()
    if arguments.only == "guidance":
        print_table(["RMSE", "Kernels", "Boosting", "Change", "Kernels' fit, s", "Boosting's fit, s"], guidance())
        return 0
    cases = {
        "wind": wind(arguments.forecaster, False, arguments.trial),
        "neighbours": wind(arguments.forecaster, True, arguments.trial),
        "solar": solar(arguments.forecaster, arguments.trial),
    }
    for name in [arguments.only] if arguments.only else cases:
        table = pd.DataFrame(dict(cases[name])).T
        table.loc["Mean"] = table.mean()
        rows = (
            [key, f"{rmse:.4f}", f"{crps:.4f}", f"{held:.1f}", f"{cpu:.1f}"]
            for key, rmse, crps, held, cpu in table.itertuples()
        )
        print_table([name.capitalize(), *table.columns], rows)
    return 0


if __name__ == "__main__":
    sys.exit(main())
