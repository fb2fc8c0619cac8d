"""Datasets as the bytes of a NetCDF file, and back."""

import tempfile
from pathlib import Path

import xarray as xr
from xarray.backends import NetCDF4DataStore, StoreBackendEntrypoint

# The C library crashes if two threads are inside it. This is the lock that xarray takes for the user's own files.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


def netcdf_bytes(dataset: xr.Dataset) -> memoryview:
    return _write(dataset, "dataset", memory=dataset.nbytes)


def editable_netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """By way of a temporary file, since one made in memory cannot be added to and sorts its variables by name."""
    try:
        with tempfile.TemporaryDirectory(prefix="skerry-") as folder:
            _write(dataset, path := Path(folder, "dataset.nc"))
            return path.read_bytes()
    except (OSError, RuntimeError):  # Without room for temporary files, the same data are still written.
        return bytes(netcdf_bytes(dataset))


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


def netcdf_dataset(content: bytes | memoryview) -> xr.Dataset:
    import netCDF4

    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset("dataset", memory=content) as file:
        # The engine's name in place of its class would make xarray search all installed packages for plug-ins.
        store = NetCDF4DataStore(file, lock=False)
        dataset = xr.open_dataset(store, engine=StoreBackendEntrypoint, decode_timedelta=False).load()
        dataset.set_close(None)  # The store would take the lock again.
        return dataset.drop_encoding()
