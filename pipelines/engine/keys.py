"""Digests of data and settings that are the same in every process and on every machine."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from datetime import date, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BaseModel


def digest(*values: object) -> str:
    """A digest of the values' content. Order counts, also in mappings, because it is the order of the units."""
    hashed = hashlib.sha256()
    for chunk in _chunks(values):
        hashed.update(len(chunk).to_bytes(8))
        hashed.update(chunk)
    return hashed.hexdigest()[:32]


def _chunks(value: object) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = np.asarray(value)
    if value is None or isinstance(value, bool | int | float | str | bytes):
        yield repr(value).encode()
    elif isinstance(value, date | time | timedelta):
        yield f"time {value}".encode()
    elif isinstance(value, np.ndarray):
        yield from _array_chunks(value)
    elif isinstance(value, pd.Index):
        yield from _array_chunks(value.values)
    elif isinstance(value, xr.DataArray):
        yield from _chunks(value.to_dataset(name="values"))
    elif isinstance(value, xr.Dataset):
        variables = sorted(value.variables.items(), key=lambda item: str(item[0]))
        yield from _chunks([(name, variable.dims, variable.values) for name, variable in variables])
    elif isinstance(value, BaseModel):
        yield from _chunks((type(value).__name__, dict(value)))
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.compare}
        yield from _chunks((type(value).__name__, fields))
    elif isinstance(value, Mapping | list | tuple):
        yield f"sequence of {len(value)}".encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _chunks(item)
    elif hasattr(value, "to_dataset"):
        yield from _chunks((type(value).__name__, value.to_dataset()))
    else:
        raise TypeError(f"A {type(value).__name__} has no stable digest, so it cannot be an input of a cached task.")


def _array_chunks(array: np.ndarray) -> Iterator[bytes]:
    if array.dtype.kind in "OUT":
        yield from _chunks(array.tolist())
        return
    if array.dtype.kind == "f":
        # NaN has many bit patterns.
        array = np.where(np.isnan(array), np.nan, array)
    elif array.dtype.kind == "M":
        array = array.astype("datetime64[ns]")
    yield f"{array.dtype.str} {array.shape}".encode()
    yield array.tobytes()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
