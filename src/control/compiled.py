"""Compile a function with numba when it is first called, and keep the machine code wherever there is a place for it."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, partial, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

ROOM_BYTES = 20e6
_INTERPRETED = ContextVar("interpreted", default=False)


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` with its cache, as `@compiled` or `@compiled(allocates=True)`.

    A function that makes arrays must say so if compiled code calls it. The others are spared the counting of
    references, which would take most of their time. A call copies each tuple of arrays that it is given, so a function
    that takes large ones in an inner loop has `forceinline=True`. Avoid `:=`, which trips numba.
    """
    return partial(compiled, **options) if function is None else _Kernel(function, **options)


@contextmanager
def interpreted() -> Iterator[None]:
    """Run this thread's kernels as plain Python.

    That is hundreds of times slower, but is ready at once and spares the 130 MB of loading numba.
    """
    token = _INTERPRETED.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _INTERPRETED.reset(token)


def _with_named_fields(argument: Any) -> Any:
    """Compiled code reads the fields of records as attributes."""
    if type(argument) is np.ndarray and argument.dtype.names:
        return argument.view(np.recarray)
    if type(argument) is np.void:
        return np.asarray(argument).view(np.recarray)[()]
    if isinstance(argument, tuple) and hasattr(argument, "_make"):
        return argument._make(map(_with_named_fields, argument))
    return argument


class _Kernel:
    """Stands for a compiled function, so that importing its module does not import numba."""

    def __init__(self, function: Callable[..., Any], allocates: bool = False, **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._allocates, self._options = function, allocates, {"error_model": "numpy", **options}
        self._source = _source(function.__code__.co_filename) + _source(__file__)

    def __call__(self, *arguments: Any) -> Any:
        if _INTERPRETED.get():
            return self._function(*map(_with_named_fields, arguments))
        return self._for_python(*arguments)

    @cached_property
    def _callees(self) -> dict[str, "_Kernel"]:
        named = {name: self._function.__globals__.get(name) for name in self._function.__code__.co_names}
        return {name: value for name, value in named.items() if isinstance(value, _Kernel)}

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self._source + b"".join(callee._digest for callee in self._callees.values())).digest()

    def _linked(self) -> FunctionType:
        """A copy of the function that calls compiled code."""
        function = self._function
        scope = function.__globals__ | {name: callee._for_kernels for name, callee in self._callees.items()}
        linked = FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
        # numba's cache looks at the function's own file alone. The name makes it see the files of its callees too.
        linked.__qualname__ = f"{function.__name__}_{self._digest.hex()[:10]}"
        return linked

    @cached_property
    def _for_kernels(self) -> Any:
        """Without the wrapper that Python would need, which takes longest to compile."""
        from numba.extending import register_jitable

        return register_jitable(_nrt=self._allocates, **self._options)(self._linked())

    @cached_property
    def _for_python(self) -> Any:
        return _jit(self._linked(), {"no_cfunc_wrapper": True, **self._options})


@cache
def _source(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes() if Path(path).is_file() else b"").digest()


def _jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """numba stores beside the source or in the user's cache folder. It raises if it can write to neither, or if the
    disk is full. The function is then compiled anew in each process.
    """
    from numba import njit

    try:
        kernel = njit(cache=True, **options)(function)
        # With NUMBA_DISABLE_JIT, the function comes back as it is.
        if kernel is function or shutil.disk_usage(kernel.stats.cache_path).free > ROOM_BYTES:
            return kernel
    except (RuntimeError, OSError):
        pass
    _say_once()
    return njit(**options)(function)


@cache
def _say_once() -> None:
    logging.getLogger(__name__).warning(
        "Note: Compiled code cannot be stored, so each start takes longer. Set NUMBA_CACHE_DIR to a folder with room "
        "that you can write to."
    )


@compiled
def copy_into(source: np.ndarray, target: np.ndarray) -> None:
    """As `target[:] = source`, which takes seconds to compile."""
    for place in range(len(target)):
        target[place] = source[place]
