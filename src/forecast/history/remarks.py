"""What to tell the user about a series that has been read, and the keys that it seems to lack."""

import re

import numpy as np

from forecast.history.meters import Spans
from forecast.history.notes import KeyNeededError, Notes, count, duration
from forecast.history.readings import FileReadings
from forecast.history.signal import REGISTER_RANGES
from forecast.history.sources import HistorySource
from forecast.history.times.clock import show
from forecast.history.times.stamps import DAY
from forecast.history.times.steps import Grid, Sampling, stretches
from forecast.history.units import PRICE, UnitOfMeasure, unit_in_name


def check_unit(
    readings: FileReadings, source: HistorySource, unit: UnitOfMeasure, sampling: Sampling, notes: Notes
) -> None:
    """Compare the unit that the settings give with what the file says."""
    name, scaled = readings.names[0], abs(source.scale) != 1
    said = readings.units[0] or unit_in_name(name)
    if said is None or said == unit or unit == PRICE or (source.unit and scaled):
        return
    # Over an hour, Wh/m2 and W/m2 are the same number.
    hourly = source.unit and not source.cumulative and (sampling.interval == 3600).all()
    if hourly and (said.quantity, said.factor) == (unit.quantity, unit.factor) and said.quantity != "power":
        return
    # A scale may be doing the conversion, and a name cannot tell a base power.
    may_be_meant = said.quantity == "power" and (scaled or ("pu" in (unit.name, said.name) and not readings.units[0]))
    if source.unit is None and not may_be_meant:
        raise KeyNeededError(
            f"{readings.label}: the column {name!r} is marked as {said.name}, but without `unit` it would be read as "
            f'{unit.name}. Set `unit = "{said.name}"`, or `unit = "{unit.name}"` if the mark is wrong.',
            unit=said.name,
        )
    if readings.units[0] or said.name != "W":  # once `unit` is set, a lone W in the name is taken for west
        notes.warn(f"The column {name!r} is marked as {said.name}, but was read as {unit.name}. Check `unit`.")


def warn_of_running_total(values: np.ndarray, notes: Notes) -> None:
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    falls = changes < 0
    # A total that starts afresh each day falls only to about zero.
    restarts = falls & (values[1:] <= values[:-1] / 5)
    rises = np.count_nonzero(changes > 0)
    if rises >= 20 * (1 + np.count_nonzero(falls & ~restarts)) and rises >= 6 * np.count_nonzero(restarts):
        notes.warn(
            "The energy hardly ever falls, like a meter's running total, but was read as energy per interval. "
            "Set `cumulative = true` or `cumulative = false`.",
            cumulative=True,
        )


def warn_of_lost_sign(readings: FileReadings, notes: Notes) -> None:
    """A small negative number in a register that was read as unsigned lies just below the register's range."""
    values = readings.values[:, 0]
    highest = np.nanmax(values)
    size = next((size for size in REGISTER_RANGES if 0.97 * size < highest < size), None)
    if size is None or np.nanmin(values) < 0:
        return
    # Passing through zero, such readings leap across nearly the whole range, upwards and downwards.
    moves = np.diff(values[~np.isnan(values)])
    levels = np.unique(np.append(values[values >= size / 2], size / 2))
    widest = int(np.diff(levels).argmax())
    if min((moves > 0.9 * size).sum(), (moves < -0.9 * size).sum()) < 2 or np.diff(levels)[widest] < 0.02 * size:
        return
    least = float(f"{(levels[widest] + levels[widest + 1]) / 2:.3g}")
    least = least if least % 1 else int(least)
    notes.warn(
        f"{count((values >= least).sum(), 'reading')} just below {size:,.10g} seem to be negative numbers that were "
        f"written as unsigned, where -1 becomes the highest value. Set `negative_from = {least}`.",
        negative_from=least,
    )


def warn_of_blank_zeros(readings: FileReadings, notes: Notes) -> None:
    """Some exports leave a cell empty where nothing flowed. Such a column is often empty, and never zero."""
    values = readings.values[:, 0]
    if np.isnan(values).mean() >= 0.1 and len(stretches(np.isnan(values))[0]) >= 3 and not (values == 0).any():
        notes.warn(
            f"The column {readings.names[0]!r} is empty in {np.isnan(values).mean():.0%} of its rows and is never "
            "zero. Those rows were read as gaps. If nothing flowed then, set `empty_means = 0`."
        )


def warn_of_rows_on_change(readings: FileReadings, spans: Spans, seconds_asleep: int, notes: Notes) -> None:
    """Such rows leave many silences, and hardly ever give the value of the row before."""
    silences = spans.start[1:] - spans.end[:-1]
    rows = readings.values[:, 0]
    whole = spans.end[-1] - spans.start[0]
    if not (named := bool(re.search(r"(?i)last.?(changed|updated)", readings.time_title))):
        if silences.sum() - seconds_asleep < 0.1 * whole or np.count_nonzero(silences) < max(4, whole / DAY / 2):
            return
        if np.mean(rows[1:] == rows[:-1]) > 0.02 or np.isnan(rows).mean() > 0.05:
            return
    notes.warn(
        f"Rows seem to be written only when the value changes{', as the header says' * named}, but the time between "
        "them was read as gaps. Set `on_change = true` or `on_change = false`.",
        on_change=True,
    )


def describe_sampling(sampling: Sampling, grid: Grid, on_change: bool, notes: Notes) -> int:
    interval = int(np.quantile(sampling.interval, 0.5, method="lower"))
    if on_change:
        return min(interval, grid.seconds)
    regular = np.unique(sampling.interval[~sampling.irregular])
    if sampling.irregular.mean() > 0.1:
        notes.add(f"Readings are irregular, about {duration(interval)} apart; each counts for the time that it stood.")
    elif len(regular) > 1:
        notes.add(f"The interval changes within the file: {', '.join(map(duration, regular[:6]))}.")
    if interval > grid.seconds:
        tell = notes.warn if interval > 3 * 3600 else notes.add
        tell(f"Readings are {duration(interval)} apart; each is held over steps of {duration(grid.seconds)}.")
    return interval


def describe_gaps(values: np.ndarray, bridged: np.ndarray, grid: Grid, first: int, notes: Notes) -> None:
    if bridged.any():
        gaps = count(len(stretches(bridged)[0]), "gap")
        notes.add(f"{gaps} of up to two hours bridged ({count(bridged.sum(), 'step')}).")
    starts, ends = stretches(np.isnan(values))
    if len(starts):
        longest = (ends - starts).argmax()
        since, until = (show(grid.start(first + edge)[longest]) for edge in (starts, ends))
        notes.add(f"{count(len(starts), 'longer gap')} left missing, the longest from {since} to {until} UTC.")


def describe_negatives(values: np.ndarray, units: str, notes: Notes) -> None:
    if negative := np.count_nonzero(values < 0):
        # Standby consumption and a sensor's offset at night dip a little below zero, and are no cause for alarm.
        tell = notes.warn if values.min() < -0.05 * values.max() else notes.add
        tell(f"{count(negative, 'negative reading')}, down to {values.min():.4g} {units}, kept as read.")
