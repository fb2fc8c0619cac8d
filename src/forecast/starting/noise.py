"""Models that simulate their paths, with errors that persist."""

from collections.abc import Callable, Iterator

import numpy as np

from forecast.forecasters.protocol import Fan, Request
from forecast.series import Series

_POINT_PATHS = 400
# Takes the number of paths and a random stream, and gives values (lead, path).
Simulation = Callable[[int, np.random.Generator], np.ndarray]


def simulated_fans(from_origin: Callable[[int], Simulation], series: Series, request: Request) -> Iterator[Fan]:
    for origin in request.origins:
        simulate = from_origin(int(origin))
        # The point forecast has draws of its own, so that it does not depend on the seed.
        point = series.spec.to_power(simulate(_POINT_PATHS, np.random.default_rng(0))).mean(axis=1)
        yield Fan(simulate(request.paths, request.rng(origin)).T, point)


def persisting(last: np.ndarray, gap: float, memory: float, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal AR(1) errors (lead, path) that go on from each path's `last`, after `gap` steps unseen."""
    errors, kept = rng.standard_normal((horizon, len(last))), memory ** (gap + 1)
    for lead in range(horizon):
        last = errors[lead] = kept * last + np.sqrt(1 - kept**2) * errors[lead]
        kept = memory
    return errors


def last_reading(values: np.ndarray, origin: int) -> int | None:
    known = np.flatnonzero(~np.isnan(values[:origin]))
    return int(known[-1]) if len(known) else None
