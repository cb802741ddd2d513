"""Splitting the training rows into blocks of time, for out-of-sample scores within them."""

import numpy as np

from foreband.arrays import Integers
from foreband.training.recipes.task import Task

_LEAST_BLOCK = 8
"""The fewest rows in a block."""


def disjoint_blocks(task: Task, most: int) -> list[Integers]:
    """Split `task.train` by time into at most `most` blocks with no target in common.

    Rows at the end of a block whose targets overlap the next block's are dropped. A short history
    gets fewer blocks, down to a single one that holds every row.
    """
    slots, horizon = task.examples.slot[task.train], task.examples.settings.horizon
    for count in range(min(most, len(slots) // _LEAST_BLOCK), 1, -1):
        starts = slots[np.arange(count) * len(slots) // count]
        ends = [*(starts[1:] - horizon), slots[-1]]
        blocks = [
            task.train[(slots >= start) & (slots <= end)]
            for start, end in zip(starts, ends, strict=True)
        ]
        if min(map(len, blocks)) >= _LEAST_BLOCK:
            return blocks
    return [task.train]
