"""The processes that a load, the wind and the clearness of the sky are taken to be the sum of, and their usual sizes.

The usual variances were chosen on the series of `benchmarks/young_sites.py --trial`.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import Literal

import numpy as np

from forecast.series import DAY, Series
from forecast.wall_clock import days_from_rest, steps_of_day

_LASTING = 10_000  # hours
_DAY_BEGINS = timedelta(hours=3)  # a Sunday's first hours are still Saturday night


@dataclass(frozen=True)
class Group:
    """Processes that share one variance.

    Attributes
    ----------
    hours
        The time in which each forgets 63 % of its value.
    usual
        Their summed variance at a usual site, in the units of the scale.
    harmonics
        A harmonic of the day has two processes, a cosine's and a sine's. Harmonic 0 is a level.
    days
        On which days they act. "volatile" is every day, but more at the hours that are less predictable.
    """

    hours: float
    usual: float
    harmonics: range = range(1)
    days: Literal["all", "volatile", "weekend", "rest day", "each weekday"] = "all"


GROUPS = {
    "load": (
        Group(0, 1e-3, days="volatile"),
        Group(1.5, 2e-3, days="volatile"),
        Group(20, 1e-3),
        Group(120, 5e-3),
        Group(24, 3e-4, range(1, 4)),  # today's weather bends the daily profile
        Group(400, 3e-4, range(1, 5)),  # the season does so slowly
        Group(_LASTING, 2e-2, range(1, 3)),
        Group(_LASTING, 2e-3, range(3, 7)),
        Group(_LASTING, 3e-4, range(7, 17)),
        Group(_LASTING, 6e-5, range(17, 25)),
        Group(_LASTING, 2e-3, range(0, 2), "weekend"),
        Group(_LASTING, 5e-4, range(2, 6), "weekend"),
        Group(_LASTING, 3e-4, range(0, 3), "rest day"),
        Group(_LASTING, 1e-4, days="each weekday"),
    ),
    "wind": (
        Group(0, 5e-4),
        Group(2, 4e-3),
        Group(16, 2.5e-2),
        Group(40, 2e-2),
        Group(2400, 1e-2),
        Group(720, 7e-4, range(1, 3)),
    ),
    "solar": (
        Group(0, 0.05, days="volatile"),
        Group(1.5, 0.25),
        Group(8, 0.35),
        Group(48, 0.25),
        Group(2400, 0.1),
        Group(240, 0.12, range(1, 4)),
    ),
}


@dataclass(frozen=True, eq=False)
class LatentProcesses:
    """For each process: its `group`, its `share` of that group's variance, and its `memory` over one step.

    `table` holds the loadings (row, process) for each sort of day and step of the day, and `rows` each step's row.
    """

    group: np.ndarray
    share: np.ndarray
    memory: np.ndarray
    volatile: np.ndarray
    table: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, series: Series, length: int) -> "LatentProcesses":
        """For the first `length` steps."""
        kind, day = series.spec.kind, series.steps(DAY)
        from_rest = days_from_rest(series, length, _DAY_BEGINS) if kind == "load" else 0
        return cls(*_processes(kind, day), rows=from_rest * day + steps_of_day(series, length))

    def with_volatility(self, volatility: np.ndarray) -> "LatentProcesses":
        """With the volatile processes scaled by a factor for each step of the day."""
        table = self.table.copy()
        table[:, self.volatile] *= np.tile(volatility, len(table) // len(volatility))[:, None]
        return replace(self, table=table)

    def loadings(self, first: int, stop: int) -> np.ndarray:
        """The loadings (step, process)."""
        return self.table.take(self.rows[first:stop], axis=0)


@lru_cache(maxsize=6)
def _processes(kind: str, day: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """All fields of `LatentProcesses` but `rows`, for so many steps a day."""
    sorts = 7 if kind == "load" else 1
    sort, angle = np.arange(sorts).repeat(day), np.tile(2 * np.pi * np.arange(day) / day, sorts)
    masks = {
        "weekend": [np.isin(sort, (0, 6)) * 1.0],
        "rest day": [(sort == 0) * 1.0 - (sort == 6)],
        "each weekday": [(sort == each) * 1.0 for each in range(sorts)],
    }
    columns, group, share = [], [], []
    for number, own in enumerate(GROUPS[kind]):
        harmonics = [harmonic for harmonic in own.harmonics if 2 * harmonic <= day]
        for harmonic in harmonics:
            for wave in (np.cos, np.sin)[: 2 if harmonic else 1]:
                for mask in masks.get(own.days, [1.0]):
                    columns.append(mask * wave(harmonic * angle))
                    group.append(number)
                    share.append(1 / len(own.harmonics))
    hours = np.array([GROUPS[kind][number].hours for number in group], dtype=float)
    memory = np.exp(-24 / day / np.maximum(hours, 1e-9))
    volatile = np.array([GROUPS[kind][number].days == "volatile" for number in group])
    return np.array(group), np.array(share), memory, volatile, np.column_stack(columns)
