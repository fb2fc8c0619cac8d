"""What the guidance is learnt from: each column at and around the target, earlier runs, the lead and the calendar."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Literal

import numpy as np
from pydantic import BaseModel

from forecast.adaptive.guidance.editions import Editions
from forecast.adaptive.signals import HOUR, SeriesSignals
from forecast.series import DAY
from forecast.weather import WeatherColumn, is_direction, looks_like_speed

_YEAR_DAYS = 365.25
_EARLIER_RUNS = (12 * HOUR, 24 * HOUR)
# Hours from the target over which a column is averaged. Weather models miss the timing of fronts; buildings are slow.
_SPANS = {
    "load": ((-3, -1), (1, 3), (-9, 0), (-24, 0)),
    "wind": ((-4, -2), (-2, 2), (2, 4), (-9, 9)),
    "solar": ((-2, -1), (1, 2), (-6, 6)),
}
_BEFORE, _AFTER = 24, 9
# How much each part of the calendar counts at first, beside 1 for all of the weather.
_CALENDAR_WEIGHTS = {
    "load": {"hour": 1.0, "season": 0.15, "lead": 0.05, "weekend": 0.3},
    "wind": {"hour": 0.35, "season": 0.14, "lead": 0.1},
    "solar": {"hour": 0.4, "season": 0.2, "lead": 0.05, "envelope": 0.4},
}


class ColumnRole(BaseModel):
    """How a column is read. An `amount`, such as rain, has rare large values. `speed` is a direction's partner."""

    name: str
    role: Literal["plain", "amount", "radiation", "direction"] = "plain"
    speed: str | None = None


def find_roles(columns: Mapping[str, WeatherColumn], length: int) -> list[ColumnRole]:
    """Tell the roles from the names, and from the values for the first `length` steps."""
    roles = [ColumnRole(name=name, role=_role(name, column.values(length))) for name, column in columns.items()]
    speeds = [each.name for each in roles if each.role != "direction" and looks_like_speed(each.name)]
    for each in roles:
        if each.role == "direction" and speeds:
            each.speed = max(speeds, key=lambda speed: SequenceMatcher(None, speed, each.name).ratio())
    return roles


def _role(name: str, values: np.ndarray) -> Literal["plain", "amount", "radiation", "direction"]:
    if is_direction(name, values):
        return "direction"
    if np.quantile(values, 0.01) < -0.01 * values.max() or not values.std():
        return "plain"
    if np.mean(((values - values.mean()) / values.std()) ** 3) > 2.5:
        return "amount"
    return "radiation" if np.mean(values < 0.01 * values.max()) > 0.25 and values.max() > 150 else "plain"


@dataclass(frozen=True, eq=False)
class Features:
    """Makes the features. The season is one only if the training data hold nearly all of them."""

    signals: SeriesSignals
    columns: Mapping[str, WeatherColumn]
    roles: Sequence[ColumnRole]
    seasonal: bool

    @property
    def calendar(self) -> int:
        """How many of the features, the last ones, are known without any weather."""
        counts = {"hour": 2, "season": 2 * self.seasonal}
        return sum(counts.get(name, 1) for name in _CALENDAR_WEIGHTS[self.signals.kind])

    def of(self, editions: Editions) -> tuple[np.ndarray, np.ndarray]:
        """Features (edition, place, feature), NaN where a column is missing, and the weight that each starts with."""
        steps = editions.steps().clip(0, len(self.signals.weekend) - 1)
        envelope = self.envelope(editions)
        weather = list(self._weather(editions, envelope))
        calendar = list(self._calendar(editions, steps, envelope))
        weights = [len(weather) ** -0.5] * len(weather) + [weight for weight, _ in calendar]
        return np.stack([*weather, *(values for _, values in calendar)], axis=-1, dtype=np.float32), np.array(weights)

    def envelope(self, editions: Editions) -> np.ndarray:
        """What a clear sky would give (edition, place), as known at the edition's start; 1 but for solar series."""
        signals = self.signals
        steps = editions.steps().clip(0, len(signals.weekend) - 1)
        if signals.kind != "solar":
            return np.ones(steps.shape)
        return signals.envelope.at(steps, signals.day.latest(editions.starts, steps))

    def _weather(self, editions: Editions, envelope: np.ndarray) -> Iterator[np.ndarray]:
        series = self.signals.series
        per_hour = HOUR / (editions.stride * series.step)
        before, after = (int(np.ceil(hours * per_hour)) for hours in (_BEFORE, _AFTER))
        steps, held = editions.steps(before, after), slice(before, before + editions.width)

        def runs(name: str) -> np.ndarray:
            """The latest run and two earlier ones, for which it stands in where they do not reach."""
            latest = self.columns[name].at(editions.starts, steps)
            earlier = [self.columns[name].at(editions.starts - series.steps(age), steps) for age in _EARLIER_RUNS]
            return np.array([latest, *(np.where(np.isnan(run), latest, run) for run in earlier)])

        def means(values: np.ndarray, spans: Sequence[tuple[int, int]]) -> Iterator[np.ndarray]:
            sums, counts = (
                np.pad(each.cumsum(axis=1), ((0, 0), (1, 0))) for each in (np.nan_to_num(values), ~np.isnan(values))
            )
            for span in spans:
                first, last = (before + round(hours * per_hour) for hours in span)
                total, count = (
                    each[:, last + 1 : last + 1 + editions.width] - each[:, first : first + editions.width]
                    for each in (sums, counts)
                )
                yield np.where(count > 0, total / np.maximum(count, 1), values[:, held]) + 0 * values[:, held]

        table = {role.name: runs(role.name) for role in self.roles}
        for role in self.roles:
            values = table[role.name]
            if role.role == "direction":
                for part in (np.sin(np.radians(values)), np.cos(np.radians(values))):
                    yield part[0][:, held]
                    yield from means((part * (table[role.speed] if role.speed else 1)).mean(axis=0), [(-1, 1)])
                continue
            values = np.sqrt(values.clip(0.0)) if role.role == "amount" else values
            own = [values[0][:, held], *means(values[0], _SPANS[self.signals.kind])]
            yield from own
            yield from means(values.mean(axis=0), [(-1, 1)])
            if role.role == "radiation" and self.signals.kind == "solar":
                yield own[0] / (envelope + 0.1)
                yield from (each / (envelope + 0.1) for each in means(values[0], [(-1, 1)]))

    def _calendar(
        self, editions: Editions, steps: np.ndarray, envelope: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray]]:
        signals, series = self.signals, self.signals.series
        issued = np.max([self.columns[role.name].issued(editions.starts, steps) for role in self.roles], axis=0)
        year = 2 * np.pi * (series.start.day_of_year + steps * (series.step / DAY)) / _YEAR_DAYS
        parts = {
            "hour": [wave[steps] for wave in signals.harmonics[:2]],
            "season": [np.cos(year), np.sin(year)] if self.seasonal else [],
            "lead": [np.where(issued > 0, steps - issued, 0)],
            "weekend": [signals.weekend[steps]],
            "envelope": [envelope],
        }
        for name, weight in _CALENDAR_WEIGHTS[signals.kind].items():
            yield from ((weight, values) for values in parts[name])
