"""Returning the memory that has been freed."""

import ctypes
import sys


def trim() -> None:
    """glibc would keep it, and neither a large array nor another thread could use it."""
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
