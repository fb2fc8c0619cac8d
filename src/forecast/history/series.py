"""Read one measured series onto the site's steps."""

import json
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forecast.errors import HistoryError
from forecast.history import remarks
from forecast.history.meters import Spans, meter_spans
from forecast.history.nights import find_sleep
from forecast.history.notes import KeyNeededError, Notes, count
from forecast.history.readings import FileReadings, read_readings
from forecast.history.sources import HistorySource
from forecast.history.sums import add_spans, split_terms
from forecast.history.times.spans import overlap_periods
from forecast.history.times.stamps import DAY
from forecast.history.times.steps import Grid, Sampling, bridge_gaps, find_sampling, weighted_means
from forecast.history.times.zones import get_zone
from forecast.history.units import PRICE, UnitOfMeasure, conversion, get_unit, unit_in_name


def read_history(
    source: HistorySource,
    *,
    step: timedelta,
    power_unit: str,
    timezone: str = "UTC",
    folder: Path = Path(),
    solar: bool = False,
    now: datetime | None = None,
    stored: bool = False,
) -> xr.Dataset:
    """Read a series and average it to `step`, on a grid in line with the clock of `timezone`.

    The result has, along `time` (UTC, the start of each step):

    - `value`, in `power_unit`, m/s or W/m2. Gaps of up to two hours are interpolated; longer ones are NaN.
    - `bridged`, True where `value` was interpolated, or spread over a gap in a meter's total. Both look ahead, so a
      forecaster should be given `value.where(~bridged)`.
    - The coordinates `curtailed` and `trusted`, if the source has the keys `curtailed` and `trust`.

    Its attributes are `quantity`, `units`, `source_step_seconds`, `lowest_reading`, `highest_reading`,
    `measured_until` (the end of the last reading, which may lie within the last step), `gaps` (JSON: the start and
    the end of each time without a reading, filled in or not, in seconds since 1970 UTC),
    `notes` (a line for each thing inferred or mended), `warnings` (those
    notes that a person should check) and `likely_keys` (JSON: the keys that would settle them). Raises
    `HistoryError` where the file cannot be read without guessing.

    Fuel is given in litres an hour, and a percentage as a fraction.

    Parameters
    ----------
    source
        The file, its column and how to read it.
    step, timezone
        The length of a step, and the site's clock by its IANA name.
    power_unit
        The site's, such as "kW".
    folder
        What the source's `file` is relative to.
    solar
        Whether it is solar power. For that, and for irradiance, the nights of a logger that sleeps are zero.
    now
        In UTC. A silence at the end of the file is read up to this time, if it is such a night or the source is
        `on_change`.
    stored
        Whether a column of energy is what a store holds, and not an amount for each interval.
    """
    grid, notes = Grid.of(step, timezone), Notes()
    unit = get_unit(source.unit or power_unit)
    readings = read_readings(
        source,
        [column for _, column in source.terms],
        timezone=timezone,
        folder=Path(folder),
        notes=notes,
        unit=unit if abs(source.scale) == 1 and unit != PRICE else None,  # a scale may be doing the conversion
        mark=source.curtailed,
        on_change=bool(source.on_change),
    )
    if unit == PRICE and abs(source.scale) == 1:
        said = readings.units[0] or unit_in_name(readings.names[0])
        unit = said if said and said.is_like(PRICE) else unit
    rows_span = readings.instants.min(), readings.instants.max()
    at_end = readings.stamp_at_end or bool(source.cumulative)
    present = None if now is None else int(pd.Timestamp(now).timestamp())
    timed, terms = replace(unit, per_interval=False) if stored else unit, []
    for sign, term in split_terms(readings, source):
        term = term if source.on_change else _without_padding(term, notes)
        sampling = find_sampling(term.instants, stamp_at_end=at_end, amounts=timed.per_interval)
        if len(source.terms) > 1 and not source.is_coded:
            term = _in_unit(term, source, unit, notes)
        remarks.check_unit(term, source, unit, sampling, notes)
        remarks.warn_of_lost_sign(term, notes)
        terms.append((sign, term, sampling, _spans(term, source, sampling, timed, present, notes)))
    _, leading, sampling, _ = terms[0]
    try:
        factor, units = conversion(unit, power_unit)
    except HistoryError as error:
        raise HistoryError(f"{readings.label}: {error}") from None

    spans = add_spans([(sign, own) for sign, _, _, own in terms], source, notes)
    known = ~np.isnan(spans.values)
    if source.exclude:
        excluded = known & overlap_periods(spans.start, spans.end, source.exclude, get_zone(timezone))
        notes.add(f"{count(excluded.sum(), 'reading')} left out by `exclude`.")
        known &= ~excluded
    if not known.any():
        raise HistoryError(f"{readings.label}: no reading is left. Check `exclude` and `cumulative`.")
    spans = spans if known.all() else Spans(*(part[known] for part in vars(spans).values()))
    until = int(spans.end[-1])

    solar = solar or unit.quantity == "irradiance"
    first, last = grid.index(np.array([spans.start[0], until - 1]))
    if solar:  # the rows of a night may be empty, and the last night has none yet
        opening, closing = rows_span[0] - at_end * sampling.length[0], rows_span[1] - at_end
        first = min(first, max(grid.index(opening), first - DAY // grid.seconds))
        last = max(last, min(grid.index(max(closing, (present or 0) - 1)), last + DAY // grid.seconds))
    grid.check_size(last - first + 1, readings.label)
    starts = grid.start(np.arange(first, last + 1))
    owner, index, seconds = grid.overlaps(spans.start, spans.end)
    index -= first
    means = weighted_means(index, seconds, spans.values[owner] * (factor * source.scale), len(starts))
    spread = np.zeros(len(starts), dtype=bool)
    spread[index[spans.filled[owner]]] = True

    asleep = np.zeros(len(starts), dtype=bool)
    if solar:
        asleep = find_sleep(np.where(spread, np.nan, means), grid.seconds)
        asleep &= ~overlap_periods(starts, starts + grid.seconds, source.exclude, get_zone(timezone))
        means[asleep & np.isnan(means)] = 0
        spread &= ~asleep
        if asleep.any():
            notes.add(f"The logger is silent at night: {count(asleep.sum(), 'step')} of the night read as zero.")
            until = max(until, int(starts[asleep][-1]) + grid.seconds)
    if source.on_change is None and not source.cumulative:
        remarks.warn_of_rows_on_change(leading, spans, grid.seconds * int(asleep.sum()), notes)
    if not (asleep.any() or source.on_change or source.cumulative or unit.quantity == "price"):
        for number, (_, term, _, _) in enumerate(terms[: len(source.terms)]):
            if readings.blank_beside_readings[number]:
                remarks.warn_of_blank_zeros(term, notes)

    marks = {}
    if source.curtailed:
        marks["curtailed"] = _marked_steps(readings, spans, at_end, owner, index, len(starts))
    if source.trust:
        marks["trusted"] = overlap_periods(starts, starts + grid.seconds, source.trust, get_zone(timezone))
    measured = np.flatnonzero(~np.isnan(means))
    kept = slice(measured[0], measured[-1] + 1)
    values, bridged = bridge_gaps(means[kept], grid.seconds)

    interval = remarks.describe_sampling(sampling, grid, bool(source.on_change), notes)
    remarks.describe_gaps(values, bridged, grid, first + kept.start, notes)
    # A step in which the inverter falls asleep or wakes is part of the night.
    night = np.convolve(asleep, [1, 1, 1])[1:-1].astype(bool) & ~np.isnan(means)
    jitter = 0 if source.on_change else min(interval // 2, grid.seconds - 1)
    gaps = _gaps(spans, starts[night], starts[night] + grid.seconds, jitter)
    extremes = np.array([spans.values.min(), spans.values.max(), *[0.0] * bool(asleep.any())]) * (factor * source.scale)
    if unit.quantity != "price":
        remarks.describe_negatives(spans.values * (factor * source.scale), units, notes)
    return xr.Dataset(
        {
            "value": ("time", values, {"units": units}),
            "bridged": ("time", bridged | spread[kept]),
        },
        coords={"time": grid.times(np.arange(first, last + 1)[kept])}
        | {name: ("time", mask[kept]) for name, mask in marks.items()},
        attrs={
            "quantity": unit.quantity,
            "units": units,
            "source_step_seconds": interval,
            "lowest_reading": float(extremes.min()),
            "highest_reading": float(extremes.max()),
            "measured_until": str(np.datetime64(until, "s")),
            "gaps": json.dumps(gaps.tolist()),
            **notes.as_attrs(),
        },
    )


def _gaps(spans: Spans, night_starts: np.ndarray, night_ends: np.ndarray, jitter: int) -> np.ndarray:
    """(gap, 2): the times between readings, outside an inverter's nights. A row only `jitter` late leaves none."""
    edges = [spans.start[0], spans.end[-1]]
    starts = np.sort(np.concatenate([spans.start[~spans.filled], night_starts, edges]), kind="stable")
    ends = np.sort(np.concatenate([spans.end[~spans.filled], night_ends, edges]), kind="stable")
    return np.column_stack([ends[:-1], starts[1:]])[starts[1:] - ends[:-1] > jitter]


def _in_unit(term: FileReadings, source: HistorySource, unit: UnitOfMeasure, notes: Notes) -> FileReadings:
    """The columns of a sum may state different units, which one `unit` cannot name. So each is converted."""
    said = term.units[0] or unit_in_name(term.names[0])
    if said is None or said == unit or not said.is_like(unit) or abs(source.scale) != 1:
        return term
    notes.add(f"The column {term.names[0]!r} was converted from {said.name} to {unit.name}.")
    return replace(term, values=term.values * (said.factor / unit.factor), units=[unit])


def _spans(
    readings: FileReadings,
    source: HistorySource,
    sampling: Sampling,
    unit: UnitOfMeasure,
    now: int | None,
    notes: Notes,
) -> Spans:
    """The time for which each reading stands, and its mean power, speed or irradiance in that time."""
    instants, values, length = readings.instants, readings.values[:, 0], sampling.length
    if source.cumulative:
        if not unit.per_interval:
            raise HistoryError(
                f"{readings.label}: `cumulative` needs a `unit` of energy, such as kWh, not {unit.name}."
            )
        reach = None if source.on_change else length
        return meter_spans(instants, values, reach, readings.zone, readings.label, notes)
    if source.on_change:
        if unit.per_interval:
            raise KeyNeededError(
                f"{readings.label}: rows written on change have no interval for an amount in {unit.name}. "
                "Set `cumulative = true` if it is a running total, or remove `on_change`.",
                cumulative=True,
            )
        # The last value stands until now, unless no value has lately stood for nearly so long.
        gaps = np.diff(instants)
        longest = gaps[(instants[1:] > instants[-1] - 14 * DAY) & ~np.isnan(values[:-1])].max(initial=0)
        held = now is not None and instants[-1] < now <= instants[-1] + min(1.5 * longest, 2 * DAY)
        length = np.append(gaps, now - instants[-1] if now and held else min(length[-1], int(np.median(gaps))))
    elif unit.per_interval:
        if source.cumulative is None:
            remarks.warn_of_running_total(values, notes)
        values = values * (3600 / length)
    start = instants - length if readings.stamp_at_end else instants
    return Spans(start, start + length, values, np.zeros(len(start), dtype=bool))


def _marked_steps(
    readings: FileReadings, spans: Spans, at_end: bool, owner: np.ndarray, index: np.ndarray, steps: int
) -> np.ndarray:
    """The steps that a reading marked as curtailed reaches into."""
    instants, rows = np.unique(readings.instants, return_inverse=True)
    held = np.bincount(rows, readings.values[:, -1]) > 0
    at = np.searchsorted(instants, spans.end) if at_end else np.searchsorted(instants, spans.start, side="right") - 1
    marked = np.zeros(steps, dtype=bool)
    marked[index[held[at.clip(0, len(held) - 1)][owner]]] = True
    return marked


def _without_padding(readings: FileReadings, notes: Notes) -> FileReadings:
    """Drop the empty rows of a column that is logged less often than the file has rows: they are no gaps."""
    known = ~np.isnan(readings.values[:, 0])
    rows_apart = np.diff(np.flatnonzero(known)[:25])
    usual = np.median(rows_apart)
    if len(rows_apart) < 6 or usual == 1 or np.mean(rows_apart == usual) < 0.8:
        return readings
    notes.add(f"The column has a reading in one row of every {usual:g}.")
    return replace(
        readings, instants=readings.instants[known], issued=readings.issued[known], values=readings.values[known]
    )
