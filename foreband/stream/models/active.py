"""The models that answer for each group: a champion, a challenger in shadow, and any members."""

import logging
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import compress

import numpy as np

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.inference import Backend, ModelVersion, Repository
from foreband.inference.decomposers import compensator_of, prepare, prepared_shapes
from foreband.inference.plugins import load_model
from foreband.inference.protocol import Model
from foreband.inference.repository import UnavailableError
from foreband.inference.response_inputs import response_shapes
from foreband.quantiles import at_levels
from foreband.schemas.errors import InferenceError, MemberError, ModelError, SettingsError
from foreband.schemas.forecast_settings import FIXED_BY_MODEL, ForecastSettings
from foreband.schemas.holiday_calendar import has_changed
from foreband.schemas.members import column_of, is_pretrained, is_unversioned, version_of
from foreband.schemas.messages import to_milliseconds
from foreband.stream.core.batches import ModelOutput
from foreband.stream.core.ensemble.residual_history import KEPT, ErrorForecaster
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.core.slow.members import Exchange, Request
from foreband.stream.models.request_queue import RequestQueue
from foreband.stream.models.response_inputs import response_inputs
from foreband.stream.models.slow import answers_to, slow_output
from foreband.stream.models.unversioned import Answered, ColumnMember, PythonMember, Question
from foreband.stream.shard import Batch

log = logging.getLogger(__name__)


def learnt_until(model: ModelVersion) -> int | None:
    """Return the newest time in a version's training data, in milliseconds, if it is known."""
    with suppress(ValueError):
        time = datetime.fromisoformat(model.manifest.data_to)
        return to_milliseconds(time if time.tzinfo else time.replace(tzinfo=UTC))
    return None


@dataclass(frozen=True)
class ActiveModels:
    """The models that answer for one group, and the backend that runs their versions.

    The champion's forecasts are published. The challenger runs in shadow, and is only scored. In a
    probation it is the previous champion. Each of the `members` that is in the repository is an
    `ActiveModels` too, with a champion and a challenger of its own. The object is replaced whole
    when any of them changes, so a batch never sees half a change.
    """

    settings: ForecastSettings
    backend: Backend
    champion: ModelVersion | None = None
    challenger: ModelVersion | None = None
    is_compared: bool = True
    """True while the promotion test still needs the two versions' paired losses."""
    seconds: float = math.inf
    """The time that a model's decomposers, or a Python model, may take for a batch."""
    members: tuple["ActiveModels | ColumnMember | PythonMember", ...] = ()
    name: str | None = None
    """The name under which the settings list it, if it is one of the `members` itself."""
    queue: RequestQueue | None = None
    """The queue of a slow member in a worker. Without one, a slow member is waited for."""
    absent: tuple[int, ...] = ()
    """The versions that should run but cannot be loaded. They answer NaN, as a failing one does, so
    that the core keeps what it has learnt about them. Without a champion, the first has its place.
    """

    @classmethod
    def of(
        cls,
        settings: ForecastSettings,
        backend: Backend,
        champion: ModelVersion | None = None,
        given: Mapping[str, ModelVersion | Model] | None = None,
        seconds: float = math.inf,
        slow_backend: Backend | None = None,
    ) -> "ActiveModels":
        """Return a group's models, with every member that the settings name.

        `given` has the version or the Python object of some members. Any other that belongs in
        the repository has no version yet. Slow members run on `slow_backend`, if that is given.
        Raises SettingsError if a Python class cannot be loaded.
        """
        members: list[ActiveModels | ColumnMember | PythonMember] = []
        for member, name in zip(settings.members, settings.member_names, strict=True):
            model = (given or {}).get(member)
            if column := column_of(member):
                place = settings.columns.index(column)
                members.append(ColumnMember(name, place, len(settings.levels)))
            elif isinstance(model, ModelVersion) or (model is None and not is_unversioned(member)):
                own = (is_pretrained(member) and slow_backend) or backend
                members.append(cls(settings, own, model, seconds=seconds, name=name))
            else:
                model = load_model(member) if model is None else model
                members.append(PythonMember(name, model, settings, seconds))
        return cls(settings, backend, champion, seconds=seconds, members=tuple(members))

    def with_newest(self, repository: Repository | None) -> "ActiveModels":
        """Return a copy in which each model without a champion has its newest fit version."""
        active = self.with_members(lambda member: member.with_newest(repository))
        if repository is None or self.champion:
            return active
        name, fixed = version_of(self.model)
        try:
            versions = [fixed] if fixed else repository.versions(name)
        except UnavailableError as error:
            log.warning("cannot read the models: %s", error)
            return active
        for version in reversed(versions):
            try:
                return replace(active, champion=self.vet(repository, version))
            except ModelError as error:
                log.warning("refused a model version: %s", error)
        return active

    def remembering(self, keys: Collection[str]) -> "ActiveModels":
        """Return a copy in which the versions among `keys` that are newer than any here are absent.

        `keys` are those for which restored state exists. It is for use without a models topic,
        where only a fault keeps the newest version from running.
        """
        newest = self.champion.version if self.champion else 0
        named = (key.rpartition(":") for key in keys)
        versions = {int(number) for name, _, number in named if name == self.model}
        absent = sorted((each for each in versions if each > newest), reverse=True)
        active = self.with_members(lambda member: member.remembering(keys))
        return replace(active, absent=tuple(absent))

    def with_members(self, change: Callable[["ActiveModels"], "ActiveModels"]) -> "ActiveModels":
        """Return a copy in which `change` has replaced each member that is in the repository."""
        members = (change(m) if isinstance(m, ActiveModels) else m for m in self.members)
        return replace(self, members=tuple(members))

    @property
    def model(self) -> str:
        """The model's name, as the settings give it."""
        return self.name or self.settings.model

    @property
    def models(self) -> list[ModelVersion]:
        """The champion and the challenger, as far as they exist."""
        return [model for model in (self.champion, self.challenger) if model]

    @property
    def versioned(self) -> list["ActiveModels"]:
        """This, and then each member that is in the repository."""
        return [self, *(member for member in self.members if isinstance(member, ActiveModels))]

    def key_of(self, model: ModelVersion) -> str:
        """Return the name under which the core keeps what it learns about a version."""
        return f"{self.name or model.name}:{model.version}"

    def vet(self, repository: Repository, version: int) -> ModelVersion:
        """Open a version and `check` it. After an UnavailableError it may be sound; try later."""
        return self.check(repository.open(version_of(self.model)[0], version))

    def check(self, model: ModelVersion) -> ModelVersion:
        """Load and return a version. Raises ModelError if it is corrupt or made for other settings.

        If Triton is down or refuses the version, it is still returned, and answers once Triton has
        loaded it. A slow member's queue loads its version later, so that no start waits for that.
        """
        if bool(model.manifest.pretrained) > is_pretrained(self.name):
            raise ModelError(f"{model} is pretrained, and runs only as {model.manifest.recipe!r}")
        if not model.manifest.pretrained:
            self._check_inputs(model)
        try:
            if not (model.manifest.pretrained and self.queue):
                self.backend.load(model)
        except InferenceError as error:
            log.warning("%s is not loaded yet: %s", model, error)
        return model

    def _check_inputs(self, model: ModelVersion) -> None:
        """Raise ModelError unless a version was trained for these settings, and can be fed."""
        try:
            fixed = {name: getattr(self.settings, name) for name in FIXED_BY_MODEL}
            self.settings.changed(**fixed).for_model(model.manifest, self.name)
        except SettingsError as error:
            raise ModelError(f"version {model.version}: {error}") from None
        covariates = {"known": model.manifest.known, "past": model.manifest.past}
        shapes = Forecaster(self.settings.changed(**covariates, members=())).input_shapes
        shapes |= response_shapes(model.manifest.response)
        try:
            shapes |= prepared_shapes(model.manifest.prepare, shapes)
            if error_forecaster := _compensator(model):
                # This compiles it before a batch waits on it.
                error_forecaster(np.sin(np.arange(float(KEPT))), 1)
        except ModelError as error:
            raise type(error)(f"{model}: {error}") from None
        if not model.manifest.inputs.items() <= shapes.items():
            raise ModelError(f"{model} takes inputs that this release does not make")
        said = model.manifest
        if has_changed(said.country, said.data_from, said.data_to, said.holidays):
            text = "the holidays of %s have changed since %s was trained; train a new version"
            log.warning(text, said.country, model)

    def answer(self, batches: Sequence[Question]) -> Answered:
        """Ask each model once for all the batches. Returns the answers for each, and the failures.

        This blocks. A model that fails answers NaN, so that the core goes on without it.
        """
        answers, failures = self._ask_versions(batches)
        for member in self.members:
            own, failed = member.answer(batches)
            failures += failed
            for collected, more in zip(answers, own, strict=True):
                collected += more
        return answers, failures

    def _ask_versions(self, batches: Sequence[Question]) -> Answered:
        """Ask the champion and the challenger, unless a member of the same name does."""
        answers: list[list[ModelOutput]] = [[] for _ in batches]
        name = self.models[0].name if self.models else self.model
        if not batches or any(member.name == name for member in self.members):
            return answers, []
        failures: list[InferenceError] = []
        for model in self.models:
            ask = self._ask_slow if model.manifest.pretrained else self._ask_trained
            for collected, output in zip(answers, ask(model, batches, failures), strict=True):
                collected.append(output._replace(serves=model is self.champion))
        for n, version in enumerate(self.absent):
            key, serves = f"{self.model}:{version}", not (n or self.champion)
            for collected, batch in zip(answers, batches, strict=True):
                shape = len(batch.wanted), self.settings.horizon, len(self.settings.levels)
                collected.append(ModelOutput(key, np.full(shape, np.nan, np.float32), serves))
        if self.name:
            return answers, [MemberError(self.name, str(error)) for error in failures]
        return answers, failures

    def _ask_trained(
        self, model: ModelVersion, batches: Sequence[Question], failures: list[InferenceError]
    ) -> list[ModelOutput]:
        """Return a version's output for each batch from one call, and add to `failures`."""
        settings, wanted = self.settings, np.concatenate([batch.wanted for batch in batches])
        shape = (len(wanted), settings.horizon, len(settings.levels))
        quantiles = np.full(shape, np.nan, np.float32)
        try:
            if wanted.any():
                inputs = {
                    name: _joined([batch.inputs[name] for batch in batches], wanted)
                    for name in batches[0].inputs
                }
                inputs = self._with_own_covariates(model, inputs)
                inputs |= self._prepare(model, inputs, failures)
                if response := model.manifest.response:
                    inputs |= response_inputs(response, settings, *_origins(batches, wanted))
                given = self.backend.infer(model, inputs)
                quantiles[wanted] = at_levels(given, model.manifest.levels, settings.levels)
        except InferenceError as error:
            failures.append(error)
        whole = ModelOutput(
            self.key_of(model),
            quantiles,
            calibration=model.manifest.calibration,
            combination=model.manifest.combination,
            learnt_until=learnt_until(model),
            error_forecaster=_compensator(model),
            inherits=_is_refit_of(model, self.champion),
        )
        cuts = np.cumsum([len(batch.wanted) for batch in batches])[:-1]
        return [whole._replace(quantiles=part) for part in np.split(quantiles, cuts)]

    def _ask_slow(
        self, model: ModelVersion, batches: Sequence[Question], failures: list[InferenceError]
    ) -> list[ModelOutput]:
        """Return a pretrained version's output for each batch, and add to `failures`."""
        horizon, levels = self.settings.horizon, self.settings.levels

        def wait(exchange: Exchange, request: Request) -> None:
            try:
                (exchange.answer,) = answers_to([request], model, self.backend, levels)
            except InferenceError as error:
                failures.append(error)

        send = partial(self.queue.send, model) if self.queue else wait
        return [slow_output(b, self.key_of(model), horizon, len(levels), send) for b in batches]

    def _with_own_covariates(
        self, model: ModelVersion, inputs: dict[str, Singles]
    ) -> dict[str, Singles]:
        """Return the inputs with only those covariates that a member was trained with."""
        ours, theirs = self.settings.covariates, model.manifest.known + model.manifest.past
        if not (self.name and ours) or ours == theirs:
            return inputs
        return inputs | {"covariates": inputs["covariates"][:, [*map(ours.index, theirs)]]}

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


def _is_refit_of(model: ModelVersion, champion: ModelVersion | None) -> bool:
    """Return whether `model` is another version that was refitted from the champion's full fit."""
    if champion is None or model is champion or not (own := model.manifest.full_fit_to):
        return False
    return own == (champion.manifest.full_fit_to or champion.manifest.data_to)


def _compensator(model: ModelVersion) -> ErrorForecaster | None:
    return compensator_of(named) if (named := model.manifest.compensator) else None


def _origins(
    batches: Sequence[Question], wanted: Flags
) -> tuple[list[str], Integers, Floats, Floats]:
    """Return the series, slot, centre and scale of the `wanted` origins of all the batches."""
    frames = [batch.frames for batch in batches]
    names = [each.names[row] for each in frames for row in each.rows.tolist()]
    slots, centres, scales = zip(*((f.slot, f.centre, f.scale) for f in frames), strict=True)
    joined = partial(_joined, wanted=wanted)
    return [*compress(names, wanted.tolist())], joined(slots), joined(centres), joined(scales)


def _joined(parts: Sequence[np.ndarray], wanted: Flags) -> np.ndarray:
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return whole if wanted.all() else whole[wanted]
