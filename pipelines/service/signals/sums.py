"""Raw values to readings. A reading is the sum of its terms, and comes when each of them has been heard again."""

import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from forecast.history.signal import Signal, UnclearValueError
from pipelines.errors import PipelineError
from pipelines.operation.stored_energy import energy_from_percent, require_possible_energy
from pipelines.service.readings import HOUR, LARGEST_VALUE, MINUTE, NO_LIMIT, Channel, Reading, dispatch_millis
from pipelines.service.signals.terms import Term
from pipelines.site import Site
from pipelines.site.signals import Target


class RawValue(NamedTuple):
    """A raw value, and its time in milliseconds since 1970."""

    term: Term
    raw: object
    time: int


@dataclass
class _Last:
    """A term's last value."""

    value: float
    time: int
    interval: int | None
    """Since the value before."""
    is_counted: bool = False
    """Whether it has gone into a reading."""


def channel_of(target: Target) -> Channel:
    kinds: Mapping[str, str] = {"": "reading", "state_of_charge": "energy", "tripped": "max_power"}
    return kinds.get(target.key, target.key), target.name  # type: ignore[return-value]


def value_of(term: Term, raw: object) -> float | None:
    """In the site's unit, or 1 or 0 for a status. None is no reading."""
    signal = term.signal
    try:
        if not signal.target.is_status:
            value = signal.value(raw)
            return None if value is None else value * term.factor
        status = signal.status(raw)
    except UnclearValueError as error:
        raise PipelineError(f"{signal.to}: {error}") from None
    # A code such as 3 may mean "running" on one panel and "failed to start" on the next.
    if status is not None and not signal.is_coded and str(raw)[-1:].isdigit() and Signal().value(raw) not in (0, 1):
        raise PipelineError(
            f"{signal.to} is {str(raw)[:40]!r}, but should be on or off, or 1 or 0. Give the device's codes in "
            '`states`, as in `states = { "8" = true, "0" = false }`.'
        )
    return None if status is None else float(bool(status))


class Sums:
    """It remembers each term's last value. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last: dict[Term, _Last] = {}
        self._totals: dict[Term, tuple[float, int]] = {}
        self._waits: dict[Target, int] = {}

    def take_up(self, site: Site, terms: Sequence[Term]) -> None:
        of_target: dict[Target, list[Term]] = {}
        for term in terms:
            of_target.setdefault(term.signal.target, []).append(term)
        with self._lock:
            self._site, self._of_target, self._max_spread = site, of_target, 2 * dispatch_millis(site)

    def readings(self, heard: Iterable[RawValue]) -> tuple[list[Reading], list[tuple[Term, str]]]:
        """The readings that these values complete, and the values that were refused, with the cause.

        A term that says that it has no value gives a reading of NaN, so that its last value does not go on lasting.
        """
        readings, refused = [], []
        touched: dict[Target, Term] = {}
        with self._lock:
            for term, raw, time in heard:
                try:
                    value = value_of(term, raw)
                except PipelineError as error:
                    refused.append((term, str(error)))
                    value = None
                if value is None:
                    self._last.pop(term, None)
                    readings.append(Reading(*channel_of(term.signal.target), time, math.nan))
                elif not term.signal.cumulative or (value := self._power(term, value, time)) is not None:
                    before = self._last.get(term)
                    self._last[term] = _Last(value, time, time - before.time if before else None)
                    touched[term.signal.target] = term
            for target, term in touched.items():
                try:
                    readings += self._reading(target, term)
                except PipelineError as error:
                    refused.append((term, str(error)))
        given = {reading.channel for reading in readings if not math.isnan(reading.value)}
        return [each for each in readings if not math.isnan(each.value) or each.channel not in given], refused

    def _power(self, term: Term, total: float, time: int) -> float | None:
        """The mean since a total that is at least a minute old: a counter's steps are coarse. None after a restart."""
        before, since = self._totals.get(term, (None, time - MINUTE))
        if time - since < MINUTE:
            return None
        self._totals[term] = total, time
        if before is None or (total - before) * term.signal.scale < 0 or time - since > max(HOUR, self._max_spread):
            return None
        return (total - before) * HOUR / (time - since)

    def _reading(self, target: Target, newest: Term) -> list[Reading]:
        terms, site = self._of_target.get(target, []), self._site
        known = {term: self._last[term] for term in terms if term in self._last}
        if newest not in known:
            return []
        time = max(last.time for last in known.values())
        # One flag that is raised settles a status, whatever the others say. Not if its own device has fallen silent.
        standing = [last for term, last in known.items() if term.lasts or time - last.time <= self._max_spread]
        is_raised = target.is_status and any(last.value for last in standing)
        if not is_raised and (len(known) < len(terms) or not self._is_round_complete(target, known, time)):
            return []
        for last in known.values():
            last.is_counted = True
        value = float(is_raised) if target.is_status else sum(last.value for last in known.values())
        if abs(value) > LARGEST_VALUE:
            raise PipelineError(f"{newest.signal.to} is {value:g}, which is beyond {LARGEST_VALUE:g}.")
        if target.key == "state_of_charge":
            value = energy_from_percent(value, site.storage[target.name], newest.signal.to)
        elif target.key == "energy":
            require_possible_energy(value, site.storage[target.name], site.energy_unit, newest.signal.to)
        elif target.key in ("running_hours", "fuel") and value < 0:
            raise PipelineError(f"{newest.signal.to} is {value:g}, but a counter is never negative.")
        elif target.key == "tripped":
            value = 0.0 if value else NO_LIMIT
        return [Reading(*channel_of(target), time, value)]

    def _is_round_complete(self, target: Target, known: Mapping[Term, _Last], time: int) -> bool:
        regular = [last for term, last in known.items() if not term.lasts]
        if any(last.is_counted or time - last.time > self._max_spread for last in regular):
            return False
        # After a lost message, one phase is a round ahead. The others are then due at once, and are waited for.
        are_due = any(last.interval and 0 < 0.9 * last.interval <= time - last.time for last in regular)
        self._waits[target] = waits = (self._waits.get(target, 0) + 1) % len(known) if are_due else 0
        return not waits
