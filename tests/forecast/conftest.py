from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from forecast import SeriesSpec


def _red_noise(length, memory, seed):
    """An AR(1) series of unit variance."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(seed).standard_normal(length))


def _series(kind, days, step="1h", seed=0, start="2021-01-04", timezone="UTC", name=None):
    """A made-up history and its spec: load in kW, wind speed, or solar power with a rating of 100 kW."""
    times = pd.date_range(start, periods=round(pd.Timedelta(days=days) / pd.Timedelta(step)), freq=step, unit="ns")
    wall = times.tz_localize("UTC").tz_convert(timezone)
    hour = np.asarray(wall.hour + wall.minute / 60)
    noise = _red_noise(len(times), 0.9 ** (pd.Timedelta(step) / pd.Timedelta("1h")), seed)
    settings = {}
    if kind == "load":
        values = 100 + 40 * ((hour >= 8) & (hour < 18)) - 15 * (wall.day_of_week >= 5) + 4 * noise
    elif kind == "wind":
        values, settings = np.abs(7 + 3.5 * noise), {"quantity": "speed", "max_power": 100}
    else:
        clear = np.where((hour > 6) & (hour < 18), np.sin(np.pi * (hour - 6) / 12), 0.0)
        values, settings = 90 * clear / (1 + np.exp(-1 - 1.5 * noise)), {"max_power": 100}
    spec = SeriesSpec(name=name or kind, kind=kind, timezone=timezone, **settings)
    return xr.DataArray(np.asarray(values, dtype=float), coords={"time": times}), spec


@pytest.fixture(scope="session")
def made_up():
    """Makers of synthetic series."""
    return SimpleNamespace(series=_series, red_noise=_red_noise)
