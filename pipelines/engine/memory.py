"""How a process of ours treats memory. A library must leave that alone, so only commands and their workers ask."""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def favour_speed() -> None:
    """For a process that ends soon.

    Importing the libraries makes half a million objects that live to the end, and searching them for garbage at the
    usual rate takes a fifth of a short command's time. And fresh pages for each day's fans take longer to get than to
    fill.
    """
    gc.set_threshold(100_000)
    _keep_freed(largest_block=2**25, total=2**27)


def favour_level_memory() -> None:
    """For a process that stays up: large arrays go straight back to the system, and leave no holes in the heap."""
    gc.set_threshold(2000)
    _keep_freed(largest_block=2**21, total=2**24)


def share_one_heap() -> None:
    """Otherwise each thread gets a heap of its own, whose holes no other can fill. Call it before threads start."""
    _set_option(_M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    """Give the holes in the heap back to the system. Only glibc offers this."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _keep_freed(largest_block: int, total: int) -> None:
    _set_option(_M_MMAP_THRESHOLD, largest_block)
    _set_option(_M_TRIM_THRESHOLD, total)


def _set_option(option: int, value: int) -> None:
    """Only glibc offers this."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(option, value)
