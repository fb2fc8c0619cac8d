"""Errors that mean bad input rather than a fault of the program."""

import numpy as np
from numpy.typing import ArrayLike


class ScenarioError(ValueError):
    """A fan or a tree is not what it must be."""


def checked_fan(fan: ArrayLike) -> np.ndarray:
    paths = np.asarray(fan, dtype=float)
    if paths.ndim != 3 or 0 in paths.shape:
        raise ScenarioError(f"a fan has the dimensions (path, lead, series), but this one has the shape {paths.shape}")
    if not np.isfinite(paths).all():
        raise ScenarioError("the fan holds values that are not finite")
    return paths
