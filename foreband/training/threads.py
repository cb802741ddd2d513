"""Control of PyTorch's thread pool during training."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit PyTorch to one thread within a block or a decorated function.

    This makes results the same on any number of cores. It is also far faster on a busy machine,
    where the threads of a pool spin while they wait for each other.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
