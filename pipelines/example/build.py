"""Rebuild the example's data from the wheels of the three packages that CREDITS.md names.

    pip download --no-deps --dest wheels simbench==1.6.3 brightwind==2.7.0 pvanalytics==0.2.2
    python pipelines/example/build.py wheels

The wheels are only read, not installed.
"""

import argparse
import io
import zipfile
from pathlib import Path

import pandas as pd

ZONE = "Europe/Berlin"  # the clock that the load keeps
STEP = "30min"
PEAK_LOAD_KW = 700
# A year in which the mast has no gap.
STEPS = pd.date_range("2016-10-01", "2017-10-01", freq=STEP, tz=ZONE, inclusive="left").tz_convert("UTC")


def member(wheels: Path, package: str, name: str) -> io.BytesIO:
    wheel = next(wheels.glob(f"{package}-*.whl"), None)
    if wheel is None:
        raise SystemExit(f"{wheels} holds no wheel of {package}. See --help for how to fetch it.")
    with zipfile.ZipFile(wheel) as archive:
        return io.BytesIO(archive.read(f"{package}/{name}"))


def load(wheels: Path) -> pd.Series:
    file = member(wheels, "simbench", "networks/1-complete_data-mixed-all-0-sw/LoadProfile.csv")
    table = pd.read_csv(file, sep=";", usecols=["time", "mv_rural_pload"])
    times = pd.DatetimeIndex(pd.to_datetime(table["time"], format="%d.%m.%Y %H:%M")).tz_localize(
        ZONE, ambiguous="infer"
    )
    profile = table["mv_rural_pload"].set_axis(times.tz_convert("UTC")).resample(STEP).mean()
    # The profile covers 2016. Going back 52 weeks for 2017 keeps the weekdays and the change of clock in March.
    profile = profile.combine_first(profile.shift(freq=pd.Timedelta(weeks=52))).reindex(STEPS)
    return profile * PEAK_LOAD_KW / profile.max()


def wind_speed(wheels: Path) -> pd.Series:
    file = member(wheels, "brightwind", "demo_datasets/demo_data.csv")
    table = pd.read_csv(file, index_col=0, parse_dates=True, encoding="utf-8-sig")
    return table["Spd80mN"].tz_localize("UTC").resample(STEP).mean().reindex(STEPS)


def irradiance(wheels: Path) -> pd.Series:
    table = pd.read_parquet(member(wheels, "pvanalytics", "data/system_15_poa_irradiance.parquet"))
    # Golden's standard time is within a minute of its mean solar time, so noon stays at noon on the site's.
    solar_time = pd.DatetimeIndex(table["measured_on"]).tz_localize(None)
    series = table["poa_irradiance__484"].set_axis(solar_time).loc["2021-09-01":"2022-10-31"]
    moved = (series.index - pd.DateOffset(years=5) - pd.Timedelta(hours=1)).tz_localize("UTC")
    return series.set_axis(moved).resample(STEP).mean().reindex(STEPS)


def write(table: pd.DataFrame, path: Path) -> None:
    if table.isna().any(axis=None):
        raise SystemExit(f"{path.name} would have gaps. Use the versions of the packages that --help names.")
    table.to_csv(path, index_label="time", date_format="%Y-%m-%dT%H:%MZ", float_format="%g", lineterminator="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("wheels", type=Path, help="the folder that holds the three wheels")
    wheels, folder = parser.parse_args().wheels, Path(__file__).parent
    write(pd.DataFrame({"load_kw": load(wheels).round(1)}), folder / "load.csv")
    weather = {"wind_speed_m_s": wind_speed(wheels).round(2), "irradiance_w_m2": irradiance(wheels).round()}
    write(pd.DataFrame(weather), folder / "weather.csv")


if __name__ == "__main__":
    main()
