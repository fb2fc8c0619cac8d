import numpy as np
import pytest
from scipy.signal import lfilter

from forecast.filters import filtered


def sparse_polynomial(rng):
    coefficients = np.where(rng.random(size := rng.integers(1, 30)) < 0.3, rng.normal(0, 0.15, size), 0)
    return np.append(1.0, coefficients)


@pytest.mark.parametrize("seed", range(10))
def test_the_filter_agrees_with_scipy_and_goes_on_from_its_memory(seed):
    rng = np.random.default_rng(seed)
    numerator, denominator, values = 0.7 * sparse_polynomial(rng), sparse_polynomial(rng), rng.normal(size=(3, 80))
    memory = rng.normal(size=max(len(numerator), len(denominator)) - 1)
    np.testing.assert_allclose(filtered(numerator, denominator, values)[0], lfilter(numerator, denominator, values))

    whole = filtered(numerator, denominator, values[0], memory)
    for ours, theirs in zip(whole, lfilter(numerator, denominator, values[0], zi=memory), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    head, memory = filtered(numerator, denominator, values[0, :7], memory)
    tail, _ = filtered(numerator, denominator, values[0, 7:], memory)
    np.testing.assert_array_equal(np.append(head, tail), whole[0])
