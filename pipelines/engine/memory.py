"""How a process of ours treats memory. A library must leave that alone, so only commands and their workers ask."""

import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def spare_memory_work() -> None:
    # Importing the libraries makes half a million objects that live to the end. Searching them for garbage at the
    # usual rate takes a fifth of a short command's time.
    gc.set_threshold(100_000)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # glibc would hand each day's fans back to the system, and fresh pages take longer to get than to fill.
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)
