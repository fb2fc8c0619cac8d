import numpy as np
import pytest
from scipy.optimize import linprog

from scenarios import ScenarioError, forward_select


def naive_selection(paths, count, probability):
    distances = np.linalg.norm(paths[:, None] - paths, axis=2)
    chosen = []
    for _ in range(count):
        left = [probability @ distances[:, [*chosen, extra]].min(axis=1) for extra in range(len(paths))]
        chosen.append(int(np.argmax(left <= min(left) + 1e-12)))
    nearest = distances[:, chosen].argmin(axis=1)
    return chosen, [probability[nearest == position].sum() for position in range(count)], min(left)


@pytest.mark.parametrize(("paths", "length"), [(7, 1), (30, 4), (60, 2), (250, 24)])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_a_naive_implementation(paths, length, seed):
    rng = np.random.default_rng(seed)
    fan, probability = 1e3 + rng.normal(size=(paths, length)).cumsum(axis=1), rng.dirichlet(np.ones(paths))
    chosen, weights, distance = naive_selection(fan, 6, probability)
    selection = forward_select(fan, 6, probability)
    assert selection.chosen.tolist() == chosen
    assert selection.probability == pytest.approx(weights)
    assert selection.distance == pytest.approx(distance)


def test_distance_is_that_of_optimal_transport():
    fan = np.random.default_rng(0).normal(size=(15, 3))
    selection = forward_select(fan, 4)
    cost = np.linalg.norm(fan[:, None] - fan[selection.chosen], axis=2)
    marginals = np.vstack([np.kron(np.eye(15), np.ones(4)), np.kron(np.ones(15), np.eye(4))])
    transport = linprog(cost.ravel(), A_eq=marginals, b_eq=[*[1 / 15] * 15, *selection.probability])
    assert selection.distance == pytest.approx(transport.fun)


@pytest.mark.parametrize("copies", [3, 200])
def test_keeps_no_two_equal_paths(copies):
    fan = np.repeat(np.random.default_rng(1).normal(500, 1, size=(3, 24)), copies, axis=0)
    selection = forward_select(fan, 8)
    assert selection.probability == pytest.approx([1 / 3] * 3)
    assert selection.distance == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1.0], [np.nan]], 1), "finite"),
        (([[1.0]], 0), "count"),
        (([[1.0], [2.0]], 1, [0.5, 0.6]), "sum of 1"),
        ((np.zeros((20_001, 1)), 2), "20,000"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ScenarioError, match=cause):
        forward_select(*arguments)
