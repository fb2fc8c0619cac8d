"""Weather forecasts as inputs of a regression."""

from collections.abc import Sequence

import numpy as np

from forecast.adaptive.signals import HOUR, Frame, Signals
from forecast.weather import WeatherColumn

# Responses bend at these quantiles of a column: a power curve, or heating and cooling.
BEND_LEVELS = (0.15, 0.5, 0.8, 0.95)


def weather_inputs(
    signals: Signals,
    columns: Sequence[WeatherColumn],
    bends: np.ndarray,
    origins: np.ndarray,
    targets: np.ndarray,
    frame: Frame,
) -> list[np.ndarray]:
    """Inputs (origin, lead) from what was issued before each origin. They are NaN where the weather has run out."""
    hour = signals.series.steps(HOUR)
    inputs = []
    for column, knots in zip(columns, bends, strict=True):
        expected = column.at(origins, targets)
        # Weather models miss the timing of a front, so the hours around count too. The readings already show the
        # weather of the last step and of the last day: what matters is how the target differs from those.
        others = [targets - hour, targets + hour, origins[:, None] - 1, signals.day.latest(origins, targets)]
        before, after, present, yesterday = (
            np.where(np.isnan(values := column.at(origins, steps)), expected, values) for steps in others
        )
        around = (before + expected + after) / 3
        if signals.kind == "solar":
            inputs += [values / frame.scale for values in (expected, before, after, yesterday)]
            inputs += [np.maximum(around - knot, 0.0) / frame.scale for knot in knots] + [around, present]
        else:
            inputs += [expected, before, after, present, yesterday]
            inputs += [np.maximum(values - knot, 0.0) for values in (around, present, yesterday) for knot in knots]
    return inputs
