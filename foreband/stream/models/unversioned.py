"""The members that are not in a repository: a column of forecasts, and a user's Python model."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from foreband.arrays import Floats, Integers, Singles
from foreband.inference.backend import one_line
from foreband.inference.protocol import Context, Model, ask, takes_batches
from foreband.schemas.errors import InferenceError, MemberError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.batches import Frames, ModelOutput, Observed
from foreband.stream.core.reissue import Asked

Question = Observed | Asked
Answered = tuple[list[list[ModelOutput]], list[InferenceError]]
"""The outputs for each of some batches, and the calls that failed."""

_CHUNK = 64
"""The most contexts in one call of `forecast_many`."""
_PATIENCE_SECONDS = 20.0
"""The time after which a single call counts as hung, even where there is no deadline."""
_REST = 10
"""A model that had no answer at all in time is not asked for this many times as long as it took."""


class ColumnMember:
    """A forecast that was made elsewhere, and arrives as a covariate."""

    def __init__(self, name: str, column: int, levels: int) -> None:
        self.name, self._column, self._levels = name, column, levels

    def answer(self, batches: Sequence[Question]) -> Answered:
        """Return the column's values as point forecasts. It abstains where it has none."""
        points = (batch.frames.columns[:, self._column, :, None] for batch in batches)
        return [
            [_output(self.name, each.repeat(self._levels, axis=2), batch.frames)]
            for each, batch in zip(points, batches, strict=True)
        ], []


class PythonMember:
    """A model of the user's, which is called on a thread of its own so that it can be given up on.

    `seconds` is the time that it has for a batch. The origins that it has not reached by then go
    without it. Python cannot stop a thread, so while a call hangs the model is not called again.
    """

    def __init__(
        self, name: str, model: Model, settings: ForecastSettings, seconds: float = math.inf
    ) -> None:
        self.name, self._model, self._settings, self._seconds = name, model, settings, seconds
        self._grid, self._thread, self._resumes_at = Grid(settings), threading.Thread(), 0.0

    def answer(self, batches: Sequence[Question]) -> Answered:
        """Ask the model about every origin that is wanted. This blocks, and raises nothing."""
        shape = self._settings.horizon, len(self._settings.levels)
        quantiles = [np.full((len(batch.wanted), *shape), np.nan) for batch in batches]
        wanted = [np.flatnonzero(batch.wanted) for batch in batches]
        contexts = (
            context
            for batch, origins in zip(batches, wanted, strict=True)
            for context in contexts_of(batch, origins, self._settings, self._grid)
        )
        answers, causes = self._call(contexts) if any(map(len, wanted)) else ([], [])
        lines = (whole[n] for whole, own in zip(quantiles, wanted, strict=True) for n in own)
        for line, answer in zip(lines, answers, strict=False):
            line[:] = np.sort(answer)
        outputs = [
            [_output(self.name, each, batch.frames)]
            for each, batch in zip(quantiles, batches, strict=True)
        ]
        return outputs, [MemberError(self.name, cause) for cause in causes[:1]]

    def _call(self, contexts: Iterator[Context]) -> tuple[list[Floats], list[str]]:
        """Return the answers to the first contexts that came in time, and why any others failed."""
        began = time.monotonic()
        if self._thread.is_alive() or began < self._resumes_at:
            return [], ["it is left out after a call that took too long"]
        answers, causes, abandoned = list[Floats](), list[str](), threading.Event()
        size = _CHUNK if takes_batches(self._model) else 1

        def work() -> None:
            while not abandoned.is_set() and (chunk := list(islice(contexts, size))):
                try:
                    answers.extend(ask(self._model, chunk))
                except BaseException as error:  # even sys.exit, which would end only this thread
                    named = "" if isinstance(error, InferenceError) else f"{type(error).__name__}: "
                    causes.append(named + one_line(error))
                    answers.extend([np.full(1, np.nan)] * len(chunk))

        self._thread = threading.Thread(target=work, name=f"member {self.name}", daemon=True)
        self._thread.start()
        done = -1
        while self._thread.is_alive() and done < len(answers):
            done, left = len(answers), began + self._seconds - time.monotonic()
            self._thread.join(max(min(left, _PATIENCE_SECONDS), 0))
        if not self._thread.is_alive():
            return answers, causes
        abandoned.set()
        now = time.monotonic()
        self._resumes_at = now + _REST * (now - began) * (not answers)
        return answers[:], [f"it had not finished after {now - began:.3g} s"]


def contexts_of(
    batch: Question, origins: Integers, settings: ForecastSettings, grid: Grid
) -> Iterator[Context]:
    """Yield the context of each of a batch's `origins`, from its standardised model inputs."""
    frames, windows = batch.frames, batch.inputs["window"]
    steps = np.arange(1 - windows.shape[2], 1 + settings.horizon)
    for n in origins.tolist():
        covariates = {}
        for column, name in enumerate(settings.covariates):
            values, is_given = batch.inputs["covariates"][n, column]
            covariates[name] = np.where(is_given, values.astype(np.float64), np.nan)
        yield Context(
            series=frames.names[frames.rows[n]],
            history=frames.centre[n] + frames.scale[n] * windows[n, 0].astype(np.float64),
            observed=windows[n, 1] > 0,
            covariates=covariates,
            levels=settings.levels,
            milliseconds=grid.label(frames.slot[n] + steps),
            timezone=settings.timezone,
        )


def _output(name: str, quantiles: Floats, frames: Frames) -> ModelOutput:
    """Standardise forecasts [origins, horizon, levels] that are in the series' units."""
    with np.errstate(over="ignore"):  # an overflow gives infinity, which the core refuses
        standardised: Singles = (
            (quantiles - frames.centre[:, None, None]) / frames.scale[:, None, None]
        ).astype(np.float32)
    return ModelOutput(f"{name}:0", standardised)
