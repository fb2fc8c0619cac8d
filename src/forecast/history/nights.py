"""Inverters that log nothing while they sleep. Their nights are zeros, and no gaps."""

import numpy as np
import pandas as pd

from forecast.history.times.stamps import DAY
from forecast.history.times.steps import LONGEST_BRIDGE, stretches

_DAYS_LEARNT = 14
_FIRST_DAYS = 3  # these have no past, and are judged together
_DARK = 0.04  # of the usual output at noon
_LONGEST_NIGHT = 22 * 3600


def find_sleep(values: np.ndarray, step_seconds: int) -> np.ndarray:
    """The steps without a reading in which the inverter was asleep, as the days before them show.

    Only the night in which a gap begins counts. So a logger that has failed does not seem to work each night.
    """
    missing, asleep = np.isnan(values), np.zeros(len(values), dtype=bool)
    per_day = DAY // step_seconds
    if DAY % step_seconds or per_day < 4 or not missing.any():
        return asleep
    dark = _usually_dark(values, per_day)
    slack = max(LONGEST_BRIDGE // step_seconds, 1)
    gap_starts, gap_ends = stretches(missing)
    starts, ends = stretches(missing & dark)
    gaps = np.searchsorted(gap_starts, starts, side="right") - 1
    after_dusk = starts - gap_starts[gaps] <= slack
    # At the start of the file, it is the night before the first reading.
    nights = np.where(gap_starts[gaps] == 0, gap_ends[gaps] - ends <= slack, after_dusk)
    for start, end in zip(starts[nights], ends[nights], strict=True):
        asleep[start : min(end, start + _LONGEST_NIGHT // step_seconds)] = True
    return asleep


def dark_times(values: pd.Series) -> pd.Series:
    """By the second of the day at which a step starts: whether the last days had next to no output then."""
    known = values.dropna().abs()
    recent = known[known.index > known.index.max() - pd.Timedelta(days=_DAYS_LEARNT)]
    output = recent.groupby((recent.index - recent.index.normalize()).seconds).mean()
    return (output <= _DARK * output.max()) & (output.max() > 0)


def _usually_dark(values: np.ndarray, per_day: int) -> np.ndarray:
    """For each step: whether the logger is silent for part of most days, and this time of day has next to no output."""
    days = np.pad(values, (0, -len(values) % per_day), constant_values=np.nan).reshape(-1, per_day)
    logged = (np.abs(days) > 0).any(axis=1)
    end = np.clip(np.cumsum(logged) - logged, min(_FIRST_DAYS, logged.sum()), None)
    start = np.maximum(end - _DAYS_LEARNT, 0)

    def recent_sums(table: np.ndarray) -> np.ndarray:
        sums = np.pad(np.cumsum(table[logged], axis=0), ((1, 0), (0, 0)))
        return sums[end] - sums[start]

    output = recent_sums(np.abs(np.nan_to_num(days)))
    dark = output <= _DARK * output.max(axis=1, keepdims=True)
    silent = 2 * recent_sums(np.isnan(days)) > (end - start)[:, None]
    return (dark & (dark & silent).any(axis=1, keepdims=True)).ravel()[: len(values)]
