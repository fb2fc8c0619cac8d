"""Keep faulty readings from the models."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from forecast.history import find_faults
from forecast.series import Series, runs

# Odd readings that go on for longer than this are the new state of the site.
_LONGEST_FAULT = timedelta(hours=6)
_MAX_WEATHER = {"speed": 75.0, "irradiance": 2000.0}


def without_faults(training: Series) -> tuple[Series, list[str]]:
    """The training data with spikes, outages and frozen stretches made gaps, and a note on each kind found."""
    spec, times = training.spec, training.times(len(training))
    faults = find_faults(training.values, step=training.step, kind=spec.kind, max_value=spec.max_value)
    if np.isnan(training.values[~faults.any]).all():
        return training, ["Every reading looks faulty, so all were kept. Check the history."]
    notes = [
        f"Left out of the fit as {kind}: {mask.sum()} of {len(mask)} steps, "
        f"the first at {times[mask.argmax()]:%Y-%m-%d %H:%M} UTC."
        for kind, mask in (("spikes", faults.spike), ("outages", faults.outage), ("frozen", faults.frozen))
        if mask.any()
    ]
    # Cutting faults off the ends as well keeps the first and the last training value a reading.
    cleaned = replace(training, values=np.where(faults.any, np.nan, training.values))
    return cleaned.last(len(training) * training.step), notes


def without_implausible(series: Series, training: Series) -> tuple[Series, np.ndarray]:
    """The series with later readings far outside what is possible made gaps, and a mask of those readings.

    A fault is told here from the readings up to it alone, so only gross ones are found.
    """
    spec = series.spec
    if spec.kind == "load":
        low, high = np.nanquantile(training.values, [0.01, 0.99])
        low, high = (0.4 * low if low > 0 else -np.inf), (3 * high if high > 0 else np.inf)
    else:
        high = _MAX_WEATHER.get(spec.quantity) or 1.5 * (spec.max_power or np.inf)
        low = -0.1 * high
    odd = (series.values < low) | (series.values > high)
    odd[: len(training)] = False
    for first, stop in runs(odd):
        odd[first + series.steps(_LONGEST_FAULT) : stop] = False
    return replace(series, values=np.where(odd, np.nan, series.values)), odd
