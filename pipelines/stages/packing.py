"""Fans as they travel between stages and lie in the cache: 16 bits a value, a quarter of their size as floats.

    power = lowest + level / 65535 * (highest - lowest)

`lowest` and `highest` are those of one origin, lead and series. So a value is off by less than 1e-5 of that lead's
range, zero and the rating stay exact, and a fan still depends on neither its block nor its length.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from forecast.compiled import compiled

_TOP = 65535
BYTES_PER_VALUE = 2


def packed(fans: xr.Dataset) -> xr.Dataset:
    """The result of `draw_fans` with `level`, `lowest` and `highest` in place of `power`."""
    power = fans["power"].values
    level, *limits = _quantised(np.ascontiguousarray(power).reshape(*power.shape[:2], -1))
    level, (lowest, highest) = level.reshape(power.shape), (each.reshape(fans["point"].shape) for each in limits)
    bounds = fans["point"].dims
    return fans.drop_vars("power").assign(
        level=(fans["power"].dims, level), lowest=(bounds, lowest), highest=(bounds, highest)
    )


@compiled
def _quantised(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values (origin, path, column): their levels, and the lowest and highest (origin, column)."""
    level, lowest, highest = np.empty(power.shape, dtype=np.uint16), power[:, 0].copy(), power[:, 0].copy()
    for origin in range(len(power)):
        fan, low, high = power[origin], lowest[origin], highest[origin]
        for path in range(len(fan)):
            for column in range(len(low)):
                low[column], high[column] = min(low[column], fan[path, column]), max(high[column], fan[path, column])
        scale = _TOP / np.maximum(high - low, 1e-300)
        for path in range(len(fan)):
            for column in range(len(low)):
                level[origin, path, column] = np.int32((fan[path, column] - low[column]) * scale[column] + 0.5)
    return level, lowest, highest


def paths_of(fans: xr.Dataset) -> np.ndarray:
    """The power (origin, path, lead, series) of packed fans."""
    return np.array(list(each_fan(fans)))


def each_fan(fans: xr.Dataset) -> Iterator[np.ndarray]:
    """The power (path, lead, series) of one origin at a time, which is used while it is in the processor's cache."""
    arrays = (fans.variables[name].values for name in ("level", "lowest", "highest"))
    for level, lowest, highest in zip(*arrays, strict=True):
        columns = np.ascontiguousarray(level).reshape(len(level), -1)
        yield _restored(columns, lowest.ravel(), highest.ravel()).reshape(level.shape)


@compiled
def _restored(level: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    # Rounded up, so that the top level reaches `highest` and is cut to it.
    size, power = (highest - lowest) * (1 + 1e-12) / _TOP, np.empty(level.shape)
    for path in range(len(level)):
        for column in range(len(size)):
            power[path, column] = min(level[path, column] * size[column] + lowest[column], highest[column])
    return power
