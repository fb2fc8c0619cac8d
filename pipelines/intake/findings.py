"""What looks suspect in a site's histories. Each finding says what to look at."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from forecast.history import Fault
from pipelines.formats import counted, number, percent
from pipelines.intake.plant import doubts_about_plant
from pipelines.intake.series import ExaminedSeries, Gap, find_gaps
from pipelines.intake.wording import CHECK_UNIT, in_hours, off_by, when
from pipelines.site import Site

SHORT_HISTORY = timedelta(days=28)
# The usual ranges of a high reading (the 99th percentile), with room for calm sites and dark winters.
_PLAUSIBLE_PEAK = {"m/s": (2.0, 35.0), "W/m2": (20.0, 1500.0)}


def find_warnings(site: Site, examined: Sequence[ExaminedSeries], weather: Mapping[str, xr.Dataset]) -> list[str]:
    long_gaps = find_gaps(examined, "missing")
    warnings = [f"{describe_gaps(long_gaps, 'long')} A replay cannot cross a long gap."] if long_gaps else []
    for series in examined:
        findings = [
            *_faults(series),
            *_range(series),
            *_solar_clock(series),
            *_weather(series, weather.get(series.name)),
        ]
        warnings += [f"{series.name}: {finding}" for finding in findings]
    return [*warnings, *_overlap(examined), *doubts_about_plant(site, examined)]


def describe_gaps(gaps: Sequence[Gap], kind: str) -> str:
    """Which series they are in, how many there are, how long they last, and when the longest is."""
    names = ", ".join(dict.fromkeys(name for gap in gaps for name in gap.names))
    longest = max(gaps, key=lambda gap: gap.hours)
    length = in_hours(sum(gap.hours for gap in gaps)) + " in all, the longest" * (len(gaps) > 1)
    return f"{names}: {counted(len(gaps), f'{kind} gap')}, {length} from {when(longest.start)} to {when(longest.end)}."


def _faults(series: ExaminedSeries) -> Iterator[str]:
    real = (
        "Forecasts leave such readings out, but a replay takes them as real unless they are impossible. Settle it with "
        "`exclude` or `trust`."
    )
    kinds: dict[Fault, tuple[str, str, str]] = {
        Fault.SPIKE: ("spike", "", real),
        Fault.OUTAGE: ("outage", "", f"The supply may have failed, or the sensor. {real}"),
        Fault.UNCONNECTED: ("period", " of zeros", f"The sensor may not have been connected yet. {real}"),
        Fault.STANDSTILL: ("outage", " of the unit or its sensor", "Fits leave it out; plans and replays believe it."),
        Fault.FROZEN: ("frozen period", "", f"The sensor may have stuck, or the output was held at a cap. {real}"),
    }
    for mark, (noun, detail, consequence) in kinds.items():
        if periods := series.periods(mark):
            start, end = max(periods, key=lambda period: period[1] - period[0])
            which = ", the longest" if len(periods) > 1 else ""
            yield f"{counted(len(periods), noun)}{detail}{which} from {when(start)} to {when(end)}. {consequence}"


def _range(series: ExaminedSeries) -> Iterator[str]:
    values, units = series.sound.dropna(), series.units
    if series.kind == "price":
        return
    if values.min() == values.max():
        yield f"Every value is {number(values.max())} {units}. Check the history's `column`."
        return
    if series.kind == "load" and (negative := int((series.values < 0).sum())):
        yield (
            f"The load is negative in {counted(negative, 'step')}. If this is net import, give the load and the "
            "generation as separate series. If the meter counts load as negative, set `scale = -1`."
        )
    peak = values.quantile(0.99)
    if series.kind == "flow" and (negative := int((values < 0).sum())):
        yield f"It is negative in {counted(negative, 'step')}, which count as zero. Check the history's `scale`."
    elif series.kind != "load" and -values.quantile(0.01) > max(peak, 0):
        yield "The values are mostly negative. If the meter counts generation as negative, set `scale = -1`."
    elif peak <= 0:
        return
    elif not series.is_power:
        low, high = _PLAUSIBLE_PEAK[units]
        if not low <= peak <= high:
            yield f"High readings are near {number(peak)} {units}, which is unlikely on Earth. {CHECK_UNIT}."
    elif series.rating:
        against = f"{number(values.max())} {units} against a rating of {number(series.rating)}"
        if not 0.02 < peak / series.rating < 5:
            yield f"The values look {off_by(peak / series.rating)}: up to {against}. {CHECK_UNIT}, and `max_power`."
        elif above := int((values > 1.05 * series.rating).sum()):
            yield f"{counted(above, 'step')} above the rating will be cut to it: up to {against}. Check `max_power`."


def _solar_clock(series: ExaminedSeries) -> Iterator[str]:
    """Sunshine that centres far from noon gives away a wrong time zone."""
    values = series.sound.dropna().clip(lower=0)
    if series.kind != "solar" or series.end - series.start < timedelta(days=2) or not values.any():
        return
    middle = values.index + series.step / 2
    angle = np.angle((values * np.exp(2j * np.pi * (middle.hour + middle.minute / 60) / 24)).sum())
    hour = angle * 24 / (2 * np.pi) % 24
    if not 10 <= hour <= 15:
        yield (
            f"The output centres on {int(hour):02}:{int(hour % 1 * 60):02} by the site's clock, far from noon. "
            "Check the `timezone` of the site and of the history."
        )


def _weather(series: ExaminedSeries, weather: xr.Dataset | None) -> Iterator[str]:
    if weather is None:
        return
    times = pd.DatetimeIndex(weather["time"].to_numpy()).tz_localize("UTC")
    if (covered := series.values.index.isin(times).mean()) < 0.5:
        yield f"The weather file covers only {percent(covered, 0)} of the history, so it can teach the forecast little."


def _overlap(examined: Sequence[ExaminedSeries]) -> Iterator[str]:
    latest_start, first_end = max(examined, key=lambda s: s.start), min(examined, key=lambda s: s.end)
    shared = first_end.end - latest_start.start
    if shared <= timedelta(0):
        yield (
            f"The histories do not overlap: {first_end.name} ends on {first_end.end:%Y-%m-%d} and {latest_start.name} "
            f"starts on {latest_start.start:%Y-%m-%d}. A replay needs all of them at once."
        )
    elif shared < SHORT_HISTORY:
        yield (
            f"Only {shared / timedelta(days=1):.1f} days are covered by every history. "
            f"Forecasts need about {SHORT_HISTORY.days} days to learn the weekly pattern."
        )
