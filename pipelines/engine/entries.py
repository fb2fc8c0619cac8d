"""The format of a cache entry: a line of JSON that describes a Dataset, then the bytes of its arrays in their order.

NetCDF takes half a millisecond for each variable, which for a day's results is a tenth of the time to work them out.
Unlike a pickle, an entry holds no code, so a cache may be shared.
"""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

_ARRAY, _TEXTS = "__array__", "__texts__"


def entry_parts(dataset: xr.Dataset) -> tuple[bytes | memoryview, ...]:
    """The entry's content in pieces, which spares copying its arrays."""
    buffers = []

    def set_aside(value: object) -> dict[str, Any]:
        if not isinstance(value, np.ndarray | np.generic | bytes):
            raise TypeError(f"A Dataset in the cache holds numbers, times and text, but not {value!r}.")
        array = np.asarray(value)
        if array.dtype.kind in "OT":
            return {_TEXTS: array.ravel().tolist(), "shape": array.shape}
        buffers.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return {_ARRAY: array.dtype.str, "shape": array.shape}

    variables = [(name, each.dims, each.values, each.attrs) for name, each in dataset.variables.items()]
    header = json.dumps([variables, list(dataset.coords), dataset.attrs], default=set_aside)
    return (header.encode() + b"\n", *buffers)


def entry_dataset(content: bytes) -> xr.Dataset:
    """The inverse of `entry_parts`. Whatever follows the last array is ignored."""
    position = content.index(b"\n") + 1

    def fetch(table: dict[str, Any]) -> object:
        nonlocal position
        if _TEXTS in table:
            return np.array(table[_TEXTS], dtype=object).reshape(table["shape"])
        if _ARRAY not in table:
            return table
        array = np.frombuffer(content, table[_ARRAY], math.prod(table["shape"]), position)
        position += array.nbytes
        return array.reshape(table["shape"]).copy()[()]

    described, coordinates, attrs = json.loads(content[:position], object_hook=fetch)
    variables = {name: xr.Variable(dims, values, own) for name, dims, values, own in described}
    coords = {name: variables.pop(name) for name in coordinates}
    return xr.Dataset(variables, coords, attrs)
