"""Stored models of format 2 from under ten days of readings: a daily profile, and errors that persist."""

import numpy as np
import xarray as xr

from forecast.forecasters.protocol import Request
from forecast.series import Series
from forecast.starting.noise import Simulation, last_reading, persisting


class FewDays:
    def __init__(self, parameters: xr.Dataset, series: Series, request: Request) -> None:
        self.profile, self.deviation = parameters["profile"].values, parameters["deviation"].values
        self.memory, self.series, self.horizon = float(parameters.attrs["memory"]), series, request.horizon

    def from_origin(self, origin: int) -> Simulation:
        day, last = len(self.profile), last_reading(self.series.values, origin)
        assert last is not None  # the training data have readings
        slots, deviation = (origin + np.arange(self.horizon)) % day, self.deviation[last % day]
        informative = deviation > 0.2 * self.deviation.max()
        error = (self.series.values[last] - self.profile[last % day]) / deviation if informative else 0.0
        gap = origin - last - 1 if informative else np.inf

        def simulate(paths: int, rng: np.random.Generator) -> np.ndarray:
            errors = persisting(np.full(paths, error), gap, self.memory, self.horizon, rng)
            return self.profile[slots, None] + self.deviation[slots, None] * errors

        return simulate
