"""Whether the generators burn what their fuel curves say."""

from dataclasses import dataclass

from pipelines.formats import percent
from pipelines.service.alarms import Trouble

FUEL_DRIFT, FUEL_HOURS = 0.15, 12
"""A fuel curve is wrong if the meter differs by this share, over the fuel of so many hours at full load."""


@dataclass
class FuelWatch:
    """One fuel meter against the curves of the generators that it feeds. Volumes are in litres."""

    counter: float
    measured: float = 0.0
    expected: float = 0.0
    ratio: float | None = None
    """Measured over expected, if that is far from 1."""

    def read(self, counter: float, expected: float | None, full_load_rate: float) -> None:
        """Take in a period. `expected` is None where the generators' power is not known."""
        used, self.counter = counter - self.counter, counter
        if expected is None or not 0 <= used <= FUEL_HOURS * full_load_rate:  # or the counter was reset or replaced
            return
        self.measured, self.expected = self.measured + used, self.expected + expected
        if self.expected >= FUEL_HOURS * full_load_rate > 0:
            ratio, allowed = self.measured / self.expected, FUEL_DRIFT if self.ratio is None else FUEL_DRIFT / 2
            self.ratio = ratio if abs(ratio - 1) > allowed else None
            self.measured, self.expected = self.measured / 2, self.expected / 2

    def troubles(self, name: str) -> list[Trouble]:
        if self.ratio is None:
            return []
        message = (
            f"The fuel meter of {name or 'the generators'} shows {percent(self.ratio, 0)} of what the fuel curve "
            "gives. Check the meter and look for leaks, then ask your engineer to run skerry calibrate."
        )
        return [Trouble("fuel_drift", message, name, "info")]
