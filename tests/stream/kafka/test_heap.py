import gc
import weakref

from foreband.stream.kafka import heap


class Knot:
    def __init__(self):
        self.itself = self


def test_what_only_a_cycle_holds_is_freed_however_seldom_the_collector_runs():
    usual = gc.get_threshold()
    try:
        heap.raise_gc_threshold()
        gc.collect()
        knot = weakref.ref(Knot())
        batch = [[] for _ in range(10_000)]
        assert batch and knot() is not None
        heap.release_memory()
        assert knot() is None

        kept = Knot()
        heap.release_memory()
        knot, kept = weakref.ref(kept), None
        heap.release_memory()
        assert knot() is None
    finally:
        gc.unfreeze()
        gc.set_threshold(*usual)
