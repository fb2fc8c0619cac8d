"""Keep faulty readings from the models."""

from dataclasses import replace

import numpy as np
import xarray as xr

from forecast.history.faults import Fault, Faults, Judgement, judge
from forecast.intermittent import border_between_states
from forecast.series import DAY, Series, as_utc, runs

_LONGEST_PAUSE = 3 * DAY


def without_faults(training: Series, measured: xr.DataArray | None = None) -> tuple[Series, list[str]]:
    """The training data with spikes, outages and frozen stretches made gaps, and a note on each kind found.

    If `measured`, which the data came from, has a coordinate `fault`, it has been judged already.
    """
    fault = _along(training, measured, "fault")
    training, fault = _with_first_pauses(training, _judged(training, measured).fault if fault is None else fault)
    training, fault = _with_first_start(training, fault, measured)
    faults = Faults.of(fault)
    if np.isnan(training.values[~faults.any]).all():
        return training, ["Every reading looks faulty, so all were kept. Check the history."]
    times = training.times(len(training))
    notes = [
        f"Left out of the fit as {kind}: {mask.sum()} of {len(mask)} steps, "
        f"the first at {times[mask.argmax()]:%Y-%m-%d %H:%M} UTC."
        for kind, mask in (("spikes", faults.spike), ("outages", faults.outage), ("frozen", faults.frozen))
        if mask.any()
    ]
    # Cutting faults off the ends as well keeps the first and the last training value a reading.
    cleaned = replace(training, values=np.where(faults.any, np.nan, training.values))
    return cleaned.last(len(training) * training.step), notes


def _with_first_pauses(training: Series, fault: np.ndarray) -> tuple[Series, np.ndarray]:
    """The first pauses of a load that comes and goes look like outages. Once later ones are believed, they count too.

    All do for a load that is mostly off. For another, those of up to three days do, if it then comes and goes.
    """
    believed = (fault == Fault.NONE) & ~np.isnan(training.values)
    off = believed & (training.values == 0)
    if training.spec.kind != "load" or not off.any():
        return training, fault
    pauses = (fault == Fault.OUTAGE) & (np.arange(len(fault)) < off.argmax())
    if off.sum() <= believed.sum() / 2:
        for start, stop in runs(pauses):
            pauses[start:stop] = stop - start <= training.steps(_LONGEST_PAUSE)
        with_pauses = np.where(pauses, 0.0, np.where(believed, training.values, np.nan))
        if border_between_states(replace(training, values=with_pauses)) is None:
            return training, fault
    return replace(training, values=np.where(pauses, 0.0, training.values)), np.where(pauses, Fault.NONE, fault)


def _with_first_start(training: Series, fault: np.ndarray, measured: xr.DataArray | None) -> tuple[Series, np.ndarray]:
    """Zeros before the first run look like an unconnected meter, and without them that run would have no start.

    For a load that comes and goes, they count as a pause if they last three days at most.
    """
    # A history that has been judged has gaps for those zeros, so the training data begin after them.
    extra = training.steps(_LONGEST_PAUSE) + 1
    believed = np.append(np.full(extra, np.nan), np.where(fault == Fault.NONE, training.values, np.nan))
    longer = replace(training, start=training.start - extra * training.step, values=believed)
    earlier = _along(longer, measured, "fault")
    marks = np.append(np.zeros(extra, dtype=np.int8) if earlier is None else earlier[:extra], fault)
    pause = marks == Fault.UNCONNECTED
    if not 0 < pause.sum() < extra or border_between_states(longer) is None:
        return training, fault
    first = min(int(pause.argmax()), extra)
    values = np.where(pause, 0.0, np.append(believed[:extra], training.values))[first:]
    marks[pause] = Fault.NONE
    return replace(training, start=longer.start + first * training.step, values=values), marks[first:]


def without_implausible(
    series: Series, training: Series, measured: xr.DataArray | None = None
) -> tuple[Series, np.ndarray]:
    """The series with the readings after the training data that were suspect at once made gaps, and their mask."""
    fault = _along(series, measured, "fault")
    odd = (_judged(series, measured).at_once() if fault is None else fault) > 0
    odd[: len(training)] = False
    return replace(series, values=np.where(odd, np.nan, series.values)), odd


def _judged(series: Series, measured: xr.DataArray | None) -> Judgement:
    spec, curtailed = series.spec, _along(series, measured, "curtailed")
    values = series.values if curtailed is None else np.where(curtailed, np.nan, series.values)
    trusted = _along(series, measured, "trusted")
    return judge(
        values,
        step=series.step,
        kind=spec.kind,
        max_value=spec.max_value,
        quantity=spec.quantity,
        trusted=None if trusted is None else trusted > 0,
    )


def _along(series: Series, measured: xr.DataArray | None, coordinate: str) -> np.ndarray | None:
    """A coordinate of `measured` at the steps of the series, and zero where it has none."""
    if measured is None or coordinate not in measured.coords:
        return None
    steps = series.positions(as_utc(measured.indexes["time"]), "measurement at")
    inside = (steps >= 0) & (steps < len(series))
    marks = np.zeros(len(series), dtype=np.int8)
    marks[steps[inside]] = measured.coords[coordinate].values[inside]
    return marks
