"""A series split into a baseline and an anomaly, and what the regressions read from both.

Everything here is causal: whatever is returned for an origin rests on earlier readings alone, and is the same to
the last bit however far the series goes on.
"""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from forecast.adaptive.clear_sky import Envelope, relative_to, sunshine, upper_bound
from forecast.adaptive.cycle import Cycle
from forecast.adaptive.holidays import Holidays
from forecast.compiled import compiled
from forecast.series import DAY, WEEK, Series
from forecast.wall_clock import clock_offsets

HOUR = timedelta(hours=1)
# Keeps logarithms of a perfectly calm series finite. Anomalies are of the order of 0.1 to 1.
_CALM = 0.002


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of a regression: `now` is (origin, input), and each of `ahead` is (origin, lead)."""

    now: np.ndarray
    ahead: list[np.ndarray]

    @cached_property
    def now_by_input(self) -> np.ndarray:
        return np.ascontiguousarray(self.now.T)

    @cached_property
    def _ahead_by_lead(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(values.T) for values in self.ahead]

    def ahead_at(self, lead: int) -> np.ndarray:
        """`ahead` at one lead, as (input, origin)."""
        return np.array([values[lead] for values in self._ahead_by_lead]).reshape(len(self.ahead), len(self.now))

    @cached_property
    def has_now(self) -> np.ndarray:
        return ~np.isnan(self.now_by_input.sum(axis=0))

    def extended(self, ahead: list[np.ndarray]) -> "Inputs":
        return Inputs(self.now, self.ahead + ahead)


@dataclass(frozen=True, eq=False)
class WeatherTerms:
    """A regression on `inputs` refines the anomaly `start`. `spread` adds to what tells the size of its error."""

    start: np.ndarray
    inputs: Inputs
    spread: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Frame:
    """How anomalies (origin, lead) become values: `baseline + scale * anomaly`, between `floor` and `ceiling`.

    `days` and `weeks` are the last steps before the origin at each target's time of day, and for a load, of the week.
    """

    days: np.ndarray
    weeks: np.ndarray | None
    baseline: np.ndarray
    scale: np.ndarray
    ceiling: np.ndarray
    floor: float = 0.0

    def anomaly(self, values: np.ndarray) -> np.ndarray:
        """NaN at night, when there is nothing to forecast."""
        return (values - self.baseline) / np.where(self.ceiling > 0, self.scale, np.nan)

    def values(self, anomaly: np.ndarray) -> np.ndarray:
        values = self.scale * anomaly
        values += self.baseline
        return np.minimum(np.maximum(values, self.floor, out=values), self.ceiling, out=values)


class SeriesSignals:
    """The baseline is a daily and weekly profile for load, a daily profile for sun, and `centre` for wind.

    Values are counted in `unit`s. The anomaly of a solar series is also relative to its clear-sky envelope.
    `unusual` is what holidays add to the baseline of a load.
    """

    def __init__(
        self, series: Series, reach: int, centre: float, unit: float, holidays: Holidays | None = None
    ) -> None:
        self.series, self.kind, self.centre = series, series.spec.kind, centre / unit
        self.values = np.clip(series.values, series.spec.min_value, series.spec.max_value) / unit
        self.limit = np.inf if series.spec.max_value is None else series.spec.max_value / unit
        outcomes = series.values if series.outcomes is None else series.outcomes
        self._outcomes = np.append(np.clip(outcomes, series.spec.min_value, series.spec.max_value) / unit, np.nan)
        # The guidance of the last origin reaches up to a day further than its leads do.
        times = series.times(len(series) + reach + series.steps(DAY) + 3 * series.steps(HOUR))
        self.has_holidays = holidays is not None
        self.unusual = holidays.effect(series, len(times)) / unit if holidays else np.zeros(len(times))
        # Sun and wind ignore changes of clock.
        offsets = clock_offsets(times, series.spec.timezone if self.kind == "load" else "UTC")
        wall_seconds = times.values.view(np.int64) // 10**9 + offsets.astype(np.int64)
        which, seconds = pd.factorize(wall_seconds % 86400)
        angle = 2 * np.pi * seconds / 86400
        self.weekend = ((wall_seconds // 86400 + 3) % 7 >= 5).astype(float)
        self.harmonics = [wave(turns * angle)[which] for turns in (1, 2) for wave in (np.cos, np.sin)]
        offset_steps = np.round((offsets - offsets[0]) / series.step.total_seconds()).astype(int)
        self.day = Cycle.on_clock(offset_steps, series.steps(DAY))
        self.week = Cycle.on_clock(offset_steps, series.steps(WEEK))
        self._split(len(times))
        self._summarise()

    def _split(self, length: int) -> None:
        if self.kind == "load":
            usual = self.values - self.unusual[: len(self.values)]
            self.daily = self.day.profile(usual, 0.07, self.centre, start_weight=0.0)
            surprise = usual - self.day.expected(self.daily)
            surprise[: self.series.steps(DAY)] = np.nan
            self.weekly = self.week.profile(surprise, 0.08, start_weight=0.5)
        elif self.kind == "solar":
            sun = sunshine(self.series, length)
            self.envelope = Envelope.learn(self.values, sun, self.day, self.series.spec.latitude is not None)
            self.daily = self.day.profile(relative_to(self.values, sun), 0.1, start_weight=0.0)
        steps = np.arange(len(self.values))
        frame = self.frame(steps, steps[:, None])
        self.anomaly, self.weight = frame.anomaly(self.values[:, None])[:, 0], frame.scale[:, 0]
        if self.kind != "wind":
            self.anomaly[: self.series.steps(DAY)] = np.nan  # there is no profile yet

    def _summarise(self) -> None:
        day, anomaly = self.day, self.anomaly
        self._weight_if_known = np.where(np.isnan(anomaly), 0.0, self.weight)
        swing = anomaly - self._mean(anomaly, 12 * HOUR)[1:] if self.kind == "wind" else anomaly
        self.by_day = [day.profile(swing, gain) for gain in ((0.05,) if self.kind == "wind" else (1.0, 0.3, 0.08))]
        self.by_week = [self.week.profile(anomaly, gain) for gain in (1.0, 0.3) if self.kind == "load"]

        self.last = np.append(0.0, _hold_last(anomaly))
        self.recent = [self._mean(anomaly, hours * HOUR) for hours in (1, 3, 8, 24, 72, 240)]
        patterns = [day.expected(profile) for profile in self.by_day]
        patterns += [self.week.expected(profile) for profile in self.by_week]
        if self.kind == "load":
            patterns += [self.week.expected(self.weekly), day.expected(self.daily) - self.centre]
        self.recent_patterns = [
            self._mean(pattern, span) for pattern in patterns for span in (timedelta(0), 2 * HOUR, 16 * HOUR)
        ]

        ramp = np.abs(anomaly - self.last[:-1])
        size = np.abs(anomaly - self.recent[3][:-1])
        self.volatility = [np.log(_CALM + self._mean(ramp, hours * HOUR, keep=True)) for hours in (0.5, 3, 24, 168)]
        self.volatility += [np.log(_CALM + self._mean(size, hours * HOUR, keep=True)) for hours in (3, 24, 168)]
        cycles = [(day, 0.07), (self.week, 0.15)] if self.kind == "load" else [(day, 0.07)]
        self.usual_volatility = [
            (cycle, np.log(_CALM + cycle.profile(signal, gain, start=0.1, start_weight=0.5)))
            for cycle, gain in cycles
            for signal in (ramp, size)
        ]

    def _mean(self, signal: np.ndarray, span: timedelta, keep: bool = False) -> np.ndarray:
        """An exponentially weighted mean of the steps before each origin.

        Through nights and gaps it fades to zero, or with `keep` holds its value.
        """
        memory = np.exp(-self.series.step / span) if span else 0.0
        return _weighted_mean(signal, self._weight_if_known, memory, 0.02 if self.kind == "solar" else 1e-3, keep)

    def recent_mean(self, signal: np.ndarray, span: timedelta) -> np.ndarray:
        """Like the means of the anomaly, for a signal with gaps of its own."""
        weight = np.where(np.isnan(signal), 0.0, self.weight)
        return _weighted_mean(signal, weight, np.exp(-self.series.step / span), 0.02, False)

    def frame(self, origins: np.ndarray, targets: np.ndarray) -> Frame:
        ones, limit = (np.broadcast_to(value, targets.shape) for value in (1.0, self.limit))
        days = self.day.latest(origins, targets)
        if self.kind == "wind":
            return Frame(days, None, np.broadcast_to(self.centre, targets.shape), ones, limit)
        if self.kind == "load":
            weeks = self.week.latest(origins, targets)
            baseline = self.daily.take(days) + self.weekly.take(weeks)
            if self.has_holidays:
                baseline += self.unusual.take(targets)
            return Frame(days, weeks, baseline, ones, limit, self.series.spec.min_value)
        envelope = self.envelope.at(targets, days)
        baseline = self.daily[days] * self.envelope.sun[targets]
        return Frame(days, None, baseline, envelope + 0.03, np.minimum(upper_bound(envelope), self.limit))

    def _baselines_beside(self, origins: np.ndarray, targets: np.ndarray, frame: Frame) -> list[np.ndarray]:
        """The baseline one step before each target, and one step after."""
        if (np.diff(targets) != 1).any():
            return [self.frame(origins, np.maximum(targets + shift, 0)).baseline for shift in (-1, 1)]
        # Consecutive targets are each other's neighbours.
        ends = self.frame(origins, np.maximum(targets.take([0, -1], axis=1) + np.array([-1, 1]), 0)).baseline
        wider = np.hstack([ends[:, :1], frame.baseline, ends[:, 1:]])
        return [wider[:, :-2], wider[:, 2:]]

    def observed(self, targets: np.ndarray) -> np.ndarray:
        """The readings at `targets`, NaN beyond the end. Unlike all else here, this looks ahead."""
        return self._outcomes[np.minimum(targets, len(self.values))]

    def mean_inputs(self, origins: np.ndarray, targets: np.ndarray, frame: Frame) -> Inputs:
        """What tells the expected anomaly: its lags and recent means, its daily and weekly echoes, the calendar."""
        last, recent = self.last[origins], [mean[origins] for mean in self.recent]
        now = [self.last[np.maximum(origins - lag, 0)] for lag in range(4)] + recent
        now += [mean[origins] for mean in self.recent_patterns]
        days, weeks = frame.days, frame.weeks
        ahead = [profile[days] for profile in self.by_day]
        if self.kind == "wind":
            now += [np.maximum(last - knot, 0.0) for knot in (-0.8, 0.0, 1.0)]
            ahead += [wave[targets] for wave in self.harmonics]
            return Inputs(np.column_stack(now), ahead)

        # How long an anomaly lasts depends on the time of day at which it is seen, and at which it should act.
        now += [signal * wave[origins] for signal in (last, recent[1], recent[3]) for wave in self.harmonics]
        # A profile from a few weeks is jagged. The steps on either side let the regression smooth it.
        ahead += [(side - frame.baseline) / frame.scale for side in self._baselines_beside(origins, targets, frame)]
        if self.kind == "solar":
            ahead += [frame.baseline / frame.scale, 1 / frame.scale, recent[3][:, None] * frame.scale]
            return Inputs(np.column_stack(now), ahead)
        same_kind_of_day = self.weekend[targets] == self.weekend[days]
        ahead += [profile[weeks] for profile in self.by_week]
        ahead += [self.weekly[weeks], self.daily[days] - self.centre, ahead[0] * same_kind_of_day]
        waves = [wave[targets] for wave in self.harmonics[:2]]
        ahead += [signal[:, None] * wave for signal in (last, recent[2]) for wave in waves]
        return Inputs(np.column_stack(now), ahead)

    def spread_inputs(self, origins: np.ndarray, targets: np.ndarray, frame: Frame, mean: np.ndarray) -> Inputs:
        """What tells the size of the error: the volatility lately and at that hour, and the level expected."""
        now = [signal[origins] for signal in self.volatility]
        ahead = [profile[frame.days if cycle is self.day else frame.weeks] for cycle, profile in self.usual_volatility]
        level = frame.values(mean) / frame.scale
        if self.kind == "load":
            ahead += [mean, np.abs(mean)]
            if self.has_holidays:
                ahead += [(self.unusual[targets] != 0).astype(float)]
        else:
            ahead += [level, level * level, np.log(level + 0.05)]
        if self.kind == "solar":
            ahead += [np.log(frame.scale), mean]
        return Inputs(np.column_stack(now), ahead)


@compiled
def _weighted_mean(signal: np.ndarray, weight: np.ndarray, memory: float, fade: float, keep: bool) -> np.ndarray:
    means, total, mass = np.zeros(len(signal) + 1), 0.0, 0.0
    for step in range(len(signal)):
        total, mass = memory * total, memory * mass
        if weight[step] > 0:
            total += (1 - memory) * (weight[step] * signal[step])
            mass += (1 - memory) * weight[step]
        if not keep:
            means[step + 1] = total / (mass + fade)
        else:
            means[step + 1] = total / mass if weight[step] > 0 else means[step]
    return means


def _hold_last(values: np.ndarray) -> np.ndarray:
    """Each NaN replaced by the last value before it, or by zero if there is none."""
    last = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))
    return np.append(values, 0.0)[last]
