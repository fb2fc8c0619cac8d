import numpy as np
import pytest

from forecast.coupling import in_rank_order, nearest


def close_values(count):
    """Rows of both signs, with ties and with values that differ only in their last bits."""
    rng = np.random.default_rng(count)
    return (rng.integers(-3, 4, (5, count)) * (1 + 1e-7 * rng.integers(0, 300, (5, count)))).astype(np.float32)


@pytest.mark.parametrize("count", [1, 2, 500, 512, 513, 600, 3000])
def test_the_quick_ranking_agrees_with_numpy(count):
    values = close_values(count)
    ranks = in_rank_order(np.tile(np.arange(count, dtype=float), (5, 1)), values).T
    np.testing.assert_array_equal(ranks, np.argsort(np.argsort(values, axis=1, kind="stable"), axis=1))


@pytest.mark.parametrize("usable", [1.0, 0.5, 0.001])
def test_the_nearest_rows_are_those_of_a_full_sort(usable):
    rng = np.random.default_rng(0)
    distance = np.where(rng.random(20000) < usable, rng.random(20000), np.inf)
    expected = np.sort(np.argsort(distance)[:600])
    np.testing.assert_array_equal(nearest(distance, 600), expected[np.isfinite(distance[expected])])
