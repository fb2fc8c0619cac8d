"""Keep two libraries from loading parts of dask and SciPy that the service never uses.

xarray and Pyomo each load them on sight, and have no setting against it. Together that is about 55 MB. Each function
here hides those modules while its library takes that one look, and then leaves `sys.modules` as it found it. So they
can be imported as usual afterwards. Call them only as a process starts, before another thread can be importing.
"""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType

import numpy as np
import xarray as xr

UNUSED_OF_SCIPY = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def start_xarray_without_dask_arrays() -> None:
    """At its first array, xarray imports `dask.array` to see whether that is one of dask's.

    It remembers that it found none, which changes how it prints such arrays and masks them. So this is not for a
    process in which plug-ins compute.
    """
    with _in_place_of({"dask.array": None}):  # Python takes None for a module that is not installed.
        xr.Variable("time", np.zeros(1))


def start_pyomo_without_statistics() -> None:
    """Pyomo imports these parts of SciPy so that its users need not. It keeps no reference to them."""
    import_module("scipy")
    # A Pyomo that does take something from them fails here, and is imported in the usual way when it is needed.
    with suppress(ImportError, AttributeError), _in_place_of({name: ModuleType(name) for name in UNUSED_OF_SCIPY}):
        import_module("pyomo.common.dependencies")


@contextmanager
def _in_place_of(modules: Mapping[str, ModuleType | None]) -> Iterator[None]:
    """Meanwhile an import finds these, unless the real one is loaded already."""
    absent = {name: module for name, module in modules.items() if name not in sys.modules}
    sys.modules.update(absent)  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
