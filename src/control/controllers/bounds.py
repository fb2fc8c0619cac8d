"""The bounds that the robust controllers guard against."""

import numpy as np

from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.settings import ControlSettings
from control.signals import Outlook
from scenarios import envelope


def worst_and_best(
    grid: Microgrid, settings: ControlSettings, outlook: Outlook, leads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Most load with least renewable power, and the reverse: each (lead, series)."""
    if outlook.bounds is None:
        lower, upper = envelope(outlook.fan[:, :leads], settings.interval)
        for name, (below, above) in settings.error_bounds.items():
            column = grid.series.index(name)
            mean = outlook.fan[:, :leads, column].mean(axis=0)
            lower[:, column], upper[:, column] = np.maximum(mean - below, np.minimum(mean, 0)), mean + above
    else:
        lower, upper = (np.asarray(bound, dtype=float)[:leads] for bound in outlook.bounds)
        if lower.shape != upper.shape or lower.shape[1:] != (len(grid.series),) or not (lower <= upper).all():
            raise ControlError("bounds must be two arrays (lead, series), the first nowhere above the second")
    is_load = grid.net_load_signs > 0
    return np.where(is_load, upper, lower), np.where(is_load, lower, upper)
