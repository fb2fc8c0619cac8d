"""Why a plan is degraded or refused: old or faulty readings, an old state, failed units and doubtful forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecast.guard import REPLACED
from forecast.history import Fault
from pipelines.errors import PipelineError
from pipelines.operation.state_file import Measurement
from pipelines.site import Site
from pipelines.stages.history import Histories
from pipelines.stages.period import Clock

_WHAT = {
    Fault.SPIKE: "have been far outside their usual range",
    Fault.OUTAGE: "have been at or near zero, as in an outage or from a dead sensor,",
    Fault.FROZEN: "have not changed, as from a stuck sensor,",
    Fault.UNCONNECTED: "have been zero, as before a sensor is connected,",
}
_KEYS = "If they are right, say so with the history's `trust`."


class Reason(NamedTuple):
    """Why a plan is degraded: a `code` for programs and a `message` for people."""

    code: str
    message: str


def hours(span: timedelta) -> str:
    length = span / timedelta(hours=1)
    return f"{60 * length:.0f} min" if length < 2 else f"{length:.3g} h" if length < 72 else f"{length / 24:,.0f} days"


@dataclass(frozen=True)
class Latest:
    """The last readings of a series before some time."""

    end: pd.Timestamp
    sound_until: pd.Timestamp
    fault: Fault  # of the last reading
    varying: bool  # the last reading is not zero, and differs from the one before

    @property
    def is_true_outage(self) -> bool:
        """A little load that still varies comes from a sensor that works."""
        return self.fault == Fault.OUTAGE and self.varying


def latest_readings(histories: Histories, name: str, time: pd.Timestamp, clock: Clock) -> Latest | None:
    """Where the readings before `time` end, and what is known by then of their faults. None if there are none."""
    history = histories.series[name]
    times = history.indexes["time"]
    steps = int(times.searchsorted(time - clock.step, side="right"))
    values, bridged = (history.variables[key].values[:steps] for key in ("value", "bridged"))
    read = np.flatnonzero(~np.isnan(values) & ~bridged)
    if not len(read):
        return None
    fault = histories.judgement(name).after(steps)[read]
    end = min(times[read[-1]] + clock.step, pd.Timestamp(history.attrs["measured_until"]))
    sound = read[fault == Fault.NONE]
    sound_until = min(times[sound[-1]] + clock.step, end) if len(sound) else times[read[0]]
    last = values[read[-2:]]
    return Latest(end, sound_until, Fault(fault[-1]), bool(last[-1] and not np.isclose(last[0], last[-1], 1e-9, 0)))


def refuse_old_readings(site: Site, histories: Histories, time: pd.Timestamp, clock: Clock) -> None:
    time = clock.floor(time)
    limit = f"too old to plan from (plan.max_data_age is {hours(site.plan.max_data_age)})"
    for name, table in site.series.items():
        if table.history is None:
            continue
        place = f"{site.path}, {site.key_of(name)}.history: {table.history.file}"
        if (latest := latest_readings(histories, name, time, clock)) is None:
            raise PipelineError(f"{place} has no reading before {clock.show(time)}. Check the time of the state.")
        if time - latest.end > site.plan.max_data_age:
            raise PipelineError(
                f"{place}: the readings {_ending(latest.end, time, clock)}, which is {limit}. Bring the file up to "
                "date, or check the time of the state."
            )
        may_be_true = latest.is_true_outage or _gives_nothing(histories, name, latest)
        if time - latest.sound_until > site.plan.max_data_age and not may_be_true:
            raise PipelineError(
                f"{place}: the readings {_WHAT[latest.fault]} since {clock.show(latest.sound_until)}. The last sound "
                f"one is {hours(time - latest.sound_until)} old, which is {limit}. Check the sensor. {_KEYS}"
            )


def doubts_about_readings(
    histories: Histories, time: pd.Timestamp, clock: Clock, finer: Histories | None = None
) -> Iterator[Reason]:
    """About the readings before the step in which `time` lies, and about those of `finer` up to `time` itself."""
    start = clock.floor(time)
    for name in histories.series:
        if (latest := latest_readings(histories, name, start, clock)) is None:
            continue
        if start - latest.end >= clock.step / 2:
            yield Reason("missing_readings", f"The readings of {name} {_ending(latest.end, start, clock)}.")
        if finer and not latest.fault:
            fine = replace(clock, step=timedelta(seconds=finer.series[name].attrs["step_seconds"]))
            latest = latest_readings(finer, name, time, fine) or latest
        since = clock.show(latest.sound_until)
        if _gives_nothing(histories, name, latest):
            yield Reason(
                "no_output",
                f"{name} has given no power since {since}, so the unit or its sensor may be out of service. The plan "
                f"goes on from these readings. {_KEYS}",
            )
        elif latest.is_true_outage:
            yield Reason(
                "outage",
                f"{name} has been far below its usual level since {since}, as in an outage. The plan is for the load "
                f"that would return, forecast from earlier readings with wider bands. {_KEYS}",
            )
        elif latest.fault:
            yield Reason(
                "suspect_readings",
                f"The readings of {name} {_WHAT[latest.fault]} since {since}. The forecast goes on from earlier ones, "
                f"with wider bands. {_KEYS}",
            )


def _gives_nothing(histories: Histories, name: str, latest: Latest) -> bool:
    """A turbine or an array may truly stand still, and the rest of the plant must then still be planned."""
    is_load = histories.series[name].attrs.get("kind") == "load"
    return latest.fault == Fault.STANDSTILL or (latest.fault == Fault.UNCONNECTED and not is_load)


def _ending(end: pd.Timestamp, time: pd.Timestamp, clock: Clock) -> str:
    return f"end at {clock.show(end)}, {hours(time - end)} before the step at {clock.show(time)}"


def implausible_forecasts(notes: str) -> Iterator[Reason]:
    """From the notes of a fan, the series whose forecast the guard replaced."""
    for line in notes.splitlines():
        if line.endswith(f"{REPLACED}."):
            yield Reason("implausible_forecast", f"{line.rpartition(': at ')[0]}: {REPLACED}.")


def impairments(site: Site, measurement: Measurement) -> Iterator[Reason]:
    for name, limit in measurement.max_power.items():
        what = f"derated to {limit:g} {site.power_unit}" if limit else "out of service"
        yield Reason("impaired", f"{name} is {what}, and the plan takes it to stay so.")


def age_of_state(site: Site, measurement: Measurement, now: pd.Timestamp, clock: Clock) -> Iterator[Reason]:
    age = now - measurement.time
    measured = f"measured at {clock.show(measurement.time)}, {hours(abs(age))}"
    if age < -site.step / 2:
        raise PipelineError(
            f"{measurement.source}: it was {measured} after {clock.show(now)}, the time of the plan. Check the clock "
            "and the offset of its `time`."
        )
    if age > site.plan.max_state_age:
        raise PipelineError(
            f"{measurement.source}: it was {measured} before {clock.show(now)}, which is too old to plan from "
            f"(plan.max_state_age is {hours(site.plan.max_state_age)}). Check what writes the state."
        )
    if age > min(site.step / 2, site.dispatch_step or site.step):
        yield Reason("old_state", f"The state was {measured} ago.")


def change_of_clock(clock: Clock, time: pd.Timestamp, steps: int) -> Iterator[Reason]:
    if clock.local(time - clock.step).utcoffset() != clock.local(time + steps * clock.step).utcoffset():
        yield Reason("change_of_clock", "The clock changes within the horizon, so daily patterns are less certain.")
