"""The stored energy, from a store's gauge and from the power that was counted into and out of it.

Over h hours at the power p, which is positive when it discharges, the count changes by

    -h * (p / discharge_efficiency if p > 0 else p * charge_efficiency) - losses

A gauge that moves as the count allows is believed. Otherwise it is in doubt, the count goes on from the last sound
reading, and the lower of the two is used. The thresholds are shares of the store's capacity.
"""

from dataclasses import dataclass
from typing import Literal

from control import Storage
from pipelines.formats import percent
from pipelines.service.alarms import Trouble
from pipelines.service.readings import HOUR, MINUTE, Reading
from pipelines.service.supervisor.flows import NEARLY_FULL, Range

MOVED = 0.003
"""A gauge that stays within this has not moved."""
FROZEN = 0.04
"""It is frozen if it has not moved while this much has certainly flowed one way."""
LEAP = 0.05
"""It has leapt if it has moved this much further than the count allows."""
COARSEST = 0.1
"""The largest step in which a gauge is taken to count. Both thresholds grow to fit its steps."""
FRACTION = 0.0105
"""A charge of up to 105 %, sent as a fraction, reads as no more than this."""
ACCEPTED_AN_HOUR, ACCEPTED_SOONEST = 0.25, 30 * MINUTE
"""A leap is taken for a recalibration once the gauge has been sound for an hour for each 25 %."""
TOP_UP = 0.15
"""Battery systems set their gauge to full when a charge ends. Such a leap, up to this size, is no alarm."""
DRIFT, DRIFT_CYCLES = 0.2, 2
"""The capacity is wrong if gauge and count differ by this share over so many discharges of the usable energy."""


def energy_change(store: Storage, power: Range, hours: float, energy: float, capacity: float) -> Range:
    """What a range of powers does to the stored energy."""
    if store.has_flows:  # Rivers and taps are not counted.
        return Range(-capacity, 0.0, capacity)

    def change(p: float) -> float:
        at_cells = p / store.discharge_efficiency if p > 0 else p * store.charge_efficiency
        loss = (store.loss.quadratic * p + store.loss.linear) * p + store.loss.constant + store.self_discharge * energy
        return -hours * (at_cells + loss)

    return Range(change(power.high), change(power.likely), change(power.low))


@dataclass
class GaugeWatch:
    """What is known of one store's energy. It is kept in the journal over a restart.

    Parameters
    ----------
    gauge, time
        The last reading.
    counted
        The energy by the count, from where the gauge last moved soundly.
    change
        The range of the count's change since the last reading.
    resting_at, drawn, charged
        Where the gauge last moved to, and the most that has certainly flowed out and in over any time since.
    step
        The smallest move that the gauge has made.
    doubt, doubted_since, gap
        What is wrong with the gauge, from when, and how far above the count it was then.
    has_followed
        Whether it has moved soundly since that leap.
    is_topped_up
        Whether that leap came at the end of a charge.
    discharged, fallen, capacity_ratio
        Sums of the count and of the gauge over recent discharges, and their ratio if it is far from 1.
    """

    gauge: float
    time: int
    counted: float
    resting_at: float
    change: Range = Range(0.0, 0.0, 0.0)  # noqa: RUF009
    drawn: float = 0.0
    charged: float = 0.0
    step: float = 0.0
    doubt: Literal["", "frozen", "leap", "fraction"] = ""
    doubted_since: int = 0
    gap: float = 0.0
    has_followed: bool = False
    is_topped_up: bool = False
    discharged: float = 0.0
    fallen: float = 0.0
    capacity_ratio: float | None = None

    @classmethod
    def begin(cls, reading: Reading, store: Storage, capacity: float) -> "GaugeWatch":
        watch = cls(reading.value, reading.time, reading.value, reading.value)
        if 0 < reading.value <= FRACTION * capacity < store.min_energy / 2:
            watch.doubt, watch.doubted_since = "fraction", reading.time
        return watch

    def energy(self, *, is_late: bool) -> float:
        """The energy to plan from. A reading that `is_late` is carried forward by the count."""
        gauge = self.gauge
        if is_late:
            gauge += min(self.change.likely, max(self.counted - gauge, 0.0))
        if self.doubt == "fraction":
            return min(100 * self.gauge, self.counted)
        if self.doubt == "leap" and self.time - self.doubted_since < MINUTE:  # One reading alone starts no generator.
            return self.counted
        return max(min(gauge, self.counted) if self.doubt else gauge, min(self.gauge, 0.0))

    def count(self, change: Range, store: Storage) -> None:
        """Take in a period's flow. Without a sound gauge to correct it, the count leans to the low side."""
        self.change = Range.sum([self.change, change])
        leaning = change.likely - min((change.likely - change.low) / 2, 0.25 * abs(change.likely))
        counted = self.counted + (leaning if self.doubt else change.likely)
        self.counted = min(max(counted, min(self.counted, 0.0)), max(self.counted, store.max_energy))

    def read(self, reading: Reading, store: Storage, capacity: float, slack: float) -> None:
        """Judge a new reading. `slack` is the energy that may have flowed unseen between two samples of the power."""
        value, change, move = reading.value, self.change, reading.value - self.gauge
        step = min(self.step, COARSEST * capacity)
        tolerance = max(LEAP * capacity, 1.5 * step) + slack
        has_leapt = not min(change.low, 0.0) - tolerance <= move <= max(change.high, 0.0) + tolerance
        if has_moved := abs(value - self.resting_at) > MOVED * capacity:
            self.resting_at, self.drawn, self.charged = value, 0.0, 0.0
        else:
            self.drawn = max(self.drawn - change.high, 0.0)
            self.charged = max(self.charged + change.low, 0.0) if value < NEARLY_FULL * store.max_energy else 0.0
        is_frozen = max(self.drawn, self.charged) > max(FROZEN * capacity, 2 * step)
        agrees = abs(value - self.counted) <= tolerance
        is_tiny = 0 < value <= FRACTION * capacity
        fits_fraction = has_leapt and abs(100 * value - self.counted) <= 2 * tolerance

        before = self.doubt
        if is_tiny and (before == "fraction" or fits_fraction or (is_frozen and self.gauge != value)):
            self.doubt = "fraction"
        elif before and agrees and (has_moved or before == "fraction"):
            self.doubt = ""
        elif has_leapt or before == "fraction" or (before == "frozen" and has_moved):
            self.doubt, self.doubted_since, self.gap = "leap", reading.time, value - self.counted
            self.has_followed = False
            is_full = 0.99 * store.max_energy <= value <= capacity
            self.is_topped_up = is_full and change.high > 0 and 0 < self.gap <= TOP_UP * capacity
        elif is_frozen:
            self.doubt = "frozen"
        elif before == "leap":
            wait = max(abs(self.gap) / capacity / ACCEPTED_AN_HOUR * HOUR, ACCEPTED_SOONEST)
            self.has_followed |= has_moved
            is_credible = self.has_followed or self.is_topped_up or self.gap < 0  # A stuck gauge never moves again.
            self.doubt = "" if is_credible and reading.time - self.doubted_since >= wait else "leap"

        if not self.doubt and (before or not (self.drawn or self.charged)):
            self.counted = value
        if not (self.doubt or before):
            self._compare_capacity(change, move, store)
        if move and not (has_leapt and self.step):
            self.step = min(self.step or abs(move), abs(move)) if abs(move) <= COARSEST * capacity else self.step
        self.gauge, self.time, self.change = value, reading.time, Range.exactly(0.0)

    def troubles(self, name: str, capacity: float) -> list[Trouble]:
        shown, used = (percent(each / capacity, 0) for each in (self.gauge, self.energy(is_late=False)))
        counted, found = percent(self.counted / capacity, 0), []
        plans = f"Skerry plans with {used}."
        if self.doubt == "frozen":
            what = f"The charge of {name} is frozen at {shown}, although by the power that has flowed it is {counted}."
            todo = "Read the charge at the battery itself, and check the link to it."
            found.append(Trouble("gauge_frozen", f"{what} {plans} {todo}", name, "critical"))
        elif self.doubt == "leap" and not self.is_topped_up:
            what = f"The charge of {name} has leapt to {shown}, although by the power that has flowed it is {counted}."
            todo = "Check the battery's own display. If the new value holds, it will be taken as a recalibration."
            found.append(Trouble("gauge_leap", f"{what} {plans} {todo}", name))
        elif self.doubt == "fraction":
            given = 100 * self.gauge / capacity
            what = f"The charge of {name} reads {given:.2g} %, probably a fraction that means {100 * given:.0f} %."
            found.append(Trouble("gauge_fraction", f"{what} {plans} Have the logger send it in percent.", name))
        if self.capacity_ratio is not None:
            what = f"{name} behaves as if it held {percent(self.capacity_ratio, 0)} of the capacity in the site file."
            found.append(Trouble("capacity_drift", f"{what} Ask your engineer to run skerry calibrate.", name, "info"))
        return found

    def _compare_capacity(self, change: Range, move: float, store: Storage) -> None:
        """Only discharges count, since they cannot have been curtailed, and only those whose power is well known."""
        if change.high >= 0 or change.low < 4 * change.high:
            return
        self.discharged, self.fallen = self.discharged - change.likely, self.fallen - move
        if self.discharged >= DRIFT_CYCLES * store.usable_energy and self.fallen > 0:
            ratio, allowed = self.discharged / self.fallen, DRIFT if self.capacity_ratio is None else DRIFT / 2
            self.capacity_ratio = ratio if abs(ratio - 1) > allowed else None
            self.discharged, self.fallen = self.discharged / 2, self.fallen / 2
