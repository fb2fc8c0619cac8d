"""Datasets as the bytes of a NetCDF file."""

import tempfile
from pathlib import Path

import xarray as xr
from xarray.backends import NetCDF4DataStore

# The C library crashes if two threads are inside it. This is the lock that xarray takes for the user's own files.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


def editable_netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """By way of a temporary file, since one made in memory cannot be added to and sorts its variables by name."""
    try:
        with tempfile.TemporaryDirectory(prefix="skerry-") as folder:
            _write(dataset, path := Path(folder, "dataset.nc"))
            return path.read_bytes()
    except (OSError, RuntimeError):  # Without room for temporary files, the same data are still written.
        return bytes(_write(dataset, "dataset", memory=dataset.nbytes))


def _write(dataset: xr.Dataset, path: str | Path, memory: int | None = None) -> memoryview:
    import netCDF4  # The service's lasting processes never need its 17 MB.

    dataset = dataset.drop_encoding().compute()
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "w", memory=memory)
        try:
            # `to_netcdf` would import dask.distributed to choose a lock, which costs `plan` a tenth of its time.
            dataset.dump_to_store(NetCDF4DataStore(file, mode="w", lock=False))
        finally:
            content = file.close()
        return content
