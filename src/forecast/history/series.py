"""Read one measured series onto the site's steps."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from forecast.errors import HistoryError
from forecast.history.notes import Notes, count
from forecast.history.readings import Readings, read_readings
from forecast.history.sources import HistorySource
from forecast.history.times.clock import show
from forecast.history.times.steps import Grid, Sampling, bridge_gaps, find_sampling, stretches, weighted_means
from forecast.history.units import Unit, conversion, get_unit, unit_in_suffix


def read_history(
    source: HistorySource, *, step: timedelta, power_unit: str, timezone: str = "UTC", folder: Path = Path()
) -> xr.Dataset:
    """Read a series and average it to `step`, on a grid in line with the clock of `timezone`.

    The result has, along `time` (UTC, the start of each step):

    - `value`, in `power_unit`, m/s or W/m2. Gaps of up to two hours are interpolated; longer ones are NaN.
    - `bridged`, True where `value` was interpolated. Interpolation looks ahead, so a forecaster should be given
      `value.where(~bridged)`.

    Its attributes are `quantity`, `units`, `source_step_seconds`, `measured_until` (the end of the last reading,
    which may lie within the last step), `notes` (a line for each thing inferred or mended) and `warnings` (those
    notes that a person should check). Raises `HistoryError` where the file cannot be read without guessing.
    """
    grid, notes = Grid.of(step, timezone), Notes()
    readings = read_readings(source, [source.column], timezone=timezone, folder=Path(folder), notes=notes)
    readings = _without_padding(readings, notes)
    unit = _unit_of(readings, source, power_unit, notes)
    try:
        factor, units = conversion(unit, power_unit)
    except HistoryError as error:
        raise HistoryError(f"{readings.label}: {error}") from None

    instants, values, at_end = readings.instants, readings.values[:, 0], readings.stamp_at_end
    sampling = find_sampling(instants, stamp_at_end=at_end or bool(source.cumulative), amounts=unit.per_interval)
    length = sampling.length
    if source.cumulative:
        values, at_end = _increments(readings, sampling, unit, notes), True
    elif unit.per_interval and source.cumulative is None:
        _warn_of_running_total(values, notes)
    if unit.per_interval:
        values = values * (3600 / length)
    known = ~np.isnan(values)
    values, length = values[known] * (factor * source.scale), length[known]
    start = instants[known] - length if at_end else instants[known]
    end = start + length

    first, last = grid.index(np.array([start[0], end[-1] - 1]))
    grid.check_size(last - first + 1, readings.label)
    owner, index, seconds = grid.overlaps(start, end)
    means = weighted_means(index - first, seconds, values[owner], last - first + 1)
    filled, bridged = bridge_gaps(means, grid.seconds)

    interval = _describe_sampling(sampling, grid, notes)
    _describe_gaps(filled, bridged, grid, first, notes)
    _describe_negatives(values, units, notes)
    return xr.Dataset(
        {"value": ("time", filled, {"units": units}), "bridged": ("time", bridged)},
        coords={"time": grid.times(np.arange(first, last + 1))},
        attrs={
            "quantity": unit.quantity,
            "units": units,
            "source_step_seconds": interval,
            "measured_until": str(np.datetime64(int(end[-1]), "s")),
            **notes.as_attrs(),
        },
    )


def _without_padding(readings: Readings, notes: Notes) -> Readings:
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


def _unit_of(readings: Readings, source: HistorySource, power_unit: str, notes: Notes) -> Unit:
    """The unit that the settings give, checked against what the file says."""
    unit, stated, name = get_unit(source.unit or power_unit), readings.units[0], readings.names[0]
    if len(stated) > 1:
        listed = " and ".join(sorted(each.name for each in stated))
        raise HistoryError(f"{readings.label}: the column {name!r} is given in both {listed}. Convert it to one unit.")
    said = next(iter(stated), None) or unit_in_suffix(name)
    if said is None or said == unit or (source.unit and abs(source.scale) != 1):
        return unit
    # A name's ending is only a hint, and a scale may be doing the conversion.
    may_be_meant = (not stated or abs(source.scale) != 1) and said.quantity == "power" and not said.per_interval
    if source.unit is None and not may_be_meant:
        raise HistoryError(
            f"{readings.label}: the column {name!r} is marked as {said.name}, but without `unit` it would be read as "
            f'{unit.name}. Set `unit = "{said.name}"`, or `unit = "{unit.name}"` if the mark is wrong.'
        )
    notes.warn(f"The column {name!r} is marked as {said.name}, but was read as {unit.name}. Check `unit`.")
    return unit


def _increments(readings: Readings, sampling: Sampling, unit: Unit, notes: Notes) -> np.ndarray:
    """The energy between each reading of a meter and the one before it."""
    if not unit.per_interval:
        raise HistoryError(f"{readings.label}: `cumulative` needs a `unit` of energy, such as kWh, not {unit.name}.")
    increments = np.diff(readings.values[:, 0], prepend=np.nan)
    increments[1:][np.diff(readings.instants) > sampling.length[1:]] = np.nan
    if (reset := increments < 0).any():
        # A meter that drops out to zero comes back with its whole total.
        increments[reset | np.append(False, reset[:-1])] = np.nan
        notes.warn(f"The meter ran backwards {count(reset.sum(), 'time')}; the readings there were left out.")
    if np.isnan(increments).all():
        raise HistoryError(f"{readings.label}: the column never rises from one row to the next. Remove `cumulative`.")
    return increments


def _warn_of_running_total(values: np.ndarray, notes: Notes) -> None:
    changes = np.diff(values[~np.isnan(values)])
    if np.count_nonzero(changes > 0) >= 20 * (1 + np.count_nonzero(changes < 0)):
        notes.warn(
            "The energy hardly ever falls, like a meter's running total, but was read as energy per interval. "
            "Set `cumulative = true` or `cumulative = false`."
        )


def _duration(seconds: float) -> str:
    return (
        f"{seconds / 3600:g} h" if seconds % 3600 == 0 else f"{seconds / 60:g} min" if seconds >= 60 else f"{seconds} s"
    )


def _describe_sampling(sampling: Sampling, grid: Grid, notes: Notes) -> int:
    interval = int(np.quantile(sampling.interval, 0.5, method="lower"))
    regular = np.unique(sampling.interval[~sampling.irregular])
    if sampling.irregular.mean() > 0.1:
        notes.add(f"Readings are irregular, about {_duration(interval)} apart; each counts for the time that it stood.")
    elif len(regular) > 1:
        notes.add(f"The interval changes within the file: {', '.join(map(_duration, regular[:6]))}.")
    if interval > grid.seconds:
        tell = notes.warn if interval > 3 * 3600 else notes.add
        tell(f"Readings are {_duration(interval)} apart; each is held over steps of {_duration(grid.seconds)}.")
    return interval


def _describe_gaps(values: np.ndarray, bridged: np.ndarray, grid: Grid, first: int, notes: Notes) -> None:
    if bridged.any():
        gaps = count(len(stretches(bridged)[0]), "gap")
        notes.add(f"{gaps} of up to two hours bridged ({count(bridged.sum(), 'step')}).")
    starts, ends = stretches(np.isnan(values))
    if len(starts):
        longest = (ends - starts).argmax()
        since, until = (show(grid.start(first + edge)[longest]) for edge in (starts, ends))
        notes.add(f"{count(len(starts), 'longer gap')} left missing, the longest from {since} to {until} UTC.")


def _describe_negatives(values: np.ndarray, units: str, notes: Notes) -> None:
    if negative := np.count_nonzero(values < 0):
        # Standby consumption and a sensor's offset at night dip a little below zero, and are no cause for alarm.
        tell = notes.warn if values.min() < -0.05 * values.max() else notes.add
        tell(f"{count(negative, 'negative reading')}, down to {values.min():.4g} {units}, kept as read.")
