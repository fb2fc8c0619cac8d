"""Fans as they travel between stages and lie in the cache: 16 bits a value, a quarter of their size as floats.

    power = lowest + level / 65535 * (highest - lowest)

`lowest` and `highest` are those of one origin, lead and series. So a value is off by less than 1e-5 of that lead's
range, zero and the rating stay exact, and a fan still depends on neither its block nor its length.
"""

import numpy as np
import xarray as xr

_TOP = np.iinfo(np.uint16).max
BYTES_PER_VALUE = 2


def packed(fans: xr.Dataset) -> xr.Dataset:
    """The result of `draw_fans` with `level`, `lowest` and `highest` in place of `power`."""
    power = fans["power"].values
    lowest, highest = power.min(axis=1), power.max(axis=1)
    scale, level = _TOP / np.maximum(highest - lowest, 1e-300), np.empty(power.shape, dtype=np.uint16)
    for origin, fan in enumerate(power):  # one at a time stays in the processor's cache
        level[origin] = (fan - lowest[origin]) * scale[origin] + 0.5
    bounds = fans["point"].dims
    return fans.drop_vars("power").assign(
        level=(fans["power"].dims, level), lowest=(bounds, lowest), highest=(bounds, highest)
    )


def paths_of(fans: xr.Dataset) -> np.ndarray:
    """The power (origin, path, lead, series) of packed fans."""
    level, lowest, highest = (fans.variables[name].values for name in ("level", "lowest", "highest"))
    # Rounded up, so that the top level reaches `highest` and is cut to it.
    size, power = (highest - lowest) * (1 + 1e-12) / _TOP, np.empty(level.shape)
    for origin, fan in enumerate(power):
        np.multiply(level[origin], size[origin], out=fan)
        fan += lowest[origin]
        np.minimum(fan, highest[origin], out=fan)
    return power
