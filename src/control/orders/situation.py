"""The moment for which orders are given: what each unit can do, and what load and weather may do."""

from copy import copy
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from control.memo import once_for_each
from control.microgrid.conditions import HIGHEST, LOWEST, Conditions
from control.microgrid.grid import Microgrid
from control.microgrid.unit import Traits
from control.plant.arrays import plant_arrays
from control.plant.trials import Trials, try_decision
from control.signals import Decision, Outlook, State, without_known_loads

BAND = (0.05, 0.95)
"""The quantiles of net load between which its range counts as likely."""
LIKELY_CASES = 25
TOLERANCE = 1e-5
"""Of the load or of a rating. Less is a solver's rounding."""
LOAD_MARGIN, WEATHER_MARGIN = 0.1, 0.25
"""The shares by which the extreme cases lie beyond all of the fan."""
PERSISTENCE_HOURS = 2.0
"""The time constant with which a reading's departure from the fan's mean fades."""


@once_for_each
def without_auto_start(grid: Microgrid) -> Microgrid:
    """Orders must suffice by themselves, so they are tried on a plant that starts no generator of its own."""
    return grid.model_copy(update={"auto_start": False})


@once_for_each
def _dispatch_plant(grid: Microgrid) -> Microgrid:
    return without_auto_start(grid).at_step(grid.dispatch_step or grid.step)


@once_for_each
def _traits(grid: Microgrid) -> dict[str, Traits]:
    return {name: unit.traits for name, unit in grid.units.items()}


def spread_over(ranked: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """Up to `count` entries of `ranked`, evenly spaced between two quantiles."""
    return ranked[np.unique(np.round(np.linspace(low, high, count) * (len(ranked) - 1)).astype(int))]


class Situation:
    """A plant in a state, with its outlook. A *case* is one value for every series, in the order of `grid.series`."""

    def __init__(self, grid: Microgrid, state: State, outlook: Outlook) -> None:
        state.check(grid)
        self.grid, self.state, self.outlook = grid, state, outlook.matched(grid)
        self.steps_left = grid.dispatches - outlook.elapsed
        """The dispatch steps until the next plan, this one included."""
        self.traits = _traits(grid)

    def with_state(self, state: State) -> "Situation":
        """The same moment with other energies and generators. Its cases and limits are not worked out again."""
        other = copy(self)
        other.state = state
        return other

    @cached_property
    def _is_read(self) -> np.ndarray:
        """By series, whether its latest reading says more about this dispatch step than the fan does."""
        readings, count = self.outlook.readings, len(self.grid.series)
        if readings is None or self.grid.dispatches == 1:
            return np.zeros(count, bool)
        is_published = (self.grid.net_load_signs == 0) & (np.ptp(self.outlook.fan[:, 0], axis=0) == 0)
        return ~is_published if readings.stale is None else ~(is_published | np.asarray(readings.stale))

    @cached_property
    def _known(self) -> np.ndarray:
        """The known loads during the latest reading, this dispatch step and this step: (3, series)."""
        grid, readings, now = self.grid, self.outlook.readings, self.state.time
        if now is None or readings is None or not any(grid.varies(name, "known_power") for name in grid.loads):
            return np.zeros((3, 1))
        starts = np.array([-readings.hours, 0, -self.outlook.elapsed * grid.dispatch_hours])
        hours = np.array([readings.hours, grid.dispatch_hours, grid.hours])
        return grid.known_loads(self.state.times(grid, starts / grid.hours), hours, known_at=now)

    @cached_property
    def expected(self) -> np.ndarray:
        """The case that is expected in this dispatch step."""
        mean = self.outlook.fan[:, 0].mean(axis=0)
        if self.outlook.readings is None:
            return mean
        then, now, in_step = self._known
        read = without_known_loads(self.outlook.readings.values[-1], then, now, mean - in_step) + now
        return np.where(self._is_read, read, mean)

    @cached_property
    def rounding(self) -> float:
        """The power below which nothing counts as short or over."""
        return TOLERANCE * float(np.abs(self.expected[: len(self.grid.loads)]).sum())

    @cached_property
    def likely(self) -> np.ndarray:
        """The expected case, then cases over the likely range of this dispatch step: (case, series).

        About a reading, the fan's spread is narrowed by the root of the dispatch steps in a step, as in a random walk.
        """
        paths = self.outlook.fan[:, 0]
        cases = paths[spread_over(np.argsort(self.net_load(paths), kind="stable"), *BAND, LIKELY_CASES)]
        near = self.expected + (cases - paths.mean(axis=0)) / self.grid.dispatches**0.5
        near = np.maximum(near, np.minimum(np.minimum(paths.min(axis=0), self.expected), 0))
        return np.vstack([self.expected, np.where(self._is_read, near, cases)])

    @cached_property
    def extreme(self) -> np.ndarray:
        """The hardest and the easiest case that are thinkable until the next plan: (case, series)."""
        signs, cases = self.grid.net_load_signs, np.vstack([self.outlook.fan[:, 0], self.likely])
        margin = np.where(signs > 0, LOAD_MARGIN, WEATHER_MARGIN)
        low, high = cases.min(axis=0) * (1 - margin), cases.max(axis=0) * (1 + margin)
        choices = [signs > 0, signs < 0]
        return np.stack([np.select(choices, ends, self.expected) for ends in ([high, low], [low, high])])

    @cached_property
    def course(self) -> np.ndarray:
        """The expected case in each step of the fan: (lead, series). It leads from the readings to the fan's mean."""
        grid, mean = self.grid, self.outlook.fan.mean(axis=0)
        hours = (np.arange(len(mean)) * grid.hours - self.outlook.elapsed * grid.dispatch_hours).clip(0)
        course = mean + np.exp(-hours / PERSISTENCE_HOURS)[:, None] * (
            self.expected - mean[0] - self._is_read * (self._known[1] - self._known[2])
        )
        return np.where(grid.net_load_signs < 0, course.clip(0), course)

    def conditions(self, cases: np.ndarray) -> Conditions:
        """The limits and prices of this dispatch step, for cases (..., series)."""
        return self.grid.conditions(cases, self.state.time, self.grid.dispatch_hours, known_at=self.state.time)

    def offers(self, cases: np.ndarray) -> np.ndarray:
        """Every member's offer in this dispatch step: (..., member, field)."""
        return self.conditions(cases).offers()

    def net_load(self, cases: np.ndarray) -> np.ndarray:
        """By case, the load less what the renewable units in service can give."""
        return -self.offers(cases)[..., HIGHEST] @ ~plant_arrays(self.grid).units["is_firm"]

    @cached_property
    def limits(self) -> dict[str, tuple[float, float]]:
        """By unit, its least and its most power now. For a renewable unit, the most is what it gives in any weather."""
        offers = self.offers(self.gale)
        return {
            name: (float(offers[row, LOWEST]), float(offers[row, HIGHEST])) for row, name in enumerate(self.grid.units)
        }

    @cached_property
    def gale(self) -> np.ndarray:
        """The expected case, with every renewable unit at its rating."""
        case, first = self.expected.copy(), len(self.grid.loads)
        case[first : first + len(self.grid.renewables)] = [unit.max_power for unit in self.grid.renewables.values()]
        return case

    def in_service(self, name: str) -> bool:
        """Whether a unit can give or take any power now."""
        return any(self.limits[name])

    @cached_property
    def frequency_holders(self) -> list[str]:
        """The units that could hold the frequency now. A generator counts whether it runs or not."""
        conditions = self.conditions(self.expected)
        return [name for name, traits in self.traits.items() if traits.is_firm and conditions.holds_frequency(name)]

    def can_lead(self, name: str) -> bool:
        """Whether a unit may be the only one that follows.

        A site with storage counts on it to hold the frequency while no generator runs. Renewables and sinks cannot
        take its place.
        """
        has_storage = any(store.max_discharge for store in self.grid.storage.values())
        return name in self.frequency_holders if has_storage else self.in_service(name)

    def run(self, decision: Decision, cases: np.ndarray, steps: int = 1, settled: bool = False) -> Trials:
        """Run the plant under a decision: (case, series) for so many dispatch steps, or (case, step, series).

        With `settled`, the generators have been as the decision wants them for long.
        """
        state = replace(self.state, on=decision.on, hours_since_switch={}) if settled else self.state
        courses = cases[:, None].repeat(steps, axis=1) if cases.ndim == 2 else cases
        return try_decision(_dispatch_plant(self.grid), state, decision, courses[:, :, None], foresees=False)

    def clock(self, hours: float) -> datetime | None:
        """The time so many hours ahead on the site's clock, to the nearest five minutes."""
        if self.state.time is None:
            return None
        moment = pd.Timestamp(self.state.time + timedelta(hours=hours)).round("5min").to_pydatetime()
        return moment.replace(tzinfo=UTC).astimezone(ZoneInfo(self.grid.timezone))
