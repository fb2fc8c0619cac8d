"""What a controller is told of the stored energy, if the gauges are not exact.

reading = scale * stored energy + bias + noise * a standard normal draw,  held between zero and `full`
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from control.signals import State


@dataclass(frozen=True)
class Gauge:
    """The gauge of one store. Its energies are those in which the controller believes.

    Parameters
    ----------
    full
        The highest reading.
    scale
        The reading for each unit of true energy. A gauge shows a share of the capacity, so a store that is 20 %
        smaller than believed has a scale of 1 / 0.8.
    bias, noise
        The mean of the reading's error, and its standard deviation.
    seed
        With the time, it decides each draw, so a replay's readings do not depend on where it began.
    """

    full: float
    scale: float = 1.0
    bias: float = 0.0
    noise: float = 0.0
    seed: int = 0


def as_gauged(state: State, gauges: Mapping[str, Gauge], row: int = 0) -> State:
    """The state as it is read. `row` stands for the time, if the state has none."""
    moment = row if state.time is None else int(np.datetime64(state.time, "s").astype(np.int64)) % 2**62
    energy = dict(state.energy)
    for number, (name, gauge) in enumerate(gauges.items()):
        error = gauge.noise and gauge.noise * np.random.default_rng([gauge.seed, number, moment]).standard_normal()
        energy[name] = min(max(gauge.scale * energy[name] + gauge.bias + error, 0.0), gauge.full)
    return replace(state, energy=energy)
