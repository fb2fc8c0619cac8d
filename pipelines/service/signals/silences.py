"""What is known without being sent, written out as readings. So the rest of the service needs regular ones only.

- A value that is sent when it changes still holds while other messages come from its source. A status is repeated.
  A series becomes its time-weighted mean over each minute.
- An inverter that is silent at night gives nothing.
- An engine without an hour meter has run for as long as its status was on.
"""

import math
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from forecast.history.nights import dark_times
from pipelines.service.alarms import Trouble
from pipelines.service.readings import DAY, HOUR, MINUTE, SECOND, Channel, Reading, dispatch_millis, millis
from pipelines.service.signals.sums import channel_of
from pipelines.service.signals.terms import MQTT, Term
from pipelines.site import Site

HTTP = "http"
_REPEATED = ("on", "energy", "curtailed")
_JUDGED_BY = 13  # readings, to tell whether a load comes on change


@dataclass
class _Held:
    """A value that lasts since it was `said`, and has been accounted for up to `time`.

    `area` is a series' integral over the `covered` milliseconds of the present minute.
    """

    source: str
    value: float
    said: int
    time: int
    area: float = 0.0
    covered: int = 0

    def minutes_until(self, end: int) -> Iterator[tuple[int, float]]:
        """Move on to `end`, and give the end and the mean of each minute that this completes."""
        self.time = max(self.time, end - DAY)
        while self.time < end:
            stop = min(end, self.time - self.time % MINUTE + MINUTE)
            self.area += self.value * (stop - self.time)
            self.covered, self.time = self.covered + stop - self.time, stop
            if stop % MINUTE == 0:
                yield stop, self.area / self.covered
                self.area, self.covered = 0.0, 0


class Silences:
    """It remembers the values that last. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: dict[Channel, _Held] = {}
        self._heard: dict[str, int] = {}  # when each source was last heard
        self._dark: dict[str, pd.Series] = {}  # by solar series, as `dark_times` gives it
        self._awake: dict[str, int] = {}  # when each solar series last sent a reading of its own
        self._loads: dict[str, deque[Reading]] = {}  # the last readings of those that say nothing of `on_change`

    def take_up(self, site: Site, terms: Sequence[Term]) -> None:
        with self._lock:
            self._site, self._step = site, dispatch_millis(site)
            channels = [(channel_of(term.signal.target), term) for term in terms]
            regular = {channel for channel, term in channels if not term.lasts}
            self._lasting = {(MQTT, channel) for channel, _ in channels if channel not in regular}
            said = {name: table.history.on_change for name, table in site.series.items() if table.history}
            self._lasting |= {(HTTP, ("reading", name)) for name, on_change in said.items() if on_change}
            self._held = {
                channel: held for channel, held in self._held.items() if (held.source, channel) in self._lasting
            }
            self._metered = {name for (kind, name), _ in channels if kind == "running_hours"}
            settled = {
                name for (kind, name), term in channels if kind == "reading" and term.signal.on_change is not None
            }
            unsaid = [name for name in site.load if said.get(name) is None and name not in settled]
            self._loads = {name: self._loads.get(name, deque(maxlen=_JUDGED_BY)) for name in unsaid}

    def learn_nights(self, solar: Mapping[str, pd.Series]) -> None:
        """From each solar series' history, at the site's step."""
        self._dark = {name: dark_times(values) for name, values in solar.items() if values.notna().any()}

    def completed(
        self, readings: Sequence[Reading], source: str, arrival: int, latest: Mapping[Channel, Reading]
    ) -> list[Reading]:
        """The readings that came from a source, with those that its being heard implies. NaN ends a lasting value."""
        if not readings:
            return []
        now = max(reading.time for reading in readings)
        arrival = max(arrival, now)
        with self._lock:
            # After so long a silence, a change has probably been missed.
            if arrival - self._heard.get(source, arrival) > millis(self._site.plan.max_state_age):
                self._held = {channel: held for channel, held in self._held.items() if held.source != source}
            self._heard[source] = arrival
            found = [each for reading in readings for each in self._take(reading, source)]
            found += self._unchanged(source, now)
            found += self._asleep(now, {reading.channel for reading in found}, latest)
            return found if source == HTTP else [*found, *self._running_hours(found, latest)]

    def troubles(self) -> Iterator[Trouble]:
        """Readings that are sent on change come at uneven times, and never give the value before."""
        with self._lock:
            loads = {name: list(readings) for name, readings in self._loads.items()}
        for name, readings in loads.items():
            gaps = [after.time - before.time for before, after in pairwise(readings)]
            uneven = sum(max(pair) > 2 * min(pair) for pair in pairwise(gaps))
            repeats = any(before.value == after.value for before, after in pairwise(readings))
            if uneven >= 2 * _JUDGED_BY // 3 and max(gaps) > MINUTE and not repeats:
                message = f"{name} seems to be sent only when it changes, so its mean may be wrong."
                cure = "Each reading is taken for the time before it. Set `on_change` to true or false in its history."
                yield Trouble("sent_on_change", message, name, "info", cure)

    def _take(self, reading: Reading, source: str) -> Iterator[Reading]:
        """The reading itself; or, of a series that lasts, the minutes that its last value has filled until now."""
        kind, name, time, value = reading
        if math.isnan(value):
            self._held.pop(reading.channel, None)
            return
        if kind == "reading" and name in self._dark:
            self._awake[name] = max(time, self._awake.get(name, time))
        if kind == "reading" and name in self._loads and source in (HTTP, MQTT):
            earlier = self._loads[name]
            if not earlier or time > earlier[-1].time:
                earlier.append(reading)
        held = self._held.get(reading.channel)
        if (source, reading.channel) not in self._lasting or kind not in ("reading", *_REPEATED):
            yield reading
        elif held is None or held.source != source:
            self._held[reading.channel] = _Held(source, value, time, time)
            yield reading
        elif kind == "reading":
            yield from (Reading(kind, name, *minute) for minute in held.minutes_until(time))
            held.value, held.said = (value, time) if time >= held.said else (held.value, held.said)
        elif time < held.said:
            yield reading
        else:
            # A change that was overtaken by a repeat of the value before must still be the last word.
            is_overtaken = held.said < held.time >= time and value != held.value
            held.value, held.said, held.time = value, time, held.time + 1 if is_overtaken else max(time, held.time)
            yield reading._replace(time=held.time) if is_overtaken else reading

    def _unchanged(self, source: str, now: int) -> Iterator[Reading]:
        for (kind, name), held in self._held.items():
            if held.source != source:
                continue
            if kind == "reading":
                yield from (Reading(kind, name, *minute) for minute in held.minutes_until(now))
            elif now - held.time >= MINUTE:
                # One that was sent for the last dispatch step will be for this moment too, and is to be waited for.
                held.time = now - 1 if now - held.said < 1.5 * self._step else now
                yield Reading(kind, name, held.time, held.value)

    def _asleep(self, now: int, heard: set[Channel], latest: Mapping[Channel, Reading]) -> Iterator[Reading]:
        for name, dark in self._dark.items():
            last, awake = latest.get(("reading", name)), self._awake.setdefault(name, now)
            is_overdue = last is None or now - min(awake, last.time) > self._step
            is_due = is_overdue and ("reading", name) not in heard and (last is None or now - last.time >= MINUTE)
            # An inverter that stays silent through a whole day has failed, and its alarm must not clear each night.
            if is_due and now - awake <= DAY:
                steps = (dark.index.to_numpy() * SECOND).searchsorted([(now - 1) % DAY, now % DAY], side="right") - 1
                if dark.to_numpy()[steps].any():  # in the step that ends now, or the one that begins
                    yield Reading("reading", name, now, 0.0)

    def _running_hours(self, readings: Sequence[Reading], latest: Mapping[Channel, Reading]) -> Iterator[Reading]:
        """Counted in steps of at least a minute, from the last count, whoever gave it."""
        for kind, name, time, value in {reading.channel: reading for reading in readings}.values():
            if kind != "on" or name in self._metered:
                continue
            status, count = latest.get(("on", name)), latest.get(("running_hours", name))
            if count is None:
                yield Reading("running_hours", name, time, 0.0)
            elif status and time > max(count.time, status.time):
                if status.value and time - count.time >= (MINUTE if value else 0):
                    span = time - count.time if time - status.time <= max(HOUR, 2 * self._step) else 0
                    yield Reading("running_hours", name, time, count.value + span / HOUR)
                elif value and not status.value:
                    yield count._replace(time=time)
