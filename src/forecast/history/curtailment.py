"""The signs of curtailment in a log that has no column to mark it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WINDOW = 4


def follows_load(renewable: np.ndarray, load: np.ndarray) -> np.ndarray:
    """The steps in which wind or sun rise and fall with the load, which they do only when they are held to it.

    Their difference, which is losses or a generator at its minimum, is then much steadier than the load itself.
    """
    following = np.zeros(len(load), dtype=bool)
    if len(load) < _WINDOW:
        return following
    rest, demand, output = (
        sliding_window_view(values, _WINDOW).T.copy() for values in (load - renewable, load, renewable)
    )
    steady = (np.ptp(rest, axis=0) < 0.15 * np.ptp(demand, axis=0)) & (output > 0.1 * demand).all(axis=0)
    # A load and a sun that both just rise through the morning can match by chance. Turning together, they cannot.
    moves = np.diff(demand, axis=0)
    steady &= ((moves > 0).any(axis=0) & (moves < 0).any(axis=0)) | (np.abs(rest) < 0.02 * demand).all(axis=0)
    for shift in range(_WINDOW):
        following[shift : shift + len(steady)] |= steady
    return following
