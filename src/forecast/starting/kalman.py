"""A Kalman filter for a sum of independent first-order processes, each seen through a known, varying loading.

    z[t]      = sum over k of loading[t, k] * x[t, k]
    x[t+1, k] = memory[k] * x[t, k] + noise of variance (1 - memory[k]**2) * variance[k]

So `variance[k]` is the size of process k in the long run. A memory of 0 makes it white noise, and 1 a constant.
"""

from dataclasses import dataclass

import numpy as np

from forecast.compiled import compiled

_LEADS_AT_ONCE = 16


@dataclass(eq=False)
class KalmanFilter:
    """`mean` and `covariance` describe x at the next step, given all that has been read."""

    memory: np.ndarray
    variance: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def unread(cls, memory: np.ndarray, variance: np.ndarray) -> "KalmanFilter":
        return cls(memory, variance, np.zeros(len(memory)), np.diag(variance))

    def read(self, values: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Take in the next values, NaN for a gap. Returns their errors one step ahead, in standard deviations."""
        errors, sizes, _ = _forward(values, loadings, self.memory, self.variance, self.mean, self.covariance)
        return errors / np.sqrt(sizes)

    def evidence(self, values: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `read`, and for each process how large its shocks seem to have been, and how many were seen.

        Half their difference is the slope of the log-likelihood in the logarithm of that process's variance
        (Koopman's disturbance smoother), so their ratio says by what factor to correct the variance.
        """
        errors, sizes, gains = _forward(values, loadings, self.memory, self.variance, self.mean, self.covariance)
        return errors / np.sqrt(sizes), *_backward(errors, sizes, gains, loadings, self.memory, self.variance)

    def predict(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of z at the next steps, and its standard deviation."""
        return _predict(loadings, self.memory, self.variance, self.mean, self._with_z(loadings))

    def cholesky(self, loadings: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the covariance of z at the next steps."""
        return _cholesky(loadings, self.memory, self.variance, self._with_z(loadings))

    def _with_z(self, loadings: np.ndarray) -> np.ndarray:
        """The covariance (lead, process) of today's x with z at each lead.

        All products have one size, so that a lead's result is the same to the last bit however many leads follow.
        """
        count = len(self.memory)
        return (_faded(loadings, self.memory).reshape(-1, _LEADS_AT_ONCE, count) @ self.covariance).reshape(-1, count)


@compiled
def _forward(
    values: np.ndarray,
    loadings: np.ndarray,
    memory: np.ndarray,
    variance: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Updates `mean` and `covariance` in place. Returns each step's error, its variance, and the Kalman gain."""
    count = len(memory)
    errors, sizes, gains = np.full(len(values), np.nan), np.ones(len(values)), np.zeros((len(values), count))
    for step in range(len(values)):
        loading, gain = loadings[step], gains[step]
        if not np.isnan(values[step]):
            for row in range(count):
                if loading[row] != 0:
                    weight, line = loading[row], covariance[row]
                    for column in range(count):
                        gain[column] += weight * line[column]
            error, size = values[step], 1e-12
            for row in range(count):
                error -= loading[row] * mean[row]
                size += loading[row] * gain[row]
            errors[step], sizes[step] = error, size
            for row in range(count):
                gain[row] /= size
                mean[row] += gain[row] * error
        for row in range(count):
            kept, learnt, line = memory[row], gain[row] * sizes[step], covariance[row]
            for column in range(count):
                line[column] = (line[column] - learnt * gain[column]) * (kept * memory[column])
            line[row] += (1 - kept * kept) * variance[row]
            mean[row] *= kept
    return errors, sizes, gains


@compiled
def _backward(
    errors: np.ndarray,
    sizes: np.ndarray,
    gains: np.ndarray,
    loadings: np.ndarray,
    memory: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Durbin and Koopman's smoother, with r = `pull` and N = `weight` + `last` `change`' + `change` `last`'."""
    count = len(memory)
    pull, weight, through = np.zeros(count), np.zeros((count, count)), np.zeros(count)
    shocks, seen, last, change = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for step in range(len(errors) - 1, -1, -1):
        loading, gain = loadings[step], gains[step]
        # The last step's change of `weight` is made here, which saves a pass over it.
        through[:] = 0.0
        for row in range(count):
            kept, share, own, other, line = memory[row], gain[row], last[row], change[row], weight[row]
            pull[row] *= kept
            for column in range(count):
                line[column] = (line[column] + other * last[column] + own * change[column]) * (kept * memory[column])
                through[column] += share * line[column]
        change[:] = 0.0
        if not np.isnan(errors[step]):
            surprise, precision = errors[step] / sizes[step], 1 / sizes[step]
            for row in range(count):
                surprise -= gain[row] * pull[row]
                precision += gain[row] * through[row]
            for row in range(count):
                pull[row] += loading[row] * surprise
                last[row], change[row] = loading[row], precision * loading[row] / 2 - through[row]
        for row in range(count):
            size = variance[row] * (1 - memory[row] ** 2 if step else 1.0)
            shocks[row] += size * pull[row] ** 2
            seen[row] += size * (weight[row, row] + 2 * last[row] * change[row])
    return shocks, seen


@compiled
def _faded(loadings: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """How much of today's x each lead sees, with rows of zeros up to a multiple of `_LEADS_AT_ONCE`."""
    faded, left = np.zeros((len(loadings) + -len(loadings) % _LEADS_AT_ONCE, len(memory))), np.ones(len(memory))
    for lead in range(len(loadings)):
        for row in range(len(memory)):
            faded[lead, row] = loadings[lead, row] * left[row]
            left[row] *= memory[row]
    return faded


@compiled
def _predict(
    loadings: np.ndarray, memory: np.ndarray, variance: np.ndarray, mean: np.ndarray, with_z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    horizon, count = loadings.shape
    expected, deviation, left = np.empty(horizon), np.empty(horizon), np.ones(count)  # how much of today's x is left
    for lead in range(horizon):
        total, size = 0.0, 1e-12
        for row in range(count):
            loading, kept = loadings[lead, row], left[row]
            total += loading * kept * mean[row]
            size += loading * (kept * with_z[lead, row] + (1 - kept * kept) * variance[row] * loading)
            left[row] *= memory[row]
        expected[lead], deviation[lead] = total, np.sqrt(max(size, 1e-12))
    return expected, deviation


@compiled
def _cholesky(loadings: np.ndarray, memory: np.ndarray, variance: np.ndarray, with_z: np.ndarray) -> np.ndarray:
    horizon, count = loadings.shape
    factor, left = np.zeros((horizon, horizon)), np.ones(count)
    shared = np.zeros((count, horizon))  # the covariance of x at this lead with z at each lead so far
    for lead in range(horizon):
        # The zeros up to a multiple of 16 change nothing, and spare the loop its slow remainder.
        line, width = factor[lead], min(horizon, lead // 16 * 16 + 16)
        for row in range(count):
            weight, kept = loadings[lead, row], memory[row]
            shared[row, lead] = left[row] * with_z[lead, row] + (1 - left[row] ** 2) * variance[row] * weight
            for before in range(width):
                line[before] += weight * shared[row, before]
                shared[row, before] *= kept
            left[row] *= kept
        for before in range(lead + 1):
            rest = line[before]
            for inner in range(before):
                rest -= line[inner] * factor[before, inner]
            line[before] = rest / factor[before, before] if before < lead else np.sqrt(max(rest, 1e-12))
    return factor
