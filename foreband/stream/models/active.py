"""The model versions that answer for each group: a champion that serves, and one in shadow."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from foreband.arrays import Singles
from foreband.inference import Backend, ModelVersion, Repository
from foreband.inference.decomposers import compensator_of, prepare, prepared_shapes
from foreband.schemas.errors import InferenceError, ModelError, SettingsError
from foreband.schemas.forecast_settings import FIXED_BY_MODEL, ForecastSettings
from foreband.schemas.messages import to_milliseconds
from foreband.stream.core.batches import ModelOutput, Observed
from foreband.stream.core.correction.residual_history import KEPT, ErrorForecaster
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.reissue import Asked
from foreband.stream.shard import Batch

log = logging.getLogger(__name__)


def model_key(model: ModelVersion) -> str:
    """Return the name under which the core keeps what it learns about a version."""
    return f"{model.name}:{model.version}"


def learnt_until(model: ModelVersion) -> int | None:
    """Return the newest time in a version's training data, in milliseconds, if it is known."""
    with suppress(ValueError):
        time = datetime.fromisoformat(model.manifest.data_to)
        return to_milliseconds(time if time.tzinfo else time.replace(tzinfo=UTC))
    return None


@dataclass(frozen=True)
class ActiveModels:
    """The model versions that answer for one group, and the backend that runs them.

    The champion's forecasts are published. The challenger runs in shadow, and is only scored. The
    object is replaced whole when either changes, so a batch never sees half a change.
    """

    settings: ForecastSettings
    backend: Backend
    champion: ModelVersion | None = None
    challenger: ModelVersion | None = None
    is_compared: bool = True
    """True while the promotion test still needs the two versions' paired losses."""
    seconds: float = math.inf
    """The time that a model's decomposers may take for a batch. The fallback takes what is left."""

    @classmethod
    def newest(
        cls, settings: ForecastSettings, backend: Backend, repository: Repository | None
    ) -> "ActiveModels":
        """Take the newest version that is fit to serve as the champion, if there is one."""
        active = cls(settings, backend)
        if repository is not None:
            for version in reversed(repository.versions(settings.model)):
                try:
                    return cls(settings, backend, active.vet(repository, version))
                except ModelError as error:
                    log.warning("refused a model version: %s", error)
        return active

    @property
    def models(self) -> list[ModelVersion]:
        """The champion and the challenger, as far as they exist."""
        return [model for model in (self.champion, self.challenger) if model]

    def vet(self, repository: Repository, version: int) -> ModelVersion:
        """Open and load a version. Raises ModelError if it is corrupt or made for other settings.

        If Triton is down or refuses the version, it is still returned, and answers once Triton has
        loaded it. After an UnavailableError the version may be sound, so vet it again later.
        """
        model = repository.open(self.settings.model, version)
        try:
            fixed = {name: getattr(self.settings, name) for name in FIXED_BY_MODEL}
            self.settings.changed(**fixed).for_model(model.manifest)
        except SettingsError as error:
            raise ModelError(f"version {version}: {error}") from None
        shapes = Forecaster(self.settings).input_shapes
        try:
            shapes |= prepared_shapes(model.manifest.prepare, shapes)
            if error_forecaster := _compensator(model):
                # This compiles it before a batch waits on it.
                error_forecaster(np.sin(np.arange(float(KEPT))), 1)
        except ModelError as error:
            raise type(error)(f"{model}: {error}") from None
        if not model.manifest.inputs.items() <= shapes.items():
            raise ModelError(f"{model} takes inputs that this release does not make")
        try:
            self.backend.load(model)
        except InferenceError as error:
            log.warning("%s is not loaded yet: %s", model, error)
        return model

    def answer(
        self, batches: Sequence[Observed | Asked]
    ) -> tuple[list[list[ModelOutput]], list[InferenceError]]:
        """Ask each model once for all the batches. Returns the answers for each, and the failures.

        This blocks. A model that fails answers NaN, so that the core falls back.
        """
        if not self.models or not batches:
            return [[] for _ in batches], []
        wanted = np.concatenate([batch.wanted for batch in batches])
        inputs = {
            name: _joined([batch.inputs[name] for batch in batches], wanted)
            for name in batches[0].inputs
        }
        cuts = np.cumsum([len(batch.wanted) for batch in batches])[:-1]
        answers: list[list[ModelOutput]] = [[] for _ in batches]
        failures: list[InferenceError] = []
        for model in self.models:
            shape = (len(wanted), self.settings.horizon, len(self.settings.levels))
            quantiles = np.full(shape, np.nan, np.float32)
            try:
                if wanted.any():
                    prepared = self._prepare(model, inputs, failures)
                    quantiles[wanted] = self._at_our_levels(
                        model, self.backend.infer(model, inputs | prepared)
                    )
            except InferenceError as error:
                failures.append(error)
            whole = ModelOutput(
                model_key(model),
                quantiles,
                serves=model is self.champion,
                calibration=model.manifest.calibration,
                combination=model.manifest.combination,
                learnt_until=learnt_until(model),
                error_forecaster=_compensator(model),
            )
            for collected, part in zip(answers, np.split(quantiles, cuts), strict=True):
                collected.append(whole._replace(quantiles=part))
        return answers, failures

    def _prepare(
        self, model: ModelVersion, inputs: dict[str, Singles], failures: list[InferenceError]
    ) -> dict[str, Singles]:
        deadline = time.monotonic() + self.seconds
        prepared = prepare(model.manifest.prepare, inputs, deadline)
        if time.monotonic() > deadline and any(np.isnan(x[-1]).any() for x in prepared.values()):
            failures.append(
                InferenceError(f"{model} could not prepare a whole batch in {self.seconds:g} s")
            )
        return prepared

    def _at_our_levels(self, model: ModelVersion, quantiles: Singles) -> Singles:
        """Interpolate a model's quantiles at the settings' levels, linearly in the logit."""
        if model.manifest.levels == self.settings.levels:
            return quantiles
        theirs, ours = (
            np.log(p / (1 - p))
            for p in map(np.array, (model.manifest.levels, self.settings.levels))
        )
        left = np.clip(np.searchsorted(theirs, ours) - 1, 0, len(theirs) - 2)
        share = ((ours - theirs[left]) / (theirs[left + 1] - theirs[left])).astype(np.float32)
        return np.asarray(quantiles[..., left] * (1 - share) + quantiles[..., left + 1] * share)


def answer_batches(
    active_models: Mapping[str, ActiveModels], batches: Sequence[Batch]
) -> tuple[list[dict[str, list[ModelOutput]]], list[tuple[str, InferenceError]]]:
    """Call each group's models once for all the batches of some shards.

    Returns each batch's answers by group, and the calls that failed, each with its group.
    """
    answers: list[dict[str, list[ModelOutput]]] = [{} for _ in batches]
    failures: list[tuple[str, InferenceError]] = []
    for group, active in active_models.items():
        asking = [i for i, batch in enumerate(batches) if group in batch.questions]
        answered, failed = active.answer([batches[i].questions[group] for i in asking])
        failures += [(group, error) for error in failed]
        for i, answer in zip(asking, answered, strict=True):
            answers[i][group] = answer
    return answers, failures


def _compensator(model: ModelVersion) -> ErrorForecaster | None:
    return compensator_of(named) if (named := model.manifest.compensator) else None


def _joined(parts: Sequence[Singles], wanted: np.ndarray) -> Singles:
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return whole if wanted.all() else whole[wanted]
