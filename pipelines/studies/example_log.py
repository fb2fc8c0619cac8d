"""A made-up logger's file of the example island, on which to try the commands that need a plant's log."""

import numpy as np
import pandas as pd

from pipelines.formats import local_stamps
from pipelines.site.site import EXAMPLE, load_site
from pipelines.studies.replay.comparison import replay_site

SITE_FILE = EXAMPLE.with_name("logged.toml")
FIRST_DAY, DAYS = "2017-08-06", 56
TRUE_PLANT = {
    "storage.battery.max_energy": 800,
    "storage.battery.min_energy": 80,
    "storage.battery.charge_efficiency": 0.92,
    "storage.battery.discharge_efficiency": 0.92,
    "generator.small.fuel_curve": [[75, 42], [250, 89]],
    "generator.large.fuel_curve": [[150, 84], [500, 178]],
    "generator.small.start_time": None,
    "generator.large.start_time": None,
    "station.load_share": 0.06,
    "control.start_level": 0.15,
    "control.charge_level": 0.85,
}
"""How the plant that is simulated differs from its nameplates. `skerry calibrate` can find this again."""
METER_NOISE = 0.004
OUTAGE = slice("2017-08-10 07:00", "2017-08-10 12:00")


def example_log() -> pd.DataFrame:
    """Eight weeks under cycle charging, every five minutes, with noisy meters and one outage of the logger."""
    site = load_site(overrides=TRUE_PLANT)
    results = replay_site(site, FIRST_DAY, DAYS, controllers=["cycle-charging"]).results["cycle-charging"]
    units = {
        "wind_kw": "turbine",
        "solar_kw": "array",
        "diesel_small_kw": "small",
        "diesel_large_kw": "large",
        "battery_kw": "battery",
    }
    powers = {"load_kw": results["demand"].values[:, 0] / (1 + site.station.load_share)}
    powers |= {column: results["power"].sel(unit=name).values for column, name in units.items()}
    log = pd.DataFrame(powers, results.indexes["time"])
    log = (log * np.random.default_rng(0).normal(1, METER_NOISE, log.shape)).round(1) + 0.0
    # A gauge and a counter are read at the time of the row, which is the end of the step before.
    charge = 100 * results["energy"].sel(storage="battery").to_series() / site.storage["battery"].full_energy
    log["battery_soc_pct"] = charge.shift().bfill().round(1)
    log["fuel_total_l"] = results["fuel"].to_series().cumsum().shift(fill_value=0).round().astype(int) + 482_300
    log = log.drop(log.loc[OUTAGE].index)
    log.insert(0, "time", local_stamps(log.index, site.timezone))
    return log
