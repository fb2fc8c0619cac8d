"""Keep the service's two lasting processes small. A library that is left out can still be imported later."""

import ctypes
import pickle
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from io import BytesIO
from types import ModuleType
from typing import IO, Any

import numpy as np
import xarray as xr


class Shelved:
    """An object that this process only hands on, kept in a nameless file. It arrives in another process as itself."""

    def __init__(self, content: object) -> None:
        self._file: IO[bytes] = BytesIO(pickle.dumps(content, pickle.HIGHEST_PROTOCOL))
        with suppress(OSError), ExitStack() as stack:  # Without room on the disk, it stays in memory.
            on_disk = stack.enter_context(tempfile.TemporaryFile())
            on_disk.write(self._bytes())
            on_disk.flush()
            weakref.finalize(self, stack.pop_all().close)
            self._file = on_disk

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._bytes(),)

    def _bytes(self) -> bytes:
        self._file.seek(0)
        return self._file.read()


def spare_dask() -> None:
    """xarray loads 20 MB of dask and SciPy to find that an array is not one of dask's. It looks only once."""
    with _standing_in({"dask.array": None}):
        array = xr.DataArray(np.zeros(2), {"time": np.arange(2).astype("M8[ns]")})
        xr.Dataset({"value": array.where(array.notnull())}).compute().sel(time=array["time"][0]).mean()


def spare_scipy_statistics() -> None:
    """Pyomo loads 45 MB of SciPy that it only may need."""
    import_module("scipy")
    with _standing_in({name: ModuleType(name) for name in ("scipy.stats", "scipy.integrate", "scipy.spatial")}):
        import_module("pyomo.common.dependencies")


def return_freed_memory() -> None:
    """Only glibc offers this."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def _standing_in(modules: dict[str, ModuleType | None]) -> Iterator[None]:
    absent = {name: module for name, module in modules.items() if name not in sys.modules}
    sys.modules.update(absent)  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
