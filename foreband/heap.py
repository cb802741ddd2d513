"""Give freed memory back to the operating system."""

import ctypes
import sys


def trim() -> None:
    """Release the free pages of the C heap, with glibc's `malloc_trim`.

    glibc keeps freed blocks for reuse, where neither a large array nor another thread can use them.
    With any other C library this does nothing.
    """
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
