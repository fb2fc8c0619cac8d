"""The weather inputs of stored models of format 1, whose regression read the columns themselves."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from forecast.adaptive.signals import HOUR, Frame, Inputs, SeriesSignals, WeatherTerms
from forecast.weather import WeatherColumn


class LinearWeather:
    """`bends` are, for each column, the values at which its response changes slope."""

    def __init__(self, signals: SeriesSignals, bends: Mapping[str, Sequence[float]]) -> None:
        self.signals, self.bends = signals, list(bends.values())
        self.columns = [WeatherColumn(signals.series, name, strict=True) for name in bends]

    def terms(
        self, origins: np.ndarray, known: np.ndarray, targets: np.ndarray, frame: Frame, plain: Inputs, mean: np.ndarray
    ) -> WeatherTerms:
        inputs = _inputs(self.signals, self.columns, self.bends, origins, targets, frame)
        return WeatherTerms(np.zeros(targets.shape), plain.extended(inputs), [])

    def shortfalls(self, origin: int, horizon: int) -> Iterator[str]:
        yield from ()


def _inputs(
    signals: SeriesSignals,
    columns: Sequence[WeatherColumn],
    bends: Sequence[Sequence[float]],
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
