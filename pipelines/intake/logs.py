"""Examine the logs of what the units did: their power, the stores' charge and the engines' fuel."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from control.calibration.balance import has_reversed_sign
from control.calibration.log import PlantLog
from forecast.history import Fault, Faults
from pipelines.formats import counted, number
from pipelines.intake.findings import describe_gaps
from pipelines.intake.series import ExaminedSeries, Gap, by_step, find_gaps, gaps_of, reader_notes
from pipelines.intake.wording import CHECK_UNIT, off_by, when
from pipelines.site import Site
from pipelines.stages.history import Histories
from pipelines.stages.unit_logs import IMPOSSIBLE, UnitLog, UnitLogs, reader_warnings, reversed_sign

_FAULTS = {
    Fault.SPIKE: ("spike", "Replays and `calibrate` put the readings on either side in its place."),
    Fault.FROZEN: ("frozen period", "The sensor may have stuck."),
}


def examine_log(site: Site, log: UnitLog) -> ExaminedSeries:
    """A log at the site's step, where each step bears the faults of its parts. A charge is in percent."""
    factor = 100.0 if log.kind == "charge" else 1.0
    fine = factor * log.history["value"].to_series()
    midnight = fine.index[0].tz_localize("UTC").tz_convert(site.timezone).tz_localize(None).normalize()
    origin = midnight.tz_localize(site.timezone, ambiguous=True, nonexistent="shift_forward").tz_convert(None)
    values = fine.resample(site.step, origin=origin).mean()
    fault = by_step(log.fault, fine.index, values.index, site.step)
    bridged = by_step(~log.history["bridged"].to_numpy(), fine.index, values.index, site.step) == 0
    return ExaminedSeries(
        name=log.name,
        kind=log.kind,
        units={"power": site.power_unit, "charge": "%", "fuel": "l/h"}[log.kind],
        is_power=log.kind == "power",
        rating=log.rating and factor * log.rating,
        step=site.step,
        source_step=pd.Timedelta(seconds=log.history.attrs["source_step_seconds"]).to_pytimedelta(),
        values=values.tz_localize("UTC").tz_convert(site.timezone).rename(log.name),
        marks={"missing": values.isna().to_numpy(), "bridged": bridged, **vars(Faults.of(fault))},
        gaps=gaps_of(log.history, site.timezone),
        fault=fault,
        notes=reader_notes(log.history),
        lowest=factor * float(log.history.attrs["lowest_reading"]),
        highest=factor * float(log.history.attrs["highest_reading"]),
        source=log.source,
    )


def doubts_about_logs(
    site: Site, logs: UnitLogs, examined: Sequence[ExaminedSeries], finer: Histories, known_gaps: Sequence[Gap]
) -> Iterator[str]:
    """`examined` are the logs, and `finer` the site's series at the plant's step.

    A gap within one of the `known_gaps`, which have their warning, is the same outage of the logger and gets no other.
    """
    yield from reader_warnings(site, logs)
    told = list(known_gaps)
    for kinds, effect in (
        (("power",), "A replay cannot compare with the log there."),
        (("charge", "fuel"), "The model cannot be checked against it there."),
    ):
        if gaps := find_gaps([series for series in examined if series.kind in kinds], "missing", told):
            told += gaps
            yield f"{describe_gaps(gaps, 'long')} {effect}"
    for series in examined:
        yield from (f"{series.name}: {line}" for line in (*_faults(series), *_range(site, logs[series.name])))
    yield from _signs(site, logs, finer)


def _faults(series: ExaminedSeries) -> Iterator[str]:
    for fault, (noun, consequence) in _FAULTS.items():
        if periods := series.periods(fault):
            start, end = max(periods, key=lambda period: period[1] - period[0])
            yield (
                f"{counted(len(periods), noun)} in its log{', the longest' * (len(periods) > 1)} from {when(start)} to "
                f"{when(end)}. {consequence} Settle it with `exclude` or `trust`."
            )


def _range(site: Site, log: UnitLog) -> Iterator[str]:
    peak = float(log.sound.abs().max())
    if log.kind == "charge" and not 0.05 < peak < 1.1:
        advice = 'If 1 means full, set `unit = "fraction"`.' if peak <= 0.011 else "Check its `unit`, and `capacity`."
        yield f"Its highest reading is {number(100 * peak, 3)} % of the capacity. {advice}"
    elif log.kind == "power" and peak and log.rating and not 0.02 < peak / log.rating < IMPOSSIBLE:
        yield (
            f"Its log looks {off_by(peak / log.rating)}: up to {number(peak)} {site.power_unit} against a rating of "
            f"{number(log.rating)}. {CHECK_UNIT}."
        )
    elif log.kind == "fuel":
        engines = [site.generator[log.unit]] if log.unit else site.generator.values()
        most = sum(unit.fuel_rate.at(unit.max_power) for unit in engines)
        if most and (mean := float(log.sound.mean())) > IMPOSSIBLE * most:
            yield (
                f"It averages {number(mean, 3)} litres an hour, and the engines burn {number(most, 3)} at full load. "
                "If it is a counter, set `cumulative = true`; otherwise check its `unit`."
            )


def _signs(site: Site, logs: UnitLogs, finer: Histories) -> Iterator[str]:
    both_ways = [name for name in (*site.storage, *getattr(site, "link", ())) if name in logs]
    if (
        not both_ways
        or not site.load
        or not all(unit.max_power for unit in (*site.wind.values(), *site.solar.values()))
    ):
        return
    columns = {name: data["value"].to_series().pipe(_as_power, site, name) for name, data in finer.series.items()}
    columns |= {name: -log.sound.abs() if name in site.grid.sinks else log.sound for name, log in logs.items()}
    table = pd.concat(columns, axis=1, sort=True).asfreq(site.finest_step)
    for name in both_ways:
        if has_reversed_sign(PlantLog(site.grid, table), name):
            yield f"{name}: {reversed_sign(logs[name])}"


def _as_power(values: pd.Series, site: Site, name: str) -> pd.Series:
    return pd.Series(site.spec(name).to_power(np.asarray(values)), values.index)
