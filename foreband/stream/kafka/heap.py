"""Keeping a worker's heap cheap to collect, and no larger than its series need."""

import gc

from foreband.heap import trim

_YOUNG_OBJECTS = 50_000


def collect_seldom() -> None:
    """A batch makes tens of thousands of objects, and frees them all without the collector.

    At Python's own threshold they would set off a walk of the whole heap every few batches.
    """
    gc.set_threshold(_YOUNG_OBJECTS)


def give_back() -> None:
    """Return what a restore has freed to the system. glibc would keep it for good.

    What is left is set aside until the next call, so that no batch waits on a walk through it.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    trim()
