"""Tuning of the garbage collector, to keep a worker's pauses short and its memory small."""

import gc

from foreband.heap import trim

_YOUNG_OBJECTS = 50_000


def raise_gc_threshold() -> None:
    """Raise the garbage collector's threshold for young objects.

    A batch makes tens of thousands of objects, and reference counting frees them all. At Python's
    default threshold, they would trigger a full collection every few batches.
    """
    gc.set_threshold(_YOUNG_OBJECTS)


def release_memory() -> None:
    """Collect garbage after a restore, and return the freed memory, which glibc would keep.

    The surviving objects are frozen (`gc.freeze`) until the next call, so that no batch waits for
    the collector to walk through them.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    trim()
