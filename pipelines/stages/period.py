"""The period of a study: whole days of the site's clock, on the grid of its histories."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.history import Histories

DAY = timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    """Converts between a site's days and its steps, which are zone-naive UTC. `anchor` is the start of any step."""

    timezone: str
    step: timedelta
    anchor: pd.Timestamp

    @classmethod
    def of(cls, site: Site, histories: Histories) -> Clock:
        return cls(site.timezone, site.step, next(iter(histories.series.values())).indexes["time"][0])

    def local(self, time: pd.Timestamp) -> pd.Timestamp:
        return time.tz_localize("UTC").tz_convert(self.timezone)

    def show(self, time: pd.Timestamp) -> str:
        return f"{self.local(time):%Y-%m-%d %H:%M}"

    def day_of(self, time: pd.Timestamp) -> date:
        return self.local(time).date()

    def floor(self, time: pd.Timestamp) -> pd.Timestamp:
        """The start of the step in which the time lies."""
        return time - (time - self.anchor) % self.step

    def start_of(self, day: date) -> pd.Timestamp:
        """The first step that starts within the day."""
        # Some clocks change at midnight.
        midnight = pd.Timestamp(day).tz_localize(self.timezone, ambiguous=True, nonexistent="shift_forward")
        time = midnight.tz_convert(None).as_unit("ns")
        return time + (self.anchor - time) % self.step

    def steps(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        count = max(0, (end - start) // self.step)
        return pd.date_range(start, periods=count, freq=self.step, unit="ns", name="time")


@dataclass(frozen=True)
class Period:
    clock: Clock
    first_day: date
    days: int

    @property
    def last_day(self) -> date:
        return self.first_day + (self.days - 1) * DAY

    @property
    def start(self) -> pd.Timestamp:
        return self.clock.start_of(self.first_day)

    @property
    def end(self) -> pd.Timestamp:
        """The end of the last step."""
        return self.clock.start_of(self.last_day + DAY)

    @property
    def times(self) -> pd.DatetimeIndex:
        return self.clock.steps(self.start, self.end)

    def each_day(self) -> list[Period]:
        return [Period(self.clock, self.first_day + offset * DAY, 1) for offset in range(self.days)]

    def blocks(self, max_steps: int) -> Iterator[pd.DatetimeIndex]:
        """The steps in runs that lie within a day, so that overlapping periods have the same blocks."""
        for day in self.each_day():
            if len(times := day.times):
                yield from (times[part] for part in np.array_split(range(len(times)), -(-len(times) // max_steps)))

    def __str__(self) -> str:
        return f"{self.first_day}" if self.days == 1 else f"{self.first_day} to {self.last_day}"


def choose_period(
    site: Site, histories: Histories, start: str | date | None = None, days: int = 1, *, allow_gaps: bool = False
) -> Period:
    """So many days from `start`, or the last that are whole. Refuses a period that the histories do not cover."""
    if days < 1:
        raise PipelineError(f"A period needs at least one day, but days is {days}.")
    clock = Clock.of(site, histories)
    first, last = days_in_common(site, histories, clock)
    first_day = None if start is None else parse_day(start)
    if days > (last - (first_day or first)).days + 1 or (first_day or first) < first:
        raise PipelineError(
            f"{site.path}: the histories have the whole days from {first} to {last} in common, which do not hold a "
            f"period of {days} day{'s' * (days > 1)}{f' from {first_day}' if first_day else ''}. Choose another "
            "--start or fewer --days, and leave about two weeks before the start for the forecasts to learn from."
        )
    if allow_gaps:
        return Period(clock, first_day or last - (days - 1) * DAY, days)
    period = Period(clock, first_day or _last_whole_days(histories, clock, first, last, days), days)
    _refuse_gaps(site, histories, period)
    return period


def parse_day(start: str | date) -> date:
    if isinstance(start, date):
        return start.date() if isinstance(start, datetime) else start
    try:
        return datetime.strptime(start.strip(), "%Y-%m-%d").date()
    except ValueError:
        raise PipelineError(f"The start {start!r} is not a date. Write it as YYYY-MM-DD, such as 2017-04-03.") from None


def days_in_common(site: Site, histories: Histories, clock: Clock) -> tuple[date, date]:
    """The first and the last day that every history spans."""
    spans = {
        name: (data.indexes["time"][0], histories.end(name, clock.step)) for name, data in histories.series.items()
    }
    start, end = max(span[0] for span in spans.values()), min(span[1] for span in spans.values())
    first, last = clock.day_of(start - clock.step) + DAY, clock.day_of(end) - DAY
    if last < first:
        listed = "; ".join(f"{name} runs from {clock.show(a)} to {clock.show(b)}" for name, (a, b) in spans.items())
        raise PipelineError(
            f"{site.path}: the histories are too short, or do not overlap: they have no whole day in common "
            f"({listed}). Give about two weeks or more of each, for the same dates."
        )
    return first, last


def _last_whole_days(histories: Histories, clock: Clock, first: date, last: date, days: int) -> date:
    """The first of the last so many days in a row without a gap; failing that, of the last so many days."""
    times = Period(clock, first, (last - first).days + 1).times
    missing = np.any([data["value"].reindex(time=times).isnull() for data in histories.series.values()], axis=0)
    end = last
    for broken in np.unique(times[missing].tz_localize("UTC").tz_convert(clock.timezone).date)[::-1]:
        if (end - broken).days >= days:
            break
        end = broken - DAY
    return (end if (end - first).days + 1 >= days else last) - (days - 1) * DAY


def _refuse_gaps(site: Site, histories: Histories, period: Period) -> None:
    clock = period.clock
    for name, data in histories.series.items():
        if (source := site.series[name].history) is None:
            raise PipelineError(f"{site.path}: {name} has no history, so there is nothing to replay it against.")
        times, known = data.indexes["time"], data["value"].notnull().values
        missing = times[~known & (times >= period.start) & (times < period.end)]
        if len(missing):
            since = max(times[known & (times < missing[0])][-1:] + clock.step, default=times[0])
            until = min(times[known & (times > missing[0])][:1], default=times[-1] + clock.step)
            raise PipelineError(
                f"{site.path}, {site.key_of(name)}.history: {source.file} has a gap from "
                f"{clock.show(since)} to {clock.show(until)} ({site.timezone}), and the period {period} runs into "
                "it. Gaps of more than two hours are not bridged. "
                "Choose another --start or fewer --days, or give --skip-gaps."
            )
