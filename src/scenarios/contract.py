"""What every reduction method must do, as checks that users can run on their own."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from scenarios.methods import find_reduction
from scenarios.reduction import TreeRecipe
from scenarios.selection import Reduction, select_points

Subject = TypeVar("Subject")


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


def run_checks(checks: Mapping[str, Callable[[Subject], None]], subject: Subject) -> None:
    """Run all checks, and raise one AssertionError that names each that failed."""
    errors = {}
    for name, check in checks.items():
        try:
            check(subject)
        except Exception as error:
            errors[name] = error
    if errors:
        lines = [f"- {name}: {type(error).__name__}: {error}" for name, error in errors.items()]
        summary = f"{len(errors)} of {len(checks)} checks failed."
        raise AssertionError("\n".join([summary, *lines])) from next(iter(errors.values()))


def _points(count: int, values: int) -> np.ndarray:
    return np.random.default_rng(count).normal(size=(count, values))


def chooses_rows_of_any_table(method: Reduction) -> None:
    for points in (_points(1, 2), _points(3, 1), _points(40, 3), np.ones((6, 2))):
        for count in (1, 2, 5):
            select_points(method, points, count, np.ones(len(points)))


def depends_on_its_arguments_alone(method: Reduction) -> None:
    points, weights = _points(60, 2), np.ones(60)
    first = select_points(method, points, 4, weights).chosen
    require(np.array_equal(points, _points(60, 2)) and (weights == 1).all(), "select changed its arguments")
    select_points(method, _points(30, 2), 3, np.ones(30))
    again = select_points(method, points, 4, weights).chosen
    require(np.array_equal(first, again), "the same arguments gave another choice; seed any random draws in select")


def gives_trees_by_branching_and_by_tolerance(method: Reduction) -> None:
    fan = _points(40, 6).reshape(40, 3, 2).cumsum(axis=1)
    one = TreeRecipe((1,), method=method).build(fan)
    for recipe in (TreeRecipe((6, 2), method=method), TreeRecipe(tolerance=0.5, method=method)):
        require(recipe.build(fan).distance < one.distance, "a tree with branches is no nearer to the fan than one path")


CHECKS: dict[str, Callable[[Reduction], None]] = {
    check.__name__: check
    for check in (chooses_rows_of_any_table, depends_on_its_arguments_alone, gives_trees_by_branching_and_by_tolerance)
}


def check_reduction(method: str | type[Reduction] | Reduction) -> None:
    """Run `CHECKS` on a reduction method. Raises an AssertionError that lists what failed.

    Parameters
    ----------
    method
        A reduction method, its class or its name.
    """
    if isinstance(method, str):
        method = find_reduction(method)
    run_checks(CHECKS, method() if isinstance(method, type) else method)
