"""Judge which readings say more about the sensor than about the load or the weather.

A reading is judged by the readings up to it alone, so a replay and a live plant come to the same verdicts. Some
faults show only after a while, as a stuck sensor does. The verdict then reaches back, and says when it became known.
"""

from dataclasses import dataclass
from datetime import timedelta
from enum import IntEnum
from typing import Literal

import numpy as np

from forecast.history.past import PastReadings, Runs

Kind = Literal["load", "wind", "solar"]

_HOUR = timedelta(hours=1)
_DAY = timedelta(days=1)
_NEW_NORMAL = 6 * _HOUR  # odd readings that go on for longer, and still vary, are the new state of the site
_STANDSTILL = 3 * _DAY
_HIGHEST = {"speed": 75.0, "irradiance": 2000.0}
_CALM, _BREEZE = 1.0, 5.0  # m/s


class Fault(IntEnum):
    """What is wrong with a reading."""

    NONE = 0
    SPIKE = 1
    OUTAGE = 2  # a load or a wind speed that has dropped to nothing, or the sensor of one
    FROZEN = 3
    UNCONNECTED = 4  # from before the sensor, or the unit, existed
    STANDSTILL = 5  # no power from a turbine or an array, which may be true and is safe to plan from


@dataclass(frozen=True)
class Judgement:
    """What is wrong with a series, and since when that has been known.

    Parameters
    ----------
    fault
        By step, its `Fault`.
    known_at
        By step, the step whose reading showed that fault.
    """

    fault: np.ndarray
    known_at: np.ndarray

    def after(self, steps: int) -> np.ndarray:
        """The faults that are known once so many steps have been read. A fit leaves these out."""
        return np.where(self.known_at < steps, self.fault, 0).astype(np.int8)

    def at_once(self) -> np.ndarray:
        """The faults that showed in their own step, standstills aside. No forecast goes on from these."""
        shown = (self.known_at <= np.arange(len(self.fault))) & (self.fault != Fault.STANDSTILL)
        return np.where(shown, self.fault, 0).astype(np.int8)


@dataclass(frozen=True)
class Faults:
    """Where a series is faulty.

    Parameters
    ----------
    spike, outage, frozen
        A boolean mask for each kind of fault. No step is in two of them, and a missing step is in none.
    """

    spike: np.ndarray
    outage: np.ndarray
    frozen: np.ndarray

    @classmethod
    def of(cls, fault: np.ndarray) -> "Faults":
        """The masks of an array of `Fault`."""
        outage = np.isin(fault, [Fault.OUTAGE, Fault.UNCONNECTED, Fault.STANDSTILL])
        return cls(fault == Fault.SPIKE, outage, fault == Fault.FROZEN)

    @property
    def any(self) -> np.ndarray:
        return self.spike | self.outage | self.frozen


def find_faults(values: np.ndarray, *, step: timedelta, kind: Kind, max_value: float | None = None) -> Faults:
    """Mark spikes, outages and frozen stretches in a regular series: all that `judge` knows at its end.

    Parameters
    ----------
    values, step, kind, max_value
        As for `judge`.
    """
    return Faults.of(judge(values, step=step, kind=kind, max_value=max_value).fault)


def judge(
    values: np.ndarray,
    *,
    step: timedelta,
    kind: Kind,
    max_value: float | None = None,
    quantity: str = "power",
    trusted: np.ndarray | None = None,
) -> Judgement:
    """Judge a regular series. One of nothing but zeros has no faults: that is its nature.

    Parameters
    ----------
    values
        One reading for each step, in the series' own unit, with NaN in gaps.
    step
        The length of a step.
    kind
        "load", "wind" or "solar".
    max_value
        The rating in the series' own unit, if it has one.
    quantity
        What the values are: "power", "speed" or "irradiance".
    trusted
        By step, whether its reading is right however odd.
    """
    values = np.asarray(values, dtype=float)
    fault, known_at = np.zeros(len(values), dtype=np.int8), np.arange(len(values))
    steps = np.flatnonzero(np.isfinite(values))
    if not values[steps].any():
        return Judgement(fault, known_at)
    past = PastReadings(values[steps], steps, step)
    findings = _faults_of_load(past) if kind == "load" else _faults_of_weather(past, kind, quantity, max_value)
    shown = np.full(len(steps), len(steps))
    for found, shown_by in findings:
        sooner = shown_by < shown
        fault[steps[sooner]], shown[sooner] = found, shown_by[sooner]
    known_at[steps[shown < len(steps)]] = steps[shown[shown < len(steps)]]
    if trusted is not None:
        fault[trusted] = Fault.NONE
    return Judgement(fault, known_at)


# A fault, and for each reading the one that showed it to have that fault: the number of readings if none did.
Findings = list[tuple[Fault, np.ndarray]]


def _faults_of_load(past: PastReadings) -> Findings:
    values = past.values
    low, top = past.usual(np.minimum, values, 0.1), past.usual(np.maximum, np.abs(values), 0.9)
    # Net load passes through zero. Before there is a past, only zero itself is suspect.
    positive = np.where(np.isnan(low), np.minimum.accumulate(values) >= 0, low > 0)
    dead = positive & ((values == 0) | (np.abs(values) < 0.1 * low))
    unconnected = ~np.logical_or.accumulate(values != 0)
    dips = Runs.of(positive & (np.abs(values) < 0.5 * low) & ~dead)
    negative = Runs.of((values < 0) & (low > 0))
    return [
        (Fault.UNCONNECTED, past.at_once(unconnected)),
        (Fault.OUTAGE, _outages(past, Runs.of(dead & ~unconnected))),
        (Fault.OUTAGE, past.at_once(dips.first(past.steps_in(_NEW_NORMAL)))),
        (Fault.SPIKE, past.at_once(negative.first(past.steps_in(_NEW_NORMAL)))),
        (Fault.SPIKE, _leaps(past, top)),
        (Fault.FROZEN, _frozen(past, resting=dead | unconnected)),
        (Fault.SPIKE, _lone_spikes(past, top, dead)),
    ]


def _outages(past: PastReadings, zeros: Runs) -> np.ndarray:
    """Zeros, at once. Where a load is often off, as a pump is, only those that last much longer than usual.

    One that is mostly off and skips whole days, as a fish plant does, may rest for a season: its zeros are all true.
    """
    lengths, window = zeros.ends - zeros.starts, past.steps_in(28 * _DAY)
    habit = np.where(lengths <= past.steps_in(_STANDSTILL), lengths, 0)
    own, oldest = np.arange(len(lengths)), np.searchsorted(zeros.ends, zeros.starts - window)
    number, total = (np.append(0, np.cumsum(counted)) for counted in (habit > 0, habit))
    lived = zeros.starts - np.argmax(past.values != 0)
    often = (number[own] - number[oldest] >= 3) & (total[own] - total[oldest] >= 0.08 * np.minimum(lived, window))
    needed = np.ones(len(lengths), dtype=int)
    needed[often] = [max(2 * habit[oldest[run] : run].max(), past.steps_in(_NEW_NORMAL)) for run in own[often]]

    # Only a short spell of running counts, so that a village's load is never taken for one that comes and goes.
    short_spell = np.diff(lived, prepend=0) - np.append(0, lengths)[:-1] <= past.steps_in(_STANDSTILL)
    skips, idle = (np.cumsum(each) - each for each in (lengths >= past.steps_in(_DAY), lengths))
    mostly_off = short_spell & (idle >= lived / 2)
    needed[mostly_off & (skips >= 1) & (own >= 2)] = zeros.size + 1
    return zeros.shown_after(needed)


def _leaps(past: PastReadings, top: np.ndarray) -> np.ndarray:
    """Readings far above those of the last weeks. The nearer they are to possible, the sooner they are believed."""
    size = np.abs(past.values)
    spread = top - past.usual(np.maximum, size, 0.5)
    high = Runs.of(size > top + np.maximum(0.5 * top, 4 * spread))
    sudden = past.ramps[high.starts] > 2 * past.usual(np.maximum, past.ramps, 0.9)[high.starts]
    leaps = high.only(sudden).first(past.steps_in(_HOUR))
    leaps |= Runs.of(size > 3 * top + 8 * spread).first(past.steps_in(_NEW_NORMAL))
    return past.at_once(leaps | (size > 100 * top))


def _lone_spikes(past: PastReadings, top: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """Readings far from the two on either side, by the measure of the largest usual ramps."""
    values = past.values
    shown_by = past.at_once(np.zeros(len(values), dtype=bool))
    reach = np.maximum(3 * past.usual(np.maximum, past.ramps, 0.75), 0.25 * top)
    for row in np.flatnonzero((past.ramps > reach / 2) & ~dead).tolist():
        around = slice(row - 2, row + 3)
        if 2 <= row < len(values) - 2 and not dead[around].any():
            far = abs(values[row] - sorted(values[around])[2]) > reach[row]
            shown_by[row] = row + 2 if far else shown_by[row]
    return shown_by


def _frozen(past: PastReadings, resting: np.ndarray, at_least: np.ndarray | int = 0) -> np.ndarray:
    """One value for two hours, and for three times as long as values usually repeat in this series."""
    runs = past.repeats.only(~resting[past.repeats.starts])
    at_least = np.broadcast_to(at_least, len(resting))
    usual = past.usual(np.maximum, runs.only(at_least[runs.starts] == 0).lengths_at_ends(), 0.75, days=1)
    needed = np.maximum(np.maximum(3 * usual, at_least), max(past.steps_in(2 * _HOUR), 4))[runs.starts]
    shown_by = runs.shown_after(np.nan_to_num(needed, nan=len(resting) + 1).astype(int))
    # A filler at the start has no past. It shows once the readings after it have varied for a day.
    end, day = past.repeats.ends[0], past.steps_in(_DAY)
    if not resting[0] and day <= end <= len(resting) - day and (past.ramps[end : end + day] > 0).mean() > 0.25:
        shown_by[:end] = end + day - 1
    return shown_by


def _faults_of_weather(past: PastReadings, kind: Kind, quantity: str, rating: float | None) -> Findings:
    values = past.values
    top = past.usual(np.maximum, np.abs(values), 0.9)
    peak = np.fmax.accumulate(top)
    scale = np.fmin(np.where(np.isnan(peak), np.maximum.accumulate(np.abs(values)), peak), rating or np.inf)
    limit = 1.25 * rating if rating else _HIGHEST.get(quantity)
    # Readings that are usually above the limit have the wrong unit, which is another matter.
    usual = past.usual(np.maximum, np.abs(values), 0.5, days=1)
    ceiling = np.maximum(limit, 1.5 * usual) if limit else 3 * np.fmax.accumulate(past.usual(np.maximum, values, 1, 14))
    spikes = (values > ceiling) | (values < np.minimum(-0.1 * ceiling, 1.5 * past.usual(np.minimum, values, 0.1, 1)))

    # Calm, night and full output are rightly constant.
    idle = np.abs(values) <= (_CALM if quantity == "speed" else 0.01 * scale)
    full = (quantity == "power") & ((values >= 0.97 * peak) | (np.abs(values / (rating or np.inf) - 1) <= 0.03))
    at_full = past.steps_in(14 * _HOUR if kind == "solar" else _STANDSTILL)
    unconnected = Runs.of(~np.logical_or.accumulate(values != 0))
    findings = [
        (Fault.SPIKE, past.at_once(spikes)),
        (Fault.UNCONNECTED, unconnected.shown_after(past.steps_in(_DAY))),
        (Fault.FROZEN, _frozen(past, resting=idle, at_least=full * at_full)),
    ]
    if quantity == "speed":
        return [*findings, (Fault.SPIKE, _leaps(past, peak)), (Fault.OUTAGE, _dead_anemometer(past, idle))]
    still = _dark_days(past, peak) if kind == "solar" else _standstills(past, Runs.of(idle), peak)
    return [*findings, (Fault.STANDSTILL, still)]


def _dead_anemometer(past: PastReadings, idle: np.ndarray) -> np.ndarray:
    """Wind dies away, and stirs again within a day. A sensor stops at once, or stays stopped."""
    runs = past.repeats.only(idle[past.repeats.starts] & (past.repeats.starts > 0))
    before = np.maximum(past.values[runs.starts - 1], past.values[np.maximum(runs.starts - 2, 0)])
    return runs.shown_after(np.where(before >= _BREEZE, max(past.steps_in(_HOUR), 2), past.steps_in(_DAY)))


def _standstills(past: PastReadings, idle: Runs, peak: np.ndarray) -> np.ndarray:
    """Days without output after days with plenty."""
    days = max(past.steps_in(_STANDSTILL), 2)
    long = idle.only((idle.ends - idle.starts >= days) & (idle.starts > 0))
    after_plenty = [past.values[max(start - days, 0) : start].max() > 0.2 * peak[start] for start in long.starts]
    return long.only(np.array(after_plenty, dtype=bool)).shown_after(days)


def _dark_days(past: PastReadings, peak: np.ndarray) -> np.ndarray:
    """No output through three hours that were bright in the last week. The polar night comes on too slowly."""
    bright = past.at_this_time_of_day(days=7) > 0.2 * peak
    dark = Runs.of(np.abs(past.values) <= 0.002 * peak)
    hours = np.append(0, np.cumsum(bright))
    first, enough = (np.searchsorted(hours, hours[dark.starts] + n) - 1 for n in (1, past.steps_in(3 * _HOUR)))
    long = enough < dark.ends
    return Runs(first[long], dark.ends[long], dark.size).shown_after((enough - first + 1)[long])
