"""Sparse polynomials in the backshift operator B, applied to series that are zero before their start."""

from dataclasses import dataclass

import numpy as np

from forecast.compiled import compiled
from forecast.sarima.order import FACTORS, SarimaOrder

# Inverse roots stay this far inside the unit circle, so that residual filters forget their start.
_MAX_ROOT = 0.9999


@dataclass(frozen=True)
class LagPolynomial:
    """1 + sum of weights[i] * B^lags[i]."""

    lags: tuple[int, ...]
    weights: np.ndarray

    def dense(self) -> np.ndarray:
        coefficients = np.zeros(max(self.lags, default=0) + 1)
        coefficients[0] = 1.0
        coefficients[list(self.lags)] = self.weights
        return coefficients

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return _multiplied(values, np.array(self.lags), self.weights) if self.lags else values

    def divide(self, values: np.ndarray) -> np.ndarray:
        return _divided(values, np.array(self.lags), self.weights) if self.lags else values

    def is_stable(self) -> bool:
        """Whether all roots lie outside the unit circle, by the Schur-Cohn recursion."""
        if sum(map(abs, self.weights.tolist())) < _MAX_ROOT:
            return True
        coefficients = self.dense()[:: int(np.gcd.reduce(self.lags))]
        coefficients = coefficients / _MAX_ROOT ** np.arange(len(coefficients))
        while len(coefficients) > 1:
            reflection = coefficients[-1]
            if not abs(reflection) < 1:
                return False
            coefficients = (coefficients - reflection * coefficients[::-1])[:-1] / (1 - reflection**2)
        return True


@compiled
def _multiplied(values: np.ndarray, lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = values.copy()
    for term in range(len(lags)):
        later, weight = result[lags[term] :], weights[term]
        for step in range(len(later)):
            later[step] += weight * values[step]
    return result


@compiled
def _divided(values: np.ndarray, lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each step waits for the one before, so lag 1 is added last, and from a variable rather than the array."""
    longest, longer = lags.max(), lags > 1
    result, last, on_last = np.zeros(longest + len(values)), 0.0, weights[~longer].sum()
    places, weights = (longest - lags[longer]).astype(np.uint64), weights[longer]
    for step in range(len(values)):
        value = values[step]
        for term in range(len(places)):
            value -= weights[term] * result[np.uint64(step) + places[term]]
        result[np.uint64(longest + step)] = last = value - on_last * last
    return result[longest:]


def factors(order: SarimaOrder, coefficients: np.ndarray) -> list[LagPolynomial]:
    """The polynomials named by FACTORS, with the signs of eq. 1: minus for AR terms, plus for MA terms."""
    polynomials, first = [], 0
    for factor, sign in zip(FACTORS, (-1, -1, 1, 1), strict=True):
        lags = getattr(order, factor)
        polynomials.append(LagPolynomial(lags, sign * coefficients[first : first + len(lags)]))
        first += len(lags)
    return polynomials


def differencing(order: SarimaOrder) -> LagPolynomial:
    """(1 - B)^d (1 - B^s)."""
    coefficients = np.ones(1)
    for lag in [1] * order.differences + [order.season] * bool(order.season):
        coefficients = np.pad(coefficients, (0, lag)) - np.pad(coefficients, (lag, 0))
    lags = np.flatnonzero(coefficients)[1:]
    return LagPolynomial(tuple(lags.tolist()), coefficients[lags])
