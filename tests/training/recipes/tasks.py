"""A task on a planted signal, for trying one part alone."""

import functools

import numpy as np

from foreband.training.examples import Examples
from foreband.training.recipes.task import Task
from foreband.training.recipes.view import Inputs, View
from tests.frames import history


@functools.cache
def _examples(signal, rows, horizon):
    frame = signal(np.random.default_rng(0), rows)
    return Examples.of(history(frame, horizon=horizon, past=tuple(frame.columns[1:])))


def task_on(signal, rows=700, horizon=2, **inputs):
    examples = _examples(signal, rows, horizon)
    return Task(examples, View(examples, Inputs(**inputs)), *Task.rows(examples))
