"""Find readings that say more about the meter than about the load or the weather."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from forecast.history.times.steps import stretches

_FROZEN = timedelta(hours=6)
_IDLE = timedelta(days=3)


@dataclass(frozen=True)
class Faults:
    """One boolean mask for each kind of fault. No step is in two of them, and a missing step is in none."""

    spike: np.ndarray
    outage: np.ndarray
    frozen: np.ndarray

    @property
    def any(self) -> np.ndarray:
        return self.spike | self.outage | self.frozen


def find_faults(
    values: np.ndarray, *, step: timedelta, kind: Literal["load", "wind", "solar"], max_value: float | None = None
) -> Faults:
    """Mark spikes, outages and frozen stretches in a regular series, which may hold NaN.

    `max_value` is the rating in the series' own unit, if it has one. The thresholds come from all of `values`, so
    a fit must pass its training data alone. A "fault" that takes up half the series is its nature, and not marked.
    """
    values = np.asarray(values, dtype=float)
    known = values[np.isfinite(values)]
    if not len(known):
        return Faults(*np.zeros((3, len(values)), dtype=bool))
    peak = float(np.quantile(np.abs(known), 0.99))

    def if_rare(mask: np.ndarray) -> np.ndarray:
        return mask & (mask.sum() < len(known) / 2)

    if kind == "load":
        outage = if_rare(_blackouts(values, known))
        spike = _load_spikes(np.where(outage, np.nan, values), known, peak)
        resting = outage
    else:
        ceiling = max(1.25 * max_value, 1.5 * peak) if max_value else 3 * peak or np.inf
        spike = (values > ceiling) | (values < min(-0.1 * ceiling, 1.5 * np.quantile(known, 0.01)))
        # Calm, night and full output are rightly constant.
        idle = np.abs(values) <= 0.01 * peak
        resting = idle | (np.abs(values / max_value - 1) <= 0.03 if max_value else False)
        outage = if_rare(_standstills(values, idle, peak, step)) & ~spike
    frozen = if_rare(_repeats(values, max(_FROZEN // step, 4)) & ~resting)
    return Faults(spike & ~frozen, outage, frozen)


def _blackouts(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Load near zero, far below its usual minimum. Net load, which often passes through zero, has none."""
    live = known[known != 0]
    if not len(live) or (low := np.quantile(live, 0.05)) <= 0:
        return np.zeros(len(values), dtype=bool)
    return np.abs(values) < 0.5 * low


def _load_spikes(values: np.ndarray, known: np.ndarray, peak: float) -> np.ndarray:
    """Values far outside the range, or far from their neighbours by the measure of the series' own ramps."""
    local = pd.Series(values).dropna().rolling(5, center=True).median().reindex(range(len(values))).to_numpy()
    ramp = np.quantile(np.abs(np.diff(known)), 0.99) if len(known) > 1 else np.inf
    lone = np.abs(values - local) > max(4 * ramp, 0.25 * peak)
    below_zero = (values < 0) & (np.quantile(known, 0.01) > 0)
    return lone | below_zero | (np.abs(values) > (3 * peak or np.inf))


def _standstills(values: np.ndarray, idle: np.ndarray, peak: float, step: timedelta) -> np.ndarray:
    """Days without output next to days with plenty. The polar night comes on slowly, and is not one."""
    outage = np.zeros(len(values), dtype=bool)
    days = max(_IDLE // step, 2)
    starts, ends = stretches(idle)
    for start, end in zip(starts[ends - starts >= days], ends[ends - starts >= days], strict=True):
        around = np.concatenate([values[max(start - days, 0) : start], values[end : end + days]])
        outage[start:end] = (around > 0.2 * peak).any()
    return outage


def _repeats(values: np.ndarray, at_least: int) -> np.ndarray:
    # Means of a stuck reading differ in their last bits when some steps hold fewer samples.
    starts = np.flatnonzero(np.append(True, ~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)))
    lengths = np.diff(starts, append=len(values))
    return np.repeat(lengths >= at_least, lengths)
