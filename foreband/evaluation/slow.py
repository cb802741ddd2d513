"""Says beforehand how long the slow members of a file command will take."""

import logging
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np

from foreband.evaluation.members import Source
from foreband.evaluation.replay.feed import asked_from
from foreband.inference import Backend, ModelVersion
from foreband.inference.pretrained_inputs import graph_inputs, made_up, trimmed
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.slow.members import run_in
from foreband.training.data.history import History

log = logging.getLogger(__name__)


def announce(
    history: History, models: Iterable[Source], backend: Backend, tested_from: int | None = None
) -> None:
    """Log the number of requests to each pretrained one of `models`, and the time for them all.

    That is extrapolated from one made-up request of the usual size. A model is listed once for
    each replay that it is in. It stays loaded in `backend`. See `Feed` for `tested_from`.
    """
    slow = Counter(m for m in models if isinstance(m, ModelVersion) and m.manifest.pretrained)
    if not slow:
        return
    settings, steps = history.settings, history.steps()
    age = steps.groupby("series").cumcount()
    if tested_from is None:  # as `asked_from` does, without making the steps again
        first = steps.groupby("series")["slot"].transform("max") - run_in(settings)
    else:
        first = steps["series"].map(asked_from(history, tested_from))
    is_asked = steps["slot"] >= first
    gates = len(settings.gate) * milliseconds(settings.step) / DAY
    requests = int(is_asked.sum() * (1 / settings.slow_every + gates))
    if not requests:
        return
    length = int(np.minimum(age[is_asked] + 1, settings.slow_context).mean())
    shape = 1 + len(settings.covariates), length, settings.horizon + settings.slow_every
    for model, replays in slow.items():
        limits = model.manifest.pretrained
        assert limits
        inputs = graph_inputs([trimmed(limits, *made_up(1, *shape)[0])])
        backend.load(model)
        began = time.perf_counter()
        backend.infer(model, inputs)
        seconds = replays * requests * (time.perf_counter() - began)
        log.warning(
            "%s will be asked about %s times, which takes about %s on one core; a larger "
            "--ask-every or a smaller --context takes less",
            *(model.name, f"{replays * requests:,}", _in_words(seconds)),
        )


def _in_words(seconds: float) -> str:
    """Round a duration to a unit that suits it.

    >>> _in_words(0.2), _in_words(400), _in_words(36_000)
    ('2 seconds', '7 minutes', '10 hours')
    """
    for size, unit in (3600, "hours"), (60, "minutes"):
        if seconds >= 2 * size:
            return f"{round(seconds / size):,} {unit}"
    return f"{max(round(seconds), 2)} seconds"
