"""Power sharing by saturating droop."""

import numpy as np


def share(setpoint: np.ndarray, gain: np.ndarray, lowest: np.ndarray, highest: np.ndarray, demand: float) -> np.ndarray:
    """Powers `sat(lowest, setpoint + gain * rho, highest)` whose sum is nearest to the demand.

    The sum rises with `rho` and is straight between the points at which units saturate, so it is inverted exactly.
    """
    moving = gain > 0
    if not moving.any():
        return np.clip(setpoint, lowest, highest)
    corners = np.sort(((np.stack([lowest, highest]) - setpoint)[:, moving] / gain[moving]).ravel())
    totals = np.clip(setpoint + corners[:, None] * gain, lowest, highest).sum(axis=1)
    return np.clip(setpoint + gain * np.interp(demand, totals, corners), lowest, highest)
