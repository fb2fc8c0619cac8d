"""A censored regression with errors that persist, and with a transformation of the power that is learnt with it.

    transform(power / scale) = inputs @ slopes + error

The error is standard normal, and the sum of a quick and a slow AR(1) process.
"""

import math
from dataclasses import dataclass

import numpy as np

from forecast.compiled import compiled

MISSING, EXACT, AT_LEAST, AT_MOST = 0, 1, 2, 3
_SHARES = np.append(np.linspace(0, 1, 201), 100.0)
_MIDDLES = np.array([0.01, 0.04, 0.1, 0.22, 0.37, 0.52, 0.67, 0.81, 0.91, 0.975])
# The transformation's slope at those shares, to a factor. It decides where no reading says otherwise.
_USUAL_SLOPES = {
    "wind": np.array([16.0, 7.0, 4.2, 2.8, 2.2, 2.1, 2.4, 3.2, 6.0, 14.0]),
    "solar": np.array([12.0, 7.0, 4.0, 2.6, 2.2, 2.3, 2.8, 4.2, 8.0, 14.0]),
}
_HEADROOM = 1.03
_STIFFNESS = 20.0
_ITERATIONS = 60
_QUADRATURE = (np.arange(15) + 0.5) / 15


@dataclass(frozen=True, eq=False)
class CensoredReadings:
    """For each step: the `power`, its `status`, the `inputs` of the mean, and the `scale`."""

    power: np.ndarray
    status: np.ndarray
    inputs: np.ndarray
    scale: np.ndarray

    def __getitem__(self, steps: slice) -> "CensoredReadings":
        return CensoredReadings(*(np.ascontiguousarray(values[steps]) for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Censored:
    """`steepness` is the logarithm of the transformation's slopes.

    `memory` is the correlation over a step of each part of the error, and `slow` the slow part's share of its variance.
    """

    steepness: np.ndarray
    slopes: np.ndarray
    memory: np.ndarray
    slow: np.ndarray

    @classmethod
    def fit(cls, readings: CensoredReadings, kind: str, stride: int) -> "Censored":
        """By penalised maximum likelihood, on every `stride`-th step."""
        from scipy.optimize import minimize

        thinned, usual = readings[::stride], np.log(_USUAL_SLOPES[kind])
        sizes = np.cumsum([len(usual), readings.inputs.shape[1]])
        count = max(1, np.count_nonzero(thinned.status))

        def unpacked(numbers: np.ndarray) -> Censored:
            bends, slopes, memory = np.split(numbers, sizes)
            return cls(usual + np.cumsum(bends), slopes, *np.split(1 / (1 + np.exp(-memory)), [2]))

        def cost(numbers: np.ndarray) -> float:
            bends = numbers[1 : sizes[0]]
            penalty = _STIFFNESS * (bends @ bends) + 0.05 * numbers @ numbers
            return (penalty - unpacked(numbers)._filter(thinned, np.zeros(5))[0]) / count

        start = np.zeros(sizes[-1] + 3)
        start[sizes[0]], start[-3:] = 1.5, (1.5, 3.5, 0.0)
        options = {"maxiter": _ITERATIONS, "ftol": 1e-6}
        found = unpacked(minimize(cost, start, method="L-BFGS-B", bounds=[(-8, 8)] * len(start), options=options).x)
        return cls(found.steepness, found.slopes, found.memory ** (1 / stride), found.slow)

    def estimate(
        self, readings: CensoredReadings, state: np.ndarray, wanted: np.ndarray, luck: np.ndarray, most: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the `wanted` steps, the expected power and its quantile at `luck`, given the steps up to each.

        `state` is that of the filter before the first step, zeros at the start. It is left at that after the last.
        """
        from scipy.special import ndtr, ndtri

        _, *by_step = self._filter(readings, state)
        scale, transformed, mean, deviation = (each[wanted, None] for each in (readings.scale, *by_step))
        levels = np.column_stack([np.tile(_QUADRATURE, (len(mean), 1)), luck])
        above = ndtr((mean - transformed) / deviation).clip(1e-12)
        latent = np.maximum(mean - deviation * ndtri((1 - levels) * above), transformed)
        shares, heights = self._transformation()
        power = np.minimum(scale * np.interp(latent, heights, shares).clip(max=_HEADROOM), most).clip(
            readings.power[wanted, None]
        )
        return np.maximum(power[:, :-1].mean(axis=1), readings.power[wanted]), power[:, -1]

    def _transformation(self) -> tuple[np.ndarray, np.ndarray]:
        """Shares of the scale, and their transformed values. Its slope changes smoothly, or the search would stall."""
        slopes = np.exp(np.interp((_SHARES[:-1] + _SHARES[1:]) / 2, _MIDDLES, self.steepness))
        return _SHARES, np.append(0.0, np.cumsum(slopes * np.diff(_SHARES)))

    def _filter(self, readings: CensoredReadings, state: np.ndarray) -> tuple[float, *tuple[np.ndarray, ...]]:
        """The log-likelihood, and by step the transformed power, and its expected mean and deviation."""
        share, (shares, heights) = readings.power / readings.scale, self._transformation()
        transformed, expected = np.interp(share, shares, heights), np.einsum("ij,j->i", readings.inputs, self.slopes)
        likelihood, mean, deviation = _follow(
            transformed - expected, readings.status, self.memory, float(self.slow[0]), state
        )
        exact = readings.status == EXACT
        steepness = np.interp(share[exact], _MIDDLES, self.steepness)
        return likelihood + steepness.sum(), transformed, expected + mean, deviation


@compiled
def _follow(
    errors: np.ndarray, status: np.ndarray, memory: np.ndarray, share: float, state: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """A Kalman filter that, after a censored reading, goes on with the moments of the truncated distribution.

    The state holds the means of the two parts, and how far their variances and covariance lie below those at rest.
    """
    likelihood, means, deviations = 0.0, np.empty(len(errors)), np.empty(len(errors))
    quick, slow, known_quick, known_slow, known_both = state
    for step in range(len(errors)):
        quick, slow = memory[0] * quick, memory[1] * slow
        known_quick, known_slow = memory[0] ** 2 * known_quick, memory[1] ** 2 * known_slow
        known_both *= memory[0] * memory[1]
        with_quick, with_slow = 1 - share - known_quick - known_both, share - known_slow - known_both
        deviation = math.sqrt(max(with_quick + with_slow, 1e-9))
        means[step], deviations[step] = quick + slow, deviation
        if status[step] == MISSING:
            continue
        shift, learnt = (errors[step] - means[step]) / deviation, 1.0
        if status[step] == EXACT:
            likelihood -= 0.5 * shift**2 + math.log(deviation)
        else:
            side = 1.0 if status[step] == AT_LEAST else -1.0
            bound = min(side * shift, 20.0)
            chance = 0.5 * math.erfc(bound / math.sqrt(2))
            hazard = math.exp(-0.5 * bound**2) / math.sqrt(2 * math.pi) / chance
            likelihood += math.log(chance)
            shift, learnt = side * hazard, hazard * (hazard - bound)
        with_quick, with_slow = with_quick / deviation, with_slow / deviation
        quick, slow = quick + with_quick * shift, slow + with_slow * shift
        known_quick, known_slow = known_quick + learnt * with_quick**2, known_slow + learnt * with_slow**2
        known_both += learnt * with_quick * with_slow
    state[:] = np.array([quick, slow, known_quick, known_slow, known_both])
    return likelihood, means, deviations
